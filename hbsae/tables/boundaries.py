"""Area boundaries from a GeoJSON file, a shapefile or a GeoDataFrame, joined on area id."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hbsae.arrays import Ints
from hbsae.errors import DataError, SpecError, counted, import_extra, listing
from hbsae.tables.areas import Areas
from hbsae.tables.categories import group_rows
from hbsae.tables.table import Columns, Table, column_names


@dataclass(frozen=True, eq=False)
class Boundaries:
    shapes: Any  # a GeoSeries. Several may belong to one area
    rows: Ints  # each shape's area, or with `time` its place, or −1
    notes: list[str]


def join_boundaries(areas: Areas, source: Any, area: Columns | None) -> Boundaries:
    """`area` names the id columns of `source`. By default they are named as the areas' own are, or
    are the only column in which any of them occurs, unless they are whole numbers.
    """
    areas = areas if areas.time is None else areas.places[1]
    frame, name = _read(source)
    frame = frame[~(frame.geometry.isna() | frame.geometry.is_empty)].reset_index(drop=True)
    table = Table(pd.DataFrame(frame.drop(columns=frame.geometry.name)).rename(columns=str), name)
    if not len(table) or table.frame.columns.empty:
        raise DataError(f"There are no shapes with ids in {name}. Check that it is the right file.")
    ids = _guessed(areas, table) if area is None else column_names("area", area)
    if len(ids) != len(areas.id_names):
        if len(ids) > 1:
            raise SpecError(
                f"Areas are identified by {listing(areas.id_names)}. Give as many columns."
            )
        areas = Areas.named(areas.labels)
    codes, outlined = group_rows(table, ids)
    position, notes = outlined.match(areas)
    hint = outlined.mismatch(areas, position, name)
    if (position < 0).all():
        raise DataError(
            f"No id in {listing(ids)} of {name} matches any of "
            f"{counted(areas.labels, most=5)}.{hint} "
            "Name the right column in `area`."
        )
    if (position < 0).any():
        lost = counted(areas.labels[position < 0], most=50)
        notes.append(f"The map lacks {lost}, which have no boundary in {name}.{hint}")
    elif len(spare := np.delete(outlined.labels, position)):
        notes.append(f"The map has no estimate for {counted(spare, most=50)} of {name}.")
    rows = np.full(len(outlined), -1)
    rows[position[position >= 0]] = np.flatnonzero(position >= 0)
    return Boundaries(frame.geometry, rows[codes], notes)


def _read(source: Any) -> tuple[Any, str]:
    geopandas = import_extra("geopandas", "maps", "A map")
    if isinstance(source, geopandas.GeoDataFrame):
        return source, "the boundaries"
    if not isinstance(source, str | os.PathLike):
        raise SpecError("Boundaries must be the path of a GeoJSON or shapefile, or a GeoDataFrame.")
    name = f"'{os.fspath(source)}'"
    if not os.path.isfile(source):
        raise DataError(f"There is no file {name}. Check the path.")
    try:
        frame = geopandas.read_file(os.path.abspath(source))
    except Exception as error:  # GDAL's drivers raise errors of many classes
        reason = str(error).partition(";")[0].rstrip(".")
        raise DataError(
            f"Cannot read {name} as boundaries: {reason}. Save it as GeoJSON."
        ) from None
    if not isinstance(frame, geopandas.GeoDataFrame):
        raise DataError(f"{name} has no shapes. Give a GeoJSON or a shapefile.")
    return frame, name


def _guessed(areas: Areas, table: Table) -> tuple[str, ...]:
    if all(name in table for name in areas.id_names):
        return areas.id_names
    labels = Areas.named(areas.labels)
    matches = {}
    for name in table.frame.columns:
        try:
            matches[name] = int((group_rows(table, (name,))[1].match(labels)[0] >= 0).sum())
        except DataError:  # blanks, which no id column has
            matches[name] = 0
    # Small whole numbers match by accident, as those of a row counter do.
    numbered = pd.api.types.is_integer_dtype(labels.ids["area"])
    best = [name for name, count in matches.items() if count]
    if len(best) != 1 or numbered:
        raise DataError(
            f"Cannot tell which column of {table.name} holds the area ids. Name it in `area`: one "
            f"of {listing(best or matches, 20)}."
        )
    return (best[0],)
