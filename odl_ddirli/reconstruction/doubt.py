"""Checking a learned prior's result, and falling back on total variation.

A prior fills in what the data do not show, and a wrong one fills in wrongly while it
still fits them. But it can seldom make the result look usual at the same time.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from odl_ddirli.core.layout import Grid
from odl_ddirli.priors.frame import Frame, resampled
from odl_ddirli.priors.learned import Learned, Spared
from odl_ddirli.priors.trust import Usualness, variation
from odl_ddirli.reconstruction.measurement import Measurement
from odl_ddirli.reconstruction.misfit import Misfit
from odl_ddirli.reconstruction.problem import Problem
from odl_ddirli.reconstruction.run import Fit, fit
from odl_ddirli.reconstruction.start import is_complete, pixel_noise

# Each doubt grows from 0 to 1 as its sign goes from the first number to the second.
# An object with more features than the training images is a little odd, and the prior
# still serves it. So a little oddness counts only if the prior has also added detail
# that the data do not need: variation over that of the total-variation image.
_A_LITTLE_ODD, _ADDED_DETAIL, _VERY_ODD = (1.1, 1.8), (1.3, 1.55), (3.0, 5.0)
# Residuals over the noise level: one that fits, and one that clearly does not.
_FITS, _MISSES = 1.1, 1.4
# Up to this share of the data may be model error, which a right prior refuses to fit.
_MODEL_ERROR = 0.02
# Another orientation is tried if it leaves at most this share of the distance.
_NEARER = 0.5
# With more noise in a pixel than this share of the range, a spot may be noise.
_QUIET = 0.15


class Doubt(NamedTuple):
    """The trust in the prior as a whole and at each entry, and how it was turned."""

    trust: float
    local_trust: np.ndarray
    turn: str | None = None


def weigh_prior(
    problem: Problem,
    measured: Measurement,
    frame: Frame,
    learned: Fit,
    plain_fit: Callable[[Measurement], Fit],
) -> tuple[Fit, Doubt]:
    """Return the fit to report for one row, and how far the prior made it."""
    usual, noise, turn = Usualness.of(problem.prior), measured.noise, None

    def oddness(frame: Frame, fit: Fit) -> tuple[float, float]:
        return usual.oddness(_as_judged(usual, frame, fit.result.x)[0])

    def over_noise(row: np.ndarray) -> float:
        return problem.range.norm(noise.whiten(row[None]))[0] / noise.level()[0]

    def misses(fit: Fit) -> bool:
        return (
            over_noise(fit.residual) > _MISSES
            and Misfit.of(problem, measured, fit.residual).model_error > _MODEL_ERROR
        )

    if over_noise(measured.data[0]) < _FITS:
        # Data that hold only noise show no object to be unlike anything.
        return learned, Doubt(1.0, np.ones(problem.domain.size, np.float32))
    odd, trust = oddness(frame, learned), 1.0
    if odd[1] > _A_LITTLE_ODD[0] or misses(learned):
        plain, grid = plain_fit(measured), problem.domain.grids[0]
        if other := _other_orientation(usual, frame, plain.result.x, grid):
            prior = Learned(problem.prior, problem.weights, other[1])
            (again,) = fit(problem, measured, prior, name="Turning the prior")
            if (less := oddness(other[1], again))[1] < max(
                _A_LITTLE_ODD[0], _NEARER * odd[1]
            ):
                (turn, frame), learned, odd = other, again, less
        own, needed = (variation(f.result.x, grid) for f in (learned, plain))
        added = _ramp(own / needed if needed else 1, _ADDED_DETAIL)
        trust = 1 - max(_ramp(odd[1], _A_LITTLE_ODD) * added, _ramp(odd[0], _VERY_ODD))
        if over_noise(plain.residual) < _FITS and misses(learned):
            trust = 0.0

    local = np.full(problem.domain.size, trust, np.float32)
    if trust < 1:
        learned = _blend(learned, plain, trust)
    elif _may_fade_spots(problem, measured, frame):
        spots = usual.unusual_spots(frame.normalized(learned.result.x[None])[0])
        if spots.any():
            local -= frame.turned_back(spots[None])[0]
            spared = Spared(problem.prior, problem.weights, frame, 1 - local)
            (learned,) = fit(problem, measured, spared, name="Keeping unusual spots")
    if trust < 1 and not problem.is_linear:
        residual = (problem.apply(learned.result.x[None]) - measured.data)[0]
        learned = dataclasses.replace(learned, residual=residual)
    return learned, Doubt(trust, local, turn)


def _may_fade_spots(problem: Problem, measured: Measurement, frame: Frame) -> bool:
    """Whether the data show a spot clearly, but only in part."""
    if frame.grid.shape != problem.prior.grid.shape:
        return False
    if problem.filter is None or is_complete(problem, measured.noise)[0]:
        return False
    return pixel_noise(problem.filter, measured.noise)[0] < _QUIET * frame.scale[0]


def _as_judged(usual: Usualness, frame: Frame, row: np.ndarray) -> np.ndarray:
    return resampled(frame.normalized(row[None]), frame.grid, usual.grid)


def _ramp(sign: float, ends: tuple[float, float]) -> float:
    return float(np.interp(sign, ends, (0, 1)))


def _blend(learned: Fit, plain: Fit, trust: float) -> Fit:
    weights = dataclasses.replace(learned.weights, tv=plain.weights.tv)
    if trust == 0:
        return dataclasses.replace(plain, weights=weights)
    ends = plain.result.x, learned.result.x
    # Rounding must not carry the blend past a bound that both ends keep.
    x = (ends[0] + trust * (ends[1] - ends[0])).clip(
        np.minimum(*ends), np.maximum(*ends)
    )
    residual = plain.residual + trust * (learned.residual - plain.residual)
    return Fit(dataclasses.replace(learned.result, x=x), residual, weights)


def _turns(grid: Grid) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the code that mends a stack of training images, and its effect undone."""
    if len(grid.shape) != 2 or len(grid.axes) != 2:
        return
    places = np.arange(np.prod(grid.shape)).reshape(grid.shape)
    yield "images[:, ::-1]", places[::-1]
    yield "images[:, :, ::-1]", places[:, ::-1]
    yield "images[:, ::-1, ::-1]", places[::-1, ::-1]
    if places.shape[0] == places.shape[1]:
        yield "np.rot90(images, -1, (1, 2))", np.rot90(places)
        yield "np.rot90(images, 1, (1, 2))", np.rot90(places, -1)
        yield "images.swapaxes(1, 2)", places.T
        yield "images[:, ::-1, ::-1].swapaxes(1, 2)", places[::-1, ::-1].T


def _other_orientation(
    usual: Usualness, frame: Frame, row: np.ndarray, grid: Grid
) -> tuple[str, Frame] | None:
    """Return the orientation in which ``row`` is clearly nearer to the mean image."""
    best, least = None, _NEARER * usual.distance(_as_judged(usual, frame, row))[0]
    for code, places in _turns(grid):
        turned = dataclasses.replace(frame, order=places.ravel())
        if (distance := usual.distance(_as_judged(usual, turned, row))[0]) < least:
            best, least = (code, turned), distance
    return best
