"""The specs and data that ship with hbsae."""

import re
import tomllib
from pathlib import Path

from hbsae.errors import SpecError, check_choice
from hbsae.results.staging import staging
from hbsae.tables.shipped import shipped


def titles() -> dict[str, str]:
    specs = sorted((shipped() / "models").glob("*.toml"))
    return {path.stem: tomllib.loads(path.read_text(encoding="utf-8"))["title"] for path in specs}


def copy_example(name: str, folder: Path) -> Path:
    """Write NAME.toml, and its tables under data/. Returns the spec's path."""
    check_choice("The example", name, titles())
    spec = (shipped() / "models" / f"{name}.toml").read_text(encoding="utf-8")
    tables = [*re.findall(r'"\.\./(data/[^"]+)"', spec), "data/SOURCES.md"]
    files = {table: (shipped() / table).read_bytes() for table in tables}
    files[f"{name}.toml"] = spec.replace('"../data/', '"data/').encode()
    for path, content in files.items():
        if (folder / path).is_file() and (folder / path).read_bytes() != content:
            raise SpecError(
                f"'{folder / path}' exists and differs from the example's file. Move it, or choose "
                "another folder with --out."
            )
    with staging(folder) as scratch:
        (scratch / "data").mkdir()
        for path, content in files.items():
            (scratch / path).write_bytes(content)
    return folder / f"{name}.toml"
