"""Blurs and frequencies through space, but not across channels."""

import numpy as np
import scipy.ndimage

from odl_ddirli.core.layout import Grid


def smoothed(
    images: np.ndarray, grid: Grid, width: float, mode: str = "reflect"
) -> np.ndarray:
    """Blur by a Gaussian of so many pixels. Flat or shaped, they keep their form."""
    shaped = images.reshape(-1, *grid.shape)
    widths = [width * (axis - 1 in grid.axes) for axis in range(shaped.ndim)]
    blurred = scipy.ndimage.gaussian_filter(shaped, widths, mode=mode)
    return blurred.reshape(images.shape)


def squared_frequencies(grid: Grid) -> np.ndarray:
    """Return the eigenvalues of the Laplacian, for the cosines of a grid."""
    lines = [np.zeros(1)] * len(grid.shape)
    for axis, step in zip(grid.axes, grid.cell_sides, strict=True):
        count = grid.shape[axis]
        lines[axis] = (2 * np.sin(np.pi * np.arange(count) / (2 * count)) / step) ** 2
    return np.broadcast_to(sum(np.ix_(*lines)), grid.shape)
