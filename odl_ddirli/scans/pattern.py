"""What a flat panel adds to a scan: specks, and a fixed pattern of uneven gain.

A fit would take much of that pattern for rings about the axis. But the mean of all
views is smooth along the cells, so only the panel can make it rough in both directions.
Arrays have the axes views, cells and rows.
"""

import math

import numpy as np
import scipy.ndimage

from odl_ddirli.noise.chance import chance_limit, robust_std
from odl_ddirli.scans.sinogram import median_of_known, running_median

# Rows on each side that show what a pixel should read.
_REACH, _SMOOTH = 7, 2.0
# In deviations of the pattern. What is larger is a part of the object, or a bad cell.
_LARGEST = 4.0
_STRIPS = 12
# The part of a shadow's own roughness that a fit may miss.
_EDGE = 0.5


def despeckled(views: np.ndarray) -> np.ndarray:
    """Return the median of three along the cells, and then along the rows."""
    for axis in -2, -1:
        places = np.arange(views.shape[axis])
        a, b = (views.take(places + step, axis, mode="clip") for step in (-1, 1))
        views = np.maximum(np.minimum(a, b), np.minimum(np.maximum(a, b), views))
    return views


def specks(view: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Return the pixels that stand out from all that happens around them."""
    smooth = despeckled(view)
    around = scipy.ndimage.morphological_gradient(smooth, 3)
    return abs(view - smooth) > around + chance_limit(view.size) * noise


def mean_view(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    counts = used.sum(axis=0)
    return values.sum(axis=0, dtype=float, where=used) / np.where(
        counts, counts, np.nan
    )


def has_pattern(even: np.ndarray, odd: np.ndarray) -> bool:
    """Whether the means of the even and of the odd views share a rough pattern."""
    if min(even.shape) <= _REACH:
        return False
    both = [np.diff(np.diff(even + sign * odd, 2, 0), 2, 1) for sign in (1, -1)]
    # Unlike an object's detail, it shows in all parts of the panel.
    strips = np.array_split(np.abs(both), min(_STRIPS, len(both[0]) // 2), axis=1)
    known = [strip for strip in strips if not np.isnan(strip).all()]
    sizes = [np.nanquantile(strip, 1 / 4, axis=(1, 2)) for strip in known]
    steady, passing = np.reshape(sizes, (-1, 2)).T
    # It must match the noise of the mean, or it would leave no mark.
    return bool(steady.size and (steady > math.sqrt(2) * passing).all())


def suspected_pattern(values: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Return the offsets that the data suggest, before there is a fit."""
    # A dense part passes each pixel quickly, and leaves no trace in the median.
    columns = zip(values.swapaxes(0, 1), used.swapaxes(0, 1), strict=True)
    view = np.array([median_of_known(np.where(u, v, np.nan)) for v, u in columns])
    rows = _usual(median_of_known(view - running_median(view, _REACH, axis=1)))
    offsets = rows + _usual(view - rows - running_median(view - rows, _REACH, axis=1))
    return _rough_part(offsets, despeckled(despeckled(view - rows)))


def pattern_in(excess: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Return the offsets, given the mean views of a fit and of what it leaves."""
    excess = _usual(excess)
    # A beam that is brighter on one side is no object's shadow, which turns.
    ramp = np.linspace(-1, 1, len(excess))[:, None]
    slopes = (ramp * excess).sum(axis=0) / (ramp**2).sum()
    beam = ramp * scipy.ndimage.gaussian_filter1d(slopes, _REACH)
    return _rough_part(excess, fitted) + beam


def _rough_part(offsets: np.ndarray, shadow: np.ndarray) -> np.ndarray:
    """Leave to the object what is smooth along rows, or at its ``shadow``'s edges."""
    both = np.nan_to_num([offsets, shadow])
    offsets, edges = both - scipy.ndimage.gaussian_filter1d(both, _SMOOTH, axis=2)
    variance = robust_std(offsets[offsets != 0]) ** 2 + np.finfo(float).tiny
    edges = _EDGE * scipy.ndimage.maximum_filter(abs(edges), 3)
    return offsets * (variance / (variance + edges.astype(float) ** 2))


def _usual(offsets: np.ndarray) -> np.ndarray:
    largest = _LARGEST * robust_std(offsets[offsets != 0])
    return np.where(abs(offsets) < largest, offsets, 0)
