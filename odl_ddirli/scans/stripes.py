"""Telling a cell's fault from a part of the object, by the data in the cells beside it.

A fault leaves its neighbours on one straight line. An edge or a thin wall does not,
since the rays further inside cross it too. A wire does, but passes from cell to cell,
unless it lies on the axis. Arrays have the axes views (or blocks), cells and rows.
"""

import numpy as np
import scipy.ndimage

from odl_ddirli.noise.faults import ISOLATION
from odl_ddirli.scans.scan import Scan
from odl_ddirli.scans.sinogram import median_of_known, running_median, spread_over

#: Neighbouring cells that may be faulty together.
WIDTH = 4
#: The parts of a scan that must agree on what is steady.
PARTS = 5
# Behind a wall's peak the shadow falls as 1/√x. However thin the wall, that makes the
# peak at most 2.7 times the kinks beside it.
_WALL = 2.7
# The kinks of several walls may cancel. So more is asked of a peak that looks round.
_WALLS = 3 * _WALL
_TOUCH = np.ones((3, 3, 3)) * [0, 1, 0]  # Within a detector row.


class Stripes:
    """What the data's shape says of each cell. It finds no fault without a residual."""

    def __init__(self, scan: Scan, values: np.ndarray) -> None:
        cells, some = np.arange(values.shape[1]), values[spread_over(len(values))]
        self.across = np.rint(2 * scan.axis - cells).astype(int).clip(0, cells[-1])
        self.is_on_axis = (abs(cells - scan.axis) < scan.still)[:, None]
        swings = np.nan_to_num(median_of_known(abs(some - median_of_known(some))))
        #: The cells that follow the object far less than their neighbours do.
        self.is_numb = swings < scipy.ndimage.grey_closing(swings, (WIDTH + 1, 1)) / 3
        parts = np.array_split(some, min(len(some), PARTS))
        profiles = np.array([median_of_known(part) for part in parts])
        peaks = np.nan_to_num(abs(profiles - running_median(profiles, WIDTH - 1, 1)))
        peaks = scipy.ndimage.maximum_filter1d(peaks, WIDTH + 1, axis=1)
        self._twins = peaks.min(axis=0)[self.across]

    def is_round(self, levels: np.ndarray) -> np.ndarray:
        """Return where a like peak lasts on the other side of the axis."""
        return ISOLATION * self._twins > abs(levels)

    def no_edge_explains(
        self,
        levels: np.ndarray,
        blocks: np.ndarray,
        values: np.ndarray,
        noise: np.ndarray,
    ) -> np.ndarray:
        """Return which of a residual's ``levels`` are stripes in the data ``values``.

        A level is 0 if it is not in question. ``blocks`` has the views of each level.
        """
        if not (found := levels != 0).any():
            return found
        _, cell, row = places = np.nonzero(found)
        views, level = blocks[places[0]].T, levels[places]
        factor = np.where(self.is_round(levels)[places], _WALLS, _WALL)
        variance = (noise[views, cell, row] / level) ** 2
        unknown = np.isnan(values[blocks]).mean(axis=1) > 1 / 2
        is_stripe = np.zeros(len(cell), bool)
        # The neighbours are the next cells, or else the next that are not in question.
        for skipped in unknown, unknown | found:
            left, right = (_beside(skipped, places, side) for side in (-1, 1))
            at = np.array([*left[::-1], cell, *right])[:, None]
            five = values[views, at.clip(0, values.shape[1] - 1), row]
            peak, *kinks = _mean_shape(at, five / level, variance)
            # The data must show a good part of the level, too.
            is_stripe |= peak > np.maximum(factor * np.abs(kinks).max(axis=0), 1 / 3)
        found[places] = is_stripe
        return found


def wanders(levels: np.ndarray, found: np.ndarray) -> np.ndarray:
    """Return the levels that pass from cell to cell, as the trace of a wire does."""
    passing = np.zeros_like(found)
    for sign in 1, -1:
        traces, _ = scipy.ndimage.label(sign * levels > 0, _TOUCH)
        for label, box in enumerate(scipy.ndimage.find_objects(traces), 1):
            own = traces[box] == label
            passing[box] |= own & (own.mean(axis=0) < 3 / 4)
    return passing & (found.mean(axis=0) <= 1 / 2)


def _beside(skipped: np.ndarray, places: tuple, side: int) -> list[np.ndarray]:
    """Return the two nearest cells on one side that are not ``skipped``."""
    block, cell, row = places
    padded, nearest = np.pad(skipped, [(0, 0), (2, 2), (0, 0)]), []
    for _ in range(2):
        cell = cell + side
        for _ in range(WIDTH):
            cell = cell + side * padded[block, cell + 2, row]
        nearest.append(cell)
    return nearest


def _mean_shape(at: np.ndarray, five: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the peak of the middle one of five cells, and the kinks at both its sides.

    In this mean over the views, those with the straightest neighbours count most.
    """
    slopes = np.diff(five, axis=0) / np.diff(at, axis=0)
    bridge = (five[3] - five[1]) / (at[3] - at[1])
    left, right = at[2] - at[1], at[3] - at[2]
    shape = (slopes[[1, 0, 3]] - bridge) * [left, left, right]
    is_known = np.isfinite(shape).all(axis=0)
    shape = np.where(is_known, shape, 0)
    rough = scipy.ndimage.uniform_filter1d((shape[1:] ** 2).mean(axis=0), 3, axis=0)
    # Noise alone gives a kink 3.5 times its variance, and the peak 1.5 times.
    weights = is_known / (abs(rough) + 5 * variance)
    return (weights * shape).sum(axis=1) / np.maximum(weights.sum(axis=0), 1e-30)
