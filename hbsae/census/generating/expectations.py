"""What a unit is expected to contribute to a mean or an FGT measure, given all the effects."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hbsae.arrays import Floats, Ints, blocks
from hbsae.census.generating.binning import points_and_chances, share_of_zeros
from hbsae.census.generating.error_table import ErrorTable
from hbsae.census.generating.unit_distribution import BinaryUnits, UnitDistribution
from hbsae.census.units import Units
from hbsae.indicators.catalogue import FGT_POWERS, Indicator
from hbsae.indicators.measures import shortfall

_LOCATIONS, _SCALES = 128, 12  # of a table, between which many cells are interpolated
_WORTH_A_TABLE = 4 * _LOCATIONS * _SCALES  # units


def expectations(
    conditional: UnitDistribution, units: Units, indicators: Sequence[Indicator]
) -> Floats:
    """Return the expected contributions (indicator, unit)."""
    if isinstance(conditional, BinaryUnits):
        return np.broadcast_to(units.by_unit(conditional.chance()), (len(indicators), len(units)))
    if units.lines or len(units) < _WORTH_A_TABLE:
        found = _by_quadrature(conditional, units.cell, units.lines, indicators)
    else:
        found = _interpolated(conditional, units, indicators)
    if conditional.nonzero is None:
        return found
    zeros = share_of_zeros(conditional.nonzero, units.cell)
    of_zero = [_contribution(each, np.zeros(len(units)), units.lines) for each in indicators]
    return found + zeros * (np.array(of_zero) - found)


def _contribution(indicator: Indicator, y: Floats, lines: Mapping[str, Floats]) -> Floats:
    if (line := indicator.line) is None:
        return y
    level = lines[line] if isinstance(line, str) else np.array(line)
    return shortfall(y, level, FGT_POWERS[indicator.kind])


def _by_quadrature(
    conditional: UnitDistribution,
    cells: Ints,
    lines: Mapping[str, Floats],
    indicators: Sequence[Indicator],
) -> Floats:
    """Return the expectations (indicator, unit) of units in these `cells`, were none of them 0."""
    table, found = ErrorTable.of(conditional), np.empty((len(indicators), len(cells)))
    asked = dict.fromkeys(each.line for each in indicators if each.line is not None)
    only_headcounts = all(each.kind == "headcount" for each in indicators)
    for block in blocks(len(cells), 480):  # small enough for the processor's cache
        own = {name: values[block] for name, values in lines.items()}
        levels = [own[line] if isinstance(line, str) else line for line in asked]
        t, chances = points_and_chances(conditional, table, cells[block], levels, only_headcounts)
        y = conditional.of_several(t, np.ones(t.shape, np.intp))[0].T
        found[:, block] = [np.sum(chances.T * _contribution(i, y, own), axis=0) for i in indicators]
    return found


def _interpolated(
    conditional: UnitDistribution, units: Units, indicators: Sequence[Indicator]
) -> Floats:
    """Return the same from a table over the location and the scale, on which alone they depend."""
    locations, row, down = _steps(units.by_unit(conditional.location), _LOCATIONS)
    by_unit = conditional.scale.ndim > 0
    scales, column, across = _steps(
        units.by_unit(conditional.scale) if by_unit else conditional.scale[None], _SCALES
    )
    scales = scales if by_unit else scales[:1]
    scale, location = (each.ravel() for each in np.meshgrid(scales, locations, indexing="ij"))
    nodes = replace(conditional, location=location, scale=scale)
    table = _by_quadrature(nodes, np.arange(len(location)), {}, indicators)
    rises, first = np.diff(table), column * _LOCATIONS + row

    def along_locations(node: Ints) -> Floats:
        return table.take(node, axis=1) + down * rises.take(node, axis=1)

    found = along_locations(first)
    return (
        found
        if len(scales) == 1
        else found + across * (along_locations(first + _LOCATIONS) - found)
    )


def _steps(values: Floats, count: int) -> tuple[Floats, Ints, Floats]:
    """Return even steps over some values, the step before each, and its share of the way on."""
    low, span = values.min(), np.ptp(values) or 1.0
    position = (values - low) * ((count - 1) / span)
    before = np.minimum(position.astype(np.intp), count - 2)
    return np.linspace(low, low + span, count), before, position - before
