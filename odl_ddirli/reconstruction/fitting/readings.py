"""Other units and orientations that a learned prior is worth trying in."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from odl_ddirli.core.layout import Grid
from odl_ddirli.priors.frame import Frame, resampled
from odl_ddirli.priors.phase import is_real
from odl_ddirli.priors.prior import Prior
from odl_ddirli.reconstruction.fitting.problem import Problem

# As parts of the image's side.
_PHASE_WIDTHS = 0.025, 0.06
AIR = -1000.0  # In Hounsfield units.
# The code that mends a stack of training images, and its effect undone.
_TURNS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "images[:, ::-1]": lambda places: places[::-1],
    "images[:, :, ::-1]": lambda places: places[:, ::-1],
    "images[:, ::-1, ::-1]": lambda places: places[::-1, ::-1],
    "np.rot90(images, -1, (1, 2))": np.rot90,
    "np.rot90(images, 1, (1, 2))": lambda places: np.rot90(places, -1),
    "images.swapaxes(1, 2)": np.transpose,
    "images[:, ::-1, ::-1].swapaxes(1, 2)": lambda places: places[::-1, ::-1].T,
}


class Reading(NamedTuple):
    """A training image u counts as ``gain · (u − zero)``, after the code ``turn``.

    ``spots`` is 1 where the prior does not hold. With a ``phase_width``, it is the
    magnitude of a complex image, whose phase is smooth over so many pixels.
    """

    gain: float = 1.0
    zero: float = 0.0
    turn: str | None = None
    spots: np.ndarray | None = None
    phase_width: float | None = None


def first_readings(problem: Problem) -> list[Reading]:
    """Return the ways in which the prior can describe images of the domain."""
    prior, layout = problem.prior, problem.domain
    if not (isinstance(prior, Prior) and layout.is_complex and is_real(prior)):
        return [Reading()]
    grid = layout.grids[0]
    size = max(grid.shape[axis] for axis in grid.axes)
    turning = [Reading(phase_width=max(share * size, 1)) for share in _PHASE_WIDTHS]
    return turning + [Reading()] * prior.space.is_complex


def frame_of(prior: Prior, grid: Grid, readings: list[Reading]) -> Frame:
    """Return the frame of some rows, which must share their turn."""
    gains, zeros = np.array([reading[:2] for reading in readings]).T
    order = None
    if turn := readings[0].turn:
        order = _TURNS[turn](np.arange(np.prod(grid.shape)).reshape(grid.shape)).ravel()
    return Frame(grid, gains * (prior.offset - zeros), gains * prior.scale, order)


def other_readings(prior: Prior, grid: Grid, pilot: np.ndarray) -> Iterator[Reading]:
    """Yield those in which an image found without the prior looks clearly more usual.

    This decides nothing. It only saves trials that could not win.
    """

    def distance(reading: Reading) -> float:
        row = frame_of(prior, grid, [reading]).normalized(pilot[None])
        centred = resampled(row, grid, prior.grid) - prior.gaussian.mean
        return float(np.vdot(centred, prior.gaussian.precision(centred)))

    scaled = scaled_readings(prior, pilot)
    best = min(scaled, key=distance, default=Reading())
    yield from (reading for reading in scaled if reading != Reading())
    if len(grid.shape) == len(grid.axes) == 2:
        turns = list(_TURNS)[: None if grid.shape[0] == grid.shape[1] else 3]
        turned = min((best._replace(turn=turn) for turn in turns), key=distance)
        if distance(turned) < distance(best) / 2:
            yield turned


def scaled_readings(prior: Prior, pilot: np.ndarray) -> list[Reading]:
    """Return the units in which the training images are as bright as the image."""
    images, scaled = prior.in_units(prior.held_out), []
    for zero in (0.0, AIR) if prior.offset < 0.9 * AIR else (0.0,):
        usual = _brightness(np.maximum(images - zero, 0) if zero else images)
        usual = np.log(usual[usual > 0])
        if (own := _brightness(pilot[None])[0]) > 0 and usual.size:
            shift = np.log(own) - usual.mean()
            is_unusual = zero or abs(shift) > 3 * usual.std() + 0.2
            scaled.append(
                Reading(float(np.exp(shift)), zero) if is_unusual else Reading()
            )
    return scaled


def _brightness(rows: np.ndarray) -> np.ndarray:
    """Return the typical value of each row's bright parts, however large they are."""
    sizes = abs(rows.astype(float))
    return (sizes**3).sum(axis=1) / np.maximum((sizes**2).sum(axis=1), 1e-300)
