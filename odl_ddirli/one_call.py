"""The one call with nothing to tune."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import odl

from odl_ddirli.core.aliases import Bounds, ElementLike, Hook, PathLike
from odl_ddirli.core.checks import optional_function
from odl_ddirli.core.layout import Layout
from odl_ddirli.core.running.progress import logger, showing, warn
from odl_ddirli.noise.model import usable
from odl_ddirli.reconstruction.fitting.problem import AnyPrior, Problem, Request
from odl_ddirli.reconstruction.pipeline import causes, solve
from odl_ddirli.reconstruction.report import early_warning, needs_attention
from odl_ddirli.reconstruction.spatial.memory import whole_window
from odl_ddirli.reconstruction.spatial.problem import VolumeProblem
from odl_ddirli.reconstruction.spatial.solve import volume_causes
from odl_ddirli.reconstruction.spatial.source import Source
from odl_ddirli.reconstruction.spatial.whole import solve_whole
from odl_ddirli.scans.diagnosis import Finding
from odl_ddirli.solvers.loop.observers import on_copies
from odl_ddirli.solvers.result import Result, SolverWarning
from odl_ddirli.volumes.arrays import storage
from odl_ddirli.volumes.arrays.output import Writable
from odl_ddirli.volumes.pools import Executor
from odl_ddirli.volumes.slabs import Slabs


def reconstruct(
    op: odl.Operator,
    rhs: ElementLike,
    prior: AnyPrior | None = None,
    *,
    learned: odl.Operator | None = None,
    noise_std: ElementLike | None = None,
    bounds: Bounds | None = None,
    x0: ElementLike | None = None,
    weights: Mapping[str, float | Sequence[float]] | None = None,
    screen: bool = True,
    callback: Hook | None = None,
    progress: bool | None = None,
    out: Writable | None = None,
    journal: PathLike | None = None,
    executor: Executor | None = None,
    slab_slices: int | None = None,
) -> Result:
    """Solve ``op(x) = rhs`` as well as the prior allows, with no tuning.

    Parameters
    ----------
    op : odl.Operator
        Any operator with a derivative. Ray transforms in it are precomputed.
    rhs : element of ``op.range`` or array
        The data. The masked samples of a masked array are left out. Those of a 3-D
        scan may be a memory map or an HDF5, Zarr or Dask array, and are read in part.
    prior : Prior, callable or ODL functional, optional
        What is known about the image. A `Prior` comes from `learn_prior`. A function
        ``denoise(image, level)`` is given an array, and returns it with white noise
        of the deviation ``level`` removed. A functional needs a ``proximal``; its
        weight is chosen from the noise. By default, held-out data choose among flat
        regions, a smooth field and sparse spots.
    learned : odl.Operator, optional
        An operator as for `ddirli`, which then provides the start. That settles
        what the data leave open in a nonlinear problem, such as Schlieren's sign.
    noise_std : float or array, optional
        The standard deviation of the samples of ``rhs``, broadcast to its shape;
        ``inf`` leaves a sample out. By default it is estimated from the data, also
        for counts and for each part, with an allowance for model error.
    bounds : (low, high), optional
        Numbers, arrays or None. ``(0, None)`` helps a lot where it is true.
    x0 : element or array, optional
        The start, which is not changed. By default the prior's mean, or a constant.
    weights : dict, optional
        Any of the entries of ``result.parameters["weights"]``, to override them. The
        key ``"trust"`` fixes the prior's share in the result, from 0 to 1.
    screen : bool
        Whether to fit the faults too: outliers, and in a scan also bad cells and
        views, uneven gain and a beam that drifts.
    callback : callable, optional
        Is called with a copy of the image after each step of the run that gives the
        result, and not in the trials before it. It ends the call by returning
        ``True`` or by raising ``StopIteration``.
    progress : bool, optional
        Whether to show progress bars. By default they appear on a terminal or in a
        notebook, once the call has taken two seconds.
    out, journal, executor : optional
        For a 3-D scan, as for `reconstruct_many`. With one of them, the volume is
        solved in overlapping slabs, and the result has no ``maps``. ``out`` has the
        shape of ``op.domain``, and takes the place of the result's ``x``.
    slab_slices : int, optional
        The slices in a slab. By default a slab takes at most half of the free memory,
        and if the cone's angle allows, at most 4 GB.

    Returns
    -------
    Result
        Its ``message`` says what was found. Its ``parameters`` record the
        ``noise_std`` and ``weights`` used, whether the result ``fits_data``, the
        ``model_error``, whether they are ``counts`` and the run has ``settled``, the
        ``held_out_error``, the operator's ``calls``, and the
        ``prior_trust`` and ``prior_gain``. The faults are in ``outliers``,
        ``bad_cells``, ``bad_views``, ``uneven_cells``, ``doubtful_cells``,
        ``ring_level`` and ``drift_level``.

    Raises
    ------
    MemoryError
        Before the work, if a volume does not fit. It says what would.

    Warns
    -----
    SolverWarning
        Before the work, if the data prove a cause such as a misplaced axis. After it,
        if the data are not fitted, if a stripe was kept that may be a fault, if the
        run has not settled, or if the object is unlike the prior.

    Examples
    --------
    >>> space = odl.uniform_discr([-1, -1], [1, 1], (32, 32))
    >>> op = dd.ray_transform(space, np.arange(48) * np.pi / 48)
    >>> truth = odl.phantom.cuboid(space)
    >>> rhs = op(truth) + odl.phantom.white_noise(op.range, stddev=0.02, seed=0)
    >>> result = dd.reconstruct(op, rhs, bounds=(0, None))
    >>> result.message
    'The data are fitted to the noise level.'
    >>> bool((result.x - truth).norm() < 0.05 * truth.norm())
    True
    """
    optional_function(callback, "callback")
    storage.flush(out)
    with showing(progress):
        request = Request(op, prior, learned, noise_std, bounds, x0, weights, screen)
        volume, slabs = VolumeProblem.of(request), None
        if any(given is not None for given in (out, journal, executor, slab_slices)):
            if volume is None or callback is not None:
                raise ValueError(
                    "`out`, `journal`, `executor` and `slab_slices` need a real 3-D "
                    "ray transform on FastBackend, under total variation or a learned "
                    "prior, with no `learned` and no `callback`; leave them out, or "
                    "give a stack of slices to reconstruct_many"
                )
            sources = {"rhs": rhs, "noise_std": noise_std, "x0": x0}
            slabs = Slabs(volume, out, journal, executor, slab_slices, sources)
        if volume:
            findings, finish = _begin_volume(volume, rhs, noise_std, callback, slabs)
        else:
            findings, finish = _begin(Problem(request), rhs, callback)
        if told := early_warning(findings):
            warn(told, SolverWarning, stacklevel=2)
        result = finish()
    logger.info("%s", result.message)
    if needs_attention(result, bool(told)):
        warn(result.message, SolverWarning, stacklevel=2)
    if result.x is None:
        return result
    return dataclasses.replace(result, x=Layout(op.domain).element(result.x.ravel()))


def _begin(
    problem: Problem, rhs: ElementLike, callback: Hook | None
) -> tuple[list[Finding], Callable[[], Result]]:
    """Return what the data alone show to be wrong, and the long work."""
    data, mask = problem.range.masked_row(rhs, "rhs", finite=False)
    given = usable(data, mask, problem.deviations, "rhs")
    used = np.ones(data.shape, bool) if given is None else given
    watching = [] if callback is None else [on_copies(callback)]
    findings = causes(problem, data, used)
    return findings, lambda: solve(
        problem, data[None], used[None], watching, [findings]
    )[0]


def _begin_volume(
    problem: VolumeProblem,
    rhs: ElementLike,
    noise_std: ElementLike | None,
    callback: Hook | None,
    slabs: Slabs | None,
) -> tuple[list[Finding], Callable[[], Result]]:
    if slabs is None:
        whole_window(problem, range(problem.rays.volume_shape[2]))
    source = Source(rhs, noise_std, problem.range, "rhs")
    source.check()
    findings = volume_causes(problem, source)
    if slabs:
        return findings, lambda: slabs.solve(source, findings)
    return findings, lambda: solve_whole(problem, source, findings, callback)
