"""How usual an image is for a prior, as a whole and place by place.

Each measure is in multiples of its value for the held-out images, which are the
prior's own examples of right images that it has not seen.
"""

import weakref
from typing import Any

import numpy as np

from odl_ddirli.core.layout import Grid
from odl_ddirli.core.smoothing import smoothed
from odl_ddirli.priors.prior import Prior

_MEDIUM, _COARSE = 1, 0.25
# The width, in pixels, of the spots that are looked for, and of what counts as detail.
_WIDTH = 2.0
# There are few held-out images, so a usual image often exceeds them by a little.
_MARGIN = 1.1
# What covers more than this share of the image is no spot.
_SPOTS = 0.1
_TINY = 1e-12

_known: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


class Usualness:
    """Judges rows that are in the prior's units."""

    def __init__(self, prior: Prior) -> None:
        self._gaussian, self._denoiser = (
            prior.gaussian,
            prior.denoiser(_MEDIUM, _COARSE),
        )
        self.grid = prior.grid
        held_out = prior.held_out
        # The floor keeps blank images from being judged by their rounding.
        self._least_detail = 0.05 * self._detail(held_out).mean() + _TINY
        self._most_odd = np.maximum(self._oddness(held_out).max(axis=1), _TINY)
        self._most_surprising = float(self._surprise(held_out).max())

    @classmethod
    def of(cls, prior: Prior) -> "Usualness":
        if prior not in _known:
            _known[prior] = cls(prior)
        return _known[prior]

    def _detail(self, rows: np.ndarray) -> np.ndarray:
        return np.square(rows - smoothed(rows, self.grid, _WIDTH)).sum(axis=1)

    def distance(self, rows: np.ndarray, where: Any = 1) -> np.ndarray:
        """Return the squared Mahalanobis distance of each row from the mean image."""
        centred = rows - self._gaussian.mean
        return np.maximum(
            (where * centred * self._gaussian.precision(centred)).sum(axis=1), 0
        )

    def _oddness(self, rows: np.ndarray, where: Any = 1) -> np.ndarray:
        distance = self.distance(rows, where)
        strange = (where * self._denoiser.noise(rows, 0) ** 2).sum(axis=1)
        both = np.sqrt(distance * strange)
        # A faint object is odd by no absolute measure, but may be for its contrast.
        for_contrast = both / np.maximum(self._detail(rows), self._least_detail)
        return np.array([both, for_contrast, distance])

    def oddness(self, row: np.ndarray) -> tuple[float, float]:
        """Return how odd an image is to both models, and to the more critical view.

        The Gaussian gives its Mahalanobis distance, and the patch mixture the energy
        that it takes for noise. At 1, it is as odd as the oddest held-out image.
        Spots do not count.
        """
        odd = (
            self._oddness(row[None], 1 - self.unusual_spots(row))[:, 0] / self._most_odd
        )
        return float(odd[:2].max()), float(odd.max())

    def _surprise(self, rows: np.ndarray) -> np.ndarray:
        """The filter that is matched to a spot, in the Gaussian's noise."""
        pulls = self._gaussian.precision(rows - self._gaussian.mean)
        scaled = pulls / self._gaussian.inverse_deviation.ravel()
        return abs(smoothed(scaled, self.grid, _WIDTH))

    def unusual_spots(self, row: np.ndarray) -> np.ndarray:
        """Return 1 near spots that stand out more than any in the held-out images."""
        spots = self._surprise(row[None]) > _MARGIN * self._most_surprising
        near = smoothed(spots.astype(np.float32), self.grid, 1.5 * _WIDTH)
        one_spot = (2 * np.pi * (1.5 * _WIDTH) ** 2) ** (-len(self.grid.axes) / 2)
        shares = np.clip(1.5 * near[0] / one_spot - 0.2, 0, 1)
        return shares * (shares.mean() < _SPOTS)


def variation(row: np.ndarray, grid: Grid) -> float:
    """Return an image's total variation."""
    image = row.reshape(grid.shape).astype(float)
    slopes = [np.diff(image, axis=a, append=image.take([-1], a)) for a in grid.axes]
    return float(np.sqrt(np.square(slopes).sum(axis=0)).sum())
