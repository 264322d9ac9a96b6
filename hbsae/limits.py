"""Requests that are refused before any work, because they are a mistake or cannot fit in memory."""

from contextlib import suppress
from pathlib import Path

from hbsae.errors import SpecError

MAX_INDICATORS = 200
MAX_JOINT_INDICATORS = 20  # in one area-level model
MAX_NEIGHBOURING_PLACES = 10_000  # the graph's eigenvectors are a dense matrix
MAX_CELLS_OF_PLACE = 150  # periods × indicators; the work grows with its cube
MAX_TERMS = 500  # columns of a design matrix
MAX_FORMULA_LENGTH = 10_000
MAX_FORMULA_NESTING = 20
MAX_DRAWS = 10_000_000  # over all chains; also populations and replicates

_ALWAYS_FITS = 200e6
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> int:
    import psutil

    limits = [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return int(min(limits))


def check_memory(needed: float, what: str, advice: str) -> None:
    """`needed` is in bytes."""
    if needed > _ALWAYS_FITS and needed > (free := available_memory()):
        raise SpecError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"is free. {advice}"
        )


def check_stored(draws: int, cells: int, advice: str) -> None:
    """For `draws` of `cells` numbers each. Summaries need room for about two more copies."""
    if draws > MAX_DRAWS:
        raise SpecError(f"{draws:,} draws are more than the limit of {MAX_DRAWS:,}. {advice}")
    check_memory(3 * 8.0 * draws * cells, f"Storing {draws:,} draws of {cells:,} values", advice)
