import gzip
import io
import struct
import sys
import tracemalloc
import zipfile
import zlib

import h5py
import nibabel
import numpy as np
import pydicom
import pytest
import scipy.io
import scipy.sparse
import SimpleITK as sitk
import tifffile
import zarr
from dicom_files import write_dicom
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as hnp
from numpy.testing import assert_array_equal
from PIL import Image

from odl_ddirli.io.images import load_images

STACK = np.random.default_rng(0).integers(0, 256, (5, 6, 7), dtype="u1")
DEEP = np.random.default_rng(1).integers(0, 65536, (5, 6, 7), dtype="u2")
IDX_CODES = {"u1": 8, "i1": 9, "i2": 11, "i4": 12, "f4": 13, "f8": 14}


def idx_bytes(array, shape=None):
    shape, kind = shape or array.shape, array.dtype.str[1:]
    header = struct.pack(f">HBB{len(shape)}I", 0, IDX_CODES[kind], len(shape), *shape)
    return header + array.astype(">" + kind).tobytes()


def png_bytes(pixels, colour_type, shape=None):
    def chunk(body):
        return (
            struct.pack(">I", len(body) - 4)
            + body
            + struct.pack(">I", zlib.crc32(body))
        )

    rows, columns = shape or pixels.shape[:2]
    header = struct.pack(">2I5B", columns, rows, 16, colour_type, 0, 0, 0)
    data = zlib.compress(
        b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels)
    )
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        map(chunk, [b"IHDR" + header, b"IDAT" + data, b"IEND"])
    )


def write_mat73(path, variables):
    def fill(group, fields):
        for name, value in fields.items():
            if isinstance(value, dict):
                fill(group.create_group(name), value)
                continue
            if value.dtype == object:
                cells = file.require_group("#refs#").create_group(name)
                fill(cells, {str(i): cell for i, cell in enumerate(value)})
                references = [[cells[str(i)].ref] for i in range(len(value))]
                group.create_dataset(name, data=references, dtype=h5py.ref_dtype)
                continue
            kind = value.real.dtype.name
            if np.iscomplexobj(value):
                value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
            group[name] = value.T
            kind = {"float32": "single", "float64": "double"}.get(kind, kind)
            group[name].attrs["MATLAB_class"] = np.bytes_(kind)

    with h5py.File(path, "w", userblock_size=512) as file:
        fill(file, variables)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def write_mat5z(path, variables):
    scipy.io.savemat(path, variables, do_compression=True)


def write_hdf5(path, x):
    with h5py.File(path, "w") as file:
        file.create_dataset("entry/images", data=x, compression="gzip")
        file["entry/angles"], file["title"] = np.arange(5), "a scan"


def write_itk(path, x, compress=False):
    sitk.WriteImage(sitk.GetImageFromArray(x), path, compress)


def write_nifti(path, x):
    nibabel.save(nibabel.Nifti1Image(x.T, np.eye(4)), path)


MAT_WRITERS = [scipy.io.savemat, write_mat5z, write_mat73]
DEFLATED = pydicom.uid.DeflatedExplicitVRLittleEndian
WRITERS = {
    "a.npy": np.save,
    "a.npz": lambda path, x: np.savez_compressed(path, x=x, labels=np.arange(5)),
    "a.idx": lambda path, x: path.write_bytes(idx_bytes(x)),
    "zipped.idx": lambda path, x: path.write_bytes(gzip.compress(idx_bytes(x))),
    "unzipped.gz": lambda path, x: path.write_bytes(idx_bytes(x)),
    "5.mat": lambda path, x: scipy.io.savemat(path, {"x": np.dstack(x)}),
    "7.mat": lambda path, x: write_mat5z(path, {"s": {"n": 1, "x": np.dstack(x)}}),
    "73.mat": lambda path, x: write_mat73(path, {"x": np.dstack(x)}),
    "a.TIF": lambda path, x: tifffile.imwrite(path, x, compression="zlib"),
    "imagej.tif": lambda path, x: tifffile.imwrite(path, x, imagej=True, truncate=True),
    "a.h5": write_hdf5,
    "a.nii": write_nifti,
    "a.nii.gz": write_nifti,
    "a.mha": write_itk,
    "packed.mha": lambda path, x: write_itk(path, x, True),
    "a.nrrd": write_itk,
    "packed.nrrd": lambda path, x: write_itk(path, x, True),
    "IM0001": lambda path, x: write_dicom(path, x, bits=8),
    "deflated.dcm": lambda path, x: write_dicom(path, x, bits=8, syntax=DEFLATED),
}


def assert_refused_without_allocation(path, **options):
    with pytest.raises(ValueError, match="max_bytes"):  # Also imports the reader.
        load_images(path, **options)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="max_bytes"):
            load_images(path, **options)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", WRITERS)
class TestEveryStackFormat:
    def test_values_and_orientation(self, tmp_path, name):
        WRITERS[name](tmp_path / name, STACK)
        stack = load_images(str(tmp_path / name))
        assert_array_equal(stack, STACK.astype("f4"), strict=True)
        turned = load_images(tmp_path / name, orientation="odl")
        assert_array_equal(turned, [np.rot90(image, -1) for image in STACK])
        assert all(x.flags.c_contiguous and x.flags.writeable for x in (stack, turned))

    @pytest.mark.parametrize("kept", [0, 0.1, 0.5, 0.8])
    @pytest.mark.filterwarnings("ignore::UserWarning")
    def test_truncated_file_is_named(self, tmp_path, name, kept):
        path = tmp_path / name
        WRITERS[name](path, STACK)
        path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
        with pytest.raises(ValueError, match=name):
            load_images(path)

    def test_limit(self, tmp_path, name):
        WRITERS[name](tmp_path / name, np.zeros((8, 1000, 1000), "u1"))
        assert_refused_without_allocation(tmp_path / name, max_bytes=6e6)


def test_lying_headers(tmp_path):
    huge, npy = (60000, 60000), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        npy, {"descr": "<f8", "fortran_order": False, "shape": huge}
    )
    (tmp_path / "a.npy").write_bytes(npy.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("x.npy", npy.getvalue())
    (tmp_path / "a.idx").write_bytes(idx_bytes(STACK, (2**32 - 1,) * 3))
    (tmp_path / "a.png").write_bytes(png_bytes(DEEP[0], 0, huge))
    write_dicom(tmp_path / "a.dcm", DEEP, NumberOfFrames=2**30)
    tifffile.imwrite(tmp_path / "a.tif", STACK[0], metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as tiff:
        tiff.pages[0].tags["ImageWidth"].overwrite(2**31)
    # SciPy would read the oversized cell array along with the image beside it.
    mat = tmp_path / "a.mat"
    scipy.io.savemat(mat, {"s": {"x": STACK, "cells": np.zeros((1, 3), object)}})
    mat.write_bytes(
        mat.read_bytes().replace(struct.pack("2i", 1, 3), struct.pack("2i", *huge))
    )
    for path in tmp_path.iterdir():
        assert_refused_without_allocation(path)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    hnp.arrays(
        st.sampled_from(list(IDX_CODES)).map(np.dtype),
        hnp.array_shapes(min_dims=3, max_dims=3, max_side=4),
    )
)
def test_idx_values_are_exact(tmp_path_factory, array):
    path = tmp_path_factory.mktemp("idx") / "digits"
    path.write_bytes(idx_bytes(array))
    assert_array_equal(load_images(path), array)


@pytest.mark.parametrize("write", MAT_WRITERS)
@pytest.mark.parametrize("dtype", ["u1", "i2", "i4", "f4", "f8", "c8", "c16"])
def test_matlab_versions_agree(tmp_path, write, dtype):
    x = (STACK * (1 + 2j if "c" in dtype else 1)).astype(dtype)
    path = tmp_path / "a.mat"
    write(path, {"scan": {"inner": {"x": x}, "one": x[0]}, "net": x[:, :, None]})
    x = x.astype(np.promote_types(dtype, "f4"))
    for options, expected in [
        ({"key": "scan.inner.x"}, np.moveaxis(x, 2, 0)),
        ({"key": "scan.inner.x", "sample_axis": 0}, x),
        ({"key": "net"}, np.moveaxis(x, 2, 0)),
        ({"key": "scan.one"}, x[:1]),
        ({"key": "scan.one", "sample_axis": 1}, x[0].T),
    ]:
        assert_array_equal(load_images(path, **options), expected, strict=True)


@pytest.mark.parametrize("write", [*MAT_WRITERS, lambda path, x: np.savez(path, **x)])
@pytest.mark.parametrize("key", [None, "absent"])
def test_several_arrays_are_named(tmp_path, write, key):
    write(tmp_path / "a.npz", {"test": STACK, "train": STACK, "labels": STACK[0, :1]})
    with pytest.raises(ValueError, match=r"'test' \(5, 6, 7\), 'train'") as error:
        load_images(tmp_path / "a.npz", key=key)
    assert "`key`" in str(error.value) and "labels" not in str(error.value)


def test_pickles_are_never_run(tmp_path):
    class Witness:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    objects = np.full((2, 2), Witness())
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "a.npz", objects=objects, images=STACK)
    for name, key in [("a.npy", None), ("a.npz", "objects")]:
        with pytest.raises(ValueError, match="pickled"):
            load_images(tmp_path / name, key=key)
    assert_array_equal(load_images(tmp_path / "a.npz"), STACK)
    assert not (tmp_path / "ran").exists()


def test_folder_order_and_litter(tmp_path):
    names = ["img.png", "IMG1.PNG", "img2.Tiff", "Img03", "img10.png"]
    for name, image in zip(names, STACK, strict=True):
        if "." in name:
            Image.fromarray(image).save(tmp_path / name)
        else:
            write_dicom(tmp_path / name, image, bits=8)
    for name in ["Thumbs.db", ".DS_Store", "._img1.png", "notes.txt"]:
        (tmp_path / name).write_bytes(b"litter")
    report = pydicom.Dataset()
    report.SOPClassUID, report.SOPInstanceUID = pydicom.uid.BasicTextSRStorage, "1.2"
    report.save_as(tmp_path / "report.dcm", implicit_vr=True, enforce_file_format=True)
    (tmp_path / "more.png").mkdir()
    assert_array_equal(load_images(tmp_path), STACK)
    with pytest.raises(ValueError, match="no PNG"):
        load_images(tmp_path / "more.png")
    (tmp_path / "img4.png").write_bytes(b"")
    with pytest.raises(ValueError, match="img4.png"):
        load_images(tmp_path)


@pytest.mark.parametrize(
    "odd, message",
    [
        (STACK[0].T, r"6 x 7 \(a.png\), 7 x 6 \(b.png\)"),
        (DEEP[0], r"8-bit \(a.png\), 16-bit \(b.png\)"),
        (np.dstack(STACK[:3]), "b.png: it is in colour"),
    ],
)
def test_odd_file_is_named(tmp_path, odd, message):
    Image.fromarray(STACK[0]).save(tmp_path / "a.png")
    Image.fromarray(odd).save(tmp_path / "b.png")
    with pytest.raises(ValueError, match=message):
        load_images(tmp_path)


def test_limit_counts_the_whole_folder(tmp_path):
    for index, image in enumerate(STACK):
        Image.fromarray(image).save(tmp_path / f"{index}.png")
    assert_array_equal(load_images(tmp_path, max_bytes=4 * STACK.size), STACK)
    assert_refused_without_allocation(tmp_path, max_bytes=4 * STACK.size - 1)


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "P"])
@pytest.mark.parametrize(
    "name, options",
    [("a.png", {}), ("a.tif", {}), ("a.tif", {"compression": "tiff_lzw"})],
)
def test_grey_in_any_mode(tmp_path, mode, name, options):
    image = Image.fromarray(STACK[0]).convert(mode)
    if mode == "P":  # A reversed palette tells the indices from the greys.
        image = Image.fromarray(255 - STACK[0])
        image.putpalette(np.arange(255, -1, -1).repeat(3).tolist())
    image.save(tmp_path / name, **options)
    assert_array_equal(load_images(tmp_path / name), STACK[:1])


def test_jpeg(tmp_path):
    Image.fromarray(STACK[0]).convert("RGB").save(tmp_path / "a.jpg", quality=100)
    np.testing.assert_allclose(load_images(tmp_path), STACK[:1], atol=2)


@pytest.mark.parametrize(
    "colour_type, greys, alphas", [(0, 1, 0), (4, 1, 1), (2, 3, 0), (6, 3, 1)]
)
def test_16_bit_png_keeps_its_low_byte(tmp_path, colour_type, greys, alphas):
    pixels = np.dstack([DEEP[0]] * greys + [DEEP[1]] * alphas)
    (tmp_path / "a.png").write_bytes(png_bytes(pixels, colour_type))
    assert_array_equal(load_images(tmp_path), DEEP[:1])


def cell_array(*items):
    cells = np.empty(len(items), object)
    for index, item in enumerate(items):
        cells[index] = item
    return cells


@pytest.mark.parametrize("write", MAT_WRITERS)
def test_cells_of_images_count_as_images(tmp_path, write):
    path, mask = tmp_path / "a.mat", np.ones((6, 7))
    write(path, {"scans": cell_array(*STACK), "mask": mask})
    assert_array_equal(load_images(path, key="scans"), STACK)
    with pytest.raises(ValueError, match=r"'scans' \(6, 7, 5\)"):
        load_images(path)
    write(path, {"scans": cell_array(STACK[0], STACK[1].T), "mask": mask})
    assert_array_equal(load_images(path, key="scans{2}"), [STACK[1].T])
    with pytest.raises(ValueError, match=r"'scans\{1\}'"):
        load_images(path)


def test_struct_arrays_text_and_sparse_masks(tmp_path):
    people = np.array([(image, "name") for image in STACK], "O,O")
    people.dtype.names = "scan", "name"
    others = {"labels": cell_array("a", "b"), "mask": scipy.sparse.eye(6, dtype=bool)}
    scipy.io.savemat(tmp_path / "a.mat", {"people": people, **others})
    for key in (None, "people.scan"):
        assert_array_equal(load_images(tmp_path / "a.mat", key=key), STACK)
    with pytest.raises(ValueError, match="holds 'people.scan'"):
        load_images(tmp_path / "a.mat", key="scan")


def test_hdf5_keys_and_links(tmp_path):
    path = tmp_path / "a.nxs"
    with h5py.File(path, "w", userblock_size=512) as file:
        file["raw/data"], file["raw/flat"] = STACK, DEEP
        file["link"] = h5py.SoftLink("/raw/data")
        layout = h5py.VirtualLayout(STACK.shape, "u1")
        layout[:] = h5py.VirtualSource(tmp_path / "lost.h5", "x", STACK.shape)
        file.create_virtual_dataset("virtual", layout)
    for key in ("raw/data", "/raw/data", "link"):
        assert_array_equal(load_images(path, key=key), STACK)
    for key in (None, "raw"):
        with pytest.raises(ValueError, match="'raw/data'.*'raw/flat'"):
            load_images(path, key=key)
    with pytest.raises(ValueError, match="other files"):
        load_images(path, key="virtual")


def test_zarr_arrays_and_groups(tmp_path):
    zarr.save_array(str(tmp_path / "one"), STACK)
    assert_array_equal(load_images(tmp_path / "one"), STACK)
    zarr.save_group(str(tmp_path / "two"), **{"train/x": DEEP, "test": STACK})
    assert_array_equal(load_images(tmp_path / "two", key="/train/x"), DEEP)
    with pytest.raises(ValueError, match="'test'.*'train/x'"):
        load_images(tmp_path / "two")
    with pytest.raises(ValueError, match="max_bytes"):
        load_images(tmp_path / "one", max_bytes=100)


@pytest.mark.parametrize("name", ["a.nii.gz", "a.hdr"])
def test_nifti_agrees_with_itk(tmp_path, name):
    volume = nibabel.Nifti1Image(DEEP.T, np.eye(4))
    volume.header.set_slope_inter(0.25, -7)
    nibabel.save(volume, tmp_path / name)
    expected = sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / name))
    assert_array_equal(load_images(tmp_path), expected)
    assert_array_equal(load_images(tmp_path, sample_axis=1), expected.swapaxes(0, 1))


@pytest.mark.parametrize("name", ["a.mhd", "a.nhdr"])
@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("x", [DEEP, DEEP[0].astype("i8") - 9])
def test_header_beside_its_data(tmp_path, name, compress, x):
    write_itk(tmp_path / name, x, compress)
    assert_array_equal(load_images(tmp_path), x.reshape(-1, 6, 7))


@pytest.mark.parametrize("name", ["a.mha", "a.nrrd", "a.nii.gz"])
def test_damage_in_compressed_volumes_is_noticed(tmp_path, name):
    write_itk(tmp_path / name, DEEP, compress=True)
    content = bytearray((tmp_path / name).read_bytes())
    content[-100] ^= 16
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=name):
        load_images(tmp_path / name)


def test_bmp_and_channels(tmp_path):
    Image.fromarray(STACK[0]).save(tmp_path / "grey.bmp")
    assert_array_equal(load_images(tmp_path), STACK[:1])
    Image.fromarray(np.dstack(STACK[:3])).save(tmp_path / "colour.bmp")
    assert_array_equal(load_images(tmp_path / "colour.bmp", channel=2), STACK[2:3])
    with pytest.raises(ValueError, match="no channel 3.*0 to 2"):
        load_images(tmp_path / "colour.bmp", channel=3)


def test_subjects_patterns_and_lists(tmp_path):
    folders = [tmp_path / f"subject{n}" / "day" for n in (1, 2, 10, 11, 100)]
    for folder, image in zip(folders, STACK, strict=True):
        folder.mkdir(parents=True)
        np.save(folder / "scan.npy", image)
    (folders[0] / "loop").symlink_to(tmp_path)
    assert_array_equal(load_images(tmp_path), STACK)
    (folders[0] / "loop").unlink()
    assert_array_equal(load_images(tmp_path / "**"), STACK)
    assert_array_equal(load_images(folders[::-1]), STACK[::-1])
    np.save(folders[1] / "mask.npy", STACK[0] > 9)
    with pytest.raises(ValueError, match="mask.npy, scan.npy.*pattern"):
        load_images(tmp_path)
    assert_array_equal(load_images(tmp_path / "*/day/scan*"), STACK)
    (folders[2] / "scan.npy").write_bytes(b"")
    with pytest.raises(ValueError, match="subject10.*damaged"):
        load_images(tmp_path / "*/day/scan*")
    with pytest.raises(FileNotFoundError, match="pattern"):
        load_images(tmp_path / "*.png")
    with pytest.raises(ValueError, match="empty"):
        load_images([])


def test_pictures_come_before_what_lies_beside_them(tmp_path):
    folder = tmp_path / "scans [new]"
    (folder / "masks").mkdir(parents=True)
    Image.fromarray(STACK[0]).save(folder / "1.png")
    Image.fromarray(STACK[1]).save(folder / "masks" / "1.png")
    Image.fromarray(STACK[3]).save(folder / "preview.bmp")
    np.save(folder / "mean.npy", STACK[2])
    assert_array_equal(load_images(folder), STACK[:1])
    with pytest.raises(ValueError, match="`key`"):
        load_images(folder, key="mean")


def test_only_some_formats_need_the_extra(tmp_path, monkeypatch):
    for name, write in WRITERS.items():
        write(tmp_path / name, STACK)
    for module in ("h5py", "pydicom", "tifffile", "PIL", "nibabel", "SimpleITK"):
        monkeypatch.setitem(sys.modules, module, None)
    for name in ("a.npy", "a.npz", "zipped.idx", "7.mat"):
        assert_array_equal(load_images(tmp_path / name), STACK)
    for name in ("73.mat", "a.TIF", "IM0001", "a.h5", "a.nii", "a.mha"):
        with pytest.raises(ImportError, match=r"odl_ddirli\[io\]"):
            load_images(tmp_path / name)


@pytest.mark.parametrize(
    "options, error",
    [
        ({"key": 0}, TypeError),
        ({"sample_axis": 1.0}, TypeError),
        ({"sample_axis": 2}, ValueError),
        ({"orientation": "up"}, ValueError),
        ({"orientation": "odl", "sample_axis": 0}, ValueError),
        ({"channel": 0}, ValueError),
        ({"channel": "red"}, TypeError),
        ({"max_bytes": None}, TypeError),
        ({"max_bytes": float("nan")}, ValueError),
    ],
)
def test_bad_arguments(tmp_path, options, error):
    np.save(tmp_path / "a.npy", STACK[0])
    with pytest.raises(error, match=next(iter(options))):
        load_images(tmp_path / "a.npy", **options)


def test_bad_paths(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        load_images(tmp_path / "absent")
    with pytest.raises(ValueError, match="`key`"):
        load_images(tmp_path, key="images")
    (tmp_path / "labels").write_bytes(idx_bytes(STACK[0, 0]))
    with pytest.raises(ValueError, match="holds no images"):
        load_images(tmp_path / "labels")


@pytest.mark.parametrize("name", ["a.npy", "a.npz"])
def test_a_header_that_was_damaged_into_a_smaller_shape(tmp_path, name):
    path = tmp_path / name
    (np.save if name == "a.npy" else np.savez)(path, np.ones((9, 90, 90)))
    path.write_bytes(path.read_bytes().replace(b"(9, 90, 90)", b"(9, 90, 80)"))
    with pytest.raises(ValueError, match="damaged"):
        load_images(path)
