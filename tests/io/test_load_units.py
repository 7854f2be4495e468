"""A file's units and directions, in each format's spellings."""

import itertools

import nibabel
import numpy as np
import odl
import pydicom
import pytest
import SimpleITK as sitk
import tifffile
from dicom_files import write_dicom
from numpy.testing import assert_allclose

from odl_ddirli import load_images

# A block of 4 x 4 pixels, in an image of 8 x 8.
BLOCK = np.pad(np.full((1, 4, 4), 100, "u1"), [(0, 0), (2, 2), (2, 2)])
SPACE = odl.uniform_discr([0, 0], [32, 32], (32, 32))
TRUE_SIZE, FITTED = (4, 8), (16, 16)  # With pixels of 1 by 2, and scaled to fit.
DIRECTIONS = "space dimension: 3\nspace directions: "


def size_of_block(path, **options):
    inside = load_images(path, space=SPACE, **options)[0] > 50
    return inside.any(axis=1).sum(), inside.any(axis=0).sum()


def write_nrrd(path, fields, sizes="8 8 1", ending="\n"):
    lines = "NRRD0004", "type: uint8", f"dimension: {len(sizes.split())}"
    header = "\n".join([*lines, f"sizes: {sizes}", "encoding: raw", fields]).strip()
    values = BLOCK.repeat(np.prod([*map(int, sizes.split())]) // BLOCK.size)
    path.write_bytes(f"{header}\n\n".replace("\n", ending).encode() + values.tobytes())
    return path


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize(
    ("fields", "size"),
    [
        ("", FITTED),
        ("spacings: nan nan 3", FITTED),
        ('axis mins: 0 2 nan\naxis maxs: 8 18 nan\nunits: "um" "um" ""', TRUE_SIZE),
        ("spacings: 0.001 0.002 nan", TRUE_SIZE),
        ('spacings: 1 2000 5\nunits: "µm" "nm" "s"', TRUE_SIZE),
        ('spacings: 1 2 1\nunits: "pixels" "pixels" ""', FITTED),
        (DIRECTIONS + "(0.001,0,0) (0,0.002,0) (0,0,1)", TRUE_SIZE),
        (
            DIRECTIONS + '(0, 1e3, 0) (2,0,0) (0,0,1)\nspace units: "microns" "nm" "m"',
            TRUE_SIZE,
        ),
    ],
)
def test_nrrd(fields, size, ending, tmp_path):
    path = write_nrrd(tmp_path / "a", fields, ending=ending)
    assert size_of_block(path, unit="um") == size


def test_nrrd_with_channels(tmp_path):
    fields = 'kinds: RGB-color domain domain\nspacings: nan 1 2\nunits: "" "cm" "cm"'
    path = write_nrrd(tmp_path / "a", fields, sizes="3 8 8")
    assert size_of_block(path, unit="cm") == TRUE_SIZE


@pytest.mark.parametrize(
    ("fields", "size"),
    [
        ("", FITTED),
        ("ElementSpacing = 0.001 0.002\n", TRUE_SIZE),
        ("ElementSpacing = 1 2\nDistanceUnits = um\n", TRUE_SIZE),
    ],
)
def test_metaimage(fields, size, tmp_path):
    header = f"NDims = 2\nDimSize = 8 8\n{fields}ElementType = MET_UCHAR\n"
    path = tmp_path / "a.mha"
    path.write_bytes(f"{header}ElementDataFile = LOCAL\n".encode() + BLOCK.tobytes())
    assert size_of_block(path, unit="um") == size


def test_nifti_without_a_spacing(tmp_path):
    image = nibabel.Nifti1Image(BLOCK.T, None)
    nibabel.save(image, path := tmp_path / "a.nii")
    content = bytearray(path.read_bytes())
    content[80:92] = bytes(12)
    path.write_bytes(content)
    assert size_of_block(path) == FITTED


def write_imagej(path, unit, micrometres, **more):
    """One ``unit`` has so many micrometres; a pixel measures 1 by 2 of those."""
    resolution, metadata = (micrometres, micrometres / 2), {"unit": unit, **more}
    tifffile.imwrite(path, BLOCK, imagej=True, resolution=resolution, metadata=metadata)
    return path


@pytest.mark.parametrize(
    ("unit", "micrometres"),
    [
        ("nm", 1e-3),
        ("microns", 1),
        ("Micrometres", 1),
        (r"\u00B5m", 1),
        (r"\u03BCm", 1),
        (r"\u00C5", 1e-4),
        ("inch", 25_400),
        ("inches", 25_400),
        ("meter", 1e6),
    ],
)
def test_imagej(unit, micrometres, tmp_path):
    path = write_imagej(tmp_path / "a.tif", unit, micrometres)
    assert size_of_block(path, unit="um") == TRUE_SIZE


def test_imagej_in_pixels_or_with_a_unit_for_each_axis(tmp_path):
    assert size_of_block(write_imagej(tmp_path / "a", "pixel", 1)) == FITTED
    path = write_imagej(tmp_path / "b", "cm", 1, yunit="inch")
    assert size_of_block(path, unit="cm") == (4, 20)


@pytest.mark.parametrize("unit", ["cubits", "ms", "1/nm"])
def test_a_foreign_unit_is_named_and_can_be_overruled(unit, tmp_path):
    path = write_imagej(tmp_path / "a.tif", unit, 1)
    with pytest.raises(ValueError, match=f"1 {unit} by 2 {unit}.*`pixel_size`"):
        size_of_block(path, unit="um")
    assert size_of_block(path, pixel_size=1) == TRUE_SIZE
    assert load_images(path).shape == BLOCK.shape


def test_ome_keeps_its_size_in_a_space_with_a_unit(tmp_path):
    metadata = {"PhysicalSizeX": 0.001, "PhysicalSizeY": 2, "PhysicalSizeYUnit": "nm"}
    tifffile.imwrite(path := tmp_path / "a.ome.tif", BLOCK[0], metadata=metadata)
    assert size_of_block(path, unit="nm") == TRUE_SIZE
    assert size_of_block(path) == FITTED


@pytest.mark.parametrize("spacing", [{"PixelSpacing": [4, 4]}, {}])
@pytest.mark.parametrize(
    ("across", "down"),
    [
        ((1, 0, 0), (0, 1, 0)),
        ((1, 0, 0), (0, 0, -1)),
        ((0, 0.96, 0.28), (0, 0.28, -0.96)),
    ],
    ids=["axial", "coronal", "oblique"],
)
def test_a_dicom_slice_lies_the_same_whichever_way_it_was_stored(
    across, down, spacing, tmp_path
):
    image = np.random.default_rng(0).integers(0, 100, (8, 8), "i2")
    np.save(tmp_path / "usual.npy", image)
    expected = load_images(tmp_path / "usual.npy", space=SPACE)
    for x, y in itertools.product([1, -1], repeat=2):
        axes = [*np.multiply(x, across), *np.multiply(y, down)]
        stored, path = image[::y, ::x].copy(), tmp_path / "a.dcm"
        write_dicom(path, stored, ImageOrientationPatient=axes, **spacing)
        assert_allclose(load_images(path, space=SPACE), expected, atol=1e-3)
        assert_allclose(load_images(path), [stored])
    if spacing:
        sitk.WriteImage(sitk.ReadImage(path), copy := tmp_path / "a.mha")
        assert_allclose(load_images(copy, space=SPACE), expected, atol=1e-3)


@pytest.mark.parametrize(("dtype", "intercept"), [("i2", 0), ("u2", -1024)])
def test_hounsfield_units_are_not_mirrored(dtype, intercept, tmp_path):
    hounsfield = np.where(BLOCK[0], 40, -1000)
    tags = {"Modality": "CT", "RescaleSlope": 1, "RescaleIntercept": intercept}
    stored = (hounsfield - intercept).astype(dtype)
    write_dicom(tmp_path / "a", stored, "MONOCHROME1", **tags)
    assert_allclose(load_images(tmp_path), [hounsfield])


def test_slices_of_a_microscope_are_sorted_by_position(tmp_path):
    tags = {"PixelSpacing": [1e-5] * 2, "ImageOrientationPatient": [1, 0, 0, 0, 1, 0]}
    for name, height in enumerate([2, 0, 1]):
        place, image = [0, 0, height * 1e-5], np.full((2, 2), height, "u2")
        write_dicom(tmp_path / f"{name}", image, ImagePositionPatient=place, **tags)
    assert load_images(tmp_path)[:, 0, 0].tolist() == [0, 1, 2]


def test_each_frame_of_a_dicom_file_has_its_own_size_and_direction(tmp_path):
    def item(**tags):
        dataset = pydicom.Dataset()
        dataset.update(tags)
        return [dataset]

    image, groups = np.random.default_rng(0).integers(0, 100, (8, 8), "i2"), []
    for step, way in (2, 1), (4, -1):
        plane = {"ImageOrientationPatient": [way, 0, 0, 0, 1, 0]}
        measures = {"PixelSpacing": [step, step]}
        write_dicom(tmp_path / f"single{step}", image, **plane, **measures)
        groups += item(
            PlaneOrientationSequence=item(**plane),
            PixelMeasuresSequence=item(**measures),
        )
    both = np.array([image, image])
    write_dicom(tmp_path / "both", both, PerFrameFunctionalGroupsSequence=groups)
    expected = load_images(tmp_path / "single*", space=SPACE)
    assert_allclose(load_images(tmp_path / "both", space=SPACE), expected)


@pytest.mark.parametrize("name", ["a.mha", "a.mhd", "a.nrrd", "packed.nrrd", "a.nii"])
def test_a_header_with_too_short_a_side_gives_no_sheared_images(name, tmp_path):
    path, volume = tmp_path / name, sitk.GetImageFromArray(np.ones((3, 7, 9), "u1"))
    sitk.WriteImage(volume, path, useCompression="packed" in name)
    whole = path.read_bytes()
    sizes = b"\x09\0\x07\0\x03" if name == "a.nii" else b"9 7 3"
    path.write_bytes(whole.replace(sizes, bytes([sizes[0] - 1]) + sizes[1:]))
    with pytest.raises(ValueError, match="side of 8, but its data are those for 9"):
        load_images(path)
    # Such a header only leaves the last slice out.
    path.write_bytes(whole.replace(sizes, sizes[:-1] + bytes([sizes[-1] - 1])))
    assert load_images(path).shape == (2, 7, 9)
