"""Operators that can be sent to another process."""

import copy
from typing import Any

from odl_ddirli.core.compat import tomo
from odl_ddirli.tomo.operators import (
    AstraRayTransform,
    on_astra_cpu,
    picklable_geometry,
)
from odl_ddirli.tomo.rewrite import Rewriter


def portable(op: Any) -> Any:
    """Return an equal operator whose ray transforms pickle; ``op`` is not changed.

    ODL's ``RayTransform`` caches its adjoint, an instance of a local class. The
    attributes of operators of unknown type are searched too.
    """

    def replace(part: Any) -> Any:
        if isinstance(part, AstraRayTransform):
            return part
        if isinstance(part, tomo.RayTransform):
            fresh = {
                "_adjoint": None,
                "_RayTransform__cached_impl": None,
                "_geometry": picklable_geometry(part.geometry),
            }
            return on_astra_cpu(part) or _copy_with(part, fresh)
        state = vars(part)
        return rewrite.rebuild(
            part,
            state.values(),
            lambda new: _copy_with(part, dict(zip(state, new, strict=True))),
        )

    rewrite = Rewriter(replace)
    return rewrite(op)


def _copy_with(op: Any, attributes: dict[str, Any]) -> Any:
    twin = copy.copy(op)
    vars(twin).update(attributes)
    return twin
