"""Census rows whose covariates predict far beyond the survey, and the harm to their own areas."""

from dataclasses import dataclass, field

import numpy as np

from hbsae.arrays import Floats, Ints, sums
from hbsae.census.reading.population import Population
from hbsae.components.data.records import UnitData
from hbsae.doubts import LARGE_BIAS, Doubt
from hbsae.errors import DataError, counted
from hbsae.tables.formulas.wide_designs import svd

_FAR, _OVERFLOWING = 1.0, 100.0  # in sds of the survey's values, beyond their range


@dataclass(eq=False)
class Beyond:
    """What some of a census's chunks show of such rows."""

    # Pieces (5, area) of: the area, its people, those in far rows, its predicted total were those
    # at the end of the survey's range, and what they add to that total.
    sums: list[Floats] = field(default_factory=list)
    farthest: tuple[float, Floats | None] = (0.0, None)  # in sds, with its row of the design

    def include(self, other: "Beyond") -> None:
        self.sums += other.sums
        self.farthest = max(self.farthest, other.farthest, key=lambda pair: pair[0])


class SurveyRange:
    """The range of a survey's values, and a plain regression to set census rows beside it."""

    def __init__(self, data: UnitData) -> None:
        self._data, self._y = data, data.responses[0].transformed
        x = data.layout.design
        scale = np.linalg.norm(x, axis=0)
        left, lengths, right = svd(x / scale, 1e-11)
        self._beta = (self._y @ left / lengths) @ right / scale

    def beyond(self, design: Floats, area: Ints, people: Floats) -> Beyond:
        """Summarise some rows of a census, each of which stands for so many `people`."""
        predicted, y = design @ self._beta, self._y
        distance = np.maximum(predicted - y.max(), y.min() - predicted) / y.std()
        far = distance >= _FAR
        inverse = self._data.responses[0].transform.inverse
        within = inverse(np.clip(predicted, y.min(), y.max()))[0]
        added = np.zeros(len(far))
        with np.errstate(over="ignore"):
            added[far] = np.abs(inverse(predicted[far])[0] - within[far]).clip(max=1e100)
        areas = np.flatnonzero(np.bincount(area))
        terms = people, people * far, people * np.abs(within), people * added
        totals = np.array([areas, *(sums(area, each)[areas] for each in terms)])
        return Beyond([totals], (float(distance.max()), design[distance.argmax()].copy()))

    def warnings(self, seen: Beyond, population: Population) -> list[str]:
        """Name the far rows, as a missing code of 999 makes, and doubt the areas that they harm."""
        data, (sds, row) = self._data, seen.farthest
        if row is None or sds < _FAR:
            return []
        area, *terms = np.concatenate(seen.sums, axis=1)
        people, far, total, added = (sums(area.astype(np.intp), each) for each in terms)
        harmed = np.flatnonzero((far > LARGE_BIAS * people) | (added > LARGE_BIAS * total))
        areas = population.areas.labels[harmed if len(harmed) else np.flatnonzero(far)]
        term = np.abs((row - data.layout.design.mean(axis=0)) * self._beta).argmax()
        found = (
            f"In {counted(areas)} of {population.name}, the covariates predict far beyond the "
            f"survey's values: {data.design.terms[term]} reaches {row[term]:,.6g}."
        )
        advice = "Look for missing-value codes or other units, or cap or transform that covariate."
        if data.responses[0].transform.name != "none" and sds > _OVERFLOWING:
            raise DataError(f"{found} {advice}")
        if len(harmed):
            return [Doubt(f"{found} {advice}", "extrapolation", areas=areas)]
        return [f"{found} Those rows move no area's mean by {LARGE_BIAS:.0%}. {advice}"]
