"""The columns that slopes and penalised coefficients multiply, as functions of any rows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np

from hbsae.arrays import Floats, Ints, Mask
from hbsae.components.effects.rows import AREA, CLUSTER, Rows
from hbsae.tables.ids.categories import combine, first_rows


class Covariates(ABC):
    @abstractmethod
    def __call__(self, rows: Rows) -> Floats:
        """Return the columns (row, column)."""


def varies(values: Floats) -> Mask:
    """Return whether each column varies by more than rounding."""
    return values.std(axis=0) > 1e-9 * np.abs(values).max(axis=0)


@dataclass(frozen=True, eq=False)
class Standardiser:
    """Scales columns to mean 0 and sd 1 in the survey.

    A census's values are held within the survey's range, so that squares and exponentials of them
    cannot run away.
    """

    centre: Floats
    sd: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, values: Floats) -> Self:
        return cls(values.mean(axis=0), values.std(axis=0), values.min(axis=0), values.max(axis=0))

    def __call__(self, values: Floats) -> Floats:
        return (np.clip(values, self.low, self.high) - self.centre) / self.sd


@dataclass(frozen=True, eq=False)
class Columns(Covariates):
    """Some of the rows' further covariates, less a `centre`."""

    positions: Ints
    centre: Floats

    def __call__(self, rows: Rows) -> Floats:
        return rows.covariates[:, self.positions] - self.centre


@dataclass(frozen=True, eq=False)
class StandardisedColumns(Covariates):
    """Some of the rows' further covariates, standardised."""

    positions: Ints
    standardise: Standardiser

    def __call__(self, rows: Rows) -> Floats:
        return self.standardise(rows.covariates[:, self.positions])


@dataclass(frozen=True, eq=False)
class FittedValue(Covariates):
    """m: the least-squares fit x′β̂, standardised. It says how well off a unit is likely to be."""

    coefficients: Floats
    standardise: Standardiser

    @classmethod
    def of(cls, design: Floats, y: Floats) -> Self | None:
        """Return None if the fit is the same for everyone."""
        scale = np.linalg.norm(design, axis=0)
        coefficients = np.linalg.lstsq(design / scale, y)[0] / scale
        fitted = design @ coefficients
        return cls(coefficients, Standardiser.of(fitted)) if varies(fitted) else None

    def at(self, design: Floats) -> Floats:
        return self.standardise(design @ self.coefficients)

    def __call__(self, rows: Rows) -> Floats:
        return self.at(rows.design)[:, None]


@dataclass(frozen=True, eq=False)
class Context(Covariates):
    """What the census says of a unit's surroundings, all standardised.

    That is the mean of m and the log number of units, of the area and of the cluster. Sizes are
    there because samples follow them, so that large areas would otherwise speak for small ones.
    The squares of m and of its cluster mean let both relations curve.

    The rows' `census_means` have the means of the design, and then the centred log size. What the
    census lacks is NaN, and is taken to be typical.

    An area's mean of m would repeat any covariate of the areas, and take part of its coefficient.
    So each column loses its regression on those, with the slopes `explained` (term, column).
    """

    fitted: FittedValue
    labels: list[str]
    standardise: Standardiser
    explained: Floats | None

    @classmethod
    def of(cls, fitted: FittedValue, rows: Rows) -> Self:
        columns = _context_columns(fitted, rows)
        matrix = np.column_stack(list(columns.values()))
        used = matrix.std(axis=0) > 1e-6  # none of them has units
        labels, standardise = (
            np.array(list(columns))[used].tolist(),
            Standardiser.of(matrix[:, used]),
        )
        return cls(fitted, labels, standardise, _by_areas(rows, standardise(matrix[:, used])))

    def __call__(self, rows: Rows) -> Floats:
        columns = _context_columns(self.fitted, rows)
        values = self.standardise(np.column_stack([columns[label] for label in self.labels]))
        return values if self.explained is None else values - rows.design @ self.explained


def _by_areas(rows: Rows, values: Floats) -> Floats | None:
    """Regress `values` on the terms that are constant within areas, if any of those varies."""
    design, area = rows.design, combine(rows.level[AREA])
    first = first_rows(area)[area]
    of_areas = np.array([(each == each[first]).all() for each in design.T])
    if not varies(design[:, of_areas]).any():
        return None
    scale, slopes = np.linalg.norm(design, axis=0), np.zeros((design.shape[1], values.shape[1]))
    slopes[of_areas] = np.linalg.lstsq((design / scale)[:, of_areas], values)[0]
    return slopes / scale[:, None]


def _context_columns(fitted: FittedValue, rows: Rows) -> dict[str, Floats]:
    columns = {"square": fitted.at(rows.design) ** 2}
    for by, table in rows.census_means.items():
        own = table[rows.level[by]]
        columns |= {f"{by} mean": fitted.at(own[:, :-1]), f"{by} size": own[:, -1]}
    if CLUSTER in rows.census_means:
        of_cluster, of_area = columns["cluster mean"], columns["area mean"]
        own = np.where(np.isnan(of_cluster), of_area, of_cluster)
        columns |= {"cluster mean": own - of_area, "cluster square": own**2}
    return {name: np.nan_to_num(values) for name, values in columns.items()}


@dataclass(frozen=True, eq=False)
class ByCluster(Covariates):
    """One column, with a known value for each of the survey's clusters."""

    values: Floats

    def __call__(self, rows: Rows) -> Floats:
        return self.values[rows.level[CLUSTER], None]
