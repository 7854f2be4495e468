"""HDF5 and NeXus files whose frames lie elsewhere."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from odl_ddirli import load_images

FRAMES = np.arange(1, 61, dtype="u2").reshape(3, 4, 5)


def virtual(group, name, source, address="data"):
    layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype)
    for index in range(len(FRAMES)):
        layout[index] = h5py.VirtualSource(source, address, FRAMES.shape)[index]
    group.create_virtual_dataset(name, layout)


def write_scan(folder, kind):
    with h5py.File(folder / "frames.h5", "w") as file:
        file["data"] = FRAMES
    with h5py.File(folder / "middle.h5", "w") as file:
        virtual(file, "data", "frames.h5")
    with h5py.File(folder / "scan.nxs", "w") as file:
        entry = file.create_group("entry")
        if kind == "linked group":
            entry["data"] = h5py.ExternalLink("frames.h5", "/")
        elif kind == "linked":
            entry["data/data"] = h5py.ExternalLink("frames.h5", "data")
        else:
            sources = {"virtual": "frames.h5", "nested": "middle.h5"}
            source = sources.get(kind, "/moved/away/frames.h5")
            virtual(entry.create_group("data"), "data", source)
        entry["again"] = h5py.SoftLink("/entry/data/data")
        entry["loop"] = entry
    return folder / "scan.nxs"


KINDS = pytest.mark.parametrize(
    "kind", ["virtual", "nested", "moved", "linked", "linked group"]
)


@KINDS
def test_frames_in_other_files_are_read_and_no_mask_takes_their_place(kind, tmp_path):
    path = write_scan(tmp_path, kind)
    assert_array_equal(load_images(path), FRAMES)
    with h5py.File(path, "a") as file:
        file["entry/mask"] = np.zeros((4, 5))
    with pytest.raises(ValueError, match="'entry/data/data'.*'entry/mask'.*`key`"):
        load_images(path)
    assert_array_equal(load_images(path, key="entry/data/data"), FRAMES)


@KINDS
def test_lost_frames_are_neither_zeros_nor_the_mask(kind, tmp_path):
    path = write_scan(tmp_path, kind)
    (tmp_path / "frames.h5").unlink()
    with pytest.raises(ValueError, match="'entry/data.*other files, which are missing"):
        load_images(path)
    with h5py.File(path, "a") as file:
        file["entry/mask"] = np.ones((4, 5))
    with pytest.raises(ValueError, match="several arrays"):
        load_images(path)
    assert load_images(path, key="entry/mask").all()


def test_a_source_that_ends_early_is_noticed(tmp_path):
    path = write_scan(tmp_path, "virtual")
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["data"] = FRAMES[:2]
    with pytest.raises(ValueError, match="incomplete"):
        load_images(path)


def test_a_view_of_the_files_own_frames_is_no_second_array(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["data"] = FRAMES
        virtual(file, "view", ".")
    for key in None, "view":
        assert_array_equal(load_images(tmp_path / "a.h5", key=key), FRAMES)


def test_raw_bytes_of_another_file_are_not_read(tmp_path):
    FRAMES.tofile(raw := tmp_path / "raw")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", FRAMES.shape, "u2", external=str(raw))
    with pytest.raises(ValueError, match="raw bytes"):
        load_images(tmp_path / "a.h5")
    with h5py.File(tmp_path / "a.h5", "a") as file:
        file["flat"] = FRAMES[0]
    with pytest.raises(ValueError, match="several arrays"):
        load_images(tmp_path / "a.h5")


@KINDS
def test_a_folder_gives_each_frame_once(kind, tmp_path):
    write_scan(tmp_path, kind)
    if kind != "nested":
        (tmp_path / "middle.h5").unlink()
    assert_array_equal(load_images(tmp_path), FRAMES)


def test_the_mask_is_not_taken_for_a_view_of_hidden_frames_or_a_dangling_link(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["raw"] = FRAMES
        virtual(file, "data", ".", "raw")
    for link in h5py.ExternalLink("a.h5", "data"), h5py.SoftLink("/gone"):
        with h5py.File(tmp_path / "scan.nxs", "w") as file:
            file["data"], file["mask"] = link, FRAMES[0]
        with pytest.raises(ValueError, match="'data'.*'mask'"):
            load_images(tmp_path / "scan.nxs")
    with pytest.raises(ValueError, match="missing"):
        load_images(tmp_path / "scan.nxs", key="data")


@pytest.mark.parametrize("lengths", [(3, 3), (3, 2), (2, 3), (3, 1)])
def test_growing_sources_that_take_turns_may_leave_no_hole(lengths, tmp_path):
    layout = h5py.VirtualLayout((6, 4, 5), "u2", maxshape=(None, 4, 5))
    for turn, length in enumerate(lengths):
        with h5py.File(tmp_path / f"{turn}.h5", "w") as file:
            data = file.create_dataset("d", data=FRAMES[:length], maxshape=(None, 4, 5))
            source = h5py.VirtualSource(data)
        layout[turn : h5py.h5s.UNLIMITED : 2] = source[: h5py.h5s.UNLIMITED]
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        file.create_virtual_dataset("data", layout)
    if lengths in ((3, 3), (3, 2)):
        expected = FRAMES.repeat(2, axis=0)[: sum(lengths)]
        assert_array_equal(load_images(tmp_path / "scan.nxs"), expected)
    else:
        with pytest.raises(ValueError, match="incomplete"):
            load_images(tmp_path / "scan.nxs")


def test_more_sources_than_may_be_open_are_refused(tmp_path, monkeypatch):
    resource, path = pytest.importorskip("resource"), write_scan(tmp_path, "nested")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (4, 4))
    with pytest.raises(ValueError, match="3 files.*ulimit -n"):
        load_images(path)
