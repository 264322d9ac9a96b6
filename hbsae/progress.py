"""Progress and the time left, on standard error, for work that takes long enough to need them.

A terminal or a notebook gets a bar, and a log gets a plain line now and then.
"""

import math
import sys
import time
from collections import deque
from collections.abc import Iterable, Iterator
from importlib.util import find_spec
from typing import Any, Self, TypeVar

T = TypeVar("T")

_QUIET_SECONDS = 1.0  # before a bar appears
_QUIET_LOG_SECONDS = 15.0  # before a log's first line, and at least between two
_LOG_SPACING = 0.3  # of the time so far, so that hours of work write few lines
_MARK_SECONDS, _MARKS = 0.5, 40  # the pace is that since the oldest of so many marks


class Progress:
    """A context for work of `total` steps, which ends by the `deadline` of `time.monotonic`."""

    def __init__(self, what: str, total: int, show: bool, deadline: float = math.inf) -> None:
        self.what, self._total, self._show, self._deadline = what, total, show, deadline
        self._began, self._done = time.monotonic(), 0
        self._marks = deque([(self._began, 0)], _MARKS)
        self._next_line = self._began + _QUIET_LOG_SECONDS
        self._bar: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        now = time.monotonic()
        spent = now - self._began
        if not self._show or spent <= _QUIET_SECONDS or not 0 < self._done < self._total:
            return
        left = self._seconds_left(now)
        share = max(self._done / self._total, spent / max(self._deadline - self._began, spent))
        share = min(share, 0.99)  # the work may overrun its deadline
        if _watched():
            self._bar = self._bar or _started_bar(self.what)
            fields = {"description": self.what, "completed": share, "left": _in_words(left)}
            self._bar.update(self._bar.task_ids[0], **fields)
        elif now >= self._next_line:
            self._next_line = now + max(_QUIET_LOG_SECONDS, _LOG_SPACING * spent)
            line = f"{self.what}: {int(100 * share)}% done, {_in_words(left)}"
            print(line, file=sys.stderr, flush=True)  # noqa: T201

    def _seconds_left(self, now: float) -> float:
        """Return the time left at the recent pace, since tuning changes the cost of a step."""
        then, earlier = self._marks[0]
        if now - self._marks[-1][0] >= _MARK_SECONDS:
            self._marks.append((now, self._done))
        pace = (now - then) / max(self._done - earlier, 1)
        return min(pace * (self._total - self._done), self._deadline - now)


def tracked(steps: Iterable[T], total: int, what: str, show: bool) -> Iterator[T]:
    with Progress(what, total, show) as progress:
        for step in steps:
            yield step
            progress.advance()


def _watched() -> bool:
    """Return whether a person is looking: in a terminal or a notebook, not in a log."""
    # Rich draws its bar in a notebook as a widget.
    return sys.stderr.isatty() or ("ipykernel" in sys.modules and bool(find_spec("ipywidgets")))


def _started_bar(what: str) -> Any:
    from rich import progress
    from rich.console import Console

    columns = progress.BarColumn(), progress.TaskProgressColumn(), "{task.fields[left]}"
    console = Console(stderr=True)
    bar = progress.Progress("{task.description}", *columns, console=console, transient=True)
    bar.add_task(what, total=1, left="")
    bar.start()
    return bar


def _in_words(seconds: float) -> str:
    if seconds < 90:
        return f"about {max(1, round(seconds))} s left"
    if seconds < 2 * 3600:
        return f"about {seconds / 60:.0f} min left"
    return f"about {seconds / 3600:.1f} h left"
