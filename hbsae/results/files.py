"""Writing files so that they appear whole or not at all."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hbsae.errors import SpecError


@contextmanager
def staging(folder: Path) -> Iterator[Path]:
    """A scratch folder whose files replace those in `folder` once all of them are written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder, prefix=".hbsae-") as scratch:
            yield Path(scratch)
            moves = {
                path: folder / path.relative_to(scratch)
                for path in sorted(Path(scratch).rglob("*"))
                if path.is_file()
            }
            for target in moves.values():
                if target.is_dir():
                    raise IsADirectoryError(f"'{target}' is a folder")
                target.parent.mkdir(parents=True, exist_ok=True)
            for path, target in moves.items():
                os.replace(path, target)
    except OSError as error:
        raise SpecError(
            f"Cannot write to the folder '{folder}': {error.strerror or error}. Choose a folder "
            "that you may write to, on a disk with free space."
        ) from None
