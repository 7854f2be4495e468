"""An FFT filter that stands in for FᵀF, found from the operator alone.

Everything here is in plain sums: the *normal operator* is the Hessian of ½‖F u‖² in
the entries of u, so it is symmetric whatever the weights of the domain.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft

from odl_ddirli.core.layout import Grid
from odl_ddirli.core.model import Model
from odl_ddirli.core.running.threads import thread_count

Preconditioner = Callable[[np.ndarray], np.ndarray]

# No frequency counts as weaker than this share of the mean.
_FLOOR = 0.1
# Cycles per pixel that carry most of an image, and that a complete scan shows.
_BAND = (0.05, 0.25)
# Over that band a scan's spectrum falls to a fifth, and a blur's below this.
_STEEPEST = 1 / 15
# Pixels below which an FFT does not repay more threads.
_THREADED = 2**16


def plain_gradient(model: Model, residual: np.ndarray) -> np.ndarray:
    """Return the gradient of ½‖residual‖² in the entries of the model's argument."""
    gradient = model.domain.zeros(model.batch)
    model.adjoint(residual, gradient)
    gradient *= np.asarray(model.domain.weights, gradient.dtype)
    return gradient


def _normal(model: Model, row: np.ndarray) -> np.ndarray:
    image = model.range.zeros()
    model.tangent(row.astype(model.domain.dtype).reshape(1, -1), image)
    return plain_gradient(model, image)[0].astype(float)


def _alignment(first: np.ndarray, second: np.ndarray) -> float:
    """Return the squared cosine. For noise v and Mv: the share of modes M keeps."""
    sizes = np.linalg.norm(first) * np.linalg.norm(second)
    return float(np.vdot(first, second) / sizes) ** 2 if sizes else 0.0


class Filter:
    """The normal operator of a linearized model of one row, as a convolution.

    Its spectrum is that of the response to the central pixel, made the same in all
    directions, or in a volume all around one axis. A filter with gaps would push the
    iterate into what the data do not see. Finding it takes two applications of the
    operator and two of its adjoint. A quick filter takes one of each, and leaves it to
    the caller to judge it.

    Attributes
    ----------
    diagonal : float
        The mean of ‖F e_i‖² over the entries i.
    peak : float
        The top of the spectrum, in units of ``diagonal``; set if ``helps``.
    helps : bool
        Whether the filter evens out the operator's spectrum. If not, it is not used.
    share_seen : float
        About the share of an image's dimensions that the operator sees well.
    is_complete : bool
        Whether the operator sees all directions and all places about alike.
    """

    def __init__(self, model: Model, is_quick: bool = False) -> None:
        probe = np.random.default_rng(0).choice([-1.0, 1.0], model.domain.size)
        response = probe if is_quick else _normal(model, probe)
        self.diagonal = float(probe @ response) / probe.size
        self.helps = self.is_complete = False
        self.share_seen = plain = _alignment(probe, response)
        self._grid = grid = model.domain.grids[0]
        if len(model.domain.grids) > 1 or not 0 < self.diagonal < np.inf:
            return
        self._axes = [axis + 1 for axis in grid.axes]
        self._padded = [
            scipy.fft.next_fast_len(round(1.1 * grid.shape[axis]), real=True)
            for axis in grid.axes
        ]
        spectrum = self._spectrum_of(model, grid)
        if is_quick:
            self.diagonal = float(spectrum.mean()) or 1.0
        spectrum /= self.diagonal
        lines = [scipy.fft.fftfreq(n) for n in self._padded[:-1]]
        lines.append(scipy.fft.rfftfreq(self._padded[-1]))
        profile, coarse, fine = _symmetric(spectrum, lines, max(self._padded))
        self._spectrum, self.peak = self._shaped(profile), float(profile.max())
        if is_quick:
            self.helps = 0 < self.peak < np.inf
            return

        evened = self._convolve(response[None], 1 / self._spectrum)[0]
        filtered = _alignment(probe, evened)
        self.share_seen = max(plain, filtered)
        self.helps = filtered > 1.05 * plain
        radii = _radii(lines)
        band = (_BAND[0] < radii) & (radii < _BAND[1])
        gaps = np.count_nonzero((spectrum < 0.25 * profile)[band])
        is_even = (self.helps or plain > 0.98) and fine > _STEEPEST * coarse
        self.is_complete = bool(is_even and gaps < 0.02 * band.sum())

    def _shaped(self, profile: np.ndarray) -> np.ndarray:
        shape = [1] * len(self._grid.shape)
        for axis, length in zip(self._grid.axes, profile.shape, strict=True):
            shape[axis] = length
        return (profile + _FLOOR).reshape(shape)

    def _spectrum_of(self, model: Model, grid: Grid) -> np.ndarray:
        impulse = np.zeros(grid.shape)
        is_spatial = [axis in grid.axes for axis in range(impulse.ndim)]
        impulse[tuple(np.array(grid.shape) // 2 * is_spatial)] = 1
        response = _normal(model, impulse).reshape(grid.shape)
        response = response[tuple(slice(None) if s else 0 for s in is_spatial)]
        offsets = [np.arange(n) - n // 2 for n in response.shape]
        reach = np.ix_(*(2 * line / len(line) for line in offsets))
        radii = np.minimum(np.sqrt(sum(np.square(line) for line in reach)), 1)
        kernel = np.zeros(self._padded)
        kernel[np.ix_(*offsets)] = response * np.cos(np.pi / 2 * radii) ** 2
        return np.maximum(scipy.fft.rfftn(kernel).real, 0)

    def _convolve(self, rows: np.ndarray, gains: np.ndarray) -> np.ndarray:
        shape = self._grid.shape
        workers = thread_count() if rows.size > _THREADED else 1
        fft = {"s": self._padded, "axes": self._axes, "workers": workers}
        spectra = scipy.fft.rfftn(rows.reshape(-1, *shape), **fft)
        spectra *= gains
        images = scipy.fft.irfftn(spectra, overwrite_x=True, **fft)
        return images[:, *map(slice, shape)].reshape(len(rows), -1)

    def inverse(
        self, shift: np.ndarray, local: np.ndarray | None = None
    ) -> Preconditioner:
        """Return about ``(FᵀF / diagonal + shift)⁻¹``, with a shift for each row.

        ``local`` has, for each entry of each row, a factor on FᵀF near that entry.
        The result is always a new array.
        """
        shift = shift.reshape(len(shift), -1)
        if not self.helps:
            diagonal = shift + (1 if local is None else local)
            return lambda rows: rows / diagonal.astype(rows.dtype)
        shift = (
            np.exp(np.log(shift).mean(axis=1)) if shift.shape[1] > 1 else shift[:, 0]
        )
        column = (-1, *[1] * self._spectrum.ndim)
        if local is None:
            gains = (1 / (self._spectrum + shift.reshape(column))).astype(np.float32)
            return lambda rows: self._convolve(rows, gains)
        typical = np.exp(np.log(local).mean(axis=1, keepdims=True))
        gains = 1 / (self._spectrum * typical.reshape(column) + shift.reshape(column))
        gains = gains.astype(np.float32)
        # No one scaling suits all frequencies. This one suits those that converge last.
        knee = shift[:, None] / 4
        scaling = np.sqrt((typical + knee) / (local + knee)).astype(local.dtype)
        return lambda rows: self._convolve(rows * scaling, gains) * scaling


def _radii(lines: list[np.ndarray]) -> np.ndarray:
    return np.sqrt(sum(np.square(line) for line in np.ix_(*lines)))


def _symmetric(
    spectrum: np.ndarray, lines: list[np.ndarray], count: int
) -> tuple[np.ndarray, float, float]:
    """Return the spectrum made round, and its least values at the ends of the band.

    A volume's is made round about the axis that changes it least, since a scanner or a
    microscope treats its own axis differently.
    """

    def about(axis: int) -> tuple[np.ndarray, float, float]:
        radii = _radii(lines[:axis] + lines[axis + 1 :])
        curves = [
            _round(plane, radii, count) for plane in np.moveaxis(spectrum, axis, 0)
        ]
        profile = np.stack(
            [curve(radii) for curve in curves], axis, dtype=spectrum.dtype
        )
        coarse, fine = (
            min(curves[0](end), curves[abs(abs(lines[axis]) - end).argmin()](0))
            for end in _BAND
        )
        return profile, coarse, fine

    if spectrum.ndim == 3:
        return min(map(about, range(3)), key=lambda own: abs(own[0] - spectrum).sum())
    at_radius = _round(spectrum, radii := _radii(lines), count)
    return at_radius(radii), *at_radius(np.array(_BAND))


def _round(spectrum: np.ndarray, radii: np.ndarray, count: int) -> Callable:
    """Return the strong frequencies at each radius, from so many rings in a cycle."""
    rings, values = np.rint(radii * count).astype(int).ravel(), spectrum.ravel()
    weights = np.bincount(rings, values**2)
    seen = np.flatnonzero(np.bincount(rings))
    means = np.bincount(rings, values**3) / np.maximum(weights, np.finfo(float).tiny)
    return lambda radii: np.interp(radii * count, seen, means[seen])
