"""Direct estimates of the survey, beside those of surveys that the fitted model generates.

Both use the same records and weights, so a small sample's bias in a Gini coefficient or a quantile
is in both, and any indicator can be checked.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hbsae.arrays import Floats
from hbsae.census.generating.plans import Fitted
from hbsae.components.data.records import UnitData
from hbsae.indicators.catalogue import Indicator, evaluate
from hbsae.seeds import stream

_REPLICATES = 60, 200  # fewer for a large survey
_GENERATED_VALUES = 2_000_000


@dataclass(frozen=True, eq=False)
class ReplicatedSurveys:
    """Direct estimates of the survey and then of its replicates, along the first axis."""

    values: Floats  # (survey, area, indicator)
    moments: Floats  # (survey, 2): the mean and variance of T(y), which the model was fitted to
    people: Floats  # each area's sum of weights

    @classmethod
    def of(
        cls,
        data: UnitData,
        fitted: Fitted,
        indicators: Mapping[str, Indicator],
        draws: int,
        seed: int,
    ) -> Self:
        """Generate surveys from `fitted`, which has so many `draws` of its parameters."""
        variables = len(data.responses) if any(i.uses_score for i in indicators.values()) else 1
        observed = np.array([response.values for response in data.responses[:variables]])
        source, units = fitted.on_sample(data, variables)
        # Random numbers go to records in an order that their content decides, not the file's.
        order = np.lexsort((data.weights, *data.layout.design.T, *observed, data.area))
        units = units.take(order, units.weights[order])
        back = np.argsort(order)
        count = int(np.clip(_GENERATED_VALUES // len(data.rows), *_REPLICATES))
        found = [_measured(data, indicators, observed)]
        for index in range(count):
            rng = stream(seed, "replicated survey", index)
            draw = source(index * draws // count, rng)
            values = draw.values(units, draw.effects(rng), observed, rng)[0]
            found.append(_measured(data, indicators, values[:, back]))
        estimates, moments = zip(*found, strict=True)
        people = data.layout.groups.total(data.sample.weights[data.rows])
        return cls(np.array(estimates), np.array(moments), people)


def _measured(
    data: UnitData, indicators: Mapping[str, Indicator], values: Floats
) -> tuple[Floats, Floats]:
    """Return the areas' direct estimates and the moments of T(y), for values (variable, record).

    Rows outside a subpopulation keep their own values.
    """
    sample = data.sample
    income = sample.income.copy()
    income[data.rows] = values[0]
    score = None
    if any(each.uses_score for each in indicators.values()):
        score = (sample.income if sample.score is None else sample.score).copy()
        score[data.rows] = values[-1]
    people = replace(sample, income=income, score=score, known_sizes=None).people()
    areas = sample.groups.codes[data.rows[data.layout.groups.rows[data.layout.groups.bounds[:-1]]]]
    transformed = data.responses[0].transform.forward(values[0].astype(float))
    return evaluate(indicators, people)[areas], np.array([transformed.mean(), transformed.var()])
