"""The differences between ODL 0.8 and 1.0. No other module knows them."""

import importlib
from typing import Any

import numpy as np
import odl

IS_ODL_1 = int(odl.__version__.split(".")[0]) >= 1

tomo: Any = importlib.import_module("odl.applications.tomo" if IS_ODL_1 else "odl.tomo")
LinearSpaceElement: Any = importlib.import_module(
    "odl.core.set.space" if IS_ODL_1 else "odl.set.space"
).LinearSpaceElement


def to_numpy(tensor: Any) -> np.ndarray:
    """Return the entries of an ODL tensor; a view where NumPy backs it."""
    if tensor.space.impl == "numpy":
        return tensor.asarray()
    return tensor.space.array_backend.to_numpy(tensor.data)


def astra_geometries(space: Any, geometry: Any) -> tuple[dict, dict]:
    """Return the volume and projection geometry that ODL gives ASTRA's CPU code."""
    setup = importlib.import_module(f"{tomo.__name__}.backends.astra_setup")
    device = ("cpu",) if IS_ODL_1 else ()
    return (
        setup.astra_volume_geometry(space, *device),
        setup.astra_projection_geometry(geometry, *device),
    )
