"""Running independent tasks in this process or in a pool, with the same results either way."""

from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from hbsae.errors import check_count
from hbsae.progress import tracked

Task = TypeVar("Task")
Answer = TypeVar("Answer")


def run_tasks(
    work: Callable[[Task], Answer], tasks: Sequence[Task], workers: int, what: str, progress: bool
) -> Iterator[Answer]:
    """Answers in the order of the tasks. Each task must carry its own random stream."""
    check_count("workers", workers, 1)
    if workers == 1 or len(tasks) == 1:
        answers: Iterator[Answer] = map(work, tasks)
    else:
        from joblib import Parallel, delayed

        answers = Parallel(int(workers), return_as="generator")(map(delayed(work), tasks))
    return tracked(answers, len(tasks), what, progress)
