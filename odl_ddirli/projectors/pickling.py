"""Operators that can be sent to another process."""

import copy
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import odl

from odl_ddirli.core.compat import tomo
from odl_ddirli.projectors.operators import (
    OwnRayTransform,
    on_astra_cpu,
    picklable_geometry,
)
from odl_ddirli.projectors.rewrite import Rewriter

_Object = TypeVar("_Object")
_BACK_END = "_RayTransform__cached_impl"  # ODL has no public way to replace it.
_NAMED_BACK_ENDS = "astra_cpu", "astra_cuda", "skimage"
_UNFLATTENING = "FlatteningOperator.inverse.<locals>.FlatteningOperatorInverse"


def portable(op: odl.Operator) -> odl.Operator:
    """Return an equal operator that pickles where ODL's do not; ``op`` is not changed.

    ODL's ray transforms and flattenings hold instances of local classes, and its
    matrices hold modules. The attributes of operators of unknown type are searched too.
    """
    rewrite = Rewriter(lambda part: _portable_part(part, weakly))
    weakly: Any = weakref.proxy(rewrite)  # A cycle would keep the operators alive.
    return rewrite(op)


def _portable_part(op: odl.Operator, rewrite: Rewriter) -> odl.Operator:
    if isinstance(op, OwnRayTransform):
        return op
    if isinstance(op, tomo.RayTransform):
        return on_astra_cpu(op) or _portable_ray_transform(op)
    if type(op).__qualname__ == _UNFLATTENING:
        return _pickled_as(op, getattr, op.inverse, "inverse")
    if isinstance(op, odl.MatrixOperator) and type(op).__reduce__ is object.__reduce__:
        arguments = op.matrix, op.domain, op.range, op.axis
        inherited = vars(_matrix_operator(odl.MatrixOperator, *arguments, {}))
        own = {key: rewrite(vars(op)[key]) for key in vars(op).keys() - inherited}
        own.pop("__reduce_ex__", None)
        return _pickled_as(op, _matrix_operator, type(op), *arguments, own)
    state = vars(op)
    return rewrite.rebuild(
        op,
        state.values(),
        lambda new: _copy_with(op, dict(zip(state, new, strict=True))),
    )


def _portable_ray_transform(op: odl.Operator) -> odl.Operator:
    # A back end that the user made may have settings, so it travels along.
    back_end = None if op.impl in _NAMED_BACK_ENDS else vars(op)[_BACK_END]
    if back_end is not None:
        geometries = {
            name: picklable_geometry(value)
            for name, value in getattr(back_end, "__dict__", {}).items()
            if isinstance(value, tomo.Geometry)
        }
        back_end = _copy_with(back_end, geometries) if geometries else back_end
    geometry = picklable_geometry(op.geometry)
    return _copy_with(
        op, {"_adjoint": None, "_geometry": geometry, _BACK_END: back_end}
    )


def _matrix_operator(
    kind: type[odl.MatrixOperator],
    matrix: object,
    domain: odl.LinearSpace,
    range: odl.LinearSpace,
    axis: int,
    attributes: dict[str, object],
) -> odl.MatrixOperator:
    op = odl.Operator.__new__(kind)
    odl.MatrixOperator.__init__(op, matrix, domain, range, axis=axis)
    vars(op).update(attributes)
    return op


def _pickled_as(op: odl.Operator, make: Callable, *arguments: object) -> odl.Operator:
    """Return a copy that is unpickled by ``make(*arguments)``."""
    return _copy_with(op, {"__reduce_ex__": lambda protocol: (make, arguments)})


def _copy_with(original: _Object, attributes: dict[str, object]) -> _Object:
    twin = copy.copy(original)
    vars(twin).update(attributes)
    return twin
