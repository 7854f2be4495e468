"""ODL operators on ASTRA's projector, or on one of the package's own."""

import copy
import functools
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
import odl

from odl_ddirli.core.aliases import Element, Space, StackLike
from odl_ddirli.core.compat import tomo
from odl_ddirli.core.layout import Layout, own_weight
from odl_ddirli.core.model import BatchOperator
from odl_ddirli.core.partitions import are_square, is_even
from odl_ddirli.core.running.progress import stage
from odl_ddirli.core.stack import Stack
from odl_ddirli.projectors.astra_scan import AstraScan, Geometry
from odl_ddirli.projectors.choice import Projector, fastest_projector
from odl_ddirli.projectors.memory import require_memory

_DEFAULT_SHIFT = "BeamGeometry.__init__.<locals>.<lambda>"
_CHUNK_BYTES = 2**24  # Of the slices that `apply_batch` converts at a time.


class _Projection(odl.Operator):
    """Evaluation by way of rows, common to both directions."""

    _layouts: tuple[Layout, Layout]  # Of the domain and the range.

    def _multiply(self, rows: np.ndarray, out: np.ndarray) -> None:
        """Apply the operator to real images or sinograms, one in each row."""
        raise NotImplementedError

    def _apply(self, rows: np.ndarray, out: np.ndarray) -> None:
        if not self._layouts[0].is_complex:
            self._multiply(rows, out)
            return
        parts = np.empty((2 * len(out), out.shape[1] // 2), out.dtype)
        self._multiply(np.concatenate([rows[:, ::2], rows[:, 1::2]]), parts)
        out[:, ::2], out[:, 1::2] = np.split(parts, 2)

    def _call(self, x: Element, out: Element) -> None:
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

    def apply_batch(self, stack: StackLike) -> np.ndarray:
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
        each = target.size * target.dtype.itemsize
        require_memory(len(samples), each, "slices in `stack`", "their values")
        out = target.zeros(len(samples))
        # Whole multiples of four, which the kernels take at once.
        chunk = 4 * max(_CHUNK_BYTES // (4 * source.size * source.dtype.itemsize), 1)
        with stage("Projecting", len(samples), "slice") as advance:
            for start in range(0, len(samples), chunk):
                rows = samples.read(start, start + chunk)
                self._apply(rows, out[start : start + chunk])
                advance(len(rows))
        return out.view(target.entry_dtype).reshape(-1, *self.range.shape)


class BackProjection(_Projection):
    """The adjoint of an `OwnRayTransform`."""

    def __init__(self, forward: "OwnRayTransform") -> None:
        super().__init__(forward.range, forward.domain, linear=True)
        self._forward, self._layouts = forward, forward._layouts[::-1]

    @property
    def adjoint(self) -> "OwnRayTransform":
        return self._forward

    @property
    def geometry(self) -> Geometry:
        return self._forward.geometry

    def _multiply(self, rows: np.ndarray, out: np.ndarray) -> None:
        self._forward._projector.multiply(rows, out, transpose=True)
        out *= self._forward.adjoint_scale

    def __reduce__(self) -> tuple:
        return getattr, (self._forward, "adjoint")

    def __repr__(self) -> str:
        return f"{self._forward!r}.adjoint"


class OwnRayTransform(_Projection, tomo.RayTransform):
    """A ray transform on a `Projector`, for any precision and memory order.

    Its adjoint is the transpose times ``adjoint_scale``, a number or one per pixel.
    """

    _adjoint_type = BackProjection

    def __init__(
        self,
        space: Space,
        geometry: Geometry,
        proj_space: Space,
        adjoint_scale: float | np.ndarray,
        projector: Projector,
        impl: Any = "astra_cpu",
    ) -> None:
        super().__init__(space, geometry, proj_space=proj_space, impl=impl)
        self._projector = projector
        self._layouts = Layout(space), Layout(proj_space)
        self.adjoint_scale = np.asarray(adjoint_scale, self._layouts[0].dtype)
        self._living_adjoint: Callable[[], BackProjection | None] = lambda: None

    @property
    def adjoint(self) -> BackProjection:
        """The back projection."""
        # Held weakly: a cycle would keep both until the garbage collector comes.
        adjoint = self._living_adjoint()
        if adjoint is None:
            adjoint = self._adjoint_type(self)
            self._living_adjoint = weakref.ref(adjoint)
        return adjoint

    def _multiply(self, rows: np.ndarray, out: np.ndarray) -> None:
        self._projector.multiply(rows, out, transpose=False)


class AstraRayTransform(OwnRayTransform):
    """A 2-D transform on ASTRA's CPU projector, which describes it as ``scan``."""

    def __init__(
        self,
        space: Space,
        geometry: Geometry,
        proj_space: Space,
        scan: AstraScan,
        adjoint_scale: float | np.ndarray,
        projector: Projector | None = None,
    ) -> None:
        super().__init__(space, geometry, proj_space, adjoint_scale, projector or scan)
        self.scan = scan

    def accelerated(self) -> "PrecomputedRayTransform":
        """Return the same transform on `fastest_projector`."""
        dtype = self._layouts[0].dtype
        return self.computed_by(fastest_projector(self.scan, dtype))

    def computed_by(self, projector: Projector) -> "PrecomputedRayTransform":
        """Return the same transform on another projector."""
        spaces = self.domain, self.geometry, self.range
        return PrecomputedRayTransform(
            *spaces, self.scan, self.adjoint_scale, projector
        )

    def __reduce__(self) -> tuple:
        spaces = self.domain, picklable_geometry(self.geometry), self.range
        return AstraRayTransform, (*spaces, self.scan, self.adjoint_scale)


class PrecomputedBackProjection(_Batched, BackProjection):
    """The adjoint of a `FastRayTransform`, on the same projector."""

    @property
    def nbytes(self) -> int:
        """Memory that the projector holds between calls."""
        return self._forward.nbytes


class FastRayTransform(_Batched, OwnRayTransform):
    """A ray transform on one of the package's own projectors."""

    _adjoint_type = PrecomputedBackProjection
    _projector: Projector

    @property
    def nbytes(self) -> int:
        """Memory that the projector holds between calls."""
        return self._projector.nbytes


class PrecomputedRayTransform(FastRayTransform, AstraRayTransform):
    """A 2-D transform with ASTRA's weights, on a projector that is faster."""

    def __reduce__(self) -> tuple:
        # Tables are quickly made, and another processor may need others.
        return _precomputed, super().__reduce__()[1]


def _precomputed(*arguments: Any) -> AstraRayTransform:
    return AstraRayTransform(*arguments).accelerated()


def _no_shift(ndim: int, angles: np.ndarray) -> np.ndarray:
    return np.zeros((1, ndim))


def picklable_geometry(geometry: Geometry) -> Geometry:
    """Return a copy without the lambdas that ODL puts into divergent beams."""
    twin = copy.copy(geometry)
    for name, value in vars(geometry).items():
        if getattr(value, "__qualname__", "").endswith(_DEFAULT_SHIFT):
            setattr(twin, name, functools.partial(_no_shift, geometry.ndim))
    return twin


def is_back_projection(op: odl.Operator) -> bool:
    """Whether ``op`` is the adjoint of a ray transform, ODL's or this package's."""
    local_class = "RayTransform.adjoint.<locals>.RayBackProjection"
    return isinstance(op, BackProjection) or type(op).__qualname__ == local_class


def is_plain_transform(op: odl.Operator) -> bool:
    """Whether ``op`` is ODL's ray transform, or a subclass that computes the same."""
    kind, plain = type(op), tomo.RayTransform
    return (
        isinstance(op, plain)
        and kind._call is plain._call
        and kind.adjoint is plain.adjoint
    )


def _has_plain_astra_back_end(op: odl.Operator) -> bool:
    """Whether ODL's ``astra_cpu`` code computes ``op``, for its geometry and spaces."""
    if op.impl != "AstraCpuImpl":
        return op.impl == "astra_cpu"
    # The user gave a class or an instance, which may have been made for another scan.
    back_end = op.get_impl(op.use_cache)
    return (
        type(back_end) is tomo.backends.astra_cpu.AstraCpuImpl
        and back_end.geometry is op.geometry
        and (back_end.vol_space, back_end.proj_space) == (op.domain, op.range)
    )


def on_astra_cpu(op: odl.Operator) -> AstraRayTransform | None:
    """Return ODL's 2-D ``astra_cpu`` transform in this package's form, else None."""
    if type(op) is AstraRayTransform:
        return op
    if not (
        is_plain_transform(op)
        and op.domain.ndim == 2
        and _has_plain_astra_back_end(op)
        and is_even(op.domain.partition)
        and are_square(op.domain.cell_sides)
        and all(np.isscalar(own_weight(space)) for space in (op.domain, op.range))
    ):
        return None
    try:
        scan = AstraScan.from_odl(op.domain, op.geometry)
    except (NotImplementedError, ValueError):  # A curved or uneven detector.
        return None
    scale = op.range.weighting.const / op.domain.weighting.const
    return AstraRayTransform(op.domain, op.geometry, op.range, scan, scale)
