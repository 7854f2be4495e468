"""Where patches lie in an image of any dimension."""

import math

import numpy as np

from odl_ddirli.core.layout import Grid


class PatchGrid:
    """Patches of one size. They overhang the image, whose edge then repeats.

    A patch spans all channels: the parts of a power space, or real and imaginary.
    The image is also cut into a few *regions*, since edges and textures have their
    usual places.
    """

    def __init__(self, grid: Grid, side: int) -> None:
        self._shape = grid.shape
        self._slides = [axis in grid.axes for axis in range(len(grid.shape))]
        self._sides = [
            min(side, n) if slides else n
            for n, slides in zip(grid.shape, self._slides, strict=True)
        ]
        per_axis = 8 if len(grid.axes) <= 2 else 4
        self.region_shape = tuple(per_axis if slides else 1 for slides in self._slides)
        self.size = math.prod(self._sides)
        self.image_size = math.prod(grid.shape)

    def random_corners(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return (axes, count) positions."""
        return np.array([rng.integers(n, size=count) for n in self._positions()])

    def tiling_corners(self, turn: int) -> np.ndarray:
        """Return the positions of half-overlapping patches, shifted with ``turn``."""
        rng = np.random.default_rng(turn)
        strides = [max(1, side // 2) for side in self._sides]
        lines = [
            np.arange(rng.integers(min(stride, n)), n, stride)
            for n, stride in zip(self._positions(), strides, strict=True)
        ]
        return np.reshape(np.meshgrid(*lines, indexing="ij"), (len(lines), -1))

    def _positions(self) -> list[int]:
        return [
            n + 1 if slides else 1
            for n, slides in zip(self._shape, self._slides, strict=True)
        ]

    def regions(self, corners: np.ndarray) -> np.ndarray:
        cells = corners.T * self.region_shape // self._positions()
        return np.ravel_multi_index(tuple(cells.T), self.region_shape)

    def entries(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each patch's flat indices, and which of them are inside the image."""
        count = corners.shape[1]
        index, inside = np.zeros((count, 1), np.intp), np.ones((count, 1), bool)
        axes = zip(self._shape, self._sides, self._slides, strict=True)
        for corner, (n, side, slides) in zip(corners, axes, strict=True):
            line = corner[:, None] + np.arange(side) - slides * (side // 2)
            clipped = line.clip(0, n - 1)
            index = (n * index[:, :, None] + clipped[:, None]).reshape(count, -1)
            inside = (inside[:, :, None] & (line == clipped)[:, None]).reshape(
                count, -1
            )
        return index, inside
