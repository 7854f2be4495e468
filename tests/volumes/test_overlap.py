"""`out` never overwrites what is read, however either array was reached."""

import numpy as np
import odl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odl_ddirli as dd
from odl_ddirli.volumes.arrays.overlap import overlap

OP = odl.IdentityOperator(odl.rn(6))
VALUES = np.arange(12.0).reshape(2, 6) + 1


def assert_is_refused(stack, out, other):
    with pytest.raises(ValueError, match="`out` is `stack`"):
        dd.reconstruct_many(OP, stack, noise_std=0.1, out=out)
    assert not overlap(other, stack)


def test_two_maps_of_one_file_are_compared_exactly(store):
    numbers = store("memmap", np.arange(48).reshape(8, 6))
    again = np.load(numbers.filename, mmap_mode="r")

    @given(st.tuples(st.slices(8), st.slices(6)), st.tuples(st.slices(8), st.slices(6)))
    def check(first, second):
        is_shared = bool(np.intersect1d(numbers[first], again[second]).size)
        assert overlap(numbers[first], again[second]) == is_shared

    check()


def test_parts_of_a_memory_map(store):
    both = store("memmap", np.concatenate([VALUES, VALUES]))
    again = np.load(both.filename, mmap_mode="r")
    elements = [OP.range.element(np.asarray(row)) for row in both[:2]]
    for stack in both[:2], again[:2], list(both[:2]), elements:
        assert_is_refused(stack, both[1:3], both[2:])
    with pytest.raises(ValueError, match="`out` is `noise_std`"):
        dd.reconstruct_many(OP, VALUES, noise_std=again[:2], out=both[:2])
    np.testing.assert_array_equal(both, [*VALUES, *VALUES])


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_zarr_array_by_its_group_its_path_or_a_link(tmp_path, monkeypatch):
    zarr = pytest.importorskip("zarr")
    monkeypatch.chdir(tmp_path)
    zarr.save_group("scan", **{"raw/data": VALUES, "raw/copy": VALUES})
    zarr.consolidate_metadata("scan")
    (tmp_path / "link").symlink_to(tmp_path / "scan/raw")
    group = zarr.open_group(str(tmp_path / "scan"), mode="r+")
    for stack in (
        zarr.open_group("scan", mode="r")["raw/data"],
        zarr.open_consolidated("scan", mode="r")["raw/data"],
        zarr.open_array("scan/raw/data", mode="r"),
        zarr.open_array("link/data", mode="r"),
        zarr.open_array(f"file://{tmp_path}/scan/raw/data", mode="r"),
    ):
        assert_is_refused(stack, group["raw/data"], group["raw/copy"])


def test_a_zarr_array_in_memory():
    zarr = pytest.importorskip("zarr")
    out, other = zarr.array(VALUES), zarr.array(VALUES)
    assert_is_refused(zarr.open_array(out.store, mode="r"), out, other)


def test_an_hdf5_dataset_by_another_name_or_through_a_virtual_one(tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "a", "w") as file, h5py.File(tmp_path / "b", "w") as top:
        file["data"], file["copy"] = VALUES, VALUES
        file["second"], top["link"] = file["data"], h5py.ExternalLink("a", "data")
        layout = h5py.VirtualLayout(VALUES.shape, float)
        layout[:] = h5py.VirtualSource("a", "data", VALUES.shape)
        top.create_virtual_dataset("virtual", layout)
        for stack in file["second"], top["link"], top["virtual"]:
            assert_is_refused(stack, file["data"], file["copy"])


@pytest.mark.parametrize("kind", ["zarr", "hdf5"])
def test_an_array_behind_dask(kind, store):
    dask, lazy = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    out, other = store(kind, VALUES), store(kind, VALUES)
    whole = lazy.from_array(out, chunks=1)
    delayed = lazy.from_delayed(dask.delayed(lambda: out[:])(), out.shape, float)
    for stack in whole, -np.log(whole[::-1]), list(whole), delayed:
        assert_is_refused(stack, out, other)
    assert not overlap(out, whole.persist(scheduler="synchronous"))


@pytest.mark.parametrize("kind", ["zarr", "memmap"])
def test_a_task_that_reads_by_a_path_or_a_global_name(kind, store, tmp_path):
    dask, lazy = pytest.importorskip("dask"), pytest.importorskip("dask.array")
    out, other = store(kind, VALUES), store(kind, VALUES)
    load = np.load if kind == "memmap" else pytest.importorskip("zarr").load
    by_name = eval("lambda: scan[:]", {"scan": out})
    for task in dask.delayed(load)(tmp_path / "array0"), dask.delayed(by_name)():
        assert_is_refused(lazy.from_delayed(task, out.shape, float), out, other)
