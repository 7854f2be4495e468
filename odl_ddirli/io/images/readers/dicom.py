"""One DICOM file, described as (frames, rows, columns)."""

import io
import math
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from odl_ddirli.core.extras import import_extra
from odl_ddirli.io.images.spacing import Axis, signs
from odl_ddirli.io.images.stored import Stored, check_size, inflate, rescaled_dtype

_AIR, _LEAST_CT = -1000, -1024  # Hounsfield units.


@dataclass(frozen=True, kw_only=True)
class Slices(Stored):
    """The frames of a DICOM file, and where they belong."""

    study: str
    series: str
    description: str
    is_localizer: bool
    number: float  # This and the next two are NaN where the file does not say.
    normal: np.ndarray = field(compare=False)
    position: np.ndarray = field(compare=False)


def scan_dicom(path: Path, max_bytes: float) -> list[Stored]:
    """Describe the image in a file; a report or a DICOMDIR gives an empty list."""
    pydicom = import_extra("pydicom", "io", "Reading DICOM files")
    with _open(path) as file:
        # pydicom inflates a deflated file whole to reach its header.
        pydicom.filereader.read_preamble(file, force=True)
        meta = pydicom.filereader.read_dataset(
            file, False, True, stop_when=lambda tag, *_: tag.group != 2
        )
        if meta.get("TransferSyntaxUID") == pydicom.uid.DeflatedExplicitVRLittleEndian:
            check_size(sum(map(len, inflate(file, -zlib.MAX_WBITS))), max_bytes)
        file.seek(0)
        header = pydicom.dcmread(
            file, stop_before_pixels=True, defer_size=path.stat().st_size, force=True
        )
    if "Rows" not in header or "BitsAllocated" not in header:
        kind = meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
        is_known = kind and (kind.keyword or kind.is_private and len(header))
        if not is_known or "Image" in kind.name:
            raise ValueError("it is truncated or damaged")
        return []
    shape = (int(header.get("NumberOfFrames") or 1), header.Rows, header.Columns)
    bits = header.BitsAllocated
    slopes = _per_frame(header, "PixelValueTransformation", "RescaleSlope", [1])
    slopes[slopes == 0] = 1
    shifts = _per_frame(header, "PixelValueTransformation", "RescaleIntercept", [0])
    if np.isnan(slopes).any() or np.isnan(shifts).any():
        raise ValueError("its RescaleSlope or RescaleIntercept is not a number")
    dtype = rescaled_dtype("u2" if bits <= 16 else "f8", slopes, shifts)
    unknown = [math.nan]
    axes = _per_frame(
        header, "PlaneOrientation", "ImageOrientationPatient", unknown * 6
    )
    normal = np.cross(axes[0, :3], axes[0, 3:])
    positions = _per_frame(header, "PlanePosition", "ImagePositionPatient", unknown * 3)
    heights = positions @ normal
    is_stack = len(set(heights)) == shape[0] and np.ptp(axes, axis=0).max() < 1e-2
    order = np.argsort(heights, kind="stable") if is_stack else slice(None)

    def read() -> np.ndarray:
        with _open(path) as file:
            dataset = pydicom.dcmread(file, force=True)
        pixels = _pixels(dataset, shape, pydicom)
        values = pixels.astype(dtype)
        # Hounsfield units are what they are, however they are to be shown.
        is_measured = (
            dataset.get("Modality") == "CT" or dataset.get("RescaleType") == "HU"
        )
        if dataset.PhotometricInterpretation == "MONOCHROME1" and not is_measured:
            is_signed = dataset.PixelRepresentation == 1
            values = (-1 if is_signed else 2**dataset.BitsStored - 1) - values
        values *= slopes[..., None, None]
        values += shifts[..., None, None]
        for stored, frame in zip(pixels, values, strict=True):
            _fill_padding(frame, stored, dataset)
        return values[order]

    steps = abs(_per_frame(header, "PixelMeasures", "PixelSpacing", unknown * 2))
    steps, ways = np.broadcast_arrays(steps, signs(axes.reshape(-1, 3)).reshape(-1, 2))
    planes = [
        (Axis(height, sign=down), Axis(width, sign=across))
        for (height, width), (across, down) in zip(steps, ways, strict=True)
    ]
    by_frame = np.arange(len(planes))[order] if len(planes) == shape[0] else ()
    return [
        Slices(
            path.name,
            shape,
            dtype,
            read,
            math.prod(shape) * header.SamplesPerPixel * bits // 8,
            f"{bits}-bit",
            (Axis(), *planes[0]),
            axes_by_frame=tuple(planes[frame] for frame in by_frame),
            has_channels=True,
            study=str(header.get("StudyInstanceUID") or ""),
            series=str(header.get("SeriesInstanceUID") or ""),
            description=str(header.get("SeriesDescription") or ""),
            is_localizer=any(
                word in str(header.get("ImageType")).upper()
                for word in ("LOCALIZER", "SCOUT")
            ),
            number=_numbers(header, "InstanceNumber", unknown)[0],
            normal=normal,
            position=positions[order][0],
        )
    ]


def _open(path: Path) -> BinaryIO:
    """Open a file, and restore a preamble that was cut off just before its end."""
    with path.open("rb") as file:
        if file.read(6) == b"DICM\2\0":
            return io.BytesIO(bytes(128) + path.read_bytes())
    return path.open("rb")


def _numbers(dataset: Any, keyword: str, default: list[float]) -> list[float]:
    """Read numbers from the element's own text, which may have decimal commas."""
    element = dataset.get_item(keyword)
    text = element.value.strip(b" \0") if element is not None and element.value else b""
    try:
        numbers = [float(word) for word in text.replace(b",", b".").split(b"\\")]
    except ValueError:
        return [math.nan] * len(default) if text else default
    return (numbers + [math.nan] * len(default))[: len(default)]


def _per_frame(
    header: Any, macro: str, keyword: str, default: list[float]
) -> np.ndarray:
    """Return rows of an element's numbers: one for each frame, or one for all."""
    sources = [header]
    for name in ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"):
        groups = header.get(name) or ()
        items = [item for one in groups for item in one.get(f"{macro}Sequence") or ()]
        sources = items or sources
    return np.array([_numbers(source, keyword, default) for source in sources], float)


def _pixels(dataset: Any, shape: tuple[int, ...], pydicom: Any) -> np.ndarray:
    """Return the stored values as (frames, rows, columns, channels)."""
    uid, meta = pydicom.uid, dataset.file_meta
    if "TransferSyntaxUID" not in meta:
        is_little_endian = dataset.original_encoding[1]
        meta.TransferSyntaxUID = (
            uid.ExplicitVRLittleEndian if is_little_endian else uid.ExplicitVRBigEndian
        )
    syntax = meta.TransferSyntaxUID
    if dataset.SamplesPerPixel == 1 and (
        not pydicom.pixels.get_decoder(syntax).is_available
        or (syntax == uid.JPEGExtended12Bit and dataset.BitsStored > 8)
    ):  # pydicom's plugins for these codecs do not come with it.
        codecs = import_extra("imagecodecs", "io", "Reading compressed DICOM files")
        decode = codecs.jpeg_decode
        if syntax not in uid.JPEGTransferSyntaxes:
            is_ls = syntax in uid.JPEGLSTransferSyntaxes
            decode = codecs.jpegls_decode if is_ls else codecs.jpeg2k_decode
        frames = pydicom.encaps.generate_frames(
            dataset.PixelData, number_of_frames=shape[0]
        )
        words = f"<u{dataset.BitsAllocated // 8}"
        dataset.PixelData = np.array([*map(decode, frames)]).astype(words).tobytes()
        meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    pixels = dataset.pixel_array
    if pixels.size != math.prod(shape) * dataset.SamplesPerPixel:
        raise ValueError(f"its pixels do not have the shape {shape} of its header")
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        pixels = pydicom.pixels.apply_color_lut(pixels, dataset)
    return pixels.reshape(*shape, -1)[..., :3]


def _fill_padding(values: np.ndarray, stored: np.ndarray, dataset: Any) -> None:
    """Give air's value to the pixels of a frame that were never measured."""
    is_ct, corners = (
        dataset.get("Modality") == "CT",
        values[[0, 0, -1, -1], [0, -1] * 2],
    )
    declared = [dataset.get(f"PixelPadding{end}") for end in ("Value", "RangeLimit")]
    # The cast repairs a negative value that was declared as unsigned.
    limits = np.array([n for n in declared if isinstance(n, int)]).astype(stored.dtype)
    is_padding = np.zeros(values.shape, bool)
    if limits.size:
        is_padding |= (limits.min() <= stored) & (stored <= limits.max())
    if is_ct and corners.max() <= 1.5 * _AIR:  # Undeclared, or blurred by compression.
        is_padding |= values <= 1.5 * _AIR
    least = values.min(initial=_AIR if is_ct else 0, where=~is_padding)
    values[is_padding] = max(least, _LEAST_CT) if is_ct else least
