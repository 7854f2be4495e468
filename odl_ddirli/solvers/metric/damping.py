"""The damping term that does not fade: IRLI's, toward the mean, in the metric of C."""

from typing import NamedTuple

import numpy as np

from odl_ddirli.learning.covariance import Covariance
from odl_ddirli.solvers.loop.state import Memory
from odl_ddirli.solvers.metric.sensitivity import Sensitivity

# A scale changes by no more than this factor at once, as the image must follow it.
_STRIDE = 10.0
# The texture's scale over the components'. With less, steps would barely move those.
_LEAST_TEXTURE = 1e-3


class Evidence(NamedTuple):
    """What the data have told about an image.

    ``freedom`` is how many numbers they fix. ``complexity`` is −2 log of the data's
    probability, less the noise's part.
    """

    freedom: float
    complexity: float


class Scales(NamedTuple):
    """The variances of the mean's and the components' factors, and the texture's."""

    variances: np.ndarray
    texture: float


class MeanDamping:
    """The gradient of ``½ ⟨u − mean, C⁻¹(u − mean)⟩``, in white coordinates.

    C has three parts, each with a scale of its own: the mean itself, which lets the
    object be brighter or darker; the components; and the texture. ``seen`` has the
    squared norm of A on the mean and on each component.
    """

    def __init__(self, covariance: Covariance, seen: np.ndarray) -> None:
        self._directions, self._gram = (
            covariance.white_directions,
            covariance.white_gram,
        )
        self._seen = seen
        self.memory: Memory = {}

    @property
    def texture_scale(self) -> float:
        return self.memory["texture_scale"]

    def rescale(self, scales: Scales) -> None:
        ridge = np.diag(scales.texture / scales.variances)
        self.memory.update(variances=scales.variances, texture_scale=scales.texture)
        self.memory["inverse"] = np.linalg.inv(self._gram + ridge)

    def split(self, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the likeliest factors of the directions, and the texture left over."""
        factors = self.memory["inverse"] @ (self._directions @ white)
        return factors, white - factors.astype(white.dtype) @ self._directions

    def __call__(self, white: np.ndarray, variance: float) -> np.ndarray:
        """Return the term against data whose noise has that ``variance``."""
        texture = self.split(white)[1]
        texture *= variance / self.texture_scale
        return texture

    def assess(
        self, white: np.ndarray, variance: float, sensitivity: Sensitivity, samples: int
    ) -> tuple[Evidence, Scales]:
        """Return the evidence, and scales that would make the data more probable.

        By MacKay's rule, each scale is the energy that the image has in its part, over
        how many numbers the data fix there.
        """
        variances, scale = self.memory["variances"], self.texture_scale
        factors, texture = self.split(white)
        energy = float(texture.astype(float) @ texture)
        fixed, volume = sensitivity.freedom(scale / variance, samples)

        # A direction is hidden by the noise, and by texture that looks like it.
        tiny = np.finfo(float).tiny ** 0.25
        by_texture = scale / (np.diag(self._gram).astype(float) + tiny)
        hidden = by_texture + variance / (self._seen + tiny)
        known = variances / (variances + hidden)
        fixed = max(fixed - known @ (by_texture / hidden), fixed / 10)
        complexity = energy / scale + factors @ (factors / variances) + volume
        complexity += np.log1p(variances / hidden).sum()

        def moved(old: float, energy: float, count: float) -> float:
            new = energy / count if count > 0 else old
            return float(np.clip(new, max(old / _STRIDE, tiny), old * _STRIDE))

        variances = variances.copy()
        variances[1:] = moved(variances[1], factors[1:] @ factors[1:], known[1:].sum())
        least = _LEAST_TEXTURE * variances[1]
        scales = Scales(variances, max(moved(scale, energy, fixed), float(least)))
        return Evidence(float(fixed + known.sum()), float(complexity)), scales

    @property
    def texture_share(self) -> float:
        """The part of the object's variance that the components do not cover."""
        return self.texture_scale / (self.texture_scale + self.memory["variances"][1])
