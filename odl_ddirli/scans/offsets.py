"""What a detector's cells, and a beam that drifts, add to a scan.

Both are random effects: their variance is read off an early residual, and they then
follow the residual, each as far as that variance and its own error allow.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from odl_ddirli.noise.chance import chance_limit, effect_variance, robust_std
from odl_ddirli.noise.estimate import deviation_along, sampling_error
from odl_ddirli.scans.sinogram import (
    FEW_VIEWS,
    Sinogram,
    median_of_known,
    running_median,
)
from odl_ddirli.scans.stripes import PARTS, WIDTH

# A drift of less than this part of the noise leaves no mark on the image.
_FAINT = 0.25


class Means(NamedTuple):
    """The level of each cell or view; its error by noise, and by its parts' scatter."""

    values: np.ndarray
    chance: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, excess: np.ndarray, noise: np.ndarray, scatter: Any) -> "Means":
        """Take medians along the first axis. NaN is unknown."""
        parts = np.array_split(excess, min(PARTS, len(excess)))
        medians = np.array([median_of_known(part) for part in parts])
        values, counts = median_of_known(medians), (~np.isnan(excess)).sum(axis=0)
        # A median's variance is π/2 times a mean's.
        chance = noise.mean(axis=0) * np.sqrt(np.pi / 2 / np.maximum(counts, 1))
        errors = np.fmax(chance, scatter(abs(medians - values)))
        return cls(np.nan_to_num(values), chance, np.where(counts > 2, errors, np.inf))


def cell_means(excess: np.ndarray, noise: np.ndarray) -> Means:
    """Return what each cell has more than its neighbours."""
    means = Means.of(excess, noise, median_of_known)
    return means._replace(values=means.values - running_median(means.values, WIDTH + 1))


class Offsets:
    """Arrays have the axes views, cells and rows. ``excess`` is data less F(u)."""

    def __init__(self, values: np.ndarray) -> None:
        self.air: Any = 0.0
        self.of_cells = np.zeros_like(values[0])
        self.of_views = np.zeros_like(values[:, :1, :1])
        self.ring_variance = 0.0
        self._cell_shares: Any = 0.0
        self._view_limits: Any = 0.0

    @property
    def of_beam(self) -> np.ndarray:
        return self.air + self.of_views

    def find_air(self, values: np.ndarray, excess: np.ndarray) -> bool:
        """Take what air reads for the beam's level, unless the image explains it."""
        sinogram = Sinogram.of(median_of_known(values, axis=2))
        if sinogram is None or (air := sinogram.air()) is None:
            return False
        left = sinogram._replace(values=median_of_known(excess, axis=2)).ends()[..., 0]
        level = np.where(np.isnan(left), 0, air[:, [0, -1]])
        if np.nansum(left * level) > np.sum(level**2) / 10:
            self.air = air[..., None].astype(values.dtype)
        return bool(np.any(self.air))

    def find_rings(
        self, excess: np.ndarray, noise: np.ndarray, edges: np.ndarray, axis: float
    ) -> None:
        """``edges`` are what round edges of the object may leave in each cell."""
        cells = cell_means(excess, noise)
        # What the two halves of the scan have in common is steady, and the rest not.
        first, last = map(median_of_known, np.array_split(excess, 2))
        steady, passing = (deviation_along(first + s * last, 0, 2) / 2 for s in (1, -1))
        passing = max(passing, np.median(cells.chance))
        limit = passing * np.exp(chance_limit(1) * sampling_error(first.size) / 2)
        is_uneven = np.hypot(limit, np.median(edges)) < steady < np.inf
        is_uneven = is_uneven and _is_lopsided(cells.values, axis)
        self.ring_variance = variance = steady**2 - passing**2 if is_uneven else 0.0
        self._cell_shares = variance / (variance + cells.chance**2 + edges**2)

    def find_drift(self, excess: np.ndarray, noise: np.ndarray) -> None:
        rest, noise = (a.reshape(len(a), -1).T for a in (excess - self.air, noise))
        # A drift shows in all parts of the detector.
        views = Means.of(rest, noise, np.fmax.reduce)
        means = views.values - np.median(views.values)
        errors = np.maximum(views.errors / 2, _FAINT * noise.mean(axis=0))
        variance = effect_variance(means, errors, 1.5 * FEW_VIEWS)
        limit = chance_limit(len(means)) * np.sqrt(variance + errors**2)
        # A view beyond that limit is bad, and no part of a drift.
        limit = np.where(abs(means) < limit, limit, 0)
        self._view_limits = limit if variance else 0.0

    def review_drift(self, noise: np.ndarray) -> None:
        if self.of_views.std() < _FAINT * noise.mean():
            self._view_limits, self.of_views[...] = 0.0, 0

    def follow(self, excess: np.ndarray, free: np.ndarray) -> None:
        """Fit the offsets anew. Those of the ``free`` cells may have any size."""
        if self.ring_variance or free.any() or self.of_cells.any():
            counts = np.maximum((~np.isnan(excess)).sum(axis=0), 1)
            means = np.nansum(excess - self.of_beam, axis=0) / counts
            faint = _independent_part(means * ~free, self.ring_variance)
            most = 3 * np.sqrt(self.ring_variance)
            faint = np.clip(faint * self._cell_shares, -most, most)
            self.of_cells[...] = np.where(free, means, faint)
        if np.any(self._view_limits) or self.of_views.any():
            rest = (excess - self.air - self.of_cells).reshape(len(excess), -1)
            means = median_of_known(rest, axis=1)
            means = np.clip(
                means - median_of_known(means), -self._view_limits, self._view_limits
            )
            np.copyto(
                self.of_views[:, 0, 0],
                means,
                where=~np.isnan(means),
                casting="same_kind",
            )


def _independent_part(means: np.ndarray, variance: float) -> np.ndarray:
    """Damp the frequencies at which the means exceed independent offsets.

    The excess is what the image has yet to explain. Twice the variance allows for the
    scatter of a spectrum.
    """
    spectrum, most = scipy.fft.dct(means, axis=0, norm="ortho"), 2 * variance
    power = scipy.ndimage.gaussian_filter1d(spectrum**2, len(means) / 16, axis=0)
    spectrum *= np.divide(most, power, out=np.ones_like(power), where=power > most)
    return scipy.fft.idct(spectrum, axis=0, norm="ortho")


def _is_lopsided(means: np.ndarray, axis: float) -> bool:
    """Whether offsets differ across the axis, as those of a round object do not."""
    profile = np.clip(means, -3 * robust_std(means), 3 * robust_std(means))
    mirrored = np.sum([np.convolve(row, row) for row in profile.T], axis=0)
    is_near = abs(np.arange(len(mirrored)) - 2 * axis) <= WIDTH
    return bool(mirrored.max(where=is_near, initial=0) < np.sum(profile**2) / 2)
