"""A path, with the settings that decide what a file does not say about itself."""

import codecs
import os
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any, TypeAlias

from hbsae.errors import SpecError, check_between, check_choice, check_count

Codes: TypeAlias = str | float | Sequence[str | float]


@dataclass(frozen=True)
class File:
    """A table's file. A plain path does as well, unless hbsae asks for one of these settings.

    Parameters
    ----------
    path
        Where the file is.
    decimal
        "." or ",". The other one is then the thousands separator.
    encoding
        Of a text file, such as "cp1250". By default Unicode is detected, and else it is "cp1252".
    delimiter
        The character between cells. By default a comma, semicolon, tab or bar is detected.
    sheet
        The name of a workbook's sheet.
    missing
        Codes that mean no value, beside a blank and marks such as NA. A list such as [999, "N"]
        holds for every column but ids and factors, and {"income": [999]} for the columns named.
        An empty list says that NA among a factor's categories is one of them.
    layer
        The name of the layer that holds the boundaries, in a GeoPackage or a zip of several.

    band
        Which band of a raster to read, counting from 1, if it has several.
    radius
        For a raster of a covariate: average it within so many kilometres of each point.

    Examples
    --------
    >>> import hbsae
    >>> table = hbsae.File("data/milk.csv", delimiter=",", decimal=".", encoding="utf-8")
    >>> hbsae.FayHerriot("estimate ~ 1", table, area="area", se="se")
    Normal-Normal model of estimate in 43 areas (43 with data), normal sampling model
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    decimal: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    missing: Codes | Mapping[str, Codes] | None = field(default=None, hash=False)
    layer: str | None = None
    band: int | None = None
    radius: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise SpecError(f"A file's path must be a text, not {self.path!r}.")
        if self.band is not None:
            check_count("band", self.band, 1)
        if self.radius is not None:
            check_between("radius", self.radius, 0)
        if self.decimal is not None:
            check_choice("decimal", self.decimal, (".", ","))
        given = self.missing.values() if isinstance(self.missing, Mapping) else [self.missing]
        for codes in given if self.missing is not None else ():
            if not all(isinstance(code, str | Real) for code in listed_codes(codes)):
                raise SpecError(f"missing must list numbers or texts, as in [999], not {codes!r}.")
        mark = self.delimiter
        if mark is not None and mark not in tuple(",;\t|: ~^#"):
            raise SpecError(f"delimiter must be one character such as ';', not {mark!r}.")
        if self.encoding is not None:
            try:
                codecs.getincrementaldecoder(self.encoding)
                "a".encode(self.encoding)
            except (LookupError, TypeError, ValueError):
                raise SpecError(
                    f"encoding cannot be {self.encoding!r}. Use a name such as 'utf-8' or 'cp1250'."
                ) from None

    def __fspath__(self) -> str:
        return os.fspath(self.path)


def how_to_set(setting: str, value: str) -> str:
    return (
        f'write file = {{ path = "...", {setting} = "{value}" }} in a spec, or pass '
        f'hbsae.File(path, {setting}="{value}")'
    )


def with_spec_key(message: str, role: str) -> str:
    """Return the message with the spec's key for the table of this `role`.

    Some tables have their path under a key of their own in a spec, rather than under `file`.
    """
    own = role in ("margins", "domain_sizes", "targets", "lookup", "neighbours")
    return (
        message.replace("write file =", f"write {role} =")
        if own and "write" in message
        else message
    )


def listed_codes(codes: Any) -> list[Any]:
    return list(codes) if isinstance(codes, list | tuple | set) else [codes]
