"""A learned `Prior` as a regularizer."""

import dataclasses
import functools

import numpy as np

from odl_ddirli.priors.frame import Frame, resampled
from odl_ddirli.priors.prior import Prior
from odl_ddirli.priors.regularizer import (
    LEAST_PENALTY,
    Regularizer,
    Setting,
    Weights,
    annealed,
)
from odl_ddirli.solvers.updates.implicit import Round
from odl_ddirli.solvers.updates.least_squares import Quadratic

# With less, conjugate gradients would not reach what the data do not see.
_LEAST_GAUSSIAN = 3e-4
# Levels lie on a ladder with so many rungs in a doubling, and so share their filters.
_RUNGS = 3


class Learned(Regularizer):
    """The Gaussian gives the start, and the patch mixtures denoise."""

    def __init__(self, prior: Prior, weights: Weights, frame: Frame) -> None:
        super().__init__(dataclasses.replace(weights, mix=weights.mix or prior.mix))
        self._prior, self._frame = prior, frame
        # Patches serve any grid, but the Gaussian only its own.
        self._has_gaussian = frame.grid.shape == prior.grid.shape

    def mean(self) -> np.ndarray:
        frame = self._frame
        mean = resampled(self._prior.gaussian.mean[None], self._prior.grid, frame.grid)
        mean = frame.turned_back(mean)
        return frame.offset[:, None] + frame.scale[:, None] * mean

    def _quadratic(self, weight: np.ndarray) -> Quadratic:
        frame, precision = self._frame, self._prior.gaussian.precision
        factor = weight.astype(np.float32)[:, None]
        return Quadratic(
            lambda rows: factor * frame.turned_back(precision(frame.turned(rows))),
            self.mean(),
        )

    def gaussian(self, pixel_noise: np.ndarray) -> tuple[Quadratic, np.ndarray] | None:
        if not self._has_gaussian:
            return None
        weight = np.maximum((pixel_noise / self._frame.scale) ** 2, _LEAST_GAUSSIAN)
        typical = np.median(self._prior.gaussian.inverse_deviation) ** 2
        return self._quadratic(weight), weight * typical

    def extra(self, setting: Setting) -> Quadratic | None:
        variance = (setting.pixel_noise / self._frame.scale) ** 2
        weight = self.weights.gaussian * self._has_gaussian
        return self._quadratic(weight * variance) if weight else None

    def rounds(self, setting: Setting) -> list[Round]:
        scale, finest = self._frame.scale, self.weights.finest
        rungs = np.rint(_RUNGS * np.log2(setting.levels(scale, finest) / finest))
        levels = finest * 2 ** (rungs / _RUNGS)
        penalties = self.weights.patch * (setting.pixel_noise / scale / levels) ** 2
        return annealed(
            [
                Round(
                    np.maximum(penalty, LEAST_PENALTY),
                    functools.partial(self._denoise, level, k),
                )
                for k, (penalty, level) in enumerate(
                    zip(penalties, levels, strict=True)
                )
            ]
        )

    def _denoise(self, levels: np.ndarray, turn: int, rows: np.ndarray) -> np.ndarray:
        frame, mix = self._frame, np.array(self.weights.mix)
        images = frame.normalized(rows)
        noise = np.zeros_like(images)
        for level in np.unique(levels).tolist() if self.weights.patch else ():
            same = levels == level
            for index in np.flatnonzero(mix).tolist():
                denoiser = self._prior.denoiser(index, level)
                found = denoiser.noise(images[same], turn, frame.grid)
                noise[same] += float(mix[index] / mix.sum()) * found
        return rows - frame.scale.astype(rows.dtype)[:, None] * frame.turned_back(noise)
