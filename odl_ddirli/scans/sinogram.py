"""A sinogram as the checks see it: robustly smoothed, and with the air beside it."""

from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from odl_ddirli.noise.chance import chance_limit, robust_std
from odl_ddirli.noise.estimate import deviation_along

#: Up to this share of the views, odd ones are faults; more are a change of the beam.
FEW_VIEWS = 0.1
_BANDS = 40  # Parts of the detector; the two at each end may be air.


def spread_over(count: int, most: int = 64) -> np.ndarray:
    """Return at most so many evenly spread indices."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def median_of_known(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """Return ``np.nanmedian``, faster and with no warning."""
    ordered = np.sort(values, axis)
    count = np.count_nonzero(~np.isnan(values), axis, keepdims=True)
    low, high = (np.take_along_axis(ordered, i // 2, axis) for i in (count - 1, count))
    return ((low + high) / 2).squeeze(axis)


def running_median(values: np.ndarray, reach: int, axis: int = 0) -> np.ndarray:
    """Return the median of the known values within ``reach`` along an axis."""
    pad = [(reach, reach) if a == axis else (0, 0) for a in range(values.ndim)]
    padded = np.pad(values, pad, mode="reflect")
    return median_of_known(sliding_window_view(padded, 2 * reach + 1, axis), -1)


def stuck(values: np.ndarray) -> np.ndarray:
    """Return the cells whose reading hardly ever changes, while noise moves others.

    Zeros at the detector's ends are air. With the axes swapped, these are blank views.
    """
    steps = abs(np.diff(values, axis=0))
    pairs = (steps >= 0).sum(axis=0)
    changes = (steps > 0).sum(axis=0) / np.maximum(pairs, 1)
    live = changes > 1 / 4
    if not live.any() or np.quantile(changes[live], 0.05) < 3 / 4:
        return np.zeros(live.shape, bool)
    is_inner = (live.cumsum(axis=0) > 0) & (live[::-1].cumsum(axis=0)[::-1] > 0)
    return (
        ~live & (pairs > 3) & (is_inner | ((abs(values) > 0).sum(axis=0) > pairs / 2))
    )


def line_integrals(data: np.ndarray, hidden: np.ndarray, factor: Any) -> np.ndarray:
    """Return ``data / factor``, with NaN for unknown samples."""
    with np.errstate(invalid="ignore", divide="ignore"):
        values = np.divide(data, factor, dtype=float, order="C")
    values[hidden | np.isinf(values)] = np.nan
    return values


class Sinogram(NamedTuple):
    values: np.ndarray  # (views, cells); NaN where nothing is known.
    noise: float  # The typical deviation of a sample.
    low: float  # The extremes, without narrow peaks.
    high: float

    @classmethod
    def of(cls, plane: np.ndarray) -> "Sinogram | None":
        """Return a copy that faults do not sway, or None if too little is known."""
        plane = np.where(stuck(plane) | stuck(plane.T)[:, None], np.nan, plane)
        seen = ~np.isnan(np.fmax.reduce(plane))
        if seen.sum() < 8:
            return None
        noise = min(deviation_along(plane, axis) for axis in (0, 1))
        # Noise may be blurred along the detector. At its ends, views differ by no more.
        ends = deviation_along(plane[:, np.flatnonzero(seen)[[0, 1, -2, -1]]], 0)
        noise = max((value for value in (noise, ends) if value < np.inf), default=0.0)
        # The median also closes short gaps.
        values = running_median(plane.astype(np.float32), 2, axis=1).astype(float)
        values[:, (seen.cumsum() == 0) | (seen[::-1].cumsum()[::-1] == 0)] = np.nan
        # A single wild view must not set the scale.
        high = float(np.nanquantile(np.fmax.reduce(values, axis=1), 1 - FEW_VIEWS))
        low = float(np.nanquantile(np.fmin.reduce(values, axis=1), FEW_VIEWS))
        # Detail that moves, and is no larger than most views have, is the object's.
        detail = np.nan_to_num(plane - values)
        detail -= np.median(detail[spread_over(len(detail))], axis=0)
        largest = 2 * np.quantile(abs(detail).max(axis=1, where=seen, initial=0), 1 / 4)
        values += detail * (abs(detail) <= min(largest, high - low))
        # All views hold about the same mass.
        means = values[:, seen].mean(axis=1)
        jumps = abs(means - running_median(means, _run_length(len(means)), 0))
        usual = robust_std(jumps[jumps > 0]) + noise + 0.01 * (high - low)
        values[jumps > chance_limit(len(means)) * usual] = np.nan
        return cls(values, noise, low, high)

    @property
    def contrast(self) -> float:
        return self.high - self.low

    def ends(self) -> np.ndarray:
        """Return the means at the detector's ends, as [view, side, outer or inner]."""
        seen = self.values[:, ~np.isnan(np.fmax.reduce(self.values))]
        band = max(2, seen.shape[1] // _BANDS)
        sides = np.stack([seen[:, : 2 * band], seen[:, ::-1][:, : 2 * band]], axis=1)
        return sides.reshape(len(seen), 2, 2, band).mean(axis=3)

    def air(self) -> np.ndarray | None:
        """Return what each sample would read without the object; None if not seen.

        Air may change from view to view and tilt along the detector. But an object
        that overhangs the detector thickens inward, or moves from side to side.
        """
        ends, (views, cells) = self.ends(), self.values.shape
        levels = running_median(ends[..., 0].mean(axis=1), _run_length(views))
        known, ends = ~np.isnan(levels), ends[np.isfinite(ends).all(axis=(1, 2))]
        if not len(ends):
            return None
        levels = np.interp(np.arange(views), np.flatnonzero(known), levels[known])
        tilts, size = ends[:, 1, 0] - ends[:, 0, 0], np.sqrt(np.mean(levels**2))
        tilt, rise = np.median(tilts), np.median(np.diff(ends).mean(axis=1))
        # Uneven cells do not average out over the views.
        rings = deviation_along(median_of_known(self.values), 0)
        error = np.hypot(
            self.noise / np.sqrt(len(ends)), np.nan_to_num(rings, posinf=0)
        )
        # At this rate, a disc would be three times as wide as the detector.
        thickens = abs(rise) > 3 * error + size / min(_BANDS, cells / 2) / 5
        # A band's mean has less noise than a sample, and new noise in every view.
        jitter = min(deviation_along(tilts, 0), self.noise)
        # A panel that is offset for a wide field has the object's middle at one end.
        thickens |= abs(tilt) > self.contrast / 2
        if thickens or np.quantile(abs(tilts - tilt), 0.75) > 2 * jitter + size / 50:
            return None
        error = np.hypot(error, self.noise / np.sqrt(4 * _run_length(views)))
        air = levels[:, None] + tilt * np.linspace(-0.5, 0.5, cells)
        return air * (np.sqrt(np.mean(air**2)) > chance_limit(1) * error)


def _run_length(views: int) -> int:
    return max(round(FEW_VIEWS * views), 1)
