"""What a reconstruction needs to know of a ray transform's views and cells."""

import math
from typing import NamedTuple

import numpy as np
import odl
import scipy.ndimage

from odl_ddirli.noise.holding_out import evenly_held_out
from odl_ddirli.scans.beam import beam_of, find_transform
from odl_ddirli.scans.sinogram import spread_over


class Scan(NamedTuple):
    """Lengths are in detector cells. The data's axes are views, cells and any rows."""

    factor: float | np.ndarray  # The operator's, on the line integrals.
    angles: np.ndarray
    axis: float  # The cell that the rotation axis is seen at.
    travel: int  # The farthest that a point moves from one view to the next.
    still: float  # Nearer to the axis, a point may stay at its cell in most views.
    pixel: float

    @classmethod
    def of(cls, op: odl.Operator) -> "Scan | None":
        """Return None unless ``op`` is a real ray transform with views to compare."""
        found = find_transform(op)
        if found is None or not op.range.is_real:
            return None
        geometry, (views, cells, *_) = found.transform.geometry, op.range.shape
        if geometry.motion_partition.ndim != 1 or views < 3 or cells < 12:
            return None
        beam, angles = beam_of(found.transform), np.asarray(geometry.angles, float)
        axis = (cells - 1) / 2 - (beam.offset / beam.cell if beam else 0)
        step = float(np.quantile(abs(np.diff(angles)), 0.9))
        arc = min(np.ptp(angles) + step, 2 * np.pi)
        travel = min(math.ceil(step * cells / 2) + 1, cells)
        still = max(0.9 / max(1 - np.cos(arc / 2), 1e-9), 0.6)
        pixel = beam.pixel * beam.magnification / beam.cell if beam else 1.0
        return cls(found.factor, angles, axis, travel, still, pixel)

    def views_to_hold_out(self, share: float) -> np.ndarray:
        """Return views that ask of a prior what the missing directions ask.

        On a limited arc they are its ends, and otherwise they are spread evenly.
        """
        count, order = len(self.angles), np.argsort(self.angles)
        held = max(round(share * count), 1)
        gap = np.pi - np.ptp(self.angles)
        if gap > max(share * np.pi, 2 * np.diff(self.angles[order]).max()):
            return np.roll(order, held // 2)[:held]
        return evenly_held_out(order, share)

    def is_below_pixels(self, residual: np.ndarray, excess: float) -> bool:
        """Return whether a blur over a few pixels halves a residual.

        Only the share ``excess`` of its energy counts; the rest is white noise.
        """
        width, rows = 2 * max(self.pixel, 1), residual[spread_over(len(residual), 128)]
        rows = rows / max(float(abs(rows).max()), np.finfo(rows.dtype).tiny)
        blurred = scipy.ndimage.gaussian_filter1d(rows, width, axis=1)
        of_noise = (1 - excess) / (2 * math.sqrt(math.pi) * width)
        return bool((blurred**2).sum() < (of_noise + excess / 4) * (rows**2).sum())
