"""TIFF and its dialects."""

import struct

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from odl_ddirli import load_images

DEEP = np.random.default_rng(1).integers(0, 65536, (5, 6, 7), dtype="u2")
STACK = DEEP.astype("u1")


def test_16_bit_tiff_layouts(tmp_path):
    for axis, planar in [(1, "separate"), (3, "contig")]:
        rgb = np.stack([DEEP] * 3, axis)
        tifffile.imwrite(
            tmp_path / f"{axis}.tif", rgb, photometric="rgb", planarconfig=planar
        )
    with tifffile.TiffWriter(tmp_path / "4.tif", bigtiff=True, byteorder=">") as tiff:
        tiff.write(DEEP, tile=(16, 16))
        tiff.write(DEEP[0, ::2, ::2], subfiletype=1)
    first, *rest = map(Image.fromarray, DEEP)
    first.save(
        tmp_path / "5.tif", save_all=True, append_images=rest, compression="tiff_lzw"
    )
    assert_array_equal(load_images(tmp_path), np.concatenate([DEEP] * 4))


def test_tiff_pages_of_mixed_size(tmp_path):
    for image in (STACK[0], STACK[1].T):
        tifffile.imwrite(tmp_path / "a.tif", image, append=True)
    with pytest.raises(ValueError, match=r"7 x 6 \(page 2\)"):
        load_images(tmp_path / "a.tif")


def test_stk_planes_follow_their_one_page(tmp_path):
    path = tmp_path / "a.stk"
    per_plane = [
        (33628, "I", 2, (0, 0)),
        (33629, "2I", 15, (1, 1, 2460000, 0, 2460000, 0) * 5),
    ]
    tifffile.imwrite(path, DEEP[0], metadata=None, extratags=per_plane)
    with tifffile.TiffFile(path) as tiff:
        offsets = [tiff.pages[0].tags[code].offset for code in (33628, 33629)]
    content = bytearray(path.read_bytes() + DEEP[1:].tobytes())
    for offset, count in zip(offsets, (1, 5), strict=True):
        struct.pack_into("I", content, offset + 4, count)
    path.write_bytes(content)
    assert_array_equal(load_images(path), DEEP)
    path.write_bytes(content[:-9])
    with pytest.raises(ValueError, match="a.stk"):
        load_images(path)


@pytest.mark.parametrize(
    "axis, options",
    [
        (1, {"imagej": True, "metadata": {"axes": "TCYX"}}),
        (0, {"ome": True, "metadata": {"axes": "CZYX"}}),
        (1, {"metadata": {"axes": "ZCYX"}}),
        (3, {"metadata": {"axes": "ZYXC"}}),
        (1, {"planarconfig": "separate", "extrasamples": [0], "metadata": None}),
        (3, {"planarconfig": "contig", "extrasamples": [0], "metadata": None}),
    ],
)
def test_channels_need_a_choice(tmp_path, axis, options):
    path, channels = tmp_path / "a.tif", [DEEP, DEEP // 3]
    tifffile.imwrite(
        path, np.stack(channels, axis), photometric="minisblack", **options
    )
    with pytest.raises(ValueError, match="`channel`"):
        load_images(path)
    for channel, expected in enumerate(channels):
        assert_array_equal(load_images(path, channel=channel), expected)


@pytest.mark.parametrize(
    "options", [{}, {"ome": True}, {"imagej": True}, {"metadata": None}]
)
def test_a_plain_stack_has_no_channels(tmp_path, options):
    tifffile.imwrite(tmp_path / "a.tif", DEEP, **options)
    assert_array_equal(load_images(tmp_path), DEEP)


def test_a_composite_image_has_channels(tmp_path):
    tifffile.imwrite(
        tmp_path / "a.tif", DEEP, imagej=True, metadata={"mode": "composite"}
    )
    assert_array_equal(load_images(tmp_path, channel=4), DEEP[4:])


def test_ome_files_that_name_each_other_are_read_once(tmp_path):
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(5)
    )
    for z, image in enumerate(DEEP):
        text = (
            f'<?xml version="1.0"?><OME UUID="urn:uuid:{z}"><Image><Pixels '
            'DimensionOrder="XYZCT" Type="uint16" SizeX="7" SizeY="6" SizeZ="5" '
            f'SizeC="1" SizeT="1">{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(
            tmp_path / f"{z}.ome.tif", image, description=text, metadata=None
        )
    assert_array_equal(load_images(tmp_path), DEEP)


@pytest.mark.parametrize("slope, shift", [(1, -32768), (0.1, -3)])
def test_imagej_calibration(tmp_path, slope, shift):
    line = {"axes": "ZYX", "cf": 0, "c0": shift, "c1": slope}
    tifffile.imwrite(tmp_path / "a.tif", DEEP, imagej=True, metadata=line)
    assert_array_equal(load_images(tmp_path), slope * DEEP.astype(float) + shift)


@pytest.mark.parametrize(
    "white, stored", [(65535, DEEP), (255, STACK), (1, DEEP > 30000), (1, DEEP / 65536)]
)
def test_white_is_zero(tmp_path, white, stored):
    tifffile.imwrite(tmp_path / "a.tif", stored, photometric="miniswhite")
    assert_array_equal(load_images(tmp_path), white - stored.astype(float))


def test_pages_keep_their_order_whatever_their_codec(tmp_path):
    images = DEEP.astype("f4") / 3
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        for image, codec in zip(
            images, ["lzw", "zstd", None, "lzw", "zstd"], strict=True
        ):
            tiff.write(image, compression=codec, predictor=bool(codec), metadata=None)
    assert_array_equal(load_images(tmp_path), images)
