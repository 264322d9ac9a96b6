"""How well a model fits: DIC, leave-one-area-out, and posterior predictive p-values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import exprel, logsumexp, softmax

from hbsae.arrays import Floats
from hbsae.draws import Draws, in_blocks
from hbsae.errors import counted
from hbsae.results.blockwise import by_areas, mean

MAX_PARETO_K = 0.7
LEAST_LOO_DRAWS = 100
TOO_FEW_DRAWS = f"Leave-one-area-out needs at least {LEAST_LOO_DRAWS} draws. Fit again with more."


@dataclass(frozen=True)
class DIC:
    """The deviance information criterion; smaller is better. `p_d` counts effective parameters."""

    dic: float
    p_d: float
    mean_deviance: float


@dataclass(frozen=True, eq=False)
class LOO:
    """The expected log density of a left-out area, summed over areas; larger is better.

    `pointwise` has a row for each area with data: `area`, `elpd_loo` and `pareto_k`.
    """

    elpd_loo: float
    se: float
    p_loo: float
    pointwise: pd.DataFrame = field(repr=False)

    @property
    def unreliable(self) -> list[Any]:
        """Areas so influential that importance sampling cannot leave them out accurately."""
        return self.pointwise.loc[~(self.pointwise["pareto_k"] <= MAX_PARETO_K), "area"].tolist()

    @property
    def warnings(self) -> list[str]:
        return [unreliable_in_words(self.unreliable)] if self.unreliable else []


def unreliable_in_words(areas: list[Any]) -> str:
    return (
        f"Leave-one-area-out is unreliable for {counted(areas)}, with Pareto k above "
        f"{MAX_PARETO_K}. They sway the fit: check their data, and do not rely on small "
        "differences in elpd_loo."
    )


@dataclass(frozen=True)
class PPP:
    """Posterior predictive p-values. Near 0 the model misses the data; near 1 it hugs them."""

    overall: float
    by_indicator: dict[str, float]


@dataclass(frozen=True)
class UnitPPP:
    """Posterior predictive p-values of unit residuals: `overall` is that of their area means."""

    overall: float
    skewness: float
    kurtosis: float


@dataclass(frozen=True, eq=False)
class Criteria:
    dic: DIC
    ppp: Any  # a PPP or a UnitPPP
    discrepancies: Floats  # behind the overall p-value: of the data, and of a replicate, by draw

    def summary(self) -> dict[str, Any]:
        p_values = {f"ppp_{name}".removesuffix("_overall"): p for name, p in vars(self.ppp).items()}
        return {"dic": self.dic.dic, "p_d": self.dic.p_d, **p_values}

    def lines(self) -> list[str]:
        return [
            f"DIC {self.dic.dic:.1f}, with {self.dic.p_d:.1f} effective parameters",
            f"Posterior predictive p-value {self.ppp.overall:.2f}",
        ]


def dic(log_likelihood: Callable[[Draws], Floats], draws: Draws, cells_each: int) -> DIC:
    """Return DIC = mean D + p_D, where D = −2 log p(y | θ) and p_D = mean D − D(mean θ)."""
    totals = [log_likelihood(block).sum(axis=-1) for block in in_blocks(draws, cells_each)]
    mean_deviance = -2 * float(np.concatenate(totals).mean())
    means = {name: mean(values)[None] for name, values in draws.items()}
    p_d = mean_deviance + 2 * float(log_likelihood(means).sum())
    return DIC(mean_deviance + p_d, p_d, mean_deviance)


def loo(log_likelihood: Floats, areas: NDArray[Any]) -> LOO | None:
    """Estimate LOO from (draw, area) log densities with the area's own effect integrated out."""
    if len(log_likelihood) < LEAST_LOO_DRAWS:
        return None

    def pointwise(block: Floats) -> Floats:
        ascending = np.sort(block.T, axis=1)
        log_weights, pareto_k = _smoothed_weights(-ascending[:, ::-1])
        log_weights = log_weights[:, ::-1]
        elpd = logsumexp(ascending + log_weights, axis=1) - logsumexp(log_weights, axis=1)
        return np.column_stack([elpd, pareto_k, logsumexp(block, axis=0) - np.log(len(block))])

    elpd, pareto_k, within_sample = by_areas(pointwise, log_likelihood).T
    return LOO(
        float(elpd.sum()),
        se_of_sum(elpd),
        float((within_sample - elpd).sum()),
        pd.DataFrame({"area": areas, "elpd_loo": elpd, "pareto_k": pareto_k}),
    )


def _smoothed_weights(log_ratios: Floats) -> tuple[Floats, Floats]:
    """Return Pareto smoothed log weights and each k, from ascending ratios (area, draw).

    This is the method of Vehtari and others (2024) for independent draws, as in ArviZ, whose import
    takes longer than most fits. A tail that is mostly ties stays as it is, and has an infinite k.
    """
    draws = log_ratios.shape[1]
    length = int(np.ceil(min(draws / 5, 3 * np.sqrt(draws))))
    log_weights = log_ratios - log_ratios[:, -1:]
    cutoff = np.exp(log_weights[:, -length - 1, None])
    log_survival = np.log1p(-(np.arange(length) + 0.5) / length)
    with np.errstate(all="ignore"):
        k, scale = _generalised_pareto(np.exp(log_weights[:, -length:]) - cutoff)
        quantiles = -scale[:, None] * log_survival * exprel(-k[:, None] * log_survival)
        smoothed = np.minimum(np.log(cutoff + quantiles), 0)
    fitted = np.isfinite(smoothed).all(axis=1)
    log_weights[fitted, -length:] = smoothed[fitted]
    return log_weights, np.where(fitted, k, np.inf)


def _generalised_pareto(excess: Floats) -> tuple[Floats, Floats]:
    """Return the shape and scale of each ascending row, as Zhang and Stephens (2009) estimate them.

    The shape is then pulled towards 1/2, as if by ten more values.
    """
    count = excess.shape[1]
    points = 30 + int(np.sqrt(count))
    steps = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    rates = 1 / excess[:, -1:] + steps / (3 * excess[:, int(count / 4 + 0.5) - 1, None])
    shapes = np.log1p(-rates[..., None] * excess[:, None]).mean(axis=-1)
    weights = softmax(count * (np.log(-rates / shapes) - shapes), axis=1)
    rate = (weights * rates).sum(axis=1)
    shape = np.log1p(-rate[:, None] * excess).mean(axis=1)
    return (count * shape + 5) / (count + 10), -shape / rate


def se_of_sum(values: Floats) -> float:
    return float(np.sqrt(len(values) * values.var(ddof=1)))


def ppp(observed: Floats, replicated: Floats, indicators: tuple[str, ...]) -> PPP:
    """Return p-values from discrepancies (draw, 1 + indicator): overall, then by indicator."""
    overall, *each = (replicated >= observed).mean(axis=0).tolist()
    return PPP(overall, dict(zip(indicators, each, strict=True)))
