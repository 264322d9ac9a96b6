"""The verbs that every model has."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, Literal, Self, TypeVar, overload

import numpy as np
import pandas as pd

from hbsae.census.reading.population import Population
from hbsae.components.links import Link
from hbsae.components.priors import Priors, ScaledPriors, with_optional_terms
from hbsae.errors import SpecError, check_choice, check_count, quietly, warn
from hbsae.fits.area_fit import AreaFit
from hbsae.fits.eblup_fit import EblupFit
from hbsae.fits.prior_predictive import PriorPredictive
from hbsae.fits.validation import Validation
from hbsae.indicators.catalogue import Requests
from hbsae.models import support
from hbsae.models.options import AreaOptions, UnitOptions, snapshot
from hbsae.parallel import Workers, check_workers
from hbsae.samplers.compat import PymcModel
from hbsae.samplers.settings import Settings
from hbsae.seeds import resolve_seed
from hbsae.tables.formats.table import Columns
from hbsae.validation.cross_validation import (
    DEFAULT_FOLDS,
    VALIDATION_DRAWS,
    Splits,
    cross_validate,
)
from hbsae.validation.sensitivity import sensitivity
from hbsae.validation.stepwise import Score, Selection, stepwise

FitType = TypeVar("FitType")

_CRITERIA = ("loo", "dic", "aic", "bic")
_LEAST_PRIOR_DRAWS = 100  # below which the ends of an interval are mere chance


@dataclass(frozen=True, eq=False, kw_only=True)
class PriorRequest:
    """The checked arguments of `prior_predictive`."""

    options: dict[str, Any]  # what the result records, at either level
    foreign: bool  # whether the PyMC model is a user's own
    population: Population | None
    indicators: Requests | None
    pymc: PymcModel | None
    draws: int
    seed: int
    workers: Workers
    progress: bool


class Model(ABC, Generic[FitType]):
    """A small area model. Building one checks its input and is quick, and `fit` does the work."""

    options: AreaOptions | UnitOptions
    priors: ScaledPriors
    _only_hb: bool  # whether a subclass added a link, a likelihood or effects
    chosen: dict[str, Any] | None = None  # what `auto` decided, if it built this model
    _kind: ClassVar[str]  # its name in the table of what each method supports
    _demands: support.Demands
    _names: Any = None  # of an area-level model's areas, for its fits
    _notes: list[str]  # the warnings on its input, which every fit repeats

    def __init__(self, options: AreaOptions | UnitOptions) -> None:
        self.options = snapshot(options)
        self._assemble()

    @property
    def arguments(self) -> dict[str, Any]:
        """The constructor's arguments, which would build this model again."""
        keywords = self.options.keywords()
        return {name: keywords[name] for name in _constructor_parameters(type(self))}

    @abstractmethod
    def _assemble(self) -> None:
        """Read the data and put the components together, as the options say."""

    @abstractmethod
    def build(self) -> PymcModel:
        """Return the textbook PyMC model."""

    def _rewrites_build(self) -> bool:
        """Return whether `build` is a user's own."""
        return not _is_built_in(type(self).build)

    def _check_own_parts(self, method: str) -> None:
        """Refuse a method that would ignore what a subclass has added."""
        if self._only_hb and method != "hb":
            raise SpecError(f"{type(self).__name__} has parts that only method = 'hb' can fit.")

    def _rebuilt(self, **changes: Any) -> Self:
        changes.setdefault("priors", with_optional_terms(self.priors.asked))
        with quietly():  # given already, and kept in its results
            return type(self)(**self.arguments | changes)

    @overload
    def fit(self: "Model[AreaFit]", *, method: Literal["eb"], **settings: Any) -> EblupFit: ...  # type: ignore[overload-overlap]
    @overload
    def fit(self, *, method: str = "hb", **settings: Any) -> FitType: ...

    def fit(  # type: ignore[misc]
        self,
        *,
        method: str = "hb",
        pymc: PymcModel | None = None,
        seed: int | None = None,
        chains: int = Settings.chains,
        draws: int | None = None,
        burn_in: int | None = None,
        thin: int = Settings.thin,
        engine: str = Settings.engine,
        target_accept: float | None = None,
        max_seconds: float | None = None,
        progress: bool = True,
    ) -> FitType | EblupFit:
        """Fit the model. An area-level fit has estimates; a unit-level fit has `predict`.

        Parameters
        ----------
        method
            "hb" for hierarchical Bayes. "eb" runs no chains, and at area level is the Fay-Herriot
            EBLUP. The nested-error model also has "fast-eb" and "ell".
        pymc
            A `pm.Model` to sample by NUTS in place of this one, such as `build()` with another
            prior or observation. At area level it needs `theta` with dims ("area", "indicator")
            for all areas. At unit level it needs the variables that prediction reads: `beta`, `u`,
            `area_sd`, any `unit_sd`, and those of any parts. The fit names what it cannot compute
            for such a model.
        seed
            The same seed gives the same numbers. Without one, the fit records the seed it drew.
        chains, draws, burn_in, thin
            Each chain drops `burn_in` iterations, then keeps every `thin`-th until it has `draws`.
            If `draws` is not given, a run that fails its checks goes on, to at most 12 times its
            length. A plain model starts with 2,000, or for over 10,000 direct estimates with 1,000
            and a `thin` of at least 2. A model with further effects or parts, or with beta or
            Poisson sampling, starts with 1,000.
            `burn_in` is 400 for the gibbs engine and 1,000 for NUTS.
        engine
            "gibbs", the compiled samplers, or "nuts", which samples the PyMC graph. "auto" picks
            "gibbs" for every built-in model, unless `target_accept` is given.
        target_accept
            NUTS's acceptance rate. It is 0.9 for a plain model, and otherwise 0.95 at unit level
            and 0.98 at area level. Higher is slower and has fewer divergences.
        max_seconds
            Stop sampling after so many seconds, and return the draws so far, with their checks.
            The burn-in is shortened if it would leave no time for them. Compiling, checking and
            predicting take time of their own.
        progress
            Show the progress and the time left: as a bar in a terminal or a notebook, and as an
            occasional line in a log.

        Examples
        --------
        >>> import hbsae
        >>> milk = {"data": "data/milk.csv", "area": "area", "se": "se", "n": "n"}
        >>> model = hbsae.FayHerriot("estimate ~ C(major_area)", **milk)
        >>> fit = model.fit(seed=1)
        >>> fit.converged
        True
        """
        settings = Settings(
            resolve_seed(seed),
            chains=chains,
            draws=draws,
            burn_in=burn_in,
            thin=thin,
            engine=engine,
            target_accept=target_accept,
            progress=progress,
            max_seconds=max_seconds,
        )
        # The other samplers are written for our own `build`, and would ignore a subclass's.
        if pymc is None and self._rewrites_build():
            pymc = self.build()
        if pymc is not None and method != "hb":
            raise SpecError(f"A PyMC model of your own needs method = 'hb', not {method!r}.")
        self._check_own_parts(method)
        fit: Any = self._fit(method, settings) if pymc is None else self._fit_pymc(pymc, settings)
        if self._names is not None:
            fit.names = self._names
        if self.chosen is not None:
            fit.origin = replace(fit.origin, options=fit.origin.options | {"auto": self.chosen})
        return fit

    def prior_predictive(
        self,
        population: Population | None = None,
        indicators: Requests | None = None,
        *,
        pymc: PymcModel | None = None,
        draws: int = 1000,
        seed: int | None = None,
        workers: Workers = None,
        progress: bool = True,
    ) -> PriorPredictive:
        """Draw the areas' true values from the prior of `build()`, to see what it alone believes.

        The result has the usual table and plots, with the direct estimates for comparison. Its
        `estimate` and `sd` are the prior's mean and sd. Where a few huge draws would decide those,
        it says so, and gives the median and half the width of the middle 68% instead.

        Parameters
        ----------
        population, indicators, workers
            For a unit-level model, as for `predict`. Without a population, the survey's own
            records get new values, and keep their weights.
        pymc
            A `pm.Model` to draw from in place of `build()`, as for `fit`.
        draws
            The number of independent draws.
        seed, progress
            As for `fit`.

        Examples
        --------
        >>> import hbsae
        >>> milk = {"data": "data/milk.csv", "area": "area", "se": "se", "n": "n"}
        >>> prior = hbsae.FayHerriot("estimate ~ 1", **milk).prior_predictive(seed=1)
        >>> table = prior.estimates()
        >>> bool(table["direct"].between(table["lower"], table["upper"]).all())
        True
        >>> str(prior.verdict())
        'unusable'
        """
        check_count("draws", draws, _LEAST_PRIOR_DRAWS)
        check_workers(workers)
        seed, foreign = resolve_seed(seed), pymc is not None or self._rewrites_build()
        options: dict[str, Any] = {"formula": self.options.formula, "seed": seed}
        options |= {"pymc": True} if foreign else {"priors": vars(self.priors.asked)}
        request = PriorRequest(
            options=options,
            foreign=foreign,
            population=population,
            indicators=indicators,
            pymc=pymc,
            draws=int(draws),
            seed=seed,
            workers=workers,
            progress=progress,
        )
        return self._prior_predictive(request)

    @abstractmethod
    def _prior_predictive(self, request: PriorRequest) -> PriorPredictive: ...

    def select(
        self,
        *,
        direction: str = "both",
        criterion: str = "loo",
        keep: Columns = (),
        seed: int | None = None,
        progress: bool = True,
        **sampler: Any,
    ) -> Selection:
        """Choose among the formula's terms, by adding or dropping one at a time.

        Parameters
        ----------
        direction
            "backward" drops terms from the whole formula, and "both" may also put them back.
            "forward" starts from `keep`.
        criterion
            "loo" (−2 elpd_loo) or "dic" from HB fits, whose settings are `sampler`. Or "aic" or
            "bic" from maximum likelihood, for the models that have method "eb".
        keep
            The terms that always stay. Group effects stay in any case.
        seed, progress, sampler
            As for `fit`. `sampler` stands for its other keywords.

        Examples
        --------
        >>> import hbsae
        >>> milk = {"data": "data/milk.csv", "area": "area", "se": "se", "n": "n"}
        >>> model = hbsae.FayHerriot("estimate ~ C(major_area)", **milk)
        >>> model.select(criterion="bic").formula
        'estimate ~ C(major_area)'
        """
        check_choice("criterion", criterion, _CRITERIA)
        settings = _quiet_settings(seed, sampler)
        self._check_selectable(criterion)
        if criterion in ("aic", "bic"):
            self._check_own_parts("eb")

        def score(formula: str | list[str]) -> Score:
            if criterion in ("aic", "bic"):
                model = self._rebuilt(formula=formula, **self._likelihood_options())
                log_likelihood, parameters, size = model._maximum_likelihood()
                penalty = 2 if criterion == "aic" else np.log(size)
                return Score(-2 * log_likelihood + parameters * penalty)
            fit: Any = self._rebuilt(formula=formula).fit(**settings)
            if criterion == "dic":
                return Score(fit.dic().dic, fit.converged)
            loo = fit.loo()
            return Score(-2 * loo.elpd_loo, fit.converged, tuple(loo.unreliable))

        candidates = self.options.formula
        formula, steps, notes = stepwise(candidates, score, direction, keep, progress)
        chosen = self._rebuilt(formula=formula)
        chosen._notes += notes  # so that its fits carry them
        chosen.chosen = self.chosen and self.chosen | {"formula": formula}
        warn(*notes)
        return Selection(chosen, formula, steps)

    def sensitivity(
        self,
        priors: Mapping[str, Priors] | None = None,
        *,
        population: Population | None = None,
        indicators: Requests | None = None,
        seed: int | None = None,
        workers: Workers = None,
        progress: bool = True,
        **sampler: Any,
    ) -> pd.DataFrame:
        """Fit under other `priors`, and give by indicator how far the estimates move.

        By default these are the model's own prior at a quarter and four times its scale, and the
        other families. Shifts are in posterior sds, and the row "own, another seed" shows how much
        of them is Monte Carlo error.

        Parameters
        ----------
        priors
            The alternatives, as {name: Priors}.
        population, indicators, workers
            For a unit-level model, as for `predict`.
        seed, progress, sampler
            As for `fit`. `sampler` stands for its other keywords.

        Examples
        --------
        >>> import hbsae
        >>> milk = {"data": "data/milk.csv", "area": "area", "se": "se", "n": "n"}
        >>> model = hbsae.FayHerriot("estimate ~ C(major_area)", **milk)
        >>> table = model.sensitivity({"wide": hbsae.Priors(scale=10)}, seed=1)
        >>> table["prior"].tolist()
        ['own', 'own, another seed', 'wide']
        """
        settings = _quiet_settings(seed, sampler)

        def run(prior: Priors, seed: int) -> Any:
            reseeded: dict[str, Any] = settings | {"seed": seed}
            fit: Any = self._rebuilt(priors=prior).fit(**reseeded)
            if hasattr(fit, "predict"):
                return fit.predict(population, indicators, workers=workers, progress=False)
            if population is not None or indicators is not None:
                raise SpecError("population and indicators are for unit-level models.")
            return fit

        return sensitivity(self.priors.asked, priors, run, settings["seed"], progress)

    def validate(
        self,
        population: Population | None = None,
        indicators: Requests | None = None,
        *,
        folds: int = DEFAULT_FOLDS,
        method: str = "hb",
        seed: int | None = None,
        workers: Workers = None,
        progress: bool = True,
        **sampler: Any,
    ) -> Validation:
        """Estimate each indicator's error against the direct estimator's, from the data alone.

        A survey is split into folds of primary units, and the model is fitted without each in
        turn. A table is thinned: each estimate is split into two independent ones, and the model
        is fitted to the first. `hbsae.compare` ranks the results of any models of the same data.

        Parameters
        ----------
        population, indicators, workers
            For a unit-level model, as for `predict`.
        folds
            The number of folds, or of times that a table is thinned.
        method, progress, sampler
            As for `fit`. `sampler` stands for its other keywords. Chains keep 300 draws by default.
        seed
            It decides the splits. Give models that you compare the same one.

        Examples
        --------
        >>> import hbsae
        >>> milk = {"data": "data/milk.csv", "area": "area", "se": "se", "n": "n"}
        >>> model = hbsae.FayHerriot("estimate ~ C(major_area)", **milk)
        >>> bool(model.validate(seed=1).table["mse_ratio"][0] < 1)
        True
        """
        settings = _quiet_settings(seed, sampler)
        settings["method"] = method
        if method == "hb" and settings.get("draws") is None:
            settings["draws"] = VALIDATION_DRAWS
        splits = self.splits(population, indicators, folds, settings["seed"], workers)
        return cross_validate(splits, settings, progress)

    @abstractmethod
    def splits(
        self,
        population: Population | None,
        indicators: Requests | None,
        folds: int,
        seed: int,
        workers: Workers,
    ) -> Splits:
        """Return the splits that `validate` fits and scores, from its `population`, `indicators`,
        `folds`, `seed` and `workers`. Making them is quick, and refuses too little data.
        """

    @abstractmethod
    def _fit(self, method: str, settings: Settings) -> FitType | EblupFit: ...

    @abstractmethod
    def _fit_pymc(self, model: PymcModel, settings: Settings) -> FitType: ...

    def check_fit(self, method: str, criterion: str | None = None) -> None:
        """Refuse a `method` or a `criterion` of selection, and warn of unused options, without
        a fit. `hbsae check` calls this.
        """
        support.check_method(self._demands, method)
        warn(*support.unused_notes(self._demands, method))
        if criterion is not None:
            check_choice("criterion", criterion, _CRITERIA)
            self._check_selectable(criterion)

    def _check_selectable(self, criterion: str) -> None:
        """Refuse a criterion that cannot rank this model's formulas."""

    def _likelihood_options(self) -> dict[str, Any]:
        """Return the options under which the likelihood of method "eb" can compare formulas."""
        return {}

    @abstractmethod
    def _maximum_likelihood(self) -> tuple[float, int, int]:
        """Return the maximised log likelihood, and the numbers of parameters and of data."""


def link_of_subclass(model: type) -> type[Link] | None:
    """Return the `_link` that a user's subclass of a model names, if any."""
    owner = next((each for each in model.__mro__ if "_link" in vars(each)), None)
    return None if owner is None or _is_built_in(owner) else vars(owner)["_link"]


def _is_built_in(definition: Any) -> bool:
    return str(definition.__module__).partition(".")[0] == "hbsae"


def _constructor_parameters(model: type) -> Mapping[str, inspect.Parameter]:
    """Return the parameters of hbsae's own constructor, whatever a user's subclass takes."""
    own = next(filter(_is_built_in, model.__mro__))
    return inspect.signature(own).parameters


def _quiet_settings(seed: int | None, sampler: dict[str, Any]) -> dict[str, Any]:
    settings = {"seed": resolve_seed(seed), "progress": False, **sampler}
    if unknown := set(sampler) - set(Settings.__dataclass_fields__):
        raise SpecError(f"'{min(unknown)}' is not a setting of the sampler.")
    Settings(**settings)
    return settings
