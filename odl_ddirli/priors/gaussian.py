"""One Gaussian for whole images."""

import dataclasses

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.ndimage

from odl_ddirli.core.layout import Grid
from odl_ddirli.core.progress import tick
from odl_ddirli.learning.svd import leading_directions

_MAX_COMPONENTS = 128
# Floors, so that nothing is impossible merely because no training image shows it:
# of the largest deviation, of the mean power, and of the images' range.
_DEVIATION_FLOOR, _POWER_FLOOR, _LEAST_DEVIATION = 0.1, 0.03, 0.002


@dataclasses.dataclass(frozen=True, eq=False)
class ImageGaussian:
    """N(mean, C) with C = VᵀV + D K D.

    V holds the principal components. The remainder is stationary noise with the
    spectrum K, scaled per pixel by D. By Woodbury's identity,
    C⁻¹ = (D K D)⁻¹ − ZᵀZ, where Z is ``correction``.
    """

    mean: np.ndarray
    inverse_deviation: np.ndarray
    inverse_power: np.ndarray
    correction: np.ndarray
    precision_norm: float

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
    rank = max(1, min(_MAX_COMPONENTS, len(inside) // 2, rows.shape[1] // 8))
    centre = inside.mean(axis=0)
    inside -= centre
    basis = leading_directions(inside, rank, rng)[1]
    missed = rows[is_apart] - centre
    missed = (missed - (missed @ basis.T) @ basis).reshape(-1, *grid.shape)

    in_space = np.isin(np.arange(len(grid.shape)), grid.axes)
    variance = scipy.ndimage.gaussian_filter((missed**2).mean(axis=0), 1.5 * in_space)
    variance += _DEVIATION_FLOOR**2 * variance.max() + _LEAST_DEVIATION**2
    inverse_deviation = variance**-0.5
    power = np.zeros(grid.shape)
    for image in missed:
        tick()
        power += abs(scipy.fft.fftn(image * inverse_deviation, norm="ortho")) ** 2
    power = scipy.ndimage.gaussian_filter(power, 1.0 * in_space, mode="wrap")
    power = power[..., : grid.shape[-1] // 2 + 1] / len(missed)
    inverse_power = (1 / (power + _POWER_FLOOR)).astype(np.float32)

    inside = rows[is_used]
    mean = inside.mean(axis=0, dtype=float).astype(np.float32)
    inside -= mean
    values, basis = leading_directions(inside, rank, rng)
    components = basis * (values / len(inside) ** 0.5)[:, None]
    whitened = _whiten_twice(components, inverse_deviation, inverse_power)
    root = np.linalg.cholesky(np.eye(len(basis)) + whitened @ components.T)
    correction = scipy.linalg.solve_triangular(root, whitened, lower=True)
    bound = float(inverse_deviation.max() ** 2 * inverse_power.max())
    return ImageGaussian(
        mean,
        inverse_deviation,
        inverse_power,
        np.ascontiguousarray(correction, np.float32),
        bound,
    )
