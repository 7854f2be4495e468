"""A ray transform from a list of angles and a description of the detector."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np
import odl
from numpy.typing import ArrayLike

from odl_ddirli.core.aliases import Space
from odl_ddirli.core.checks import as_scalar, non_negative, positive, whole_number
from odl_ddirli.core.compat import host_array, tomo
from odl_ddirli.core.layout import Layout, own_weight
from odl_ddirli.core.partitions import are_square, is_even
from odl_ddirli.core.running.progress import warn
from odl_ddirli.projectors.astra_scan import AstraScan
from odl_ddirli.projectors.backend import VolumeRayTransform, entry_weights
from odl_ddirli.projectors.operators import AstraRayTransform

_HALF_TURN = 180  # In degrees.


class _Panel(NamedTuple):
    """What only the scan of a volume has."""

    rows: int | None = None
    height: float | None = None
    vertical_offset: float = 0.0
    tilt: float = 0.0
    pitch: float = 0.0


def ray_transform(
    space: Space,
    angles: ArrayLike,
    *,
    detector_cells: int | None = None,
    detector_width: float | None = None,
    detector_offset: float = 0.0,
    source_radius: float | None = None,
    detector_radius: float | None = None,
    detector_rows: int | None = None,
    detector_height: float | None = None,
    detector_vertical_offset: float = 0.0,
    detector_tilt: float = 0.0,
    pitch: float = 0.0,
) -> odl.Operator:
    """Return the ray transform of a parallel, fan or cone beam, on the CPU.

    Parameters
    ----------
    space : odl.DiscretizedSpace
        The images: an ``odl.uniform_discr``, real or complex, in single or double
        precision. A 2-D one needs square pixels, and turns about the origin. A 3-D
        one turns about its last axis.
    angles : array-like
        The views in radians, strictly increasing. They need not be evenly spaced.
        Angles that look like degrees get a warning.
    detector_cells : int, optional
        The number of detector cells. By default a cell, seen at the rotation axis,
        is as wide as a pixel.
    detector_width : float, optional
        The width of the whole detector. By default it covers the image at every
        angle, by the rule of MATLAB's ``radon``: 43 pixels for a 28² image.
    detector_offset : float, optional
        The position of the detector's middle along the detector, from where the
        rotation axis is seen. `find_detector_offset` finds it from a sinogram.
    source_radius, detector_radius : float, optional
        The distances of the source and of the flat detector from the rotation
        axis. Give both for a fan or cone beam, and neither for a parallel beam.
    detector_rows, detector_height : int and float, optional
        For a volume, the number of detector rows and their whole height. By default
        they cover the volume, or two turns of a helix, with a row for each slice.
    detector_vertical_offset : float, optional
        The height of the detector's middle above the source.
    detector_tilt : float, optional
        The angle in radians by which the detector is turned in its own plane, from
        its cells toward its rows. The offsets turn with it.
    pitch : float, optional
        How far the source of a cone beam rises in one turn. It passes the middle of
        the volume in the middle of the scan. With no pitch it stays at the height 0.

    Returns
    -------
    odl.Operator
        An ODL ``RayTransform`` onto data of the shape ``(angles, cells)`` or
        ``(angles, cells, rows)``. Its adjoint is the true one for the inner products
        of the two spaces.

    Notes
    -----
    All lengths are in the units of ``space``. In 2-D, ASTRA computes in single
    precision whatever the dtype, and `precompute` makes the operator fast. A volume
    is projected by `FastBackend`, which needs the extra ``fast``.

    Examples
    --------
    >>> import numpy as np
    >>> import odl
    >>> import odl_ddirli as dd
    >>> space = odl.uniform_discr([-14, -14], [14, 14], (28, 28), dtype="float32")
    >>> op = dd.ray_transform(space, np.deg2rad(np.arange(0, 180, 6)))
    >>> op.range.shape
    (30, 43)
    >>> round(float(op(space.one()).asarray()[0, 21]), 3)  # The square's side.
    28.0
    """
    _check_space(space)
    views = _angle_partition(angles)
    offset = _finite(detector_offset, "detector_offset")
    radii = _fan_radii(space, source_radius, detector_radius)
    detector = _detector_partition(space, detector_cells, detector_width, offset, radii)
    radians = views.coord_vectors[0]
    # A helix may end after any number of turns.
    if looks_like_degrees(radians) and (not pitch or np.ptp(radians) > _HALF_TURN):
        warn(
            f"`angles` run from {radians[0]:g} to {radians[-1]:g} and look like "
            "degrees, but they must be radians; convert them with `np.deg2rad`",
            RuntimeWarning,
            stacklevel=2,
        )

    panel = _Panel(
        detector_rows, detector_height, detector_vertical_offset, detector_tilt, pitch
    )
    if space.ndim == 3:
        geometry = _volume_geometry(space, views, detector, radii, panel)
        data = _sinogram_space(space, geometry.partition)
        scale = data.weighting.const / entry_weights(space, "space")
        return VolumeRayTransform(space, geometry, data, scale)
    if panel != _Panel():
        raise ValueError(
            "`detector_rows`, `detector_height`, `detector_vertical_offset`, "
            "`detector_tilt` and `pitch` need a 3-D `space`; leave them out"
        )

    if radii:
        geometry = tomo.FanBeamGeometry(views, detector, *radii)
    else:
        geometry = tomo.Parallel2dGeometry(views, detector)
    scan = AstraScan.from_odl(space, geometry)
    if offset and not radii:  # ODL passes the offset on to ASTRA only for fan beams.
        scan = scan.shifted(offset / detector.cell_sides[0])

    sinograms = _sinogram_space(space, geometry.partition)
    scale = sinograms.weighting.const / entry_weights(space, "space")
    return AstraRayTransform(space, geometry, sinograms, scan, scale)


def looks_like_degrees(angles: np.ndarray) -> bool:
    """Whether sorted angles span more turns than a scan in radians would explain."""
    span = float(np.ptp(angles))
    if not 3 * np.pi < span <= 1080:
        return False
    steps = np.diff(angles)
    step = float(np.median(steps))
    if np.allclose(angles, angles.round(2), rtol=1e-7, atol=0):
        return True
    if np.allclose(np.rad2deg(angles), np.rad2deg(angles).round(2), rtol=1e-7, atol=0):
        return False  # They were converted from degrees.
    # Golden-angle scans step by π / (φ + n) or twice that; others end on a half turn.
    golden = np.array([np.pi, 2 * np.pi]) / step - (1 + math.sqrt(5)) / 2
    halves = np.array([span, span + step]) / np.pi
    counts = np.concatenate([golden, halves])
    return not (abs(counts - counts.round()) < 1e-3).any()


def _check_space(space: Any) -> None:
    if not isinstance(space, odl.DiscretizedSpace):
        raise TypeError(f"`space` must come from odl.uniform_discr, got {space!r}")
    if space.ndim not in (2, 3) or not is_even(space.partition):
        raise ValueError(f"`space` must be a uniform 2-D or 3-D grid, got {space!r}")
    sides = space.partition.extent / space.shape
    if space.ndim == 3 and not sides.min() > 0:
        raise ValueError("`space` has no thickness; give it an extent along each axis")
    if space.ndim == 2 and not (sides.min() > 0 and are_square(sides)):
        raise ValueError(
            f"`space` has pixels of {sides[0]:g} by {sides[1]:g}, but ASTRA needs "
            "square ones; make its extent proportional to its shape"
        )
    if Layout(space).dtype not in (np.float32, np.float64):
        raise TypeError(
            f"`space` must have single or double precision, got {space.dtype}"
        )


def _finite(value: Any, name: str) -> float:
    if not isinstance(value := as_scalar(value), numbers.Real):
        raise TypeError(f"`{name}` must be a real number, got {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"`{name}` must be finite, got {value}")
    return float(value)


def _angle_partition(angles: Any) -> Any:
    values = np.atleast_1d(host_array(angles))
    if values.dtype.kind not in "iuf":
        raise TypeError(f"`angles` must be real numbers, in radians, got {angles!r}")
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise ValueError("`angles` must be a flat list of one or more finite numbers")
    values = values.astype(float)
    if (np.diff(values) <= 0).any():
        raise ValueError(
            "`angles` must be strictly increasing; sort them together with the "
            "sinogram's rows, and average the rows of repeated angles"
        )
    if values.size == 1:  # A lone view stands for the whole half turn.
        low, high = values[0] - np.pi / 2, values[0] + np.pi / 2
        return odl.nonuniform_partition(values, min_pt=low, max_pt=high)
    return odl.nonuniform_partition(values)


def _image_radius(space: Any) -> float:
    return math.hypot(*np.maximum(-space.min_pt, space.max_pt)[:2])


def _fan_radii(space: Any, source: Any, detector: Any) -> tuple[float, float] | None:
    if source is None and detector is None:
        return None
    if source is None or detector is None:
        raise ValueError(
            "give both `source_radius` and `detector_radius` for a fan or cone beam, "
            "or neither for a parallel beam"
        )
    if positive(source, "source_radius") <= _image_radius(space):
        raise ValueError(
            f"`source_radius` is {source}, which puts the source inside the image; "
            f"it must exceed {_image_radius(space):g}, in the units of `space`"
        )
    return float(source), non_negative(detector, "detector_radius")


def _detector_partition(
    space: Any, cells: Any, width: Any, offset: float, radii: tuple[float, float] | None
) -> Any:
    pixel = space.partition.extent[0] / space.shape[0]
    cell = pixel * sum(radii) / radii[0] if radii else pixel
    if width is None:
        # MATLAB measures from the central pixel, and adds one cell on each side.
        aspect = (space.partition.extent / space.shape / pixel)[:2].round(4)
        off_centre = abs(space.partition.mid_pt[:2]) / pixel
        reach = math.hypot(*(np.array(space.shape[:2]) // 2 * aspect + off_centre))
        if radii:
            radius = _image_radius(space)
            reach = radius / pixel / math.sqrt(1 - (radius / radii[0]) ** 2)
        width = cell * (2 * math.ceil(reach + abs(offset) / cell - 1e-9) + 3)
    width = positive(width, "detector_width")
    cells = max(1, round(width / cell)) if cells is None else cells
    cells = whole_number(cells, "detector_cells", minimum=1)
    return odl.uniform_partition(offset - width / 2, offset + width / 2, cells)


def _volume_geometry(
    space: Any, views: Any, cells: Any, radii: tuple[float, float] | None, panel: _Panel
) -> Any:
    lift = _finite(panel.vertical_offset, "detector_vertical_offset")
    tilt, pitch = _finite(panel.tilt, "detector_tilt"), _finite(panel.pitch, "pitch")
    if abs(tilt) > np.pi / 4:
        raise ValueError(
            f"`detector_tilt` is {tilt:g}, but must be in radians and at most π/4; "
            "convert degrees with `np.deg2rad`, or turn the data with `np.rot90`"
        )
    if pitch and not radii:
        raise ValueError("`pitch` needs `source_radius` and `detector_radius`")
    row, height = space.partition.extent[2] / space.shape[2], panel.height
    reach = abs(pitch) or max(-space.min_pt[2], space.max_pt[2])
    if radii:
        row *= sum(radii) / radii[0]
        reach *= sum(radii) / (radii[0] - _image_radius(space) * (not pitch))
    if height is None:
        reach += abs(lift) + abs(math.sin(tilt)) * cells.extent[0] / 2
        height = row * (math.ceil(2 * reach / row - 1e-9) + 2)
    height = positive(height, "detector_height")
    count = max(1, round(height / row)) if panel.rows is None else panel.rows
    count = whole_number(count, "detector_rows", minimum=1)
    detector = cells.append(
        odl.uniform_partition(lift - height / 2, lift + height / 2, count)
    )
    cosine, sine = math.cos(tilt), math.sin(tilt)
    axes = {"det_axes_init": [(cosine, 0, sine), (-sine, 0, cosine)]}
    if not radii:
        return tomo.Parallel3dAxisGeometry(views, detector, **axes)
    middle = np.mean(views.coord_vectors[0][[0, -1]]) / (2 * np.pi)
    start = space.partition.mid_pt[2] - pitch * middle if pitch else 0.0
    return tomo.ConeBeamGeometry(
        views, detector, *radii, pitch=pitch, offset_along_axis=float(start), **axes
    )


def _sinogram_space(space: Any, partition: Any) -> Any:
    """Return ODL's own sinogram space, except where its FBP would fail on that."""
    weight = float(partition.extent.prod()) / partition.size
    if not space.is_weighted:
        weight = 1.0 if partition.is_uniform else weight
    elif isinstance(own_weight(space), numbers.Real):
        weight *= space.weighting.const / space.cell_volume
    entries = space.tspace_type(partition.shape, dtype=space.dtype, weighting=weight)
    labels = ["$s$"] if space.ndim == 2 else ["$u$", "$v$"]
    return odl.DiscretizedSpace(partition, entries, axis_labels=["$\\varphi$", *labels])
