"""What the area-level models share: their arguments, the assembly of their parts, and `fit`."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from hbsae.arrays import Floats, Mask
from hbsae.census.reading.population import Population
from hbsae.components.area_structure import effects_of
from hbsae.components.area_transforms import TRANSFORMS
from hbsae.components.data.areas import AreaData, read_area_data
from hbsae.components.effects.effect import Effect
from hbsae.components.effects.rows import Rows
from hbsae.components.hierarchy import Hierarchy
from hbsae.components.likelihoods.likelihood import Likelihood
from hbsae.components.likelihoods.pointwise import Pointwise
from hbsae.components.likelihoods.sampling_errors import SAMPLING_MODELS, sampling_errors
from hbsae.components.likelihoods.shared_errors import SharingAreas
from hbsae.components.links import Link, Log
from hbsae.components.options import Joins, LinkingOptions, Rasters, SamplingOptions, Structure
from hbsae.components.prior_review import review_priors
from hbsae.components.priors import Priors, ScaledPriors
from hbsae.components.regression import Regression
from hbsae.errors import SpecError, about, check_choice, listing, warn
from hbsae.estimators.eblup.fay_herriot import Standardised, maximum_log_likelihood
from hbsae.estimators.eblup.spatial import spatial_log_likelihood
from hbsae.fits.area_fit import AreaFit
from hbsae.fits.eblup_fit import EblupFit
from hbsae.fits.foreign_fit import OTHER_SAMPLING, ForeignFit
from hbsae.fits.prior_predictive import PriorPredictive
from hbsae.fits.spatial_eblup_fit import SpatialEblupFit, spatial_model
from hbsae.indicators.catalogue import Requests
from hbsae.models import support
from hbsae.models.model import Model, PriorRequest, link_of_subclass
from hbsae.models.options import AreaOptions, checked_priors
from hbsae.parallel import Workers
from hbsae.results.base import Origin
from hbsae.samplers.compat import PymcModel, quiet_pytensor
from hbsae.samplers.forms.foreign import ForeignTarget
from hbsae.samplers.forms.prior import draw_prior, potential_notes
from hbsae.samplers.runner import run_chains
from hbsae.samplers.settings import Settings
from hbsae.samplers.table import area_target
from hbsae.survey.direct import DirectEstimates
from hbsae.tables.estimates.direct_table import DirectTable
from hbsae.tables.estimates.error_columns import DirectColumns
from hbsae.tables.estimates.layout import Layout, TableColumns
from hbsae.tables.estimates.rates import with_remainder
from hbsae.tables.formats.read import Source
from hbsae.tables.formats.table import Columns
from hbsae.tables.formulas.formula import parse_formulas
from hbsae.tables.geography.neighbours import Neighbours
from hbsae.tables.ids.area_names import own_names
from hbsae.validation.cross_validation import Splits
from hbsae.validation.folds import survey_splits
from hbsae.validation.thinning import table_splits

_RECORDED = ("formula", "correlated", "sampling", "smooth", "effect_scale")
_NO_RECORDS = (
    "These direct estimates were saved, and so lack the survey's records. They were thinned as a "
    "table is. To validate by primary units, build the model on `Survey.direct` itself."
)
_PARTS = ("transform", "spatial", "temporal", "effects")


@dataclass(frozen=True, eq=False)
class SummedEffects:
    """All of a model's effects as one, which a subclass's own `build` may add to its regression."""

    hierarchy: Hierarchy

    def build(self, priors: ScaledPriors) -> Any:
        return self.hierarchy.build_effects(priors)


class AreaModel(Model[AreaFit]):
    """A model of direct estimates. A subclass names its link, checks its data, and has `build`."""

    options: AreaOptions
    _kind: ClassVar[str]
    _title: ClassVar[str]
    _link: ClassVar[type[Link]]
    _likelihood: ClassVar[type[Likelihood] | None] = None  # a subclass's own, for all options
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
        rates: str | None = None,
        events: Columns | None = None,
        neighbours: Neighbours | None = None,
        neighbour_area: Columns | None = None,
        spatial: str | None = None,
        time: str | None = None,
        temporal: str | None = None,
        effects: str = "normal",
        transform: str = "none",
        moe: Columns | None = None,
        moe_level: float | None = None,
        lower: Columns | None = None,
        upper: Columns | None = None,
        where: str | None = None,
        indicator: str | None = None,
        value: str | None = None,
        names: Columns | None = None,
        common_error: bool = False,
        finite_population: bool | None = None,
        coordinates: Columns | None = None,
        crs: str | int | None = None,
        rasters: Rasters | None = None,
    ) -> None:
        check_choice("sampling", sampling, SAMPLING_MODELS)
        direct = DirectColumns(
            variance=variance,
            se=se,
            cv_pct=cv_pct,
            n=n,
            n_effective=n_effective,
            events=events,
            moe=moe,
            moe_level=moe_level,
            lower=lower,
            upper=upper,
        )
        layout = Layout(where=where, indicator=indicator, value=value)
        options = AreaOptions(
            formula=formula,
            data=data,
            columns=TableColumns(area=area, unit=unit, direct=direct, layout=layout),
            joins=Joins(
                covariates=covariates,
                covariate_area=covariate_area,
                coordinates=coordinates,
                crs=crs,
                rasters=rasters,
            ),
            sampling=SamplingOptions(
                sampling=sampling,
                smooth=smooth,
                transform=transform,
                rates=rates,
                finite_population=finite_population,
            ),
            linking=LinkingOptions(
                correlated=correlated,
                covariate_variance=covariate_variance,
                effect_scale=effect_scale,
            ),
            structure=Structure(
                neighbours=neighbours,
                neighbour_area=neighbour_area,
                spatial=spatial,
                time=time,
                temporal=temporal,
                effects=effects,
            ),
            priors=checked_priors(priors),
            estimator=estimator,
            names=names,
            common_error=common_error,
        )
        super().__init__(options)

    def _assemble(self) -> None:
        options = self.options
        self._demands = support.Demands(
            model=self._kind,
            formulas=parse_formulas(options.formula),
            structure=options.structure,
            priors=options.priors,
            estimator=options.estimator,
            from_survey=isinstance(options.data, DirectEstimates),
            sampling=options.sampling,
            linking=options.linking,
            common_error=options.common_error,
            coordinates=options.joins.coordinates is not None,
        )
        support.check_model(self._demands)
        self._check_columns(options.columns)
        data = read_area_data(
            options.formula,
            options.data,
            columns=options.columns,
            joins=options.joins,
            sampling=options.sampling,
            linking=options.linking,
            time=options.structure.time,
            default_unit=self._default_unit,
        )
        self._assemble_on(data)

    def _assemble_on(self, own: AreaData) -> None:
        self.data = own
        options = self.options
        self._check(own.direct, own.name)
        self._names = own_names(own.direct.areas, own.table.name, options.names)
        direct = own.modelled
        noisy = dict(options.linking.covariate_variance or {})
        self.regression, on_regression = Regression.of(own.designs, own.table, noisy)
        own_link = link_of_subclass(type(self)) or getattr(self._likelihood, "link", None)
        self.link = self._link_for(own.rates, own_link)(direct.whole)
        kind = TRANSFORMS.get(options.sampling.transform)
        self.transform = None if kind is None else kind(direct.whole)
        errors = sampling_errors(own, self.link, options.sampling, self.transform, self._likelihood)
        self._errors = errors
        used = errors.own.used
        self.sampling: Likelihood | SharingAreas = errors.own
        if errors.shared is not None:
            self.sampling = SharingAreas(errors.own, self.link, errors.shared)
        own.check_enough(used, options.linking.correlated)
        centre, spread = self._centre_and_spread(errors.independent)
        if own_link and not np.isfinite(centre).all():
            raise SpecError(
                f"The link '{self.link.name}' cannot reach the mean of the direct estimates. "
                "Check their unit, or choose another link."
            )
        self.priors = ScaledPriors.of(
            options.priors, self.regression, used, direct.indicators, centre, spread
        )
        rows, area_effects, shared, on_effects = effects_of(
            own,
            self.regression,
            used,
            self.priors,
            structure=options.structure,
            linking=options.linking,
            under_exp=options.sampling.transform == "log" or isinstance(self.link, Log),
        )
        further = self._further_effects(rows)
        self._only_hb = bool(further or self._likelihood or own_link)
        self._hierarchy = Hierarchy(
            sampling=errors.own,
            link=self.link,
            regression=self.regression,
            rows=rows,
            area_effects=area_effects,
            shared=(*shared, *further),
            errors=errors.shared,
            transform=self.transform,
            finite=errors.finite,
        )
        self._record = {name: value for name, value in self.arguments.items() if name in _RECORDED}
        if options.sampling.sampling != "poisson":
            self._record |= own.source
        self._record |= {"covariate_variance": noisy, **errors.options}
        if own.rates:
            self._record["rates"] = own.rates
        self._record |= _parts(options)
        self.target = area_target(self._hierarchy, self.priors, own.coords, self.build)
        self.observed = own.direct, self._hierarchy
        notes = own.notes + own.covariate_notes + errors.notes + on_regression + on_effects
        data = options.data
        self._notes = [*(data.warnings if isinstance(data, DirectEstimates) else ()), *notes]
        warn(*notes)

    def _further_effects(self, rows: Rows) -> Sequence[Effect]:
        """Return any effects of a subclass's own, for the areas as these `rows`."""
        return ()

    def build(self) -> PymcModel:
        """Return the PyMC model, over all areas. Change it, and pass it to `fit` as `pymc`.

        The regression, each effect and the likelihood add their own variables to it in turn.
        """
        import pymc as pm

        with pm.Model(coords=self.data.coords) as model:
            self.sampling.observe(self._hierarchy.build_theta(self.priors))
        return model

    @property
    def effects(self) -> list[SummedEffects]:
        return [SummedEffects(self._hierarchy)]

    def _link_for(self, rates: str | None, own: type[Link] | None) -> type[Link]:
        """Return the link for these `rates`, given any that a subclass or its likelihood names."""
        return own or self._link

    def _check_columns(self, columns: TableColumns) -> None:
        """Refuse to go on without a column that this model needs."""

    def _check(self, direct: DirectTable, name: str) -> None:
        """Refuse data that this model cannot take."""

    def _centre_and_spread(self, sampling: Likelihood) -> tuple[Floats, Floats]:
        """Return each indicator's latent centre and spread, which scale the default priors."""
        link = type(self.link)
        if isinstance(sampling, Pointwise) and getattr(sampling, "link", None) is link:
            columns = zip(sampling.values.T, sampling.used.T, strict=True)
            found = [sampling.centre_and_spread(values[used, None]) for values, used in columns]
            centre, spread = np.hstack(found)
            return centre, spread
        mean = np.mean(sampling.values, axis=0, where=sampling.used)
        return self.link.latent(mean), np.ones(len(mean))

    def __repr__(self) -> str:
        direct = self.data.direct
        areas = f"{len(direct.areas.places[1]):,} areas"
        if direct.areas.time is not None:
            areas += f" and {len(direct.areas.periods)} periods, with {len(direct.areas):,} rows"
        return (
            f"{self._title} model of {listing(direct.indicators)} in {areas} "
            f"({self._hierarchy.sampled.sum():,} with data), {self._errors.own.name} sampling model"
            + (", with a spatial field" if "coordinates" in self._record else "")
            + "".join(f", {name} {self._record[name]}" for name in _PARTS if name in self._record)
        )

    def to_pymc(self, *, marginal: bool = True) -> PymcModel:
        """Return the model as NUTS samples it: over the areas with data, in a form that mixes well.

        To read or to change the model, use `build`. Here the Normal-Normal model has θ integrated
        out, and `marginal=False` keeps it as `theta`, as the Logistic-Normal model always does.
        With groups, neighbours, time, heavy tails, splines, or beta or Poisson sampling, this is
        `build`.
        """
        with quiet_pytensor():
            return self.target.graph(marginal=marginal).model

    def _fit(self, method: str, settings: Settings) -> AreaFit | EblupFit:
        support.check_method(self._demands, method)
        unused = support.unused_notes(self._demands, method)
        warn(*unused)
        if method == "eb":
            options = self._record | {"estimator": self.options.estimator}
            kind = EblupFit if self._hierarchy.area_effects.field is None else SpatialEblupFit
            return kind.of(self.data.direct, self._hierarchy, options, self._notes + unused)
        posterior = run_chains(self.target, settings)
        hierarchy = self._hierarchy
        priors, notes = review_priors(
            self.priors, hierarchy.effects, hierarchy.rows, hierarchy.sampling.used, posterior.draws
        )
        options = self._record | {"priors": priors, "sampler": posterior.settings}
        origin = Origin.now(repr(self), options, self._notes + unused)
        direct, common_error = self.data.direct, self.options.common_error
        return AreaFit.of(origin, direct, hierarchy, posterior, notes, common_error=common_error)

    def _fit_pymc(self, model: PymcModel, settings: Settings) -> AreaFit:
        target = ForeignTarget.of(model, self.data.modelled)
        target.check_continuous()
        unused = support.unused_notes(self._demands, "hb")
        warn(*unused)
        own = {
            "same_sampling": target.observes(self._hierarchy),
            "variables": list(model.named_vars),
        }
        posterior = run_chains(target, settings)
        options = self._record | {"pymc": own, "sampler": posterior.settings}
        names = listing(self.priors.indicators)
        areas = len(self.data.table)
        title = f"Your own PyMC model of {names} in {areas:,} areas"
        notes = [] if own["same_sampling"] else [OTHER_SAMPLING.format(self._errors.own.name)]
        # Both later steps rest on the sampling model.
        hierarchy = (
            self._hierarchy if own["same_sampling"] else replace(self._hierarchy, finite=None)
        )
        return ForeignFit.of(
            Origin.now(title, options, self._notes + unused),
            self.data.direct,
            hierarchy,
            posterior,
            notes,
            common_error=self.options.common_error and bool(own["same_sampling"]),
        )

    def _prior_predictive(self, request: PriorRequest) -> PriorPredictive:
        if request.population is not None or request.indicators is not None:
            raise SpecError("population and indicators are for unit-level models.")
        with quiet_pytensor():
            model = self.build() if request.pymc is None else request.pymc
        target, direct = ForeignTarget.of(model, self.data.modelled), self.data.direct
        theta = draw_prior(target, request.draws, request.seed)["theta"]
        options = self._record | request.options
        draws = with_remainder(theta, direct.whole)
        result = PriorPredictive.of(repr(self), options, direct, draws, potential_notes(target))
        result.names = self._names
        return result

    def _rebuilt(self, **changes: Any) -> Self:
        formulas = parse_formulas(changes.get("formula", self.options.formula))
        used = {name for each in formulas for name in each.covariates}
        variances = self.options.linking.covariate_variance or {}
        noisy = {name: column for name, column in variances.items() if name in used}
        return super()._rebuilt(covariate_variance=noisy, **changes)

    def splits(
        self,
        population: Population | None,
        indicators: Requests | None,
        folds: int,
        seed: int,
        workers: Workers,
    ) -> Splits:
        if population is not None or indicators is not None:
            raise SpecError("population and indicators are for unit-level models.")
        data = self.data
        if data.survey is None or data.survey.made_from is None:
            logs = self.options.sampling.transform == "log"
            positive = logs or not self._hierarchy.gaussian
            splits = table_splits(
                data.direct,
                data.rates,
                self._fit_thinned,
                folds,
                seed,
                logs=logs,
                positive=positive,
            )
            if data.survey is not None:
                splits = replace(splits, notes=(*splits.notes, _NO_RECORDS))
            return splits
        survey, requests = data.survey.made_from
        own = {name: requests[name] for name in data.direct.indicators}

        def fit(rows: Mask, settings: dict[str, Any]) -> Any:
            direct = survey.part(rows).estimated(own, seed, workers)
            return self._rebuilt(data=direct).fit(**settings)

        return survey_splits(survey, survey.samples(own), own, fit, folds, seed)

    def _fit_thinned(self, direct: DirectTable, settings: dict[str, Any]) -> Any:
        model = copy.copy(self)
        model._assemble_on(replace(self.data, direct=direct, survey=None))
        return model.fit(**settings)

    def _check_selectable(self, criterion: str) -> None:
        if self.options.sampling.smooth:
            raise SpecError(
                "Smoothed covariances depend on the formula, so they cannot choose it. Select "
                "with smooth = false, or for rates with sampling = 'multinomial'."
            )
        if criterion in ("aic", "bic"):
            with about(f"criterion = '{criterion}' needs the EBLUP's likelihood"):
                support.check_method(self._demands, "eb")

    def _maximum_likelihood(self) -> tuple[float, int, int]:
        terms = len(self.regression.terms)
        areas = int(self._hierarchy.sampled.sum())
        if self._hierarchy.area_effects.field is not None:
            return spatial_log_likelihood(spatial_model(self._hierarchy)), terms + 2, areas
        return maximum_log_likelihood(Standardised.of(self._hierarchy)), terms + 1, areas


def _parts(options: AreaOptions) -> dict[str, Any]:
    """Return what a result records of the options that are not always set."""
    parts: dict[str, Any] = {
        "time": options.structure.time,
        "events": options.columns.direct.events,
        "exposure": options.columns.exposure,
    }
    if options.sampling.transform != "none":
        parts["transform"] = options.sampling.transform
    parts |= options.structure.resolved | options.joins.recorded
    return {name: value for name, value in parts.items() if value is not None}
