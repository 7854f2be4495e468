"""Handing batches of slices to an executor."""

import concurrent.futures as futures
import contextlib
import itertools
import pickle
import uuid
from collections.abc import Callable, Generator, Iterator
from typing import Any, NamedTuple

from odl_ddirli.core.extras import import_extra
from odl_ddirli.core.running.threads import thread_count
from odl_ddirli.projectors.memory import available_bytes
from odl_ddirli.reconstruction.fitting.problem import Problem, Request
from odl_ddirli.solvers.result import Result
from odl_ddirli.volumes.pools import Cluster, Executor, Local, as_finished, pool_of
from odl_ddirli.volumes.slices import Batch
from odl_ddirli.volumes.tasks import Task, pack, solve_here, solve_remotely

# A batch holds at most this many pixels and samples, unless it is a single slice.
_BATCH_ENTRIES = 2**22
# Solving takes up to this many arrays of the size of a batch's images and data.
_COPIES = 40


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


def _hold(parcel: bytes) -> bytes:
    return parcel


def _submitter(
    executor: Executor, pool: Local | Cluster, job: Job
) -> Callable[[Batch, bool], Any]:
    """Threads share the problem itself, and other workers are sent a parcel."""

    def task(batch: Batch) -> Task:
        return Task(batch.slices, pool.threads, job.keeps_maps)

    if isinstance(executor, futures.ThreadPoolExecutor):
        return lambda batch, again: pool.submit(solve_here, job.problem, task(batch))
    token, sent = uuid.uuid4().hex, itertools.count()
    if isinstance(pool, Cluster):
        # As a task's result, Dask copies it to each worker that needs it. Scattered
        # data would be gone for good with the worker that held it.
        dumps = import_extra("cloudpickle", "dask", "A Dask `executor`").dumps
        held = pool.submit(_hold, pack(job.request, job.problem, dumps))
        return lambda batch, again: pool.submit(
            solve_remotely, token, held, task(batch)
        )
    parcel = pack(job.request, job.problem, pickle.dumps)

    def submit(batch: Batch, again: bool) -> Any:
        # The first batch of each process carries it; one that lacks it asks.
        is_due = next(sent) < pool.room or again
        return pool.submit(
            solve_remotely, token, parcel if is_due else None, task(batch)
        )

    return submit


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
    with contextlib.ExitStack() as cleanup:
        if executor is None:
            executor = futures.ThreadPoolExecutor(threads)
            cleanup.callback(executor.shutdown, wait=False)
        cleanup.callback(job.problem.cancelled.set)
        pool = pool_of(executor, job.batches)
        yield from as_finished(pool, batches, _submitter(executor, pool, job), tick)
