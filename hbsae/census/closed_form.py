"""Empirical best predictors that need no simulation.

A mean of a function of each unit's own value is predicted by the mean of that function's
expectations, and with T(y) ~ N(m, s²) several of those are known exactly.
"""

from dataclasses import dataclass
from functools import cached_property
from math import comb
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit, log_ndtr, ndtr

from hbsae.arrays import Floats, ratio
from hbsae.census.generation import Law
from hbsae.census.transforms import Transform
from hbsae.census.units import Units
from hbsae.indicators.catalogue import FGT_POWERS, Indicator
from hbsae.indicators.measures import shortfall


def has_closed_form(indicator: Indicator, transform: Transform) -> bool:
    if indicator.kind != "mean" and (indicator.kind not in FGT_POWERS or indicator.line is None):
        return False
    return indicator.kind == "headcount" or transform.name in ("none", "log", "threshold")


def expectation(indicator: Indicator, transform: Transform, m: Floats, s: Floats) -> Floats:
    if indicator.line is None:
        return m if transform.name == "none" else np.exp(m + s**2 / 2) - transform.shift
    line, power = indicator.line, FGT_POWERS[indicator.kind]
    a = (transform.threshold(line) - m) / s
    if power == 0:
        return ndtr(a)
    if transform.name == "none":
        density = np.exp(-(a**2) / 2) / np.sqrt(2 * np.pi)
        moment = a * ndtr(a) + density if power == 1 else (a**2 + 1) * ndtr(a) + a * density
        return moment * (s / line) ** power
    # Expand (line + shift − e^t)^power, with E[e^(jt); t < T(line)] = e^(jm + j²s²/2) Φ(a − js).
    terms = (
        comb(power, j)
        * (-1) ** j
        * (line + transform.shift) ** (power - j)
        * np.exp(j * m + (j * s) ** 2 / 2 + log_ndtr(a - j * s))
        for j in range(power + 1)
    )
    return np.sum(list(terms), axis=0) / line**power


@dataclass(frozen=True, eq=False)
class ClosedForm:
    units: Units

    @cached_property
    def _averaging(self) -> Any:
        """The matrix that averages the cells' values, then the kept units', into each row."""
        units, cells = self.units, len(self.units.cells.design)
        column = units.cell.copy()
        column[units.keeping] = cells + np.arange(len(units.keeping))
        return sparse.vstack(
            [
                sparse.csr_array(
                    (ratio(units.weights, g.total(units.weights)[g.codes]), (g.codes, column)),
                    shape=(g.count, cells + len(units.keeping)),
                )
                for g in units.groupings
            ]
        )

    def __call__(self, indicator: Indicator, law: Law, observed: Floats) -> Floats:
        cells, kept = self.units.cells, observed[self.units.kept[self.units.keeping]]
        if law.effect_nodes is None:
            m = law.regression(cells) + law.effect_mean[cells.effect]
            s = np.hypot(law.error_sd(cells), law.effect_sd[cells.effect])
            expected = expectation(indicator, law.transform, m, s)
        else:  # the logistic model's proportion
            offset, pairs = (
                law.regression(cells),
                zip(*(a.T for a in law.effect_nodes), strict=True),
            )
            expected = np.asarray(
                sum(w[cells.effect] * expit(offset + u[cells.effect]) for u, w in pairs)
            )
        if indicator.line is not None:
            kept = shortfall(kept, np.array(indicator.line), FGT_POWERS[indicator.kind])
        return self._averaging @ np.concatenate([expected, kept])
