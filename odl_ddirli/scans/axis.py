"""Finding the rotation axis of a measured scan."""

import numpy as np
import odl

from odl_ddirli.core.aliases import ElementLike
from odl_ddirli.core.compat import to_numpy
from odl_ddirli.core.layout import is_element
from odl_ddirli.projectors.geometry import looks_like_degrees
from odl_ddirli.scans.beam import beam_of, find_transform
from odl_ddirli.scans.consistency import locate_axis
from odl_ddirli.scans.sinogram import Sinogram, plane_of

_LARGEST_ERROR = 0.5  # In cells.


def find_detector_offset(op: odl.Operator, rhs: ElementLike) -> float:
    """Return the ``detector_offset`` that puts the rotation axis where the data do.

    Parameters
    ----------
    op : odl.Operator
        A parallel-beam or fan-beam ray transform, from `ray_transform` or ODL, with
        the scan's angles and detector. Its own offset does not matter.
    rhs : array-like or element of ``op.range``
        The sinogram, after the logarithm. Masked samples and those that are not
        finite are left out. A few dead cells and zingers do no harm.

    Returns
    -------
    float
        The whole offset, in the units of the image, to give `ray_transform`. With
        ``n`` cells of width ``w``, the axis is seen at cell
        ``(n - 1) / 2 - offset / w``, counted from 0.

    Raises
    ------
    ValueError
        If the data do not fix the axis to half a cell.

    Notes
    -----
    From half a turn on, rays are matched with their opposites, which works even if
    the object is wider than the detector. With few views or a shorter arc, the
    views' centres of mass are fitted, which needs air on both sides of the object.
    The method with the smaller estimated error is used.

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
    data: np.ma.MaskedArray = np.ma.asarray(to_numpy(rhs) if is_element(rhs) else rhs)
    if data.dtype.kind not in "iuf" or np.iscomplexobj(found.factor):
        raise TypeError(f"`rhs` and `op` must be real, but `rhs` holds {data.dtype}")
    if data.shape != op.range.shape:
        raise ValueError(
            f"`rhs` has the shape {data.shape}, but `op` gives {op.range.shape}, with "
            "the views on the first axis"
        )
    hidden = np.ma.getmaskarray(data)
    sinogram = Sinogram.of(plane_of(data.data, hidden, found.factor, beam.row))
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
