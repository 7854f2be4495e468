"""What a residual says: noise, mild model error, or a misfit."""

import math
from typing import NamedTuple

import numpy as np

from odl_ddirli.noise.estimate import roughness
from odl_ddirli.reconstruction.measurement import Measurement
from odl_ddirli.solvers.discrepancy import default_tau

_FIT_MARGIN = 0.1
# A residual is a misfit if it is so many times the noise, and its excess is such a
# share of the data. Beam hardening and coarse pixels stay below both pairs.
_GROSS = (2.0, 0.05), (10.0, 0.02)
# No run is expected to come nearer to the data than this share of them.
_CONVERGED = 0.005
# Model error is smooth and acts alike on many samples, so it counts for more than
# white noise of its size.
_MODEL_ERROR_FACTOR = 2.5


class Misfit(NamedTuple):
    """The residual of one row against its white noise."""

    #: Its norm over the noise level δ, and the most that noise accounts for.
    times_noise: float
    tau: float
    #: Its excess over the noise, as a share of the data's variation.
    model_error: float
    #: Whether the excess is white too, so that the noise was understated.
    is_white: bool

    @classmethod
    def of(cls, measured: Measurement, residual: np.ndarray) -> "Misfit":
        noise, layout = measured.white, measured.white.layout
        whitened = noise.whiten(residual[None])
        size, level = float(layout.norm(whitened)[0]), float(noise.level()[0])
        tau = default_tau(int(noise.counts()[0])) + _FIT_MARGIN
        if size <= tau * level:
            return cls(size / level, tau, 0.0, False)
        used = np.isfinite(noise.deviations()[0])
        centred = measured.data - measured.data.mean(where=used)
        variation = max(float(layout.norm(noise.whiten(centred))[0]), level)
        rough = roughness(layout, np.where(used, whitened[0], np.nan)).deviation
        is_white = 0.9 * size / level < rough / noise.std[0] < math.inf
        excess = math.sqrt(size**2 - level**2) / variation
        return cls(size / level, tau, excess, is_white)

    @property
    def is_noise(self) -> bool:
        return self.times_noise <= self.tau

    def is_gross(self, noise_is_given: bool) -> bool:
        """Whether the data are not fitted. A user's noise is taken at its word."""
        if not math.isfinite(self.times_noise):
            return True
        most = _CONVERGED if self.is_white else _GROSS[0][1]
        if noise_is_given and self.model_error > most:
            return True
        return any(
            self.times_noise > times and self.model_error > share
            for times, share in _GROSS
        )

    def allowance(self) -> float:
        """Return the factor on the noise that makes room for the model error."""
        factor = 1.0 if self.is_white else _MODEL_ERROR_FACTOR
        return math.sqrt(1 + factor**2 * max(self.times_noise**2 - 1, 0))
