"""The noise in data, and the error of their model, from the data alone."""

import math

import numpy as np
import scipy.special

from odl_ddirli.core.layout import Layout

_ORDER = 3
# Model error is smooth and acts alike on many samples, so it counts for more than
# white noise of its size. And no measurement fits its model better than the floor.
_MODEL_ERROR_FACTOR, _FLOOR = 2.5, 0.002


def roughness(layout: Layout, row: np.ndarray) -> float:
    """Bound the deviation of white noise by the data's third differences.

    The median ignores edges. Stretches that are exactly flat, or marked
    with NaN, say nothing about the noise. Infinite if there are too few samples.
    """
    per_deviation = math.sqrt(math.comb(2 * _ORDER, _ORDER)) * scipy.special.ndtri(0.75)
    bounds, sizes = [], []
    for grid in layout.grids:
        values = row[grid.entries].reshape(grid.shape).astype(float)
        differences = [abs(np.diff(values, _ORDER, axis)) for axis in grid.axes]
        medians = [
            np.median(d[d > 0]) for d in differences if np.count_nonzero(d > 0) >= 8
        ]
        if medians:
            bounds.append(min(medians) / per_deviation)
            sizes.append(values.size)
    if not bounds:
        return math.inf
    variance = np.average(np.square(bounds), weights=sizes)
    return math.sqrt(variance * layout.reals_per_entry)


def effective_noise(rough: float, unexplained: float | None, size: float) -> float:
    """Combine two upper bounds on the noise into the deviation to work with.

    ``unexplained`` is the deviation of white noise that would leave as much residual
    as the data do under least squares; None if least squares fits anything. Its
    excess over ``rough`` is model error. ``size`` is the data's deviation.
    """
    if unexplained is None:
        white, model = (rough if math.isfinite(rough) else 0.01 * size), 0.0
    else:
        white = min(rough, unexplained)
        model = math.sqrt(unexplained**2 - white**2)
    return max(math.hypot(white, _MODEL_ERROR_FACTOR * model), _FLOOR * size)
