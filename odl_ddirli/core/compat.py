"""The differences between ODL 0.8 and 1.0. No other module knows them."""

import importlib
import importlib.util
import sys
from typing import Any

import numpy as np
import odl

IS_ODL_1 = int(odl.__version__.split(".")[0]) >= 1

tomo: Any = importlib.import_module("odl.applications.tomo" if IS_ODL_1 else "odl.tomo")
_CORE = "odl.core" if IS_ODL_1 else "odl"
LinearSpaceElement: Any = importlib.import_module(
    f"{_CORE}.set.space"
).LinearSpaceElement
Functional: Any = (odl.functionals if IS_ODL_1 else odl.solvers).Functional
TensorSpace: Any = importlib.import_module(f"{_CORE}.space.base_tensors").TensorSpace
weightings: Any = importlib.import_module(
    "odl.core.space.weightings.weighting" if IS_ODL_1 else "odl.space.weighting"
)
_NUMBERS = {bool, int, float, complex}


def numpy_dtype(space: Any) -> np.dtype:
    """Return the type of a tensor space's entries, whichever library holds them."""
    return np.dtype(space.dtype if space.impl == "numpy" else space.dtype_identifier)


def host_array(values: Any) -> np.ndarray:
    """Return any library's array, or lists of them, as NumPy's, with any mask."""
    # A library that was never imported cannot have made the array.
    torch, dask = sys.modules.get("torch"), sys.modules.get("dask")
    if torch is not None and isinstance(values, torch.Tensor):
        is_foreign = values.dtype == torch.bfloat16  # NumPy has no such type.
        return (values.float() if is_foreign else values).numpy(force=True)
    if isinstance(values, LinearSpaceElement) and isinstance(values.space, TensorSpace):
        return to_numpy(values)
    if values is np.ma.masked:  # Its own type, float64, would widen the others.
        return np.ma.array(False, mask=True)
    if dask is not None and dask.is_dask_collection(values):
        # A live client would take the work, though its workers may not reach the
        # source. Only what already lies on a cluster has to come from there.
        cluster = sys.modules.get("distributed")
        remote = cluster.futures_of(values) if cluster is not None else ()
        values = values.compute(scheduler=remote[0].client if remote else "synchronous")
    if isinstance(values, list | tuple) and not set(map(type, values)) <= _NUMBERS:
        values = [host_array(item) for item in values]
        if any(isinstance(item, np.ma.MaskedArray) for item in values):
            return np.ma.stack(values)
    array = np.asanyarray(values)
    return array if isinstance(array, np.ma.MaskedArray) else np.asarray(array)


def to_numpy(tensor: Any) -> np.ndarray:
    """Return the entries of an ODL tensor; a view where NumPy backs it."""
    return tensor.asarray() if tensor.space.impl == "numpy" else host_array(tensor.data)


def back_end_of(space: Any) -> dict[str, str]:
    """Return the arguments that put a space where this one is; none for NumPy."""
    if space.impl == "numpy":
        return {}
    return {"impl": space.impl, "device": str(space.device)}


def tensor_space(shape: tuple[int, ...], back_end: dict[str, str], **rest: Any) -> Any:
    """Make a space on ``back_end``, or on the CPU or NumPy where that is missing."""
    if IS_ODL_1 and back_end and importlib.util.find_spec("torch"):
        import torch

        device = back_end["device"]
        try:
            torch.empty(0, device=device)
        except (AssertionError, RuntimeError):
            device = "cpu"
        if np.ndim(rest["weighting"]):
            rest["weighting"] = torch.as_tensor(rest["weighting"], device=device)
        return odl.tensor_space(shape, impl=back_end["impl"], device=device, **rest)
    return odl.tensor_space(shape, **rest)


def astra_geometries(space: Any, geometry: Any) -> tuple[dict, dict]:
    """Return the volume and projection geometry that ODL gives ASTRA's CPU code."""
    setup = importlib.import_module(f"{tomo.__name__}.backends.astra_setup")
    device = ("cpu",) if IS_ODL_1 else ()
    return (
        setup.astra_volume_geometry(space, *device),
        setup.astra_projection_geometry(geometry, *device),
    )
