"""MATLAB files. Both versions give MATLAB's own axes, and dotted names in structs."""

import math
import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io

from odl_ddirli.core.extras import import_extra
from odl_ddirli.io.images.stored import Stored, inflate

# In the order of their class codes in version 5, which start at 6.
_CLASSES = ["double", "single"]
_CLASSES += [f"{sign}int{bits}" for bits in (8, 16, 32, 64) for sign in ("", "u")]
_STRUCT, _OBJECT, _SPARSE, _OPAQUE = 2, 3, 5, 17
_COMPLEX_FLAG = 0x800
_MATRIX, _COMPRESSED = 14, 15
_VALUE_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_NOT_NUMERIC = np.dtype(object)

_Header = tuple[str, tuple[int, ...], np.dtype]


def scan_mat73(path: Path) -> list[Stored]:
    h5py = import_extra("h5py", "io", "Reading MATLAB 7.3 files")

    def read(name: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            values = file[name][()]
        return (
            values["real"] + 1j * values["imag"] if values.dtype.names else values
        ).T

    def describe(name: str, node: Any) -> None:
        if name.startswith("#") or not isinstance(node, h5py.Dataset):
            return
        kind = np.bytes_(node.attrs.get("MATLAB_class", "")).decode()
        in_other_files = node.external or node.is_virtual
        if kind not in (*_CLASSES, "logical") or in_other_files:
            dtype = _NOT_NUMERIC
        elif node.dtype.names:
            dtype = np.promote_types(node.dtype["real"], np.complex64)
        else:
            dtype = node.dtype
        shape = (0, 0) if node.attrs.get("MATLAB_empty") else node.shape[::-1]
        chunk_bytes = math.prod(node.chunks or ()) * node.dtype.itemsize
        key = name.replace("/", ".")
        arrays.append(Stored(key, shape, dtype, partial(read, name), chunk_bytes))

    arrays: list[Stored] = []
    with h5py.File(path, "r") as file:
        file.visititems(describe)
    return arrays


def scan_mat5(path: Path) -> list[Stored]:
    def read(key: str) -> np.ndarray:
        variable, *fields = key.split(".")
        with path.open("rb") as file:
            values = scipy.io.loadmat(file, variable_names=[variable])[variable]
        for field in fields:
            values = values[field].item()
        return values

    arrays = []
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while tag := file.read(8):
            kind, size = struct.unpack(order + "2I", tag)
            end = file.tell() + size
            if end > path.stat().st_size:
                raise ValueError("it is truncated")
            if kind != _COMPRESSED:
                file.seek(-8, 1)
            variable = _Variable(file, order, compressed=kind == _COMPRESSED)
            arrays += [
                Stored(key, shape, dtype, partial(read, key), variable.nbytes)
                for key, shape, dtype in variable.headers
                if key  # MATLAB keeps the data of its objects in a nameless variable.
            ]
            file.seek(end)
    return arrays


class _Variable:
    """The headers within one version 5 variable, and the bytes that they claim.

    SciPy reads the values, but cannot look into a struct without allocating it all.
    """

    def __init__(self, file: BinaryIO, order: str, *, compressed: bool) -> None:
        self._blocks = (
            inflate(file) if compressed else iter(lambda: file.read(1 << 16), b"")
        )
        self._order = order
        self._buffer, self._buffer_start = b"", 0
        self.nbytes = 0
        _, size = struct.unpack(order + "2I", self._bytes(0, 8))
        self.headers = list(self._matrix(8, size, key=None))

    def _bytes(self, start: int, size: int) -> bytes:
        """Read forward only, dropping the blocks that lie before ``start``."""
        if size > 1 << 20:
            raise ValueError("a header is damaged")
        while self._buffer_start + len(self._buffer) < start + size:
            block = next(self._blocks, None)
            if block is None:
                raise ValueError("it is truncated")
            passed = min(start - self._buffer_start, len(self._buffer))
            self._buffer = self._buffer[passed:] + block
            self._buffer_start += passed
        offset = start - self._buffer_start
        return self._buffer[offset : offset + size]

    def _elements(self, start: int, end: int) -> Iterator[tuple[int, int, int]]:
        """Yield the type, start and size of each element between two offsets."""
        while start < end:
            kind, size = struct.unpack(self._order + "2I", self._bytes(start, 8))
            if kind >> 16:  # Up to four bytes of data are kept in the tag itself.
                kind, size, data, start = (
                    kind & 0xFFFF,
                    kind >> 16,
                    start + 4,
                    start + 8,
                )
            else:
                data, start = start + 8, start + 8 + size + -size % 8
            if data + size > end or not (kind == _MATRIX or kind in _VALUE_TYPES):
                raise ValueError("a header is damaged")
            yield kind, data, size

    def _matrix(self, start: int, size: int, key: str | None) -> Iterator[_Header]:
        if size == 0:
            return
        elements = self._elements(start, start + size)

        def text() -> str:
            return self._bytes(*next(elements)[1:]).decode("latin-1")

        def integers() -> tuple[int, ...]:
            data = self._bytes(*next(elements)[1:])
            return struct.unpack(f"{self._order}{len(data) // 4}I", data)

        flags = integers()[0]
        code = flags & 0xFF
        shape = () if code == _OPAQUE else integers()
        own_name = text()
        key = own_name if key is None else key
        dtype = np.dtype(_CLASSES[code - 6]) if 6 <= code < 16 else _NOT_NUMERIC
        if flags & _COMPLEX_FLAG:
            dtype = np.promote_types(dtype, np.complex64)
        fields = []
        if code == _OBJECT:
            text()  # The name of its class.
        if code in (_STRUCT, _OBJECT):
            width, names = integers()[0], text()
            fields = [
                names[i : i + width].partition("\0")[0]
                for i in range(0, len(names), width)
            ]
        count = 0 if code == _SPARSE else math.prod(shape) * max(len(fields), 1)

        has_keys = code == _STRUCT and math.prod(shape) == 1
        if not has_keys:
            yield key, shape, dtype
        stored_bytes = 0
        for index, (kind, data, length) in enumerate(elements):
            if kind != _MATRIX:
                stored_bytes += length
            elif has_keys:
                yield from self._matrix(data, length, f"{key}.{fields[index]}")
            else:
                list(
                    self._matrix(data, length, key)
                )  # No key leads here; it only counts.
        self.nbytes += max(count * dtype.itemsize, stored_bytes)
