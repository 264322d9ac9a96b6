"""The nation's median and fuzzy ranks from the survey, for a census of only part of the nation."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hbsae.arrays import Floats, Ints, ratio
from hbsae.indicators import fuzzy
from hbsae.indicators.catalogue import Indicator, People
from hbsae.indicators.distribution import Distribution
from hbsae.seeds import stream
from hbsae.survey.sample import Sample

_REPLICATES = 200  # at most, of the survey's
_KNOTS = 500  # at most; a degree of poverty is interpolated between them

Curve = tuple[str, str]  # a fuzzy indicator's name, and "income" or "score"


@dataclass(frozen=True, eq=False)
class Nation:
    """What people are compared with: a median, and the degrees of poverty at some values."""

    median: float
    knots: dict[str, Floats]  # of "income" and "score"
    degrees: dict[Curve, Floats]

    def fixed(self, indicator: Indicator) -> Indicator:
        """With an absolute line in place of a share of the national median."""
        if indicator.median_share is None or indicator.within_area:
            return indicator
        return replace(indicator, line=indicator.median_share * self.median, median_share=None)

    def evaluate(self, indicators: Mapping[str, Indicator], people: People) -> Floats:
        """(group, indicator)."""
        return np.column_stack(
            [
                self.fixed(each)(people) if each.alpha is None else self._fuzzy(name, each, people)
                for name, each in indicators.items()
            ]
        )

    def _fuzzy(self, name: str, indicator: Indicator, people: People) -> Floats:
        degrees = [
            np.interp(getattr(people, variable).values, knots, self.degrees[name, variable])
            for variable, knots in self.knots.items()
            if (name, variable) in self.degrees
        ]
        if len(degrees) == 1:
            return people.income.mean(degrees[0])
        manifest, latent = (people.income.mean(f(*degrees)) for f in (np.minimum, np.maximum))
        if indicator.kind == "manifest-latent-ratio":
            return ratio(manifest, latent)
        return manifest if indicator.kind == "manifest-deprivation" else latent


def from_survey(
    sample: Sample, indicators: Mapping[str, Indicator], seed: int
) -> tuple[Nation, list[Nation]]:
    """The survey's estimate of the nation, and others that vary as its sampling error does.

    Each replicate's deviation is used with both signs, so the others are centred on the estimate.
    The median varies by Woodruff's method, through the share of people below it, because a
    jackknife is valid for a share but not for a quantile.
    """
    sample = replace(sample, weights=sample.national_weights)  # whatever the survey's `where`
    people = sample.people().pooled
    income, median = people.income, float(people.income.quantile(0.5)[0])
    variables = {"income": income} | ({"score": people.score} if people.score else {})
    rows = {name: _knot_rows(each) for name, each in variables.items()}
    knots = {name: each.values[rows[name]] for name, each in variables.items()}
    below = (income.values <= median) * 1.0

    def degrees(people: People) -> dict[Curve, Floats]:
        return {
            (name, variable): fuzzy.membership(getattr(people, variable), alpha)[rows[variable]]
            for name, each in indicators.items()
            if each.alpha is not None
            for variable, alpha in each.alphas(people).items()
        }

    # A survey with `replicates = 0` still has a design to draw them from.
    count, scale = sample.replicate_count or _REPLICATES, sample.replicate_scale
    stretch = 1.0 if scale is None else np.sqrt(scale * count)
    estimate, others = Nation(median, knots, degrees(people)), []
    for number in stream(seed, "nation").permutation(count)[:_REPLICATES].tolist():
        replicate = sample.people(sample.replicates(seed, number)[0]).pooled
        share = float(replicate.income.mean(below)[0] - income.mean(below)[0])
        # A replicate in which no α solves the equation leaves the degrees as they are.
        changes = {c: np.nan_to_num(d - estimate.degrees[c]) for c, d in degrees(replicate).items()}
        for step in (stretch, -stretch):
            moved = {c: np.clip(d + step * changes[c], 0, 1) for c, d in estimate.degrees.items()}
            p = float(np.clip(0.5 - step * np.nan_to_num(share), 0, 1))
            others.append(Nation(float(income.quantile(p)[0]), knots, moved))
    return estimate, others


def _knot_rows(whole: Distribution) -> Ints:
    """Rows with distinct, ascending values, spread evenly over the ranks."""
    rows = whole.order.rows[whole.weights[whole.order.rows] > 0]
    if len(rows) > _KNOTS:
        rows = rows[np.linspace(0, len(rows) - 1, _KNOTS).round().astype(int)]
    return rows[np.unique(whole.values[rows], return_index=True)[1]]
