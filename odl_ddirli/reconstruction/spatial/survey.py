"""A first look at a 3-D scan on coarse grids: where the object is and ends."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from odl_ddirli.core.running.progress import stage
from odl_ddirli.projectors.choice import VolumeModel
from odl_ddirli.projectors.rays import Rays
from odl_ddirli.reconstruction.judge import Judge
from odl_ddirli.reconstruction.spatial.fit import (
    USUAL_TV,
    Scales,
    VolumeFit,
    held_out_views,
)
from odl_ddirli.reconstruction.spatial.problem import VolumeProblem
from odl_ddirli.reconstruction.spatial.source import Source
from odl_ddirli.scans.beam import beam_of, find_transform
from odl_ddirli.scans.panel import level_plane
from odl_ddirli.scans.pattern import despeckled
from odl_ddirli.scans.sinogram import Sinogram

# Coarse voxels across the user's grid, and views for each turn.
_VOXELS, _VIEWS = 32, 48
# What such voxels fail to render, as a part of the data's deviation.
_COARSENESS = 0.03
_ROUNDS = 20
# A grid's ends glare if it varies so much more along the axis than a taller one does.
_GLARE = 1.05
# How far an object is followed beyond each side of the grid, in its widths.
_MARGIN = 0.5


class Coarse(NamedTuple):
    """A volume that begins at the fine voxel ``corner``, with larger voxels."""

    values: np.ndarray
    corner: np.ndarray
    factors: np.ndarray

    def rays(self, fine: Rays) -> Rays:
        return fine.on_grid(self.corner, self.values.shape, self.factors)

    def refined(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return it on the fine grid, interpolated as a projector would."""
        values = self.values
        for axis in 2, 1, 0:
            places = (np.arange(shape[axis]) - self.corner[axis] + 0.5) / self.factors[
                axis
            ]
            gaps = places[:, None] - 0.5 - np.arange(values.shape[2])
            shares = np.maximum(1 - abs(gaps), 0).astype(values.dtype)
            values = np.tensordot(shares, values, (1, 2))
        return values


@dataclasses.dataclass(frozen=True, eq=False)
class Survey:
    coarse: Coarse
    #: The slices that the object may fill, and whether it is wider than the grid.
    occupied: range
    is_wide: bool
    #: What each view and cell reads without the object, if that is not 0.
    air: np.ndarray | None
    #: The deviation of the data.
    size: float

    @property
    def spread(self) -> float:
        return _spread(self.coarse.values)

    @property
    def middle(self) -> float:
        """The slice that has half of the object's detail below it."""
        values, corner, factors = self.coarse
        detail = abs(np.diff(values, axis=0, prepend=0)).sum(axis=(0, 1), dtype=float)
        place = np.searchsorted(detail.cumsum(), detail.sum() / 2)
        return float(corner[2] + (place + 0.5) * factors[2])


def _spread(values: np.ndarray) -> float:
    return float(max(np.ptp(np.quantile(values, [0.02, 0.995])), 0.3 * np.ptp(values)))


class _Candidate(NamedTuple):
    coarse: Coarse
    #: F(u) in the held-out views, and the total variation within the user's grid.
    prediction: np.ndarray
    variation: float

    @property
    def is_wide(self) -> bool:
        return bool(self.coarse.corner[0] < 0)


def survey(problem: VolumeProblem, source: Source) -> Survey:
    """Let held-out views choose among the user's grid, a taller one and a wider one."""
    rays, air = problem.rays, _air(problem, source)
    shape, sides = np.array(rays.volume_shape), rays.voxel_sides
    side = (shape * sides)[:2].max() / _VOXELS
    counts = np.minimum(np.maximum(np.ceil(shape * sides / side), 4), shape).astype(int)
    binned, data, given, level = _binned(problem, source, air, shape / counts)
    size = float(data.std(dtype=float, where=given)) if given.any() else 0.0
    size = size or float(abs(data).max()) or 1.0
    scale, held = (
        (given / (_COARSENESS * size)).astype(data.dtype),
        held_out_views(given),
    )
    judge = Judge(data[held], np.ones_like(data[held]), given[held])
    bounds = 0.0 if problem.is_positive else -np.inf, np.inf

    def fitted(before: np.ndarray, after: np.ndarray, level: np.ndarray) -> _Candidate:
        values = np.zeros(before + counts + after, data.dtype)
        own = Coarse(values, -before * shape / counts, shape / counts)
        fit = VolumeFit(own.rays(binned), data - level, scale, values, bounds, True)
        noise, spread = fit.voxel_noise(), size / float(binned.chords().max())
        for most in _ROUNDS // 4, _ROUNDS:
            fit.flatten(USUAL_TV, Scales(noise, spread), most)
            spread = max(_spread(fit.image), noise)
        inside = fit.image[*map(slice, before, before + counts)]
        variation = float(abs(np.diff(inside, axis=2)).sum(dtype=float))
        predicted = fit.prediction() + level[held]
        return _Candidate(own._replace(values=fit.image), predicted, variation)

    def best_of(level: np.ndarray) -> _Candidate:
        best, *others = (
            fitted(*m, level) for m in _margins(rays, shape / counts, counts)
        )
        for other in others:
            # Glaring ends may explain the data of a long object as well as it does.
            is_calmer = not other.is_wide and best.variation > _GLARE * other.variation
            if judge.is_far_worse(best.prediction, other.prediction) or (
                is_calmer and not judge.is_far_worse(other.prediction, best.prediction)
            ):
                best = other
        return best

    with stage("Surveying"):
        best = best_of(0 * level)
        if air is not None:
            # An object that overhangs the detector can look like air, too.
            other = best_of(level)
            if other.is_wide or judge.is_far_worse(other.prediction, best.prediction):
                other = (
                    other
                    if judge.is_far_worse(best.prediction, other.prediction)
                    else best
                )
            best, air = other, None if other is best else air
    values, corner, factors = best.coarse
    occupied = range(round(corner[2]), round(corner[2] + values.shape[2] * factors[2]))
    low, high = problem.heights
    if low.min() > -1 and high.max() < shape[2]:
        # Rays that only graze the ends show nothing on a coarse grid, and cost little.
        occupied = range(-1, shape[2] + 1)
    return Survey(best.coarse, occupied, best.is_wide, air, size)


def _margins(
    rays: Rays, factors: np.ndarray, counts: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the coarse voxels before and after the grid, for each candidate."""
    shape, found = rays.volume_shape, []
    sides = math.ceil(_MARGIN * counts[:2].max())
    if rays.is_divergent:  # A source must stay outside the grid's corners.
        away = np.hypot(*((rays.origins[:, 0] - np.divide(shape, 2)) / factors).T[:2])
        sides = min(sides, math.floor(0.65 * away.min() - counts[:2].max() / 2))
    for side in [0, sides][: 1 + (sides > 0)]:
        corner = np.array([-side, -side, 0]) * factors
        wide = rays.on_grid(corner, counts - 2 * corner / factors + 1e-6, factors)
        low, high = wide.heights()
        ends = np.ceil([-low.min(), high.max() - counts[2] + 1]).clip(0, counts.max())
        before, after = (np.array([side, side, end], int) for end in ends)
        found.append((before, after))
    none = np.zeros(3, int)
    return [(none, none)] + [pair for pair in found if np.any(pair)]


def _binned(
    problem: VolumeProblem, source: Source, air: np.ndarray | None, factors: np.ndarray
) -> tuple[Rays, np.ndarray, np.ndarray, np.ndarray]:
    """Return a few views with about a ray for each coarse voxel, their mask and air."""
    rays, turns = problem.rays, np.ptp(problem.scan.angles) / (2 * np.pi)
    views, cells, rows = rays.data_shape
    chosen = range(0, views, max(round(views / (_VIEWS * max(turns, 1))), 1))
    spacing = rays.on_grid((0, 0, 0), rays.volume_shape / factors, factors).spacing()
    bins = np.clip(1 / spacing, 1, [max(cells // 16, 1), max(rows // 4, 1)]).astype(int)
    binned = rays.of_views(chosen).binned(*bins.tolist())
    _, wide, high = binned.data_shape
    data = np.zeros(binned.data_shape, problem.range.dtype)
    given = np.zeros(data.shape, bool)
    for index, view in enumerate(chosen):
        values, known, _ = source.read(range(view, view + 1), range(high * bins[1]))
        values = despeckled(values) * known
        sums, count = (
            a[0, : wide * bins[0]]
            .reshape(wide, bins[0], high, bins[1])
            .sum(axis=(1, 3))
            for a in (values, known)
        )
        given[index] = 2 * count > bins.prod()
        data[index] = sums / np.maximum(count, 1) * given[index]
    level = np.zeros((views, cells), data.dtype) if air is None else air
    level = level[chosen, : wide * bins[0]].reshape(len(data), wide, -1)
    return binned, data, given, level.mean(axis=2, keepdims=True)


def _air(problem: VolumeProblem, source: Source) -> np.ndarray | None:
    def read(rows: range) -> np.ndarray:
        data, given, _ = source.read(range(source.shape[0]), rows)
        return np.where(given, data, np.nan)

    if not problem.screen:
        return None
    found = find_transform(problem.op)
    beam, middle = found and beam_of(found.transform), source.shape[2] // 2
    plane = (
        level_plane(beam, read)[1] if beam else read(range(middle, middle + 1))[..., 0]
    )
    air = sinogram.air() if (sinogram := Sinogram.of(plane)) else None
    return air.astype(problem.range.dtype) if air is not None and air.any() else None


def take_outside_off(
    coarse: Coarse, rays: Rays, inside: np.ndarray, data: np.ndarray
) -> None:
    """Subtract all of the coarse volume but its refined ``inside`` from the data."""
    data -= VolumeModel(coarse.rays(rays), data.dtype).project(coarse.values)
    data += VolumeModel(rays, data.dtype).project(inside)
