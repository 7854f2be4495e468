"""The CPU projectors of RTK, the Reconstruction Toolkit, on a scan of `ray_transform`.

RTK turns about its y axis, so its (x, y, z) is ODL's (x, z, −y). ITK's arrays have the
last coordinate first.
"""

from typing import Any

import itk
import numpy as np
from itk import RTK

_IMAGE = itk.Image[itk.F, 3]


def _image(array: np.ndarray, first: Any, sides: Any) -> Any:
    image = itk.image_from_array(np.ascontiguousarray(array, "float32"))
    image.SetOrigin([float(value) for value in first])
    image.SetSpacing([float(value) for value in sides])
    return image


class Scan:
    def __init__(self, op: Any, tilt: float) -> None:
        self._op, geometry = op, op.geometry
        self._geometry = RTK.ThreeDCircularProjectionGeometry.New()
        radii = geometry.src_radius, geometry.src_radius + geometry.det_radius
        heights = geometry.src_position(geometry.angles)[:, 2].tolist()
        for angle, z in zip(np.rad2deg(geometry.angles).tolist(), heights, strict=True):
            self._geometry.AddProjection(*radii, angle, 0, z, 0, np.rad2deg(tilt), 0, z)

    def _volume(self, values: np.ndarray) -> Any:
        low, high = self._op.domain.grid.min_pt, self._op.domain.grid.max_pt
        sides = self._op.domain.cell_sides[[0, 2, 1]]
        turned = values[:, ::-1].transpose(1, 2, 0)
        return _image(turned, (low[0], low[2], -high[1]), sides)

    def _data(self, values: np.ndarray) -> Any:
        panel = self._op.geometry.det_partition
        first, sides = (*panel.grid.min_pt, 0), (*panel.cell_sides, 1)
        return _image(values.swapaxes(1, 2), first, sides)

    def _filter(self, kind: Any, target: Any, source: Any) -> Any:
        own = kind[_IMAGE, _IMAGE].New()
        own.SetInput(0, target)
        own.SetInput(1, source)
        own.SetGeometry(self._geometry)
        return own

    def projection(self, volume: np.ndarray) -> Any:
        """Return a filter, whose `Update` does the work."""
        ends = self._data(np.zeros(self._op.range.shape)), self._volume(volume)
        return self._filter(RTK.JosephForwardProjectionImageFilter, *ends)

    def back_projection(self, data: np.ndarray, is_matched: bool) -> Any:
        """Return the transpose, or the faster filter that goes voxel by voxel."""
        kinds = RTK.BackProjectionImageFilter, RTK.JosephBackProjectionImageFilter
        ends = self._volume(np.zeros(self._op.domain.shape)), self._data(data)
        return self._filter(kinds[is_matched], *ends)


def data_of(projection: Any) -> np.ndarray:
    return itk.array_from_image(projection.GetOutput()).swapaxes(1, 2)
