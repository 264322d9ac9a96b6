"""The multivariate Normal-Normal model."""

from dataclasses import dataclass
from itertools import compress
from typing import Any, Self

import numpy as np

from hbsae.arrays import Floats, Ints, diagonal
from hbsae.components.covariance_prior import lkj_root
from hbsae.components.likelihoods.likelihood import Likelihood
from hbsae.components.likelihoods.normal import NormalSampling
from hbsae.components.links import Identity, Link
from hbsae.draws import auxiliary
from hbsae.models import support
from hbsae.models.area_model import AreaModel
from hbsae.samplers.compat import PymcModel


class NormalNormal(AreaModel):
    """The area-level model of Fabrizi, Ferrante and Pacei (2008, Review of Income and Wealth).

    For K indicators in area i, with direct estimates y_i and their known covariance Ψ_i,

        y_i ~ N(θ_i, Ψ_i),    θ_i = B′x_i + u_i,    u_i ~ N(0, z_i² Σ).

    With K = 1 this is the model of Fay and Herriot (1979). Each (1 | group) in the formula adds an
    effect v_g ~ N(0, Σ_v) that the group's areas share. Covariates that are estimates have true
    values x_i that are normal around them, with a known covariance V_i. Where a survey's
    areas lie in the same primary units, part of their sampling error is common to them.

    With `neighbours` and `time`, the effect of place i in period t is u_it = a_i + b_t + d_it:

        a = σ (√(1 − φ) v + √φ s),    v_i ~ N(0, 1),    s a scaled intrinsic CAR,

    is the BYM2 of Riebler and others (2016), with φ ~ Beta(0.5, 1). The trend b is a random walk.
    The deviations d are a second BYM2, with the correlation ρ^|Δt| over time and ρ ~ U(0, 1).
    docs/space-time.md gives the other forms.

    In the formula, s(x) adds a penalised spline. (0 + x | group) gives each group a slope, and
    (1 + x | group) an effect and a slope that are correlated, with x centred. rw(group) gives
    ordered groups, such as age bands, effects that follow a random walk.

    Unlike the paper's, the default priors follow the data's units. With s the standard deviation of
    an indicator's direct estimates, each effect's sd is |N(0, (2.5 s)²)|, correlations are LKJ(2),
    and the coefficients have Zellner's prior; see `Priors`.

    Parameters
    ----------
    formula
        "a + b ~ x + C(kind) + (1 | region)", with the indicators on the left.
        A list of formulas gives each indicator its own covariates.
    data
        A data frame or a path, with a row for each area. A blank estimate is predicted.
        Or the result of `Survey.direct`, which needs none of the options that describe a table.
    area
        The column, or columns, of area ids.
    variance, se, cv_pct
        At most one of these: the column of sampling errors, or a list in the formula's order.
        With none of them, the columns var_<a> and cov_<a>_<b> hold each area's matrix Ψ_i.
    moe, lower, upper, moe_level
        Instead: margins of error, or both confidence limits, and their level. That is by default
        0.9 for margins and 0.95 for limits.
    where
        A condition that chooses the table's rows, such as "year == 2020".
    indicator, value
        For a long table, with a row for each area and indicator: the columns of the indicators'
        names, which the formula uses, and of their estimates.
    names
        A column of the areas' names, in either table, to show beside their ids. Of a list of
        columns, each area takes the first that has a value.
    n, n_effective
        Columns of sample sizes, and of sample sizes divided by the design effect.
    unit
        "amount" (the default), "fraction", "percent" or "signed" (which has no CV), once or for
        each indicator.
    covariates, covariate_area
        A second table, and its id columns if they are not called as in `area`. Areas that only it
        has are predicted as unsampled.
    correlated
        Whether an effect is correlated between indicators: a full Σ, or else a diagonal one.
    sampling
        The model of the direct estimates, which here is always "normal".
    smooth
        Replace Ψ_i by a generalised covariance function of the sample size.
    covariate_variance
        {covariate: column of its sampling variances}, for covariates that are estimates: V_i.
    effect_scale
        A column of known positive multipliers z_i of the area effects.
    priors
        A `Priors`, in place of the defaults above.
    estimator
        "reml", "ml" or "moments": how `fit(method="eb")` estimates the area variance.
    rates
        How several rates relate: "nested", "shares" of one outcome's categories, or "separate".
        A survey's indicators say that themselves. Here it guides `smooth`, and a full
        set of shares adds up to one.
    events
        The column of counts out of `n`, or one for each indicator. The formula's left side then
        names their rates. Without sampling errors, the sample is taken as a simple random one.
    neighbours, neighbour_area
        A table of pairs of ids, boundaries, a GeoDataFrame, a dict or a libpysal object; and its
        id columns, if they cannot be guessed.
    spatial
        With `neighbours`: "bym2" (the default) or "sar".
    coordinates, crs
        Two columns, x then y, which add a Matérn field; and their coordinate reference system, such
        as "EPSG:4326" for longitude and latitude. Without one, or with "plane", they are on a
        plane.
    rasters
        Covariates to read at each area's coordinates, as in {"rain": "rain.tif"}.
    time
        The one of the `area` columns that holds the period.
    temporal
        With `time`: "ar1" (the default) or "random-walk".
    effects
        "normal", or "heavy-tailed" for a mixture under which a few areas lie far out.
    transform
        "none", "log" or "arcsine": the scale of the model. Results are transformed back.
    finite_population
        For a survey: whether a small area's value also varies by the chance of who lives there. By
        default it does if the survey has `fpc`. True takes the fractions from its weights if not.
    common_error
        For method "hb": add the bias that the survey shows in all areas together, with its
        uncertainty. Larger areas then have about the survey's own figures and intervals.

    Examples
    --------
    >>> import hbsae
    >>> table = "data/regions_generated.csv"  # generated; `hbsae example regions_nn` writes it
    >>> model = hbsae.NormalNormal("pci + gini ~ unemployment", table, area="region")
    >>> model.fit(seed=1).estimates().head(2)[["area", "indicator", "estimate", "sd"]].round()
           area indicator  estimate   sd
    0  Piemonte       pci      24.0  1.0
    1  Piemonte      gini      24.0  2.0
    """

    _kind = support.NORMAL_NORMAL
    _title = "Normal-Normal"
    _link = Identity
    _default_unit = "amount"

    def build(self) -> PymcModel:
        """Return the PyMC model, over all areas. Change it, and pass it to `fit` as `pymc`."""
        import pymc as pm

        plain = PlainAreas.of(self, Identity)
        if plain is None:
            return super().build()  # which assembles any further parts

        by_area, by_sampled = ("area", "indicator"), ("sampled_area", "indicator")
        with pm.Model(coords=plain.coords) as model:
            # What is known: the data, and the constants of the priors.
            x = pm.Data("x", plain.design, dims=("area", "term"))
            sampled = pm.Data("sampled_index", plain.sampled)
            direct = pm.Data("direct", plain.direct, dims=by_sampled)
            psi = pm.Data("psi", plain.psi)
            b = pm.Data("beta_mean", self.priors.beta_mean)
            a = pm.Data("beta_root", self.priors.beta_root)
            s = pm.Data("area_scale", plain.area_scale)

            # The coefficients: β = b + Ah ~ N(b, AA′)
            h = pm.Normal("beta_raw", 0, 1, shape=self.priors.beta_root.shape[-1])  # h ~ N(0, I)
            beta = pm.Deterministic("beta", b + (a * h).sum(axis=-1), dims=("term", "indicator"))

            # The area effects: u_i ~ N(0, Σ), where Σ has the sds σ and the correlations R
            sigma = pm.HalfNormal("area_sd", s, dims="indicator")  # σ ~ |N(0, s²)|
            root = np.eye(plain.indicators)  # R = I
            if plain.correlated:
                root = lkj_root("area", plain.indicators)  # R = LL′ ~ LKJ(2)
                pm.Deterministic("area_corr", root @ root.T, dims=("indicator", "other_indicator"))
            z = pm.Normal("u_raw", 0, 1, dims=by_area)  # z_i ~ N(0, I)
            u = pm.Deterministic("u", sigma * (z @ root.T), dims=by_area)  # u_i = σ L z_i

            # The linking model: θ_i = β′x_i + u_i
            theta = pm.Deterministic("theta", x @ beta + u, dims=by_area)

            # The sampling model: y_i ~ N(θ_i, Ψ_i), in the areas that have data
            pm.MvNormal("y", theta[sampled], psi, observed=direct, dims=by_sampled)

        return ready_to_sample(model)

    def _centre_and_spread(self, sampling: Likelihood) -> tuple[Floats, Floats]:
        if not isinstance(sampling, NormalSampling):
            return super()._centre_and_spread(sampling)
        # The typical standard error keeps the spread positive when all estimates are equal.
        noise = np.nanmedian(np.where(sampling.used, diagonal(sampling.covariance), np.nan), axis=0)
        variance = np.var(sampling.values, axis=0, ddof=1, where=sampling.used)
        centre = self.link.latent(np.mean(sampling.values, axis=0, where=sampling.used))
        # The delta method takes the spread to the scale of a subclass's own link.
        slope = np.abs(np.diag(self.link.jacobian(centre)))
        return centre, np.sqrt(np.maximum(variance, noise)) / slope


FayHerriot = NormalNormal


@dataclass(frozen=True, eq=False, kw_only=True)
class PlainAreas:
    """The data of a plain area-level model, as its `build` reads them."""

    coords: dict[str, Any]
    design: Floats  # (area, term)
    sampled: Ints  # the positions of the areas that have data
    direct: Floats  # (sampled area, indicator)
    psi: Floats  # (sampled area, indicator, indicator)
    area_scale: Floats
    indicators: int
    correlated: bool

    @classmethod
    def of(cls, model: AreaModel, link: type[Link]) -> Self | None:
        """Return the data of a `model` that is plain with this `link`, and otherwise None."""
        hierarchy, sampling, coords = model.target.hierarchy, model.sampling, model.data.coords
        if type(sampling) is not NormalSampling or not hierarchy.is_plain(link, model.priors.asked):
            return None
        sampled, prior = hierarchy.sampled, hierarchy.area_effects.prior
        return cls(
            coords=coords | {"sampled_area": list(compress(coords["area"], sampled))},
            design=hierarchy.regression.design,
            sampled=np.flatnonzero(sampled),
            direct=sampling.values[sampled],
            psi=sampling.covariance[sampled],
            area_scale=prior.scale,
            indicators=hierarchy.count,
            correlated=prior.correlated,
        )


def ready_to_sample(model: PymcModel) -> PymcModel:
    """Keep a plain model's standard normals out of its results, and speed up the density of `y`.

    `pm.MvNormal` calls LAPACK once for each area. `rowwise_normal` is the same distribution without
    those calls, and takes its place with the same mean, covariance and data.
    """
    from hbsae.components.likelihoods.mvnormal import rowwise_normal

    auxiliary(model["beta_raw"])
    auxiliary(model["u_raw"])
    y = model.named_vars.pop("y")
    mean, covariance = y.owner.op.dist_params(y.owner)
    observed, dims = model.rvs_to_values.pop(y), model.named_vars_to_dims.pop("y")
    model.observed_RVs.remove(y)
    del model.values_to_rvs[observed], model.rvs_to_transforms[y]
    with model:
        rowwise_normal("y", mean, covariance, observed=observed, dims=dims)
    return model
