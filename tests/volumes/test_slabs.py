"""A 3-D scan in slabs, against the whole solve."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import odl
import pytest
from cone_scans import BALLS, scan, scanner

import odl_ddirli as dd
from odl_ddirli.projectors.backend import volume_rays
from odl_ddirli.reconstruction.spatial import memory
from odl_ddirli.reconstruction.spatial.window import Window
from odl_ddirli.volumes import slabs

OPTIONS = {"bounds": (0, None), "slab_slices": 16}


@pytest.fixture(scope="module")
def tall():
    space = odl.uniform_discr([-1, -1, -3], [1, 1, 3], (14, 14, 42), dtype="float32")
    radii = {"source_radius": 12, "detector_radius": 4}
    op = dd.ray_transform(space, np.arange(20) * np.pi / 10, **radii)
    balls = [
        ((x, y, z + up), r, d)
        for (x, y, z), r, d in BALLS
        for up in (-1.7, -0.7, 0.9, 2)
    ]
    truth, data = scan(op, balls)
    return op, truth, data, dd.reconstruct(op, data, **OPTIONS)


@pytest.mark.parametrize("options", [{}, {"pitch": 1.5}, {"detector_tilt": 0.2}])
def test_a_window_has_all_rays_of_its_core_and_all_slices_of_its_rays(options):
    space = odl.uniform_discr([-1, -1, -3], [1, 1, 3], (10, 10, 60), dtype="float32")
    radii = {"source_radius": 6, "detector_radius": 2}
    op = dd.ray_transform(space, np.arange(40) * np.pi / 5, **radii, **options)
    window = Window.of(volume_rays(op).heights(), range(38, 44), range(60))
    rays = np.zeros(op.range.shape)
    rays[np.ix_(window.views, range(rays.shape[1]), window.rows)] = 1
    core = np.broadcast_to(np.isin(range(60), window.core), space.shape)
    assert not (op(core * 1.0).asarray() * (1 - rays)).any()
    assert set(np.nonzero(op.adjoint(rays).asarray())[2]) <= set(window.slices)
    assert not rays.all()


def test_no_seam_shows(tall):
    op, truth, data, result = tall
    whole = dd.reconstruct(op, data, bounds=(0, None)).x.asarray()
    assert result.parameters["slabs"] == 3 and not result.maps
    gaps = (result.x.asarray() - whole).std(axis=(0, 1))
    assert gaps.max() < 0.25 * (whole - truth).std()


def test_slabs_read_only_their_rows_and_a_journal_skips_those_finished(
    tall, store, monkeypatch
):
    op, _, data, _ = tall
    out, rows, solved = store("memmap", np.zeros(op.domain.shape, "f")), [], []

    class OnDisk:
        shape, dtype = data.shape, data.dtype

        def __getitem__(self, index):
            rows.append(data[index].size / data.size)
            return data[index]

    def solve(piece, *rest):
        if len(solved) == 2:
            solved.append(None)
            raise KeyboardInterrupt
        solved.append(piece.window.core.start)
        return original(piece, *rest)

    original = slabs.solve_slab
    monkeypatch.setattr(slabs, "solve_slab", solve)
    monkeypatch.setattr("odl_ddirli.reconstruction.spatial.choice._VOXELS", 1)
    with pytest.raises(KeyboardInterrupt):
        dd.reconstruct(op, OnDisk(), out=out, **OPTIONS)
    assert max(rows) < 0.75
    out[0, 0, 0] = 7  # The first slab is no longer what the journal saw.
    result = dd.reconstruct(op, OnDisk(), out=out, **OPTIONS)
    assert solved == [0, 16, None, 0, 32]
    assert result.x is None and result.parameters["fits_data"]
    np.testing.assert_array_equal(out, dd.reconstruct(op, data, **OPTIONS).x.asarray())


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_an_executor_changes_no_bit(tall, store, pool):
    op, _, data, wanted = tall
    kind = "zarr" if pool is ThreadPoolExecutor else "hdf5"
    out = store(kind, np.zeros(op.domain.shape, "f"))
    with pool(2) as executor:
        dd.reconstruct(op, store(kind, data), out=out, executor=executor, **OPTIONS)
    np.testing.assert_array_equal(out[...], wanted.x.asarray())


def test_a_volume_that_does_not_fit_is_refused_at_once_with_what_would(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 2e11)
    op = scanner(90, 3000, source_radius=30, detector_radius=15)
    data = np.broadcast_to(np.float32(0), op.range.shape)
    with pytest.raises(MemoryError, match=r"pass `out`.* slabs of \d+ slices"):
        dd.reconstruct(op, data)
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e9)
    with pytest.raises(MemoryError, match="available; bin the voxels"):
        dd.reconstruct(op, data)


def test_bad_arguments_are_named_before_anything_is_written(tall):
    op, _, data, _ = tall
    out = np.zeros(op.domain.shape, "f")
    for options, word in [
        ({"out": out[1:]}, "`out` must be an array of shape"),
        ({"out": out, "x0": out}, "`out` is `x0`"),
        ({"journal": "folder"}, "give `out` too"),
        ({"slab_slices": 0}, "slab_slices"),
        ({"out": out, "callback": print}, "no `callback`"),
    ]:
        with pytest.raises(ValueError, match=word):
            dd.reconstruct(op, data, **options)
    with pytest.raises(ValueError, match="3-D ray transform"):
        dd.reconstruct(odl.IdentityOperator(op.domain), out, out=out.copy())
    assert not out.any()
