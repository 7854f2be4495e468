"""One Gaussian for whole images."""

import dataclasses

import numpy as np
import scipy.fft
import scipy.linalg

from odl_ddirli.core.layout import Grid
from odl_ddirli.learning.covariance import (
    MAX_COMPONENTS,
    Covariance,
    Texture,
    principal_components,
)
from odl_ddirli.learning.svd import leading_directions


@dataclasses.dataclass(frozen=True, eq=False)
class ImageGaussian:
    """A `Covariance` on one grid, kept as its inverse.

    By Woodbury's identity, C⁻¹ = (D K D)⁻¹ − ZᵀZ, where Z is ``correction``.
    """

    mean: np.ndarray
    inverse_deviation: np.ndarray
    inverse_power: np.ndarray
    correction: np.ndarray
    precision_norm: float

    @classmethod
    def of(cls, covariance: Covariance) -> "ImageGaussian":
        (texture,), components = covariance.textures, covariance.components
        inverse_deviation = 1 / texture.deviation
        inverse_power = (1 / texture.power).astype(np.float32)
        whitened = _whiten_twice(components, inverse_deviation, inverse_power)
        root = np.linalg.cholesky(np.eye(len(components)) + whitened @ components.T)
        correction = scipy.linalg.solve_triangular(root, whitened, lower=True)
        bound = float(inverse_deviation.max() ** 2 * inverse_power.max())
        return cls(
            covariance.mean,
            inverse_deviation,
            inverse_power,
            np.ascontiguousarray(correction, np.float32),
            bound,
        )

    def precision(self, rows: np.ndarray) -> np.ndarray:
        """Return C⁻¹ times each row."""
        centred = rows.astype(np.float32, copy=False)
        gradient = _whiten_twice(centred, self.inverse_deviation, self.inverse_power)
        gradient -= (centred @ self.correction.T) @ self.correction
        return gradient


def _whiten_twice(
    rows: np.ndarray, inverse_deviation: np.ndarray, inverse_power: np.ndarray
) -> np.ndarray:
    shape = inverse_deviation.shape
    axes = tuple(range(1, len(shape) + 1))
    spectrum = scipy.fft.rfftn(rows.reshape(-1, *shape) * inverse_deviation, axes=axes)
    spectrum *= inverse_power
    images = scipy.fft.irfftn(spectrum, shape, axes, overwrite_x=True)
    images *= inverse_deviation
    return images.reshape(len(rows), -1)


def fit_gaussian(
    rows: np.ndarray,
    is_apart: np.ndarray,
    is_used: np.ndarray,
    grid: Grid,
    rng: np.random.Generator,
) -> ImageGaussian:
    """Fit to the rows that are used. Those apart show what components miss."""
    inside = rows[~is_apart]
    rank = max(1, min(MAX_COMPONENTS, len(inside) // 2, rows.shape[1] // 8))
    centre = inside.mean(axis=0)
    inside -= centre
    basis = leading_directions(inside, rank, rng)[1]
    missed = rows[is_apart] - centre
    texture = Texture.fit(missed - (missed @ basis.T) @ basis, grid)

    inside = rows[is_used]
    mean = inside.mean(axis=0, dtype=float).astype(np.float32)
    inside -= mean
    components = principal_components(inside, rank, rng)
    return ImageGaussian.of(Covariance(mean, components, (texture,)))
