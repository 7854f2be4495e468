"""Blurring images through space, but not across channels."""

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
