"""Sparing the checks of refits, which are scored and then thrown away with their warnings."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from hbsae.errors import quietly

_SKIPPED = ContextVar("skipped", default=False)


@contextmanager
def unchecked() -> Iterator[None]:
    """Fit and predict quietly, and look for no doubts. Convergence is still judged."""
    token = _SKIPPED.set(True)
    try:
        with quietly():
            yield
    finally:
        _SKIPPED.reset(token)


def checks_are_wanted() -> bool:
    return not _SKIPPED.get()
