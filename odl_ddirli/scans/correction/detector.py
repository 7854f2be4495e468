"""Filters along a detector, for arrays with the views on their first axis."""

import math

import numpy as np
import scipy.fft
import scipy.ndimage

_LANCZOS_LOBES = 4


def shifted(views: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """Move each view by ``shift`` cells along each axis of the detector."""
    for axis, distance in enumerate(shift, start=1):
        if distance:
            reach = math.ceil(abs(distance)) + _LANCZOS_LOBES
            lags = np.arange(-reach, reach + 1) - distance
            taps = np.sinc(lags) * np.sinc(lags / _LANCZOS_LOBES)
            taps[abs(lags) >= _LANCZOS_LOBES] = 0
            views = scipy.ndimage.convolve1d(
                views, taps / taps.sum(), axis, mode="nearest"
            )
    return views


def spectrum(views: np.ndarray) -> np.ndarray:
    """Return each view's cosine transform, in which a symmetric blur is a product."""
    return scipy.fft.dctn(views, axes=range(1, views.ndim), norm="ortho")


def from_spectrum(spectra: np.ndarray) -> np.ndarray:
    return scipy.fft.idctn(spectra, axes=range(1, spectra.ndim), norm="ortho")


def filtered(views: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Multiply each view's `spectrum` by ``response``."""
    if (response == 1).all():
        return views
    return from_spectrum(spectrum(views) * response)


def gaussian_response(shape: tuple[int, ...], width: float) -> np.ndarray:
    """Return the response of a discrete Gaussian blur, ``width`` cells wide."""
    angles = np.ix_(*(np.pi * np.arange(n) / n for n in shape))
    return np.exp(-(width**2) * sum(1 - np.cos(angle) for angle in angles))


def filled(views: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Interpolate missing samples along the last axis, so that a filter can pass."""
    views = np.where(missing, 0, views)
    cells = np.arange(views.shape[-1])
    for line in zip(*np.nonzero(missing.any(axis=-1)), strict=True):
        if (known := ~missing[line]).any():
            views[line] = np.interp(cells, cells[known], views[line][known])
    if views.ndim > 2:
        # Lines with no sample at all are filled across.
        empty = np.broadcast_to(missing.all(axis=-1, keepdims=True), missing.shape)
        for index in np.flatnonzero(empty.reshape(len(views), -1).any(axis=1)):
            view, gaps = (
                np.moveaxis(views[index], -1, 0),
                np.moveaxis(empty[index], -1, 0),
            )
            view[...] = filled(view, gaps)
    return views
