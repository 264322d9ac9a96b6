"""Requests that are refused before any work, because they are a mistake or cannot fit in memory."""

from contextlib import suppress
from pathlib import Path

from hbsae.errors import SpecError

MAX_INDICATORS = 200
MAX_JOINT_INDICATORS = 20  # in one area-level model
MAX_NEIGHBOURING_PLACES = 50_000  # on a map, the sampler's work grows with the power 1.5 of this
MAX_DENSE_PLACES = 10_000  # with neighbours, for the EBLUP and for PyMC, whose matrices are dense
MAX_PAIRS = 2_000_000  # of neighbours, in a model
MAX_FACTOR_WORK = 2_000_000_000  # multiplications in one Cholesky factor over the neighbours
MAX_CELLS_OF_PLACE = 1000  # periods × indicators; tuning for a shared trend grows with its cube
MAX_CELLS_ON_MAP = 150  # with neighbours; sampling grows with its square, leaving out its cube
MAX_CENSUS_CELLS = 50_000_000  # a large cell takes as long to generate as hundreds of rows
MAX_CENSUS_CLUSTERS = 20_000_000  # every process holds their ids and contextual means
MAX_SURVEY_CLUSTERS = 1_000_000  # that each have an effect
MAX_TERMS = 500  # columns of a design matrix
MAX_FORMULA_LENGTH = 10_000
MAX_FORMULA_NESTING = 20
MAX_DRAWS = 10_000_000  # over all chains; also populations and replicates
UNROUNDED_BYTES = 3 * 8  # for a stored number: summaries need room for about two more copies
# A fit's peak, for each pair of a place's cells. Without neighbours it is in tuning for the trend.
PAIR_BYTES, PAIR_BYTES_ON_MAP = 70, 800

_ALWAYS_FITS = 200e6
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_OWN_CGROUPS = "/proc/self/cgroup"
# For cgroup v2 and v1, by the file of the limit: the file of what is in use, and the entries of
# memory.stat that count cached files, which the kernel gives back when memory runs short.
_USAGE = {
    "memory.max": ("memory.current", ("active_file", "inactive_file")),
    "memory.limit_in_bytes": (
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
}


def available_memory() -> int:
    """Return the bytes that are free on the machine, and under any container's or job's limit."""
    import psutil

    free = [psutil.virtual_memory().available]
    for top in map(Path, _CONTAINER_LIMITS):
        for group in _own_groups():
            with suppress(OSError, ValueError):  # no such group, or the limit is "max"
                free.append(_left_under(top.parent / group / top.name))
    return int(min(free))


def _own_groups() -> set[Path]:
    """Return this process's cgroups and those above them. A batch job's limit is not at the top."""
    groups = {Path()}
    with suppress(OSError, ValueError):
        for line in Path(_OWN_CGROUPS).read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                own = Path(path.lstrip("/"))
                groups |= {own, *own.parents}
    return groups


def _left_under(limit: Path) -> int:
    usage, caches = _USAGE[limit.name]
    ceiling = int(limit.read_text())
    used = 0
    with suppress(OSError, ValueError):
        used = int(limit.with_name(usage).read_text())
        counts = dict(map(str.split, limit.with_name("memory.stat").read_text().splitlines()))
        used -= sum(int(counts.get(name, 0)) for name in caches)
    return max(0, ceiling - max(0, used))


def check_memory(needed: float, what: str, advice: str) -> None:
    """Refuse work if the bytes `needed` are more than are free."""
    if needed > _ALWAYS_FITS and needed > (free := available_memory()):
        raise SpecError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB "
            f"is free. {advice}"
        )


def check_stored(draws: int, cells: int, advice: str, bytes_each: int = UNROUNDED_BYTES) -> None:
    """Refuse `draws` of `cells` numbers each, if they are too many to store."""
    if draws > MAX_DRAWS:
        raise SpecError(f"{draws:,} draws are more than the limit of {MAX_DRAWS:,}. {advice}")
    needed = float(bytes_each) * draws * cells
    check_memory(needed, f"Storing {draws:,} draws of {cells:,} values", advice)
