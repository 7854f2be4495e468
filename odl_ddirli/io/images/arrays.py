"""NumPy and IDX files."""

import gzip
import io
import math
import struct
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from odl_ddirli.io.images.stored import Stored

_IDX_DTYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
GZIP_MAGIC = b"\x1f\x8b"


def scan_npy(path: Path) -> list[Stored]:
    with path.open("rb") as file:
        shape, dtype = _npy_header(file)
    return [Stored(path.stem, shape, dtype, partial(np.load, path, allow_pickle=False))]


def scan_npz(path: Path) -> list[Stored]:
    def read(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return npy_format.read_array(file, allow_pickle=False)

    arrays = []
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, dtype = _npy_header(file)
                arrays.append(Stored(member[:-4], shape, dtype, partial(read, member)))
    return arrays


def _npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    head = io.BytesIO(file.read(1 << 14))  # The header's own length is a claim too.
    if npy_format.read_magic(head) == (1, 0):
        shape, _, dtype = npy_format.read_array_header_1_0(head)
    else:
        shape, _, dtype = npy_format.read_array_header_2_0(head)
    return shape, dtype


def is_idx(head: bytes) -> bool:
    return len(head) >= 4 and head[:2] == b"\0\0" and head[2] in _IDX_DTYPES


def scan_idx(path: Path) -> list[Stored]:
    with path.open("rb") as file:
        opener: Any = gzip.open if file.read(2) == GZIP_MAGIC else open
    with opener(path, "rb") as file:
        magic = file.read(4)
        if not is_idx(magic):
            raise ValueError("only IDX files are read gzipped; unpack this one first")
        shape = struct.unpack(f">{magic[3]}I", file.read(4 * magic[3]))
    dtype = np.dtype(_IDX_DTYPES[magic[2]])

    def read() -> np.ndarray:
        nbytes = math.prod(shape) * dtype.itemsize
        with opener(path, "rb") as file:
            file.seek(4 + 4 * len(shape))
            data = file.read(nbytes + 1)  # Reaching the end makes gzip check its CRC.
        if len(data) != nbytes:
            fault = "truncated" if len(data) < nbytes else "too long"
            raise ValueError(f"it is {fault} for the shape {shape} in its header")
        return np.frombuffer(data, dtype).reshape(shape)

    return [Stored(path.stem, shape, dtype, read)]
