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
        self.shape = grid.shape
        self.slides = [axis in grid.axes for axis in range(len(grid.shape))]
        self.sides = [
            min(side, n) if slides else n
            for n, slides in zip(grid.shape, self.slides, strict=True)
        ]
        per_axis = 8 if len(grid.axes) <= 2 else 4
        self.region_shape = tuple(per_axis if slides else 1 for slides in self.slides)
        self.size = math.prod(self.sides)

    def random_corners(
        self, count: int, rng: np.random.Generator, are_inside: bool = False
    ) -> np.ndarray:
        """Return (axes, count) positions; if they ``are_inside``, none overhangs."""
        ends = [(0, n) for n in self.positions()]
        if are_inside:
            pairs = zip(self.shape, self.sides, strict=True)
            ends = [(side // 2, n - side + side // 2 + 1) for n, side in pairs]
        return np.array([rng.integers(*both, size=count) for both in ends])

    def positions(self) -> list[int]:
        return [
            n + 1 if slides else 1
            for n, slides in zip(self.shape, self.slides, strict=True)
        ]

    def regions(self, corners: np.ndarray) -> np.ndarray:
        cells = corners.T * self.region_shape // self.positions()
        return np.ravel_multi_index(tuple(cells.T), self.region_shape)

    def entries(self, corners: np.ndarray) -> np.ndarray:
        """Return each patch's flat indices."""
        count = corners.shape[1]
        index = np.zeros((count, 1), np.intp)
        axes = zip(self.shape, self.sides, self.slides, strict=True)
        for corner, (n, side, slides) in zip(corners, axes, strict=True):
            line = corner[:, None] + np.arange(side) - slides * (side // 2)
            index = n * index[:, :, None] + line.clip(0, n - 1)[:, None]
            index = index.reshape(count, -1)
        return index


class Tiling:
    """Patches side by side that cover the image once, from a corner at ``shift``."""

    def __init__(self, patches: PatchGrid, shift: np.ndarray) -> None:
        self._size, self._sides = patches.size, patches.sides
        self._shape, self._lines, self._inside, cells = patches.shape, [], [], []
        for axis, (n, side) in enumerate(zip(self._shape, self._sides, strict=True)):
            before = int(shift[axis]) % side * patches.slides[axis]
            count = -(-(n + before) // side)
            self._lines.append((np.arange(count * side) - before).clip(0, n - 1))
            self._inside.append(slice(before, before + n))
            corners = (np.arange(count) * side - before + side // 2).clip(0, n)
            cells.append(corners * patches.region_shape[axis] // (n + 1))
        self._counts = [len(cell) for cell in cells]
        #: The region of each patch.
        self.regions = np.ravel_multi_index(
            np.ix_(*cells), patches.region_shape
        ).ravel()

    def cut(self, rows: np.ndarray) -> np.ndarray:
        """Return the patches of all rows, one image after another."""
        images, rank = rows.reshape(-1, *self._shape), len(self._shape)
        for axis, line in enumerate(self._lines):
            images = images.take(line, axis + 1)
        split = [
            n for pair in zip(self._counts, self._sides, strict=True) for n in pair
        ]
        order = [0, *range(1, 2 * rank, 2), *range(2, 2 * rank + 1, 2)]
        return images.reshape(-1, *split).transpose(order).reshape(-1, self._size)

    def join(self, patches: np.ndarray) -> np.ndarray:
        """Undo `cut`, and return shaped images."""
        rank = len(self._shape)
        order = [0, *(a + first for a in range(rank) for first in (1, rank + 1))]
        tiles = patches.reshape(-1, *self._counts, *self._sides).transpose(order)
        return tiles.reshape(-1, *map(len, self._lines))[:, *self._inside]
