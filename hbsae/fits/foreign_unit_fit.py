"""The result of sampling a user's own PyMC model of a survey's records."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from hbsae.arrays import Floats
from hbsae.checks.records.criteria import Assessment
from hbsae.doubts import Doubt
from hbsae.draws import Draws
from hbsae.errors import NotAvailable, listing
from hbsae.fits.fitter import Fitter
from hbsae.fits.foreign_fit import UNKNOWN_EFFECTS
from hbsae.fits.unit_fit import FittedModel, UnitFit
from hbsae.fits.unit_posterior import ForeignPosteriorFit
from hbsae.samplers.criteria import LOO, Criteria
from hbsae.samplers.forms.foreign_records import FurtherLevels, for_equations, with_levels
from hbsae.samplers.posterior import Posterior

OTHER_DENSITY = Doubt(
    "Your PyMC model gives the records another density than the built-in model does at the same "
    "variables, as other errors or an added term would. Prediction still generates the census from "
    "the built-in model, so it ignores that change and may be biased. Only convergence was "
    "checked. Put a term in the formula, or choose the errors with `errors`. If you changed "
    "neither, check that the model indexes its effects in the order of their labels.",
    "own likelihood",
)
_NEEDS_DENSITY = (
    "cannot be computed, because your PyMC model gives the records another density than the "
    "built-in model does."
)


class _GivenEffects(Assessment):
    """The criteria that take the effects as drawn, and so hold whatever their prior."""

    def log_marginal(self, draws: Draws) -> Floats:
        """Return no densities, from which no leave-one-area-out follows."""
        return np.empty((0, 0))


@dataclass(frozen=True, eq=False, kw_only=True)
class ForeignFitter(Fitter):
    """A model's fitter for the draws of a user's own PyMC model."""

    @classmethod
    def of(cls, fitter: Fitter, further: FurtherLevels) -> Self:
        """Return the `fitter` with the `further` levels that the user's effects have."""
        own = {each.name: getattr(fitter, each.name) for each in fields(fitter)}
        own["equations"] = with_levels(fitter.equations, further)
        return cls(**own)

    def fitted(self, method: str, seed: int, draws: Draws | None) -> ForeignPosteriorFit:
        assert draws is not None
        equations, own = self.equations, for_equations(self.equations, draws)
        return ForeignPosteriorFit(self.data, self.panel, equations, self.census_means, own, seed)

    def as_assessed(self, posterior: Posterior) -> Posterior:
        chains = posterior.chains
        own = for_equations(self.equations, posterior.draws)
        shape = chains.divergences.shape
        draws = {name: values.reshape(*shape, *values.shape[1:]) for name, values in own.items()}
        return replace(posterior, chains=replace(chains, draws=draws))

    @cached_property
    def assessment(self) -> Assessment:
        return _GivenEffects(self.data, self.equations)


class ForeignUnitFit(UnitFit):
    """The fit of a user's own PyMC model, which predicts as the built-in model would at its draws.

    The checks of the records also need the model to have kept their density, which is recorded in
    the option `same_sampling`.
    """

    kind = "unit-pymc"

    @property
    def _same_density(self) -> bool:
        return bool(self.origin.options["pymc"]["same_sampling"])

    def _fitter_of(self, model: FittedModel) -> Fitter:
        return ForeignFitter.of(model.fitter, self.facts["further_levels"])

    @property
    def _is_assessed(self) -> bool:
        return self._same_density

    def require_criteria(self, what: str) -> Criteria:
        if not self._same_density:
            raise NotAvailable(f"{what} {_NEEDS_DENSITY}")
        return super().require_criteria(what)

    def loo(self) -> LOO:
        """Refuse, because leaving an area out needs the distribution of its effect."""
        raise NotAvailable(f"Leave-one-area-out {UNKNOWN_EFFECTS}")

    @property
    def icc(self) -> float:
        """NaN, because the variance of your model's effects is unknown."""
        return np.nan

    def residuals(self, level: str = "area", model: FittedModel | None = None) -> pd.DataFrame:
        """Return the residuals at the `level` "unit". A loaded fit needs its `model` again."""
        if level == "area":
            raise NotAvailable(f"Area residuals {UNKNOWN_EFFECTS}")
        if level == "unit" and not self._same_density:
            raise NotAvailable(f"Unit residuals {_NEEDS_DENSITY}")
        return super().residuals(level, model)

    def to_arviz(self, *, thin: int = 1, model: FittedModel | None = None) -> Any:
        """Refuse at any `thin` and with any `model`. The draws are in `idata`."""
        raise NotAvailable(f"The log likelihood by area {UNKNOWN_EFFECTS} Its draws are in idata.")

    @property
    def _lacking(self) -> list[str]:
        lacking = ["leave-one-area-out", "area residuals", "the intra-class correlation"]
        if self._same_density:
            return lacking
        return ["DIC", "posterior predictive p-values", "unit residuals", *lacking]

    def method_figures(self) -> dict[str, Any]:
        figures = super().method_figures()
        for level in ("area", "cluster"):  # whose sd may be only the scale of another distribution
            figures.pop(f"{level}_variance", None)
        return figures | {"not_computed": self._lacking}

    def method_checks(self) -> list[str]:
        return [
            *super().method_checks(),
            f"Not computed for your own model: {listing(self._lacking)}",
        ]
