"""ODL operators on ASTRA's projector, or on its stored weights."""

import copy
import functools
from typing import Any

import numpy as np
import odl

from odl_ddirli.core.compat import tomo
from odl_ddirli.core.layout import Layout
from odl_ddirli.core.model import BatchOperator
from odl_ddirli.core.stack import Stack
from odl_ddirli.tomo.astra_scan import AstraScan
from odl_ddirli.tomo.matrix import StoredMatrix

_DEFAULT_SHIFT = "BeamGeometry.__init__.<locals>.<lambda>"
_CHUNK = 64  # Slices that `apply_batch` converts at a time.


class _Projection(odl.Operator):
    """Evaluation by way of rows, common to both directions."""

    def _multiply(self, rows: np.ndarray, out: np.ndarray) -> None:
        """Apply the operator to real images or sinograms, one in each row."""
        raise NotImplementedError

    @functools.cached_property
    def _layouts(self) -> tuple[Layout, Layout]:
        return Layout(self.domain), Layout(self.range)

    def _apply(self, rows: np.ndarray, out: np.ndarray) -> None:
        if not self._layouts[0].is_complex:
            self._multiply(rows, out)
            return
        parts = np.empty((2 * len(out), out.shape[1] // 2), out.dtype)
        self._multiply(np.concatenate([rows[:, ::2], rows[:, 1::2]]), parts)
        out[:, ::2], out[:, 1::2] = np.split(parts, 2)

    def _call(self, x: Any, out: Any) -> None:
        source, target = self._layouts
        row, result = source.zeros(), target.zeros()
        source.read(x, row[0])
        self._apply(row, result)
        target.write(result[0], out)


class _Batched(_Projection, BatchOperator):
    """The entry points for many slices at once."""

    has_threads = True

    def apply_rows(self, rows: np.ndarray, out: np.ndarray) -> None:
        """Overwrite ``out`` with the operator's value at each flat row of ``rows``.

        Both are C-contiguous 2-D arrays of the spaces' real dtype.
        """
        # The kernels check no bounds.
        for name, array, layout in zip(
            ("rows", "out"), (rows, out), self._layouts, strict=True
        ):
            shape = (len(rows), layout.size)
            if not (
                array.shape == shape
                and array.dtype == layout.dtype
                and array.flags.c_contiguous
            ):
                raise ValueError(
                    f"`{name}` must be a C-contiguous {layout.dtype} array of shape "
                    f"{shape}; `apply_batch` converts other input"
                )
        self._apply(rows, out)

    def apply_batch(self, stack: Any) -> np.ndarray:
        """Apply the operator to many slices, faster than one at a time.

        Parameters
        ----------
        stack : array-like or sequence of elements
            The slices, on the first axis.

        Returns
        -------
        numpy.ndarray
            The values, of shape ``(len(stack), *range.shape)``.
        """
        source, target = self._layouts
        samples = Stack(stack, source, "stack")
        out = target.zeros(len(samples))
        for start in range(0, len(samples), _CHUNK):
            rows = samples.read(start, start + _CHUNK)
            self._apply(rows, out[start : start + _CHUNK])
        return out.view(target.entry_dtype).reshape(-1, *self.range.shape)


class BackProjection(_Projection):
    """The adjoint of an `AstraRayTransform`."""

    def __init__(self, forward: "AstraRayTransform") -> None:
        super().__init__(forward.range, forward.domain, linear=True)
        self._forward = forward

    @property
    def adjoint(self) -> "AstraRayTransform":
        return self._forward

    @property
    def geometry(self) -> Any:
        return self._forward.geometry

    def _multiply(self, rows: np.ndarray, out: np.ndarray) -> None:
        self._forward._projector.multiply(rows, out, transpose=True)
        for row in out:
            row *= self._forward._adjoint_scale

    def __reduce__(self) -> tuple:
        return getattr, (self._forward, "adjoint")

    def __repr__(self) -> str:
        return f"{self._forward!r}.adjoint"


class AstraRayTransform(_Projection, tomo.RayTransform):
    """A ray transform on ASTRA's CPU projector, for any precision and memory order.

    Its adjoint is the transpose times ``adjoint_scale``, a number or one per pixel.
    ``scan`` is the geometry as ASTRA describes it.
    """

    _adjoint_type = BackProjection

    def __init__(
        self,
        space: Any,
        geometry: Any,
        proj_space: Any,
        scan: AstraScan,
        adjoint_scale: Any,
        projector: StoredMatrix | None = None,
    ) -> None:
        super().__init__(space, geometry, proj_space=proj_space, impl="astra_cpu")
        self.scan = scan
        self._projector = projector or scan
        self._adjoint_scale = np.asarray(adjoint_scale, self._layouts[0].dtype)
        self._adjoint = self._adjoint_type(self)

    @property
    def adjoint(self) -> Any:
        """The back projection."""
        return self._adjoint

    def _multiply(self, rows: np.ndarray, out: np.ndarray) -> None:
        self._projector.multiply(rows, out, transpose=False)

    def __reduce__(self) -> tuple:
        spaces = self.domain, picklable_geometry(self.geometry), self.range
        return type(self), (*spaces, self.scan, self._adjoint_scale, self._projector)


class PrecomputedBackProjection(_Batched, BackProjection):
    """The adjoint of a `PrecomputedRayTransform`, on the same weights."""

    @property
    def nbytes(self) -> int:
        """Memory that the weights take."""
        return self._forward.nbytes


class PrecomputedRayTransform(_Batched, AstraRayTransform):
    """A ray transform that has stored ASTRA's weights."""

    _adjoint_type = PrecomputedBackProjection
    _projector: StoredMatrix

    @property
    def nbytes(self) -> int:
        """Memory that the weights take."""
        return self._projector.nbytes


def _no_shift(ndim: int, angles: Any) -> np.ndarray:
    return np.zeros((1, ndim))


def picklable_geometry(geometry: Any) -> Any:
    """Return a copy without the lambdas that ODL puts into divergent beams."""
    twin = copy.copy(geometry)
    for name, value in vars(geometry).items():
        if getattr(value, "__qualname__", "").endswith(_DEFAULT_SHIFT):
            setattr(twin, name, functools.partial(_no_shift, geometry.ndim))
    return twin


def is_back_projection(op: Any) -> bool:
    """Whether ``op`` is the adjoint of a ray transform, ODL's or this package's."""
    local_class = "RayTransform.adjoint.<locals>.RayBackProjection"
    return isinstance(op, BackProjection) or type(op).__qualname__ == local_class


def on_astra_cpu(op: Any) -> AstraRayTransform | None:
    """Return ODL's 2-D ``astra_cpu`` transform in this package's form, else None."""
    if type(op) is AstraRayTransform:
        return op
    kind, plain = type(op), tomo.RayTransform
    if not (
        isinstance(op, plain)
        and kind._call is plain._call
        and kind.adjoint is plain.adjoint
        and op.impl in ("astra_cpu", "AstraCpuImpl")
        and op.domain.ndim == 2
        and op.domain.is_uniform
        and op.domain.partition.has_isotropic_cells
        and all(hasattr(space.weighting, "const") for space in (op.domain, op.range))
    ):
        return None
    try:
        scan = AstraScan.from_odl(op.domain, op.geometry)
    except (NotImplementedError, ValueError):  # A curved or uneven detector.
        return None
    scale = op.range.weighting.const / op.domain.weighting.const
    return AstraRayTransform(op.domain, op.geometry, op.range, scan, scale)
