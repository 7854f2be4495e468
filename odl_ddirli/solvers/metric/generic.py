"""How probable the data are without the pairs, for an image that is merely smooth."""

import math

import numpy as np
import scipy.fft
import scipy.optimize

from odl_ddirli.core.layout import Grid, Layout
from odl_ddirli.learning.covariance import Texture
from odl_ddirli.solvers.metric.damping import Evidence
from odl_ddirli.solvers.metric.sensitivity import Sensitivity

# The image's power falls like 1/f^p: as white noise's, a photograph's, or faster.
_EXPONENTS = (0, 2, 4, 8)


def evidence_without_pairs(
    move: np.ndarray,
    response: np.ndarray,
    domain: Layout,
    variance: float,
    samples: int,
) -> Evidence:
    """Return the evidence for a ``move`` from the start that is texture and no more.

    The texture is the same everywhere, and has the size and smoothness that suit it
    best. ``response`` is the adjoint's to white noise.
    """
    unit, grids, found = float(abs(move).max()) or 1.0, domain.grids, []
    # Cosines see no jump between opposite edges, as the FFT would.
    spectra = []
    for grid in grids:
        image = move[grid.entries].reshape(grid.shape).astype(float) / unit
        image -= image.mean(axis=grid.axes, keepdims=True)
        spectra.append(scipy.fft.dctn(image, axes=grid.axes, norm="ortho") ** 2)
    for exponent in _EXPONENTS:
        energy, textures = 0.0, []
        for grid, spectrum in zip(grids, spectra, strict=True):
            cosines = [np.arange(n) / (2 * n) for n in grid.shape]
            energy += float((spectrum / _power_law(cosines, grid, exponent)).sum())
            waves = [np.fft.fftfreq(n) for n in grid.shape[:-1]]
            power = _power_law(
                [*waves, np.fft.rfftfreq(grid.shape[-1])], grid, exponent
            )
            textures.append(Texture(np.full(grid.shape, unit), power))
        sensitivity = Sensitivity.of(response, textures, grids)
        found.append(_at_best_scale(energy, sensitivity, variance, samples))
    return min(found, key=lambda evidence: evidence.complexity)


def _power_law(frequencies: list[np.ndarray], grid: Grid, exponent: int) -> np.ndarray:
    """Return a power that is flat up to one cycle in the image, and then falls."""
    cycles = [
        line * max(grid.shape) * (axis in grid.axes)
        for axis, line in enumerate(frequencies)
    ]
    return np.asarray(1 + sum(line**2 for line in np.ix_(*cycles))) ** (-exponent / 2)


def _at_best_scale(
    energy: float, sensitivity: Sensitivity, variance: float, samples: int
) -> Evidence:
    if not energy > 0:
        return Evidence(0, 0)

    def evidence(log_count: float) -> Evidence:
        count = math.exp(log_count)
        fixed, volume = sensitivity.freedom(energy / count / variance, samples)
        return Evidence(fixed, count + volume)

    # At the best scale, the energy over it is the number that the data fix.
    limits = -3.0, math.log(sensitivity.counts.sum() + 1)
    best = scipy.optimize.minimize_scalar(
        lambda log_count: evidence(log_count).complexity, bounds=limits
    )
    return evidence(best.x)
