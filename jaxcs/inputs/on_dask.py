"""Run one task for each chunk on Dask's current scheduler. Dask is imported only when its array is given."""

import functools
import pickle
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import cloudpickle
import dask
from dask.callbacks import Callback
from dask.delayed import Delayed

T = TypeVar("T")


class Shipped(Generic[T]):
    """A function that each process unpickles once, however often it is sent, and so also compiles once."""

    def __init__(self, function: Callable[..., T]) -> None:
        self._function = function

    def __call__(self, *arguments: object) -> T:
        return self._function(*arguments)

    @functools.cached_property
    def _pickled(self) -> bytes:
        return cloudpickle.dumps(self._function)

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickled, (self._pickled,)


@functools.lru_cache(maxsize=4)
def _unpickled(pickled: bytes) -> Shipped[Any]:
    shipped = Shipped(pickle.loads(pickled))
    shipped._pickled = pickled
    return shipped


def computed(tasks: Sequence[Delayed], finished: Callable[[int], object]) -> tuple[Any, ...]:
    """Their results. ``finished`` is told the position of each task as it ends."""
    positions = {task.key: at for at, task in enumerate(tasks)}
    client: Any = getattr(dask.base.get_scheduler(), "__self__", None)
    if not hasattr(client, "gather"):
        with Callback(posttask=lambda key, *_: key in positions and finished(positions[key])):
            return dask.compute(*tasks)
    from dask.distributed import as_completed

    futures = client.compute(list(tasks))
    positions = {future.key: at for at, future in enumerate(futures)}
    try:
        for future in as_completed(futures, loop=client.loop):
            if future.status == "error":
                future.result()
            finished(positions[future.key])
        return tuple(client.gather(futures))
    finally:
        for future in futures:
            future.release()  # after an error, whose traceback holds them, the rest would still run
