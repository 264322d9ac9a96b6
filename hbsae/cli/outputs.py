"""The output folder."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from hbsae.errors import SpecError
from hbsae.results.files import staging
from hbsae.results.result import Result

RUN_FILES = (
    "estimates.csv",
    "summary.json",
    "fit.nc",
    "covariances.csv",
    "groups.csv",
    "dashboard.csv",
)


def check_folder(folder: Path, names: Iterable[str], inputs: Iterable[Path]) -> None:
    """Refuse, before any long work, a folder that cannot take these files without harm."""
    existing = next(
        path for path in (folder.absolute(), *folder.absolute().parents) if path.exists()
    )
    if not existing.is_dir():
        raise SpecError(f"'{existing}' is a file, so --out cannot be '{folder}'. Name a folder.")
    targets = [folder / name for name in names if (folder / name).exists()]
    for source in inputs:
        if source.exists() and any(target.samefile(source) for target in targets):
            raise SpecError(f"The results would overwrite the input '{source}'. Change --out.")


def write_run(
    folder: Path, result: Result, summary: dict[str, Any], tables: dict[str, pd.DataFrame]
) -> list[str]:
    """Write a run's files, remove any that only the last run wrote, and return their names."""
    names = [*tables, "summary.json", "fit.nc"]
    stale = set(RUN_FILES) & _earlier_files(folder) - set(names)
    with staging(folder) as scratch:
        write_tables(scratch, tables)
        text = json.dumps(summary | {"files": names}, indent=2, ensure_ascii=False, allow_nan=False)
        (scratch / "summary.json").write_text(text + "\n", encoding="utf-8")
        result.save(scratch / "fit.nc")
    for name in stale:
        (folder / name).unlink(missing_ok=True)
    return names


def _earlier_files(folder: Path) -> set[str]:
    try:
        return set(json.loads((folder / "summary.json").read_bytes())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return set()


def write_tables(folder: Path, tables: dict[str, pd.DataFrame]) -> None:
    with staging(folder) as scratch:
        for name, table in tables.items():
            table.to_csv(scratch / name, index=False)
