"""Running independent tasks on this machine's cores or on a Dask cluster, with the same results.

Each task carries its own random stream, and answers come back in the order of the tasks.
"""

import ctypes
import logging
import os
import pickle
import platform
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, TypeAlias, TypeVar

from hbsae.errors import SpecError, check_count, import_extra
from hbsae.progress import tracked

Task = TypeVar("Task")
Answer = TypeVar("Answer")
Workers: TypeAlias = Any  # a number of cores, None for all, or a dask.distributed.Client

_WORTH_PROCESSES = 5.0  # seconds of work; starting them takes about two
_MOST_TABLE_THREADS = 8  # each holds a batch of rows, and more would only wait for each other
_PATIENCE = 10  # seconds to wait for a Dask scheduler, and then in silence for a worker
_LONGEST_WAIT = 600  # seconds for a worker, unless the cluster has asked for one
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # as in glibc's malloc.h
_REUSED_BYTES = 2**26  # the most that glibc keeps by default
_SHARING = ContextVar("sharing", default=False)  # whether other workers have the other cores


def is_cluster(workers: Workers) -> bool:
    return hasattr(workers, "scheduler_info")


def check_workers(workers: Workers) -> None:
    if workers is not None and not is_cluster(workers):
        check_count("workers (unless a Dask Client)", workers, 1)


def while_open(workers: Workers) -> Workers:
    """Return workers that were given earlier, or None for this machine if their client closed."""
    return None if is_cluster(workers) and workers.status == "closed" else workers


def cores(workers: Workers = None) -> int:
    """Return how many tasks run at once on one machine."""
    if workers is not None and not is_cluster(workers):
        return int(workers)
    if _SHARING.get():
        return 1
    from joblib import cpu_count  # unlike the system's count, it heeds a container's CPU quota

    return int(cpu_count())


def batches(count: int) -> list[range]:
    """Cut range(count) into few enough batches to hand out cheaply, and enough to share."""
    step = max(1, min(-(-count // 24), 25))
    return [range(start, min(start + step, count)) for start in range(0, count, step)]


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Return a context in which BLAS uses one thread.

    BLAS's own threads would compete with ours, and their number can change a sum's last bit.
    """
    return _libraries().limit(limits=1, user_api="blas")


@cache
def _reuse_freed_memory() -> None:
    """Undo, up to a modest size, the setting under which a Dask worker returns all freed memory.

    Each temporary array would come afresh from the system, which makes the work thrice as slow.
    """
    if "MALLOC_TRIM_THRESHOLD_" in os.environ and platform.libc_ver()[0] == "glibc":
        library = ctypes.CDLL(None)
        library.mallopt(_M_MMAP_THRESHOLD, _REUSED_BYTES // 2)
        library.mallopt(_M_TRIM_THRESHOLD, _REUSED_BYTES)


def _as_one_of_many(task: Task, work: Callable[[Task], Answer]) -> Answer:
    """Run a task in a worker process, where more threads would only contend for its one core."""
    _reuse_freed_memory()
    token = _SHARING.set(True)
    try:
        with one_blas_thread():
            return work(task)
    finally:
        _SHARING.reset(token)


def in_threads(work: Callable[[Task], Answer], tasks: Sequence[Task]) -> list[Answer]:
    """Run short tasks in threads, which suits NumPy since it lets other threads run."""
    with one_blas_thread():
        return list(_threads(work, tasks, cores()))


def run_tasks(
    work: Callable[[Task], Answer],
    tasks: Sequence[Task],
    workers: Workers,
    what: str,
    progress: bool,
    *,
    threads: bool = False,
) -> Iterator[Answer]:
    """Yield the tasks' answers in order.

    `threads` suits work on large arrays. Other work moves to processes if it proves long.
    """
    check_workers(workers)
    if is_cluster(workers):
        answers = _on_cluster(workers, work, tasks)
    else:
        answers = (_threads if threads else _processes)(work, tasks, cores(workers))
    with one_blas_thread(), closing(answers):  # type: ignore[type-var]
        yield from tracked(answers, len(tasks), what, progress)


@contextmanager
def on_tables(
    work: Callable[[Task], Answer],
    tasks: Sequence[Task],
    workers: Workers,
    what: str,
    progress: bool,
) -> Iterator[Iterator[Answer]]:
    """Give the answers of tasks that use pandas, from threads or a cluster.

    Leaving the context stops the rest.
    """
    if len(tasks) == 1 and not is_cluster(workers):
        workers = 1  # which saves counting the cores
    elif not is_cluster(workers):
        workers = min(cores(workers), _MOST_TABLE_THREADS)
    answers = run_tasks(work, tasks, workers, what, progress, threads=True)
    # Threads that set and reset warning filters at once can leave another's in place for good.
    with warnings.catch_warnings(), closing(answers):  # type: ignore[type-var]
        yield answers


def _threads(work: Callable[[Task], Answer], tasks: Sequence[Task], count: int) -> Iterator[Answer]:
    if count == 1 or len(tasks) == 1:
        yield from map(work, tasks)
    else:
        with ThreadPoolExecutor(count) as pool:
            yield from pool.map(work, tasks)  # which cancels the rest if it is interrupted


def _processes(
    work: Callable[[Task], Answer], tasks: Sequence[Task], count: int
) -> Iterator[Answer]:
    for done, task in enumerate(tasks, 1):
        began = time.monotonic()
        answer = work(task)
        remaining = (time.monotonic() - began) * (len(tasks) - done)
        yield answer
        if count > 1 and remaining > _WORTH_PROCESSES:
            from joblib import Parallel, delayed

            each = delayed(partial(_as_one_of_many, work=work))
            yield from Parallel(count, return_as="generator")(map(each, tasks[done:]))
            return


def connect(address: str) -> Any:
    distributed = import_extra("distributed", "dask", "--scheduler")
    try:
        return distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SpecError(
            f"Cannot reach a Dask scheduler at '{address}': {error}. Start one with `dask "
            "scheduler`, and give the address that it prints."
        ) from None


def _on_cluster(client: Any, work: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[Any]:
    import cloudpickle

    # As a task, and unlike scattered data, the work is remade if the workers that hold it die.
    shared = client.submit(pickle.loads, cloudpickle.dumps(work), pure=False)
    futures = client.map(_as_one_of_many, list(tasks), work=shared, pure=False)[::-1]
    try:
        while futures:
            _wait(client, futures[-1])
            yield futures.pop().result()
    finally:
        client.cancel([shared, *futures])


def _wait(client: Any, future: Any) -> None:
    """Wait for a future, and give up if the cluster stays without workers.

    An adaptive cluster starts its workers only once it has tasks, and may queue for them.
    """
    waited = 0  # without any worker
    while not future.done():
        with suppress(TimeoutError):
            future.exception(timeout=_PATIENCE)  # unlike result(), it raises nothing of the task's
        waited = 0 if future.done() or client.nthreads() else waited + _PATIENCE
        if waited == _PATIENCE:  # logged, since a command prints its warnings only at the end
            logging.getLogger("hbsae").warning(
                "The Dask cluster has no workers yet, so hbsae is waiting. If it does not start "
                "them by itself, start some with `dask worker`."
            )
        if waited >= _LONGEST_WAIT and not getattr(client.cluster, "requested", None):
            raise SpecError(
                f"The Dask cluster has had no workers for {_LONGEST_WAIT / 60:g} minutes. Start "
                "some with `dask worker`, and run again."
            )
