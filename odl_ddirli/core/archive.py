"""The container of every saved file: a versioned .npz with a JSON header."""

import json
import os
import zipfile
import zlib
from typing import Any

import numpy as np

from odl_ddirli.core.atomic import atomic_path

FORMAT, VERSION = "odl_ddirli", 2

Arrays = dict[str, np.ndarray]


def write_archive(
    path: str | os.PathLike[str], header: dict[str, Any], arrays: Arrays
) -> None:
    text = json.dumps({"format": FORMAT, "version": VERSION, **header})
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
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            KeyError,
            OSError,
            RuntimeError,
            TypeError,
            ValueError,
        ) as error:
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
    with archive.open(name) as member:
        return np.lib.format.read_array(member, allow_pickle=False)
