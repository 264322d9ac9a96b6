"""What the area-level models share: their arguments, the assembly of their parts, and `fit`."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np

from hbsae.arrays import Floats
from hbsae.components.area_data import read_area_data
from hbsae.components.effects import AreaEffects, review_priors
from hbsae.components.group_effects import group_effects
from hbsae.components.hierarchy import SAMPLING_MODELS, Hierarchy
from hbsae.components.links import Link
from hbsae.components.priors import Priors, ScaledPriors
from hbsae.components.regression import Regression
from hbsae.components.sampling_errors import sampling_errors
from hbsae.components.sampling_model import SamplingModel
from hbsae.components.shared_errors import SharingAreas
from hbsae.errors import SpecError, about, check_choice, check_flag, listing, warn
from hbsae.estimators.area_hb import AreaTarget
from hbsae.estimators.eblup import ESTIMATORS, Standardised, maximum_log_likelihood
from hbsae.estimators.foreign_hb import ForeignTarget
from hbsae.fits.area_fit import AreaFit
from hbsae.fits.eblup_fit import EblupFit
from hbsae.fits.foreign_fit import OTHER_SAMPLING, ForeignFit
from hbsae.mcmc.compat import PymcModel, quiet_pytensor
from hbsae.mcmc.run import run_chains
from hbsae.mcmc.settings import Settings
from hbsae.models.model import Model
from hbsae.results.base import Origin
from hbsae.survey.direct import DirectEstimates
from hbsae.tables.direct_table import DirectTable
from hbsae.tables.formula import parse_formulas
from hbsae.tables.rates import RELATIONS
from hbsae.tables.read import Source
from hbsae.tables.table import Columns

_RECORDED = ("formula", "correlated", "sampling", "smooth", "effect_scale")


class AreaModel(Model[AreaFit]):
    """A model of direct estimates. A subclass names its link, checks its data, and has `build`."""

    _title: ClassVar[str]
    _link: ClassVar[type[Link]]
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
        time: str | None = None,
    ) -> None:
        super().__init__(locals())
        _check_arguments(self.arguments)
        self.data = own = read_area_data(self.arguments, self._default_unit)
        self._check(own.direct, own.name, sampling)
        direct, noisy = own.modelled, dict(covariate_variance or {})
        self.regression, on_regression = Regression.of(own.designs, own.table, noisy)
        self.link = self._link_for(own.rates)(direct.whole)
        self._errors = errors = sampling_errors(own, self.link, sampling, smooth)
        self._options = {name: self.arguments[name] for name in _RECORDED} | own.source
        self._options |= {"covariate_variance": noisy, **errors.options}
        self._options |= {"rates": own.rates} if own.rates else {}
        self.sampling: SamplingModel | SharingAreas = errors.own
        if errors.shared is not None:
            self.sampling = SharingAreas(errors.own, self.link, errors.shared)
        used = errors.own.used
        z = own.multipliers(effect_scale)
        own.check_enough(used, correlated)
        typical = float(np.median(z[used.any(axis=1)]))
        area_effects = AreaEffects(z, correlated and len(direct.indicators) > 1, typical)
        shared = group_effects(own, used, correlated)
        self._hierarchy = Hierarchy(
            errors.own, self.link, self.regression, area_effects, shared, errors.shared
        )
        self.effects = self._hierarchy.effects
        scales = direct.indicators, *self._centre_and_spread(errors.independent)
        self.priors = ScaledPriors.of(self.arguments["priors"], self.regression, used, *scales)
        area_effects.prior(self.priors)  # refuses a `scale` of the wrong length
        self.target = AreaTarget(self._hierarchy, self.priors, own.coords)
        self.observed = own.direct, self._hierarchy
        notes = own.notes + errors.notes + on_regression
        self._notes = [*(data.warnings if isinstance(data, DirectEstimates) else ()), *notes]
        warn(*notes)

    def _link_for(self, rates: str | None) -> type[Link]:
        return self._link

    @abstractmethod
    def _check(self, direct: DirectTable, name: str, sampling: str) -> None:
        """Refuse data or a sampling model that this model cannot take."""

    @abstractmethod
    def _centre_and_spread(self, sampling: SamplingModel) -> tuple[Floats, Floats]:
        """Where the latent values lie, by indicator: the yardstick of the default priors."""

    def __repr__(self) -> str:
        direct = self.data.direct
        return (
            f"{self._title} model of {listing(direct.indicators)} in {len(direct.areas):,} areas "
            f"({self._hierarchy.sampled.sum():,} with data), {self._errors.own.name} sampling model"
        )

    def to_pymc(self, *, marginal: bool = True) -> PymcModel:
        """The model as NUTS samples it: over the areas with data, in coordinates that mix well.

        To read or to change the model, use `build`. Here the Normal-Normal model has θ integrated
        out, and `marginal=False` keeps it as `theta`, as the Logistic-Normal model always does.
        """
        with quiet_pytensor():
            return self.target.graph(marginal=marginal).model

    def _fit(self, method: str, settings: Settings) -> AreaFit | EblupFit:
        self._check_method(method)
        if method == "eb":
            unused = ["The priors are not used by method = 'eb'."] * (self.priors.asked != Priors())
            warn(*unused)
            options = self._options | {"estimator": self.arguments["estimator"]}
            return EblupFit.of(*self.observed, options, self._notes + unused)
        posterior = run_chains(self.target, settings)
        priors, notes = review_priors(
            self.priors, self.effects, posterior.draws, self._errors.own.used
        )
        options = self._options | {"priors": priors, "sampler": posterior.settings}
        origin = Origin.now(repr(self), options, self._notes)
        return AreaFit.of(origin, *self.observed, posterior, notes)

    def _fit_pymc(self, model: PymcModel, settings: Settings) -> AreaFit:
        target = ForeignTarget.of(model, self.data.modelled)
        own = {
            "same_sampling": target.observes(self._hierarchy),
            "variables": list(model.named_vars),
        }
        posterior = run_chains(target, settings)
        options = self._options | {"pymc": own, "sampler": posterior.settings}
        names, areas = listing(self.priors.indicators), len(self.data.table)
        title = f"Your own PyMC model of {names} in {areas:,} areas"
        notes = [] if own["same_sampling"] else [OTHER_SAMPLING.format(self._errors.own.name)]
        return ForeignFit.of(
            Origin.now(title, options, self._notes), *self.observed, posterior, notes
        )

    def _rebuilt(self, **changes: Any) -> Self:
        formulas = parse_formulas(changes.get("formula", self.arguments["formula"]))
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

    def _maximum_likelihood(self) -> tuple[float, int, int]:
        value = maximum_log_likelihood(Standardised.of(self._hierarchy))
        return value, len(self.regression.terms) + 1, int(self._hierarchy.sampled.sum())

    def _check_method(self, method: str) -> None:
        check_choice("method", method, ("hb", "eb"))
        if method == "eb" and not (
            self._hierarchy.gaussian and len(self.data.direct.indicators) == 1
        ):
            raise SpecError(
                "method = 'eb' is the Fay-Herriot EBLUP, for the Normal-Normal model of one "
                "indicator. Fit one indicator at a time with that model, or use method = 'hb'."
            )
        if method == "eb" and (self.regression.noise.size or self._hierarchy.shared):
            what = "(1 | group)" if self._hierarchy.shared else "covariate_variance"
            raise SpecError(f"method = 'eb' cannot allow for {what}. Use method = 'hb'.")


def _check_arguments(given: dict[str, Any]) -> None:
    check_flag("correlated", given["correlated"])
    check_choice("sampling", sampling := given["sampling"], SAMPLING_MODELS)
    if given["rates"] is not None:
        check_choice("rates", given["rates"], RELATIONS)
    check_flag("smooth", given["smooth"])
    if given["smooth"] and sampling != "normal":
        raise SpecError(f"The {sampling} sampling model uses no covariances to smooth. Drop one.")
    check_choice("estimator", given["estimator"], ESTIMATORS)
    if not isinstance(given["covariate_variance"], Mapping | None):
        raise SpecError("covariate_variance must map each covariate to a column of variances.")
    if given["covariates"] is None and given["covariate_area"] is not None:
        raise SpecError("covariate_area is set, but there is no covariates table.")
    if given["priors"].area_effects == "flat-ratio" or given["priors"].unit_scale is not None:
        raise SpecError(
            "The flat-ratio prior and unit_scale are for unit-level models. For a nearly flat "
            "prior here, use area_effects = 'uniform'."
        )
