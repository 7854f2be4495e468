"""Single samples that a fit cannot explain, for any operator."""

import itertools
import math

import numpy as np
import scipy.special

from odl_ddirli.core.layout import Grid

#: The chance that Gaussian noise alone raises a flag anywhere in the data.
FALSE_ALARM = 1e-3
#: An outlier is so many times what is large around it.
ISOLATION = 2.5
_SAMPLE = 2**15  # Values that a quantile is taken from.
# The least and the most that a fit is taken to miss of the steps between samples.
_SHARES = 0.004, 0.25


def chance_limit(count: int) -> float:
    """Return the deviations that none of so many Gaussian numbers should exceed."""
    return float(-scipy.special.ndtri(FALSE_ALARM / (2 * max(count, 1))))


def scores(
    grid: Grid, residual: np.ndarray, fitted: np.ndarray, deviations: np.ndarray
) -> np.ndarray:
    """Return the residual's size over what is usual for each sample, shaped as a grid.

    Usual is the noise, or the bulk of the residual if that is larger. Where the
    ``fitted`` data are steep, pixels fail to render an edge; how much that adds is
    read off the steepest samples. A sample of infinite deviation scores 0.
    """
    sizes, fitted, deviations = (
        row[grid.entries].reshape(grid.shape)
        for row in (abs(residual), fitted, deviations)
    )
    sizes, steps = sizes / deviations, _steps(fitted, grid.axes) / deviations
    known = np.flatnonzero(np.isfinite(deviations))
    if not known.size:
        return sizes
    if known.size > _SAMPLE:
        known = known[np.random.default_rng(0).integers(known.size, size=_SAMPLE)]
    some_sizes, some_steps = sizes.ravel()[known], steps.ravel()[known]
    bulk = max(float(np.median(some_sizes)) / 0.6745, 1.0)
    steepest = np.argsort(some_steps)[-max(known.size // 50, 16) :]
    shares = some_sizes[steepest] / np.maximum(some_steps[steepest], bulk)
    share = float(np.clip(np.quantile(shares, 0.8) / 1.28, *_SHARES))
    return sizes / np.maximum(share * steps, bulk)


def _steps(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    """Return each sample's largest difference from a neighbour."""
    largest = np.zeros_like(values)
    for axis in axes:
        steps = np.moveaxis(abs(np.diff(values, axis=axis)), axis, 0)
        view = np.moveaxis(largest, axis, 0)
        for side in view[1:], view[:-1]:
            np.maximum(side, steps, out=side)
    return largest


def isolated(grid: Grid, sizes: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return which samples ``among`` some stand far above those around them.

    What a model misses is spread over neighbours. So is a part of each outlier, which
    is why only the peaks are taken.
    """
    around = _around(grid, sizes, among)
    least = np.maximum(ISOLATION * _large(around), around.max(axis=1) / 2)
    found = np.zeros(sizes.shape, bool)
    found[among] = sizes[among] > least
    return found


def spikes(grid: Grid, data: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return which samples ``among`` some differ from neighbours that agree."""
    around = _around(grid, data, among)
    middle = np.median(around, axis=1)
    spread = _large(abs(around - middle[:, None]))
    found = np.zeros(data.shape, bool)
    found[among] = abs(data[among] - middle) > ISOLATION * spread
    return found


def _around(grid: Grid, values: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Return a row of neighbours for each of the samples."""
    axes = [axis for axis in grid.axes if values.shape[axis] > 1][-3:]
    far = {1: 6, 2: 2}.get(len(axes), 1)
    reach = [far * (axis in axes) for axis in range(values.ndim)]
    if not axes:
        return np.zeros((np.count_nonzero(among), 2))
    padded = np.pad(values, [(r, r) for r in reach], mode="wrap")
    shifts = np.array(list(itertools.product(*(range(2 * r + 1) for r in reach))))
    shifts = shifts[(shifts != reach).any(axis=1)]
    corners = np.ravel_multi_index(np.nonzero(among), padded.shape)[:, None]
    return padded.ravel()[corners + np.ravel_multi_index(shifts.T, padded.shape)]


def _large(rows: np.ndarray) -> np.ndarray:
    """Return what is large in each row, a sixth of which may be outliers too."""
    return np.sort(rows, axis=1)[:, -1 - math.ceil(rows.shape[1] / 6)]
