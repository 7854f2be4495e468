"""Files of plain arrays: NumPy, IDX and Zarr."""

import contextlib
import gzip
import math
import struct
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from odl_ddirli.core.extras import import_extra
from odl_ddirli.core.files.archive import read_npy_header
from odl_ddirli.io.images.stored import Stored

_IDX_DTYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


def open_unzipped(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        is_zipped = file.read(3) == b"\x1f\x8b\x08"
    return cast(IO[bytes], gzip.open(path)) if is_zipped else path.open("rb")


def scan_npy(path: Path) -> list[Stored]:
    with path.open("rb") as file:
        return [_describe_npy(path.stem, file, partial(path.open, "rb"))]


def scan_npz(path: Path) -> list[Stored]:
    @contextlib.contextmanager
    def open_member(member: str) -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            yield file

    found = []
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    reopen = partial(open_member, member)
                    found.append(_describe_npy(member[:-4], file, reopen))
    return found


def _describe_npy(name: str, head: IO[bytes], reopen: Callable[[], Any]) -> Stored:
    shape, _, dtype, _ = read_npy_header(head)

    def read() -> np.ndarray:
        with reopen() as file:
            values = np.lib.format.read_array(file, allow_pickle=False)
            # Only at a member's end is its CRC checked. A file may hold more arrays.
            if file.read(6) not in (b"", np.lib.format.MAGIC_PREFIX):
                raise ValueError(
                    f"it is damaged: {name!r} is too long for the shape {shape} in its "
                    "header"
                )
        return values

    return Stored(name, shape, dtype, read)


def scan_idx(path: Path) -> list[Stored]:
    with open_unzipped(path) as file:
        _, _, code, ndim = file.read(4)
        shape = struct.unpack(f">{ndim}I", file.read(4 * ndim))
    dtype = np.dtype(_IDX_DTYPES[code])

    def read() -> np.ndarray:
        nbytes = math.prod(shape) * dtype.itemsize
        with open_unzipped(path) as file:
            file.seek(4 + 4 * ndim)
            data = file.read(nbytes + 1)  # Reaching the end makes gzip check its CRC.
        if len(data) != nbytes:
            fault = "truncated" if len(data) < nbytes else "too long"
            raise ValueError(f"it is {fault} for the shape {shape} in its header")
        return np.frombuffer(data, dtype).reshape(shape)

    return [Stored(path.stem, shape, dtype, read)]


def scan_zarr(path: Path) -> Iterator[Stored]:
    zarr = import_extra("zarr", "io", "Reading Zarr folders")
    nodes = [zarr.open(str(path), mode="r")]
    for node in nodes:
        if isinstance(node, zarr.Group):
            nodes += [node[name] for name in sorted(node)]
        else:
            read = partial(node.__getitem__, ...)
            chunk_bytes = math.prod(node.chunks) * node.dtype.itemsize
            name = node.path or path.stem
            yield Stored(name, node.shape, node.dtype, read, chunk_bytes)
