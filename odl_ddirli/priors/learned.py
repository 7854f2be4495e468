"""A learned `Prior` as a regularizer."""

import dataclasses
import functools

import numpy as np

from odl_ddirli.priors.prior import Prior
from odl_ddirli.priors.regularizer import LEAST_PULL, Regularizer, Setting, Weights
from odl_ddirli.solvers.implicit import Quadratic, Round

# With less, conjugate gradients would not reach what the data do not see.
_LEAST_GAUSSIAN = 3e-4


class Learned(Regularizer):
    """A prior for rows whose values are ``offset + scale`` times the prior's own."""

    def __init__(
        self, prior: Prior, weights: Weights, offset: np.ndarray, scale: np.ndarray
    ) -> None:
        super().__init__(dataclasses.replace(weights, mix=weights.mix or prior.mix))
        self._prior, self._scale = prior, scale
        self._offset = offset

    def normalized(self, rows: np.ndarray) -> np.ndarray:
        """Return rows in the prior's units, in which images run from 0 to 1."""
        shifted = rows - self._offset.astype(rows.dtype)[:, None]
        shifted /= self._scale.astype(rows.dtype)[:, None]
        return shifted.astype(np.float32, copy=False)

    def mean(self) -> np.ndarray:
        return self._offset[:, None] + self._scale[:, None] * self._prior.gaussian.mean

    def _quadratic(self, weight: np.ndarray) -> Quadratic:
        model = self._prior.gaussian
        factor = weight.astype(np.float32)[:, None]
        return Quadratic(lambda rows: factor * model.precision(rows), self.mean())

    def gaussian(self, pixel_noise: np.ndarray) -> tuple[Quadratic, np.ndarray]:
        weight = np.maximum((pixel_noise / self._scale) ** 2, _LEAST_GAUSSIAN)
        typical = np.median(self._prior.gaussian.inverse_deviation) ** 2
        return self._quadratic(weight), weight * typical

    def extra(self, setting: Setting) -> Quadratic | None:
        weight = self.weights.gaussian * (setting.pixel_noise / self._scale) ** 2
        return self._quadratic(weight) if self.weights.gaussian else None

    def rounds(self, setting: Setting) -> list[Round]:
        # Levels on a ladder share their filters.
        levels = setting.levels(self._scale, self.weights.finest)
        levels = self.weights.finest * 2 ** (
            np.rint(3 * np.log2(levels / self.weights.finest)) / 3
        )
        pulls = self.weights.patch * (setting.pixel_noise / self._scale / levels) ** 2
        return [
            Round(
                np.maximum(pull, LEAST_PULL), functools.partial(self._denoise, level, k)
            )
            for k, (pull, level) in enumerate(zip(pulls, levels, strict=True))
        ]

    def _denoise(self, levels: np.ndarray, turn: int, rows: np.ndarray) -> np.ndarray:
        assert self.weights.mix is not None
        mix = np.divide(self.weights.mix, sum(self.weights.mix))
        images = self.normalized(rows)
        noise = np.zeros_like(images)
        for level in np.unique(levels).tolist() if self.weights.patch else ():
            same = levels == level
            for index in np.flatnonzero(mix).tolist():
                denoiser = self._prior.denoiser(index, level)
                noise[same] += float(mix[index]) * denoiser.noise(images[same], turn)
        return rows - self._scale.astype(rows.dtype)[:, None] * noise
