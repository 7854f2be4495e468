"""The rays of one plane of a scan, as the checks of measured data need them."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import odl

from odl_ddirli.core.compat import to_numpy, tomo
from odl_ddirli.core.partitions import is_even
from odl_ddirli.projectors.frames import Frame, computed_frame


class Panel(NamedTuple):
    """The rows of a 3-D scan's detector."""

    row: float  # Where the source's plane meets its middle cell.
    rows: int
    row_height: float  # Negative if they are counted downward.
    tilt: float  # Its turn in its own plane, by which the cells rise.


@dataclasses.dataclass(frozen=True, eq=False)
class Beam:
    """A parallel or fan beam on a circle, with an even, flat detector.

    Lengths are in the image's units, and measured from the rotation axis.
    """

    angles: np.ndarray
    cells: int
    cell: float  # The width of one.
    offset: float  # Of the detector's middle, as the projector computes it.
    stated_offset: float  # The same, as the ODL geometry has it.
    source_radius: float  # inf for a parallel beam.
    magnification: float
    along: np.ndarray  # Per view, the unit vector along the detector.
    across: np.ndarray  # Per view, the unit vector from the source to the axis.
    turn: int  # 1 if the source moves along the detector as the angle grows, else -1.
    grid_centre: np.ndarray
    grid_reach: np.ndarray  # Half its sides.
    pixel: float
    panel: Panel | None

    @property
    def is_fan(self) -> bool:
        return self.source_radius < np.inf

    def with_offset(self, offset: float) -> "Beam":
        return dataclasses.replace(self, offset=offset)

    def reversed(self) -> "Beam":
        """Return the beam whose sinograms are those of the opposite rotation."""
        return dataclasses.replace(self, turn=-self.turn)

    @property
    def resolution(self) -> float:
        """The least shift on the detector that both its cells and the pixels show."""
        return max(self.cell, self.pixel * self.magnification)

    def rays(self) -> tuple[np.ndarray, np.ndarray]:
        """Return per cell its ray's distance from the axis, and its angle in a fan."""
        positions = (np.arange(self.cells) - (self.cells - 1) / 2) * self.cell
        positions = (positions + self.offset) / self.magnification
        tilts = np.arctan(positions / self.source_radius)
        return positions * np.cos(tilts), tilts

    def misses_grid(self, views: np.ndarray, margin: float) -> np.ndarray:
        """Return which rays of the views pass the grid by more than ``margin``."""
        distances, tilts = self.rays()
        if not self.is_fan:
            tilts = tilts[:1]
        x, y = (
            np.outer(self.along[views, axis], np.cos(tilts))
            - np.outer(self.across[views, axis], np.sin(tilts))
            for axis in (0, 1)
        )
        centre = self.grid_centre[0] * x + self.grid_centre[1] * y
        reach = self.grid_reach[0] * abs(x) + self.grid_reach[1] * abs(y)
        return abs(distances - centre) > reach + margin


class Scaled(NamedTuple):
    """An operator that is ``factor * transform``; a factor of 0 hides a sample."""

    transform: Any
    factor: Any


def find_transform(op: Any) -> Scaled | None:
    """Return the ray transform inside multiples and masks; None for anything else."""
    if isinstance(op, tomo.RayTransform):
        return Scaled(op, 1.0)
    factor: Any = None
    if isinstance(op, odl.OperatorLeftScalarMult | odl.OperatorRightScalarMult):
        inner, factor = op.operator, op.scalar
    elif isinstance(op, odl.OperatorLeftVectorMult):
        inner, factor = op.operator, op.vector
    elif isinstance(op, odl.OperatorRightVectorMult):
        inner, factor = op.operator, 1.0
    elif isinstance(op, odl.OperatorComp):
        inner, factor = op.right, _multiplier(op.left)
        if factor is None and _multiplier(op.right) is not None:
            inner, factor = op.left, 1.0  # Weights on the image leave the rays alone.
    found = None if factor is None else find_transform(inner)
    if found is None:
        return None
    if not np.isscalar(factor) and not isinstance(factor, np.ndarray):
        factor = to_numpy(factor)
    return Scaled(found.transform, found.factor * factor)


def _multiplier(op: Any) -> Any:
    if isinstance(op, odl.MultiplyOperator):
        return op.multiplicand
    return op.scalar if isinstance(op, odl.ScalingOperator) else None


def beam_of(transform: Any) -> Beam | None:
    """Return the rays of a 2-D transform, or of a 3-D one's central plane.

    The result is None for a helix, a tilted axis, a shifted source, or a detector that
    is curved, uneven or leaning.
    """
    geometry, space = transform.geometry, transform.domain
    is_fan = isinstance(geometry, tomo.DivergentBeamGeometry)
    partition = geometry.det_partition
    if not (
        isinstance(geometry.detector, tomo.Flat1dDetector | tomo.Flat2dDetector)
        and geometry.motion_partition.ndim == 1
        and is_even(partition)
        and min(partition.extent) > 0
    ):
        return None
    angles = np.asarray(geometry.angles, float)
    cell = float(partition.cell_sides[0])
    middle = np.array([points.mean() for points in partition.coord_vectors])
    origin = np.asarray(geometry.translation, float)

    def per_view(vectors: Any) -> np.ndarray:
        return np.reshape(vectors, (len(angles), -1))

    panel = None
    if geometry.ndim == 2:
        along = per_view(geometry.det_axis(angles))
        centres = per_view(geometry.det_refpoint(angles)) + middle[0] * along
    else:
        along, up = np.split(per_view(geometry.det_axes(angles)), 2, axis=1)
        is_upright = abs(np.cross(along, up)[:, 2]).max() < 1e-6
        if not is_upright or np.ptp(along[:, 2]) > 1e-6 or abs(along[0, 2]) > 0.8:
            return None
        tilt = math.asin(along[0, 2])
        centres = per_view(geometry.det_refpoint(angles)) + middle[0] * along
        plane = space.partition.mid_pt[2]
        if is_fan:
            plane = per_view(geometry.src_position(angles))[0, 2]
        lift = (plane - centres[0, 2]) / up[0, 2]
        centres, cell = centres + lift * up, cell / math.cos(tilt)
        along = along * [1, 1, 0] / math.cos(tilt)
        height = float(partition.cell_sides[1])
        row = float(lift - partition.coord_vectors[1][0]) / height
        panel = Panel(row, int(partition.shape[1]), height * np.sign(up[0, 2]), tilt)
    offsets = ((centres - origin) * along).sum(axis=1)
    along = along[:, :2]
    across = along[:, ::-1] * [-1, 1]
    stated = offset = float(offsets[0])
    radius, magnification, turn = np.inf, 1.0, 1
    if np.ptp(offsets) > 1e-3 * cell:
        return None

    if is_fan:
        sources = per_view(geometry.src_position(angles)) - origin
        radius = float(np.hypot(*sources[0, :2]))
        if radius == 0 or abs((sources[:, :2] * along).sum(axis=1)).max() > 1e-3 * cell:
            return None
        if geometry.ndim == 3 and np.ptp(sources[:, 2]) > 1e-3 * cell:
            return None
        turn = -1 if sources[0, :2] @ across[0] > 0 else 1
        across = -sources[:, :2] / radius
        magnification = 1 + float((centres - origin)[0, :2] @ across[0]) / radius
        if geometry.ndim == 3:
            turn *= int(np.sign(geometry.axis[2]))
    elif geometry.ndim == 2:
        along, origin, offset = computed_frame(transform, Frame(along, origin, offset))
        across = along[:, ::-1] * [-1, 1]

    return Beam(
        angles=angles,
        cells=partition.shape[0],
        cell=cell,
        offset=offset,
        stated_offset=stated,
        source_radius=radius,
        magnification=magnification,
        along=along,
        across=across,
        turn=turn,
        grid_centre=(space.partition.mid_pt - origin)[:2],
        grid_reach=space.partition.extent[:2] / 2,
        pixel=float(max(space.partition.extent[:2] / space.shape[:2])),
        panel=panel,
    )
