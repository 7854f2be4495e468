"""How many threads the package uses, and keeping BLAS out of their way."""

import contextlib
import functools
import multiprocessing
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

import threadpoolctl

_local = threading.local()


def _dask_wrote_environment() -> bool:
    """Whether this process started a local cluster, which leaves its settings here."""
    return (
        "distributed.nanny" in sys.modules
        and "MALLOC_TRIM_THRESHOLD_" in os.environ
        and multiprocessing.parent_process() is None
    )


_OMP_BEFORE_DASK = "" if _dask_wrote_environment() else os.getenv("OMP_NUM_THREADS", "")


def thread_count() -> int:
    """Return the number of threads that the calling thread may keep busy."""
    limit = getattr(_local, "limit", None)
    if limit is not None:
        return limit
    openmp = os.getenv("OMP_NUM_THREADS", "")
    if openmp == "1" and _dask_wrote_environment():
        openmp = _OMP_BEFORE_DASK
    for value in (os.getenv("ODL_DDIRLI_NUM_THREADS", ""), openmp):
        if value.isdigit() and int(value) > 0:
            return int(value)
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextlib.contextmanager
def limit_threads(count: int) -> Iterator[None]:
    """Make `thread_count` return ``count`` in the calling thread."""
    previous = getattr(_local, "limit", None)
    _local.limit = count
    try:
        yield
    finally:
        _local.limit = previous


@functools.cache
def _blas() -> tuple[list[Any], list[Any]]:
    """Return the BLAS libraries whose limit is per thread, and those with one limit."""
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas")
    own = [
        library
        for library in libraries.lib_controllers
        if library.internal_api == "mkl"
        or getattr(library, "threading_layer", None) == "openmp"
    ]
    return own, [library for library in libraries.lib_controllers if library not in own]


def _set_limits(libraries: list[Any], limits: list[int]) -> None:
    for library, limit in zip(libraries, limits, strict=True):
        library.set_num_threads(limit)


class _SharedLimit:
    """Counts the users of the process-wide limit; the last to leave restores it."""

    def __init__(self) -> None:
        self._users = 0
        self._original: list[int] = []
        self._renew_lock()
        if sys.platform != "win32":
            os.register_at_fork(after_in_child=self._renew_lock)

    def _renew_lock(self) -> None:
        self._lock = threading.Lock()

    def _set(self, limits: list[int]) -> None:
        # threadpoolctl ignores all other threads while the one that set a limit lives.
        setter = threading.Thread(target=_set_limits, args=(_blas()[1], limits))
        setter.start()
        setter.join()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._original = [library.num_threads for library in _blas()[1]]
                self._set([1] * len(self._original))
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._set(self._original)


_shared_limit = _SharedLimit()


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Keep BLAS to one thread, whose idle helpers would spin against the kernels'."""
    own = _blas()[0]
    original = [library.num_threads for library in own]
    with _shared_limit:
        _set_limits(own, [1] * len(own))
        try:
            yield
        finally:
            _set_limits(own, original)
