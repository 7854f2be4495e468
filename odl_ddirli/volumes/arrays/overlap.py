"""Whether two arrays are one store of values, however each was reached."""

import contextlib
import functools
import gc
import os
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from odl_ddirli.core.compat import host_array, to_numpy
from odl_ddirli.core.files.hdf5 import sources_of
from odl_ddirli.core.layout import is_element
from odl_ddirli.volumes.arrays.storage import (
    first_byte,
    is_instance,
    location,
    zarr_folder,
)

_CONTAINERS = dict, list, tuple, set, frozenset, functools.partial, types.CellType
# Libraries whose objects read from other arrays, and hold those somewhere inside.
_WRAPPING = "dask", "h5py", "xarray"


def overlap(out: Any, source: Any) -> bool:
    """Whether writing to ``out`` would change what is read from ``source``."""
    with contextlib.ExitStack() as cleanup:
        written, read = (list(_stores(value, cleanup)) for value in (out, source))
        return out is source or any(_is_shared(a, b) for a in written for b in read)


def _stores(value: Any, cleanup: contextlib.ExitStack) -> Iterator[Any]:
    """Yield the NumPy, HDF5 and Zarr arrays behind a value, without reading them."""
    values, seen = [value], {id(value)}
    for value in values:
        parts: Any = ()
        if isinstance(value, np.ndarray) or is_instance(value, "zarr", "Array"):
            yield value
        elif is_instance(value, "h5py", "Dataset"):
            yield value
            yield from filter(None, cleanup.enter_context(sources_of(value)))
        elif is_instance(value, "torch", "Tensor"):
            parts = [host_array(value)] if value.is_cpu else ()
        elif is_element(value):
            parts = getattr(value, "parts", None) or [to_numpy(value)]
        elif isinstance(value, types.FunctionType):
            parts = value.__closure__, value.__defaults__
        elif isinstance(value, types.MethodType):
            parts = [value.__self__]
        elif isinstance(value, _CONTAINERS) or _is_wrapping(value):
            parts = gc.get_referents(value)
        for part in parts:
            if id(part) not in seen:
                seen.add(id(part))
                values.append(part)


def _is_wrapping(value: Any) -> bool:
    return str(type(value).__module__).split(".")[0] in _WRAPPING


def _is_shared(first: Any, second: Any) -> bool:
    if all(is_instance(array, "h5py", "Dataset") for array in (first, second)):
        return first == second  # HDF5 knows a dataset under any name and handle.
    if all(is_instance(array, "zarr", "Array") for array in (first, second)):
        return _zarr_address(first) == _zarr_address(second)
    if not (isinstance(first, np.ndarray) and isinstance(second, np.ndarray)):
        return False
    here, there = location(first), location(second)
    if here and there and first.size and second.size:
        # Two maps of one file have different addresses, so both are laid over a third.
        with contextlib.suppress(OSError):
            if os.path.samefile(here, there):
                file = np.memmap(here, mode="r")
                first, second = (
                    np.ndarray(a.shape, a.dtype, file, first_byte(a), a.strides)
                    for a in (first, second)
                )
    return np.shares_memory(first, second)


def _zarr_address(array: Any) -> object:
    """Return what is equal for all handles on one array."""
    store = array.store
    # Read-only twins, caches and consolidated groups wrap the store that counts.
    for inner in ("_store", "_store_dict", "_mutable_mapping"):
        while inner in getattr(store, "__dict__", ()):
            store = vars(store)[inner]
    store = getattr(array, "_chunk_store", None) or store
    if folder := zarr_folder(store):
        status = os.stat(os.path.join(folder, array.path))
        return status.st_dev, status.st_ino
    return f"{getattr(store, 'path', id(store))}/{array.path}".rstrip("/")
