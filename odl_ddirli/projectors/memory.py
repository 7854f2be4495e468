"""Refusing a job that the memory cannot hold, before anything is allocated."""

import contextlib
import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_SMALL = 2**26  # Bytes that are granted without a look at the system.
_PROC, _CGROUPS = Path("/proc"), Path("/sys/fs/cgroup")


def available_bytes() -> float:
    """Return the memory that this process can still get; infinity if unknown."""
    rooms = [*_in_the_machine(), *_under_ulimits(), *_in_cgroups()]
    return max(min(rooms, default=math.inf), 1)


def _numbers(path: Path) -> dict[str, int]:
    """Read Linux's lines of a name and a number. A missing file has none."""
    try:
        lines = re.findall(r"(?m)^(\w+):?\s+(\d+)( kB)?$", path.read_text("latin-1"))
    except OSError:
        return {}
    return {name: int(number) * (1024 if unit else 1) for name, number, unit in lines}


def _in_the_machine() -> Iterator[int]:
    if (free := _numbers(_PROC / "meminfo").get("MemAvailable")) is not None:
        yield free
    with contextlib.suppress(AttributeError, OSError, ValueError):  # Not on Windows.
        if (pages := os.sysconf("SC_PHYS_PAGES")) > 0:
            yield pages * os.sysconf("SC_PAGE_SIZE")


def _under_ulimits() -> Iterator[int]:
    """Yield what ``ulimit -v`` and ``ulimit -d`` leave."""
    if sys.platform != "win32":
        import resource

        limits = {"VmSize": resource.RLIMIT_AS, "VmData": resource.RLIMIT_DATA}
        for used, kind in limits.items():
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                yield limit - _numbers(_PROC / "self/status").get(used, 0)


def _in_cgroups() -> Iterator[int]:
    """Yield what the process's control group leaves, and each group above that."""
    try:
        groups = (_PROC / "self/cgroup").read_text(errors="replace")
    except OSError:
        return
    for controllers, path in re.findall(r"(?m)^\d+:([^:]*):/(.*)$", groups):
        # Cached files do not count as used, since the system drops them when it must.
        if not controllers:  # Version 2.
            root, limit, used = _CGROUPS, "memory.max", ("anon", "shmem")
        elif "memory" in controllers.split(","):
            root, limit = _CGROUPS / controllers, "memory.limit_in_bytes"
            used = "total_rss", "total_shmem"
        else:
            continue
        # A container sees its own group as the root, whatever the path says.
        for group in (PurePosixPath(path), *PurePosixPath(path).parents):
            with contextlib.suppress(OSError, ValueError):  # No file, or "max".
                most = int((root / group / limit).read_text())
                counts = _numbers(root / group / "memory.stat")
                yield most - sum(counts.get(name, 0) for name in used)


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
