"""Whether two arrays are one store of values, however each was reached."""

import contextlib
import dis
import functools
import gc
import os
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from odl_ddirli.core.compat import host_array
from odl_ddirli.core.files.hdf5 import Place, sources_of
from odl_ddirli.core.layout import is_element, leaves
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
    written, read = (list(_stores(value)) for value in (out, source))
    paths = [Path(one) for one in read if isinstance(one, str | Path)]
    arrays = [one for one in read if not isinstance(one, str | Path)]
    return out is source or any(
        _is_named(own, paths) or any(_is_shared(own, other) for other in arrays)
        for own in written
    )


def _stores(value: Any) -> Iterator[Any]:
    """Yield the arrays and the paths behind a value, without reading them."""
    values, seen = [value], {id(value)}
    for value in values:
        parts: Any = ()
        if isinstance(value, np.ndarray | str | Path) or is_instance(
            value, "zarr", "Array"
        ):
            yield value
        elif is_instance(value, "h5py", "Dataset"):
            yield from (Place.of(value), *filter(None, sources_of(value)))
        elif is_instance(value, "torch", "Tensor"):
            parts = [host_array(value)] if value.is_cpu else ()
        elif is_element(value):
            parts = map(host_array, leaves(value))
        elif isinstance(value, types.FunctionType):
            parts = value.__closure__, value.__defaults__, *_globals_read_by(value)
        elif isinstance(value, types.MethodType):
            parts = [value.__self__]
        elif isinstance(value, _CONTAINERS) or _is_wrapping(value):
            parts = gc.get_referents(value)
        for part in parts:
            if id(part) not in seen:
                seen.add(id(part))
                values.append(part)


def _globals_read_by(function: types.FunctionType) -> list[Any]:
    steps = dis.get_instructions(function)
    names = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    values = map(function.__globals__.get, names)
    return [value for value in values if hasattr(type(value), "shape")]


def _is_wrapping(value: Any) -> bool:
    return str(type(value).__module__).split(".")[0] in _WRAPPING


def _is_shared(first: Any, second: Any) -> bool:
    if isinstance(first, Place):
        return isinstance(second, Place) and first == second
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


def _is_named(array: Any, paths: list[Path]) -> bool:
    """Whether one of the paths, which tasks are told to read, is the array's own."""
    own = Path(_own_path(array))
    return any(own.name == p.name != "" and own.resolve() == p.resolve() for p in paths)


def _own_path(array: Any) -> str:
    """Return the file or folder that holds just this array, if there is one."""
    if is_instance(array, "zarr", "Array") and (folder := zarr_folder(array.store)):
        return os.path.join(folder, array.path)
    return str(array.filename or "") if isinstance(array, np.memmap) else ""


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
