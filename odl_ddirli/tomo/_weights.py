"""Reading ASTRA's matrix into a dense, pixel-major layout.

In one view a pixel is hit by a few neighbouring detector cells, its *taps*.
Back-projecting a comb with one tooth every ``taps`` cells therefore yields one
matrix entry per pixel, bit for bit, and ``taps`` combs yield the whole view.
That is several times faster than ``astra.matrix.get``.
"""

from typing import NamedTuple

import numpy as np

from odl_ddirli._threads import thread_count
from odl_ddirli.tomo._astra import AstraScan
from odl_ddirli.tomo._pool import share

GROUP = 8  # Views that are stored side by side.
_STRIP = 8  # Image rows that are walked together, to stay on few detector cells.

# Extreme points, in pixels from its centre, of the region where a ray weighs a pixel.
_INTERPOLATION_SUPPORT = np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])
_INTERSECTION_SUPPORT = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)]) / 2


class Weights(NamedTuple):
    """The matrix, in blocks that hold two taps of every pixel in `GROUP` views.

    A *slot* is ``v * (cells + 1) + cell`` for the group's ``v``-th view.
    """

    values: np.ndarray  # (blocks, pixels, GROUP, 2): weights of a slot and the next
    slots: np.ndarray  # (blocks, pixels, GROUP)
    starts: np.ndarray  # (groups + 1,): first block of each group
    views: np.ndarray  # (views,): sinogram rows, in stored order
    pixels: np.ndarray  # (pixels,): flat image indices, in stored order
    cells: int


class Footprints:
    """Where a scan's nonzero weights lie, from its geometry alone."""

    def __init__(self, scan: AstraScan) -> None:
        self._scan = scan
        self._vectors = scan.vectors()
        self._cells = scan.sinogram_shape[1]
        height, width = scan.image_shape
        window = scan.volume["option"]
        self._side = (window["WindowMaxX"] - window["WindowMinX"]) / width
        self._x = window["WindowMinX"] + (np.arange(width) + 0.5) * self._side
        self._y = window["WindowMaxY"] - (np.arange(height) + 0.5) * self._side

        self._reach = np.array([self._reach_in(v) for v in range(len(self._vectors))])
        self._taps = np.minimum(2 * self._reach + 1, self._cells).astype(int)
        # A group needs as many blocks as its widest view, so like goes with like.
        self._views = np.argsort(-self._reach, kind="stable")
        blocks = (self._taps[self._views[::GROUP]] + 1) // 2
        self._starts = np.concatenate([[0], np.cumsum(blocks)])
        self._shape = (int(self._starts[-1]), height * width, GROUP)
        self._slot_type = np.promote_types(
            np.uint16, np.min_scalar_type(GROUP * (self._cells + 1))
        )

    @property
    def pairs(self) -> int:
        """Number of slots, each with two weights, that `read_weights` stores."""
        return self._shape[0] * self._shape[1] * GROUP

    @property
    def nbytes(self) -> int:
        """Upper bound on the size of the result of `read_weights`."""
        indices = len(self._starts) + len(self._views) + self._shape[1]
        return self.pairs * (8 + self._slot_type.itemsize) + 8 * indices

    def read_weights(self) -> Weights:
        """Return ASTRA's weights."""
        row, column = np.indices(self._scan.image_shape).reshape(2, -1)
        weights = Weights(
            np.zeros((*self._shape, 2), np.float32),
            np.zeros(self._shape, self._slot_type),
            self._starts,
            self._views,
            np.lexsort((row, column, row // _STRIP)),
            self._cells,
        )
        waiting = iter(range(len(self._views)))

        def work(worker: int) -> None:
            try:
                for position in waiting:
                    self._read_view(position, weights)
            finally:
                list(waiting)  # After an error or Ctrl-C the other threads stop too.

        share(work, min(thread_count(), len(self._views)))
        return _without_empty_blocks(weights)

    def _read_view(self, position: int, weights: Weights) -> None:
        view, (group, member) = self._views[position], divmod(position, GROUP)
        taps, pixels = self._taps[view], weights.pixels
        combs = np.arange(self._cells) % taps == np.arange(taps)[:, None]
        responses = np.empty((taps, pixels.size), np.float32)
        self._scan.view(view).multiply(combs, responses, transpose=True)

        first = np.zeros(pixels.size, int)
        if taps < self._cells:
            centre = np.divide(*self._shadow(view, self._x, self._y[:, None]))
            lowest = np.ceil(centre.ravel()[pixels] - self._reach[view])
            first[:] = lowest.clip(0, self._cells - taps)
        offsets = np.arange(self._cells) % taps * pixels.size

        def weights_of(cell: np.ndarray) -> np.ndarray:
            return responses.take(offsets[cell] + pixels)

        if taps % 2:  # The reach is an upper bound: often the odd tap can stay empty.
            first += (weights_of(first) == 0) & (first + taps < self._cells)
        for tap in range(0, taps, 2):
            block = self._starts[group] + tap // 2
            weights.slots[block, :, member] = first + (member * (self._cells + 1) + tap)
            for side in range(min(2, taps - tap)):
                weights.values[block, :, member, side] = weights_of(
                    first + (tap + side)
                )

    def _shadow(
        self, view: int, x: np.ndarray, y: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the detector index of the ray through (x, y), as a fraction."""
        beam, centre, cell = self._vectors[view]
        corner = centre - (self._cells - 1) / 2 * cell

        def cross(a: np.ndarray, through: np.ndarray) -> np.ndarray:
            return a[0] * (y - through[1]) - a[1] * (x - through[0])

        if self._scan.is_fan:
            return cross(beam - corner, beam), cross(cell, beam)
        return cross(beam, corner), beam[0] * cell[1] - beam[1] * cell[0]

    def _reach_in(self, view: int) -> float:
        """Bound the distance, in cells, from a pixel's centre to a ray that hits it."""
        # Shadows are widest nearest to the source, which is on the image's rim.
        x, y = self._x, self._y
        rim_x = np.concatenate([x, x, np.repeat(x[[0, -1]], y.size)])
        rim_y = np.concatenate([np.repeat(y[[0, -1]], x.size), y, y])
        # ASTRA walks along a ray by repeated float32 additions, and so drifts.
        steps = max(x.size, y.size)
        distance = np.abs(self._vectors[view]).max() + np.abs([rim_x, rim_y]).max()
        drift = 2.0**-24 * (steps**2 + 16 * distance / self._side)
        support = _INTERSECTION_SUPPORT if self._scan.is_fan else _INTERPOLATION_SUPPORT
        dx, dy = (support * self._side * (1 + 2 * drift)).T[..., None]
        across, depth = self._shadow(view, rim_x + dx, rim_y + dy)
        if np.min(depth) <= 0 <= np.max(depth):  # The source is level with the image.
            return np.inf
        centre = np.divide(*self._shadow(view, rim_x, rim_y))
        return np.abs(across / depth - centre).max()


def _without_empty_blocks(weights: Weights) -> Weights:
    """Drop the blocks that hold only zeros, in place."""
    kept = np.flatnonzero([block.any() for block in weights.values])
    for array in weights.values, weights.slots:
        for new, old in enumerate(kept):
            array[new] = array[old]
        array.resize((len(kept), *array.shape[1:]), refcheck=False)
    return weights._replace(starts=np.searchsorted(kept, weights.starts))
