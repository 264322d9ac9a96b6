"""The result of sampling a user's own PyMC model."""

from functools import cached_property
from typing import Any

import numpy as np

from hbsae.arrays import Floats
from hbsae.checks.areas.evidence import Evidence
from hbsae.components.hierarchy import Hierarchy
from hbsae.doubts import Doubt
from hbsae.draws import Draws
from hbsae.errors import NotAvailable, listing
from hbsae.fits.area_fit import AreaFit
from hbsae.results.base import Origin
from hbsae.samplers.criteria import Criteria
from hbsae.samplers.posterior import Posterior
from hbsae.tables.estimates.direct_table import DirectTable

UNKNOWN_EFFECTS = (
    "cannot be computed for your own PyMC model: that needs the distribution of the area effects, "
    "which hbsae knows for its own models only."
)
OTHER_SAMPLING = (
    "Your PyMC model does not give the direct estimates the {} sampling model with their known "
    "errors, so DIC and p-values cannot be computed. If you did not mean that, check that it "
    "observes them, and in the order of its labels."
)
_UNCHECKED = Doubt(
    "Your PyMC model has a sampling model of its own, so only its convergence was checked. Check "
    "its fit yourself, as with pm.sample_posterior_predictive. The flags rest on the CVs alone.",
    "unchecked",
    areas=(),
)


class ForeignFit(AreaFit):
    """The fit of a user's own PyMC model.

    All that follows from θ alone works as usual. DIC and the p-values also need the model to
    have kept the sampling model, which is recorded in the option `same_sampling`.
    """

    kind = "area-pymc"

    def __init__(
        self,
        origin: Origin,
        direct: DirectTable,
        hierarchy: Hierarchy,
        posterior: Posterior,
        values: Floats | None = None,
    ) -> None:
        super().__init__(origin, direct, hierarchy, posterior, values)
        self._same_sampling = origin.options["pymc"]["same_sampling"]
        if not self._same_sampling:
            self.in_sample = direct.present

    @property
    def ordered(self) -> bool:
        return super().ordered and bool((np.diff(self.draws / self.direct.whole) >= 0).all())

    @cached_property
    def criteria(self) -> Criteria | None:
        return super().criteria if self._same_sampling else None

    def require_criteria(self, what: str) -> Criteria:
        if not self._same_sampling:
            raise NotAvailable(OTHER_SAMPLING.format(self.hierarchy.sampling.name))
        return super().require_criteria(what)

    def to_arviz(self, *, thin: int = 1) -> Any:
        raise NotAvailable(
            f"The log likelihood by area {UNKNOWN_EFFECTS} PyMC's compute_log_likelihood and "
            "sample_posterior_predictive serve any model that pm.sample has sampled."
        )

    def run_checks(self) -> None:
        """Run the checks that need no residuals, if the model kept the direct estimates' errors."""
        if self._same_sampling:
            super().run_checks()

    def _own_doubts(self) -> list[Doubt]:
        doubts = super()._own_doubts()
        return doubts if self._same_sampling else [*doubts, _UNCHECKED]

    def _residual_doubts(self, each: list[Evidence]) -> list[str]:
        return []

    def _prior_warnings(self, each: list[Evidence]) -> list[str]:
        return []

    def _log_marginal(self, draws: Draws) -> Floats:
        raise NotAvailable(f"Leave-one-area-out {UNKNOWN_EFFECTS}")

    def _weights(self) -> tuple[Floats, Floats]:
        raise NotAvailable(f"Shrinkage {UNKNOWN_EFFECTS}")

    def _residuals(self) -> Floats:
        raise NotAvailable(f"Residuals {UNKNOWN_EFFECTS}")

    @cached_property
    def _own_moran(self) -> None:
        """There is no Moran's I, since it would need the residuals."""

    @property
    def _lacking(self) -> list[str]:
        criteria = [] if self._same_sampling else ["DIC", "posterior predictive p-values"]
        return [*criteria, "leave-one-area-out", "shrinkage", "residuals"]

    def method_figures(self) -> dict[str, Any]:
        return super().method_figures() | {"not_computed": self._lacking}

    def method_checks(self) -> list[str]:
        return [
            *super().method_checks(),
            f"Not computed for your own model: {listing(self._lacking)}",
        ]
