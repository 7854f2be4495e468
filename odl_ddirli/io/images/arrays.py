"""Files of plain arrays: NumPy, IDX, HDF5 and Zarr."""

import gzip
import math
import struct
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any, cast

import numpy as np

from odl_ddirli.core.extras import import_extra
from odl_ddirli.core.files.archive import read_npy_header
from odl_ddirli.io.images.stored import NOT_NUMERIC, Stored

_IDX_DTYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}


def open_unzipped(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        is_zipped = file.read(3) == b"\x1f\x8b\x08"
    return cast(IO[bytes], gzip.open(path)) if is_zipped else path.open("rb")


def scan_npy(path: Path) -> list[Stored]:
    with path.open("rb") as file:
        shape, _, dtype, _ = read_npy_header(file)
    return [Stored(path.stem, shape, dtype, partial(np.load, path, allow_pickle=False))]


def scan_npz(path: Path) -> Iterator[Stored]:
    def read(member: str) -> np.ndarray:
        with np.load(path, allow_pickle=False) as archive:
            return archive[member]

    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    shape, _, dtype, _ = read_npy_header(file)
                yield Stored(member[:-4], shape, dtype, partial(read, member))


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


def scan_hdf5(path: Path, key: str | None) -> list[Stored]:
    h5py = import_extra("h5py", "io", "Reading HDF5 files")
    with h5py.File(path, "r") as file:
        # A visit passes over links, and over second names of one dataset.
        if key and isinstance(file.get(key), h5py.Dataset):
            return [describe_dataset(path, file[key], key, key)]
        nodes: dict[str, Any] = {}
        file.visititems(nodes.__setitem__)
        return [
            describe_dataset(path, node, name, name)
            for name, node in nodes.items()
            if isinstance(node, h5py.Dataset)
        ]


def describe_dataset(path: Path, node: Any, address: Any, name: str) -> Stored:
    """Describe the open HDF5 dataset ``node``, which is ``file[address]``."""
    is_complex = node.dtype.names == ("real", "imag")

    def read() -> np.ndarray:
        with import_extra("h5py", "io", "Reading HDF5 files").File(path, "r") as file:
            values = file[address][()]
        return values["real"] + 1j * values["imag"] if is_complex else values

    dtype = np.promote_types(node.dtype["real"], "c8") if is_complex else node.dtype
    if node.external or node.is_virtual:  # HDF5 reads zeros for a file that it misses.
        dtype = NOT_NUMERIC
    chunk_bytes = math.prod(node.chunks or ()) * node.dtype.itemsize
    return Stored(name, node.shape or (), dtype, read, chunk_bytes)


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
