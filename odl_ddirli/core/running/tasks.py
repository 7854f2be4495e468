"""Sharing numbered tasks among threads."""

import itertools
from collections.abc import Callable

from odl_ddirli.core.running.pool import run_on_threads
from odl_ddirli.core.running.threads import thread_count

# Voxels visited. Fewer do not repay waking a thread.
_WORK_PER_THREAD = 500_000


def threads_for(work: int) -> int:
    return min(thread_count(), 1 + work // _WORK_PER_THREAD)


def run_tasks(do: Callable[[int, int], None], count: int, threads: int) -> None:
    """Call ``do(task, worker)`` for each task. Ctrl-C is seen between two."""
    tasks, is_stopped = itertools.count(), False

    def work(worker: int) -> None:
        nonlocal is_stopped
        try:
            while not is_stopped and (task := next(tasks)) < count:
                do(task, worker)
        except BaseException:
            is_stopped = True
            raise

    run_on_threads(work, min(threads, count))
