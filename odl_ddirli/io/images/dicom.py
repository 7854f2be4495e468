"""DICOM files, each described as (frames, rows, columns) of grey."""

import zlib
from pathlib import Path
from typing import Any

import numpy as np

from odl_ddirli.core.extras import import_extra
from odl_ddirli.io.images.pictures import to_grey
from odl_ddirli.io.images.stored import Stored, check_size, inflate


def scan_dicom(path: Path, max_bytes: float) -> list[Stored]:
    """Describe the image in a file; a report or a DICOMDIR gives an empty list."""
    pydicom = import_extra("pydicom", "io", "Reading DICOM files")
    _check_inflated_size(path, max_bytes, pydicom)
    header = pydicom.dcmread(path, stop_before_pixels=True, defer_size=1024, force=True)
    if "Rows" not in header:
        kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get(
            "SOPClassUID"
        )
        if not kind or "Image" in kind.name or not kind.is_valid or not kind.keyword:
            raise ValueError("it is truncated or damaged")
        return []
    shape = (int(header.get("NumberOfFrames") or 1), header.Rows, header.Columns)
    check_size(shape[0] * shape[1] * shape[2] * 4, max_bytes)
    slopes, intercepts = _rescaling(header).T[..., None, None]
    bits, photometric = header.BitsAllocated, header.PhotometricInterpretation
    fits_float32 = (
        bits <= 16
        and np.all(slopes == 1)
        and np.all((intercepts % 1 == 0) & (abs(intercepts) < 2**23))
    )
    dtype = np.dtype(np.float32 if fits_float32 else np.float64)

    def read() -> np.ndarray:
        dataset = pydicom.dcmread(path, force=True)
        if "TransferSyntaxUID" not in dataset.file_meta:
            implicit, little_endian = dataset.original_encoding
            dataset.file_meta.TransferSyntaxUID = (
                pydicom.uid.ImplicitVRLittleEndian
                if implicit
                else pydicom.uid.ExplicitVRLittleEndian
                if little_endian
                else pydicom.uid.ExplicitVRBigEndian
            )
        pixels = dataset.pixel_array
        if photometric == "PALETTE COLOR":
            pixels = pydicom.pixels.apply_color_lut(pixels, dataset)
        elif pixels.size != np.prod(shape) * dataset.SamplesPerPixel:
            raise ValueError(f"its pixels do not have the shape {shape} of its header")
        values = to_grey(pixels.reshape(*shape, -1)).astype(dtype)
        if photometric == "MONOCHROME1":
            is_signed = dataset.PixelRepresentation == 1
            values = (-1 if is_signed else 2**dataset.BitsStored - 1) - values
        values *= slopes
        values += intercepts
        return values

    decoder_bytes = shape[0] * shape[1] * shape[2] * header.SamplesPerPixel * bits // 8
    return [Stored(path.name, shape, dtype, read, decoder_bytes, f"{bits}-bit")]


def _check_inflated_size(path: Path, max_bytes: float, pydicom: Any) -> None:
    """Measure a deflated file, which pydicom inflates whole to reach its header."""
    with path.open("rb") as file:
        pydicom.filereader.read_preamble(file, force=True)
        meta = pydicom.filereader.read_dataset(
            file, False, True, stop_when=lambda tag, *_: tag.group != 2
        )
        if meta.get("TransferSyntaxUID") == pydicom.uid.DeflatedExplicitVRLittleEndian:
            check_size(sum(map(len, inflate(file, -zlib.MAX_WBITS))), max_bytes)


def _rescaling(header: Any) -> np.ndarray:
    """Return rows of (slope, intercept): one for each frame, or one for all."""
    sources = [header]
    for name in ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"):
        sources = [
            item
            for group in header.get(name) or ()
            for item in group.get("PixelValueTransformationSequence") or ()
        ] or sources
    return np.array(
        [(s.get("RescaleSlope") or 1, s.get("RescaleIntercept") or 0) for s in sources],
        dtype=float,
    )
