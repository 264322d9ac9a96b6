"""What the area-level models share: reading and checking their input, and running a fit."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, ClassVar, Self

import numpy as np

from hbsae.arrays import Floats
from hbsae.components.area_data import direct_from_survey, direct_from_table
from hbsae.components.hierarchy import SAMPLING_MODELS, Hierarchy
from hbsae.components.links import LINKS
from hbsae.components.priors import Priors
from hbsae.components.regression import Regression
from hbsae.errors import (
    DataError,
    SpecError,
    about,
    check_choice,
    check_flag,
    counted,
    listing,
    warn,
)
from hbsae.estimators.area_hb import AreaPosterior
from hbsae.estimators.eblup import ESTIMATORS, maximum_log_likelihood
from hbsae.fits.area_fit import AreaFit
from hbsae.fits.eblup_fit import EblupFit, as_arrays
from hbsae.limits import MAX_JOINT_INDICATORS
from hbsae.mcmc.compat import quiet_pytensor
from hbsae.mcmc.run import run_chains
from hbsae.mcmc.settings import Settings
from hbsae.models.model import Model
from hbsae.survey.direct import DirectEstimates
from hbsae.survey.smoothing import smooth_covariances
from hbsae.tables.covariates import join_covariates
from hbsae.tables.design_effect import unit_warnings
from hbsae.tables.design_matrix import DesignMatrix, check_estimable, design_matrix
from hbsae.tables.direct_table import DirectColumns, DirectTable
from hbsae.tables.formula import parse_formulas
from hbsae.tables.read import Source, read_table
from hbsae.tables.table import Columns, Table, column_names


class AreaModel(Model):
    """A model of direct estimates. Building one checks its input; `fit` does the work.

    Parameters
    ----------
    formula
        "a + b ~ x + C(group)", or a list of formulas that gives each indicator its own covariates.
    data
        A data frame or a path, with a row for each area. A blank estimate is predicted.
        Or the result of `Survey.direct`, which needs none of the next seven arguments.
    area
        The column, or columns, of area ids.
    variance, se, cv_pct
        At most one of these: the column of sampling errors, or a list in the formula's order.
        With none of them, the columns var_<a> and cov_<a>_<b> hold each area's covariance matrix.
    n, n_effective
        Columns of sample sizes, and of sample sizes divided by the design effect.
    unit
        "fraction", "percent", "amount" or "signed" (which has no CV), once or for each indicator.
    covariates, covariate_area
        A second table, and its id columns if they are not called as in `area`. Areas that only it
        has are predicted as unsampled.
    correlated
        Whether an area's effects on different indicators are correlated (a full Σ).
    sampling
        "normal", or for rates "multinomial".
    smooth
        Replace the sampling covariances by a generalised covariance function of sample size.
    covariate_variance
        {covariate: column of its sampling variances}, for covariates that are estimates.
    effect_scale
        A column of known positive multipliers z_i of the area effects.
    priors
        A `Priors`. The default is weakly informative and follows the data's units.
    estimator
        "reml", "ml" or "moments": how `fit(method="eb")` estimates the area variance.
    """

    _title: ClassVar[str]
    _link: ClassVar[str]
    _default_unit: ClassVar[str]

    def __init__(
        self,
        formula: str | Sequence[str],
        data: Source | DirectEstimates,
        *,
        area: Columns | None = None,
        variance: Columns | None = None,
        se: Columns | None = None,
        cv_pct: Columns | None = None,
        n: str | None = None,
        n_effective: str | None = None,
        unit: str | Sequence[str] | None = None,
        covariates: Source | None = None,
        covariate_area: Columns | None = None,
        correlated: bool = True,
        sampling: str = "normal",
        smooth: bool = False,
        covariate_variance: Mapping[str, str] | None = None,
        effect_scale: str | None = None,
        priors: Priors | None = None,
        estimator: str = "reml",
    ) -> None:
        self._remember(locals())
        check_flag("correlated", correlated)
        check_choice("sampling", sampling, SAMPLING_MODELS)
        check_flag("smooth", smooth)
        if smooth and sampling != "normal":
            raise SpecError(
                f"The {sampling} sampling model uses no covariances to smooth. Drop one."
            )
        check_choice("estimator", estimator, ESTIMATORS)
        if not isinstance(priors, Priors | None):
            raise SpecError("priors must be made by hbsae.Priors(...).")
        if not isinstance(covariate_variance, Mapping | None):
            raise SpecError("covariate_variance must map each covariate to a column of variances.")
        if covariates is None and covariate_area is not None:
            raise SpecError("covariate_area is set, but there is no covariates table.")
        self._priors, noisy = priors or Priors(), dict(covariate_variance or {})
        if self._priors.area_effects == "flat-ratio" or self._priors.unit_scale is not None:
            raise SpecError(
                "The flat-ratio prior and unit_scale are for unit-level models. For a nearly flat "
                "prior here, use area_effects = 'uniform'."
            )
        formulas = parse_formulas(formula)
        indicators = tuple(name for each in formulas for name in each.responses)
        if len(indicators) > MAX_JOINT_INDICATORS:
            raise SpecError(
                f"The formula has {len(indicators):,} indicators, and one model takes at most "
                f"{MAX_JOINT_INDICATORS}. Fit them in groups."
            )

        on = () if covariate_area is None else column_names("covariate_area", covariate_area)
        as_written = {*on, *(column for each in formulas for column in each.factors)}
        source: dict[str, Any]
        columns = DirectColumns(variance, se, cv_pct, n, n_effective)
        if isinstance(data, DirectEstimates):
            table_options = {"area": area, "unit": unit, **asdict(columns)}
            direct, name, notes = direct_from_survey(data, indicators, table_options)
            inherited, source = list(data.warnings), {"direct": data.origin.options}
        else:
            needs = "any" if smooth else "covariances" if sampling == "normal" else "variances"
            unit = self._default_unit if unit is None else unit
            direct, name, notes = direct_from_table(
                data, indicators, area, unit, columns, as_written, needs
            )
            inherited, source, notes = [], {"unit": direct.units}, notes + unit_warnings(direct)
        self._check(direct, name, sampling)
        if covariates is not None:
            other = read_table(covariates, "covariates", {*direct.areas.id_names, *as_written})
            on = on or direct.areas.id_names
            needed = [*(c for f in formulas for c in f.covariates), *noisy.values(), effect_scale]
            areas, notes_on_join = join_covariates(direct.areas, name, other, on, needed)
            direct, notes = direct.extended_to(areas), notes + notes_on_join
            name = f"{name} joined with {other.name}"
        table = direct.areas.table(name)

        designs = [d for f in formulas for d in [design_matrix(f, table)] * len(f.responses)]
        link, modelled = LINKS[self._link](direct.whole), direct
        if smooth:
            matrices = [design.matrix for design in designs]
            covariance, source["smoothing"] = smooth_covariances(direct, matrices)
            modelled = replace(direct, covariance=covariance)
        sampling_model, sampling_notes = SAMPLING_MODELS[sampling].of(modelled)
        regression, regression_notes = Regression.of(designs, table, noisy)
        hierarchy = Hierarchy(sampling_model, link, regression, _multipliers(table, effect_scale))
        _check_enough_data(direct, hierarchy, designs, correlated)

        self._posterior = AreaPosterior.of(
            direct, hierarchy, self._priors, correlated, *self._centre_and_spread(hierarchy)
        )
        self._options = {
            "formula": formula,
            **source,
            "correlated": correlated,
            "sampling": sampling,
            "smooth": smooth,
            "covariate_variance": noisy,
            "effect_scale": effect_scale,
        }
        self._estimator = estimator
        notes += sampling_notes + regression_notes
        self._notes = inherited + notes
        warn(*notes)

    @abstractmethod
    def _check(self, direct: DirectTable, name: str, sampling: str) -> None:
        """Refuse data or a sampling model that this model cannot take."""

    @abstractmethod
    def _centre_and_spread(self, hierarchy: Hierarchy) -> tuple[Floats, Floats]:
        """Where the latent values lie, by indicator: the yardstick of the default priors."""

    @property
    def _observed(self) -> tuple[DirectTable, Hierarchy]:
        return self._posterior.direct, self._posterior.hierarchy

    def __repr__(self) -> str:
        direct, hierarchy = self._observed
        return (
            f"{self._title} model of {listing(direct.indicators)} in {len(direct.areas):,} areas "
            f"({hierarchy.sampled.sum():,} with data), {hierarchy.sampling.name} sampling model"
        )

    def to_pymc(self, *, marginal: bool = True) -> Any:
        """A new `pm.Model` over the areas that have data, to inspect, draw or extend.

        The Normal-Normal model is sampled with θ integrated out. `marginal=False` gives the same
        model with the variable `theta`, as the Logistic-Normal model always has.
        """
        with quiet_pytensor():
            return self._posterior.graph(marginal=marginal).model

    def _fit(self, method: str, settings: Settings) -> AreaFit | EblupFit:
        self._check_method(method)
        posterior = self._posterior
        if method == "eb":
            unused = ["The priors are not used by method = 'eb'."] * (self._priors != Priors())
            warn(*unused)
            options = self._options | {"estimator": self._estimator}
            return EblupFit.of(*self._observed, options, self._notes + unused)
        priors = asdict(self._priors) | {"scale": posterior.effects.scale}
        run = run_chains(posterior, settings)
        return AreaFit.of(
            posterior, run, repr(self), self._options | {"priors": priors}, self._notes
        )

    def _rebuilt(self, **changes: Any) -> Self:
        formulas = parse_formulas(changes.get("formula", self._arguments["formula"]))
        used = {name for each in formulas for name in each.covariates}
        noisy = {k: v for k, v in self._options["covariate_variance"].items() if k in used}
        return super()._rebuilt(covariate_variance=noisy, **changes)

    def _check_selectable(self, criterion: str) -> None:
        if self._options["smooth"]:
            raise SpecError(
                "Smoothed covariances depend on the formula, so they cannot choose it. Select "
                "without `smooth`, or for rates with sampling = 'multinomial'."
            )
        if criterion in ("aic", "bic"):
            with about(f"criterion = '{criterion}' needs the EBLUP's likelihood"):
                self._check_method("eb")

    def _maximum_likelihood(self, formula: str | list[str]) -> tuple[float, int, int]:
        hierarchy = self._rebuilt(formula=formula)._posterior.hierarchy
        parameters = len(hierarchy.regression.terms) + 1
        areas = int(hierarchy.sampled.sum())
        return maximum_log_likelihood(*as_arrays(hierarchy)), parameters, areas

    def _check_method(self, method: str) -> None:
        check_choice("method", method, ("hb", "eb"))
        hierarchy = self._posterior.hierarchy
        single = len(self._posterior.direct.indicators) == 1
        if method == "eb" and not (hierarchy.gaussian and single):
            raise SpecError(
                "method = 'eb' is the Fay-Herriot EBLUP, for the Normal-Normal model of one "
                "indicator. Fit one indicator at a time with that model, or use method = 'hb'."
            )
        if method == "eb" and hierarchy.regression.noise.size:
            raise SpecError("method = 'eb' cannot allow for covariate_variance. Use method = 'hb'.")


def _multipliers(table: Table, column: str | None) -> Floats:
    if column is None:
        return np.ones(len(table))
    values = table.numbers(column)
    advice = "Every area needs a positive effect_scale."
    table.refuse(~(values > 0), column, "is missing or not positive", advice)
    return values


def _check_enough_data(
    direct: DirectTable, hierarchy: Hierarchy, designs: list[DesignMatrix], correlated: bool
) -> None:
    # Beyond the coefficients, a variance needs two areas and a full Σ as many as it has rows.
    spare = max(2, len(designs) if correlated else 1)
    for k, (name, design) in enumerate(zip(direct.indicators, designs, strict=True)):
        rows = hierarchy.sampling.used[:, k]
        if rows.sum() < len(design.terms) + spare:
            unused = direct.areas.labels[direct.present[:, k] & ~rows]
            raise DataError(
                f"Too few areas: {rows.sum()} have a usable direct estimate of '{name}', and a "
                f"model with {len(design.terms)} coefficient(s) needs at least "
                f"{len(design.terms) + spare}. "
                + (f"The sampling errors are unusable in {counted(unused)}. " * bool(len(unused)))
                + "Add areas, or simplify the model."
            )
        check_estimable(design, rows, f"areas with a usable direct estimate of '{name}'")
