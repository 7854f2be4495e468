"""Small spots that a learned prior has never seen, and would fade.

Held-out data cannot judge so few pixels. The prior's held-out images do: a spot must
stand out more than anything in them.
"""

import functools

import numpy as np

from odl_ddirli.core.smoothing import smoothed
from odl_ddirli.priors.frame import Frame
from odl_ddirli.priors.learned import Learned
from odl_ddirli.priors.prior import Prior
from odl_ddirli.priors.regularizer import Setting, Weights
from odl_ddirli.priors.total_variation import Variation, weight_for
from odl_ddirli.solvers.updates.implicit import Round

_WIDTH = 2.0  # In pixels.
# There are few held-out images, so a usual image often exceeds them by a little.
_MARGIN = 1.1
# What covers more of the image than this is no spot.
_LARGEST = 0.1
# With more noise in a pixel than this part of the range, a spot may be noise.
_QUIET = 0.15
# On a spot, total variation has this part of its usual weight, to keep the contrast.
_WEAK = 0.3


def unusual_spots(
    prior: Prior, frame: Frame, row: np.ndarray, pixel_noise: float
) -> np.ndarray | None:
    """Return a row that is 1 near such spots in an image, or None if it has none."""
    grid, gaussian = prior.grid, prior.gaussian
    if frame.grid.shape != grid.shape or pixel_noise > _QUIET * frame.scale[0]:
        return None
    # This filter is matched to a spot in the Gaussian's noise.
    rows = np.concatenate([frame.normalized(row[None]), prior.held_out])
    scores = (
        gaussian.precision(rows - gaussian.mean) / gaussian.inverse_deviation.ravel()
    )
    scores = abs(smoothed(scores, grid, _WIDTH))
    spots = (scores[:1] > _MARGIN * scores[1:].max()).astype(np.float32)
    one_spot = (2 * np.pi * (1.5 * _WIDTH) ** 2) ** (-len(grid.axes) / 2)
    near = np.clip(1.5 * smoothed(spots, grid, 1.5 * _WIDTH) / one_spot - 0.2, 0, 1)
    return frame.turned_back(near)[0] if 0 < near.mean() < _LARGEST else None


class LearnedBesideSpots(Learned):
    """A learned prior that leaves some ``spots`` to a weak total variation."""

    def __init__(
        self, prior: Prior, weights: Weights, frame: Frame, spots: np.ndarray
    ) -> None:
        super().__init__(prior, weights, frame)
        self._grid, self._spots = frame.grid, spots
        self._variation = Variation(frame.grid)

    def rounds(self, setting: Setting) -> list[Round]:
        weight = weight_for(setting, self._grid, self.weights)
        force = _WEAK * weight * setting.pixel_noise
        return [
            own._replace(
                denoise=functools.partial(self._mixed, own, force / own.penalty)
            )
            for own in super().rounds(setting)
        ]

    def _mixed(self, own: Round, weight: np.ndarray, rows: np.ndarray) -> np.ndarray:
        learned = own.denoise(rows)
        return learned + self._spots * (self._variation.denoise(rows, weight) - learned)
