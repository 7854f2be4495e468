"""Solving one batch, in this process or in a worker."""

import contextlib
import dataclasses
import os
import pickle
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import odl

from odl_ddirli.core.running.progress import showing
from odl_ddirli.core.running.threads import limit_threads
from odl_ddirli.projectors.pickling import portable
from odl_ddirli.reconstruction.fitting.problem import Problem, Request
from odl_ddirli.reconstruction.pipeline import solve
from odl_ddirli.reconstruction.spatial.problem import VolumeProblem
from odl_ddirli.reconstruction.spatial.solve import volume_causes
from odl_ddirli.reconstruction.spatial.source import Source
from odl_ddirli.reconstruction.spatial.whole import solve_whole
from odl_ddirli.solvers.result import Result
from odl_ddirli.volumes.allocator import reusing_memory
from odl_ddirli.volumes.slices import Slice, failure

# In a worker process: the problems of the latest calls, by their tokens.
_problems: dict[str, Problem] = {}
_KEPT = 2
_locks: dict[str, Any] = {}


def _renew_locks() -> None:
    _locks.update(problems=threading.Lock(), users_code=threading.RLock())


_renew_locks()
if hasattr(os, "register_at_fork"):  # Another thread may hold one at that moment.
    os.register_at_fork(after_in_child=_renew_locks)


def taking_turns(is_thread_safe: bool) -> contextlib.AbstractContextManager:
    """Let one thread of this process at a time run a user's code.

    A copy for each thread would not do, since a work buffer may belong to a module.
    """
    return contextlib.nullcontext() if is_thread_safe else _locks["users_code"]


@dataclasses.dataclass(frozen=True)
class Task:
    """Slices, the threads to use on them, and whether their ``maps`` are wanted."""

    slices: list[Slice]
    threads: int
    keeps_maps: bool


def solve_here(problem: Problem, task: Task) -> list[Result]:
    # Only the caller's thread, where a bar is open already, shows anything.
    with showing(False), limit_threads(task.threads):
        results = _solve(problem, task.slices)
    if task.keeps_maps:
        return results
    return [dataclasses.replace(result, maps={}) for result in results]


def _solve(problem: Problem, slices: list[Slice]) -> list[Result]:
    """If a batch raises, find the slices to blame and keep the others."""
    try:
        if volume := VolumeProblem.of(problem.request):
            return [_solve_volume(volume, problem, one) for one in slices]
        data = np.stack([s.data for s in slices])
        whole = np.ones(data.shape[1], bool)
        used = np.stack([whole if s.used is None else s.used for s in slices])
        if slices[0].deviations is None:
            return solve(problem, data, used)
        return solve(problem.with_noise([s.deviations for s in slices]), data, used)
    except Exception as error:
        if len(slices) == 1:
            return [failure(error)]
    return [_solve(problem, [one])[0] for one in slices]


def _solve_volume(volume: VolumeProblem, problem: Problem, one: Slice) -> Result:
    shape = volume.rays.data_shape
    noise = problem.deviations if one.deviations is None else one.deviations
    data = np.ma.array(one.data, mask=one.used is not None and ~one.used).reshape(shape)
    noise = np.reshape(noise, shape) if np.ndim(noise) else noise
    source = Source(data, noise, volume.range, "stack")

    def is_cancelled(image: Any) -> bool:
        return problem.cancelled.is_set()

    result = solve_whole(volume, source, volume_causes(volume, source), is_cancelled)
    return dataclasses.replace(result, x=result.x.ravel())


def pack(request: Request, problem: Problem, dumps: Callable[..., bytes]) -> bytes:
    """Return what a worker needs to set the problem up for itself."""
    layout, bounds = problem.domain, problem.constraint.bounds
    # ODL's elements do not all pickle, and neither does an open file.
    plain = dataclasses.replace(
        request,
        noise_std=None,
        x0=None if problem.x0 is None else layout.array(problem.x0),
        bounds=bounds and [layout.array(b) if np.ndim(b) else b for b in bounds],
        weights=problem.given_weights,
        **{
            name: portable(value)
            for name in ("op", "learned", "prior")
            if isinstance(value := getattr(request, name), odl.Operator)
        },
    )
    try:
        return dumps((plain, problem.deviations))
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            f"`op`, `prior` or `learned` cannot be sent to other processes ({error}); "
            "define its function or class in a module, or use a ThreadPoolExecutor as "
            "`executor`"
        ) from error


def solve_remotely(token: str, parcel: bytes | None, task: Task) -> list[Result] | None:
    """Return None if this worker has yet to be sent the parcel."""
    with reusing_memory():
        with _locks["problems"], showing(False), limit_threads(task.threads):
            if token not in _problems:
                if parcel is None:
                    return None
                with taking_turns(is_thread_safe=False):
                    request, deviations = pickle.loads(parcel)
                    _problems[token] = Problem(request).with_noise(deviations)
                for old in list(_problems)[:-_KEPT]:
                    del _problems[old]
            problem = _problems[token]
        with taking_turns(problem.is_thread_safe):
            return solve_here(problem, task)
