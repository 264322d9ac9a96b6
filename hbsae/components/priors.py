"""Priors: what the user asks for, and the numbers that this comes to for given data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hbsae.arrays import Floats
from hbsae.errors import SpecError, check_between, check_choice, listing

# Default scales, in multiples of the spread of the data.
DEFAULT_SCALES = {"half-normal": 2.5, "uniform": 10.0, "wishart": 1.0}
COEFFICIENT_SPREADS = 2.5
LKJ_SHAPE = 2.0


@dataclass(frozen=True, kw_only=True)
class Priors:
    """Priors on the area effects' covariance Σ and on the coefficients.

    Parameters
    ----------
    area_effects
        "half-normal": each area sd ~ |N(0, scale²)|. "uniform": each area sd ~ U(0, scale).
        Both come with LKJ(2) correlations. "wishart": Σ⁻¹ ~ Wishart with K degrees of freedom and
        inverse scale diag(scale²); for a diagonal Σ, each variance keeps that prior's margin.
        "flat-ratio", for unit-level models: flat on β, log σe² and σu²/σe², as in R's hbsae.
    scale
        In units of a standard deviation: one number, or one for each indicator. By default it
        follows the spread of the data, so that results do not depend on units.
    coefficient_sd
        Coefficients ~ N(0, coefficient_sd²) on the formula's own columns. By default the prior is
        Zellner's, centred and scaled on the data, and unaffected by how covariates are coded.
    unit_scale
        For unit-level models: σe ~ |N(0, unit_scale²)|. By default it follows the data too.
    """

    area_effects: str = "half-normal"
    scale: float | Sequence[float] | None = None
    coefficient_sd: float | None = None
    unit_scale: float | None = None

    def __post_init__(self) -> None:
        check_choice("area_effects", self.area_effects, [*DEFAULT_SCALES, "flat-ratio"])
        if isinstance(self.scale, list | tuple | np.ndarray):
            object.__setattr__(self, "scale", tuple(self.scale))
        if self.scale is not None:
            for scale in self.scale if isinstance(self.scale, tuple) else [self.scale]:
                check_between("scale", scale, 0)
        for name in ("coefficient_sd", "unit_scale"):
            if getattr(self, name) is not None:
                check_between(name, getattr(self, name), 0)

    def area_scale(self, spread: Floats) -> Floats:
        """The scale for each indicator."""
        if self.scale is None:
            return DEFAULT_SCALES[self.area_effects] * spread
        if isinstance(self.scale, tuple) and len(self.scale) != len(spread):
            raise SpecError(
                f"scale lists {len(self.scale)} number(s) for {len(spread)} indicator(s). Give one "
                "number, or one for each indicator."
            )
        return np.full(len(spread), self.scale, dtype=float)

    def coefficients(self, design: Floats, centre: float, spread: float) -> tuple[Floats, Floats]:
        """b and A such that β ~ N(b, AA′), for a response near `centre` give or take `spread`.

        By default AA′ = (2.5 spread)² m (X′X)⁻¹ for m rows, and Xb is as near `centre` as the
        design allows. What it does not allow, in a model without an intercept, widens the prior.
        """
        rows, terms = design.shape
        if self.coefficient_sd is not None:
            return np.zeros(terms), self.coefficient_sd * np.eye(terms)
        orthogonal, triangle = np.linalg.qr(design)
        inverse = np.linalg.inv(triangle)
        mean = inverse @ orthogonal.T @ np.full(rows, centre)
        spread = np.sqrt(spread**2 + np.mean((design @ mean - centre) ** 2))
        return mean, COEFFICIENT_SPREADS * spread * np.sqrt(rows) * inverse


def independent_axes(
    design: Floats, residual: Floats, prior_root: Floats
) -> tuple[Floats, Floats, Floats]:
    """Coordinates g in which coefficients are independent a priori, and nearly so a posteriori.

    For β = b + A h with h ~ N(0, I) and data `residual` ≈ N(`design` h, I), returns (axes, mean,
    sd): β = b + axes (g − mean) with g ~ N(mean, sd²). A posteriori g is near N(0, 0.5²).
    """
    left, singular, right = np.linalg.svd(design, full_matrices=False)
    mode = singular / (1 + singular**2) * (left.T @ residual)
    step = 2 / np.sqrt(1 + singular**2)
    return prior_root @ right.T * step, -mode / step, 1 / step


def coefficient_warnings(
    beta: Floats, mean: Floats, sd: Floats, terms: Sequence[str], indicators: Sequence[str]
) -> list[str]:
    """Name the coefficients (draw, term, indicator) that their prior decides, not the data."""
    led = (beta.std(axis=0) > sd / 2) | (abs(beta.mean(axis=0) - mean) > 3 * sd)
    names = [f"{terms[j]} for {indicators[k]}" for j, k in np.argwhere(led & (sd > 0))]
    note = (
        f"The coefficient prior dominates the data for {listing(names)}. Check that "
        "coefficient_sd suits the units, and that every category has informative data."
    )
    return [note] * bool(names)
