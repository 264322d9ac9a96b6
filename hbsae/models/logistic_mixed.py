"""The logistic mixed model, for a yes-or-no outcome in survey records."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hbsae.census.generating.options import Effort
from hbsae.census.reading.population import Population
from hbsae.components.covariance_prior import FLAT_RATIO
from hbsae.components.likelihoods.bernoulli import Bernoulli
from hbsae.components.options import (
    Joins,
    Parts,
    Rasters,
    Structure,
)
from hbsae.components.priors import Priors, with_optional_terms
from hbsae.draws import auxiliary
from hbsae.errors import SpecError
from hbsae.estimators.options import Estimation
from hbsae.estimators.separation import Separation
from hbsae.models import support
from hbsae.models.nested_error import plain_records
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

_CATEGORY_SD = 2.5  # of a difference in log odds, where a category has one answer throughout


class LogisticMixed(UnitModel):
    """Area proportions of a binary outcome (MacGibbon and Tomberlin 1989).

        logit P(y_dj = 1) = x_dj′β + u_d,    u_d ~ N(0, σu²).

    Logits have no units, so by default σu ~ |N(0, 2.5²)|; see `Priors`. method="eb" fits by maximum
    likelihood with 25 adaptive quadrature nodes, and predicts the exact conditional mean.

    Where a category has no yeses or no noes, the coefficients that set it apart get N(0, 2.5²).

    Under HB it can have the parts of `NestedError` that act on the mean: cluster effects,
    contextual means, a spatial field, s(x), (1 | group), (1 + x | group) and rw(group).

    Parameters
    ----------
    formula
        "employed ~ age + C(education)". Its left side is a column of 0 and 1, or of true and false.
    survey
        A `Survey`, of records or with `trials`. Its weights serve the direct estimates, and the fit
        only if `weighted`.
    covariates, covariate_area
        A table of covariates by area, and its id columns, to add to survey and population alike.
    cluster_means
        The same by cluster: the result of `Population.cluster_means`.
    priors
        For method "hb": a `Priors`.
    simulations
        For method "hb": how many populations to generate, 1,200 by default.
    bootstrap
        For method "eb": the replicates of the MSE, 200 by default, or 0 for none.
    weighted
        For method "hb": use the survey's weights, by a pseudo-likelihood.
    cluster_effects
        For method "hb": give each cluster an effect beside its area's. Clusters are the tables'
        `cluster`, or else the survey's `psu`.
    contextual
        For method "hb": the `Population` whose area and cluster means of the fitted regression to
        add. In a spec, true.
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
    >>> # Generated data, which `hbsae example mapping` writes.
    >>> survey = hbsae.Survey("data/mapping_generated_survey.csv", area="district")
    >>> census = hbsae.Population("data/mapping_generated_census.csv.gz", area="district")
    >>> fit = hbsae.LogisticMixed("employed ~ education", survey).fit(method="eb", seed=1)
    >>> fit.predict(census, bootstrap=20).estimates().head(2)[["area", "estimate"]].round(2)
       area  estimate
    0     1      0.57
    1     2      0.54
    """

    _kind = support.LOGISTIC_MIXED
    _title = "Logistic mixed model"
    _variances = 1
    _binary = True
    _plain_family = Bernoulli

    def __init__(
        self,
        formula: str,
        survey: Survey,
        *,
        covariates: Source | None = None,
        covariate_area: Columns | None = None,
        cluster_means: pd.DataFrame | None = None,
        priors: Priors | None = None,
        simulations: int | None = None,
        bootstrap: int | None = None,
        weighted: bool = False,
        cluster_effects: bool = False,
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
            joins=Joins(
                covariates=covariates,
                covariate_area=covariate_area,
                cluster_means=cluster_means,
                coordinates=coordinates,
                crs=crs,
                rasters=rasters,
            ),
            parts=Parts(
                cluster_effects=cluster_effects, contextual=census is not None, weighted=weighted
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
            estimation=Estimation(weighted=weighted),
            effort=Effort(simulations=simulations, bootstrap=bootstrap),
            common_error=common_error,
        )
        super().__init__(options)
        if self.priors.flat or self.priors.asked.unit_scale is not None:
            raise SpecError(
                "The logistic model has no unit variance, so no flat-ratio or unit_scale."
            )

    def _usable_priors(self) -> Priors:
        """The default prior is widest for the rarest category, and would put its rate at 0 or 1."""
        priors, data = self.options.priors, self.data
        self._separation = separation = Separation.of(data)
        if separation is not None and not separation.categories:
            raise separation.error
        if (
            separation is None
            or priors.coefficient_sd is not None
            or priors.area_effects == FLAT_RATIO
        ):
            return priors
        spans = dict(zip(data.design.terms, np.ptp(data.design.matrix, axis=0), strict=True))
        weak = {term: (0.0, _CATEGORY_SD / float(spans[term])) for term in separation.terms}
        return with_optional_terms(
            replace(priors, coefficients=weak | dict(priors.coefficients or {}))
        )

    def _method_notes(self, method: str) -> list[str]:
        on_separation = [] if self._separation is None else [self._separation.note]
        return super()._method_notes(method) + on_separation

    def build(self, population: Population | None = None) -> PymcModel:
        """Return the PyMC model of the records.

        With a `population`, `u` also has the areas that the survey lacks.
        """
        import pymc as pm

        plain = plain_records(self, Bernoulli)
        if plain is None:
            return super().build(population)  # which assembles any further parts

        by_area, by_record = ("area", "indicator"), ("record", "indicator")
        with pm.Model(coords=self.coords(population)) as model:
            # What is known: the data, and the constants of the priors.
            x = pm.Data("x", plain.rows.design, dims=("record", "term"))
            area = pm.Data("area_index", plain.area, dims="record")
            y = pm.Data("y_observed", plain.y.astype(int), dims=by_record)
            b = pm.Data("beta_mean", plain.priors.beta_mean)
            a = pm.Data("beta_root", plain.priors.beta_root)
            s_u = pm.Data("area_scale", plain.area_effects.prior.scale)

            # The coefficients: β = b + Ah ~ N(b, AA′)
            h = pm.Normal("beta_raw", 0, 1, shape=plain.priors.beta_root.shape[-1])  # h ~ N(0, I)
            beta = pm.Deterministic("beta", b + (a * h).sum(axis=-1), dims=("term", "indicator"))

            # The area effects: u_d ~ N(0, σu²)
            sigma_u = pm.HalfNormal("area_sd", s_u, dims="indicator")  # σu ~ |N(0, s_u²)|
            z = pm.Normal("u_raw", 0, 1, dims=by_area)  # z_d ~ N(0, 1)
            u = pm.Deterministic("u", sigma_u * z, dims=by_area)  # u_d = σu z_d

            # Unit j of area d: logit P(y_dj = 1) = x_dj′β + u_d
            pm.Bernoulli("y", logit_p=x @ beta + u[area], observed=y, dims=by_record)

        auxiliary(h)
        auxiliary(z)
        return model
