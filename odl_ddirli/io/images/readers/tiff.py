"""TIFF and its dialects, each file described as (frames, rows, columns)."""

import html
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from odl_ddirli.core.extras import import_extra
from odl_ddirli.io.images.spacing import Axis
from odl_ddirli.io.images.stored import Stored, check_alike, rescaled_dtype

_WHITE_IS_ZERO, _PALETTE = 0, 3  # Photometric interpretations.


def scan_tiff(path: Path) -> list[Stored]:
    tifffile = import_extra("tifffile", "io", "Reading TIFF files")

    def open_alone() -> Any:
        """Keep tifffile from adding the other files of a microscope's data set."""
        return tifffile.TiffFile(
            path, is_mmstack=False, is_ndtiff=False, _multifile=False
        )

    def read() -> np.ndarray:
        with open_alone() as tiff:
            values = np.concatenate([_frames(part) for part in _parts(tiff)])
        return (
            values.astype(dtype) * slope + shift if (slope, shift) != (1, 0) else values
        )

    with open_alone() as tiff:
        parts, imagej = _parts(tiff), tiff.imagej_metadata or {}
        shapes = [_frames_shape(part) for part in parts]
        pages = [part.keyframe for part in parts]
        labels = [f"page {page.index + 1}" for page in pages]
        sizes = ["{1} x {2}".format(*shape) for shape in shapes]
        for what, values in (("size", sizes), ("depth", [*map(_depth, pages)])):
            named = list(zip(labels, values, strict=True))
            check_alike(what, named, "save each kind in a file of its own")
        size, first = sum(part.size for part in parts), pages[0]
        if size < imagej.get("images", 0) * first.imagelength * first.imagewidth:
            raise ValueError("it is truncated")
        is_ome = tiff.is_ome and not imagej.get("unit")
        axes = _ome_axes(tiff.ome_metadata) if is_ome else _imagej_axes(imagej, first)
    # ImageJ's straight-line calibration, by which it also stores signed 16 bit.
    is_calibrated = imagej.get("cf") == 0
    slope, shift = (imagej["c1"], imagej["c0"]) if is_calibrated else (1, 0)
    stored = np.result_type(*{page.dtype for page in pages})
    dtype = rescaled_dtype(stored, slope, shift)
    shape = (sum(shape[0] for shape in shapes), *shapes[0][1:3])
    nbytes = max(size, *(math.prod(page.chunks) for page in pages)) * stored.itemsize
    return [
        Stored(
            path.name,
            shape,
            dtype,
            read,
            nbytes,
            _depth(first),
            axes and (Axis(), *axes),
            has_channels=True,
            needs_unit=is_ome,
        )
    ]


def _imagej_axes(metadata: dict[str, Any], page: Any) -> tuple[Axis, ...] | None:
    """Return the rows' and the columns' axis, if the image is calibrated."""
    unit = str(metadata.get("unit", "")).strip()
    if not (unit and "XResolution" in page.tags and all(page.resolution)):
        return None
    x, y = page.resolution
    return Axis(1 / y, str(metadata.get("yunit", unit))), Axis(1 / x, unit)


def _ome_axes(xml: str) -> tuple[Axis, ...] | None:
    """Return them if all the file's images agree on them."""
    found = set()
    for tag in re.findall(r"<(?:\w+:)?Pixels\s[^>]*", xml):
        pairs = re.findall(r"""PhysicalSize(\w+)\s*=\s*["']([^"']*)""", tag)
        size = {name: html.unescape(text) for name, text in pairs}
        found.add(
            tuple(
                Axis(float(size.get(name, 0)), size.get(f"{name}Unit", "µm"))
                for name in "YX"
            )
        )
    return found.pop() if len(found) == 1 else None


def _parts(tiff: Any) -> list[Any]:
    """Return the series if metadata gives the pages their axes, else the pages."""
    pages, file = (
        [page for page in tiff.pages if not page.keyframe.is_reduced],
        tiff.filehandle,
    )
    # tifffile only logs a broken chain of pages.
    file.seek(tiff.pages.next_page_offset if pages else 0)
    if file.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize) or any(
        offset + count > file.size
        for page in pages
        for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True)
    ):
        raise ValueError("it is truncated or damaged")
    series = [one for one in tiff.series if not one.keyframe.is_reduced]
    if not series or series[0].kind in ("generic", "uniform"):
        return pages
    for one in series:
        if one.kind == "ome" and any(page is None for page in one):
            # Its other planes are in other files, and would be read as zeros.
            leading = one.shape[: one.ndim - one.keyframe.ndim]
            own = np.reshape([page is not None for page in one], leading).nonzero()
            if len(set(dict(zip(one.axes, own, strict=False)).get("C", ()))) > 1:
                raise ValueError("its channels are spread over files; save them as one")
            return pages
    is_whole = sum(one.size for one in series) >= sum(page.size for page in pages)
    return series if is_whole else pages


def _axes(part: Any) -> str:
    """Return the labels of the axes; C and S stand for channels."""
    tiff = part.parent
    # Given a plain stack, tifffile's ImageJ and OME writers call its images channels.
    is_plain_stack = (
        part.axes == "CYX"
        and part.keyframe.software == "tifffile.py"
        and part.keyframe.samplesperpixel == 1
        and not tiff.is_shaped
        and (tiff.imagej_metadata or {}).get("mode") != "composite"
    )
    return "IYX" if is_plain_stack else part.axes


def _frames_shape(part: Any) -> tuple[int, int, int, int]:
    """Return the numbers of frames, rows, columns and channels."""
    axes = list(zip(_axes(part), part.shape, strict=True))
    *frames, rows, columns = [
        n for a, n in axes if a in "YX" or n != 1 and a not in "CS"
    ]
    return math.prod(frames), rows, columns, math.prod(n for a, n in axes if a in "CS")


def _frames(part: Any) -> np.ndarray:
    page, channels = part.keyframe, [i for i, a in enumerate(_axes(part)) if a in "CS"]
    values = part.asarray().reshape(part.shape)
    values = np.moveaxis(values, channels, range(-len(channels), 0))
    values = values.reshape(_frames_shape(part))
    alphas = [
        i - len(page.extrasamples) for i, kind in enumerate(page.extrasamples) if kind
    ]
    if alphas and values.shape[-1] == page.samplesperpixel:
        values = np.delete(values, alphas, axis=-1)
    if page.photometric == _PALETTE and values.shape[-1] == 1:
        table = page.colormap.T  # 16-bit by the standard, though some write 8.
        table = table >> 8 if table.max() > 255 else table
        return table[values[..., 0].astype(np.intp)]
    if (
        page.photometric != _WHITE_IS_ZERO
        or "PhotometricInterpretation" not in page.tags
    ):
        return values
    if values.dtype.kind == "u":
        return 2**page.bitspersample - 1 - values
    return 1 - values if values.dtype.kind == "f" else ~values


def _depth(page: Any) -> str:
    if page.photometric == _PALETTE:
        return "8-bit"
    return "floating point" if page.dtype.kind in "fc" else f"{page.bitspersample}-bit"
