"""The part of a scan that bears on some slices of the volume."""

import math
from typing import NamedTuple

import numpy as np

from odl_ddirli.projectors.rays import Rays

# Slices beside a slab that are solved with all their rays, and then dropped.
_OVERLAP = 6


class Window(NamedTuple):
    """All rays that meet the ``core`` slices, and all ``slices`` that those rays meet.

    The latter may lie beyond the user's grid, if the object goes on there.
    """

    core: range
    views: range
    rows: range
    slices: range

    @classmethod
    def of(cls, heights: np.ndarray, core: range, occupied: range) -> "Window":
        """``heights`` are those of the `Rays`. The object lies within ``occupied``."""
        first = max(core.start - _OVERLAP, occupied.start)
        stop = min(core.stop + _OVERLAP, occupied.stop)
        meets = (heights[1] > first - 1) & (heights[0] < stop)
        views, rows = (_span(meets.any(axis=other)) for other in (1, 0))
        low, high = heights[:, views.start : views.stop, rows.start : rows.stop]
        if meets.any():
            first = min(math.floor(max(low.min(), occupied.start)), core.start)
            stop = max(math.ceil(min(high.max() + 1, occupied.stop)), core.stop)
        return cls(core, views, rows, range(first, stop))

    def cut(self, rays: Rays) -> Rays:
        shape = *rays.volume_shape[:2], len(self.slices)
        own = rays.of_views(self.views).of_rows(self.rows)
        return own.on_grid((0, 0, self.slices.start), shape)

    @property
    def inside(self) -> slice:
        """Where the core lies among the slices."""
        first = self.core.start - self.slices.start
        return slice(first, first + len(self.core))


def _span(found: np.ndarray) -> range:
    """Return the range of what is found. If nothing is, some rays must serve."""
    places = np.flatnonzero(found).tolist() or [0]
    return range(places[0], places[-1] + 1)
