"""Handing batches to an executor. The executor does all the scheduling."""

import concurrent.futures as futures
import contextlib
import pickle
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, NamedTuple, Protocol, TypeAlias

from odl_ddirli.core.extras import import_extra
from odl_ddirli.core.running.threads import thread_count
from odl_ddirli.projectors.memory import available_bytes
from odl_ddirli.reconstruction.fitting.problem import Problem, Request
from odl_ddirli.solvers.result import Result
from odl_ddirli.volumes import storage
from odl_ddirli.volumes.slices import Batch
from odl_ddirli.volumes.tasks import (
    Task,
    pack,
    solve_here,
    solve_remotely,
)

# A batch holds at most this many pixels and samples, unless it is a single slice.
_BATCH_ENTRIES = 2**22
# Solving takes up to this many arrays of the size of a batch's images and data.
_COPIES = 40
# Seconds between two looks at the progress bar and, on Windows, at Ctrl-C.
_PATIENCE = 0.25


class DaskClient(Protocol):
    """A ``dask.distributed.Client``."""

    def nthreads(self) -> Any: ...


Executor: TypeAlias = futures.Executor | DaskClient


class Job(NamedTuple):
    """What all batches of a call have in common, and how many there are."""

    request: Request
    problem: Problem
    batches: int
    length: int
    keeps_maps: bool


def batch_length(problem: Problem, count: int) -> int:
    """Return how many of ``count`` slices to solve together.

    The projector serves four at once. A small stack goes slice by slice, to reach all
    cores. The executor has no say, so it has none in the rounding of the results.
    """
    size = problem.domain.size + problem.range.size
    for length in (8, 4) if problem.is_linear else ():
        if count >= length**2 and length * size <= _BATCH_ENTRIES:
            return length
    return 1


def check_executor(executor: object) -> None:
    is_client = storage.is_instance(executor, "distributed", "Client")
    if not (is_client or isinstance(executor, futures.Executor | None)):
        raise TypeError(
            "`executor` must be a concurrent.futures executor or a "
            f"dask.distributed.Client, got {type(executor).__name__}"
        )


class _Threads:
    """Threads share the problem itself."""

    def __init__(self, executor: futures.Executor, job: Job) -> None:
        self._executor, self._job = executor, job
        # The standard library has no public way to ask a pool for its size.
        size = getattr(executor, "_max_workers", None) or thread_count()
        #: How many batches may be under way. Those that wait would outlive Ctrl-C.
        self.room: int = min(size, job.batches)
        self._threads = max(1, thread_count() // self.room)

    def _task(self, batch: Batch) -> Task:
        return Task(batch.slices, self._threads, self._job.keeps_maps)

    def submit(self, batch: Batch, again: bool) -> futures.Future:
        return self._executor.submit(solve_here, self._job.problem, self._task(batch))

    def finished(self, pending: list[Any]) -> Iterable[Any]:
        return futures.wait(pending, _PATIENCE, futures.FIRST_COMPLETED).done


class _Processes(_Threads):
    """The first batch of each worker carries the problem; one that lacks it asks."""

    def __init__(self, executor: futures.Executor, job: Job) -> None:
        super().__init__(executor, job)
        self._token, self._sent = uuid.uuid4().hex, 0
        self._parcel = pack(job.request, job.problem, pickle.dumps)

    def submit(self, batch: Batch, again: bool) -> futures.Future:
        self._sent += 1
        parcel = self._parcel if again or self._sent <= self.room else None
        with storage.keeping_hdf5_locks():
            task = self._task(batch)
            return self._executor.submit(solve_remotely, self._token, parcel, task)


def _hold(parcel: bytes) -> bytes:
    return parcel


class _Cluster:
    """The problem is a task's result, which Dask copies to each worker that needs it.

    Scattered data would be gone for good with the worker that held it.
    """

    def __init__(self, client: Any, job: Job) -> None:
        self._client, self._job, self._token = client, job, uuid.uuid4().hex
        self._wait = import_extra("distributed", "dask", "A Dask `executor`").wait
        dumps = import_extra("cloudpickle", "dask", "A Dask `executor`").dumps
        self._parcel = self._submit(_hold, pack(job.request, job.problem, dumps))

    @property
    def room(self) -> int:
        return 2 * max(1, sum(self._client.nthreads().values()))

    def _submit(self, function: Callable, *arguments: object) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.submit(function, *arguments, pure=False)

    def submit(self, batch: Batch, again: bool) -> Any:
        task = Task(batch.slices, 1, self._job.keeps_maps)
        return self._submit(solve_remotely, self._token, self._parcel, task)

    def finished(self, pending: list[Any]) -> Iterable[Any]:
        with contextlib.suppress(TimeoutError):
            return self._wait(pending, _PATIENCE, "FIRST_COMPLETED").done
        return ()


def _own_threads(job: Job) -> int:
    """Return how many batches to solve at once. Spare cores help within a batch."""
    sides = job.problem.domain, job.problem.range
    each = _COPIES * job.length * sum(side.size * side.dtype.itemsize for side in sides)
    if not job.problem.is_thread_safe:
        return 1
    return int(min(thread_count(), job.batches, available_bytes() / each))


def solve_batches(
    executor: Executor | None,
    job: Job,
    batches: Iterator[Batch],
    tick: Callable[[], None],
) -> Generator[tuple[Batch, list[Result]], None, None]:
    """Yield each batch with its results as it finishes, with few under way at once."""
    if executor is None and (threads := _own_threads(job)) <= 1:
        for batch in batches:
            task = Task(batch.slices, thread_count(), job.keeps_maps)
            yield batch, solve_here(job.problem, task)
        return
    pending: dict[Any, Batch] = {}
    with contextlib.ExitStack() as cleanup:
        if executor is None:
            executor = futures.ThreadPoolExecutor(threads)
            cleanup.callback(executor.shutdown, wait=False)
        pool: _Threads | _Cluster
        if isinstance(executor, futures.ThreadPoolExecutor):
            pool = _Threads(executor, job)
        elif isinstance(executor, futures.Executor):
            pool = _Processes(executor, job)
        else:
            pool = _Cluster(executor, job)
        cleanup.callback(lambda: [future.cancel() for future in pending])
        cleanup.callback(job.problem.cancelled.set)

        def refill() -> None:
            while len(pending) < pool.room and (batch := next(batches, None)):
                pending[pool.submit(batch, again=False)] = batch

        refill()
        while pending:
            tick()
            for future in pool.finished(list(pending)):
                results, batch = future.result(), pending.pop(future)
                if results is None:
                    pending[pool.submit(batch, again=True)] = batch
                    continue
                try:
                    refill()  # First, so that no worker waits for the writing.
                except futures.BrokenExecutor:
                    yield batch, results
                    raise
                yield batch, results
