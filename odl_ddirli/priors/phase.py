"""A prior of real images, for complex ones whose phase is smooth."""

import functools
from collections.abc import Iterator

import numpy as np

from odl_ddirli.core.layout import Grid, Layout
from odl_ddirli.core.smoothing import smoothed
from odl_ddirli.priors.prior import Prior
from odl_ddirli.priors.regularizer import Regularizer, Setting
from odl_ddirli.solvers.updates.implicit import Round

# A blur lags behind a phase that turns, so what is left is blurred again.
_PASSES = 3


def is_real(prior: Prior) -> bool:
    """Whether the training images were real, even if their space is complex."""
    if not prior.space.is_complex:
        return True
    return bool(abs(prior.in_units(prior.held_out[:, 1::2])).max() < 1e-5 * prior.scale)


def real_grid(grid: Grid) -> Grid:
    """Return the grid of a complex image's magnitudes."""
    return grid._replace(
        entries=slice(0, grid.entries.stop // 2), shape=grid.shape[:-1]
    )


def grid_for(prior: Prior, layout: Layout) -> Grid:
    """Return the grid of the images that the prior is shown."""
    grid = layout.grids[0]
    return real_grid(grid) if layout.is_complex > prior.space.is_complex else grid


def as_priors_rows(prior: Prior, magnitudes: np.ndarray) -> np.ndarray:
    if not prior.space.is_complex:
        return magnitudes
    return (magnitudes + np.complex64(0)).view(magnitudes.dtype)


class SmoothPhase(Regularizer):
    """Takes the phase out, leaves the real part to ``inner``, and puts it back.

    The phase is that of the image after a blur of ``width`` pixels, in each round anew.
    """

    def __init__(
        self, inner: Regularizer, prior: Prior, grid: Grid, width: float
    ) -> None:
        super().__init__(inner.weights)
        self._inner, self._prior = inner, prior
        self._grid, self._width = real_grid(grid), width

    def rounds(self, setting: Setting) -> Iterator[Round]:
        for own in self._inner.rounds(setting):
            yield own._replace(denoise=functools.partial(self._denoise, own))

    def _denoise(self, own: Round, rows: np.ndarray) -> np.ndarray:
        images = np.ascontiguousarray(rows).view(np.result_type(rows, np.complex64))
        phase = np.ones_like(images)
        for _ in range(_PASSES):
            left = smoothed(images * phase.conj(), self._grid, self._width)
            phase *= np.exp(1j * np.angle(left))
        real = own.denoise(as_priors_rows(self._prior, (images * phase.conj()).real))
        return (real[:, :: 1 + self._prior.space.is_complex] * phase).view(rows.dtype)
