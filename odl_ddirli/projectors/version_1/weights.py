"""Reading ASTRA's matrix into a dense, pixel-major layout.

In one view a pixel is hit by a few neighbouring detector cells, its *taps*.
Back-projecting a comb with one tooth every ``taps`` cells therefore yields one
matrix entry per pixel, bit for bit, and ``taps`` combs yield the whole view.
That is many times faster than ``astra.matrix.get``.

ASTRA walks along a ray by repeated float32 additions. The drift breaks every
symmetry of the weights, by about 1e-3 at 256², so each weight is stored. What
symmetric pixels can share is the position of their taps.
"""

import math
from typing import NamedTuple

import numpy as np

from odl_ddirli.core.running.pool import run_on_threads
from odl_ddirli.core.running.progress import stage
from odl_ddirli.core.running.threads import thread_count
from odl_ddirli.projectors.astra_scan import AstraScan

GROUP = 8  # Views that are stored side by side.

# Extreme points, in pixels from its centre, of the region where a ray weighs a pixel.
_INTERPOLATION_SUPPORT = np.array([(1, 0), (-1, 0), (0, 1), (0, -1)])
_INTERSECTION_SUPPORT = np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)]) / 2


class Weights(NamedTuple):
    """The matrix, in blocks that hold two taps of every pixel in `GROUP` views.

    A *slot* is ``v * (cells + 1) + cell`` for the group's ``v``-th view. The image
    has one or two *halves*. In the second, which shares the slots of the first,
    both pixels and cells are counted from the end.
    """

    values: np.ndarray  # (blocks, pixels, GROUP, 2, halves): at a slot and the next
    slots: np.ndarray  # (blocks, pixels, GROUP)
    starts: np.ndarray  # (groups + 1,): first block of each group
    views: np.ndarray  # (views,): sinogram rows, in stored order
    cells: int

    def groups(self) -> np.ndarray:
        """Return the group of each block."""
        return np.arange(len(self.starts) - 1).repeat(np.diff(self.starts))


class Footprints:
    """Where a scan's nonzero weights can lie, from its geometry alone."""

    def __init__(self, scan: AstraScan, use_symmetry: bool) -> None:
        self._scan = scan
        self._vectors = scan.vectors()
        self._cells = scan.sinogram_shape[1]
        height, width = scan.image_shape
        window, self._side = scan.volume["option"], scan.pixel_sides[0]
        self._x = window["WindowMinX"] + (np.arange(width) + 0.5) * self._side
        self._y = window["WindowMaxY"] - (np.arange(height) + 0.5) * self._side

        self._reach = np.array([self._reach_in(v) for v in range(len(self._vectors))])
        self._taps = np.minimum(2 * self._reach + 1, self._cells).astype(int)
        # A group needs as many blocks as its widest view, so like goes with like.
        self._views = np.argsort(-self._reach, kind="stable")
        blocks = (self._taps[self._views[::GROUP]] + 1) // 2
        self._starts = np.concatenate([[0], np.cumsum(blocks)])
        self._halves = 2 if use_symmetry and self._is_point_symmetric() else 1
        pixels = math.ceil(height * width / self._halves)
        self._shape = (int(self._starts[-1]), pixels, GROUP)
        self._slot_type = np.promote_types(
            np.uint16, np.min_scalar_type(GROUP * (self._cells + 1))
        )

    @property
    def slot_count(self) -> int:
        """Upper bound on the number of slots in `read_weights`."""
        return math.prod(self._shape)

    @property
    def nbytes(self) -> int:
        """Upper bound on the size of `read_weights`."""
        per_slot = 8 * self._halves + self._slot_type.itemsize
        return self.slot_count * per_slot + self._starts.nbytes + self._views.nbytes

    def read_weights(self) -> Weights:
        """Return ASTRA's weights."""
        weights = Weights(
            np.zeros((*self._shape, 2, self._halves), np.float32),
            np.zeros(self._shape, self._slot_type),
            self._starts,
            self._views,
            self._cells,
        )
        waiting = iter(range(len(self._views)))

        def work(worker: int) -> None:
            shown = 0
            try:
                for position in waiting:
                    self._read_view(position, weights)
                    if worker == 0:
                        advance(position + 1 - shown)
                        shown = position + 1
            finally:
                list(waiting)  # After an error or Ctrl-C the other threads stop too.

        with stage("Storing the weights", len(self._views), "view") as advance:
            run_on_threads(work, min(thread_count(), len(self._views)))
        return _without_empty_blocks(weights)

    def _read_view(self, position: int, weights: Weights) -> None:
        view, (group, member) = self._views[position], divmod(position, GROUP)
        taps, size = self._taps[view], self._x.size * self._y.size
        comb_of_cell = np.arange(self._cells) % taps
        responses = np.empty((taps, size), np.float32)
        combs = comb_of_cell == np.arange(taps)[:, None]
        self._scan.view(view).multiply(combs, responses, transpose=True)
        pixels, offsets = np.arange(self._shape[1]), comb_of_cell * size

        def weights_at(cells: np.ndarray) -> np.ndarray:
            found = np.empty((self._halves, pixels.size), np.float32)
            found[0] = responses.take(offsets[cells] + pixels)
            if self._halves == 2:
                found[1] = responses.take(offsets[::-1][cells] + (size - 1 - pixels))
                found[1, size // 2 :] = 0  # A central pixel is in the first half.
            return found

        first = np.zeros_like(pixels)
        if taps < self._cells:
            centre = np.divide(*self._shadow(view, self._x, self._y[:, None]))
            lowest = np.ceil(centre.ravel()[: pixels.size] - self._reach[view])
            first[:] = lowest.clip(0, self._cells - taps)
        if taps % 2:  # The reach is an upper bound: often the odd tap can stay empty.
            first += ~weights_at(first).any(axis=0) & (first + taps < self._cells)
        for tap in range(0, taps, 2):
            block = self._starts[group] + tap // 2
            weights.slots[block, :, member] = first + (member * (self._cells + 1) + tap)
            for side in range(min(2, taps - tap)):
                for half, found in enumerate(weights_at(first + (tap + side))):
                    weights.values[block, :, member, side, half] = found

    def _is_point_symmetric(self) -> bool:
        """Whether parallel rays take the image's centre to the detector's."""
        offsets = self._vectors[:, 1] - (self._x.mean(), self._y.mean())
        return not self._scan.is_fan and np.abs(offsets).max() < 1e-9 * self._side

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
        steps = max(x.size, y.size)
        distance = np.abs(self._vectors[view]).max() + np.abs([rim_x, rim_y]).max()
        drift = 2.0**-24 * (steps**2 + 16 * distance / self._side)  # In pixels.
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
