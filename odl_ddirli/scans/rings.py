"""The offsets that cells of uneven gain add to every view, and that become rings.

The second difference along the detector, taken in most views alike, is either such
an offset or a part of the object that stays at its cell. The object's parts are told
by being broad, by lying on the axis, or by showing on both sides of it.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.ndimage

_BLOCKS = 8  # Runs of views, of which all but two must agree.
_STENCIL = np.array([1.0, -2.0, 1.0])
_REWEIGHTINGS = 12


class Rings(NamedTuple):
    offsets: np.ndarray
    marked: np.ndarray  # The cells that stand out from the others.


def median_of_known(values: np.ndarray) -> np.ndarray:
    """Return ``np.nanmedian`` along the first axis, faster and with no warning."""
    ordered = np.sort(values, axis=0)
    count = np.count_nonzero(~np.isnan(values), axis=0)[None]
    low, high = (np.take_along_axis(ordered, i // 2, 0)[0] for i in (count - 1, count))
    return (low + high) / 2


def mirrored(values: np.ndarray, axis: float) -> np.ndarray:
    """Return per cell the values of the two cells across the axis, the nearer first."""
    places = 2 * axis - np.arange(len(values))
    near = np.rint(places)
    cells = np.array([near, near + np.sign(np.round(places - near, 1))], int)
    inside = (cells >= 0) & (cells < len(values))
    inside = inside.reshape(inside.shape + (1,) * (values.ndim - 1))
    return np.where(inside, values[cells % len(values)], np.nan)


def find_rings(plane: np.ndarray, axis: float, still: float, limit: float) -> Rings:
    """Return the offsets in a sinogram that has NaN for unknown samples.

    The rotation axis is at the cell ``axis``, and within ``still`` cells of it a point
    may not seem to move. An offset of ``limit`` standard errors is no chance.
    """
    cells = plane.shape[1]
    none = Rings(np.zeros(cells), np.zeros(cells, bool))
    if len(plane) < _BLOCKS:
        return none
    bends, errors = _lasting_bends(plane)
    known = np.isfinite(errors)
    if known.sum() < 8:
        return none
    broad = abs(scipy.ndimage.gaussian_filter1d(bends, 2.0))
    across = mirrored(np.where(known, bends, np.nan), axis - 1)
    common = _common_variance((bends - across[0]) / np.sqrt(2), errors)

    # What rings of the common size would show by chance proves no object.
    chance = np.sqrt(6 * common)
    shared = np.minimum(abs(bends), np.fmax.reduce(across * np.sign(bends)))
    is_blind = np.isnan(mirrored(bends, axis - 1)[0])
    shared = np.where(is_blind, abs(bends), np.nan_to_num(shared))
    on_axis = abs(np.arange(1, cells - 1) - axis) < 0.5
    shared[on_axis] = 0
    of_object = np.maximum(shared - 2 * chance, 3 * broad - 0.2 * chance).clip(0)
    weights = 1 / (errors**2 + scipy.ndimage.maximum_filter1d(of_object, 3) ** 2)
    weights[on_axis] = 0
    if not common and (bends**2 * weights).max() < limit**2 / 3:
        return none

    # Reweighting leaves few cells with a large offset.
    tiny = 1e-6 * np.median(errors[known]) ** 2
    is_free = abs(np.arange(cells) - axis) > still
    extra = np.full(cells, abs(bends).max() ** 2)
    for _ in range(_REWEIGHTINGS):
        extra = _solve(bends, weights, tiny + common + is_free * extra) ** 2
    precision = np.convolve(weights, _STENCIL**2)
    marked = is_free & (extra * precision > limit**2 * (1 + common * precision))
    offsets = _solve(bends, weights, tiny + common + marked * extra)
    return Rings(offsets if common else offsets * marked, marked)


def _lasting_bends(plane: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the second differences that most views share, and their errors."""
    bends = np.diff(plane, 2, axis=1)
    blocks = np.array([median_of_known(b) for b in np.array_split(bends, _BLOCKS)])
    lasting = median_of_known(blocks)
    scatter = np.sort(abs(blocks - lasting), axis=0)[-3] / 2
    pairs = np.arange(0, len(bends) - 1, 1 + len(bends) // 64)
    noise = median_of_known(abs(bends[pairs + 1] - bends[pairs])) / (0.6745 * 2**0.5)
    errors = np.maximum(scatter, 1.4 * noise / np.sqrt(len(bends)))
    errors = np.maximum(errors, 1e-4 * np.nanmax(abs(plane[pairs]), initial=0))
    known = errors > 0
    return np.where(known, lasting, 0.0), np.where(known, errors, np.inf).astype(float)


def _common_variance(lopsided: np.ndarray, errors: np.ndarray) -> float:
    """Return the variance of the offsets that all cells have, or 0 if none is proven.

    No object that turns has lasting bends that differ on the two sides of the axis.
    """
    known = np.isfinite(lopsided + errors)
    squares, variances = lopsided[known] ** 2 / 0.6745**2, errors[known] ** 2
    if known.sum() < 16 or np.median(squares / variances) < 1 + 12 / known.sum() ** 0.5:
        return 0.0
    return max(float(np.median(squares - variances)), 0.0) / 6


def _solve(bends: np.ndarray, weights: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the likeliest offsets of these variances, given their weighted bends."""
    bands = np.zeros((3, len(variances)))
    bands[0] = np.convolve(weights, _STENCIL**2) + 1 / variances
    bands[1, :-1] = np.convolve(weights, [-2.0, -2.0])
    bands[2, :-2] = weights
    pulls = np.convolve(weights * bends, _STENCIL)
    return scipy.linalg.solveh_banded(bands, pulls, lower=True)
