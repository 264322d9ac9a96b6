"""The multivariate Logistic-Normal model."""

from itertools import combinations

import numpy as np

from hbsae.arrays import Floats
from hbsae.components.covariance_prior import lkj_root
from hbsae.components.likelihoods.likelihood import Likelihood
from hbsae.components.links import Link, Logit, LogRatio, Shares
from hbsae.errors import DataError, SpecError, counted
from hbsae.models import support
from hbsae.models.area_model import AreaModel
from hbsae.models.normal_normal import PlainAreas, ready_to_sample
from hbsae.samplers.compat import PymcModel
from hbsae.tables.estimates.direct_table import DirectTable
from hbsae.tables.estimates.rates import TIE

_LINKS: dict[str | None, type[Link]] = {"shares": Shares, "separate": Logit}


class LogisticNormal(AreaModel):
    """The model for nested poverty rates of Fabrizi, Ferrante and Pacei (2008, IARIW).

    For K rates θ_i1 < … < θ_iK in area i, with the increments ξ_ik = θ_ik − θ_i(k−1),

        ζ_ik = log(ξ_ik / (1 − θ_iK)),    ζ_i = B′x_i + u_i,    u_i ~ N(0, z_i² Σ),

    so that every draw is in order and inside (0, 1). With K = 1 this is the logit model. (The paper
    prints this map in the opposite direction.) Neighbours, time, splines, group effects, slopes by
    group, random walks and covariates with a sampling covariance V_i enter as in `NormalNormal`.

    Shares of categories are their own increments, ξ_ik = θ_ik, and if all are listed the last is
    one less the others. Separate rates each have their own logit.

    The direct estimates are y_i ~ N(θ_i, Ψ_i), as in the paper, or multinomial at the effective
    sample size, which needs no special case for zeros and ties. One rate may instead be Beta, as
    the paper suggests, with room for zeros and ones (Fabrizi, Ferrante and Trivisano 2016).

    Log-ratios have no units, so by default each effect's sd is |N(0, 2.5²)|. Correlations are
    LKJ(2), and the coefficients have Zellner's prior; see `Priors`.

    The keywords `transform` and `estimator` belong to `NormalNormal`; this model can use neither.

    Parameters
    ----------
    formula
        "low + high ~ x + (1 | region)", with nested rates from the lowest threshold up.
        A list of formulas gives each indicator its own covariates.
    data
        A data frame or a path, with a row for each area. A blank estimate is predicted.
        Or the result of `Survey.direct`, which needs none of the options that describe a table.
    area
        The column, or columns, of area ids.
    variance, se, cv_pct
        At most one of these: the column of sampling errors, or a list in the formula's order.
        With none of them, the columns var_<a> and cov_<a>_<b> hold each area's matrix Ψ_i.
    moe, lower, upper, moe_level, where, indicator, value, names
        As for `NormalNormal`.
    n, n_effective
        Columns of sample sizes, and of sample sizes divided by the design effect.
    unit
        "fraction" (the default) or "percent", once or for each rate.
    covariates, covariate_area
        A second table, and its id columns if they are not called as in `area`. Areas that only it
        has are predicted as unsampled.
    correlated
        Whether an effect is correlated between indicators: a full Σ, or else a diagonal one.
    sampling
        The model of the direct estimates: "normal", "multinomial" or, for one rate, "beta".
    smooth
        Replace Ψ_i by a generalised covariance function of the sample size.
    covariate_variance
        {covariate: column of its sampling variances}, for covariates that are estimates: V_i.
    effect_scale
        A column of known positive multipliers z_i of the area effects.
    priors
        A `Priors`, in place of the defaults above.
    rates
        How several rates relate: "nested", "shares" of one outcome's categories, or "separate".
        A survey's indicators say that themselves. A table's are nested by default.
    events
        The column of counts out of `n`, or one for each rate, which the formula's left side names.
    coordinates, crs, rasters
        A spatial field and covariates by place, as for `NormalNormal`.
    neighbours, neighbour_area, spatial, time, temporal, effects, finite_population, common_error
        As for `NormalNormal`.

    Examples
    --------
    >>> import hbsae
    >>> model = hbsae.LogisticNormal(
    ...     "hcr_direct ~ 1",
    ...     "data/tuscany_municipalities.csv",  # `hbsae example tuscany` writes it
    ...     area="municipality",
    ...     cv_pct="hcr_direct_cv_pct",
    ...     n="n",
    ...     sampling="multinomial",
    ... )
    >>> model.fit(seed=1).estimates().head(1)[["area", "direct", "estimate"]].round(1)
        area  direct  estimate
    0  Siena     0.0       0.1
    """

    _kind = support.LOGISTIC_NORMAL
    _title = "Logistic-Normal"
    _link = LogRatio
    _default_unit = "fraction"

    def build(self) -> PymcModel:
        """Return the PyMC model, over all areas. Change it, and pass it to `fit` as `pymc`."""
        import pymc as pm

        plain = PlainAreas.of(self, LogRatio)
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

            # The linking model: θ_ik = ξ_i1 + … + ξ_ik, times 100 for percentages
            zeta = pm.Deterministic("zeta", x @ beta + u, dims=by_area)  # ζ_i = β′x_i + u_i
            odds = pm.math.exp(zeta)
            xi = odds / (1 + odds.sum(axis=1, keepdims=True))  # ξ_ik = e^ζ_ik / (1 + Σ_j e^ζ_ij)
            theta = pm.Deterministic("theta", xi.cumsum(axis=1) * self.link.whole, dims=by_area)

            # The sampling model: y_i ~ N(θ_i, Ψ_i), in the areas that have data
            pm.MvNormal("y", theta[sampled], psi, observed=direct, dims=by_sampled)

        return ready_to_sample(model)

    def _link_for(self, rates: str | None, own: type[Link] | None) -> type[Link]:
        needed = _LINKS.get(rates)
        if own and needed and not issubclass(own, needed):
            raise SpecError(
                f"With rates = '{rates}', the link must be a subclass of {needed.__name__}, "
                f"and {own.__name__} is not."
            )
        return own or needed or self._link

    def _check(self, direct: DirectTable, name: str) -> None:
        if np.isnan(direct.whole).any():
            raise SpecError(
                "The Logistic-Normal model is for rates: unit must be 'fraction' or 'percent'. "
                "For amounts, use the Normal-Normal model."
            )
        if self.data.rates in _LINKS:
            return
        rates = dict(zip(direct.indicators, (direct.values / direct.whole).T, strict=True))
        for low, high in combinations(rates, 2):
            if (reversed_ := rates[low] > rates[high] + TIE).any():
                raise DataError(
                    f"The rates in {name} are out of order: '{low}' exceeds '{high}' in "
                    f"{counted(direct.areas.labels[reversed_])}. List nested rates in the formula "
                    "from the lowest threshold to the highest. If they are not nested, set rates = "
                    "'separate', or for one outcome's categories rates = 'shares'."
                )

    def _centre_and_spread(self, sampling: Likelihood) -> tuple[Floats, Floats]:
        count = sampling.used.shape[1]
        whole = self.link.whole
        average = np.mean(sampling.values, axis=0, where=sampling.used) / whole
        # Averages over different areas can be out of order or add up to too much.
        if self.link.ordered:
            average = np.sort(average)
        elif self.data.rates == "shares":
            average = average / max(average.sum(), 1)
        # A class can be empty everywhere, so they are moved a little toward equal classes.
        centre = 0.999 * average * whole + 0.001 * self.link.values(np.zeros(count))
        return self.link.latent(centre), np.ones(count)
