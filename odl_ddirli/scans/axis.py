"""Finding the rotation axis of a measured scan."""

import math
from typing import Any, Literal, overload

import numpy as np
import odl

from odl_ddirli.core.aliases import ElementLike
from odl_ddirli.core.compat import host_array, to_numpy
from odl_ddirli.core.layout import is_element
from odl_ddirli.projectors.geometry import looks_like_degrees
from odl_ddirli.scans.beam import beam_of, find_transform
from odl_ddirli.scans.consistency import locate_axis
from odl_ddirli.scans.panel import find_tilt, level_plane
from odl_ddirli.scans.sinogram import Sinogram, line_integrals

_LARGEST_ERROR = 0.5  # In cells.


@overload
def find_detector_offset(
    op: odl.Operator, rhs: ElementLike, *, return_tilt: Literal[False] = False
) -> float: ...


@overload
def find_detector_offset(
    op: odl.Operator, rhs: ElementLike, *, return_tilt: Literal[True]
) -> tuple[float, float]: ...


def find_detector_offset(
    op: odl.Operator, rhs: ElementLike, *, return_tilt: bool = False
) -> float | tuple[float, float]:
    """Return the ``detector_offset`` that puts the rotation axis where the data do.

    Parameters
    ----------
    op : odl.Operator
        A parallel, fan or cone beam, from `ray_transform` or ODL, with the scan's
        angles and detector. Its own offset and tilt do not matter.
    rhs : array-like or element of ``op.range``
        The sinogram, after the logarithm. Masked samples and those that are not
        finite are left out. A few dead cells and zingers do no harm. Of a 3-D scan
        on disk, only some rows are read.
    return_tilt : bool
        For a 3-D scan, whether to return the ``detector_tilt`` too.

    Returns
    -------
    offset : float
        The whole offset, in the units of the image, to give `ray_transform`. With
        ``n`` cells of width ``w``, the axis is seen at cell
        ``(n - 1) / 2 - offset / w``, counted from 0.
    tilt : float
        The whole tilt in radians, only with ``return_tilt``.

    Raises
    ------
    ValueError
        If the data do not fix the axis to half a cell.

    Notes
    -----
    From half a turn on, rays are matched with their opposites, which works even if
    the object is wider than the detector. With few views or a shorter arc, the
    views' centres of mass are fitted, which needs air on both sides of the object.
    The method with the smaller estimated error is used. A 3-D scan is measured so at
    nine heights, and a line through them gives the tilt.

    Examples
    --------
    >>> import numpy as np
    >>> import odl
    >>> import odl_ddirli as dd
    >>> space = odl.uniform_discr([-32, -32], [32, 32], (64, 64), dtype="float32")
    >>> angles = np.linspace(0, np.pi, 90, endpoint=False)
    >>> scanner = dd.ray_transform(space, angles, detector_width=95, detector_offset=3)
    >>> rhs = scanner(odl.phantom.shepp_logan(space, modified=True))
    >>> assumed = dd.ray_transform(space, angles, detector_width=95)
    >>> round(dd.find_detector_offset(assumed, rhs), 1)
    3.0
    """
    found = find_transform(op)
    if found is None:
        raise TypeError(f"`op` must be a ray transform, got {type(op).__name__}")
    beam = beam_of(found.transform)
    if beam is None:
        raise ValueError(
            "`op` must have a source on a circle, or parallel rays, and a flat "
            "detector with even cells"
        )
    if return_tilt and not beam.panel:
        raise ValueError("`return_tilt` needs a 3-D scan; leave it out")
    data: Any = to_numpy(rhs) if is_element(rhs) else rhs
    if not isinstance(getattr(data, "dtype", None), np.dtype):
        data = np.ma.asarray(host_array(data))
    if data.dtype.kind not in "iuf" or np.iscomplexobj(found.factor):
        raise TypeError(f"`rhs` and `op` must be real, but `rhs` holds {data.dtype}")
    if data.shape != op.range.shape:
        raise ValueError(
            f"`rhs` has the shape {data.shape}, but `op` gives {op.range.shape}, with "
            "the views on the first axis"
        )
    factor = np.broadcast_to(found.factor, data.shape)

    def read(rows: range | None) -> np.ndarray:
        index = ... if rows is None else np.s_[:, :, rows.start : rows.stop]
        values = host_array(data[index])
        hidden = np.ma.getmaskarray(values)
        return line_integrals(np.ma.getdata(values), hidden, factor[index])

    tilt = beam.panel and find_tilt(beam, read)
    if beam.panel and tilt and tilt.axis.error <= _LARGEST_ERROR * beam.cell:
        offset = tilt.axis.offset * math.cos(tilt.angle)
        reach = beam.panel.rows * abs(beam.panel.row_height) / 2
        if not return_tilt:
            return offset
        if tilt.error * reach <= _LARGEST_ERROR * beam.cell:
            return offset, tilt.angle
    if return_tilt:
        raise ValueError(
            "`rhs` does not show how the axis is tilted. That takes an object with "
            "detail at several heights, and views over half a turn; check the angles "
            "and the logarithm, or take the tilt from another scan on the same scanner"
        )
    sinogram = Sinogram.of(level_plane(beam, read)[1] if beam.panel else read(None))
    axis = None if sinogram is None else locate_axis(beam, sinogram)
    if axis is not None and axis.error <= _LARGEST_ERROR * beam.cell:
        return float(axis.offset)

    problem = "`rhs` does not show where the rotation axis is"
    if axis is not None and axis.error < beam.cells * beam.cell / 20:
        problem = (
            f"`rhs` fixes the offset only roughly, at {axis.offset:.4g} ± "
            f"{2 * axis.error:.2g}"
        )
    if looks_like_degrees(beam.angles):
        raise ValueError(f"{problem}; the angles look like degrees, not radians")
    raise ValueError(
        f"{problem}. That takes closely spaced views over half a turn, or at least "
        "five views over a wide arc with air on both sides of the object. Check the "
        "angles and the logarithm, average neighbouring slices against noise, or take "
        "the offset from a fuller scan on the same scanner"
    )
