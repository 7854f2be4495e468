"""Telling a file's format from its content, and choosing the array that is meant."""

import os
import re
import zlib
from collections.abc import Callable, Iterable
from pathlib import Path

from odl_ddirli.io.images.readers import (
    arrays,
    dicom,
    hdf5,
    matlab,
    pictures,
    tiff,
    volumes,
)
from odl_ddirli.io.images.stored import Stored, listing

PICTURES = {"dicom", "Png", "Jpeg", "Bmp", "tiff"}
# A file with such a suffix is damaged, and no litter, if its content is not known.
_SUFFIXES = {
    "Png": ".png",
    "Jpeg": ".jpg .jpeg",
    "Bmp": ".bmp",
    "tiff": ".tif .tiff",
    "dicom": ".dcm .dicom .ima",
    "damaged": ".npy .npz .mat .h5 .hdf5 .nii .nii.gz .mha .mhd .nrrd .nhdr",
}
NAMES = (
    "PNG, JPEG, BMP, TIFF, DICOM, NIfTI, MetaImage, NRRD, NumPy, MATLAB (5 to 7.3), "
    "IDX, HDF5 or Zarr"
)
_TEXT = rb"([A-Z]{2}.\0|.\0\0\0)\w[ -~]"  # In DICOM: a type or none, a length, letters.
# What a file starts with. The first match counts.
_SIGNATURES = [
    ("dicom", rb".{128}DICM|DICM\x02\0"),  # Its preamble may be a TIFF header.
    ("npy", rb"\x93NUMPY"),
    ("npz", rb"PK\x03\x04|PK\x05\x06"),
    ("Png", rb"\x89PNG"),
    ("Jpeg", rb"\xff\xd8\xff"),
    ("Bmp", rb"BM.{12}[\x0c-\x7c]\0\0\0"),
    ("tiff", rb"II[*+]\0|MM\0[*+]"),
    ("mat5", rb".{124}(\0\x01IM|\x01\0MI)"),
    ("mat73", rb".{124}\0\x02IM"),
    ("hdf5", rb"(|.{512}|.{1024}|.{2048})\x89HDF\r\n"),
    ("nifti", rb".{344}n[+i]1\0|.{4}n[+i]2\0"),
    ("Nrrd", rb"(\xef\xbb\xbf)?NRRD0"),
    ("Meta", rb"([^\0]*\n|\xef\xbb\xbf)?[ \t]*NDims[ \t]*="),
    ("idx", rb"\0\0[\x08\x09\x0b-\x0e][\x01-\x08]"),
    # Without a preamble: a low group first, and soon a standard element with text.
    ("dicom", rb"(?=[\x01-\x08]\0|\0{4}\x04\0).*?[\x02\x08]\0[\x02-p]\0" + _TEXT),
    ("dicom", rb"(?=\0[\x02-\x08]).*?\0\x08\0.(CS|UI)\0"),
]


def format_of(path: Path) -> str | None:
    if path.is_dir():
        marks = ("zarr.json", ".zarray", ".zgroup")
        return "zarr" if any(os.path.isfile(path / mark) for mark in marks) else None
    with path.open("rb") as file:
        head = file.read(4096)
    if is_zipped := head.startswith(b"\x1f\x8b\x08"):
        try:
            with arrays.open_unzipped(path) as file:
                head = file.read(352)
        except (EOFError, OSError, zlib.error):
            head = b""
    for kind, signature in _SIGNATURES:
        is_readable = not is_zipped or kind in ("nifti", "idx")
        if is_readable and re.match(signature, head, re.DOTALL):
            return kind
    return format_by_name(path)


def format_by_name(path: Path) -> str | None:
    for kind, suffixes in _SUFFIXES.items():
        if path.name.lower().endswith(tuple(suffixes.split())):
            return kind
    return None


def scan(
    path: Path, kind: str | None, key: str | None, max_bytes: float
) -> list[Stored]:
    """Describe the one array that is meant; a DICOM report gives an empty list."""
    scanners: dict[str | None, Callable[[Path], Iterable[Stored]]] = {
        "npy": arrays.scan_npy,
        "npz": arrays.scan_npz,
        "idx": arrays.scan_idx,
        "zarr": arrays.scan_zarr,
        "hdf5": lambda path: hdf5.scan_hdf5(path, key),
        "mat5": lambda path: matlab.scan_mat5(path, key, max_bytes),
        "mat73": lambda path: matlab.scan_mat73(path, max_bytes),
        "nifti": volumes.scan_nifti,
        "tiff": tiff.scan_tiff,
        "dicom": lambda path: dicom.scan_dicom(path, max_bytes),
    }
    if kind in ("Png", "Jpeg", "Bmp"):
        return pictures.scan_picture(path, kind)
    if kind in ("Meta", "Nrrd"):
        return [_choose(volumes.scan_itk(path, kind), key)]
    if kind not in scanners:
        raise ValueError(
            f"it is damaged, or no {NAMES} file; unpack it if it is packed"
        )
    found = list(scanners[kind](path))
    if kind == "mat5" and key is not None and all(one.name != key for one in found):
        found = [*matlab.scan_mat5(path, None, max_bytes)]  # List the structs' fields.
    if kind == "zarr" and key:
        key = key.strip("/")
    return found if kind in PICTURES else [_choose(found, key)]


def _choose(found: list[Stored], key: str | None) -> Stored:
    """Return the array that ``key`` names, or the only one that can hold images."""
    candidates = [stored for stored in found if stored.may_hold_images]
    shown = candidates or found
    labels = [f"{one.name!r} {one.shape or ''}".strip() for one in shown]
    names = listing(labels) or "nothing"
    matches = shown if key is None else [one for one in found if one.name == key]
    if key is not None and not matches:
        raise ValueError(f"`key` {key!r} names no array; it holds {names}")
    if len(matches) != 1:
        count = "several arrays" if candidates else "no array of images"
        cure = "; choose one with `key`" if matches else ""
        raise ValueError(f"it holds {count}: {names}{cure}")
    (stored,) = matches
    if stored.absence:
        raise ValueError(f"{stored.name!r} is kept in other files, {stored.absence}")
    if stored.dtype.kind not in "biufc":
        raise ValueError(
            f"{stored.name!r} is not a dense numeric array; save it as one (pickled "
            "objects and sparse matrices are not read)"
        )
    if len(stored.shape) < 2 or min(stored.shape) < 1:
        raise ValueError(
            f"{stored.name!r} has shape {stored.shape}, so it holds no images"
        )
    return stored
