"""Anything fitted: its origin, its summary, printing and saving."""

import html
import math
import os
import platform
import textwrap
from abc import abstractmethod
from dataclasses import asdict, dataclass, replace
from functools import cache
from importlib import metadata
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from hbsae.doubts import Doubt
from hbsae.errors import quietly, warn
from hbsae.results import netcdf
from hbsae.results.excerpts import Excerpt, parameters_excerpt
from hbsae.results.flags import Flags
from hbsae.results.internals import HidesInternals
from hbsae.results.storage import Stored, plain
from hbsae.results.verdicts import CARE, HEADLINES, PASSED, UNCHECKED, UNUSABLE, Verdict
from hbsae.version import __version__

_LIBRARIES = ("numpy", "scipy", "pandas", "pymc", "nutpie", "arviz")
_SHOWN_ROWS = 10


@dataclass(frozen=True)
class Origin:
    """How a result was made: what it is called, the options with their defaults, and warnings."""

    title: str
    options: dict[str, Any]
    warnings: tuple[str, ...]  # of which some may be a `Doubt`
    versions: dict[str, str]
    checked: bool = True  # whether doubts were looked for, as they were not before format 5
    pooled_variances: bool = True  # whether `gains` compares mean variances, as since format 6

    @classmethod
    def now(cls, title: str, options: dict[str, Any], warnings: list[str]) -> "Origin":
        return cls(title, json_ready(options), tuple(warnings), dict(_versions()))

    def plain(self) -> dict[str, Any]:
        """Return the fields for a file, with each doubt's scope under its warning's position."""
        places = enumerate(self.warnings)
        doubts = {str(i): each.scope for i, each in places if isinstance(each, Doubt)}
        return json_ready(asdict(self) | {"doubts": doubts})

    @classmethod
    def from_plain(cls, fields: dict[str, Any]) -> "Origin":
        scopes = fields.get("doubts", {})
        warnings = tuple(
            Doubt(text, **scopes[str(i)]) if str(i) in scopes else text
            for i, text in enumerate(fields["warnings"])
        )
        checked = fields.get("checked", False)
        pooled = fields.get("pooled_variances", False)
        return cls(
            fields["title"], fields["options"], warnings, fields["versions"], checked, pooled
        )

    @property
    def seed(self) -> int:
        return int(self.options.get("sampler", self.options).get("seed", 0))

    @property
    def requests(self) -> dict[str, dict[str, Any]]:
        """The kind and options of each indicator, unless they came from a user's table."""
        return dict(self.options.get("direct", self.options).get("indicators", {}))


@cache
def _versions() -> dict[str, str]:
    versions = {"hbsae": __version__, "python": platform.python_version()}
    return versions | {name: metadata.version(name) for name in _LIBRARIES}


class BaseResult(HidesInternals):
    """Anything fitted: it has warnings and a summary, prints well, and can be saved."""

    kind: ClassVar[str]  # names the class in a saved file
    method: str
    _kinds: ClassVar[dict[str, "type[BaseResult]"]] = {}

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "kind" in vars(cls):
            BaseResult._kinds[cls.kind] = cls

    def __init__(self, origin: Origin) -> None:
        self.origin = origin

    @property
    def warnings(self) -> tuple[str, ...]:
        """All that the user should know before relying on this result."""
        return self.origin.warnings

    @property
    def converged(self) -> bool:
        """Whether the chains passed their checks. It is true if none were run."""
        return True

    def verdict(self) -> Verdict:
        """Say whether to trust this result: "passed", "care" or "unusable".

        The text also has `doubts`. Each says what is wrong, how much it matters, and which setting
        mends it. No estimate that is in doubt is flagged "publish".
        """
        doubts = self._doubts()
        if not self.converged:
            return Verdict(UNUSABLE, [Doubt(self.warnings[0], "convergence"), *doubts])
        return Verdict(CARE if doubts else PASSED, doubts)

    def _doubts(self) -> list[Doubt]:
        doubts = [each for each in self.warnings if isinstance(each, Doubt)]
        return doubts + (self._own_doubts() if self.origin.checked else [UNCHECKED])

    def _own_doubts(self) -> list[Doubt]:
        """Return the doubts that are no warnings, because derived results are free of them."""
        return []

    def add_warnings(self, notes: list[str]) -> None:
        """Give these `notes` as warnings, and keep them with the result."""
        self.origin = replace(self.origin, warnings=(*self.origin.warnings, *notes))
        warn(*notes)

    def summary(self) -> dict[str, Any]:
        """Return the verdict, the method, its checks and its settings, as valid JSON values."""
        verdict = self.verdict()
        return json_ready(
            {
                "verdict": verdict,
                "doubts": verdict.doubts,
                "method": self.method,
                "seed": None,
                **self.method_figures(),
                **self._shared_figures(),
                **{key: value for key, value in self.origin.options.items() if key == "auto"},
                "warnings": self.warnings,
                "options": self.origin.options,
                "versions": self.origin.versions,
            }
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file to `path`, which `hbsae.load` restores."""
        netcdf.write(self.stored(), path)

    def text(self, level: float = 0.95, rows: int | None = 20, flags: Flags | None = None) -> str:
        """Return the verdict, the main parameters, the first estimates and the checks, as text.

        `rows` is the number of rows of estimates. None gives them all, and every parameter.
        `level` and `flags` are as for `estimates`.
        """
        tables = [each.text() for each in self._excerpts(level, rows, flags)]
        paragraphs = [self.origin.title, repr(self.verdict()), *tables, self._checks()]
        return "\n\n".join(filter(None, paragraphs))

    def _excerpts(self, level: float, rows: int | None, flags: Flags | None) -> list[Excerpt]:
        with quietly():  # the verdict says if the chains failed
            table = self._shown_parameters(level)
        if table is None or table.empty:
            return []
        return [parameters_excerpt(table, level, whole=rows is None)]

    def _shown_parameters(self, level: float) -> pd.DataFrame | None:
        """Return the table of `parameters`, if there is a model."""
        return None

    @property
    def _notes(self) -> list[str]:
        """The warnings that the verdict does not repeat."""
        doubts = self.verdict().doubts
        return [each for each in self.warnings if each not in doubts]

    def __repr__(self) -> str:
        notes = (textwrap.fill(f"Warning: {note}", 100) for note in self._notes)
        return "\n\n".join([self.text(rows=_SHOWN_ROWS), *notes])

    def _repr_html_(self) -> str:
        verdict = self.verdict()
        doubts = "".join(f"<li>{html.escape(doubt)}</li>" for doubt in verdict.doubts)
        judged = f"<p><b>Verdict: {verdict}.</b> {HEADLINES[verdict]}.</p><ul>{doubts}</ul>"
        tables = "".join(each.html() for each in self._excerpts(0.95, _SHOWN_ROWS, None))
        checks = html.escape(self._checks())
        notes = "".join(f"<p><b>Warning:</b> {html.escape(note)}</p>" for note in self._notes)
        # The two classes stop Jupyter from typesetting an area called $x$ as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{html.escape(self.origin.title)}'
            f"</b></p>{judged}{tables}<pre>{checks}</pre>{notes}</div>"
        )

    def stored(self) -> Stored:
        """Return this result taken apart into what a file holds."""
        stored = Stored({"kind": self.kind, "origin": self.origin.plain()})
        self._store(stored)
        return stored

    def warn_unless_converged(self) -> None:
        """Warn if the chains failed. This is called wherever numbers are handed out."""

    def _shared_figures(self) -> dict[str, Any]:
        return {}

    def _checks(self) -> str:
        return "\n".join(self.method_checks())

    @abstractmethod
    def method_figures(self) -> dict[str, Any]:
        """Return this method's entries in the summary."""

    @abstractmethod
    def method_checks(self) -> list[str]:
        """Return the lines to print below the estimates."""

    @abstractmethod
    def _store(self, stored: Stored) -> None: ...

    @classmethod
    @abstractmethod
    def _restore(cls, stored: Stored, origin: Origin) -> Self: ...


def restore(stored: Stored) -> Any:
    """Return the result that was taken apart, as the class that its `kind` names."""
    cls = BaseResult._kinds[stored.meta["kind"]]
    result: Any = cls._restore(stored, Origin.from_plain(stored.meta["origin"]))
    if "names" in stored.meta:
        result.names = np.array(stored.meta["names"], dtype=object)
    return result


def json_ready(value: Any) -> Any:
    """Return a copy made of JSON's own types, with null for NaN and infinity."""
    if isinstance(value, dict):
        return {str(key): json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [json_ready(item) for item in value]
    if isinstance(value, str):
        return str(value)
    if not isinstance(value, int | float | None) or isinstance(value, np.generic):
        value = plain(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
