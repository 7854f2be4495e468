"""The rough image that a run starts from."""

import dataclasses

import numpy as np

from odl_ddirli.core.layout import thinned
from odl_ddirli.core.running.progress import stage
from odl_ddirli.noise.model import Noise, white_noise
from odl_ddirli.priors.regularizer import Regularizer
from odl_ddirli.reconstruction.fitting.measurement import Measurement
from odl_ddirli.reconstruction.fitting.problem import Problem
from odl_ddirli.reconstruction.fitting.weighting import data_term
from odl_ddirli.solvers.damping import Terms
from odl_ddirli.solvers.leap import ddirli_start
from odl_ddirli.solvers.loop.discrepancy import default_tau
from odl_ddirli.solvers.loop.iteration import run
from odl_ddirli.solvers.loop.observers import progress
from odl_ddirli.solvers.loop.state import State, ratio
from odl_ddirli.solvers.loop.stopping import Discrepancy, Divergence
from odl_ddirli.solvers.updates.descent import Descent
from odl_ddirli.solvers.updates.least_squares import Steps
from odl_ddirli.solvers.updates.preconditioner import Filter

_FIT_STEPS, _NEWTON_STEPS = 200, 8
# Random images whose derivatives show how steeply each sample responds.
_PROBES = 8
# Gauss-Newton steps end when one leaves more than this part of the residual.
_STALLED = 0.8
# An operator that keeps less than this share of a constant does not see it.
_SEEN = 0.1
# Steps of conjugate gradients: for data that show all of the image, for others, and
# to let a Gaussian fill in what they do not show.
_FEW, _MORE, _MANY = 4, 20, 160
# On leaving the initial image. Where a filter sharpens, less would leave noise that a
# denoiser takes for detail. Elsewhere a penalty only fades the image.
_PENALTY_WITH_FILTER, _PENALTY = 0.5, 0.03
# Weights that are larger than this share of the largest count alike in the start.
_LEVELLED = 1 / 300
# With more samples left out than this, the others no longer show everything.
_HARMLESS_GAPS = 0.03


def is_complete(row: Measurement, is_trial: bool) -> bool:
    """Return whether the data show all of the image.

    Where an operator mixes pixels, the rest of the data cover what a trial holds out.
    """
    problem = row.problem
    if problem.filter is None or not problem.filter.is_complete:
        return False
    if is_trial and not problem.filter.helps:
        return False
    return bool(np.mean(~row.used, where=~problem.unreached) < _HARMLESS_GAPS)


def rough_fit(row: Measurement, fitted: np.ndarray) -> np.ndarray:
    """Return F(u) for a quick fit by least squares, given the one before."""
    problem, noise = row.problem, row.noise()
    data, plain = row.faults.for_first_fit(fitted)[None], Regularizer(problem.weights)
    start = None if problem.is_linear else row.start
    if start is None:
        complete = is_complete(row, is_trial=False)
        start = find_start(problem, data, noise, complete, plain)[0][0]
    # A nonlinear fit is dear, so it is kept.
    row.start = row.start if problem.is_linear else start
    return problem.apply(start[None])[0]


def pixel_noise(filter: Filter, noise: Noise) -> np.ndarray:
    layout = noise.layout
    weight = layout.mean_weight / layout.reals_per_entry
    return noise.std * np.sqrt(weight / filter.diagonal)


def initial_image(
    problem: Problem, data: np.ndarray, noise: Noise, mean: np.ndarray | None = None
) -> np.ndarray:
    """Return ``x0``, the prior's ``mean`` or zero, carried on where a run needs that.

    DDIRLI carries it on if there is a learned operator. A nonlinear operator is
    fitted, since only near the solution does its derivative tell anything.
    """
    initial = problem.domain.zeros(len(data))
    if problem.x0 is not None or mean is not None:
        initial[:] = mean if problem.x0 is None else problem.x0
    elif problem.filter is not None and not problem.filter.helps:
        # Such an operator sees a constant no better than detail, and an image may lie
        # far from zero.
        reals, inner = problem.domain.reals_per_entry, problem.range.inner
        for part in range(reals):
            constant = np.zeros_like(initial)
            constant[:, part::reals] = 1
            seen = noise.whiten(problem.apply(constant))
            size = inner(seen, seen)
            size *= size > _SEEN * problem.filter.diagonal * problem.domain.size
            initial[:, part::reals] = ratio(inner(seen, noise.whiten(data)), size)[
                :, None
            ]
    if problem.learned is not None:
        model, learned = problem.model(len(data)), problem.learned
        initial = ddirli_start(model, learned, initial, data, noise, problem.constraint)
    if not problem.is_linear:
        initial = _fitted(problem, _movable(problem, initial, data), data, noise)
    return initial


def _fitted(
    problem: Problem, initial: np.ndarray, data: np.ndarray, noise: Noise
) -> np.ndarray:
    problem.constraint.apply(initial)
    state = State(problem.domain, problem.range, initial, data, noise=noise)
    model = noise.whitened(problem.model(1))
    update = Descent(model, None, Terms([], initial), problem.constraint, momentum=True)
    level = default_tau(problem.range.size) * noise.level()
    rules = [Divergence(may_climb=True), Discrepancy(level)]
    with stage("Finding a start", _FIT_STEPS) as advance:
        return run(state, update, rules, _FIT_STEPS, [progress(advance)])[0].x[None]


def _movable(problem: Problem, initial: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Replace a start where the derivative vanishes by the best constant."""
    model, gradient = problem.model(1), problem.domain.zeros()
    with np.errstate(all="ignore"):
        model.adjoint(model(initial) - data, gradient)
        if gradient.any() and np.isfinite(gradient).all():
            return initial
        values, ones = 2.0 ** np.arange(-30, 31), problem.domain.zeros() + 1
        misfits = [
            problem.range.norm(model(v * ones) - data)[0] for v in values.tolist()
        ]
    return float(values[np.argmin(np.nan_to_num(misfits, nan=np.inf))]) * ones


def find_start(
    problem: Problem,
    data: np.ndarray,
    noise: Noise,
    complete: bool,
    regularizer: Regularizer,
) -> tuple[np.ndarray, Filter]:
    """Find the start by least squares, under the regularizer's Gaussian if needed.

    The weights are levelled, as the filter inverts an unweighted operator best. For a
    complete scan the result is about its filtered back projection.
    """
    initial = initial_image(problem, data, noise, regularizer.mean())
    filter = problem.filter_at(initial, noise)
    x, steps, extra, shift = initial.copy(), _FEW if complete else _MORE, None, None
    penalty = np.full(len(data), _penalty(filter))
    if not complete and (known := regularizer.gaussian(pixel_noise(filter, noise))):
        penalty, steps, (extra, shift) = 0 * penalty, _MANY, known
    elif not problem.is_linear:
        return (x := _newton(problem, x, data, noise)), problem.filter_at(x, noise)
    term = data_term(problem, x, data, _levelled(noise), filter, extra is None)
    with stage("Finding a start", steps) as advance, np.errstate(all="ignore"):
        residual, count = term.residual(x), Steps(steps, steps)
        term.descend(x, residual, penalty, initial, count, extra, shift, advance)
    return x, filter


def with_new_weights(row: Measurement, x: np.ndarray) -> np.ndarray:
    """Carry a trial's image on, so that it is a start for the noise found since."""
    if row.problem.is_linear:
        return x
    return _newton(row.problem, x[None], row.data[None], row.noise(is_trial=True))[0]


def _newton(
    problem: Problem, x: np.ndarray, data: np.ndarray, noise: Noise
) -> np.ndarray:
    """Take Gauss-Newton steps with levelled weights, where the noise's are uneven."""
    if not noise.is_uneven:
        return x
    x = x.copy()
    for _ in range(_NEWTON_STEPS):
        even = _levelled_at(problem, x, noise)
        filter = problem.filter_at(x, even)
        term = data_term(problem, x, data, even, filter)
        residual, penalty = term.residual(x), np.full(1, _penalty(filter))
        before = problem.range.norm(residual)[0]
        with np.errstate(all="ignore"):
            term.descend(x, residual, penalty, x.copy(), Steps(_FEW, _MORE))
        problem.constraint.apply(x)
        if not problem.range.norm(residual)[0] < _STALLED * before:
            break
    return x


def _penalty(filter: Filter) -> float:
    return _PENALTY_WITH_FILTER if filter.helps else _PENALTY


def _levelled_at(problem: Problem, x: np.ndarray, noise: Noise) -> Noise:
    """Level the weights together with how steeply each sample responds at ``x``."""
    model, image = problem.model(1), problem.range.zeros()
    model(x)
    slopes = np.zeros(image.shape)
    for probe in white_noise(problem.domain, _PROBES, seed=4):
        model.tangent(probe[None], image)
        slopes = np.hypot(slopes, image)
    assert noise.scale is not None
    weights = noise.scale * slopes
    if not (is_seen := weights > 0).any():
        return noise
    low, high = np.quantile(weights[is_seen], [0.05, 0.99])
    scale = noise.scale / np.maximum(weights / max(low, high * _LEVELLED), 1)
    return dataclasses.replace(noise, scale=scale.astype(image.dtype))


def _levelled(noise: Noise) -> Noise:
    if noise.scale is None:
        return noise
    sample = thinned(noise.scale)
    top = np.array(
        [np.quantile(row[row > 0], 0.99) if row.any() else 1 for row in sample]
    )
    scale = np.minimum(noise.scale / (top * _LEVELLED**0.5)[:, None], 1)
    uniform = (scale == 1).all()
    return dataclasses.replace(
        noise, scale=None if uniform else scale.astype(sample.dtype)
    )
