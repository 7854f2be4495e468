"""The package's projectors behind ODL's own ``RayTransform``."""

from typing import Any

import numpy as np
import odl

from odl_ddirli.core.aliases import Element, Space
from odl_ddirli.core.compat import tomo
from odl_ddirli.core.layout import Layout
from odl_ddirli.projectors.astra_scan import Geometry
from odl_ddirli.projectors.choice import OnDemand, has_numba
from odl_ddirli.projectors.operators import (
    AstraRayTransform,
    FastRayTransform,
    is_plain_transform,
    picklable_geometry,
)
from odl_ddirli.projectors.rays import Rays, planar_scan, rays_of, refusal

# ODL falls back on these without a GPU, though they raise an error in 3-D.
_PLANAR_BACK_ENDS = "astra_cpu", "AstraCpuImpl", "skimage", "SkImageImpl"


class FastBackend:
    """A CPU back end for ODL's ``RayTransform``, in 2-D and in 3-D.

    Give the class itself as ``impl``. ODL makes the instance at the first call, with
    the arguments ``geometry``, ``vol_space`` and ``proj_space``.

    It serves parallel, fan and cone beams on a flat, evenly spaced detector: circles
    and helices, with offsets, tilts and uneven angles. The adjoint is the true one for
    the inner products of the two spaces. Volumes need Numba, from the extra ``fast``.

    Raises
    ------
    ValueError
        At the first call, if the scan is not supported. It names the reason.

    Examples
    --------
    >>> from odl_ddirli.core.compat import tomo  # odl.tomo, or odl.applications.tomo
    >>> space = odl.uniform_discr([-1] * 3, [1] * 3, (16, 16, 16), dtype="float32")
    >>> geometry = tomo.cone_beam_geometry(space, src_radius=5, det_radius=5)
    >>> op = tomo.RayTransform(space, geometry, impl=dd.FastBackend)
    >>> volume = tomo.fbp_op(op)(op(space.one()))
    >>> round(float(volume.asarray()[6:10, 6:10, 6:10].mean()), 1)
    1.0
    """

    def __init__(self, geometry: Geometry, vol_space: Space, proj_space: Space) -> None:
        if reason := refusal(vol_space, geometry):
            raise ValueError(f"FastBackend does not support {reason}")
        self.geometry, self.vol_space, self.proj_space = geometry, vol_space, proj_space
        if (dtype := Layout(vol_space).dtype) not in (np.float32, np.float64):
            raise TypeError(
                f"`vol_space` must have single or double precision, got {dtype}"
            )
        weights = entry_weights(proj_space, "proj_space")
        scale = np.max(weights) / entry_weights(vol_space, "vol_space")
        self._transform: FastRayTransform
        if vol_space.ndim == 2:
            scan = planar_scan(vol_space, geometry)
            plain = AstraRayTransform(vol_space, geometry, proj_space, scan, scale)
            self._transform = plain.accelerated()
        else:
            self._transform = VolumeRayTransform(vol_space, geometry, proj_space, scale)
        self._shares = None
        if np.ndim(weights):
            shares = (weights / np.max(weights)).reshape(proj_space.shape)
            self._shares = proj_space.element(shares.astype(dtype))

    def call_forward(self, x: Element, out: Element | None = None) -> Element:
        """Project an image; ODL calls this."""
        return self._transform(x, out=out)

    def call_backward(self, x: Element, out: Element | None = None) -> Element:
        """Apply the adjoint to data; ODL calls this."""
        weighed = x if self._shares is None else self._shares * x
        return self._transform.adjoint(weighed, out=out)

    def __reduce__(self) -> tuple:
        geometry = picklable_geometry(self.geometry)
        return type(self), (geometry, self.vol_space, self.proj_space)


class VolumeRayTransform(FastRayTransform):
    """A 3-D ray transform, by Joseph's method."""

    def __init__(
        self,
        space: Space,
        geometry: Geometry,
        proj_space: Space,
        adjoint_scale: float | np.ndarray,
    ) -> None:
        projector = OnDemand(rays_of(space, geometry), Layout(space).dtype)
        spaces = space, geometry, proj_space
        super().__init__(*spaces, adjoint_scale, projector, impl=FastBackend)

    def __reduce__(self) -> tuple:
        spaces = self.domain, picklable_geometry(self.geometry), self.range
        return VolumeRayTransform, (*spaces, self.adjoint_scale)


def entry_weights(space: Space, name: str) -> Any:
    """Return the weight of the entries in the inner product, or one for each."""
    layout = Layout(space)
    weights = layout.diagonal_weights(name)[:: layout.reals_per_entry]
    # A constant weight is one number in memory, however large the space.
    return weights if weights.strides[0] and np.ptp(weights) else float(weights[0])


def on_fast_backend(op: odl.Operator) -> odl.Operator | None:
    """Return a transform that has this back end, or none that works, on it directly."""
    if not is_plain_transform(op):
        return None
    if op.impl == FastBackend.__name__:
        # What is not supported, or not installed, is named when it is called.
        if refusal(op.domain, op.geometry) or not (op.domain.ndim == 2 or has_numba()):
            return None
        own = op.get_impl(op.use_cache)
        is_plain = type(own) is FastBackend and own._shares is None
        spaces = own.vol_space, own.proj_space
        is_for_op = own.geometry is op.geometry and spaces == (op.domain, op.range)
        return own._transform if is_plain and is_for_op else None
    if op.domain.ndim != 3 or op.impl not in _PLANAR_BACK_ENDS:
        return None
    twin = tomo.RayTransform(
        op.domain, op.geometry, proj_space=op.range, impl=FastBackend
    )
    return on_fast_backend(twin) or twin


def volume_rays(op: odl.Operator) -> Rays | None:
    """Return the rays of a 3-D transform that this back end computes, or would.

    A positive multiple has the same rays, through longer voxels.
    """
    if type(op) in (odl.OperatorLeftScalarMult, odl.OperatorRightScalarMult):
        rays = (
            volume_rays(op.operator)
            if np.isreal(op.scalar) and op.scalar.real > 0
            else None
        )
        return rays and rays._replace(
            voxel_sides=float(op.scalar.real) * rays.voxel_sides
        )
    own = op if type(op) is VolumeRayTransform else on_fast_backend(op)
    is_ours = type(own) is VolumeRayTransform
    return rays_of(op.domain, op.geometry) if is_ours else None
