"""Medical volumes: NIfTI, MetaImage and NRRD."""

import math
import re
import zlib
from pathlib import Path

import numpy as np

from odl_ddirli.core.extras import import_extra
from odl_ddirli.io.images.readers.arrays import open_unzipped
from odl_ddirli.io.images.readers.headers import (
    Payload,
    metaimage_axes,
    metaimage_payload,
    nrrd_axes,
    nrrd_payload,
)
from odl_ddirli.io.images.spacing import Axis, signs
from odl_ddirli.io.images.stored import Stored, check_length, inflate, rescaled_dtype


def scan_nifti(path: Path) -> list[Stored]:
    if not re.search(r"\.(nii|hdr)(\.gz)?$", path.name, re.IGNORECASE):
        raise ValueError("it is a NIfTI file; end its name with .nii, .nii.gz or .hdr")
    image = import_extra("nibabel", "io", "Reading NIfTI files").load(path, mmap=False)
    header, slope, shift = image.header, image.dataobj.slope, image.dataobj.inter
    if header.get_data_dtype().names:
        raise ValueError("it is in colour; save one channel")
    dtype = rescaled_dtype(header.get_data_dtype(), slope, shift)
    shape = image.shape
    while len(shape) > 3 and shape[-1] == 1:
        shape = shape[:-1]

    def read() -> np.ndarray:
        with open_unzipped(Path(image.file_map["image"].filename)) as file:
            values = header.raw_data_from_fileobj(file)
            while file.read(1 << 20):  # Reaching the end makes gzip check its CRC.
                pass
            check_length(shape, values.nbytes, file.tell() - header.get_data_offset())
        return values.reshape(shape).astype(dtype) * slope + shift

    header.set_data_offset(image.dataobj.offset)
    with open_unzipped(path) as file:  # nibabel's own check turns a step of 0 into 1.
        block = file.read(header.sizeof_hdr)
    steps = abs(type(header)(block, check=False)["pixdim"][1 : len(shape) + 1])
    unit = header.get_xyzt_units()[0].replace("unknown", "mm")
    ways = np.ones(len(shape))
    if header["sform_code"] or header["qform_code"]:
        # NIfTI counts to the right and the front, DICOM to the left and the back.
        ways[:3] = signs(image.affine[:3, : min(3, len(shape))].T * [-1, -1, 1])
    return [
        Stored(
            path.name,
            shape,
            dtype,
            read,
            axes=tuple(
                Axis(float(s), unit, w) for s, w in zip(steps, ways, strict=True)
            ),
            sample_axis=-1,
            is_column_first=True,
        )
    ]


def scan_itk(path: Path, kind: str) -> list[Stored]:
    """Describe a file whose ``kind`` is "Meta" or "Nrrd", as ITK has it."""
    itk = import_extra("SimpleITK", "io", "Reading MetaImage and NRRD files")
    reader = itk.ImageFileReader()
    reader.SetImageIO(f"{kind}ImageIO")
    reader.SetFileName(str(path))
    reader.ReadImageInformation()
    shape, channels = reader.GetSize()[::-1], reader.GetNumberOfComponents()
    dtype = itk.GetArrayFromImage(itk.Image([1, 1], reader.GetPixelID())).dtype
    directions = np.reshape(reader.GetDirection(), (len(shape), -1))[:3].T
    if kind == "Meta":
        given = metaimage_axes(path, reader.GetSpacing())
    else:
        given = nrrd_axes(path, len(shape))
    axes = [a._replace(sign=s) for a, s in zip(given, signs(directions), strict=True)]

    def read() -> np.ndarray:
        if payload := (metaimage_payload if kind == "Meta" else nrrd_payload)(path):
            found = _length(payload)
            # Of this, ITK only prints a note.
            if kind == "Meta" and payload.is_deflated and found != nbytes:
                raise ValueError("its compressed data is truncated or damaged")
            check_length(shape[::-1], nbytes, found)
        return itk.GetArrayFromImage(reader.Execute()).reshape(*shape, -1)

    nbytes = math.prod(shape) * channels * dtype.itemsize
    return [
        Stored(
            path.name,
            shape,
            dtype,
            read,
            nbytes,
            axes=(*axes[::-1],),
            has_channels=True,
        )
    ]


def _length(payload: Payload) -> int:
    if not payload.is_deflated:
        return payload.path.stat().st_size - payload.offset
    with payload.path.open("rb") as file:
        file.seek(payload.offset)
        return sum(map(len, inflate(file, zlib.MAX_WBITS | 32)))
