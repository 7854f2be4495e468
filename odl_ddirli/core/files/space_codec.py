"""ODL spaces as JSON and arrays, the same for every ODL version."""

from typing import Any

import numpy as np
import odl

from odl_ddirli.core.compat import back_end_of, numpy_dtype, tensor_space
from odl_ddirli.core.files.archive import Arrays
from odl_ddirli.core.layout import own_weight


def encode_space(space: Any, key: str, arrays: Arrays) -> dict[str, Any]:
    """Describe ``space``, and add its array weights to ``arrays`` under ``key``."""
    weight = own_weight(space)
    if weight is None:
        raise TypeError(
            f"{space!r} has a custom or matrix inner product, which cannot be saved; "
            "use a space with constant or array weights"
        )
    if np.ndim(weight):
        arrays[key] = np.asarray(weight)
    # JSON has no infinity, so the exponent is kept as text.
    description: dict[str, Any] = {
        "weight": key if np.ndim(weight) else float(weight),
        "exponent": repr(float(space.exponent)),
    }
    if isinstance(space, odl.ProductSpace):
        parts = [encode_space(p, f"{key}.{i}", arrays) for i, p in enumerate(space)]
        return description | {"parts": parts}
    description["shape"] = [int(n) for n in space.shape]
    description["dtype"] = numpy_dtype(space).name
    if back_end := back_end_of(space):
        description["back_end"] = back_end
    if isinstance(space, odl.DiscretizedSpace):
        description["grid"] = {
            "min": space.min_pt.tolist(),
            "max": space.max_pt.tolist(),
            "points": [points.tolist() for points in space.grid.coord_vectors],
            "labels": list(space.axis_labels),
        }
    return description


def decode_space(description: dict[str, Any], arrays: Arrays) -> Any:
    weight = description["weight"]
    geometry = {
        "weighting": arrays[weight] if isinstance(weight, str) else weight,
        "exponent": float(description["exponent"]),
    }
    if "parts" in description:
        parts = [decode_space(part, arrays) for part in description["parts"]]
        return odl.ProductSpace(*parts, **geometry)
    tensors = tensor_space(
        tuple(description["shape"]),
        description.get("back_end", {}),
        dtype=description["dtype"],
        **geometry,
    )
    grid = description.get("grid")
    if grid is None:
        return tensors
    partition = odl.RectPartition(
        odl.IntervalProd(grid["min"], grid["max"]), odl.RectGrid(*grid["points"])
    )
    return odl.DiscretizedSpace(partition, tensors, axis_labels=grid["labels"])
