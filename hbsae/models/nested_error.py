"""The nested-error model, for survey records and a census."""

from typing import Any

import numpy as np
import pandas as pd

from hbsae.census.generating.options import Effort
from hbsae.census.reading.population import Population
from hbsae.components.data.area_sums import NestedDesign
from hbsae.components.effects.effect import classes_in
from hbsae.components.effects.independent import Independent
from hbsae.components.equations import Equation
from hbsae.components.likelihoods.errors import MixtureErrors, NormalErrors
from hbsae.components.likelihoods.pointwise import Pointwise
from hbsae.components.options import (
    Joins,
    Parts,
    Rasters,
    ResponseScale,
    Structure,
)
from hbsae.components.priors import Priors
from hbsae.draws import auxiliary
from hbsae.errors import DataError, SpecError
from hbsae.estimators.options import Estimation
from hbsae.models import support
from hbsae.models.options import (
    UnitOptions,
    checked_priors,
    contextual_census,
)
from hbsae.models.unit_model import UnitModel
from hbsae.samplers.compat import PymcModel
from hbsae.survey.survey import Survey
from hbsae.tables.formats.read import Source
from hbsae.tables.formats.table import Columns
from hbsae.tables.geography.neighbours import Neighbours


class NestedError(UnitModel):
    """The unit-level model of Battese, Harter and Fuller (1988), for poverty mapping.

    For unit j in area d,

        T(y_dj) = x_dj′β + u_d + e_dj,    u_d ~ N(0, σu²),    e_dj ~ N(0, σe²).

    By default σu and σe are half-normal with 2.5 times the sd of T(y) as their scale; see `Priors`.
    If the survey has a deprivation score, that gets the same model, and the two are generated
    together with the correlations found in the sample.

    With all its parts switched on, for unit j in cluster c,

        T(y_dcj) = x′β + u_d + v_dc + b_d m + γ′(m̄_d, m̄_dc − m̄_d, m²) + σe exp(h_d + g′z) e_dcj,

    plus any spatial field, and the formula's splines, groups, slopes and random walks. m is the
    least-squares fit x′β̂, standardised, and its means are the census's. Each of v, b, γ, h and g
    is normal around zero, with an sd whose exponential prior shrinks it away when it is not needed.
    v is after Marhuenda, Molina, Morales and Rao (2017).

    Parameters
    ----------
    formula
        "income ~ age + C(education)". The population must have the same covariates. For HB it may
        add a penalised spline s(age), an effect for each group (1 | region), a slope for each as in
        (1 + age | region) or (0 + age | area), and a random walk along ordered groups rw(age_band).
    survey
        A `Survey`. Its weights serve the direct estimates, and the fit only if `weighted`.
    transform, shift, power
        T is "none", "log" of y + shift, "box-cox" of y + shift, or "cloglog". The Box-Cox power is
        estimated by REML unless it is given.
    score_transform
        T for the deprivation score.
    covariates, covariate_area
        A table of covariates by area, and its id columns, to add to survey and population alike.
    cluster_means
        The same by cluster: the result of `Population.cluster_means`.
    priors
        For method "hb": a `Priors`.
    estimator
        For the EB methods: "reml" or "ml".
    weighted
        Use the survey's weights: by a pseudo-likelihood under HB, and pseudo-EB under EB.
    robust
        For the EB methods: resist outliers (REBLUP). True, or Huber's constant in place of 1.345.
    robust_effects
        "whitened", as in Moretti, Shlomo and Sakshaug (n.d.) and R's rsae, or "fellner", for large
        area samples.
    simulations
        How many populations to generate: 1,200 for HB, else 200.
    bootstrap
        For the EB methods: the replicates of the MSE, 200 by default, or 0 for none.
    subsample
        For fast EB: the units generated in each area. By default the survey's, and at least 50; or
        at least 500 if a quantile, the median gap, inequality or a function is asked for.
    errors
        "normal". For HB "mixture", which can be skewed and heavy-tailed, and models exact zeros
        apart. For ELL "t" or "empirical".
    variance_formula
        The covariates z of the errors' sd, or "1" for none. By default ELL takes the formula's, and
        HB takes m under `area_scales` and otherwise none.
    by_stratum
        For ELL: a column whose groups each get their own model.
    cluster_effects
        For HB and the EB methods: add v, the two-fold model. Clusters are the tables' `cluster`, or
        else the survey's `psu`.
    area_scales
        For HB: add h and b, so that inequality can differ between areas.
    contextual
        For HB: the `Population` whose means of m to add. In a spec, true.
    neighbours, neighbour_area, spatial, time, temporal, effects
        For method "hb": area effects that follow a map, change over time or have heavy tails, as
        for `NormalNormal`. Unsampled areas stay among the neighbours. With `time`, the survey and
        the population both have the period in `area`.
    coordinates, crs
        For method "hb": two columns, x then y, which add a Matérn field; and their coordinate
        reference system, such as "EPSG:4326" for longitude and latitude. Without one, or with
        "plane", they are on a plane. A population has the same columns, or its own.
    rasters
        Covariates to read at each row's coordinates, as in {"rain": "rain.tif"}. A table that has
        such a column keeps its own.
    common_error
        For method "hb": add the bias that the survey shows in all areas together, with its
        uncertainty. Larger areas then have about the survey's own figures and intervals.

    Examples
    --------
    >>> import hbsae
    >>> survey = hbsae.Survey("data/crops.csv", area="county")  # from `hbsae example crops`
    >>> counties = hbsae.Population("data/crops_counties.csv", area="county", size="n_segments")
    >>> fit = hbsae.NestedError("corn_ha ~ corn_px + soy_px", survey).fit(method="eb", seed=1)
    >>> fit.predict(counties).estimates().head(2)[["area", "estimate"]].round(1)
       area  estimate
    0     1     122.6
    1     2     123.5
    """

    _kind = support.NESTED_ERROR
    _title = "Nested-error model"
    _variances = 2
    _plain_family = NormalErrors

    def __init__(
        self,
        formula: str,
        survey: Survey,
        *,
        transform: str = "none",
        shift: float = 0,
        power: float | None = None,
        score_transform: str = "cloglog",
        covariates: Source | None = None,
        covariate_area: Columns | None = None,
        cluster_means: pd.DataFrame | None = None,
        priors: Priors | None = None,
        estimator: str = "reml",
        weighted: bool = False,
        robust: bool | float = False,
        robust_effects: str = "whitened",
        simulations: int | None = None,
        bootstrap: int | None = None,
        subsample: int | None = None,
        errors: str = "normal",
        variance_formula: str | None = None,
        by_stratum: str | None = None,
        cluster_effects: bool = False,
        area_scales: bool = False,
        contextual: Population | bool = False,
        neighbours: Neighbours | None = None,
        neighbour_area: Columns | None = None,
        spatial: str | None = None,
        time: str | None = None,
        temporal: str | None = None,
        effects: str = "normal",
        common_error: bool = False,
        coordinates: Columns | None = None,
        crs: str | int | None = None,
        rasters: Rasters | None = None,
    ) -> None:
        census = contextual_census(contextual)
        options = UnitOptions(
            formula=formula,
            survey=survey,
            scale=ResponseScale(
                transform=transform, shift=shift, power=power, score_transform=score_transform
            ),
            joins=Joins(
                covariates=covariates,
                covariate_area=covariate_area,
                cluster_means=cluster_means,
                coordinates=coordinates,
                crs=crs,
                rasters=rasters,
            ),
            parts=Parts(
                cluster_effects=cluster_effects,
                area_scales=area_scales,
                contextual=census is not None,
                weighted=weighted,
                errors=errors,
                variance_formula=variance_formula,
            ),
            census=census,
            structure=Structure(
                neighbours=neighbours,
                neighbour_area=neighbour_area,
                spatial=spatial,
                time=time,
                temporal=temporal,
                effects=effects,
            ),
            priors=checked_priors(priors),
            estimation=Estimation(
                estimator=estimator,
                weighted=weighted,
                robust=robust,
                robust_effects=robust_effects,
                by_stratum=by_stratum,
            ),
            effort=Effort(simulations=simulations, bootstrap=bootstrap, subsample=subsample),
            common_error=common_error,
        )
        super().__init__(options)
        if self.priors.flat:
            _check_flat_prior(self.priors.asked, self.data.layout)

    def build(self, population: Population | None = None) -> PymcModel:
        """Return the PyMC model of the records, with y on the scale of any transform.

        With a `population`, `u` also has the areas that the survey lacks. A model with parts has
        further equations for any zeros and any score, as "nonzero::beta" and "score::beta".
        """
        import pymc as pm

        plain = plain_records(self, NormalErrors)
        if plain is None:
            return super().build(population)  # which assembles any further parts

        by_area, by_record = ("area", "indicator"), ("record", "indicator")
        with pm.Model(coords=self.coords(population)) as model:
            # What is known: the data, and the constants of the priors.
            x = pm.Data("x", plain.rows.design, dims=("record", "term"))
            area = pm.Data("area_index", plain.area, dims="record")
            y = pm.Data("y_observed", plain.y, dims=by_record)
            b = pm.Data("beta_mean", plain.priors.beta_mean)
            a = pm.Data("beta_root", plain.priors.beta_root)
            s_e = pm.Data("unit_scale", plain.priors.unit_scale)
            s_u = pm.Data("area_scale", plain.area_effects.prior.scale)

            # The coefficients: β = b + Ah ~ N(b, AA′)
            h = pm.Normal("beta_raw", 0, 1, shape=plain.priors.beta_root.shape[-1])  # h ~ N(0, I)
            beta = pm.Deterministic("beta", b + (a * h).sum(axis=-1), dims=("term", "indicator"))

            # The units' errors: e_dj ~ N(0, σe²)
            sigma_e = pm.HalfNormal("unit_sd", s_e, dims="indicator")  # σe ~ |N(0, s_e²)|

            # The area effects: u_d ~ N(0, σu²)
            sigma_u = pm.HalfNormal("area_sd", s_u, dims="indicator")  # σu ~ |N(0, s_u²)|
            z = pm.Normal("u_raw", 0, 1, dims=by_area)  # z_d ~ N(0, 1)
            u = pm.Deterministic("u", sigma_u * z, dims=by_area)  # u_d = σu z_d

            # Unit j of area d: y_dj = x_dj′β + u_d + e_dj
            pm.Normal("y", x @ beta + u[area], sigma_e, observed=y, dims=by_record)

        auxiliary(h)
        auxiliary(z)
        return model

    def _family(self) -> type[Pointwise]:
        return MixtureErrors if self.options.parts.errors == "mixture" else NormalErrors

    def _likelihood_options(self) -> dict[str, Any]:
        options: dict[str, Any] = {"estimator": "ml", "weighted": False, "robust": False}
        options["robust_effects"] = "whitened"
        transform = self.data.responses[0].transform
        return options | ({"power": transform.power} if transform.name == "box-cox" else {})


def plain_records(model: UnitModel, family: type[Pointwise]) -> Equation | None:
    """Return a plain `model`'s equation, with the records in the file's order, and otherwise None.

    A plain model has exactly this `family`, independent normal area effects, and the default
    priors at any scales.
    """
    equation, priors = model.equations[0], model.priors.asked
    if (
        len(model.equations) == 1
        and equation.plain
        and equation.family is family
        and classes_in(equation.area_effects.effects) == {Independent}
        and priors == Priors(scale=priors.scale, unit_scale=priors.unit_scale)
    ):
        return equation.reordered(np.argsort(model.data.rows[equation.records]))
    return None


def _check_flat_prior(priors: Priors, layout: NestedDesign) -> None:
    needed = layout.design.shape[1] - len(layout.within[1]) + 3
    if layout.groups.count < needed:
        raise DataError(
            f"The flat-ratio prior gives no proper posterior with {layout.groups.count} areas; "
            f"this model needs {needed}. Use the default priors."
        )
    if priors != Priors(area_effects="flat-ratio"):
        raise SpecError("The flat-ratio prior takes no scale, unit_scale or coefficient_sd.")
