"""The noise in data, and whether it grows with the signal, from the data alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.special

from odl_ddirli.core.layout import Grid, Layout
from odl_ddirli.core.smoothing import smoothed

# Differences of the first order measure the noise. Those of the second give the same
# figure only if the signal is in neither.
_ORDER, _HIGHER_ORDER = 3, 6
_MAX_SAMPLES, _MAX_BINS, _PER_BIN = 2**18, 16, 150
# The variance of the log of a variance, estimated by the median from one difference.
# It is 5.4 for independent ones, and neighbours overlap.
_SCATTER = 9.0
# A variance that changes by less than this factor is not worth weights.
_WORTH = 2.0


Law = Callable[[np.ndarray], np.ndarray]


class Roughness(NamedTuple):
    """An upper bound on white noise, and whether it is tight."""

    deviation: float
    is_tight: bool


def _differences(values: np.ndarray, axis: int, order: int) -> np.ndarray:
    """Return sizes whose median is the deviation of white noise; NaN where unknown.

    Stretches that are exactly flat say nothing about the noise.
    """
    sizes = abs(np.diff(values, order, axis))
    sizes /= math.sqrt(math.comb(2 * order, order)) * scipy.special.ndtri(0.75)
    sizes[sizes == 0] = np.nan
    return sizes


def _thinned(values: np.ndarray) -> np.ndarray:
    stride = 1 + values.size // _MAX_SAMPLES
    while any(math.gcd(stride, length) > 1 for length in values.shape):
        stride += 1
    return values.ravel()[::stride]


def _median(sizes: np.ndarray) -> float:
    known = sizes[sizes > 0]
    return float(np.median(known)) if known.size >= 8 else math.inf


def deviation_along(values: np.ndarray, axis: int, order: int = _ORDER) -> float:
    """Return the noise that differences along an axis show; infinite for too few."""
    return _median(_thinned(_differences(values, axis, order)))


def roughness(layout: Layout, row: np.ndarray, pick: Callable = min) -> Roughness:
    """Bound the deviation of white noise by the third differences of a row.

    ``pick`` chooses among the axes. The bound is tight if all axes and both orders
    agree, as for noise alone. Samples that are NaN are passed over. With too few, the
    bound is infinite.
    """
    bounds, sizes, is_tight = [], [], True
    for grid in layout.grids:
        values = row[grid.entries].reshape(grid.shape).astype(float)
        along = [deviation_along(values, axis) for axis in grid.axes]
        bound = pick(filter(math.isfinite, along), default=math.inf)
        if math.isfinite(bound):
            medians = [deviation_along(values, a, _HIGHER_ORDER) for a in grid.axes]
            spread = max(bound, *medians) / min(bound, *medians)
            # Data that are as rough as they are large may have no smooth signal.
            is_tight &= spread < 1.04 and bound < 0.5 * float(np.nanstd(values))
            bounds.append(bound)
            sizes.append(values.size)
    if not bounds:
        return Roughness(math.inf, False)
    variance = np.average(np.square(bounds), weights=sizes)
    return Roughness(math.sqrt(variance * layout.reals_per_entry), bool(is_tight))


def sampling_error(count: float) -> float:
    """Return the deviation of the log of a variance that so many differences gave."""
    return math.sqrt(_SCATTER / count)


def is_noiseless(layout: Layout, row: np.ndarray) -> bool:
    """Whether a row is exactly flat nearly everywhere, also where it is not zero."""
    flat, lit = 0, 0
    for grid in layout.grids:
        values = row[grid.entries].reshape(grid.shape)
        steps = np.diff(values, axis=grid.axes[-1])
        is_lit = np.isfinite(steps) & (np.delete(values, 0, grid.axes[-1]) != 0)
        flat += int(np.count_nonzero(is_lit & (steps == 0)))
        lit += int(np.count_nonzero(is_lit))
    return flat > 0.8 * lit > 0


class Growth(NamedTuple):
    """Each sample's deviation, and the signal, if the variance is linear in that."""

    deviations: np.ndarray
    linear_in: np.ndarray | None


def varying_deviations(layout: Layout, row: np.ndarray) -> Growth | None:
    """Return each sample's deviation if it clearly grows with the signal, else None.

    The variance of counts is linear in the signal, and that of their logarithm is
    exponential. The signal is the smoothed data, since weights from the data
    themselves would correlate with the noise. Samples that are NaN are passed over.
    """
    if len(layout.grids) > 1 or layout.is_complex:
        return None
    grid = layout.grids[0]
    values = row.reshape(grid.shape).astype(float)
    bound, axis = min((deviation_along(values, axis), axis) for axis in grid.axes)
    if not math.isfinite(bound):
        return None
    signal = _smoothed(values, grid)
    bins = _binned(values, signal, axis)
    if bins is None:
        return None
    centres, logs, error = bins
    low, high = centres[0], centres[-1]
    places = (centres - low) / (high - low)
    fits = [_fit_exponential(places, logs), _fit_linear(places, logs)]
    law = min(fits, key=lambda law: np.sum((law(places) - logs) ** 2))
    missed, varied = (
        np.sum((law(places) - logs) ** 2),
        np.sum((logs - logs.mean()) ** 2),
    )
    is_clear = varied - missed > 25 * error**2
    follows = missed < 0.1 * varied + 2 * len(logs) * error**2
    if not (
        is_clear and follows and np.diff(law(places[[0, -1]]))[0] > math.log(_WORTH)
    ):
        return None
    # Beyond the bins the law is a guess, so the weights there rise only a little.
    all_logs = law((signal.ravel() - low) / (high - low))
    deviations = np.exp(np.clip(all_logs, logs.min() - 0.5, logs.max() + 8) / 2)
    return Growth(deviations, signal.ravel() if law is fits[1] else None)


def _smoothed(values: np.ndarray, grid: Grid) -> np.ndarray:
    known = np.isfinite(values)
    total = smoothed(np.where(known, values, 0), grid, 1.0)
    if known.all():
        return total
    share = smoothed(known.astype(float), grid, 1.0)
    return total / np.maximum(share, 1e-9)


def _binned(
    values: np.ndarray, signal: np.ndarray, axis: int
) -> tuple[np.ndarray, np.ndarray, float] | None:
    """Return the signal and the log variance in bins, and the latter's error."""
    length = values.shape[axis] - _HIGHER_ORDER

    def middle(array: np.ndarray) -> np.ndarray:
        first = (array.shape[axis] - length) // 2
        return _thinned(array.take(np.arange(first, first + length), axis))

    if length < 1:
        return None
    sizes = [middle(_differences(values, axis, n)) for n in (_ORDER, _HIGHER_ORDER)]
    table = np.array([middle(signal), *sizes])
    table = table[:, np.isfinite(table).all(axis=0)]
    count = min(_MAX_BINS, table.shape[1] // _PER_BIN)
    if count < 4:
        return None
    groups = np.array_split(table[:, np.argsort(table[0])], count, axis=1)
    centres, lower, higher = np.array([np.median(g, axis=1) for g in groups]).T
    error = sampling_error(table.shape[1] / count)
    # Where the signal shows in the differences, it would pass for growing noise.
    excess = 2 * np.log(lower / higher)
    is_noise = excess < 0.06 + error
    if is_noise.mean() < 0.75 or excess[count // 2 :].mean() > 0.06 + error / 2:
        return None
    if not np.ptp(centres[is_noise]) > 0:
        return None
    return centres[is_noise], np.log(lower * higher)[is_noise], error


def _fit_exponential(places: np.ndarray, logs: np.ndarray) -> Law:
    return np.polynomial.Polynomial.fit(places, logs, 1)


def _fit_linear(places: np.ndarray, logs: np.ndarray) -> Law:
    def law(ends: np.ndarray, places: np.ndarray) -> np.ndarray:
        first, last = np.exp(ends - logs[0])
        line = first + (last - first) * places
        return logs[0] + np.log(np.maximum(line, min(first, last) / 2))

    ends = scipy.optimize.least_squares(
        lambda ends: law(ends, places) - logs, logs[[0, -1]], method="lm"
    ).x
    return lambda places: law(ends, places)
