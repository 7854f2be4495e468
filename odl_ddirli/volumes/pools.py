"""Executors behind one interface. The executor does all the scheduling."""

import concurrent.futures as futures
import threading
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, Protocol, TypeAlias, TypeVar

from odl_ddirli.core.running.threads import thread_count
from odl_ddirli.volumes.arrays import storage

# Seconds between two looks at the progress bar and, on Windows, at Ctrl-C.
_PATIENCE = 0.25

Item = TypeVar("Item")


class DaskClient(Protocol):
    """A ``dask.distributed.Client``."""

    def nthreads(self) -> Any: ...


Executor: TypeAlias = futures.Executor | DaskClient


def check_executor(executor: object) -> None:
    is_client = storage.is_instance(executor, "distributed", "Client")
    if not (is_client or isinstance(executor, futures.Executor | None)):
        raise TypeError(
            "`executor` must be a concurrent.futures executor or a "
            f"dask.distributed.Client, got {type(executor).__name__}"
        )
    if is_client and getattr(executor, "asynchronous", False):
        raise ValueError(
            "`executor` is an asynchronous Dask client; make it with asynchronous=False"
        )


class Local:
    """Threads or processes of this machine, which share its cores."""

    def __init__(self, executor: futures.Executor, tasks: int) -> None:
        self._executor = executor
        # The standard library has no public way to ask a pool for its size.
        size = getattr(executor, "_max_workers", None) or thread_count()
        #: How many tasks may be under way. Those that wait would outlive Ctrl-C.
        self.room: int = min(size, tasks)
        #: The threads that each task may use.
        self.threads = max(1, thread_count() // self.room)

    def submit(self, function: Callable, *arguments: object) -> Any:
        with storage.keeping_hdf5_locks():
            return self._executor.submit(function, *arguments)

    def finished(self, pending: list[Any]) -> Iterable[Any]:
        return futures.wait(pending, _PATIENCE, futures.FIRST_COMPLETED).done


class Cluster:
    threads = 1

    def __init__(self, client: Any) -> None:
        self._client = client
        # `distributed.wait` would ask the default client, which may be another.
        self._has_news = threading.Event()

    @property
    def room(self) -> int:
        return 2 * max(1, sum(self._client.nthreads().values()))

    def submit(self, function: Callable, *arguments: object) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            future = self._client.submit(function, *arguments, pure=False)
        future.add_done_callback(lambda _: self._has_news.set())
        return future

    def finished(self, pending: list[Any]) -> Iterable[Any]:
        self._has_news.wait(_PATIENCE)
        self._has_news.clear()
        return [future for future in pending if future.done()]


def pool_of(executor: Executor, tasks: int) -> Local | Cluster:
    is_local = isinstance(executor, futures.Executor)
    return Local(executor, tasks) if is_local else Cluster(executor)  # type: ignore[arg-type]


def as_finished(
    pool: Local | Cluster,
    items: Iterator[Item],
    submit: Callable[[Item, bool], Any],
    tick: Callable[[], None],
) -> Generator[tuple[Item, Any], None, None]:
    """Yield each item with its answer as that comes, with few under way at once.

    After the answer None, an item is submitted again, with True.
    """
    pending: dict[Any, Item] = {}

    def refill() -> None:
        while len(pending) < pool.room and (item := next(items, None)):
            pending[submit(item, False)] = item

    try:
        refill()
        while pending:
            tick()
            for future in pool.finished(list(pending)):
                answer, item = future.result(), pending.pop(future)
                if answer is None:
                    pending[submit(item, True)] = item
                    continue
                try:
                    refill()  # First, so that no worker waits for the writing.
                except futures.BrokenExecutor:
                    yield item, answer
                    raise
                yield item, answer
    finally:
        for future in pending:
            future.cancel()
