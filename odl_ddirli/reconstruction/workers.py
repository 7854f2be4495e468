"""Handing batches to an executor. The executor does all the scheduling."""

import concurrent.futures as futures
import contextlib
import dataclasses
import pickle
import threading
import uuid
import warnings
from collections.abc import Generator, Iterable, Iterator
from typing import Any

import numpy as np

from odl_ddirli.core.extras import import_extra
from odl_ddirli.core.threads import limit_threads, thread_count
from odl_ddirli.reconstruction.pipeline import solve
from odl_ddirli.reconstruction.problem import Problem as Plan
from odl_ddirli.reconstruction.problem import Request
from odl_ddirli.solvers.result import Result, StopReason
from odl_ddirli.tomo import portable

Batch = tuple[int, np.ndarray]

# In a worker process: the plans of the latest calls, by their tokens.
_plans: dict[str, Plan] = {}
_plans_lock = threading.Lock()
_KEPT_PLANS = 2


def failure(problem: str) -> Result:
    return Result(None, 0, StopReason.FAILED, problem)


def _solve(plan: Plan, data: np.ndarray, threads: int) -> list[Result]:
    """Solve a batch. If that raises, find the slices to blame and keep the others."""
    try:
        with limit_threads(threads):
            return solve(plan, data, np.ones(data.shape, bool))
    except Exception as error:
        if len(data) == 1:
            return [failure(f"{type(error).__name__}: {error}")]
    return [_solve(plan, row[None], threads)[0] for row in data]


def _solve_remotely(
    token: str, parcel: bytes | None, data: np.ndarray, threads: int
) -> list[Result] | None:
    """Return None if this worker has yet to be sent the parcel."""
    with _plans_lock, limit_threads(threads):
        if token not in _plans:
            if parcel is None:
                return None
            request = pickle.loads(parcel)
            _plans[token] = Plan(request)
            for old in list(_plans)[:-_KEPT_PLANS]:
                del _plans[old]
        plan = _plans[token]
    return _solve(plan, data, threads)


def _hold(parcel: bytes) -> bytes:
    return parcel


def _pack(request: Request, plan: Plan, dumps: Any) -> bytes:
    learned = None if request.learned is None else portable(request.learned)
    request = dataclasses.replace(request, op=portable(request.op), learned=learned)
    try:
        return dumps(request)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            f"`op` or `learned` cannot be sent to other processes ({error}); define "
            "its class in a module, or use a ThreadPoolExecutor as `executor`"
        ) from error


class _Threads:
    """Threads share the plan itself."""

    def __init__(self, executor: Any, request: Request, plan: Plan) -> None:
        self._executor, self._plan = executor, plan
        self.size: int = getattr(executor, "_max_workers", None) or thread_count()
        self._threads = max(1, thread_count() // self.size)

    def submit(self, data: np.ndarray, again: bool) -> Any:
        return self._executor.submit(_solve, self._plan, data, self._threads)

    def finished(self, pending: list[Any]) -> Iterable[Any]:
        return futures.wait(pending, return_when=futures.FIRST_COMPLETED).done


class _Processes(_Threads):
    """The first batch of each worker carries the plan; one that lacks it asks."""

    def __init__(self, executor: Any, request: Request, plan: Plan) -> None:
        super().__init__(executor, request, plan)
        self._token, self._sent = uuid.uuid4().hex, 0
        self._parcel = _pack(request, plan, pickle.dumps)

    def submit(self, data: np.ndarray, again: bool) -> Any:
        self._sent += 1
        parcel = self._parcel if again or self._sent <= self.size else None
        return self._executor.submit(
            _solve_remotely, self._token, parcel, data, self._threads
        )


class _Cluster:
    """The plan is a task's result, which Dask copies to each worker that needs it.

    Scattered data would be gone for good with the worker that held it.
    """

    def __init__(self, client: Any, request: Request, plan: Plan) -> None:
        self._client, self._token = client, uuid.uuid4().hex
        self._wait = import_extra("distributed", "dask", "A Dask `executor`").wait
        dumps = import_extra("cloudpickle", "dask", "A Dask `executor`").dumps
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            self._parcel = client.submit(_hold, _pack(request, plan, dumps), pure=False)

    @property
    def size(self) -> int:
        return max(1, sum(self._client.nthreads().values()))

    def submit(self, data: np.ndarray, again: bool) -> Any:
        return self._client.submit(
            _solve_remotely, self._token, self._parcel, data, 1, pure=False
        )

    def finished(self, pending: list[Any]) -> Iterable[Any]:
        return self._wait(pending, return_when="FIRST_COMPLETED").done


def _is_dask_client(executor: Any) -> bool:
    return hasattr(executor, "scatter") and hasattr(executor, "nthreads")


def check_executor(executor: Any) -> None:
    if not (isinstance(executor, futures.Executor | None) or _is_dask_client(executor)):
        raise TypeError(
            "`executor` must be a concurrent.futures executor or a "
            f"dask.distributed.Client, got {type(executor).__name__}"
        )


def solve_batches(
    executor: Any, request: Request, plan: Plan, batches: Iterator[Batch]
) -> Generator[tuple[int, list[Result]], None, None]:
    """Yield each batch's key and results as it finishes, with few under way at once."""
    if executor is None and not (plan.is_thread_safe and thread_count() > 1):
        for key, data in batches:
            yield key, _solve(plan, data, thread_count())
        return
    with contextlib.ExitStack() as stack:
        if executor is None:
            executor = futures.ThreadPoolExecutor(thread_count())
            stack.callback(executor.shutdown, wait=False)
        kind: Any = _Cluster if _is_dask_client(executor) else _Processes
        if isinstance(executor, futures.ThreadPoolExecutor):
            kind = _Threads
        pool = kind(executor, request, plan)
        pending: dict[Any, Batch] = {}
        stack.callback(lambda: [future.cancel() for future in pending])
        while True:
            while len(pending) < 2 * pool.size and (batch := next(batches, None)):
                pending[pool.submit(batch[1], again=False)] = batch
            if not pending:
                return
            for future in pool.finished(list(pending)):
                results, (key, data) = future.result(), pending.pop(future)
                if results is None:
                    pending[pool.submit(data, again=True)] = key, data
                else:
                    yield key, results
