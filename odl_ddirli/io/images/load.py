"""From a path to a stack: tell the format, choose the array, check, then read."""

import math
import os
import re
from numbers import Integral, Real
from pathlib import Path
from typing import Literal

import numpy as np

from odl_ddirli.io.images.arrays import GZIP_MAGIC, is_idx, scan_idx, scan_npy, scan_npz
from odl_ddirli.io.images.dicom import scan_dicom
from odl_ddirli.io.images.matlab import scan_mat5, scan_mat73
from odl_ddirli.io.images.pictures import check_alike, scan_jpeg, scan_png, scan_tiff
from odl_ddirli.io.images.stored import Stored, check_size, listing, naming

_ARRAY_FORMATS = {
    "npy": scan_npy,
    "npz": scan_npz,
    "idx": scan_idx,
    "mat5": scan_mat5,
    "mat73": scan_mat73,
}
_PICTURE_FORMATS = {"png": scan_png, "jpeg": scan_jpeg, "tiff": scan_tiff}
_PICTURE_SUFFIXES = {".png", ".jpg", ".jpeg", ".tif", ".tiff", ".dcm", ".dicom", ".ima"}
_MAGIC = {
    "npy": (b"\x93NUMPY",),
    "npz": (b"PK\3\4", b"PK\5\6"),
    "idx": (GZIP_MAGIC,),
    "png": (b"\x89PNG",),
    "jpeg": (b"\xff\xd8\xff",),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
}
_MATLAB_VERSIONS = {b"\0\1IM": "mat5", b"\1\0MI": "mat5", b"\0\2IM": "mat73"}


def load_images(
    path: str | os.PathLike[str],
    *,
    key: str | None = None,
    sample_axis: int | None = None,
    orientation: Literal["stored", "odl"] = "stored",
    max_bytes: float = 2**32,
) -> np.ndarray:
    """Read a stack of grey images from a file or a folder.

    Parameters
    ----------
    path : str or path-like
        A ``.npy``, ``.npz``, ``.mat`` (version 5 to 7.3) or IDX file (gzipped or
        not); or a PNG, JPEG, TIFF or DICOM file, or a folder of these, which is read
        in natural order (2 before 10). The content decides the format, not the name.
    key : str, optional
        The array to take from a ``.npz`` or ``.mat`` file that holds several. Dots
        lead into MATLAB structs, as in ``"scan.sinogram"``.
    sample_axis : int, optional
        The axis of an array that counts the samples. By default it is the last in
        ``.mat`` files and the first in others, and a 2-D array is one image.
    orientation : {"stored", "odl"}
        ``"stored"`` gives ``[row, column]`` with row 0 on top. ``"odl"`` gives ODL's
        ``[x, y]``, which is ``np.rot90(image, -1)``.
    max_bytes : int
        Headers that claim a larger stack, or a larger piece to decode, are refused
        before it is allocated. The default is 4 GiB.

    Returns
    -------
    numpy.ndarray
        A new array with the samples on the first axis. The values are those stored,
        so 8-bit images run from 0 to 255. Only DICOM's own slope and intercept are
        applied, and its MONOCHROME1 is inverted. The type is float32 where that holds
        the stored type exactly, else float64; complex data stays complex.

    Raises
    ------
    ValueError
        If a file is damaged, too large or in colour, if images differ in size or
        depth, or if several arrays could be meant. The message names them.
    ImportError
        If the format needs the extra ``io``, and that is not installed.
    """
    _check_arguments(path, key, sample_axis, orientation, max_bytes)
    path = Path(path).expanduser()
    kind = None if path.is_dir() else _format_of(path)
    if kind in _ARRAY_FORMATS:
        with naming(path):
            stored = _choose(_ARRAY_FORMATS[kind](path), key)
            check_size(stored.nbytes, max_bytes)
            if sample_axis is None and len(stored.shape) > 2:
                sample_axis = -1 if kind in ("mat5", "mat73") else 0
            stack = _read_array(stored, sample_axis)
    elif key is not None or sample_axis is not None:
        raise ValueError(
            "`key` and `sample_axis` are for .npy, .npz, .mat and IDX files; "
            f"leave them out for {path}, which is none of these"
        )
    else:
        stack = _read_pictures(path, max_bytes)
    if orientation == "odl":
        if stack.ndim != 3:
            raise ValueError(
                f"orientation='odl' turns 2-D images, but those in {path} have shape "
                f"{stack.shape[1:]}; leave `orientation` out"
            )
        stack = np.rot90(stack, -1, axes=(1, 2))
    return np.require(stack, requirements=["C", "W"])


def _check_arguments(
    path: object,
    key: object,
    sample_axis: object,
    orientation: object,
    max_bytes: float,
) -> None:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be the path of one file or folder, got {path!r}")
    if not isinstance(key, str | None):
        raise TypeError(f"`key` must be the name of an array, got {key!r}")
    if not (sample_axis is None or isinstance(sample_axis, Integral)):
        raise TypeError(f"`sample_axis` must be an integer, got {sample_axis!r}")
    if orientation not in ("stored", "odl"):
        raise ValueError(
            f"`orientation` must be 'stored' or 'odl', got {orientation!r}"
        )
    if not isinstance(max_bytes, Real):
        raise TypeError(f"`max_bytes` must be a number, got {max_bytes!r}")
    if not max_bytes > 0:
        raise ValueError(f"`max_bytes` must be positive, got {max_bytes!r}")


def _format_of(path: Path) -> str | None:
    with path.open("rb") as file:
        head = file.read(132)
    if head[128:] == b"DICM":  # First, since its preamble may be a TIFF header.
        return "dicom"
    for kind, magic in _MAGIC.items():
        if head.startswith(magic):
            return kind
    if head[124:128] in _MATLAB_VERSIONS:
        return _MATLAB_VERSIONS[head[124:128]]
    # Old DICOM files have no preamble, and start with an early tag of group 2 or 8.
    if re.match(rb"[\x02\x08]\0[\0-\x18]\0|\0\x08\0[\x05\x08]CS", head):
        return "dicom"
    return "idx" if is_idx(head) else None


def _choose(arrays: list[Stored], key: str | None) -> Stored:
    """Return the array that ``key`` names, or the only one that can hold images."""

    def names(some: list[Stored]) -> str:
        return listing([f"{array.name!r} {array.shape}" for array in some]) or "nothing"

    numeric = [array for array in arrays if array.dtype.kind in "biufc"]
    # Scalars and vectors are 2-D in MATLAB, so count the axes that extend.
    candidates = [array for array in numeric if sum(n > 1 for n in array.shape) > 1]
    if key is None:
        found = candidates or arrays
    else:
        found = [array for array in arrays if array.name == key]
        if not found:
            raise ValueError(
                f"`key` {key!r} names no array; it holds {names(candidates or arrays)}"
            )
    if len(found) != 1:
        count = "several arrays" if candidates else "no array of images"
        cure = "; choose one with `key`" if found else ""
        raise ValueError(f"it holds {count}: {names(found)}{cure}")
    (stored,) = found
    if stored not in numeric:
        raise ValueError(
            f"{stored.name!r} is not a dense numeric array; save it as one (pickled "
            "objects, cells, struct arrays and sparse matrices are not read)"
        )
    if len(stored.shape) < 2 or min(stored.shape) < 1:
        raise ValueError(
            f"{stored.name!r} has shape {stored.shape}, so it holds no images"
        )
    return stored


def _read_array(stored: Stored, sample_axis: int | None) -> np.ndarray:
    ndim = len(stored.shape)
    if sample_axis is not None and not -ndim <= sample_axis < ndim:
        raise ValueError(
            f"`sample_axis` {sample_axis} is no axis of shape {stored.shape}"
        )
    values = stored.read()
    stack = values[None] if sample_axis is None else np.moveaxis(values, sample_axis, 0)
    if stack.ndim == 4 and 1 in (stack.shape[1], stack.shape[3]):  # A single channel.
        stack = stack.squeeze(3 if stack.shape[3] == 1 else 1)
    return stack.astype(stored.float_dtype, order="C", copy=False)


def _read_pictures(path: Path, max_bytes: float) -> np.ndarray:
    is_folder = path.is_dir()
    pictures: dict[Path, Stored] = {}
    for file in _visible_files(path) if is_folder else [path]:
        with naming(file):
            kind = _format_of(file)
            if kind == "dicom":
                found = scan_dicom(file, max_bytes)
            elif kind in _PICTURE_FORMATS:
                found = _PICTURE_FORMATS[kind](file)
            elif is_folder and file.suffix.lower() not in _PICTURE_SUFFIXES:
                continue
            else:
                raise ValueError(
                    "it is damaged, or none of .npy, .npz, .mat (version 5 to 7.3), "
                    "IDX, PNG, JPEG, TIFF and DICOM"
                )
            for picture in found:
                if min(picture.shape) < 1:
                    raise ValueError(f"its header gives the shape {picture.shape}")
                check_size(picture.nbytes, max_bytes)
                pictures[file] = picture

    with naming(path):
        if not pictures:
            hint = " (subfolders are not searched)" if is_folder else ""
            raise ValueError(f"it holds no PNG, JPEG, TIFF or DICOM image{hint}")
        described = list(pictures.values())
        check_alike(described)
        shape = (
            sum(picture.shape[0] for picture in described),
            *described[0].shape[1:],
        )
        dtype = np.result_type(*{picture.float_dtype for picture in described})
        check_size(math.prod(shape) * dtype.itemsize, max_bytes)

    stack, start = np.empty(shape, dtype), 0
    for file, picture in pictures.items():
        with naming(file):
            stack[start : start + picture.shape[0]] = picture.read().reshape(
                picture.shape
            )
        start += picture.shape[0]
    return stack


def _visible_files(folder: Path) -> list[Path]:
    """List a folder in natural order. A dangling link stays, so that it is noticed."""

    def natural(file: Path) -> tuple[list[str | int], str]:
        has_suffix = file.suffix.lower() in _PICTURE_SUFFIXES
        parts = re.split(r"(\d+)", (file.stem if has_suffix else file.name).casefold())
        return [int(part) if i % 2 else part for i, part in enumerate(parts)], file.name

    files = [
        file
        for file in folder.iterdir()
        if not file.name.startswith(".") and (file.is_file() or not file.exists())
    ]
    return sorted(files, key=natural)
