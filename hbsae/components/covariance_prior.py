"""Priors on the covariance Σ of an effect across indicators."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import betaincinv

from hbsae.arrays import Floats, Ints, steady_cholesky
from hbsae.doubts import Doubt
from hbsae.draws import Dims, Draws, auxiliary
from hbsae.linalg.expressions import log

# A further effect's sd has an exponential prior, which shrinks it away unless the data ask for it
# (Simpson, Rue, Riebler, Martins and Sørbye 2017). Its mean is this share of the data's spread.
TYPICAL_SD = 0.4

LKJ_SHAPE = 2.0
FLAT_RATIO = "flat-ratio"  # improper, and tied to a unit sd, so it has no row in FAMILIES


class SdDensity(NamedTuple):
    """The density of x = sd ÷ scale, as the constants that compiled kernels take.

    Below `ceiling` it is proportional to x^power exp(−rate x − (quadratic x² + inverse ÷ x²) ÷ 2).
    """

    power: float = 0.0
    rate: float = 0.0
    quadratic: float = 0.0
    inverse: float = 0.0
    ceiling: float = np.inf

    def log(self, x: Floats) -> Floats:
        """Return the log density, up to a constant."""
        return np.where(x < self.ceiling, self.log_below_ceiling(x), -np.inf)

    def log_below_ceiling(self, x: Any) -> Any:
        total = -self.rate * x - self.quadratic * x**2 / 2
        if self.power or self.inverse:
            total = total + self.power * log(x) - self.inverse / (2 * x**2)
        return total


class Variables(Protocol):
    """A source of independent variables: expressions for a sampler, or numbers."""

    def sd(self, density: SdDensity) -> Any: ...

    def normal(self) -> Any: ...

    def with_quantile(self, quantile: Callable[[Floats], Floats]) -> Any:
        """Return a variable with this function from probabilities to values."""


@dataclass(frozen=True, kw_only=True)
class SdFamily:
    """A family of priors for one sd, in each form that a sampler or a check needs."""

    default_scale: float  # in multiples of the spread of the data
    density: SdDensity
    # Given PyMC, the effect's name, the scale and the dimension, this adds the variable <name>_sd.
    build: Callable[[Any, str, Any, str], Any]
    # Given the scale and a guess at the sd: the free variable's suffix, and where it should start.
    start: Callable[[Floats, Floats], tuple[str, Floats]] = lambda scale, guess: (
        "sd",
        np.minimum(guess, scale / 2),
    )
    # Given the effect's name, draws of sd ÷ scale, and the number of effects with data: how the
    # prior dominates the data, or None if it does not.
    dominance: Callable[[str, Floats, int], str | None]


def _holds_down(name: str) -> str:
    return f"holds the {name} sd down, which overstates precision. Raise `scale`"


def _mean_in_tail(limit: float, name: str, x: Floats, effects: int) -> str | None:
    return _holds_down(name) if x.mean() > limit else None


def _near_ceiling(name: str, x: Floats, effects: int) -> str | None:
    return _holds_down(name) if (x > 0.9).mean() > 0.05 else None


def _supplies_variance(freedom: int, name: str, x: Floats, effects: int) -> str | None:
    # Given the effects, E x² = (freedom + their scaled sum of squares) ÷ (effects + freedom − 2).
    share = freedom / ((effects + freedom - 2) * np.mean(x**2))
    if share > 0.25:
        supplied = f"supplies {min(share, 1):.0%} of the {name} variance"
        return f"{supplied}, which weakens shrinkage. Lower `scale`"
    return None


def _inverse_gamma_sd(pm: Any, name: str, scale: Any, dim: str) -> Any:
    variance = auxiliary(pm.InverseGamma(f"{name}_variance", 1, scale**2, dims=dim))
    return pm.Deterministic(f"{name}_sd", pm.math.sqrt(variance), dims=dim)


def _wishart_margin_sd(pm: Any, name: str, scale: Any, dim: str) -> Any:
    precision = auxiliary(pm.Gamma(f"{name}_precision", 0.5, 0.5, dims=dim))
    return pm.Deterministic(f"{name}_sd", scale / pm.math.sqrt(precision), dims=dim)


# The spread of the data includes the effects, so their sd is seldom above it. Each default leaves
# room up to there. The inverse-gamma has a long upper tail and almost no mass below half its scale,
# so its default is low: 94% of its mass is then under the spread.
FAMILIES = {
    "half-normal": SdFamily(
        default_scale=2.5,
        density=SdDensity(quadratic=1.0),
        build=lambda pm, name, scale, dim: pm.HalfNormal(f"{name}_sd", scale, dims=dim),
        dominance=partial(_mean_in_tail, 1.5),
    ),
    "uniform": SdFamily(
        default_scale=10.0,
        density=SdDensity(ceiling=1.0),
        build=lambda pm, name, scale, dim: pm.Uniform(f"{name}_sd", 0, scale, dims=dim),
        dominance=_near_ceiling,
    ),
    # This row is the margin of one sd. With correlations, Σ as a whole is inverse Wishart.
    "wishart": SdFamily(
        default_scale=1.0,
        density=SdDensity(power=-2.0, inverse=1.0),
        build=_wishart_margin_sd,
        start=lambda scale, guess: ("precision", np.minimum((scale / guess) ** 2, 10.0)),
        dominance=partial(_supplies_variance, 1),
    ),
    "exponential": SdFamily(
        default_scale=1.0,
        density=SdDensity(rate=1.0),
        build=lambda pm, name, scale, dim: pm.Exponential(f"{name}_sd", 1 / scale, dims=dim),
        dominance=partial(_mean_in_tail, 3.0),  # its 95th percentile
    ),
    "gamma": SdFamily(
        default_scale=1.0,
        density=SdDensity(power=1.0, rate=2.0),
        build=lambda pm, name, scale, dim: pm.Gamma(f"{name}_sd", 2, 2 / scale, dims=dim),
        dominance=partial(_mean_in_tail, 2.4),  # its 95th percentile
    ),
    "inverse-gamma": SdFamily(
        default_scale=0.25,
        density=SdDensity(power=-3.0, inverse=2.0),
        build=_inverse_gamma_sd,
        start=lambda scale, guess: ("variance", np.maximum(guess, scale / 2) ** 2),
        dominance=partial(_supplies_variance, 2),
    ),
}


@dataclass(frozen=True, eq=False)
class CovariancePrior:
    """A prior on Σ, whose variables are <name>_sd and <name>_corr along the dimension `dim`."""

    name: str
    family: str
    scale: Floats  # (indicator,)
    correlated: bool
    dim: str = "indicator"

    @property
    def inverse_wishart(self) -> bool:
        """Whether Σ has one joint prior, and not LKJ correlations apart from its sds."""
        return self.family == "wishart" and self.correlated

    def build(self) -> Any:
        """Add the prior to the current PyMC model, and return Σ's Cholesky factor."""
        import pymc as pm
        import pytensor.tensor as pt

        name, count = self.name, len(self.scale)
        if self.family == FLAT_RATIO:
            ratio = auxiliary(pm.HalfFlat("ratio", dims=self.dim))
            sd = pm.modelcontext(None)["unit_sd"] * pm.math.sqrt(ratio)
            return pm.Deterministic(f"{name}_sd", sd, dims=self.dim) * np.eye(count)
        scale = pm.Data(f"{name}_scale", self.scale)
        if self.inverse_wishart:
            root = scale[:, None] * _inverse_wishart_root(name, count)
            sd = pm.Deterministic(f"{name}_sd", pt.sqrt((root**2).sum(axis=1)), dims=self.dim)
            correlation_root = root / sd[:, None]
        else:
            sd = FAMILIES[self.family].build(pm, name, scale, self.dim)
            correlation_root = lkj_root(name, count) if self.correlated else np.eye(count)
            root = sd[:, None] * correlation_root
        if self.correlated:
            correlation = correlation_root @ correlation_root.T
            pm.Deterministic(f"{name}_corr", correlation, dims=(self.dim, f"other_{self.dim}"))
        return root

    @property
    def dims(self) -> Dims:
        dims: Dims = {f"{self.name}_sd": (self.dim,)}
        if self.correlated:
            dims[f"{self.name}_corr"] = (self.dim, f"other_{self.dim}")
        return dims

    def values(self, variables: Variables) -> Draws:
        """Return the sds and any correlations, from independent variables."""
        count, name = len(self.scale), self.name
        if self.inverse_wishart:
            root = _wishart_root_from(variables, count)
            covariance = root @ root.T
            sd = np.diag(covariance) ** 0.5
            correlation = np.where(np.eye(count), 1.0, covariance / np.outer(sd, sd))
            return {f"{name}_sd": self.scale * sd, f"{name}_corr": correlation}
        sd = np.array([variables.sd(FAMILIES[self.family].density) for _ in range(count)])
        if not self.correlated:
            return {f"{name}_sd": self.scale * sd}
        return {f"{name}_sd": self.scale * sd, f"{name}_corr": lkj_from(variables, count)}

    def correlation(self, hyper: Draws) -> Any:
        """Return the correlations between the indicators, at one draw."""
        return hyper[f"{self.name}_corr"] if self.correlated else np.eye(len(self.scale))

    def start(self, guess: Floats) -> dict[str, Floats]:
        """Return values of the prior's free variables that put the sds near `guess`."""
        suffix, values = FAMILIES[self.family].start(self.scale, guess)
        return {f"{self.name}_{suffix}": values}

    def log_density(self, sd: Floats, k: int) -> Floats:
        """Return the log density of indicator k's sd under a diagonal Σ, up to a constant."""
        return FAMILIES[self.family].density.log(sd / self.scale[k])

    def warnings(self, draws: Draws, effects: Ints, indicators: Sequence[str]) -> list[str]:
        """Say where the prior sets an sd, and not the data. `effects` counts those with data."""
        if self.family == FLAT_RATIO:
            return []
        scaled, notes = draws[f"{self.name}_sd"] / self.scale, list[str]()
        for k, count in enumerate(np.broadcast_to(effects, self.scale.shape)):
            if reason := FAMILIES[self.family].dominance(self.name, scaled[:, k], count):
                text = (
                    f"The {self.family} prior dominates the data for {indicators[k]}: it {reason}"
                )
                notes.append(Doubt(f"{text}, or use the default priors.", "prior"))
        return notes


def covariance_root(draws: Draws, name: str) -> Floats:
    """Return Σ's Cholesky factor (draw, indicator, indicator), at pooled draws."""
    sd = draws[f"{name}_sd"]
    root: Floats = np.eye(sd.shape[1])
    if f"{name}_corr" in draws:
        root = steady_cholesky(draws[f"{name}_corr"])
    return sd[:, :, None] * root


def _lkj_shapes(count: int) -> Floats:
    """Return the shapes of the symmetric Beta distributions of the partial correlations."""
    return LKJ_SHAPE + (count - 2 - np.tril_indices(count, -1)[1]) / 2


def lkj_from(variables: Variables, count: int) -> Any:
    """Return a correlation matrix with the LKJ prior, from its partial correlations."""
    root, shapes = np.zeros((count, count), object), iter(_lkj_shapes(count))
    for j in range(count):
        unexplained: Any = 1.0
        for k in range(j):
            partial_correlation = variables.with_quantile(partial(_partial_quantile, next(shapes)))
            root[j, k] = unexplained * partial_correlation
            unexplained = unexplained * (1 - partial_correlation**2) ** 0.5
        root[j, j] = unexplained
    return np.where(np.eye(count), 1.0, root @ root.T)


def _partial_quantile(shape: float, probability: Floats) -> Floats:
    return 2 * betaincinv(shape, shape, probability) - 1


def _wishart_root_from(variables: Variables, count: int) -> Any:
    """Return what `_inverse_wishart_root` does, from independent variables."""
    root = np.eye(count).astype(object)
    for j, freedom in enumerate(_wishart_freedom(count)):
        for k in range(j):
            root[j] += root[k] * variables.normal()
        root[j] *= variables.sd(SdDensity(power=-freedom - 1, inverse=1.0))
    return root


def _wishart_freedom(count: int) -> Floats:
    return np.arange(1.0, count + 1)


def _below_diagonal(values: Any, count: int) -> Any:
    """Return a strictly lower triangular matrix, filled row by row."""
    import pytensor.tensor as pt

    return pt.zeros((count, count))[np.tril_indices(count, -1)].set(values)


def lkj_root(name: str, count: int) -> Any:
    """Add LKJ partial correlations to the current PyMC model, and return their Cholesky factor.

    This is the C-vine of Lewandowski, Kurowicka and Joe (2009). `pm.LKJCorr` returns different
    things in PyMC 5 and 6, and `pm.LKJCholeskyCov` ignores the bounds of a uniform sd.
    """
    import pymc as pm
    import pytensor.tensor as pt

    shape = _lkj_shapes(count)
    halved = auxiliary(pm.Beta(f"{name}_partial_corr", shape, shape))
    pairs = _below_diagonal(2 * halved - 1, count)
    unexplained = pt.exp(pt.log1p(-(pairs**2)) @ np.tri(count, k=-1).T / 2)
    return (pairs + np.eye(count)) * unexplained


def _inverse_wishart_root(name: str, count: int) -> Any:
    """Return the Cholesky factor of Σ, where Σ⁻¹ ~ Wishart(I, K).

    Regress effect k on the earlier ones: its residual precision is χ² with k degrees of freedom,
    and its slopes are normal with the residual variance. PyMC 5's own Wishart cannot be sampled,
    and its WishartBartlett has the wrong degrees of freedom.
    """
    import pymc as pm
    import pytensor.tensor as pt

    freedom = _wishart_freedom(count)
    sd = 1 / pt.sqrt(auxiliary(pm.Gamma(f"{name}_precision", freedom / 2, 0.5)))
    root = residual = sd[:, None] * np.eye(count)
    rows = np.tril_indices(count, -1)[0]
    slopes = _below_diagonal(auxiliary(pm.Normal(f"{name}_slope", 0, sd[rows])), count)
    for _ in range(count - 1):
        root = residual + slopes @ root
    return root
