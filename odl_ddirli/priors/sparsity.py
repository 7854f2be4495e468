"""Sparse spots of one width, on a constant ground."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
import scipy.ndimage

from odl_ddirli.core.layout import Layout
from odl_ddirli.priors.regularizer import (
    GROWTH,
    LEAST_PENALTY,
    Facts,
    Regularizer,
    Setting,
    Weights,
)
from odl_ddirli.solvers.updates.implicit import Round

# The L1 norm keeps a spot that the data show at more than so many deviations.
_THRESHOLD = 1.5
# A spot of so many deviations stands clearly out of the noise.
_CLEAR = 10.0
# One of so many is shrunk half as much as by the L1 norm, and a higher one ever less.
_KNEE = 30.0
# Empty places are held so much more firmly than the highest spot.
_FIRMEST = 300.0
# Split spots gather under the L1 norm for so many rounds, and then under the logarithm.
_CONVEX_ROUNDS = 15
# The penalty adapts for so many rounds, and then grows at half the usual pace.
_FREE_ROUNDS = 60
# The weights go this part of their way in a round, so that the image can follow.
_STRIDE = 0.2
_INNER_STEPS = 6
# In pixels. What is longer is a line or a region.
_LONGEST = 14


def looks_spotty(layout: Layout, row: np.ndarray) -> bool:
    """Whether most of an image lies in a tenth of it, and in small islands.

    This decides nothing. It only saves trials that could not win.
    """
    for grid in layout.part_grids:
        values = row[grid.entries].view(layout.entry_dtype)
        sizes = abs(values - np.median(values)).astype(float)
        energy = np.sort(sizes**2)
        if not energy[-(len(energy) // 10 + 1) :].sum() > 0.7 * energy.sum():
            return False
        image = sizes.reshape(grid.shape[: len(grid.axes)])
        neighbours = np.ones((3,) * image.ndim)
        islands = scipy.ndimage.label(image > sizes.max() / 4, neighbours)[0]
        extents = [
            max(side.stop - side.start for side in box)
            for box in scipy.ndimage.find_objects(islands)
        ]
        energies = np.bincount(islands.ravel(), sizes**2)[1:]
        if (
            energies @ np.greater(extents, min(_LONGEST, max(image.shape) / 4))
            > energies.sum() / 2
        ):
            return False
    return True


class Sparsity(Regularizer):
    """The image is a constant plus a blur of heights, most of which are 0.

    The penalty is at first the heights' L1 norm, each by how well the data see it. It
    then turns into their logarithm, which leaves clear spots their height.
    """

    is_generic = True

    def __init__(self, layout: Layout, weights: Weights) -> None:
        super().__init__(weights)
        self._layout = layout

    def _blurred(self, rows: np.ndarray, width: float | None = None) -> np.ndarray:
        if not (width := width or self.weights.spot_width):
            return rows
        blurred = np.empty_like(rows)
        for grid in self._layout.grids:
            blurred[:, grid.entries] = scipy.ndimage.gaussian_filter(
                rows[:, grid.entries].reshape(-1, *grid.shape),
                np.divide(width, grid.cell_sides),
                axes=[axis + 1 for axis in grid.axes],
            ).reshape(len(rows), -1)
        return blurred

    def suited(self, setting: Setting) -> Setting:
        # Spots are finer than what even complete data show well.
        return setting._replace(is_complete=False, is_quick=False)

    def rounds(self, setting: Setting) -> Iterator[Round]:
        start, local = setting.start, setting.local
        self._is_positive = setting.is_positive
        unit = setting.pixel_noise.astype(start.dtype)[:, None]
        seen = np.square(self._blurred(setting.probe())).mean(axis=1, keepdims=True)
        seen = seen * (1 if local is None else local / local.mean(1, keepdims=True))
        # From here on, all is in units of the pixel noise.
        self._sensitivity = np.sqrt(seen + 1e-12) * np.ones_like(start)
        self._heights = np.zeros_like(start)
        self._spots = (start - np.median(start, axis=1, keepdims=True)) / unit
        typical = np.average(
            self._sensitivity, 1, self._spots**2 + 1e-12, keepdims=True
        )
        peak = np.maximum(abs(self._spots).max(axis=1, keepdims=True), 1)
        base = np.maximum(2 * _THRESHOLD * typical / peak, LEAST_PENALTY / 15)
        firmness = self._firmness()
        shares = np.ones_like(start)
        for k in itertools.count():
            if k < _FREE_ROUNDS:
                firmness = firmness * (self._firmness() / firmness) ** _STRIDE
            if k >= _CONVEX_ROUNDS:
                clarity = abs(self._heights) * self._sensitivity
                shares += _STRIDE * (1 / (1 + clarity / _KNEE) - shares)
            growth = GROWTH ** (max(k + 1 - _FREE_ROUNDS, 0) / 2)
            penalty = base * growth * firmness
            forces = _THRESHOLD * shares * self._sensitivity
            denoise = functools.partial(self._denoise, forces, penalty, unit)
            may_end = k > _FREE_ROUNDS + _CONVEX_ROUNDS
            yield Round(penalty, denoise, may_end * growth * setting.tolerance(0) / 3)

    def _firmness(self) -> np.ndarray:
        shown = np.sqrt(self._blurred(self._spots**2, 1.0)) + 1e-12
        return np.minimum(shown.max(axis=1, keepdims=True) / shown, _FIRMEST)

    def facts(self, row: int) -> Facts:
        clarity = (self._sensitivity[row] * abs(self._heights[row])).astype(float)
        cost = 2 * _THRESHOLD * _KNEE * float(np.log1p(clarity / _KNEE).sum())
        are_clear = bool(clarity[clarity > _CLEAR].sum() > clarity.sum() / 2)
        return Facts(cost, int(np.count_nonzero(clarity)), are_clear=are_clear)

    def _denoise(
        self,
        forces: np.ndarray,
        penalty: np.ndarray,
        unit: np.ndarray,
        rows: np.ndarray,
    ) -> np.ndarray:
        """Approach the proximal point by FISTA, from the last call's heights."""
        ahead, rows, steps = self._heights, rows / unit, 1 / self._blurred(penalty)
        for step in range(_INNER_STEPS if self.weights.spot_width else 2):
            rest = rows - self._blurred(ahead)
            rest -= self._ground(rest, penalty)
            moved = ahead + steps * self._blurred(penalty * rest)
            heights = moved - np.clip(moved, -steps * forces, steps * forces)
            heights = np.maximum(heights, 0) if self._is_positive else heights
            ahead = heights + step / (step + 3) * (heights - self._heights)
            self._heights = heights
        self._spots = self._blurred(self._heights)
        return (self._spots + self._ground(rows - self._spots, penalty)) * unit

    def _ground(self, rest: np.ndarray, penalty: np.ndarray) -> np.ndarray:
        ground = np.empty_like(rest)
        for at in (grid.entries for grid in self._layout.part_grids):
            ground[:, at] = np.average(rest[:, at], 1, penalty[:, at], keepdims=True)
        return np.maximum(ground, 0) if self._is_positive else ground
