"""From a unit-level model's data to parameters that can predict, by any method."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from hbsae.census.generating.plans import Fitted
from hbsae.census.matching.context import CensusMeans
from hbsae.checks.records.criteria import Assessment
from hbsae.components.data.records import UnitData
from hbsae.components.effects.covariates import Context
from hbsae.components.effects.effect import Effect
from hbsae.components.effects.from_structure import Panel
from hbsae.components.effects.penalised import Penalised
from hbsae.components.equations import Equation
from hbsae.components.options import Parts
from hbsae.components.unit_structure import check_linear
from hbsae.draws import Draws
from hbsae.errors import DataError
from hbsae.estimators.binomial import Binomials
from hbsae.estimators.ell.fit import fit_ell
from hbsae.estimators.logistic import LogisticFit
from hbsae.estimators.nested_error.one_fold import MixedFit
from hbsae.estimators.nested_error.two_fold import TwoFoldFit
from hbsae.estimators.options import Estimation
from hbsae.estimators.separation import Separation
from hbsae.fits.unit_posterior import PosteriorFit
from hbsae.samplers.posterior import Posterior


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitter:
    """All that a fit needs of its model. A saved fit lacks it, since it holds the records."""

    data: UnitData
    panel: Panel
    equations: list[Equation]
    census_means: CensusMeans | None
    parts: Parts
    estimation: Estimation

    def fitted(self, method: str, seed: int, draws: Draws | None) -> Fitted:
        """Return the parameters to predict with: the pooled `draws`, or else those of `method`."""
        data = self.data
        if draws is not None:
            return PosteriorFit(data, self.panel, self.equations, self.census_means, draws, seed)
        if data.binary:
            cells = Binomials.of(data.layout, data.responses[0].values)
            if separation := Separation.of(data):
                raise separation.error
            return LogisticFit(data, cells, *cells.maximise())
        if method == "ell":
            return fit_ell(data, self.estimation, self.parts.errors, seed)
        try:
            if self.parts.cluster_effects:
                return TwoFoldFit.estimated(data, self.estimation.estimator)
            return MixedFit.estimated(data, self.estimation)
        except np.linalg.LinAlgError as error:
            raise DataError(
                f"Cannot fit the model: {error}. Look for extreme outliers, which a transform may "
                "tame, and for values that are mostly equal."
            ) from None

    def with_whole_context(self) -> Self:
        """Return it for a saved fit whose contextual columns kept what area covariates explain."""

        def whole(effect: Effect) -> Effect:
            if isinstance(effect, Penalised) and isinstance(effect.covariates, Context):
                return replace(effect, covariates=replace(effect.covariates, explained=None))
            return effect

        equations = [replace(e, effects=tuple(map(whole, e.effects))) for e in self.equations]
        return replace(self, equations=equations)

    def check_linear(self, method: str) -> None:
        """Refuse unless an area's mean follows from its covariates' means."""
        if method == "hb":
            check_linear(self.equations[0])

    def as_assessed(self, posterior: Posterior) -> Posterior:
        """Return the posterior with its variables as the `assessment` reads them."""
        return posterior

    @cached_property
    def assessment(self) -> Assessment:
        return Assessment(self.data, self.equations)
