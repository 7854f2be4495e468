"""Refusing a job that the memory cannot hold, before anything is allocated."""

import contextlib
import math
import os
from pathlib import Path

_SMALL = 2**26  # Bytes that are granted without a look at the system.
_MEMINFO = Path("/proc/meminfo")
_CONTAINER_LIMITS = (
    Path("/sys/fs/cgroup/memory.max"),
    Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
)


def available_bytes() -> float:
    """Return the memory that this process can still get; infinity if unknown."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):  # Not on Windows.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, IndexError):
        kilobytes = _MEMINFO.read_text().split("MemAvailable:")[1].split()[0]
        limits.append(1024 * int(kilobytes))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(path.read_text()))
    return min(limit for limit in limits if limit > 0)


def require_memory(
    count: int, each: int, things: str, purpose: str, images: int = 0
) -> None:
    """Raise unless ``count`` things of ``each`` bytes fit beside ``images`` bytes."""
    needed = count * each + images
    if needed <= _SMALL or needed <= (available := available_bytes()):
        return
    if images + each <= available:
        cure = f"at most {int(available - images) // each:,} {things} would fit"
    else:
        factor = math.ceil(math.sqrt(needed / available))
        cure = f"it would fit with pixels, cells and views all binned by {factor}"
    raise MemoryError(
        f"With {count:,} {things}, {purpose} would take {needed / 1e9:.3g} GB of "
        f"memory, and {available / 1e9:.3g} GB are available; {cure}"
    )
