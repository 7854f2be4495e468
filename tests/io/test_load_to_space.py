"""Scanner images become attenuation on the grid of a space."""

import nibabel
import numpy as np
import odl
import pytest
import SimpleITK as sitk
import tifffile
from dicom_files import write_dicom
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from odl_ddirli import load_images

SPACE = odl.uniform_discr([-50, -40], [50, 40], (40, 50))


def blob(x, y):
    """Return a density relative to water's, at a place in millimetres."""
    return np.exp(-((x - 8) ** 2 + (y - 4) ** 2) / 150)


def scanned(rows, columns, height, width):
    """Return the blob in Hounsfield units, with row 0 on top."""
    x = (np.arange(columns) - (columns - 1) / 2) * width
    y = ((rows - 1) / 2 - np.arange(rows)) * height
    return np.round(1000 * blob(x, y[:, None]) - 1000).astype("i2")


def write_itk(path, image, height, width):
    volume = sitk.GetImageFromArray(image[None, ::-1])
    volume.SetSpacing((width, height, 5))
    volume.SetDirection((1, 0, 0, 0, -1, 0, 0, 0, -1))
    sitk.WriteImage(volume, path)


def write_nifti_in_metres(path, image, height, width):
    affine = np.diag([width / 1e3, height / 1e3, 1, 1])
    volume = nibabel.Nifti1Image(image[::-1, ::-1].T[..., None], affine)
    volume.header.set_xyzt_units("meter")
    nibabel.save(volume, path)


WRITERS = {
    "a.dcm": lambda path, x, *spacing: write_dicom(path, x, PixelSpacing=[*spacing]),
    "a.mha": write_itk,
    "a.nrrd": write_itk,
    "a.nii.gz": write_itk,
    "metres.nii": write_nifti_in_metres,
    "a.tif": lambda path, x, height, width: tifffile.imwrite(
        path,
        x,
        imagej=True,
        resolution=(10 / width, 10 / height),
        metadata={"unit": "cm"},
    ),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("grid", [(90, 200, 0.8, 0.6), (24, 20, 3.0, 4.0)])
def test_an_object_keeps_its_place_and_size(tmp_path, name, grid):
    image = scanned(*grid)
    WRITERS[name](tmp_path / name, image, *grid[2:])
    # No value exceeds the greatest that was stored.
    expected = blob(*SPACE.meshgrid)[None].clip(max=1 + image.max() / 1000)
    found = load_images(tmp_path, mu_water=0.02, space=SPACE)
    assert_allclose(found / 0.02, expected, atol=0.01)
    # The same field in metres, and away from the origin.
    metres = odl.uniform_discr([0, 0], [0.1, 0.08], SPACE.shape)
    with pytest.raises(ValueError, match="`unit`"):
        load_images(tmp_path, space=metres)
    found = load_images(tmp_path, mu_water=20, space=metres, unit="m")
    assert_allclose(found / 20, expected, atol=0.01)


def test_sizes_may_differ_and_spacing_may_be_overruled(tmp_path):
    write_dicom(tmp_path / "1", scanned(80, 100, 1, 1), PixelSpacing=[7, 7])
    np.save(tmp_path / "2.npy", scanned(80, 80, 1, 1))
    paths, expected = sorted(tmp_path.iterdir()), 1000 * blob(*SPACE.meshgrid) - 1000
    for size in (1, "fit"):
        found = load_images(paths, space=SPACE, pixel_size=size)
        assert_allclose(found, [expected] * 2, atol=10)


@settings(derandomize=True, deadline=None, max_examples=15)
@given(*[st.integers(1, 4)] * 4)
def test_whole_factors_give_block_means(tmp_path_factory, nx, ny, kx, ky):
    path = tmp_path_factory.mktemp("blocks") / "a.npy"
    images = np.random.default_rng(0).normal(size=(2, ny * ky, nx * kx))
    np.save(path, images)
    space = odl.uniform_discr([0, 0], [nx * kx, ny * ky], (nx, ny))
    blocks = np.rot90(images, -1, (1, 2)).reshape(2, nx, kx, ny, ky)
    assert_allclose(load_images(path, space=space), blocks.mean((2, 4)), atol=1e-12)


def test_hounsfield_units(tmp_path):
    np.save(tmp_path / "a.npy", [[-3024, -1000], [0, 1500]])
    assert_allclose(load_images(tmp_path, mu_water=2), [[[0, 0], [2, 5]]])
    np.save(tmp_path / "a.npy", [[0, 24], [1024, 2524]])
    with pytest.raises(ValueError, match="Hounsfield"):
        load_images(tmp_path, mu_water=2)


@pytest.mark.parametrize(
    "options, error",
    [
        ({"mu_water": 0}, ValueError),
        ({"space": odl.rn((4, 4))}, TypeError),
        ({"space": SPACE, "sample_axis": 0}, ValueError),
        ({"unit": "mm"}, ValueError),
        ({"unit": "inch", "space": SPACE}, ValueError),
        ({"pixel_size": -1, "space": SPACE}, ValueError),
        ({"orientation": "stored", "space": SPACE}, ValueError),
        ({"max_bytes": 1000, "space": SPACE}, ValueError),
    ],
)
def test_bad_arguments(tmp_path, options, error):
    np.save(tmp_path / "a.npy", scanned(4, 4, 1, 1))
    with pytest.raises(error, match=f"`{next(iter(options))}`"):
        load_images(tmp_path, **options)
