"""What a residual says: noise, mild model error, or a misfit."""

import math
from typing import NamedTuple, Self

import numpy as np

from odl_ddirli.noise.estimate import roughness
from odl_ddirli.noise.model import Noise
from odl_ddirli.reconstruction.fitting.measurement import Measurement
from odl_ddirli.scans.scan import Scan
from odl_ddirli.solvers.loop.discrepancy import default_tau

_FIT_MARGIN = 0.1
# A residual is a misfit if it is so many times the noise, and its excess is such a
# share of the data. The beam hardening of usual scans stays below both pairs.
_GROSS = (2.0, 0.05), (10.0, 0.02)
# What pixels cannot render, or what is white, harms the image far less.
_TOO_COARSE = 0.12
# No run is expected to come nearer to the data than this share of them.
_CONVERGED = 0.005
# Model error is smooth and acts alike on many samples, so it counts for more than
# white noise of its size.
_MODEL_ERROR_FACTOR = 1.5


class Misfit(NamedTuple):
    """The residual of one row against its white noise."""

    #: Its norm over the noise level δ, and the most that noise accounts for.
    times_noise: float
    tau: float
    #: Its excess over the noise, as a share of the data's variation.
    model_error: float
    #: Whether the excess is white too, so that the noise was understated.
    is_white: bool
    #: Whether the excess is detail of a scan that is finer than the pixels.
    is_fine: bool
    #: Whether the noise is the user's, which is taken at its word.
    is_given: bool

    @classmethod
    def of(
        cls, measured: Measurement, fitted: np.ndarray, is_trial: bool = False
    ) -> Self:
        noise, is_given = measured.noise(is_trial), not measured.is_estimated
        return cls.between(
            fitted, measured.data, noise, is_given, measured.problem.scan
        )

    @classmethod
    def between(
        cls,
        fitted: np.ndarray,
        row: np.ndarray,
        noise: Noise,
        is_given: bool,
        scan: Scan | None,
    ) -> Self:
        layout, data, residual = noise.layout, row[None], fitted - row
        whitened = noise.whiten(residual[None])
        size, level = float(layout.norm(whitened)[0]), float(noise.level()[0])
        tau = default_tau(int(noise.counts()[0])) + _FIT_MARGIN
        if size <= tau * level or not math.isfinite(size):
            return cls(size / level, tau, 0.0, False, False, is_given)
        deviations = noise.deviations()[0]
        used = np.isfinite(deviations)
        centred = (data - data.mean(where=used)) * used
        variation = max(float(layout.norm(noise.whiten(centred))[0]), level)
        excess = math.sqrt(size**2 - level**2) / variation
        shown, beyond_noise = whitened, 1 - (level / size) ** 2
        if not is_given:
            # Weights that were estimated may belittle the very samples that misfit.
            rows = np.where(used, [residual, deviations, centred[0]], 0)
            plain, chance, whole = layout.norm(rows).tolist()
            chance /= math.sqrt(layout.reals_per_entry)
            unweighted = math.sqrt(max(plain**2 - (tau * chance) ** 2, 0))
            if unweighted > excess * max(whole, chance):
                excess = unweighted / max(whole, chance)
                shown, beyond_noise = rows[0], 1 - (chance / plain) ** 2
        rough = roughness(layout, np.where(used, whitened[0], np.nan)).deviation
        is_white = 0.9 * size / level < rough / noise.std[0] < math.inf
        is_fine = scan is not None and scan.is_below_pixels(
            shown.reshape(layout.space.shape), beyond_noise
        )
        return cls(size / level, tau, excess, bool(is_white), is_fine, is_given)

    @property
    def is_noise(self) -> bool:
        return self.times_noise <= self.tau

    @property
    def is_gross(self) -> bool:
        """Whether the data are not fitted."""
        if not math.isfinite(self.times_noise):
            return True
        if self.is_given and self.is_white:
            return self.model_error > _CONVERGED
        if self.is_fine or self.is_white:
            return self.times_noise > _GROSS[0][0] and self.model_error > _TOO_COARSE
        most = _GROSS[0][1] if self.is_given else _TOO_COARSE
        return self.model_error > most or any(
            self.times_noise > times and self.model_error > share
            for times, share in _GROSS
        )

    def allowance(self) -> float:
        """Return the factor on the noise that makes room for the model error."""
        if self.is_noise or not math.isfinite(self.times_noise):
            return 1.0
        factor = 1.0 if self.is_white else _MODEL_ERROR_FACTOR
        # No smoothing would mend a gross misfit.
        factor *= _TOO_COARSE / max(self.model_error, _TOO_COARSE)
        return math.sqrt(1 + factor**2 * (self.times_noise**2 - self.tau**2))
