"""A learned prior as two penalties, and their schedule.

First the Gaussian alone gives a start. Then the iterate is drawn to a denoised copy
of itself, IRLI with a moving reference, while the denoiser's level falls. At the last
level the reference becomes a running mean, so that the iterate settles.
"""

import numpy as np

from odl_ddirli.priors.prior import Prior
from odl_ddirli.reconstruction.weights import Weights
from odl_ddirli.solvers.penalties import Force, Penalty
from odl_ddirli.solvers.state import State

_GAUSSIAN_STEPS, _RENEW_EVERY, _STEPS_PER_LEVEL = 160, 8, 40
# The denoiser's first level, as a fraction of the images' range, and how many it has.
_COARSEST, _LEVELS = 0.25, 11
SETTLES_FROM = _GAUSSIAN_STEPS + _STEPS_PER_LEVEL * _LEVELS
MAX_STEPS = SETTLES_FROM + 96
# With little noise the prior is so weak against ‖F′‖² that it would never reach what
# the data do not see. Until the last level, it gets at least this share.
_LEAST_PULL = 1e-3
_WEAK_GAUSSIAN = 0.1


class Annealing:
    """The penalties for rows of given noise ``variance``, and ``gain`` on the prior."""

    def __init__(
        self, prior: Prior, weights: Weights, variance: np.ndarray, gain: np.ndarray
    ) -> None:
        self._prior, self._weights = prior, weights
        self._scale = gain * prior.scale
        self._offset = (gain * prior.offset)[:, None]
        self._variance = variance / self._scale**2
        self._levels = np.geomspace(_COARSEST, weights.finest, _LEVELS).tolist()
        self._reference = np.empty(0)

    def _normalized(self, point: np.ndarray) -> np.ndarray:
        shifted = point - self._offset.astype(point.dtype)
        shifted /= self._scale.astype(point.dtype)[:, None]
        return shifted.astype(np.float32, copy=False)

    def _least_pull(self, state: State) -> np.ndarray:
        return _LEAST_PULL * state.lipschitz * state.domain.mean_weight

    def gaussian(self, state: State, point: np.ndarray) -> Force | None:
        """``a σ² C⁻¹(u − μ)``."""
        if state.k < _GAUSSIAN_STEPS:
            weight = np.maximum(self._variance, 0.1**2 * self._least_pull(state))
        elif self._weights.gaussian:
            weight = self._weights.gaussian * self._variance
        else:
            return None
        return self._gaussian_force(point, weight)

    def weak_gaussian(self, share: np.ndarray) -> Penalty:
        """The Gaussian alone, too weak to invent detail, times each ``share``."""
        weight = _WEAK_GAUSSIAN * share * self._variance
        return lambda state, point: self._gaussian_force(point, weight)

    def _gaussian_force(self, point: np.ndarray, weight: np.ndarray) -> Force:
        model = self._prior._gaussian
        gradient = model.gradient(self._normalized(point))
        return gradient, weight * self._scale, model.precision_norm / self._scale

    def patches(self, state: State, point: np.ndarray) -> Force | None:
        """``w σ²/s² (u − z)``, with z the iterate denoised at the level s."""
        step = state.k - _GAUSSIAN_STEPS
        if step < 0 or not self._weights.patch:
            return None
        rung = min(step // _STEPS_PER_LEVEL, _LEVELS - 1)
        level = self._levels[rung]
        if step % _RENEW_EVERY == 0:
            noise = self._noise(self._normalized(point), level, step)
            denoised = (point - self._scale[:, None] * noise).astype(point.dtype)
            settled = (state.k - SETTLES_FROM) // _RENEW_EVERY
            if settled < 0:
                self._reference = denoised
            else:
                self._reference += (denoised - self._reference) / (settled + 2)
        weight = self._weights.patch * self._variance / level**2
        if rung < _LEVELS - 1:
            weight = np.maximum(weight, self._least_pull(state))
        return point - self._reference, weight, 1.0

    def _noise(self, rows: np.ndarray, level: float, turn: int) -> np.ndarray:
        mix = np.divide(self._weights.mix, sum(self._weights.mix))
        return sum(
            mix[index] * self._prior._denoiser(index, level).noise(rows, turn)
            for index in np.flatnonzero(mix).tolist()
        )
