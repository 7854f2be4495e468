"""PNG, JPEG and TIFF files, each described as (frames, rows, columns) of grey."""

import math
import struct
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from odl_ddirli.core.extras import import_extra
from odl_ddirli.io.images.stored import Stored, listing

_WHITE_IS_ZERO, _PALETTE = 0, 3  # TIFF's photometric interpretations.


def to_grey(pixels: np.ndarray) -> np.ndarray:
    """Reduce the last axis, which is grey or RGB and then perhaps alpha."""
    grey = pixels[..., 0]
    if pixels.shape[-1] > 2 and not all(
        np.array_equal(grey, pixels[..., channel], equal_nan=True) for channel in (1, 2)
    ):
        raise ValueError("it is in colour; convert it to grey, or save one channel")
    return grey


def check_alike(pictures: Sequence[Stored]) -> None:
    """Refuse pictures that differ in size or depth, and name them."""
    sizes = ["{} x {}".format(*picture.shape[1:]) for picture in pictures]
    depths = [picture.depth for picture in pictures]
    for what, values in (("size (rows x columns)", sizes), ("depth", depths)):
        groups = defaultdict(list)
        for picture, value in zip(pictures, values, strict=True):
            groups[value].append(picture.name)
        if len(groups) > 1:
            found = [
                f"{value} ({listing(names, 3)})" for value, names in groups.items()
            ]
            raise ValueError(
                f"the images differ in {what}: {listing(found)}; "
                "convert them, or load each kind from a folder of its own"
            )


def scan_png(path: Path) -> list[Stored]:
    # The plugins leave the size limit to us, where Image.open has one of its own.
    plugin = import_extra("PIL.PngImagePlugin", "io", "Reading PNG files")
    with plugin.PngImageFile(path) as image:
        if image.n_frames > 1:
            raise ValueError("it is animated; save the frames as separate files")
        shape, layout = (1, image.height, image.width), image.tile[0][3]
    bits = 16 if ";16" in layout else 1 if layout == "1" else 8

    def decode(as_layout: str) -> np.ndarray:
        with plugin.PngImageFile(path) as image:
            image.tile = [(*image.tile[0][:3], as_layout)]
            pixels = np.atleast_3d(np.asarray(image))
            if image.mode == "P":
                return np.reshape(image.getpalette(), (-1, 3)).astype("u1")[
                    pixels[..., 0]
                ]
            return pixels

    def read() -> np.ndarray:
        with plugin.PngImageFile(path) as image:
            image.verify()  # Decoding does not look at the checksums.
        # Of 16-bit channels Pillow keeps the high byte only, unless there is just one.
        if layout == "LA;16B":
            pixels = decode("RGBA").view(">u2")
        elif layout in ("RGB;16B", "RGBA;16B"):
            pixels = decode(layout).astype("u2") << 8 | decode(layout[:-1] + "L")
        else:
            pixels = decode(layout)
        return to_grey(pixels)

    return [Stored(path.name, shape, np.dtype("u2"), read, depth=f"{bits}-bit")]


def scan_jpeg(path: Path) -> list[Stored]:
    plugin = import_extra("PIL.JpegImagePlugin", "io", "Reading JPEG files")
    with plugin.JpegImageFile(path) as image:
        shape = (1, image.height, image.width)

    def read() -> np.ndarray:
        with plugin.JpegImageFile(path) as image:
            return to_grey(np.asarray(image.convert("RGB")))

    return [Stored(path.name, shape, np.dtype("u1"), read, depth="8-bit")]


def scan_tiff(path: Path) -> list[Stored]:
    tifffile = import_extra("tifffile", "io", "Reading TIFF files")

    def read() -> np.ndarray:
        with tifffile.TiffFile(path) as tiff:
            if is_one_block:
                return _grey_frames(tiff.series[0].asarray(), tiff.pages[0])
            return np.concatenate(
                [
                    _grey_frames(_decode_page(page, path, tifffile), page)
                    for page in tiff.pages
                    if not page.is_reduced
                ]
            )

    with tifffile.TiffFile(path) as tiff:
        pages = [page for page in tiff.pages if not page.is_reduced]
        _check_complete(tiff, pages)
        described = [
            Stored(
                f"page {page.index + 1}",
                (page.imagedepth, page.imagelength, page.imagewidth),
                page.dtype,
                read,
                max(page.nbytes, math.prod(page.chunks) * page.dtype.itemsize),
                _tiff_depth(page),
            )
            for page in pages
        ]
        check_alike(described)
        # ImageJ writes large stacks as one page that all the other frames follow.
        is_one_block = len(tiff.pages) == 1 and (tiff.is_imagej or tiff.is_shaped)
        is_one_block = is_one_block and tiff.series[0].size > pages[0].size
        repeats = tiff.series[0].size // pages[0].size if is_one_block else 1
        frames = repeats * sum(page.shape[0] for page in described)
        if (
            frames
            < (tiff.imagej_metadata or {}).get("images", 0) // pages[0].samplesperpixel
        ):
            raise ValueError("it is truncated")
    first = described[0]
    dtype = np.result_type(*{page.dtype for page in described})
    nbytes = repeats * max(page.decoder_bytes for page in described)
    return [
        Stored(path.name, (frames, *first.shape[1:]), dtype, read, nbytes, first.depth)
    ]


def _check_complete(tiff: Any, pages: list[Any]) -> None:
    """Refuse a broken chain of pages, which tifffile would only log."""
    file = tiff.filehandle
    if pages:
        file.seek(tiff.pages.next_page_offset)
        link = file.read(tiff.tiff.offsetsize)
        if link == struct.pack(tiff.tiff.offsetformat, 0) and all(
            offset + count <= file.size
            for page in pages
            for offset, count in zip(page.dataoffsets, page.databytecounts, strict=True)
        ):
            return
    raise ValueError("it is truncated or damaged")


def _tiff_depth(page: Any) -> str:
    if page.photometric == _PALETTE:
        return "8-bit"
    depth = "floating point" if page.dtype.kind in "fc" else f"{page.bitspersample}-bit"
    return depth + " with 0 as white" * (page.photometric == _WHITE_IS_ZERO)


def _decode_page(page: Any, path: Path, tifffile: Any) -> np.ndarray:
    """Decode with tifffile, or with Pillow where that would take imagecodecs (LZW)."""
    pillow_keeps_values = (
        (page.dtype == "u1" or (page.dtype == "u2" and page.samplesperpixel == 1))
        and page.bitspersample in (8, 16)
        and page.axes in ("YX", "YXS")
        and page.photometric != _WHITE_IS_ZERO
        and page.tags.valueof("Orientation", 1) == 1
    )
    if page.compression in tifffile.TIFF.DECOMPRESSORS or not pillow_keeps_values:
        return page.asarray()
    with import_extra("PIL.Image", "io", "Reading TIFF files").open(path) as image:
        image.seek(page.index)
        return np.asarray(image)


def _grey_frames(values: np.ndarray, page: Any) -> np.ndarray:
    planes, _, rows, columns, samples = page.shaped
    if page.photometric == _PALETTE:
        table = page.colormap.T  # 16-bit by the standard, though some write 8.
        pixels = (table >> 8 if table.max() > 255 else table)[values]
    elif planes > 1:
        pixels = np.moveaxis(values.reshape(-1, planes, page.size // planes), 1, -1)
    else:
        pixels = values.reshape(-1, samples)
    return to_grey(pixels).reshape(-1, rows, columns)
