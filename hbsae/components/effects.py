"""Area effects that are independent between areas, with covariance Σ between indicators."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hbsae.arrays import Floats
from hbsae.components.priors import LKJ_SHAPE
from hbsae.estimators.gibbs.arguments import SigmaPrior


@dataclass(frozen=True, eq=False)
class AreaEffects:
    prior: str
    scale: Floats  # (indicator,)
    correlated: bool

    def graph(self, guess: Floats) -> tuple[Any, dict[str, Floats]]:
        """Add Σ's prior to the PyMC model. Returns Σ's Cholesky factor, and starting values."""
        import pymc as pm
        import pytensor.tensor as pt

        count = len(self.scale)
        scale = pm.Data("area_scale", self.scale)
        if self.prior == "wishart":
            root = scale[:, None] * _inverse_wishart_root(count, self.correlated)
            sd = pt.sqrt((root**2).sum(axis=1))
            pm.Deterministic("area_sd", sd, dims="indicator")
            correlation_root = root / sd[:, None]
            start = {"area_precision": np.minimum((self.scale / guess) ** 2, 10.0)}
        else:
            if self.prior == "uniform":
                sd = pm.Uniform("area_sd", 0, scale, dims="indicator")
            else:
                sd = pm.HalfNormal("area_sd", scale, dims="indicator")
            correlation_root = _lkj_root(count) if self.correlated else np.eye(count)
            root = sd[:, None] * correlation_root
            start = {"area_sd": np.minimum(guess, self.scale / 2)}
        if self.correlated:
            correlation = correlation_root @ correlation_root.T
            pm.Deterministic("area_corr", correlation, dims=("indicator", "other_indicator"))
        return root, start

    def kernel_prior(self, guess: Floats) -> SigmaPrior:
        """The same prior as a density of the sds and correlations, for the Gibbs kernels."""
        zero, unbounded = np.zeros(len(guess)), np.full(len(guess), np.inf)
        if self.prior == "wishart":
            size = len(guess) if self.correlated else 1
            unit = np.maximum(guess, self.scale / 10)
            return SigmaPrior(unit, -1.0 - size, zero, unbounded, 0.5 - size, self.scale.copy())
        unit = np.minimum(guess, self.scale)
        if self.prior == "uniform":
            return SigmaPrior(unit, 0.0, zero, self.scale.copy(), LKJ_SHAPE, zero)
        return SigmaPrior(unit, 0.0, 1 / self.scale, unbounded, LKJ_SHAPE, zero)

    def log_density(self, sd: Floats, k: int) -> Floats:
        """Of one indicator's sd under a diagonal Σ, up to a constant."""
        scaled = sd / self.scale[k]
        if self.prior == "uniform":
            return np.where(scaled < 1, 0.0, -np.inf)
        return (
            -(scaled**2) / 2 if self.prior == "half-normal" else -2 * np.log(sd) - 0.5 / scaled**2
        )

    def prior_warnings(self, sd: Floats, areas: Floats, names: Sequence[str]) -> list[str]:
        return [
            f"The {self.prior} prior dominates the data for {name}: it {reason}, or use the "
            "default priors."
            for name, reason in zip(names, self._dominates(sd, areas), strict=True)
            if reason
        ]

    def _dominates(self, sd: Floats, areas: Floats) -> list[str | None]:
        """For each indicator, how the prior rather than the data sets its (draw,) area sd."""
        if self.prior == "wishart":
            # Given the effects, E Σ_kk = (scale² + their sum of squares) ÷ (areas − 1).
            share = self.scale**2 / ((areas - 1) * np.mean(sd**2, axis=0))
            reason = "supplies {:.0%} of the area variance, which weakens shrinkage. Lower `scale`"
            return [reason.format(min(s, 1)) if s > 0.25 else None for s in share]
        if self.prior == "uniform":
            pressed = (sd > 0.9 * self.scale).mean(axis=0) > 0.05
        else:
            pressed = sd.mean(axis=0) > 1.5 * self.scale
        reason = "holds the area sd down, which overstates precision. Raise `scale`"
        return [reason if each else None for each in pressed]


def standardised_effect(name: str, sd: Any, precision: Any, gap: Any) -> Any:
    """u ~ N(0, 1) by area, in coordinates that suit every sample size.

    Sampling u is slow where an area's data are strong, and sampling sd × u meets a funnel where
    they are weak. Instead u is standardised by its approximate distribution given data that put
    sd × u near `gap` with `precision`. That is a change of variables, and leaves the prior as it
    is.
    """
    import pymc as pm
    import pytensor.tensor as pt

    sharpness = pt.sqrt(1 + sd**2 * precision)
    shift = sd * precision * gap / sharpness
    return (pm.Normal(name, -shift, sharpness, dims="area") + shift) / sharpness


def _below_diagonal(values: Any, count: int) -> Any:
    """A strictly lower triangular matrix, filled row by row."""
    import pytensor.tensor as pt

    return pt.zeros((count, count))[np.tril_indices(count, -1)].set(values)


def _lkj_root(count: int) -> Any:
    """The Cholesky factor of an LKJ correlation matrix, from its partial correlations.

    This is the C-vine of Lewandowski, Kurowicka and Joe (2009). `pm.LKJCorr` returns different
    things in PyMC 5 and 6, and `pm.LKJCholeskyCov` ignores the bounds of a uniform sd.
    """
    import pymc as pm
    import pytensor.tensor as pt

    shape = LKJ_SHAPE + (count - 2 - np.tril_indices(count, -1)[1]) / 2
    partial = _below_diagonal(2 * pm.Beta("area_partial_corr", shape, shape) - 1, count)
    unexplained = pt.exp(pt.log1p(-(partial**2)) @ np.tri(count, k=-1).T / 2)
    return (partial + np.eye(count)) * unexplained


def _inverse_wishart_root(count: int, correlated: bool) -> Any:
    """The Cholesky factor of Σ, where Σ⁻¹ ~ Wishart(I, K).

    Regress effect k on the earlier ones: its residual precision is χ² with k degrees of freedom,
    and its slopes are normal with the residual variance. PyMC 5's own Wishart cannot be sampled,
    and its WishartBartlett has the wrong degrees of freedom.
    """
    import pymc as pm
    import pytensor.tensor as pt

    freedom = np.arange(1.0, count + 1) if correlated else np.ones(count)
    sd = 1 / pt.sqrt(pm.Gamma("area_precision", freedom / 2, 0.5))
    root = residual = sd[:, None] * np.eye(count)
    if correlated:
        rows = np.tril_indices(count, -1)[0]
        slopes = _below_diagonal(pm.Normal("area_slope", 0, sd[rows]), count)
        for _ in range(count - 1):
            root = residual + slopes @ root
    return root
