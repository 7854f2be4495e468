"""What is wrong with a row of data, as the residual of a fit shows it."""

import itertools
from typing import Any

import numpy as np

from odl_ddirli.core.layout import Grid, Layout
from odl_ddirli.noise.chance import chance_limit, robust_std

#: A fault is so many times the residual around it; a model's error is spread out.
ISOLATION = 2.5


class Faults:
    """Outliers, under any operator. A scan knows more kinds.

    The data are F(u) + ``offsets`` + noise, but for the samples ``left_out``. A sample
    is first a suspect. It stays out only if a fit without it contradicts it.
    """

    def __init__(self, layout: Layout, data: np.ndarray, given: np.ndarray) -> None:
        self.layout, self.data, self.given = layout, data, given
        self.left_out = self.outliers = self._suspected = np.zeros(data.shape, bool)
        self.offsets: Any = 0.0

    def subtract(self, known: np.ndarray) -> None:
        """Take a part of the data away that the image need not explain."""
        self.data = self.data - known

    def for_first_fit(self, fitted: np.ndarray) -> np.ndarray:
        """Return data that lead on from an earlier F(u), but not into a fault."""
        return self.data

    def suspect(self, fitted: np.ndarray, deviations: np.ndarray) -> None:
        """Leave out what a rough fit F(u) casts doubt on."""
        self.review(fitted, deviations, np.zeros_like(self.given))

    def follow(self, fitted: np.ndarray, skipped: np.ndarray) -> None:
        """Fit the offsets to what F(u) leaves of the samples not ``skipped``."""

    def review(
        self, fitted: np.ndarray, deviations: np.ndarray, held_out: np.ndarray
    ) -> bool:
        """Judge the suspects by a fit without them; say whether there are new ones."""
        sizes = abs(self.data - fitted) / deviations * self.given
        seen = self.given & ~held_out & ~self.outliers
        # What a fit has not seen errs more, and is compared with its like.
        least = max(robust_std(sizes[seen]), 1)
        bulk = np.where(seen, least, max(robust_std(sizes[held_out]), least))
        # A fit spreads each outlier over other samples, so the largest go first.
        largest = seen * sizes.max(where=seen & ~self._suspected, initial=0)
        found = sizes > np.maximum(chance_limit(sizes.size) * bulk, largest / 2)
        found &= self.outliers | (seen & ~self._suspected)
        for grid in self.layout.grids:
            if (among := found[grid.entries]).any():
                size, value, noise = (
                    row[grid.entries][among] for row in (sizes, fitted, deviations)
                )
                others = _around(grid, (sizes * seen)[grid.entries], among)
                usual = np.quantile(others, 0.8, axis=1, method="higher")
                # A fit falls a little short of a true peak.
                peak = value - np.median(_around(grid, fitted[grid.entries], among), 1)
                among[among] = size > ISOLATION * (usual + abs(peak) / noise / 10)
        reals = self.layout.reals_per_entry
        found = found.reshape(-1, reals).any(axis=1).repeat(reals)
        is_new = bool((found & ~self._suspected).any())
        self.left_out = self.outliers = found
        self._suspected = self._suspected | found
        return is_new

    def summary(self) -> dict[str, Any]:
        """Return the entries of a result's ``parameters``."""
        reals = self.layout.reals_per_entry
        outliers = self.outliers[::reals].reshape(self.layout.shape or -1)
        return {
            "set_aside": int(np.count_nonzero(self.left_out[::reals])),
            "outliers": indices(outliers),
            **{f"{kind}_cells": [] for kind in ("bad", "uneven", "doubtful")},
            "bad_views": [],
            "ring_level": 0.0,
            "drift_level": 0.0,
        }


def indices(found: np.ndarray) -> list[Any]:
    return (np.argwhere(found) if found.ndim > 1 else np.flatnonzero(found)).tolist()


def _around(grid: Grid, values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return a row of about two dozen neighbours for each of the samples."""
    axes = [axis for axis in grid.axes if grid.shape[axis] > 1][-3:]
    far = {1: 6, 2: 2}.get(len(axes), 1)
    reach = [far * (axis in axes) for axis in range(len(grid.shape))]
    shifts = [
        s for s in itertools.product(*(range(-r, r + 1) for r in reach)) if any(s)
    ]
    if not shifts:
        return np.zeros((np.count_nonzero(among), 1))
    places = np.array(np.nonzero(among.reshape(grid.shape)))[..., None]
    places = places + np.transpose(shifts)[:, None]
    return values[np.ravel_multi_index(tuple(places), grid.shape, mode="wrap")]
