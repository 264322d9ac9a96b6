"""The one layout of estimates, whatever method made them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hbsae.arrays import Floats, Ints, Mask, ratio
from hbsae.errors import check_between, counted
from hbsae.results.blockwise import by_areas, mean, variance
from hbsae.tables.estimates.direct_table import DirectTable
from hbsae.tables.ids.areas import Areas


def tails(level: float) -> tuple[float, float]:
    """Return the probabilities at the two ends of an equal-tailed interval."""
    check_between("level", level, 0, 1)
    return (1 - level) / 2, (1 + level) / 2


def interval(draws: Floats, level: float, method: Literal["linear", "weibull"]) -> Floats:
    """Return the ends of the draws' equal-tailed intervals, as (2, area, ...)."""

    def ends(block: Floats) -> Floats:
        return np.moveaxis(np.quantile(block, tails(level), axis=0, method=method), 0, -1)

    return np.moveaxis(by_areas(ends, draws), -1, 0)


@dataclass(frozen=True, eq=False)
class Estimates:
    """Point estimates with their uncertainty, in arrays of one shape."""

    estimate: Floats
    sd: Floats
    lower: Floats
    upper: Floats

    @classmethod
    def from_draws(cls, draws: Floats, level: float) -> "Estimates":
        return cls(mean(draws), np.sqrt(variance(draws)), *interval(draws, level, "linear"))

    @classmethod
    def around(cls, estimate: Floats, draws: Floats, level: float) -> "Estimates":
        """Return the root mean squared errors and intervals of draws around given estimates.

        Weibull's plotting positions give the stated coverage on average, however few the draws.
        """
        mse = by_areas(lambda block, own: np.mean((block - own) ** 2, axis=0), draws, estimate)
        return cls(estimate, np.sqrt(mse), *interval(draws, level, "weibull"))

    @classmethod
    def normal(cls, estimate: Floats, sd: Floats, level: float) -> "Estimates":
        half_width = ndtri(tails(level)[1]) * sd
        return cls(estimate, sd, estimate - half_width, estimate + half_width)

    def with_known(self, direct: DirectTable) -> "Estimates":
        """Return these estimates with each fully enumerated area at its own value."""
        known, own = direct.known, direct.values
        return Estimates(
            estimate=np.where(known, own, self.estimate),
            sd=np.where(known, np.zeros_like(own), self.sd),
            lower=np.where(known, own, self.lower),
            upper=np.where(known, own, self.upper),
        )

    @property
    def cv_pct(self) -> Floats:
        return 100 * ratio(self.sd, np.abs(self.estimate))


def replicate_estimates(
    estimate: Floats, sd: Floats, bootstrap: Floats | None, level: float
) -> Estimates:
    """Return estimates with percentile intervals of any `bootstrap`, or else normal ones."""
    values = Estimates.normal(estimate, sd, level)
    if bootstrap is not None and (known := sd > 0).any():
        bounds = np.nanquantile(bootstrap[:, known], tails(level), axis=0)
        values.lower[known], values.upper[known] = bounds
    return values


def direct_estimates(direct: DirectTable, level: float) -> Estimates:
    return replicate_estimates(direct.values, direct.sd, direct.bootstrap, level)


def long_table(areas: Areas, indicators: tuple[str, ...], **columns: object) -> pd.DataFrame:
    """Return a row for each area and indicator, from arrays that broadcast to (area, indicator)."""
    shape = (len(areas), len(indicators))
    labels = {"area": np.repeat(areas.labels, shape[1]), "indicator": list(indicators) * shape[0]}
    flat = {name: np.broadcast_to(np.asarray(a), shape).flatten() for name, a in columns.items()}
    table = pd.DataFrame(labels | flat)
    if len(areas.id_names) > 1:
        for name, ids in areas.ids.items():
            while name in table:
                name += "_id"
            table[name] = np.repeat(ids.to_numpy(), shape[1])
    return table


def estimates_table(
    direct: DirectTable, values: Estimates, in_sample: Mask, flag: object, extra: dict[str, Floats]
) -> pd.DataFrame:
    table = long_table(
        direct.areas,
        direct.indicators,
        estimate=values.estimate,
        sd=values.sd,
        cv_pct=np.where(direct.signed, np.nan, values.cv_pct),
        lower=values.lower,
        upper=values.upper,
        direct=direct.values,
        direct_sd=direct.sd,
        n=direct.sample_sizes,
        in_sample=in_sample,
        flag=flag,
        **extra,
    )
    if (table["n"].dropna() % 1 == 0).all():
        table["n"] = table["n"].astype("Int64" if table["n"].hasnans else "int64")
    return table


def decimals(estimates: pd.DataFrame) -> Ints:
    """Return for each row the decimals that give its indicator's largest estimate four digits."""
    largest = estimates["estimate"].abs().groupby(estimates["indicator"]).transform("max")
    return (3 - np.floor(np.log10(largest.where(largest > 0, 1000)))).clip(0, 20).to_numpy(int)


def range_warnings(direct: DirectTable, values: Floats, what: str, *, ordered: bool) -> list[str]:
    """Name the areas where estimates of rates or counts are impossible. Nothing is clipped."""
    rates = values / direct.whole
    problems = {"lie outside the range of a rate": ((rates < 0) | (rates > 1)).any(axis=1)}
    if direct.exposure is not None:
        problems = {"are negative, which no count can be,": (values < 0).any(axis=1)}
    if ordered:
        problems["are out of order"] = (np.diff(rates, axis=1) < 0).any(axis=1)
    return [
        f"{what} {problem} in {counted(direct.areas.labels[areas], most=50)}."
        for problem, areas in problems.items()
        if areas.any()
    ]
