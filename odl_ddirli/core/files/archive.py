"""The container of every saved file: a versioned .npz with a JSON header."""

import io
import json
import os
import zipfile
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy_format

from odl_ddirli.core.files.atomic import atomic_path

FORMAT, VERSION = "odl_ddirli", 3
# Checksums do not survive repacking, so the header notes the shape of each array.
_SHAPES = "array_shapes"

Arrays = dict[str, np.ndarray]


def write_archive(
    path: str | os.PathLike[str], header: dict[str, Any], arrays: Arrays
) -> None:
    shapes = {name: np.shape(array) for name, array in arrays.items()}
    text = json.dumps({"format": FORMAT, "version": VERSION, **header, _SHAPES: shapes})
    members: dict[str, Any] = {"header": np.array(text), **arrays}
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, **members)


def read_archive(path: str | os.PathLike[str]) -> tuple[dict[str, Any], Arrays]:
    foreign = ValueError(
        f"{path} was not written by odl_ddirli.save; for training images use "
        "load_images"
    )
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise foreign
        try:
            with zipfile.ZipFile(file) as archive:
                _check_directory(archive, file)
                header = _read_header(archive)
                if header.get("format") != FORMAT:
                    arrays = None
                elif header["version"] > VERSION:
                    arrays = {}
                else:
                    arrays = {
                        name.removesuffix(".npy"): _read_member(archive, name)
                        for name in archive.namelist()
                        if name != "header.npy"
                    }
                    for name, shape in header.pop(_SHAPES, {}).items():
                        if list(arrays[name].shape) != shape:
                            raise ValueError(f"{name!r} had the shape {shape}")
        except MemoryError:
            raise
        except Exception as error:  # Decoders raise errors of every type.
            raise damaged(path, error) from error
    if arrays is None:
        raise foreign
    if header["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {header['version']}, newer than the "
            f"{VERSION} that this release reads; upgrade odl_ddirli"
        )
    return header, arrays


def damaged(path: str | os.PathLike[str], error: Exception) -> ValueError:
    return ValueError(
        f"{path} is truncated or damaged ({error!r}); copy or save it again"
    )


def read_npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    """Return the shape, whether the order is Fortran's, the type and the offset."""
    head = io.BytesIO(file.read(1 << 14))  # The header's own length is a claim too.
    if npy_format.read_magic(head) == (1, 0):
        return *npy_format.read_array_header_1_0(head), head.tell()
    return *npy_format.read_array_header_2_0(head), head.tell()


def _check_directory(archive: zipfile.ZipFile, file: IO[bytes]) -> None:
    """Notice members that were lost or renamed, as the directory has no checksum."""
    members, size = archive.infolist(), file.seek(0, os.SEEK_END)
    file.seek(size - len(archive.comment) - 12)  # Where the last record counts them.
    if int.from_bytes(file.read(2), "little") != min(len(members), 0xFFFF):
        raise ValueError("its directory does not list all members")
    if sum(member.compress_size for member in members) > size:
        raise ValueError("its members claim more bytes than it has")
    for member in members:
        archive.open(member).close()  # This compares the two copies of its name.


def _read_header(archive: zipfile.ZipFile) -> dict[str, Any]:
    """Return the header, or nothing for an archive of another program."""
    if "header.npy" not in archive.namelist():
        return {}
    try:
        header = json.loads(str(_read_member(archive, "header.npy")))
    except ValueError:
        return {}
    return header if isinstance(header, dict) else {}


def _read_member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """Read all that is there, which tests its checksum, before believing any of it."""
    content = bytearray()
    with archive.open(name) as member:
        while block := member.read(1 << 20):
            content += block
    shape, is_fortran, dtype, offset = read_npy_header(io.BytesIO(content[: 1 << 14]))
    values = np.frombuffer(content, dtype, offset=offset)  # Refuses pickled objects.
    return values.reshape(shape, order="F" if is_fortran else "C")
