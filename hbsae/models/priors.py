"""Priors: what the user asks for, and the numbers that this comes to for given data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from hbsae.arrays import Floats
from hbsae.errors import SpecError, check_between, check_choice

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
    scale
        In units of a standard deviation: one number, or one for each indicator. By default it
        follows the spread of the data, so that results do not depend on units.
    coefficient_sd
        Coefficients ~ N(0, coefficient_sd²) on the formula's own columns. By default the prior is
        Zellner's, centred and scaled on the data, and unaffected by how covariates are coded.
    """

    area_effects: str = "half-normal"
    scale: float | Sequence[float] | None = None
    coefficient_sd: float | None = None

    def __post_init__(self) -> None:
        if self.area_effects == "flat-ratio":
            raise SpecError(
                "The flat-ratio prior is for unit-level models. For a nearly flat prior here, use "
                "area_effects = 'uniform'."
            )
        check_choice("area_effects", self.area_effects, DEFAULT_SCALES)
        if isinstance(self.scale, list | tuple | np.ndarray):
            object.__setattr__(self, "scale", tuple(self.scale))
        if self.scale is not None:
            for scale in self.scale if isinstance(self.scale, tuple) else [self.scale]:
                check_between("scale", scale, 0)
        if self.coefficient_sd is not None:
            check_between("coefficient_sd", self.coefficient_sd, 0)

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
        inverse = solve_triangular(triangle, np.eye(terms))
        mean = inverse @ orthogonal.T @ np.full(rows, centre)
        spread = np.sqrt(spread**2 + np.mean((design @ mean - centre) ** 2))
        return mean, COEFFICIENT_SPREADS * spread * np.sqrt(rows) * inverse
