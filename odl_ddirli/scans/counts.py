"""From a detector's raw counts to line integrals and their noise."""

import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.special
from numpy.typing import ArrayLike

from odl_ddirli.core.aliases import Sliceable
from odl_ddirli.core.compat import host_array
from odl_ddirli.core.layout import is_element
from odl_ddirli.core.running.progress import stage

_CHUNK = 2**21  # Samples that are converted at a time.
_BELL = np.exp(-0.5 * np.arange(-2, 3) ** 2)  # A Gaussian of one sample.
_REACH = len(_BELL) // 2


class _Detector(NamedTuple):
    """A reading less ``dark`` has the variance ``gain * mean + read_variance``."""

    dark: np.ndarray
    beam: np.ndarray  # The open beam less `dark`; NaN at dead cells.
    gain: float
    read_variance: float


def sinogram_from_counts(
    counts: ArrayLike | Sliceable,
    flat: ArrayLike | Sliceable,
    dark: ArrayLike | Sliceable | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the line integrals of a raw scan, and the noise of each.

    Parameters
    ----------
    counts : array-like
        The readings, of shape ``(views, cells)`` or ``(views, rows, cells)``. An
        array on disk is read piece by piece.
    flat, dark : float or array-like
        The readings without the object, and without the beam: a number, one frame
        of shape ``counts.shape[1:]``, or several frames on the first axis.

    Returns
    -------
    rhs : numpy.ndarray
        ``-log((counts - dark) / (flat - dark))``, less the logarithm's bias. It is
        finite, and has single precision unless ``counts`` is ``float64``.
    noise_std : numpy.ndarray
        The standard deviation of each sample of ``rhs``. It is ``inf``, which
        leaves the sample out, where a reading is masked, not finite, the largest
        number of its integer type, or zero amid bright ones, and at cells that
        are dead in ``flat``.

    Notes
    -----
    Several flat frames give the detector's gain, in readings per photon, by their
    scatter. Otherwise the readings are taken to be photons, and ``noise_std`` is too
    small by the square root of the gain. Several dark frames give the read-out noise.

    A deviation comes from the counts around its sample, because weights from the
    sample's own count would favour those that happen to be bright. It does not
    include the noise of ``flat``, which is the same in all views.

    Examples
    --------
    >>> import numpy as np
    >>> import odl_ddirli as dd
    >>> counts = np.random.default_rng(0).poisson(10_000 / np.e**2, (90, 256))
    >>> rhs, noise_std = dd.sinogram_from_counts(counts, flat=10_000)
    >>> print(f"{rhs.mean():.2f} {rhs.std():.3f} {noise_std.mean():.3f}")
    2.00 0.027 0.027
    """
    # Only what is on disk is left as it is.
    readings: Sliceable = (
        host_array(counts)
        if isinstance(counts, list | tuple) or np.isscalar(counts) or is_element(counts)
        else counts  # type: ignore[assignment]
    )
    shape = tuple(np.shape(readings))
    if len(shape) not in (2, 3) or 0 in shape:
        raise ValueError(
            "`counts` must have the shape (views, cells) or (views, rows, cells), got "
            f"{shape}"
        )
    detector = _calibrate(
        _frames(flat, "flat", shape[1:]),
        _frames(0 if dark is None else dark, "dark", shape[1:]),
    )
    dtype = np.float64 if host_array(readings[:1]).dtype == float else np.float32
    rhs, noise_std = np.empty(shape, dtype), np.empty(shape, dtype)
    step = max(4 * _REACH, _CHUNK // math.prod(shape[1:]))
    with stage("Taking logarithms", shape[0], "view") as advance:
        for start in range(0, shape[0], step):
            first, stop = max(start - _REACH, 0), min(start + step, shape[0])
            block = _as_floats(readings[first : stop + _REACH], "counts", dtype)
            for out, part in zip(
                (rhs, noise_std), _convert(block, detector), strict=True
            ):
                out[start:stop] = part[start - first : stop - first]
            advance(stop - start)
    return rhs, noise_std


def _as_floats(values: ArrayLike | Sliceable, name: str, dtype: type) -> np.ndarray:
    """Return a copy with NaN for the readings that say nothing."""
    masked = host_array(values)
    array = np.ma.getdata(masked)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"`{name}` must hold real numbers, got {array.dtype}")
    void = np.isinf(array) if array.dtype.kind == "f" else _is_saturated(array)
    floats: np.ndarray = array.astype(dtype)
    floats[void | np.ma.getmask(masked)] = np.nan
    return floats


def _is_saturated(integers: np.ndarray) -> np.ndarray:
    return integers == np.iinfo(integers.dtype).max


def _frames(
    values: ArrayLike | Sliceable, name: str, frame: tuple[int, ...]
) -> np.ndarray:
    array = _as_floats(values, name, np.float64)
    if array.shape in ((), frame):
        return np.broadcast_to(array, (1, *frame))
    if array.shape[1:] != frame or not len(array):
        raise ValueError(
            f"`{name}` has the shape {array.shape}, but must be a number, one frame of "
            f"shape {frame}, or such frames on the first axis; `counts` must have its "
            "views on the first axis"
        )
    return array


def _mean_frame(frames: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.nansum(frames, axis=0) / np.isfinite(frames).sum(axis=0)


def _pooled_variance(steps: np.ndarray) -> float:
    """Return a frame's variance from differences of frames, without their zingers."""
    squares = steps[np.isfinite(steps)] ** 2
    if not squares.size:
        return 0.0
    # A median alone would be coarse for whole numbers, so it only sets the cut.
    typical = np.quantile(squares, 0.9) / scipy.special.chdtri(1, 0.1)
    return float(squares[squares <= 25 * typical].mean() / 2)


def _calibrate(flats: np.ndarray, darks: np.ndarray) -> _Detector:
    dark = _mean_frame(darks)
    beam = _mean_frame(flats) - dark
    read_variance = _pooled_variance(np.diff(darks, axis=0))
    live = beam > 5 * math.sqrt(read_variance * (1 / len(flats) + 1 / len(darks)))
    if not live.any():
        raise ValueError(
            "`flat` is nowhere brighter than `dark`, or it is saturated; `flat` is the "
            "reading of the open beam, and `dark` the reading without it"
        )
    live &= beam > 0.01 * np.median(beam[live])

    # A source that flickers scales whole frames, which is no noise of the detector.
    lit = (flats - dark)[:, live]
    lit = lit[np.isfinite(lit).any(axis=1)]
    with np.errstate(invalid="ignore", divide="ignore"):
        lit /= np.nanmedian(lit / beam[live], axis=1, keepdims=True)
    gain = _pooled_variance(np.diff(lit, axis=0) / np.sqrt(beam[live]))
    gain -= read_variance * float(np.median(1 / beam[live]))
    brightness = float(np.median(beam[live]))
    if gain <= 1e-12 * brightness:  # One frame, or copies of it.
        gain = 1.0
        if brightness < 2:
            raise ValueError(
                f"`flat` is about {brightness:.2g}, which is no number of photons; "
                "give the readings before any normalization, or several flat frames"
            )
    return _Detector(dark, np.where(live, beam, np.nan), gain, read_variance)


def _sum_around(values: np.ndarray) -> np.ndarray:
    """Return the weighted sum of each sample's neighbours in its own sinogram."""
    total = scipy.ndimage.correlate1d(values, _BELL, axis=0, mode="constant")
    total = scipy.ndimage.correlate1d(total, _BELL, axis=-1, mode="constant")
    return np.maximum(total - values, 0)


def _convert(block: np.ndarray, detector: _Detector) -> tuple[np.ndarray, np.ndarray]:
    dtype = block.dtype
    beam = (detector.beam / detector.gain).astype(dtype)
    photons = np.maximum(block - detector.dark.astype(dtype), 0) / detector.gain
    read = detector.read_variance / detector.gain**2
    known = np.isfinite(photons) & np.isfinite(beam)

    with np.errstate(invalid="ignore", divide="ignore"):
        mean = _sum_around(np.where(known, photons / beam, 0))
        mean *= beam / _sum_around(known.astype(dtype))
    mean = np.where(np.isfinite(mean), mean, photons)
    is_dark = photons <= 3 * math.sqrt(read)
    known &= ~(is_dark & (mean - photons > 6 * np.sqrt(mean + read)))
    # Across an edge the neighbours mislead, and the count itself shows it.
    spread = 3 * np.sqrt(photons + read + 1)
    mean = np.clip(mean, photons - spread, photons + spread + 3)
    mean = np.maximum(mean, 0.5 + math.sqrt(read) / 2)

    # Adding variance / (2 mean) cancels the logarithm's bias to second order.
    rhs = np.log(beam / (photons + (1 + read / mean) / 2))
    noise_std = np.sqrt(mean + read) / mean
    return np.where(known, rhs, 0), np.where(known, noise_std, np.inf)
