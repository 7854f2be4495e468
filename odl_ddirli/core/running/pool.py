"""Helper threads for work that releases the GIL."""

import contextlib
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


class _Helper:
    """A thread that serves one caller at a time."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue = queue.SimpleQueue()
        threading.Thread(target=self._serve, name="odl_ddirli", daemon=True).start()

    def submit(self, work: Callable[[int], object], worker: int) -> Future:
        future: Future = Future()
        self._jobs.put((future, work, worker))
        return future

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
