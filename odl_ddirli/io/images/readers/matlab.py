"""MATLAB files. Both versions give MATLAB's own axes, and dotted names in structs."""

import io
import math
import re
import struct
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from odl_ddirli.core.extras import import_extra
from odl_ddirli.io.images.readers.hdf5 import describe_dataset
from odl_ddirli.io.images.stored import NOT_NUMERIC, Stored, check_size, inflate

# In the order of their class codes in version 5, which start at 6.
_CLASSES = ["double", "single"]
_CLASSES += [f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")]
_DTYPES = {name: np.dtype(name) for name in _CLASSES} | {"logical": np.dtype("u1")}
_ITEM_BYTES = {code: _DTYPES[name].itemsize for code, name in enumerate(_CLASSES, 6)}
_SPARSE, _COMPRESSED = 5, 15


def scan_mat5(path: Path, key: str | None, max_bytes: float) -> Iterator[Stored]:
    with path.open("rb") as file:
        header = file.read(128)
        order, end = "<" if header.endswith(b"IM") else ">", 128
        while file.seek(end) < path.stat().st_size:
            start, head = end, file.read(1024)
            kind, size = struct.unpack_from(order + "2I", head)
            end = start + 8 + size
            if end > path.stat().st_size:
                raise ValueError("it is truncated")
            try:  # One by one, as SciPy cannot list strings, tables and other objects.
                ((name, shape, label),) = scipy.io.whosmat(
                    io.BytesIO(header + head[: 8 + size])
                )
            except TypeError:
                continue
            read = partial(_read_variable, path, name)
            is_wanted = key is None or re.split("[.{]", key)[0] == name
            # SciPy calls a sparse mask "logical" too, so that needs a look inside.
            if label in ("struct", "cell", "logical") and is_wanted:
                file.seek(start + 8)
                plain = (
                    file.read(min(1 << 20, end - at))
                    for at in range(start + 8, end, 1 << 20)
                )
                blocks = inflate(file) if kind == _COMPRESSED else plain
                check_size(_claimed_bytes(blocks, order), max_bytes)
                yield from _unpack(name, read())
            elif not name.startswith("__"):
                dtype = _DTYPES.get(label, NOT_NUMERIC)
                yield Stored(name, shape, dtype, read, sample_axis=-1)


def _read_variable(path: Path, name: str) -> np.ndarray:
    read = partial(scipy.io.loadmat, str(path), appendmat=False, variable_names=[name])
    with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
        try:  # MATLAB stores whole doubles as integers; `mat_dtype` undoes that.
            return read(mat_dtype=True)[name]
        except np.exceptions.ComplexWarning:  # It also drops imaginary parts.
            return read()[name]


def _claimed_bytes(blocks: Iterable[bytes], order: str) -> int:
    """Bound what SciPy allocates for a struct or cell, which it can only read whole.

    Each array inside starts with the tag of its flags, the flags, and its shape.
    """
    tags = [re.escape(struct.pack(order + "I", word)) for word in (6, 8, 5)]
    array_header = re.compile(b"%b%b(.{4}).{4}%b(.{4})" % tuple(tags), re.DOTALL)
    claims, text, length = {}, b"", 0
    for block in blocks:
        text, length = text[-256:] + block, length + len(block)
        for found in array_header.finditer(text):
            flags, size = struct.unpack(order + "2I", found[1] + found[2])
            shape = text[found.end() : found.end() + min(size, 128)]
            if flags & 0xFF != _SPARSE and len(shape) == size:
                count = math.prod(np.frombuffer(shape, order + "u4").tolist())
                position = length - len(text) + found.start()
                claims[position] = count * _ITEM_BYTES.get(flags & 0xFF, 8)
    return max(length, sum(claims.values()))


def _unpack(name: str, value: Any) -> list[Stored]:
    if not isinstance(value, np.ndarray):
        return [Stored(name, (), NOT_NUMERIC, partial(np.empty, 0))]
    if value.dtype.names:  # A field of a struct array is taken as a cell array.
        fields = {
            f: value[f].item() if value.size == 1 else value[f]
            for f in value.dtype.names
        }
        return [one for f in fields for one in _unpack(f"{name}.{f}", fields[f])]
    if value.dtype == object:
        return _join(name, _unpack, value.ravel("F"))
    return [Stored(name, value.shape, value.dtype, lambda: value, sample_axis=-1)]


def _join(
    name: str, unpack: Callable[[str, Any], list[Stored]], cells: Iterable[Any]
) -> list[Stored]:
    """Describe cells as a stack if they hold images of one shape, else one by one."""
    names, parts = [], []
    for number, cell in enumerate(cells, 1):
        names.append(f"{name}{{{number}}}")
        parts += [part for part in unpack(names[-1], cell) if part.holds_images]
    if not parts:
        return [Stored(name, (), NOT_NUMERIC, partial(np.empty, 0))]
    if [part.name for part in parts] != names or len({p.shape for p in parts}) > 1:
        return parts

    def read() -> np.ndarray:
        return np.stack([part.read() for part in parts], axis=-1)

    dtype = np.result_type(*{part.dtype for part in parts})
    chunk_bytes = max(part.decoder_bytes for part in parts)
    shape = (*parts[0].shape, len(parts))
    absence = max(part.absence for part in parts)
    return [
        Stored(name, shape, dtype, read, chunk_bytes, sample_axis=-1, absence=absence)
    ]


def scan_mat73(path: Path, max_bytes: float) -> list[Stored]:
    h5py = import_extra("h5py", "io", "Reading MATLAB 7.3 files")

    def unpack(name: str, reference: Any) -> list[Stored]:
        node = file[reference]
        if isinstance(node, h5py.Group):
            return [
                stored
                for field in node
                if field[0] != "#"
                and isinstance(node.get(field, getlink=True), h5py.HardLink)
                for stored in unpack(f"{name}.{field}".lstrip("."), node[field].ref)
            ]
        if h5py.check_ref_dtype(node.dtype):
            check_size(8 * node.size, max_bytes)
            return _join(name, unpack, node[()].ravel())
        stored = describe_dataset(path, node, reference, name)
        is_numeric = np.bytes_(node.attrs.get("MATLAB_class", "")).decode() in _DTYPES
        return [
            replace(
                stored,
                shape=(0, 0) if node.attrs.get("MATLAB_empty") else stored.shape[::-1],
                dtype=stored.dtype if is_numeric else NOT_NUMERIC,
                read=lambda: stored.read().T,
                sample_axis=-1,
            )
        ]

    with h5py.File(path, "r") as file:
        return unpack("", "/")
