"""How well the data see a texture: the preconditioner, and the degrees of freedom.

The curvature of the data term is taken to be a spectrum times a map. Both are read
from one probe, so this serves any operator, and is exact for none but the simplest.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize

from odl_ddirli.core.layout import Grid
from odl_ddirli.core.smoothing import smoothed
from odl_ddirli.learning.covariance import Texture, mean_power

# The preconditioner takes no frequency for weaker than this fraction of the strongest.
# A smoothed probe cannot resolve deeper gaps, and the iterate would run into them.
_DEPTH = 0.03
# Strengths are counted by octaves, down to so many below the greatest.
_OCTAVES = 80


class Sensitivity(NamedTuple):
    """The data term's curvature in white coordinates.

    ``diagonal`` has a number for each coordinate, and ``safe_diagonal`` is that without
    deep gaps. ``strengths`` and ``counts`` are a histogram of the eigenvalues.
    """

    diagonal: np.ndarray
    safe_diagonal: np.ndarray
    strengths: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(
        cls, response: np.ndarray, textures: Sequence[Texture], grids: Sequence[Grid]
    ) -> "Sensitivity":
        """Measure it from the ``response`` of the adjoint to white noise."""
        response = np.nan_to_num(response, posinf=0, neginf=0)
        parts = [
            _on_grid(response[grid.entries].reshape(grid.shape), texture, grid)
            for texture, grid in zip(textures, grids, strict=True)
        ]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def freedom(self, ratio: float, samples: int) -> tuple[float, float]:
        """Return how many numbers the data fix, and ``log det(1 + ratio · curvature)``.

        ``ratio`` is the texture's variance over the noise's.
        """
        strengths, size = ratio * self.strengths, float(self.counts.sum())
        damping = crowding(strengths, self.counts, samples)
        fixed = float(self.counts @ (strengths / (strengths + damping)))
        volume = float(self.counts @ np.log1p(strengths / damping))
        if damping == 1:
            return fixed, volume
        fixed = samples * (damping - 1) / (damping - samples / size)
        volume += size * math.log1p(-fixed / size)
        return fixed, volume - samples * math.log1p(-fixed / samples)


def crowding(strengths: np.ndarray, counts: np.ndarray, samples: float) -> float:
    """Return the factor by which too few samples weaken modes of these strengths.

    Fewer samples than unknowns must be shared among the modes. They then act like a
    random subset of a full set, which damps all modes alike (Wachter's law).
    """
    size = float(counts.sum())
    if samples >= size - 0.5 or not strengths.any():
        return 1.0

    def damping(fixed: float) -> float:
        return (1 - fixed / size) / (1 - fixed / samples)

    def excess(fixed: float) -> float:
        return float(counts @ (strengths / (strengths + damping(fixed)))) - fixed

    most = samples * (1 - 1e-9)
    return damping(scipy.optimize.brentq(excess, 0, most) if excess(most) < 0 else most)


def _on_grid(response: np.ndarray, texture: Texture, grid: Grid) -> Sensitivity:
    scaled = response.astype(float) * texture.deviation
    local = smoothed(scaled**2, grid, 2.0)
    spectrum = mean_power(scaled[None], window(grid), grid)
    total = np.average(spectrum, weights=texture.multiplicity)
    if not total > 0:
        nothing = np.zeros(texture.size)
        return Sensitivity(nothing, nothing, np.zeros(1), np.full(1, local.size))
    spectrum *= local.mean() / total
    places, areas = _octaves(local / local.mean(), np.ones(local.shape))
    powers, widths = _octaves(spectrum * texture.power, texture.multiplicity)
    counts = np.outer(areas / local.size, widths)
    # Where the map is uneven, the places that are seen well set the pace.
    pace = np.average(places**2, weights=areas) ** 0.5
    safe = pace * np.maximum(spectrum, _DEPTH * spectrum.max())
    diagonal, safe = ((v * texture.power).ravel().repeat(2) for v in (spectrum, safe))
    return Sensitivity(diagonal, safe, *_octaves(np.outer(places, powers), counts))


def window(grid: Grid) -> np.ndarray:
    """Fade the edges, whose jump would show as power in all frequencies."""
    lines = [
        np.sin(np.pi * (np.arange(n) + 0.5) / n) ** (0.5 * (axis in grid.axes))
        for axis, n in enumerate(grid.shape)
    ]
    return functools.reduce(np.multiply, np.ix_(*lines))


def _octaves(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the weight of the values in each octave."""
    values, weights = values.ravel(), weights.ravel()
    relative = np.maximum(values / values.max(), 2.0**-_OCTAVES)
    octave = 1 - np.frexp(relative)[1]
    totals = np.bincount(octave, weights)
    is_used = totals > 0
    sums = np.bincount(octave, weights * values)
    return sums[is_used] / totals[is_used], totals[is_used]
