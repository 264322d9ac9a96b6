"""Running tasks on a Dask cluster."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from hbsae.errors import SpecError, import_extra
from hbsae.parallel import as_one_of_many

_PATIENCE = 10  # seconds to wait for a scheduler, and then for a worker


def connect(address: str) -> Any:
    distributed = import_extra("distributed", "dask", "--scheduler")
    try:
        return distributed.Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SpecError(
            f"Cannot reach a Dask scheduler at '{address}': {error}. Start one with `dask "
            "scheduler`, and give the address that it prints."
        ) from None


def on_cluster(client: Any, work: Callable[[Any], Any], tasks: Sequence[Any]) -> Iterator[Any]:
    import cloudpickle

    try:
        client.wait_for_workers(1, timeout=_PATIENCE)
    except TimeoutError:
        raise SpecError("The Dask cluster has no workers. Start some with `dask worker`.") from None
    # As a task, and unlike scattered data, the work is remade if the workers that hold it die.
    shared = client.submit(pickle.loads, cloudpickle.dumps(work), pure=False)
    futures = client.map(as_one_of_many, list(tasks), work=shared, pure=False)[::-1]
    try:
        while futures:
            yield futures.pop().result()
    finally:
        client.cancel([shared, *futures])
