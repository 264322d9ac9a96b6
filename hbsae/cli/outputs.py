"""The output folder, which holds the files of one command's latest run."""

import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import pandas as pd
import tomli_w

from hbsae.errors import SpecError, cause, listing, warn
from hbsae.results.staging import staging

REPORT, WORKBOOK, CHOSEN = "report.html", "estimates.xlsx", "chosen.toml"
SHAPES, PIXELS = "estimates.gpkg", "pixels.tif"


class RunTable(NamedTuple):
    heading: str | None  # in the report
    asked: Callable[[Any], object]  # whether an `Analysis` calls for it


TABLES = {
    "estimates.csv": RunTable(None, lambda run: True),
    "covariances.csv": RunTable(None, attrgetter("direct")),
    "groups.csv": RunTable("Other groupings", attrgetter("groupings")),
    "aggregates.csv": RunTable("Aggregates", attrgetter("spec.aggregate")),
    "totals.csv": RunTable("Totals", attrgetter("spec.totals")),
    "ranks.csv": RunTable("Ranks", attrgetter("spec.ranks")),
    "triple_goal.csv": RunTable("Triple-goal estimates", attrgetter("spec.triple_goal")),
    "exceedance.csv": RunTable("Exceedance probabilities", attrgetter("spec.exceedance")),
    "differences.csv": RunTable("Differences", attrgetter("spec.differences")),
    "change.csv": RunTable("Change", attrgetter("spec.change")),
    "indices.csv": RunTable("Indices against the nation", attrgetter("spec.compare_areas")),
    "area_groups.csv": RunTable("Groups of areas", attrgetter("spec.compare_areas")),
    "dashboard.csv": RunTable("Dashboard", attrgetter("items")),
    "selection.csv": RunTable("Covariate selection", attrgetter("spec.select")),
    "sensitivity.csv": RunTable("Prior sensitivity", attrgetter("spec.sensitivity")),
    "validation.csv": RunTable("Validation", attrgetter("spec.validate")),
}
FILES = {
    "run": (*TABLES, "summary.json", "fit.nc", CHOSEN, REPORT, WORKBOOK, SHAPES, PIXELS),
    "compare": ("comparison.csv", REPORT),
    "study": ("study.csv", "study_areas.csv"),
    "calibrate": ("calibration.csv",),
}

Content: TypeAlias = pd.DataFrame | bytes | str | Callable[[Path], None]


def check_folder(folder: Path, command: str, names: Iterable[str], inputs: Iterable[Path]) -> None:
    """Refuse, before any long work, a folder that cannot take these files without harm."""
    try:
        existing = next(p for p in (folder.absolute(), *folder.absolute().parents) if p.exists())
    except OSError as error:
        raise SpecError(f"--out cannot be '{folder}': {error.strerror}.") from None
    if not existing.is_dir():
        raise SpecError(f"'{existing}' is a file, so --out cannot be '{folder}'. Name a folder.")
    targets = [folder / name for name in {*names, *_earlier(folder, command)}]
    for source in inputs:
        if source.exists() and any(t.exists() and t.samefile(source) for t in targets):
            raise SpecError(f"The results would overwrite the input '{source}'. Change --out.")
    _check_writable(existing, targets)
    other = {"run": "compare", "compare": "run"}.get(command)
    if other and _earlier(folder, other):
        raise SpecError(
            f"'{folder}' holds the results of `hbsae {other}`, which would be mixed with these. "
            "Choose another folder with --out."
        )


def _check_writable(folder: Path, targets: list[Path]) -> None:
    if not os.access(folder, os.W_OK | os.X_OK):
        raise SpecError(f"Cannot write to the folder '{folder}'. Choose another with --out.")
    for target in targets:
        if target.is_dir():
            raise SpecError(f"'{target}' is a folder. Move it, or choose another with --out.")
        # On Windows, a file that is open in a spreadsheet cannot be replaced.
        if target.suffix in (".csv", ".xlsx") and os.access(target, os.R_OK | os.W_OK):
            try:
                target.open("r+b").close()
            except PermissionError:
                raise SpecError(
                    f"Cannot replace '{target}'. Close any program that has it open, or choose "
                    "another folder with --out."
                ) from None


@contextmanager
def dispensable(name: str, failures: list[str]) -> Iterator[None]:
    """Note the failure to make a file that only presents the results, and go on without it."""
    try:
        yield
    except Exception as error:
        failures.append(f"{name} was not written ({cause(error)}). The results are not affected.")


def _earlier(folder: Path, command: str) -> set[str]:
    """Return the files that this command is known to have written here."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        if command == "run":
            return set(json.loads((folder / "summary.json").read_bytes())["files"]) & {
                *FILES["run"]
            }
        if command == "compare" and _starts(folder / "comparison.csv", b"model,dic,p_d,"):
            ours = _starts(folder / REPORT, b'<meta name="generator" content="hbsae">')
            return {"comparison.csv", REPORT} if ours else {"comparison.csv"}
    return set()


def _starts(path: Path, mark: bytes) -> bool:
    with suppress(OSError), path.open("rb") as file:
        return mark in file.read(400)
    return False


def as_json(summary: Mapping[str, Any]) -> str:
    return json.dumps(summary, indent=2, ensure_ascii=False, allow_nan=False) + "\n"


def as_toml(spec: Mapping[str, Any]) -> str:
    return f"# This spec repeats the run, with the model that was chosen.\n{tomli_w.dumps(spec)}"


def write(
    folder: Path, command: str, files: Mapping[str, Content], inputs: Iterable[Path] = ()
) -> str:
    """Replace the earlier run's files, all at once. Returns the sentence that says so."""
    with staging(folder, _earlier(folder, command) - set(files)) as scratch:
        for name, content in files.items():
            if isinstance(content, pd.DataFrame):
                content.to_csv(scratch / name, index=False)
            elif callable(content):
                content(scratch / name)
            else:
                (scratch / name).write_bytes(
                    content.encode() if isinstance(content, str) else content
                )
    read = {path.resolve() for path in inputs}
    others = [folder / name for name in FILES[command] if name not in files]
    if foreign := [path.name for path in others if path.exists() and path.resolve() not in read]:
        warn(f"In '{folder}', this run did not write {listing(foreign)}.")
    return f"Wrote {', '.join(files)} to {folder}"
