"""A smooth field: a Gaussian whose spectrum is fitted in the same run as the image."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.fft
import scipy.sparse.linalg

from odl_ddirli.core.layout import Grid, Layout
from odl_ddirli.core.smoothing import smoothed, squared_frequencies
from odl_ddirli.priors.regularizer import (
    GROWTH,
    LEAST_PENALTY,
    Facts,
    Regularizer,
    Setting,
    Weights,
)
from odl_ddirli.solvers.metric.sensitivity import crowding, window
from odl_ddirli.solvers.updates.implicit import Round

# Matérn's spectrum is (knee + k²)^−order. The least order has the roughness of noise.
_ORDERS = np.array([0.5, 0.75, 1, 1.25, 1.5, 2, 2.5, 3, 4, 6, 8])
# Bands in each doubling of k², and the weakest mode that counts.
_BANDS, _WEAKEST = 2, 1e-12
_FIRST_FITS = 6
_MOVES = 10
# The factor on the penalty where the data see nothing, and the steps that fill in.
_BLIND, _FILLING = 1e-4, 50


def _by_octave(values: np.ndarray, groups: Any) -> tuple[np.ndarray, np.ndarray]:
    """Class values by group and octave; return each one's class, and their means."""
    octaves = np.rint(np.log2(np.maximum(values, _WEAKEST)))
    classes = np.unique(256 * groups + octaves, return_inverse=True)[1]
    return classes, np.bincount(classes, values) / np.bincount(classes)


class Spectrum:
    """The variances of one image's cosines, in units of the pixel noise's.

    By MacKay's rule, they make each band's energy that of the share of its modes
    which the data fix. ``probe`` is the adjoint's response to white noise.
    """

    def __init__(self, grid: Grid, probe: np.ndarray, samples: float) -> None:
        self._grid, self._samples = grid, samples
        self._squares = squared_frequencies(grid)
        least = self._squares.min(where=self._squares > 0, initial=4)
        rungs = np.log2(np.maximum(self._squares / least, 0.25)).ravel()
        self._band = np.unique(np.rint(_BANDS * rungs), return_inverse=True)[1]
        self._modes = np.bincount(self._band)
        self._centres = self._by_band(self._squares) / self._modes
        self._varies = self._centres > 0
        self._knees = least * 4.0 ** np.arange(-1, math.log(4 / least, 4))

        probe = probe.reshape(grid.shape).astype(float)
        seen = smoothed(self._cosines(probe * window(grid)) ** 2, grid, 1.5)
        seen *= np.mean(probe**2) / (seen.mean() or 1)
        local = smoothed(probe**2, grid, 2.0).ravel()
        local /= local.mean() or 1
        #: A factor on the penalty, so that blind places need not creep to their value.
        self.firmness = np.where(probe.ravel() == 0, _BLIND, 1)
        self._place, places = _by_octave(local, 0)
        cell, strengths = _by_octave(seen.ravel(), self._band)
        # A row for the modes of one band and strength, and a column for each place.
        self._strengths, self._counts = np.outer(strengths, places), np.bincount(cell)
        self._of_band = np.rint(np.bincount(cell, self._band) / self._counts).astype(
            int
        )
        self._logs = np.full(len(self._modes), math.log(1e3))
        #: Where the data give way to the prior: its stiffness, at which ADMM is
        #: fastest, and the power of the frequency by which the variance falls.
        self.penalty, self.decay = 1.0, 0.0
        self.freedom = self.drift = 0.0

    def _cosines(self, image: np.ndarray) -> np.ndarray:
        return scipy.fft.dctn(image, axes=self._grid.axes, norm="ortho")

    def _by_band(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._band, values.ravel())

    def _fixed(self, is_free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return for each band how many modes the data fix, and how many half."""
        areas = np.bincount(self._place, is_free) / is_free.size
        counts = np.outer(self._counts, areas)
        ratios = self._strengths * np.exp(self._logs)[self._of_band, None]
        damping = crowding(ratios.ravel(), counts.ravel(), self._samples)
        shares = counts * ratios / (ratios + damping)
        fixed, half = (
            np.bincount(self._of_band, part.sum(axis=1))[self._varies] + _WEAKEST
            for part in (shares, shares * damping / (ratios + damping))
        )
        return fixed, half

    def fit(self, image: np.ndarray, is_free: np.ndarray, share: float) -> None:
        """Go a ``share`` of the way to the spectrum of an image, over the pixel noise.

        Only the pixels that are free of the bounds can be fixed by the data.
        """
        cosines = self._cosines(image.reshape(self._grid.shape)).astype(float)
        energy = self._by_band(cosines**2)[self._varies]
        if not 0 < energy.sum() < np.inf:
            return
        (fixed, half), squares = self._fixed(is_free), self._centres[self._varies]
        logs = -_ORDERS[:, None, None] * np.log(self._knees[:, None] + squares)
        logs += np.log(np.exp(-logs) @ energy / fixed.sum())[..., None]
        order, knee = np.unravel_index((logs @ fixed).argmin(), logs.shape[:2])
        best = np.clip(logs[order, knee], math.log(_WEAKEST), -math.log(_WEAKEST))
        self.drift = float(
            np.average(abs(best - self._logs[self._varies]), weights=half)
        )
        self._logs[self._varies] += share * (best - self._logs[self._varies])
        self._logs[~self._varies] = -math.log(_WEAKEST)
        slopes = 2 * _ORDERS[order] * squares / (self._knees[knee] + squares)
        self.freedom = float(fixed.sum())
        self.decay = float(np.average(slopes, weights=half))
        self.penalty = math.exp(-np.average(self._logs[self._varies], weights=half))

    def denoise(self, image: np.ndarray, noise_variance: float) -> np.ndarray:
        """Return the likeliest field, where a pixel's noise is that over `firmness`."""
        gains = 1 / (1 + noise_variance * np.exp(-self._logs))
        gains = np.interp(self._squares, self._centres, gains).astype(image.dtype)

        def filtered(values: np.ndarray) -> np.ndarray:
            cosines = self._cosines(values.reshape(self._grid.shape)) * gains
            return scipy.fft.idctn(cosines, axes=self._grid.axes, norm="ortho").ravel()

        if (self.firmness == 1).all():
            return filtered(image)
        # A pixel that is held loosely is filled in with the result itself.
        loose = np.sqrt(1 - self.firmness)
        system = scipy.sparse.linalg.LinearOperator(
            (image.size,) * 2, lambda v: v - loose * filtered(loose * v), dtype=float
        )
        right = loose * (filtered(image) - image)
        filling = scipy.sparse.linalg.cg(system, right, rtol=1e-3, maxiter=_FILLING)[0]
        return filtered(image + loose * filling)


class Smoothness(Regularizer):
    """Each part of each image has a `Spectrum` of its own."""

    is_generic = True

    def __init__(self, layout: Layout, weights: Weights) -> None:
        super().__init__(weights)
        self._layout = layout
        self._spectra: list[list[tuple[Spectrum, slice]]] = []

    def facts(self, row: int) -> Facts:
        spectra = [spectrum for spectrum, _ in self._spectra[row]]
        # An edge's power falls like the frequency to the number of axes, plus 1.
        pairs = zip(spectra, self._layout.part_grids, strict=True)
        excess = min((own.decay - 1) / len(grid.axes) - 1 for own, grid in pairs)
        return Facts(freedom=sum(own.freedom for own in spectra), smoothness=excess)

    def rounds(self, setting: Setting) -> Iterator[Round]:
        grids = self._layout.part_grids
        shares = [math.prod(grid.shape) / self._layout.size for grid in grids]
        self._spectra = [
            [
                (Spectrum(grid, probe[grid.entries], share * samples), grid.entries)
                for grid, share in zip(grids, shares, strict=True)
            ]
            for probe, samples in zip(setting.probe(), setting.samples, strict=True)
        ]
        for _ in range(_FIRST_FITS):
            self._fit(setting, setting.start, 1)
        penalty = self._penalty()
        firmness = np.array(
            [np.concatenate([s.firmness for s, _ in row]) for row in self._spectra]
        )
        for k in itertools.count():
            # Ever shorter moves let the spectrum come to rest.
            share = 1 / (2 + (k / _MOVES) ** 2)
            penalty = penalty * np.clip(self._penalty() / penalty, 0.25, 4) ** share
            drift = np.array([max(s.drift for s, _ in row) for row in self._spectra])
            is_steady = (k > 0) & (drift < 2 * setting.tolerance(k)) | (
                k + 1 >= setting.rounds
            )
            growth = GROWTH ** max(k - setting.rounds, 0)
            denoise = functools.partial(self._denoise, setting, growth * penalty, share)
            tolerance = setting.tolerance(k) * is_steady
            each = growth * penalty[:, None] * firmness
            yield Round(each, denoise, tolerance, setting.negligible(k))

    def _penalty(self) -> np.ndarray:
        each = [[spectrum.penalty for spectrum, _ in row] for row in self._spectra]
        return np.maximum(np.exp(np.log(each).mean(axis=1)), LEAST_PENALTY / 10)

    def _fit(self, setting: Setting, rows: np.ndarray, share: float) -> None:
        rows = rows / setting.pixel_noise[:, None]
        for row, parts in zip(rows, self._spectra, strict=True):
            is_free = row > 0 if setting.is_positive else np.ones(len(row))
            for spectrum, entries in parts:
                spectrum.fit((row * is_free)[entries], is_free[entries], share)

    def _denoise(
        self, setting: Setting, penalties: np.ndarray, share: float, rows: np.ndarray
    ) -> np.ndarray:
        clean = np.empty_like(rows)
        for index, parts in enumerate(self._spectra):
            for spectrum, entries in parts:
                image = rows[index, entries]
                clean[index, entries] = spectrum.denoise(image, 1 / penalties[index])
        self._fit(setting, clean, share)
        return clean
