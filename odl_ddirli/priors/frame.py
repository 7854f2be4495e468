"""How a problem's rows relate to a prior's own images: units, orientation, grid."""

import dataclasses

import numpy as np
import scipy.ndimage

from odl_ddirli.core.layout import Grid


def resampled(rows: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    """Return images of the same field on another grid."""
    if source.shape == target.shape:
        return rows
    factors = np.r_[1, np.divide(target.shape, source.shape)]
    # A coarse pixel is the mean of the fine ones in it; this blur has that variance.
    widths = np.sqrt(np.maximum(factors**-2 - 1, 0) / 12)
    images = scipy.ndimage.gaussian_filter(rows.reshape(-1, *source.shape), widths)
    images = scipy.ndimage.zoom(
        images, factors, order=1, mode="nearest", grid_mode=True
    )
    return images.reshape(len(rows), -1)


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """A row on ``grid`` is ``offset + scale`` times an image that runs from 0 to 1.

    If the training images lay another way, ``row[order]`` lies as they did.
    """

    grid: Grid
    offset: np.ndarray
    scale: np.ndarray
    order: np.ndarray | None = None

    def turned(self, rows: np.ndarray) -> np.ndarray:
        return rows if self.order is None else rows[:, self.order]

    def turned_back(self, rows: np.ndarray) -> np.ndarray:
        if self.order is None:
            return rows
        back = np.empty_like(rows)
        back[:, self.order] = rows
        return back

    def normalized(self, rows: np.ndarray) -> np.ndarray:
        shifted = self.turned(rows) - self.offset.astype(rows.dtype)[:, None]
        shifted /= self.scale.astype(rows.dtype)[:, None]
        return shifted.astype(np.float32, copy=False)
