"""Numbering a population's levels as a model's effects do: the fit's first, then the new ones."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from hbsae.arrays import Floats, Ints
from hbsae.census.matching.frames import Frame
from hbsae.census.matching.linking import Matching
from hbsae.census.units import Cells
from hbsae.components.data.records import UnitData
from hbsae.components.effects.from_structure import Panel
from hbsae.components.effects.rows import AREA, CLUSTER, PERIOD, PLACE, Axis, Rows
from hbsae.errors import counted
from hbsae.tables.ids.areas import Areas
from hbsae.tables.ids.categories import group_rows
from hbsae.tables.ids.order import further_positions


@dataclass
class Recoding:
    """Turns a population's cells into the rows that effects act on.

    Clusters keep the population's numbers, since they are too many to recode.
    """

    kinds: list[str]  # the classifications of the cells' `effect_by_kind`
    codes: dict[str, Ints] = field(default_factory=dict)  # from the population's levels
    of_area: dict[str, Ints] = field(default_factory=dict)  # each area's place and period
    more: dict[str, Axis] = field(default_factory=dict)  # the levels that the fit lacks
    census_means: dict[str, Floats] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(
        cls, data: UnitData, panel: Panel, frame: Frame, axes: Mapping[str | None, Axis]
    ) -> Self:
        """Match the frame's levels to the `axes`: those of the fit, by classification."""
        matchings = {AREA: Matching(frame.areas, frame.place, frame.effects)} | frame.links
        recoding = cls(list(matchings))
        for by, matching in matchings.items():
            if by != CLUSTER and matching.labels is not None:
                known = data.areas if by == AREA else data.levels[by].labels
                code = np.full(matching.count, -1)
                code[matching.place] = np.arange(len(matching.place))
                recoding.codes[by] = recoding._numbered(code, matching.labels, known, axes.get(by))
        if PLACE in axes:
            recoding._add_panel(panel, frame, axes)
        return recoding

    def _numbered(self, code: Ints, labels: Areas, known: Areas, axis: Axis | None) -> Ints:
        """Number the levels whose `code` is −1 after the fit's, and add them to `more`.

        After the survey's `known` levels, the axis of a user's own model may have some of those.
        """
        new = np.flatnonzero(code < 0)
        if axis is not None and len(axis) > len(known) and len(new):
            further, wanted = axis.labels[len(known) :], labels.labels[new]
            ours, theirs = (Areas.named(list(map(str, each))) for each in (further, wanted))
            position = ours.match(theirs)[0]
            code[new] = np.where(position < 0, -1, len(known) + position)
            new = new[position < 0]
        code[new] = len(known if axis is None else axis) + np.arange(len(new))
        if axis is not None and axis.by is not None:
            added, positions = replace(labels, frame=labels.frame.iloc[new]), None
            if axis.positions is not None:
                positions = further_positions(known, axis.positions, added, "the population")
            names = added.labels.tolist() if len(new) else []
            self.more[axis.by] = replace(axis, labels=names, positions=positions)
        return code

    def _add_panel(self, panel: Panel, frame: Frame, axes: Mapping[str | None, Axis]) -> None:
        fitted, areas = panel.areas, frame.areas.timed_as(panel.areas)
        place, places = areas.places
        code = self._numbered(panel.places.match(places)[0], places, panel.places, axes[PLACE])
        self.of_area[PLACE] = _of_effects(frame, code[place], fitted.places[0])
        if panel.edges is not None and (islands := self.more[PLACE].labels):
            self.notes.append(
                f"The neighbours lack {counted(islands)} of the population, which the survey "
                "lacks too. They are predicted as islands, with no help from their neighbours."
            )
        if fitted.time is not None and areas.time is not None:
            period, periods = group_rows(areas.table("the population"), (areas.time,))
            labels = pd.DataFrame({fitted.time: fitted.periods.labels})
            known = replace(fitted, frame=labels, id_names=(fitted.time,), time=None)
            code = self._numbered(known.match(periods)[0], periods, known, axes[PERIOD])
            self.of_area[PERIOD] = _of_effects(frame, code[period], fitted.periods.codes)

    def with_means(self, means: Mapping[str, Floats]) -> Self:
        """Return it with contextual `means`, which are by the population's levels."""
        by_area, code = means[AREA], self.codes[AREA]
        recoded = np.full((code.max() + 1, by_area.shape[1]), np.nan)
        recoded[code[: len(by_area)]] = by_area
        return replace(self, census_means={**means, AREA: recoded})

    def rows(self, cells: Cells) -> Rows:
        level = dict(zip(self.kinds, cells.effect_by_kind, strict=True))
        level |= {by: codes[level[AREA]] for by, codes in self.of_area.items()}
        level |= {by: codes[level[by]] for by, codes in self.codes.items()}
        return Rows(cells.design, cells.covariates, level, self.census_means, cells.points)


def _of_effects(frame: Frame, of_population: Ints, of_survey: Ints) -> Ints:
    """Return a code for each of the frame's effects, from those of both tables' areas."""
    codes = np.pad(of_population, (0, frame.effects - len(of_population)))
    codes[frame.place] = of_survey
    return codes
