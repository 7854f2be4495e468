"""Keeping a Dask worker's memory allocator from slowing it down.

Dask starts its workers with MALLOC_TRIM_THRESHOLD_=65536. Under that, glibc gives each
freed array back to the system, which must then clear new pages for the next one. That
makes a slice of 256² take half as long again.
"""

import contextlib
import ctypes
import functools
import platform
import threading
from collections.abc import Iterator
from pathlib import Path

# The parameters of mallopt(3), and the values that glibc would reach by itself.
_TRIM, _MMAP = -1, -3
_USUAL = {_TRIM: 2**26, _MMAP: 2**25}

_lock, _users = threading.Lock(), 0


@functools.cache
def _imposed() -> dict[int, int]:
    """Return the thresholds that this process was started with, if Dask's way."""
    with contextlib.suppress(OSError, KeyError, ValueError):
        # Unlike os.environ, this is what the allocator saw.
        entries = Path("/proc/self/environ").read_bytes().split(b"\0")
        start = dict(entry.partition(b"=")[::2] for entry in entries)
        trim = int(start[b"MALLOC_TRIM_THRESHOLD_"])
        if platform.libc_ver()[0] == "glibc" and 0 <= trim < _USUAL[_TRIM]:
            return {
                _TRIM: trim,
                _MMAP: int(start.get(b"MALLOC_MMAP_THRESHOLD_", 2**17)),
            }
    return {}


def _set(thresholds: dict[int, int]) -> None:
    for parameter, value in thresholds.items():
        ctypes.CDLL(None).mallopt(parameter, value)


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    """Reuse freed memory inside. The last thread to leave restores Dask's setting."""
    global _users
    if not _imposed():
        yield
        return
    with _lock:
        _users += 1
        _set(_USUAL)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _set(_imposed())
                ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(0))
