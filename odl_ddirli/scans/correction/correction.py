"""A learned map from measured data to the data that an operator explains."""

import dataclasses
from typing import Any

import numpy as np
import scipy  # It loads `signal`, which is slow to import, at its first use.

from odl_ddirli.core.aliases import ElementLike, StackLike
from odl_ddirli.core.compat import host_array
from odl_ddirli.core.layout import Layout, is_element
from odl_ddirli.core.stack import CHUNK_BYTES
from odl_ddirli.scans.correction.detector import filled, filtered, shifted


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Correction:
    """A map from measured data to the data of an operator, by `learn_correction`.

    It evens out the cells, undoes the shift and the blur, and applies the curve.

    Attributes
    ----------
    measured, corrected : ndarray
        The curve, as a table that ascends in ``measured``. It goes on along its
        first and last piece.
    offset, gain : ndarray
        Each cell reads ``offset + gain * value``. A dead cell has the gain 0.
    shift : ndarray
        By how many cells the measured data lie off, along each axis of the detector.
    sharpening : ndarray
        The factor on each cosine frequency of a view.
    misfit_before, misfit_after : float
        The relative misfit of the pairs as measured, and when held out and corrected.
        Outliers do not count.
    scale_spread : float
        The relative deviation of the overall scale from pair to pair. No correction
        can remove it, so expect the values of a reconstruction to be off by as much.

    Examples
    --------
    >>> import numpy as np, odl, odl_ddirli as dd
    >>> op = odl.IdentityOperator(odl.rn((8, 30)))
    >>> inputs = np.random.default_rng(0).random((3, 8, 30))
    >>> correction = dd.learn_correction(op, inputs, np.roll(inputs, 2, axis=-1))
    >>> round(float(correction.shift[0]), 1)
    2.0
    """

    measured: np.ndarray
    corrected: np.ndarray
    offset: np.ndarray
    gain: np.ndarray
    shift: np.ndarray
    sharpening: np.ndarray
    misfit_before: float = 0.0
    misfit_after: float = 0.0
    scale_spread: float = 0.0

    def __post_init__(self) -> None:
        cells = self.gain.shape
        if not (
            self.offset.shape == self.sharpening.shape == cells
            and self.shift.shape == (len(cells),)
            and self.measured.shape == self.corrected.shape == (self.measured.size,)
            and self.measured.size > 1
            and (np.diff(self.measured) > 0).all()
        ):
            raise ValueError("the arrays of a correction do not fit together")

    @classmethod
    def identity(cls, cells: tuple[int, ...]) -> "Correction":
        """Return the correction that changes nothing, for a detector of this shape."""
        line, ones = np.array([0.0, 1.0]), np.ones(cells)
        return cls(line, line, 0 * ones, ones, np.zeros(len(cells)), ones)

    @property
    def parts(self) -> tuple[str, ...]:
        """Which of ``"curve"``, ``"shift"``, ``"blur"`` and ``"gain"`` are at work."""
        is_used = {
            "curve": (self.measured != self.corrected).any(),
            "shift": self.shift.any(),
            "blur": (self.sharpening != 1).any(),
            "gain": self.offset.any() or (self.gain != 1).any(),
        }
        return tuple(part for part in is_used if is_used[part])

    def __call__(self, data: ElementLike | StackLike) -> Any:
        """Return a corrected copy of ``data``.

        The last axes of ``data`` are the detector's; any number of views and scans
        may come before them. An element gives an element, and all else an array.
        Masked samples stay masked, and those that are not finite become NaN.
        """
        values = self._checked(data)
        return _like(data, self._apply(values, None)[0])

    def with_noise(
        self, data: ElementLike | StackLike, noise_std: ElementLike
    ) -> tuple[Any, np.ndarray]:
        """Return the corrected data, and the deviation of each corrected sample.

        ``noise_std`` is that of the measured data: a number, or an array that is
        broadcast to them. Infinity leaves a sample out. The result is infinite for
        such samples, for masked ones and for dead cells.
        """
        values, std = self._checked(data), _numbers(noise_std, "noise_std")
        std = np.ma.filled(std.astype(float), np.inf)
        if not (std >= 0).all():
            raise ValueError("`noise_std` must not be negative or NaN")
        try:
            std = np.broadcast_to(std, values.shape)
        except ValueError:
            raise ValueError(
                f"`noise_std` has shape {std.shape}, which does not broadcast to that "
                f"of `data`, {values.shape}"
            ) from None
        result, std = self._apply(values, std)
        return _like(data, result), std

    def _checked(self, data: ElementLike | StackLike) -> np.ndarray:
        values, cells = _numbers(data, "data"), self.gain.shape
        if values.shape[-len(cells) :] != cells:
            raise ValueError(
                f"`data` has shape {values.shape}, but the correction was learned for "
                f"a detector of shape {cells}; put the cells on the last axes"
            )
        return values

    def _apply(self, values: np.ndarray, std: np.ndarray | None) -> tuple[Any, Any]:
        shape = (-1, *self.gain.shape)
        views = np.ma.getdata(values).reshape(shape)
        masked = np.ma.getmaskarray(values).reshape(shape)
        stds = None if std is None else std.reshape(shape)
        out = np.empty(views.shape, np.result_type(values.dtype, np.float32))
        out_std = np.empty(0 if stds is None else views.shape, out.dtype)
        length = max(1, CHUNK_BYTES // (8 * self.gain.size))
        for start in range(0, len(views), length):
            part = slice(start, start + length)
            broken = ~np.isfinite(views[part]) & ~masked[part]
            missing = broken | masked[part] | (self.gain == 0)
            if stds is not None:
                missing |= np.isinf(stds[part])
            even = (views[part] - self.offset) / self._live_gain
            sharp = self._filter(filled(even, missing))
            out[part], slope = along_table(sharp, self.measured, self.corrected)
            out[part][self._moved(broken)] = np.nan
            if stds is not None:
                variance = filled((stds[part] / self._live_gain) ** 2, missing)
                out_std[part] = abs(slope) * np.sqrt(self._filter_variance(variance))
                out_std[part][self._moved(missing)] = np.inf
        result = out.reshape(values.shape)
        if isinstance(values, np.ma.MaskedArray):
            result = np.ma.array(result, mask=self._moved(masked).reshape(values.shape))
        return result, None if std is None else out_std.reshape(values.shape)

    @property
    def _live_gain(self) -> np.ndarray:
        return np.where(self.gain == 0, 1, self.gain)

    def _filter(self, views: np.ndarray) -> np.ndarray:
        return filtered(shifted(views, -self.shift), self.sharpening)

    def _filter_variance(self, variance: np.ndarray) -> np.ndarray:
        if not {"shift", "blur"} & set(self.parts):
            return variance
        cells = self.gain.shape
        taps = self._filter(scipy.signal.unit_impulse(cells, "mid")[None])
        margins = [(0, 0), *((n - 1 - n // 2, n // 2) for n in cells)]
        padded, axes = np.pad(variance, margins, "edge"), range(1, variance.ndim)
        return np.maximum(scipy.signal.fftconvolve(padded, taps**2, "valid", axes), 0)

    def _moved(self, mask: np.ndarray) -> np.ndarray:
        """Return where the marked samples lie once the shift is undone."""
        for axis, distance in enumerate(self.shift, start=1):
            cells = np.arange(mask.shape[axis]) + round(distance)
            mask = mask.take(cells, axis, mode="clip")
        return mask

    def __repr__(self) -> str:
        return (
            f"<Correction of {', '.join(self.parts) or 'nothing'} for a detector of "
            f"shape {self.gain.shape}: misfit {self.misfit_before:.1%} -> "
            f"{self.misfit_after:.1%}>"
        )


def along_table(
    values: np.ndarray, nodes: np.ndarray, heights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the heights and slopes of a polygon that goes on straight at its ends."""
    order = np.argsort(nodes)
    nodes, heights = nodes[order], heights[order]
    piece = np.searchsorted(nodes[1:-1], values)
    slope = (np.diff(heights) / np.diff(nodes))[piece]
    return heights[piece] + slope * (values - nodes[piece]), slope


def _numbers(value: Any, name: str) -> np.ndarray:
    if is_element(value):
        layout = Layout(value.space, f"{name}.space")
        value = layout.array(layout.row(value, name, finite=False))
    elif isinstance(value, list | tuple) and any(map(is_element, value)):
        value = [_numbers(item, name) for item in value]
    try:
        values = host_array(value)
    except ValueError as error:
        raise ValueError(
            f"`{name}` has parts of different shapes; correct them one by one"
        ) from error
    if values.dtype.kind not in "biuf":
        raise TypeError(f"`{name}` must hold real numbers, got dtype {values.dtype}")
    return values


def _like(data: Any, values: np.ndarray) -> Any:
    return Layout(data.space).element(values.ravel()) if is_element(data) else values
