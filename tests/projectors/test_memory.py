"""The memory that a process can still get, under each kind of limit."""

import sys

import pytest

from odl_ddirli.projectors import memory

MB = 2**20

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it has no such limits")


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write the files of a machine with 900 MiB to spare."""
    monkeypatch.setattr(memory, "_PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path / "cgroup")

    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")

    write("proc/meminfo", f"MemFree:  1 kB\nMemAvailable:  {900 * 1024} kB")
    return write


@pytest.mark.parametrize(
    ("line", "root", "limit", "unlimited", "used"),
    [
        ("0::", "cgroup", "memory.max", "max", "anon"),
        ("4:memory:", "cgroup/memory", "memory.limit_in_bytes", 2**63, "total_rss"),
    ],
    ids=["version 2", "version 1"],
)
def test_the_tightest_group_above_counts(line, root, limit, unlimited, used, write):
    write("proc/self/cgroup", f"5:cpu:/other\n{line}/slurm/job_7/step_0")
    write(f"{root}/slurm/job_7/step_0/{limit}", unlimited)
    write(f"{root}/other/{limit}", MB)
    assert memory.available_bytes() == 900 * MB
    write(f"{root}/{limit}", 600 * MB)  # All that a container sees.
    assert memory.available_bytes() == 600 * MB
    write(f"{root}/slurm/job_7/{limit}", 500 * MB)
    write(f"{root}/slurm/job_7/memory.stat", f"file {350 * MB}\n{used} {100 * MB}")
    assert memory.available_bytes() == 400 * MB


@pytest.mark.parametrize(("kind", "left"), [("RLIMIT_AS", 200), ("RLIMIT_DATA", 400)])
def test_ulimit_counts_what_the_process_has_already(kind, left, write, monkeypatch):
    import resource

    write("proc/self/status", f"VmSize:\t {300 * 1024} kB\nVmData:\t {100 * 1024} kB")
    limits = {getattr(resource, kind): 500 * MB}
    monkeypatch.setattr(
        resource, "getrlimit", lambda k: [limits.get(k, resource.RLIM_INFINITY)] * 2
    )
    assert memory.available_bytes() == left * MB
    limits[getattr(resource, kind)] = MB
    with pytest.raises(MemoryError, match="would fit"):
        memory.require_memory(100, MB, "views", "a scan")
