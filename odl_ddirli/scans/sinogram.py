"""A measured sinogram made fit for checks: gross faults out, short gaps filled."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

_SURVEY = 64  # Views that a statistic of the whole sinogram is taken from.


class Sinogram(NamedTuple):
    values: np.ndarray  # (views, cells); NaN where nothing is known.
    noise: float  # The typical deviation of a sample.
    low: float  # The extremes, without narrow peaks.
    high: float

    @property
    def contrast(self) -> float:
        return self.high - self.low


def spread_over(count: int, most: int = _SURVEY) -> np.ndarray:
    """Return at most so many evenly spread indices."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def median_of_five(rows: np.ndarray) -> np.ndarray:
    """Return the running median along the last axis, ten times as fast as SciPy's."""
    padded = np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(2, 2)], mode="reflect")
    a, b, c, d, e = (padded[..., i : i + rows.shape[-1]] for i in range(5))
    low = np.maximum(np.minimum(a, b), np.minimum(c, d))
    high = np.minimum(np.maximum(a, b), np.maximum(c, d))
    return np.maximum(np.minimum(low, high), np.minimum(np.maximum(low, high), e))


def plane_of(
    data: np.ndarray, hidden: np.ndarray, factor: float | np.ndarray, row: int | None
) -> np.ndarray:
    """Return ``data / factor``, with NaN for unknown samples; of 3-D data one row."""
    arrays = np.broadcast_arrays(data, hidden, factor)
    data, hidden, factor = (a[:, :, row] for a in arrays) if data.ndim == 3 else arrays
    with np.errstate(invalid="ignore", divide="ignore"):
        plane = np.divide(data, factor, dtype=float, order="C")
    plane[hidden | np.isinf(plane)] = np.nan
    return plane


def tidy(plane: np.ndarray) -> Sinogram | None:
    """Return a mended copy, or None if too few samples are known."""
    views = np.flatnonzero(~np.isnan(np.fmax.reduce(plane, axis=1)))
    if plane.shape[1] < 8 or not views.size:
        return None
    rows = plane[views[spread_over(len(views))]]
    noise, rows = noise_of(rows), filled(rows, np.inf)
    smooth = median_of_five(rows)
    if np.isnan(smooth).all():
        return None
    # A single wild view must not set the scale.
    high = float(np.nanquantile(np.fmax.reduce(smooth, axis=1), 0.9))
    low = float(np.nanquantile(np.fmin.reduce(smooth, axis=1), 0.1))
    contrast = high - low

    good = plane.copy()
    good[:, _bad_cells(rows, smooth, noise + 0.005 * contrast)] = np.nan
    good[_spikes(filled(good, np.inf), noise, contrast)] = np.nan
    values = filled(good, 5 * noise + 0.5 * contrast)
    values[_lost_views(filled(good, np.inf), noise, contrast)] = np.nan
    return None if np.isnan(values).all() else Sinogram(values, noise, low, high)


def noise_of(rows: np.ndarray) -> float:
    bends = abs(np.diff(rows, 2, axis=1))
    bends = bends[np.isfinite(bends)]
    return float(np.median(bends) / (0.6745 * np.sqrt(6))) if bends.size else 0.0


def filled(rows: np.ndarray, steepest: float) -> np.ndarray:
    """Interpolate along the detector over short gaps, except across steep edges."""
    holes = np.flatnonzero(np.isnan(rows))
    if not holes.size:
        return rows
    cells, flat = rows.shape[1], rows.flatten()
    is_first = (np.diff(holes, prepend=-2) > 1) | (holes % cells == 0)
    firsts = np.flatnonzero(is_first)
    lengths = np.diff(firsts, append=len(holes))
    before, after = holes[firsts] - 1, holes[firsts] + lengths
    at_start, at_end = (before + 1) % cells == 0, after % cells == 0
    left = flat[np.where(at_start, after, before) % flat.size]
    right = flat[np.where(at_end, before, after) % flat.size]
    is_safe = (lengths <= max(4, cells // 100)) & (abs(right - left) <= steepest)
    slopes = np.where(is_safe, right - left, np.nan)
    gap = np.cumsum(is_first) - 1
    flat[holes] = left[gap] + (slopes / (lengths + 1))[gap] * (holes - before[gap])
    return flat.reshape(rows.shape)


def _spikes(values: np.ndarray, noise: float, contrast: float) -> np.ndarray:
    """Return the narrow peaks that are huge, or absent from the views around."""
    heights = np.zeros((len(values) + 2, values.shape[1] + 4), np.float32)
    inner = heights[1:-1, 2:-2]
    for start in range(0, len(values), _SURVEY):  # Blocks stay in the cache.
        block = values[start : start + _SURVEY]
        inner[start : start + _SURVEY] = abs(block - median_of_five(block))
    spikes = inner > 5 * noise + 0.03 * contrast
    views, cells = np.nonzero(spikes)
    around = np.fmax.reduce(
        [heights[views + i, cells + j] for i in (0, 2) for j in range(5)]
    )
    # A thin shell's peaks jump between cells, but nearly every view has one.
    usual = np.quantile(np.fmax.reduce(heights[1:-1], axis=1), 0.25)
    limit = 5 * noise + np.fmin(np.fmax(3 * around, 2 * usual), contrast)
    spikes[views, cells] = inner[views, cells] > limit
    return spikes


def _bad_cells(rows: np.ndarray, smooth: np.ndarray, noise: float) -> np.ndarray:
    """Return which cells are stuck, or stand out from their neighbours throughout."""
    if len(rows) < 5:
        return np.zeros(rows.shape[1], bool)
    steps = np.sort(
        np.nan_to_num(abs(rows - np.roll(rows, len(rows) // 3, axis=0))), axis=0
    )
    swing = steps[3 * len(steps) // 4]
    usual = scipy.ndimage.median_filter(swing, max(11, len(swing) // 10), mode="mirror")
    # Air in exact data is constant too, but reads zero or lies at the detector's ends.
    moving = np.cumsum(swing > 0)
    frozen = (swing == 0) & (moving > 0) & (moving < moving[-1]) & (rows[0] != 0)
    excess = np.sort(np.nan_to_num(rows - smooth), axis=0)
    third = len(rows) // 3
    lasting = np.maximum(excess[third], -excess[-1 - third])
    # On a slope, a bad cell also makes its neighbours stand out a little.
    worst_near = scipy.ndimage.maximum_filter1d(lasting, 5)
    stands_out = lasting > np.maximum(2 * noise, worst_near / 2)
    return frozen | (swing < 0.1 * usual) | stands_out


def _lost_views(values: np.ndarray, noise: float, contrast: float) -> np.ndarray:
    """Return which views have a mean unlike that of the views around them."""
    seen = ~np.isnan(np.fmax.reduce(values))
    if len(values) < 12 or not seen.any():
        return np.zeros(len(values), bool)
    means = (values if seen.all() else values[:, seen]).mean(axis=1)
    whole = np.flatnonzero(np.isfinite(means))
    lost = np.zeros(len(values), bool)
    if whole.size:
        usual = scipy.ndimage.median_filter(means[whole], 11, mode="mirror")
        jumps = abs(means[whole] - usual)
        lost[whole] = jumps > 10 * np.median(jumps) + noise + 0.01 * contrast
    return lost
