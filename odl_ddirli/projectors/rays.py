"""The rays of an ODL geometry with a flat detector, as plain arrays."""

from typing import Any, NamedTuple

import numpy as np

from odl_ddirli.core.aliases import Space
from odl_ddirli.core.compat import tomo
from odl_ddirli.core.partitions import are_square, is_even
from odl_ddirli.projectors.astra_scan import AstraScan, Geometry

_DIVERGENT = tomo.FanBeamGeometry, tomo.ConeBeamGeometry
_PARALLEL = tomo.Parallel2dGeometry, tomo.Parallel3dAxisGeometry


class Rays(NamedTuple):
    """Lengths are in voxels, from the centre of the first.

    ``origins`` and ``directions`` have three vectors for each view: that of its first
    ray, and the changes from cell to cell and from row to row.
    """

    origins: np.ndarray
    directions: np.ndarray
    #: Whether the rays begin at their origins, and not infinitely far behind.
    is_divergent: bool
    voxel_sides: np.ndarray
    volume_shape: tuple[int, ...]
    data_shape: tuple[int, ...]

    def at(self, cells: Any, rows: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return origins and directions as [view, cell, row, axis]."""
        places = np.stack(np.broadcast_arrays(1, *np.ix_(cells, rows)), axis=-1)
        return places @ self.origins[:, None], places @ self.directions[:, None]

    def chords(self) -> np.ndarray:
        """Return about the longest path through the grid, for each view and cell."""
        _, cells, rows = self.data_shape
        origins, directions = self.at(np.arange(cells), [(rows - 1) / 2])
        half, sides = np.divide(self.volume_shape, 2), self.voxel_sides
        # The ray is moved to where it runs longest: to the middle slice.
        origins = (origins - half + 0.5) * [1, 1, 0]
        steps = np.where(abs(directions) < 1e-9, 1e-9, directions)
        ends = np.sort([(-half - 1 - origins) / steps, (half + 1 - origins) / steps], 0)
        inside = ends[1, ..., :2].min(axis=-1) - ends[0, ..., :2].max(axis=-1)
        inside = np.minimum(inside, (ends[1] - ends[0])[..., 2])
        lengths = inside * np.linalg.norm(directions * sides, axis=-1)
        return np.maximum(lengths, sides.min())

    def spacing(self) -> np.ndarray:
        """Return how far cells and rows lie apart where they pass the grid's middle."""
        view, (_, cells, rows) = len(self.origins) // 2, self.data_shape
        origin, direction = (v[view, 0, 0] for v in self.at([cells / 2], [rows / 2]))
        ahead = np.divide(self.volume_shape, 2) - origin
        time = ahead @ direction / (direction @ direction)
        steps = self.origins[view, 1:] + time * self.directions[view, 1:]
        return np.maximum(np.linalg.norm(steps, axis=1), 1e-9)

    def passage(self, cells: Any, rows: Any, margin: float = 0.5) -> np.ndarray:
        """Bound how many of its directions take a ray to the grid, and past it.

        They are [in or out, view, cell, row], for the grid's sides and a ``margin``.
        """
        origins, directions = (vectors[..., :2] for vectors in self.at(cells, rows))
        ahead = directions.mean(axis=(1, 2), keepdims=True)
        half = np.divide(self.volume_shape[:2], 2)
        middle = ((half - 0.5 - origins) * ahead).sum(axis=-1)
        reach = (abs(ahead) * (half + margin)).sum(axis=-1) + 1e-12
        pace = np.maximum((directions * ahead).sum(axis=-1), 1e-24)
        return np.array([middle - reach, middle + reach]) / pace

    def heights(self) -> np.ndarray:
        """Return bounds on the slices that a row's rays pass within the grid's sides.

        They are [lowest or highest, view, row], and may lie beyond the grid's ends.
        """
        places = [0, self.data_shape[1] - 1], np.arange(self.data_shape[2])
        (origins, directions), times = self.at(*places), self.passage(*places)
        times = np.maximum(times, 0) if self.is_divergent else times
        heights = origins[..., 2] + times * directions[..., 2]
        return np.array([heights.min(axis=(0, 2)), heights.max(axis=(0, 2))])

    def with_rows_reversed(self) -> "Rays":
        change = np.array([[1, 0, self.data_shape[2] - 1], [0, 1, 0], [0, 0, -1]])
        return self._on_detector(change, (self.data_shape[1], self.data_shape[2]))

    def of_views(self, views: Any) -> "Rays":
        origins, directions = self.origins[views], self.directions[views]
        shape = len(origins), *self.data_shape[1:]
        return self._replace(origins=origins, directions=directions, data_shape=shape)

    def of_rows(self, rows: range) -> "Rays":
        change = np.array([[1, 0, rows.start], [0, 1, 0], [0, 0, 1]])
        return self._on_detector(change, (self.data_shape[1], len(rows)))

    def binned(self, cells: int, rows: int) -> "Rays":
        """Return the rays through the middles of whole bins of that size."""
        change = [[1, (cells - 1) / 2, (rows - 1) / 2], [0, cells, 0], [0, 0, rows]]
        counts = self.data_shape[1] // cells, self.data_shape[2] // rows
        return self._on_detector(np.array(change), counts)

    def _on_detector(self, change: np.ndarray, counts: tuple[int, int]) -> "Rays":
        return self._replace(
            origins=change @ self.origins,
            directions=change @ self.directions,
            data_shape=(self.data_shape[0], *counts),
        )

    def on_grid(self, corner: Any, shape: Any, factors: Any = 1) -> "Rays":
        """Return them in a grid that begins at the voxel ``corner``.

        Its voxels are larger by the ``factors``.
        """
        origins = self.origins.copy()
        origins[:, 0] -= np.add(corner, np.subtract(factors, 1) / 2)
        return self._replace(
            origins=origins / factors,
            directions=self.directions / factors,
            voxel_sides=self.voxel_sides * factors,
            volume_shape=tuple(map(int, shape)),
        )


def refusal(space: Space, geometry: Geometry) -> str | None:
    """Return what the package's projectors do not support about a scan, if anything."""
    if not isinstance(geometry, _DIVERGENT + _PARALLEL):
        known = ", ".join(kind.__name__ for kind in _DIVERGENT + _PARALLEL)
        return f"a {type(geometry).__name__}; use one of {known}"
    if not isinstance(geometry.detector, tomo.Flat1dDetector | tomo.Flat2dDetector):
        return f"a {type(geometry.detector).__name__}; resample the data to a flat one"
    if not is_even(geometry.det_partition):
        return "unevenly spaced detector cells; resample the data to even ones"
    if not is_even(space.partition):
        return "an uneven grid; make the space with odl.uniform_discr"
    sides = space.cell_sides
    if not sides.min() > 0:
        return "a space without thickness; give it an extent along each axis"
    if space.ndim == 2 and not are_square(sides):
        return "oblong pixels in 2-D; make the extent proportional to the shape"
    return None


def _detector(geometry: Geometry) -> np.ndarray:
    """Return for each view the first cell's centre, and the step along each axis."""
    angles, partition = geometry.angles, geometry.det_partition
    axes = (geometry.det_axis if geometry.ndim == 2 else geometry.det_axes)(angles)
    axes = axes.reshape(len(angles), -1, geometry.ndim)
    first = geometry.det_refpoint(angles) + partition.grid.min_pt @ axes
    steps = np.where(partition.cell_sides > 0, partition.cell_sides, 1)
    return np.concatenate([first[:, None], steps[:, None] * axes], axis=1)


def _beam(geometry: Any) -> np.ndarray:
    """Return for each view the source, or the direction of a parallel beam."""
    if isinstance(geometry, _DIVERGENT):
        return geometry.src_position(geometry.angles)
    middle = geometry.det_params.mid_pt
    normal = geometry.detector.surface_normal(middle[0] if len(middle) < 2 else middle)
    return -geometry.rotation_matrix(geometry.angles) @ normal


def rays_of(space: Space, geometry: Geometry) -> Rays:
    """Return the rays of a 3-D scan that has no `refusal`."""
    cells, sides = _detector(geometry), space.cell_sides
    beam = np.zeros_like(cells)
    beam[:, 0] = _beam(geometry)
    is_divergent = isinstance(geometry, _DIVERGENT)
    origins, directions = (beam, cells - beam) if is_divergent else (cells, beam)
    origins[:, 0] -= space.grid.min_pt
    if not np.isfinite([origins, directions]).all():
        raise ValueError("`geometry` has positions that are not finite; check it")
    shapes = (tuple(map(int, s)) for s in (space.shape, geometry.partition.shape))
    return Rays(origins / sides, directions / sides, is_divergent, sides, *shapes)


def planar_scan(space: Space, geometry: Geometry) -> AstraScan:
    """Return the rays of a 2-D scan, with all that ODL hides from ASTRA."""
    count = int(geometry.det_partition.size)
    first, step = _detector(geometry).swapaxes(0, 1)
    vectors = np.stack([_beam(geometry), first + (count - 1) / 2 * step, step], axis=1)
    views = {
        "type": "fanflat_vec" if isinstance(geometry, _DIVERGENT) else "parallel_vec",
        "DetectorCount": count,
        # ASTRA's x is ODL's y, and its y is ODL's −x.
        "Vectors": (vectors[..., ::-1] * [1, -1]).reshape(-1, 6),
    }
    return AstraScan(AstraScan.from_odl(space, geometry).volume, views)
