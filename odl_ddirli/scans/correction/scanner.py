"""A model of what a scanner does to ideal data, and its robust fit to pairs.

    measured = offset + gain · shift(blur(scale · curve(ideal))) + noise

The model runs from the ideal data to the measured, and is inverted afterwards. A fit
in the other direction would have the noise in its regressors, which flattens the curve
and turns the filter into a smoother.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import scipy.interpolate
import scipy.linalg
import scipy.ndimage
import scipy.optimize

from odl_ddirli.scans.correction.correction import Correction
from odl_ddirli.scans.correction.detector import (
    filtered,
    from_spectrum,
    gaussian_response,
    shifted,
    spectrum,
)

_ROUNDS = 6
_TABLE_SIZE = 257
_SPLINE_PIECES = 6
# Limits on how much the inverse may amplify noise: in the curve (relative to its mean
# slope), at one frequency, and in one cell, which counts as dead beyond it.
_MAX_SLOPE, _MAX_SHARPENING, _MAX_GAIN = 30, 3, 4
# Cells this far apart, or more, differ by shading rather than by their own gain.
_SHADING_CELLS = 15


class Views(NamedTuple):
    """Views of the training pairs, on the first axis of each array."""

    ideal: np.ndarray
    measured: np.ndarray
    #: False for the samples to ignore.
    usable: np.ndarray
    #: The number of each view's pair.
    pair: np.ndarray


def outlier_level(errors: np.ndarray, ideal: np.ndarray) -> float:
    """Return a size that few errors reach: five deviations, if they are Gaussian."""
    # Air may be most of the samples, and have next to no error.
    strength = abs(ideal)
    groups = errors, errors[strength >= strength.mean() * (1 - 1e-9)]
    level = 3 * max(float(np.quantile(abs(group), 0.9)) for group in groups)
    return max(level, 1e-7 * float(strength.max()), 1e-100)


def _weights_for(errors: np.ndarray, level: float | np.ndarray) -> np.ndarray:
    return 1 / (1 + np.square(np.square(errors / level)))


def _bounded_fit(
    gram: np.ndarray, moments: np.ndarray, lower: np.ndarray
) -> np.ndarray:
    """Solve normal equations, with a least value for each unknown."""
    sizes = np.sqrt(np.maximum(np.diag(gram), 1e-20 * gram.max() + 1e-300))
    root = scipy.linalg.cholesky(
        gram / sizes / sizes[:, None] + 1e-11 * np.eye(len(gram))
    )
    target = scipy.linalg.solve_triangular(root, moments / sizes, trans="T")
    unit = float(np.linalg.norm(target)) or 1.0
    bounds = lower * sizes / unit, np.inf
    fit = scipy.optimize.lsq_linear(root, target / unit, bounds, method="bvls")
    return fit.x * unit / sizes


class Scanner:
    """The model with some of its ``parts``, fitted by turns.

    The parts are "curve" (without it, a straight line), "shift", "blur", "gain", and
    "shading", with which the gain may also vary slowly across the detector.
    """

    def __init__(self, views: Views, parts: Collection[str]) -> None:
        self._views, self._parts = views, parts
        cells = views.ideal.shape[1:]
        self._offset, self._gain = np.zeros(cells), np.ones(cells)
        self._shift, self._blur = np.zeros(len(cells)), np.ones(cells)
        self._scales = np.ones(views.pair.max() + 1)
        self._weights = views.usable.astype(float)
        if "shift" in parts:
            self._shift = self._whole_shift()
        self._place_nodes()
        # The curve's values at the ideal data, and the same after blur and shift.
        self._sharp = self._seen = np.zeros_like(views.ideal)
        self._start_curve()
        for _ in range(_ROUNDS):
            self._reweigh()
            self._fit_scales()
            if "shift" in parts:
                self._fit_shift()
            if "blur" in parts:
                self._fit_blur()
            if "gain" in parts or "shading" in parts:
                self._fit_cells()
            self._fit_curve()

    def _per_view(self, values: np.ndarray) -> np.ndarray:
        return values[self._views.pair].reshape(-1, *(1,) * self._gain.ndim)

    def _through_detector(self, views: np.ndarray) -> np.ndarray:
        return shifted(filtered(views, self._blur), self._shift)

    def _predict(self) -> None:
        piece, fraction = self._piece, self._fraction
        values = self._table[piece] + fraction * np.diff(self._table)[piece]
        self._sharp = values * self._per_view(self._scales)
        self._seen = self._through_detector(self._sharp)

    def _errors(self) -> np.ndarray:
        return self._views.measured - self._offset - self._gain * self._seen

    def _reweigh(self) -> None:
        errors, usable = self._errors(), self._views.usable
        self._level = outlier_level(errors[usable], self._views.ideal[usable])
        # In clean data, rare values that the spline fits less well are no outliers.
        level = max(self._level, 1e-3 * np.ptp(self._table))
        self._weights = usable * _weights_for(errors, level)

    def _whole_shift(self) -> np.ndarray:
        """Return the whole number of cells at which the two sides correlate best."""
        ideal, measured, usable, _ = (v[:: len(v) // 32 + 1] for v in self._views)
        shift = np.zeros(self._gain.ndim)
        if not usable.any():
            return shift
        measured = measured[usable] - measured[usable].mean()
        for axis in range(len(shift)):
            count = ideal.shape[axis + 1]
            lags, scores = sorted(range(-(count // 8), count // 8 + 1), key=abs), []
            for lag in lags:
                moved = ideal.take(np.arange(count) - lag, axis + 1, mode="clip")[
                    usable
                ]
                scores.append(abs(moved @ measured) / (moved.std() or np.inf))
            shift[axis] = lags[int(np.argmax(scores))]
        return shift

    def _place_nodes(self) -> None:
        """Lay a table over the ideal values, and a basis of rising curves over it."""
        ideal = self._views.ideal
        self._nodes = np.linspace(ideal.min(), ideal.max(), _TABLE_SIZE)
        position = (ideal - self._nodes[0]) / (self._nodes[1] - self._nodes[0])
        self._piece = np.minimum(position.astype(int), _TABLE_SIZE - 2)
        self._fraction = position - self._piece
        degree, pieces = (3, _SPLINE_PIECES) if "curve" in self._parts else (1, 1)
        knots = np.arange(-degree, pieces + degree + 1) / pieces
        splines = scipy.interpolate.BSpline(knots, np.eye(pieces + degree), degree)
        # A constant, and then one smooth step for each coefficient's increment.
        self._basis = splines(np.linspace(0, 1, _TABLE_SIZE))[:, ::-1].cumsum(1)[
            :, ::-1
        ]
        self._pieces = pieces

    def _start_curve(self) -> None:
        """Start from a straight line, which also says whether the curve rises."""
        ideal, measured, usable, _ = self._views
        ideal = shifted(ideal, self._shift)[usable]
        centred = ideal - ideal.mean()
        slope = centred @ measured[usable] / (centred @ centred or 1) or 1.0
        self._table = measured[usable].mean() + slope * (self._nodes - ideal.mean())
        self._predict()
        self._fit_curve()

    def _fit_curve(self) -> None:
        """Refit the curve to the errors, as they look before the blur and shift."""
        factor = self._per_view(self._scales) * self._gain
        back = -np.round(self._shift)
        weights = abs(shifted(self._weights * factor**2, back)).ravel()
        forces = shifted(self._weights * factor * self._errors(), -self._shift).ravel()
        piece, right = self._piece.ravel(), self._fraction.ravel()

        def per_node(values: np.ndarray) -> np.ndarray:
            upper = values * right
            return np.bincount(piece, values - upper, _TABLE_SIZE) + np.bincount(
                piece + 1, upper, _TABLE_SIZE
            )

        mass, basis = per_node(weights), self._basis
        sign = np.sign(self._table[-1] - self._table[0])
        gram = basis.T @ (mass[:, None] * basis)
        # A slight stiffness carries the curve straight over values that no pair has.
        bends = np.diff(np.eye(len(gram))[1:], axis=0)
        gram += 1e-6 * mass.sum() * bends.T @ bends
        moments = sign * basis.T @ (mass * self._table + per_node(forces))
        rise = max(np.ptp(self._table), 1e-6 * abs(self._table).max())
        lower = np.full(len(gram), rise / self._pieces / _MAX_SLOPE)
        lower[0] = -np.inf
        self._table = sign * basis @ _bounded_fit(gram, moments, lower)
        self._predict()

    def _fit_scales(self) -> None:
        """Give each pair a scale, or a drift between scans would bend the curve."""
        pair, signal = self._views.pair, self._gain * self._seen

        def per_pair(values: np.ndarray) -> np.ndarray:
            sums = (self._weights * signal * values).reshape(len(pair), -1).sum(axis=1)
            return np.bincount(pair, sums)

        energy = per_pair(signal)
        scales = self._scales * (
            1 + per_pair(self._errors()) / (energy + 1e-6 * energy.max() + 1e-300)
        )
        if energy.any():
            # Each scan is one draw of the scale, unless it is nearly blank.
            say = np.minimum(energy, 0.1 * energy.max())
            self._scales = scales / np.average(scales, weights=say)
            self._predict()

    def _fit_shift(self) -> None:
        """Take a Gauss-Newton step along each axis."""
        blurred = filtered(self._sharp, self._blur)
        for axis, nudge in enumerate(0.01 * np.eye(len(self._shift))):
            change = shifted(blurred, self._shift + nudge) - self._seen
            slope = self._gain * change / nudge[axis]
            curvature = np.vdot(self._weights * slope, slope)
            if curvature > 1e-12 * np.vdot(blurred, blurred):
                step = np.vdot(self._weights * slope, self._errors()) / curvature
                self._shift[axis] += np.clip(step, -1, 1)
                self._seen = shifted(blurred, self._shift)

    def _fit_blur(self) -> None:
        """Fit a mixture of Gaussians, from half a cell wide to a quarter of all."""
        cells, moved = self._gain.shape, shifted(self._sharp, self._shift)
        widths = 2.0 ** np.arange(-1, max(np.log2(max(cells) / 4), 0))
        changes = np.stack([gaussian_response(cells, width) - 1 for width in widths])
        spectra = spectrum(moved)
        # A wide blur looks much like a flatter curve, so that is fitted along.
        columns = [from_spectrum(spectra * change) for change in changes]
        columns += [moved, np.ones_like(moved)]
        root = np.sqrt(self._weights)
        design = (np.stack(columns) * (root * self._gain)).reshape(len(columns), -1)
        target = root * (self._views.measured - self._offset - self._gain * moved)
        lower = np.array([0.0] * len(widths) + [-0.5, -np.inf])
        *shares, stretch, lift = _bounded_fit(
            design @ design.T, design @ target.ravel(), lower
        )
        self._blur = 1 + np.tensordot(shares, changes, 1) / (1 + stretch)
        self._table = (1 + stretch) * self._table + lift
        self._predict()

    def _fit_cells(self) -> None:
        """Fit a line to each cell, shrunk by the spread that all cells show."""
        seen, errors, usable = self._seen, self._errors(), self._views.usable
        # A cell that is far off in most views is to be fitted, not ignored.
        usual = abs(errors * usable).sum(axis=0) / np.maximum(usable.sum(axis=0), 1)
        weights = usable * _weights_for(errors, np.maximum(self._level, 3 * usual))
        unit = np.sqrt(np.mean(seen**2))
        x, y = seen / unit, self._views.measured - seen
        n, sx, sxx, sy, sxy = ((weights * v).sum(0) for v in (1, x, x * x, y, x * y))
        noise = (self._level / 5) ** 2
        spread_offset = spread_gain = unit**2
        for _ in range(50):  # Expectation-maximization of the two spreads.
            a, b = n + noise / spread_offset, sxx + noise / spread_gain
            determinant = np.maximum(a * b - sx**2, 1e-12 * a * b)
            offset = (b * sy - sx * sxy) / determinant
            gain = (a * sxy - sx * sy) / determinant
            spread_offset = np.mean(offset**2 + noise * b / determinant)
            spread_gain = np.mean(gain**2 + noise * a / determinant)
        gain /= unit
        for pattern in (offset, gain):
            if "shading" in self._parts:
                pattern -= np.median(pattern)
            else:
                window = round(_SHADING_CELLS ** (1 / pattern.ndim)) | 1
                pattern -= scipy.ndimage.median_filter(pattern, window)
        self._offset, self._gain = offset, 1 + gain

    def _sharpening(self) -> np.ndarray:
        """Return Wiener's inverse of the blur, kept from smoothing and from excess."""
        if (self._blur == 1).all():
            return self._blur
        power = np.mean(spectrum(self._sharp) ** 2, axis=0)
        power = abs(scipy.ndimage.uniform_filter(power, 5))
        wiener = self._blur * power / (self._blur**2 * power + (self._level / 5) ** 2)
        wiener.flat[0] = 1
        return np.clip(wiener, 1, _MAX_SHARPENING)

    def inverse(self) -> Correction:
        """Return the correction that undoes this scanner."""
        measured, ideal = self._table, self._nodes
        # Few samples fix the slope at an end, so the curve goes on along a chord.
        reach = _TABLE_SIZE // 10
        measured, ideal = (
            np.r_[2 * v[0] - v[reach], v, 2 * v[-1] - v[-1 - reach]]
            for v in (measured, ideal)
        )
        order = np.argsort(measured)
        return Correction(
            measured[order],
            ideal[order],
            self._offset,
            np.where(self._gain > 1 / _MAX_GAIN, self._gain, 0),
            self._shift,
            self._sharpening(),
        )
