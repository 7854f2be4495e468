"""Helper threads for work that releases the GIL."""

import contextlib
import ctypes
import functools
import os
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future

_started: list["_Helper"] = []
_idle: list["_Helper"] = []

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_started.clear)
    os.register_at_fork(after_in_child=_idle.clear)


@functools.cache
def _cpu_finder() -> Callable[[], int] | None:
    """Return the C function that tells a thread's CPU, where threads can be moved."""
    if not hasattr(os, "sched_setaffinity"):
        return None
    return getattr(ctypes.PyDLL(None), "sched_getcpu", None)


class _Helper:
    """A thread that serves one caller at a time."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue = queue.SimpleQueue()
        self._cpus: set[int] = set()
        self._thread = threading.Thread(
            target=self._serve, name="odl_ddirli", daemon=True
        )
        self._thread.start()

    def submit(self, work: Callable[[int], object], worker: int) -> Future:
        self._avoid_callers_cpu()
        future: Future = Future()
        self._jobs.put((future, work, worker))
        return future

    def _avoid_callers_cpu(self) -> None:
        # In virtual machines Linux tends to wake a thread on its waker's CPU, and
        # a projection is over before either of them is moved to an idle one.
        if current_cpu := _cpu_finder():
            with contextlib.suppress(OSError):
                cpus = os.sched_getaffinity(0) - {current_cpu()}
                if cpus and cpus != self._cpus and self._thread.native_id:
                    os.sched_setaffinity(self._thread.native_id, cpus)
                    self._cpus = cpus

    def _serve(self) -> None:
        while True:
            self._run(*self._jobs.get())

    @staticmethod
    def _run(future: Future, work: Callable[[int], object], worker: int) -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(work(worker))
            except BaseException as error:
                future.set_exception(error)


def _hire(count: int) -> list[_Helper]:
    """Take up to ``count`` helpers; those that other callers hold count too."""
    with contextlib.suppress(RuntimeError):  # No thread can be started.
        while len(_started) < count:
            _started.append(helper := _Helper())
            _idle.append(helper)
    hired: list[_Helper] = []
    with contextlib.suppress(IndexError):
        while len(hired) < count:
            hired.append(_idle.pop())
    return hired


def run_on_threads(work: Callable[[int], object], threads: int) -> None:
    """Run ``work(0)`` here, and ``work(1)``, ... on helper threads that are free.

    ``work`` takes tasks from a common supply until none is left. A helper that
    has not started by then is dismissed, so nobody waits for a busy CPU.
    """
    helpers = _hire(threads - 1)
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(_idle.extend, helpers)
        for worker, helper in enumerate(helpers, start=1):
            cleanup.callback(_dismiss_or_await, helper.submit(work, worker))
        work(0)


def _dismiss_or_await(job: Future) -> None:
    if not job.cancel():
        job.result()
