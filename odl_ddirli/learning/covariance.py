"""The mean and the covariance of a kind of image, for DDIRLI and for the prior."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.fft

from odl_ddirli.core.layout import Grid
from odl_ddirli.core.running.progress import tick
from odl_ddirli.core.smoothing import smoothed
from odl_ddirli.learning.svd import gram_matrix, leading_directions

MAX_COMPONENTS = 128
#: Pixels over which a variance is averaged.
SMOOTHING = 1.5
_MAX_IMAGES, _MAX_ENTRIES, _ENOUGH_IMAGES = 10_000, 2**25, 20
# Floors, so that nothing is impossible merely because no training image shows it:
# of the largest deviation, of the mean power, and of the images' range.
_DEVIATION_FLOOR, _POWER_FLOOR, _LEAST_DEVIATION = 0.1, 0.03, 0.002


def sample_size(count: int, size: int) -> int:
    """Return how many of ``count`` images of ``size`` numbers to hold for a fit."""
    return min(count, _MAX_IMAGES, max(_ENOUGH_IMAGES, _MAX_ENTRIES // size))


def mean_power(images: np.ndarray, factor: np.ndarray, grid: Grid) -> np.ndarray:
    """Return the smoothed spectrum of ``factor · image``, on the half grid of rfftn."""
    power = np.zeros(grid.shape)
    for image in images:
        tick()
        power += abs(scipy.fft.fftn(image * factor, norm="ortho")) ** 2
    power = smoothed(power, grid, 1.0, "wrap")
    return power[..., : grid.shape[-1] // 2 + 1] / len(images)


@dataclasses.dataclass(frozen=True, eq=False)
class Texture:
    """Stationary noise with the spectrum ``power``, scaled per pixel: D K D.

    Its *white coordinates*, in which it has the covariance 1, are Fourier coefficients
    as a real row. Their norm is that of the whole spectrum.
    """

    deviation: np.ndarray
    power: np.ndarray

    @classmethod
    def fit(cls, images: np.ndarray, grid: Grid, evenness: float = 0) -> "Texture":
        """Fit to rows of mean 0, taken from images that run from 0 to 1.

        ``evenness`` times the mean variance is added to that of every pixel.
        """
        images = images.reshape(-1, *grid.shape)
        variance = smoothed((images**2).mean(axis=0), grid, SMOOTHING)
        floor = _DEVIATION_FLOOR**2 * variance.max() + _LEAST_DEVIATION**2
        variance += floor + evenness * variance.mean()
        deviation = np.sqrt(variance)
        return cls(deviation, mean_power(images, 1 / deviation, grid) + _POWER_FLOOR)

    @property
    def size(self) -> int:
        return 2 * self.power.size

    @functools.cached_property
    def multiplicity(self) -> np.ndarray:
        """How many frequencies of the whole spectrum each of the half stands for."""
        length = self.deviation.shape[-1]
        line = np.where(2 * np.arange(length // 2 + 1) % length, 2, 1)
        return np.broadcast_to(line, self.power.shape)

    @functools.cached_property
    def _gains(self) -> tuple[np.ndarray, np.ndarray]:
        """The factors on white coordinates, on the way to an image and back."""
        both = self.power / self.multiplicity, self.power * self.multiplicity
        out, back = (np.sqrt(v, dtype=self.deviation.dtype) for v in both)
        return out.ravel().repeat(2), back.ravel().repeat(2)

    def _spectrum(self, image: np.ndarray) -> np.ndarray:
        return scipy.fft.rfftn(image, norm="ortho").ravel().view(image.dtype)

    def colour(self, white: np.ndarray) -> np.ndarray:
        spectrum = (white * self._gains[0]).view(np.result_type(white, np.complex64))
        spectrum, shape = spectrum.reshape(self.power.shape), self.deviation.shape
        image = scipy.fft.irfftn(spectrum, shape, norm="ortho", overwrite_x=True)
        image *= self.deviation
        return image.ravel()

    def colour_transposed(self, row: np.ndarray) -> np.ndarray:
        white = self._spectrum(row.reshape(self.deviation.shape) * self.deviation)
        white *= self._gains[1]
        return white

    def whiten(self, row: np.ndarray) -> np.ndarray:
        white = self._spectrum(row.reshape(self.deviation.shape) / self.deviation)
        white /= self._gains[0]
        return white


@dataclasses.dataclass(frozen=True, eq=False)
class Covariance:
    """N(mean, C) with C = VᵀV + D K D.

    The rows of V are the principal ``components``. The rest is a `Texture` on each
    grid of the space.
    """

    mean: np.ndarray
    components: np.ndarray
    textures: tuple[Texture, ...]

    def astype(self, dtype: np.dtype) -> "Covariance":
        """Return it in the precision of another space; itself if that is the same."""
        if dtype == self.mean.dtype:
            return self
        textures = (Texture(t.deviation.astype(dtype), t.power) for t in self.textures)
        rows = self.mean.astype(dtype), self.components.astype(dtype)
        return Covariance(*rows, tuple(textures))

    @functools.cached_property
    def deviation(self) -> np.ndarray:
        """D as a row."""
        return _joined(texture.deviation.ravel() for texture in self.textures)

    @functools.cached_property
    def energy(self) -> float:
        """About the mean sum of squares of an image."""
        rows = self.mean, *self.components
        return float(sum(np.square(row, dtype=float).sum() for row in rows))

    def by_grid(self, row: np.ndarray) -> list[np.ndarray]:
        return _cut(row, [texture.deviation.size for texture in self.textures])

    def colour(self, white: np.ndarray) -> np.ndarray:
        """Return D K^½ times white coordinates."""
        parts = _cut(white, [texture.size for texture in self.textures])
        return _joined(map(Texture.colour, self.textures, parts))

    def colour_transposed(self, row: np.ndarray) -> np.ndarray:
        """Turn a gradient in the entries into one in white coordinates."""
        return _joined(map(Texture.colour_transposed, self.textures, self.by_grid(row)))

    def whiten(self, row: np.ndarray) -> np.ndarray:
        """The inverse of `colour`."""
        return _joined(map(Texture.whiten, self.textures, self.by_grid(row)))

    @functools.cached_property
    def white_directions(self) -> np.ndarray:
        """The mean and then the components, in white coordinates."""
        return np.array([self.whiten(row) for row in (self.mean, *self.components)])

    @functools.cached_property
    def white_gram(self) -> np.ndarray:
        """Their inner products. The damping subtracts them, so they need all digits."""
        return gram_matrix(self.white_directions)

    def __reduce__(self) -> tuple[Any, ...]:
        return Covariance, (self.mean, self.components, self.textures)


def _cut(row: np.ndarray, sizes: list[int]) -> list[np.ndarray]:
    return [row] if len(sizes) == 1 else np.split(row, np.cumsum(sizes)[:-1])


def _joined(parts: Iterable[np.ndarray]) -> np.ndarray:
    first, *others = parts
    return np.concatenate([first, *others]) if others else first


def principal_components(
    centred: np.ndarray, rank: int, rng: np.random.Generator
) -> np.ndarray:
    """Return the leading directions of the rows, each as long as their spread in it."""
    values, basis = leading_directions(centred, rank, rng)
    return basis * (values / len(centred) ** 0.5)[:, None]


def shrunk_covariance(rows: np.ndarray, grids: list[Grid]) -> Covariance:
    """Describe the spread of ``rows`` twice: by components, and by a texture.

    The components know the images seen, and the texture what others could do. A run
    lets its data weigh the two. ``rows`` is overwritten.
    """
    mean = rows.mean(axis=0, dtype=float).astype(rows.dtype)
    # Copies of one image have no spread, so the image must stand in for it.
    if np.ptp(rows, axis=0).any():
        rows -= mean
    unit = float(max(rows.max(), -rows.min())) or 1.0
    rows /= unit
    # As if there were one more image, which could differ anywhere.
    evenness = 1 / max(len(rows) - 1, 1)
    fits = (Texture.fit(rows[:, grid.entries], grid, evenness) for grid in grids)
    # Floors lower the power. Without that, a pixel has the variance that it had.
    textures = tuple(
        Texture(unit * fit.deviation, fit.power / fit.power.mean()) for fit in fits
    )
    rank = min(MAX_COMPONENTS, max(len(rows) - 1, 1), rows.shape[1])
    components = unit * principal_components(rows, rank, np.random.default_rng(0))

    # Any rotation gives the same C. This one lets a run count them one by one.
    gram = Covariance(mean, components, textures).white_gram[1:, 1:]
    rotation = np.linalg.eigh(gram)[1].astype(rows.dtype)
    return Covariance(mean, rotation.T @ components, textures)
