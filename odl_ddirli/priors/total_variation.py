"""Total variation, which chooses its own weight."""

import functools
import math
from collections.abc import Iterator

import numpy as np

from odl_ddirli.core.layout import Grid, Layout
from odl_ddirli.core.running.pool import run_on_threads
from odl_ddirli.core.running.threads import thread_count
from odl_ddirli.core.smoothing import smoothed
from odl_ddirli.priors.regularizer import (
    Regularizer,
    Setting,
    Weights,
    convex_penalties,
)
from odl_ddirli.solvers.updates.implicit import Round

# The weight for denoising. Where the data show less, less of their noise reaches the
# image, and the weight falls with the square root of the share that they show.
# It rises where the noise outgrows the image's contrast.
_FULL_WEIGHT = 0.48
# How far the denoiser flattens in the first and last round, over the image's range.
_LEVELS = 0.04, 0.012
_DUAL_STEPS = 5
# Pixels below which a second thread does not repay waking it.
_THREADED = 2**16


def weight_for(setting: Setting, grid: Grid, weights: Weights) -> np.ndarray:
    """Return the weight for each row, unless the user has given one."""
    if weights.tv is not None:
        return np.full(len(setting.start), weights.tv)
    smooth = smoothed(setting.start[:, grid.entries], grid, 2.0)
    noise = setting.pixel_noise
    noisiness = noise / np.maximum(smooth.std(axis=1, dtype=float), noise / 10)
    # In steps, so that repeated runs and neighbouring slices get the same weight.
    rise = 2 ** (np.rint(4 * 0.7 * np.log2(np.hypot(1, 1.5 * noisiness))) / 4)
    rise *= setting.object_noise / noise
    return _FULL_WEIGHT * math.sqrt(setting.share_seen or 1) * rise


def variation_ratio(layout: Layout, row: np.ndarray, other: np.ndarray) -> float:
    """Return a row's total variation over another's, where a part has it largest."""
    ratios, tiny = [], 1e-150
    for grid in layout.part_grids:
        own, others = Variation(grid).of(np.array([row, other], float)) + tiny
        ratios.append(float(own / others))
    return max(ratios)


class Variation:
    """Total variation and its proximal map, for the images on one grid.

    Differences run forward, or if ``is_mirrored`` backward along the first axis.
    """

    def __init__(self, grid: Grid, is_mirrored: bool = False) -> None:
        self._grid = grid
        befores = [(slice(None),) * (axis + 1) for axis in grid.axes]
        self._pairs = [((*b, slice(None, -1)), (*b, slice(1, None))) for b in befores]
        if is_mirrored:
            self._pairs[0] = self._pairs[0][::-1]
        self._slopes = [1 / side for side in grid.cell_sides or [1.0] * len(grid.axes)]
        self._dual: np.ndarray | None = None

    def of(self, rows: np.ndarray) -> np.ndarray:
        images = rows[:, self._grid.entries].reshape(-1, *self._grid.shape)
        squares = np.zeros_like(images)
        for (here, there), slope in zip(self._pairs, self._slopes, strict=True):
            squares[here] += np.square(slope * (images[there] - images[here]))
        return np.sqrt(squares).reshape(len(rows), -1).sum(axis=1)

    def _plus_divergence(self, images: np.ndarray, field: np.ndarray) -> np.ndarray:
        total = images.copy()
        for part, (here, there), slope in zip(
            field, self._pairs, self._slopes, strict=True
        ):
            part = part if slope == 1 else slope * part
            total += part
            total[there] -= part[here]
        return total

    def denoise(
        self, rows: np.ndarray, weight: np.ndarray, steps: int = _DUAL_STEPS
    ) -> np.ndarray:
        """Approach ``argmin ½‖z − rows‖² + weight·TV(z)``, from the last call's dual.

        This is Beck and Teboulle's fast gradient projection. In units of the weight,
        squares neither overflow nor vanish.
        """
        unit = weight.astype(rows.dtype)[:, None]
        images = (rows[:, self._grid.entries] / unit).reshape(-1, *self._grid.shape)
        new = np.zeros((len(self._pairs), *images.shape), images.dtype)
        dual = new.copy() if self._dual is None else self._dual
        ahead = dual.copy()
        for step in range(steps):
            scaled = self._plus_divergence(images, ahead)
            scaled *= 1 / (4 * sum(slope**2 for slope in self._slopes))
            for part, (here, there), slope in zip(
                new, self._pairs, self._slopes, strict=True
            ):
                np.subtract(scaled[there], scaled[here], out=part[here])
                if slope != 1:
                    part *= slope
            new += ahead
            size = np.einsum("i...,i...->...", new, new)
            new /= np.sqrt(np.maximum(size, 1, out=size), out=size)
            np.subtract(new, dual, out=ahead)
            ahead *= step / (step + 3)
            ahead += new
            dual, new = new, dual
        self._dual = dual
        return self._plus_divergence(images, dual).reshape(len(rows), -1) * unit


class TotalVariation(Regularizer):
    """``weight · TV``, with the weight in deviations of the back-projected noise.

    One-sided differences favour one diagonal, so two mirrored maps are averaged.
    """

    is_generic = has_slow_finish = True

    def __init__(self, layout: Layout, weights: Weights) -> None:
        super().__init__(weights)
        self._grid = layout.grids[0]
        self._sides = [
            [Variation(grid, is_mirrored) for grid in layout.grids]
            for is_mirrored in (False, True)
        ]

    def rounds(self, setting: Setting) -> Iterator[Round]:
        force = weight_for(setting, self._grid, self.weights) * setting.pixel_noise
        for penalty, tolerance, negligible in convex_penalties(setting, force, _LEVELS):
            denoise = functools.partial(self._denoise, force / penalty)
            yield Round(penalty, denoise, tolerance, negligible)

    def _denoise(self, weight: np.ndarray, rows: np.ndarray) -> np.ndarray:
        halves, waiting = [rows, rows], enumerate(self._sides)

        def work(worker: int) -> None:
            for side, parts in waiting:
                pieces = [part.denoise(rows, weight) for part in parts]
                halves[side] = np.concatenate(pieces, axis=1)

        run_on_threads(work, min(thread_count(), 1 + (rows.size > _THREADED)))
        return (halves[0] + halves[1]) / 2
