"""DICOM as it comes from a scanner."""

import imagecodecs
import numpy as np
import pydicom
import pytest
from dicom_files import write_dicom
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy.spatial.transform import Rotation

from odl_ddirli import load_images

DEEP = np.random.default_rng(1).integers(0, 65536, (5, 6, 7), dtype="u2")
AXIAL = [1, 0, 0, 0, 1, 0]


def write_series(folder, images, uid, **tags):
    """Write slices whose names run against their instance numbers."""
    for number, image in enumerate(images):
        path = folder / f"{uid}.{len(images) - number}"
        write_dicom(path, image, SeriesInstanceUID=uid, InstanceNumber=number, **tags)


def test_dicom_rescaling(tmp_path):
    write_dicom(tmp_path / "1", DEEP[0], RescaleSlope=1, RescaleIntercept=-1024)
    assert_array_equal(load_images(tmp_path), DEEP[:1].astype("f4") - 1024, strict=True)
    write_dicom(tmp_path / "2", DEEP[1], RescaleSlope=0.1, RescaleIntercept=3)
    groups = [pydicom.Dataset(), pydicom.Dataset()]
    for slope, group in enumerate(groups, start=2):
        group.PixelValueTransformationSequence = [pydicom.Dataset()]
        group.PixelValueTransformationSequence[0].RescaleSlope = slope
    write_dicom(tmp_path / "3", DEEP[2:4], PerFrameFunctionalGroupsSequence=groups)
    write_dicom(tmp_path / "4", DEEP[4] >> 4, "MONOCHROME1", bits=12)
    x = DEEP.astype(float)
    expected = [x[0] - 1024, 0.1 * x[1] + 3, 2 * x[2], 3 * x[3], 4095 - x[4] // 16]
    assert_array_equal(load_images(tmp_path), expected)


@settings(derandomize=True, deadline=None, max_examples=10)
@given(st.permutations(range(5)), st.tuples(*[st.floats(-3, 3)] * 3))
def test_oblique_slices_follow_their_normal(tmp_path_factory, names, turn):
    folder = tmp_path_factory.mktemp("series")
    across, down, normal = Rotation.from_rotvec(turn).as_matrix()
    for height, (image, name) in enumerate(zip(DEEP, names, strict=True)):
        # The shift across stands for a tilted gantry.
        position = height * (0.7 * normal - 2 * across) - 40
        write_dicom(
            folder / f"{name}.dcm",
            image,
            InstanceNumber=name,
            ImageOrientationPatient=np.r_[across, down].round(6).tolist(),
            ImagePositionPatient=position.round(4).tolist(),
        )
    for path in (folder, folder / "*.dcm", sorted(folder.iterdir())):
        assert_array_equal(load_images(path), DEEP)


def test_frames_of_one_file_follow_their_positions(tmp_path):
    heights, groups = [3, 0, 4, 1, 2], [pydicom.Dataset() for _ in DEEP]
    for height, group in zip(heights, groups, strict=True):
        group.PlanePositionSequence = [pydicom.Dataset()]
        group.PlanePositionSequence[0].ImagePositionPatient = [0, 0, height]
    tags = {
        "ImageOrientationPatient": AXIAL,
        "PerFrameFunctionalGroupsSequence": groups,
    }
    write_dicom(tmp_path / "a", DEEP[heights], **tags)
    assert_array_equal(load_images(tmp_path), DEEP)


def test_localizers_and_private_objects_are_left_out(tmp_path):
    write_series(tmp_path, DEEP, "1.1")
    write_series(
        tmp_path, [DEEP[0].T], "1.2", ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"]
    )
    private = pydicom.Dataset()
    private.SOPClassUID, private.SOPInstanceUID = "1.3.12.2.1107.5.9.1", "1.2"
    private.save_as(tmp_path / "raw", implicit_vr=True, enforce_file_format=True)
    assert_array_equal(load_images(tmp_path), DEEP)
    assert_array_equal(load_images(tmp_path, key="1.2"), [DEEP[0].T])
    assert_array_equal(load_images(tmp_path / "1.2.1"), [DEEP[0].T])


@pytest.mark.parametrize("folders", [("", ""), ("a", "b")])
def test_series_of_one_study_need_a_key(tmp_path, folders):
    for folder, images, uid, name in [
        (folders[0], DEEP[:2], "1.1", "Soft"),
        (folders[1], DEEP[2:], "1.2", "Sharp"),
    ]:
        write_series(
            tmp_path / folder,
            images,
            uid,
            SeriesDescription=name,
            StudyInstanceUID="1.9",
        )
    for key in (None, "absent"):
        with pytest.raises(ValueError, match=r"'Soft' .UID 1.1, 2 images.*'Sharp'"):
            load_images(tmp_path, key=key)
    for key, expected in [("Sharp", DEEP[2:]), ("1.1", DEEP[:2]), ("*", DEEP)]:
        assert_array_equal(load_images(tmp_path, key=key), expected)


def test_subjects_follow_one_another(tmp_path):
    write_series(tmp_path / "all" / "9", DEEP[:2], "1.1", StudyInstanceUID="1.8")
    write_series(tmp_path / "all" / "10", DEEP[2:], "1.2", StudyInstanceUID="1.9")
    assert_array_equal(load_images(tmp_path / "all"), DEEP)
    for number, image in enumerate(DEEP):
        write_series(tmp_path / "one each", [image], f"1.{number}")
    assert_array_equal(load_images(tmp_path / "one each"), DEEP)


@pytest.mark.parametrize(
    "corners, tags",
    [
        (-2000, {}),
        (3000, {"PixelPaddingValue": 3000}),
        ([[-9, -8], [-7, -5]], {"PixelPaddingValue": -5, "PixelPaddingRangeLimit": -9}),
    ],
)
def test_padding_becomes_air(tmp_path, corners, tags):
    stored = (DEEP[0] // 64 + 900).astype("i2")  # No air is in view.
    expected = stored - 1024
    stored[::5, ::6], expected[::5, ::6] = corners, -1000
    write_dicom(tmp_path / "a", stored, Modality="CT", RescaleIntercept=-1024, **tags)
    assert_array_equal(load_images(tmp_path), [expected])


def test_decimal_commas(tmp_path):
    for index, image in enumerate(DEEP):
        path, position = tmp_path / str(5 - index), ["0", "0", f"0.{index}1"]
        tags = {"ImageOrientationPatient": AXIAL, "ImagePositionPatient": position}
        write_dicom(path, image, RescaleSlope="0.50", RescaleIntercept="-7.25", **tags)
        content = path.read_bytes()
        for number in (b"0.50", b"-7.25", position[2].encode()):
            content = content.replace(number, number.replace(b".", b","))
        path.write_bytes(content)
    assert_array_equal(load_images(tmp_path), DEEP / 2 - 7.25)
    path.write_bytes(content.replace(b"0,50", b"half"))
    with pytest.raises(ValueError, match="RescaleSlope"):
        load_images(tmp_path)


def test_missing_preambles(tmp_path):
    write_dicom(tmp_path / "0", DEEP[0])
    whole = (tmp_path / "0").read_bytes()
    (tmp_path / "1").write_bytes(whole[128:])
    (tmp_path / "2").write_bytes(whole[132:])
    bare = pydicom.Dataset(pydicom.dcmread(tmp_path / "0"))
    bare.save_as(tmp_path / "3", implicit_vr=False)
    bare.add_new(0x00050010, "LO", "A MAKER")
    bare.save_as(tmp_path / "4", implicit_vr=True)
    assert_array_equal(load_images(tmp_path), DEEP[[0] * 5])


@pytest.mark.parametrize(
    "syntax, encode",
    [
        (pydicom.uid.JPEGLosslessSV1, imagecodecs.ljpeg_encode),
        (pydicom.uid.JPEGLSLossless, imagecodecs.jpegls_encode),
    ],
)
@pytest.mark.parametrize("bits", [12, 16])
def test_lossless_jpeg_of_signed_values(tmp_path, syntax, encode, bits):
    signed = DEEP.view("i2") >> 16 - bits
    frames = [encode(frame.view("u2") & 2**bits - 1) for frame in signed]
    packed = pydicom.encaps.encapsulate(frames)
    write_dicom(tmp_path / "a", signed, bits=bits, syntax=syntax, PixelData=packed)
    assert_array_equal(load_images(tmp_path), signed)
