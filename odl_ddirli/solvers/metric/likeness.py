"""How an estimate of the object compares with the pairs' images."""

import numpy as np

from odl_ddirli.core.layout import Layout
from odl_ddirli.core.smoothing import smoothed
from odl_ddirli.learning.covariance import SMOOTHING, Covariance

# Where the estimate is dark, the object keeps about this fraction of the pairs'
# variance, since the estimate lacks whatever the data do not show.
_UNSEEN = 0.2
# An object is too smooth for the pairs once its coarse texture has twice the deviation
# that its fine texture suggests.
_TOO_SMOOTH = 2.0**2


def _energy_ratio(image: np.ndarray, covariance: Covariance) -> float:
    energy = float(np.square(image, dtype=float).sum())
    return energy / covariance.energy if energy and covariance.energy else 1.0


def novelty(image: np.ndarray, covariance: Covariance, texture_scale: float) -> float:
    """Return how far an image is from the pairs; 1 is as far as they spread.

    It is the texture that the image needs or, if that is more, its mean squared
    distance from the pairs' mean, in each entry's own deviation. An object that is
    darker than the pairs is first made as bright.
    """
    darkness = min(_energy_ratio(image, covariance), 1)
    scores = image.astype(float) / darkness**0.5 - covariance.mean
    scores /= covariance.deviation
    return float(max(texture_scale / darkness, scores @ scores / image.size))


def excess_smoothness(texture: np.ndarray, strengths: np.ndarray) -> float:
    """Return how much smoother an image is than the pairs; above 1 is unusual.

    ``texture`` is in white coordinates, which the data see with these ``strengths``
    over the noise. If the spectrum is right, all that they fix have the same variance.
    Here the quarter that is seen best is set against the rest.
    """
    order = np.argsort(-strengths)
    fixed = np.cumsum((strengths / (1 + strengths))[order])
    energy = np.cumsum(np.square(texture[order], dtype=float))
    end = np.searchsorted(fixed, fixed[-1] / 4)
    coarse = energy[end] * (fixed[-1] - fixed[end])
    fine = (energy[-1] - energy[end]) * fixed[end]
    return float(coarse / fine / _TOO_SMOOTH) if fine > 0 else 0.0


def local_gain(image: np.ndarray, covariance: Covariance, layout: Layout) -> np.ndarray:
    """Return how much stronger than a typical pair an image is around each entry.

    The pairs tell where an object may be, and the estimate where this one is. Its
    brightness as a whole is left out, since the scales of C have that.
    """
    variance, gains = np.square(covariance.deviation, dtype=float), []
    own = np.square(image, dtype=float) / _energy_ratio(image, covariance)
    usual = np.square(covariance.mean, dtype=float) + variance
    for grid in layout.grids:
        top, bottom = (
            smoothed(energy[grid.entries], grid, SMOOTHING)
            # A complex entry has one gain.
            .reshape(-1, layout.reals_per_entry)
            .sum(axis=1)
            for energy in (own + _UNSEEN * variance, usual + _UNSEEN * variance)
        )
        gains.append(np.sqrt(top / bottom).repeat(layout.reals_per_entry))
    return np.concatenate(gains)
