"""Stacks: the same results anywhere, and none lost."""

import concurrent.futures as futures
import functools
import multiprocessing
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import odl
import pytest
from problems import WEIGHTS, Counted, blob_prior, blobs, error, scan

import odl_ddirli as dd
from odl_ddirli.core.compat import tomo
from odl_ddirli.reconstruction import plan, workers

OP = scan(angles=12)
EXACT = np.array([OP(image).asarray() for image in blobs((16, 16), 20, seed=3)])
STACK = EXACT + 0.05 * np.random.default_rng(0).standard_normal(EXACT.shape, "float32")
OPTIONS = {"noise_std": 0.05, "bounds": (0, None), "weights": WEIGHTS}


def many(stack=STACK, op=OP, **options):
    return dd.reconstruct_many(op, stack, blob_prior(), **OPTIONS | options)


def images(results):
    return np.array([result.x.asarray() for result in results])


@functools.cache
def serial():
    return images(many())


@pytest.fixture
def solved(monkeypatch):
    """The sizes of the batches that were solved in this process."""
    sizes, solve = [], plan.Plan.solve
    monkeypatch.setattr(
        plan.Plan, "solve", lambda p, d: sizes.append(len(d)) or solve(p, d)
    )
    return sizes


@pytest.mark.parametrize(
    ("op", "prior", "noise_std"),
    [
        (OP, blob_prior, 0.05),
        (OP, blob_prior, None),
        (OP, None, None),
        (dd.schlieren_operator(OP), None, 0.5),
    ],
)
def test_each_slice_is_what_reconstruct_gives(op, prior, noise_std):
    stack = (STACK if op.is_linear else STACK**2)[:3] * np.array(
        [1, 1, 0.01], "float32"
    )[:, None, None]
    options = OPTIONS | {"noise_std": noise_std}
    together = dd.reconstruct_many(op, stack, prior and prior(), **options)
    for data, result in zip(stack, together, strict=True):
        alone = dd.reconstruct(op, data, prior and prior(), **options)
        assert error(result.x, alone.x) < 1e-3
        assert abs(result.iterations - alone.iterations) <= 2
    assert len({result.iterations for result in together}) > 1


def test_weights_are_chosen_once_and_travel_with_the_plan(monkeypatch):
    calls, calibrate = [], plan.calibrate
    monkeypatch.setattr(plan, "calibrate", lambda *a: calls.append(1) or calibrate(*a))

    class Inline(futures.Executor):
        """Pickles nothing itself, but is served like a pool of one process."""

        _max_workers, parcels = 1, []

        def submit(self, function, token, parcel, *arguments):
            self.parcels.append(parcel is not None)
            future = futures.Future()
            future.set_result(function(token, parcel, *arguments))
            if len(self.parcels) == 2:
                workers._plans.clear()  # The worker was replaced.
            return future

    results = many(
        executor=Inline(),
        weights={"mix": (1, 0, 0), "patch": 1, "gaussian": 0, "finest": 0.03},
    )
    assert len(calls) == 1 and all(result.parameters["fits_data"] for result in results)
    assert Inline.parcels == [True, False, False, True]


def test_thread_pool():
    with futures.ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(images(many(executor=pool)), serial())


def test_process_pool_with_a_plain_ray_transform_whose_adjoint_was_used():
    op = tomo.RayTransform(OP.domain, OP.geometry, impl="astra_cpu")
    op.adjoint(op.range.one())
    with futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        results = many(op=op, executor=pool)
    np.testing.assert_allclose(images(results), serial(), atol=1e-3)
    assert results[0].x in op.domain


def test_dask_cluster_loses_a_worker_in_mid_run():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        pids = client.run(os.getpid)
        killed = []

        class Killing:
            """Kills a busy worker when the first images arrive."""

            shape, dtype = (40, 16, 16), np.dtype("float32")
            values = np.zeros(shape, dtype)

            def __setitem__(self, index, value):
                if not killed:
                    busy = max(pids, key=lambda name: len(client.processing()[name]))
                    killed.append(os.kill(pids[busy], signal.SIGKILL))
                self.values[index] = value

        stack, expected = (
            np.concatenate([STACK, STACK]),
            np.zeros(Killing.shape, "float32"),
        )
        many(stack, executor=client, out=Killing())
        assert set(client.run(os.getpid).values()) != set(pids.values())
    many(stack, out=expected)
    np.testing.assert_array_equal(Killing.values, expected)


@pytest.mark.parametrize(
    ("source", "target"),
    [("memmap", "hdf5"), ("hdf5", "zarr"), ("zarr", "memmap"), ("dask", "memmap")],
)
def test_arrays_on_disk_and_their_journal(source, target, store, solved):
    expected = serial()
    stack, out = store(source, STACK), store(target, np.zeros((20, 16, 16), "float32"))
    first = many(stack, out=out)
    np.testing.assert_array_equal(out[...], expected)
    assert first[0].x is None

    out[9] = 0
    solved.clear()
    second = many(stack, out=out)
    assert solved == [8]
    np.testing.assert_array_equal(out[...], expected)
    np.testing.assert_equal([vars(r) for r in second], [vars(r) for r in first])


def test_other_data_or_settings_are_not_taken_from_the_journal(store, solved):
    out = store("memmap", np.zeros((2, 16, 16)))
    many(STACK[:2], out=out)
    many(STACK[2:4], out=out)
    many(STACK[2:4], out=out, noise_std=0.06)
    many(STACK[2:4], out=out, noise_std=0.06, bounds=(0, 2))
    assert solved == [2] * 4


KILLED_RUN = """
import os, sys, numpy as np, odl_ddirli as dd
from odl_ddirli.reconstruction.output import Output
from test_reconstruct_many import OP, OPTIONS, STACK
record = Output.record
Output.record = lambda *arguments: (record(*arguments), os._exit(9))
out = np.load(sys.argv[1], mmap_mode="r+")
dd.reconstruct_many(OP, STACK, dd.load(sys.argv[2]), out=out, **OPTIONS)
"""


def test_a_killed_run_goes_on(store, solved, tmp_path):
    expected, out = serial(), store("memmap", np.zeros((20, 16, 16), "float32"))
    dd.save(blob_prior(), tmp_path / "prior.npz")
    command = [sys.executable, "-c", KILLED_RUN, out.filename, tmp_path / "prior.npz"]
    assert subprocess.run(command, cwd=Path(__file__).parent).returncode == 9
    solved.clear()
    many(out=out)
    assert len(solved) == 2
    np.testing.assert_array_equal(out, expected)


def test_bad_slices_are_named_and_the_others_kept():
    stack = list(STACK[:10])
    stack[3], stack[8], stack[9] = STACK[3] * np.nan, STACK[8].T, STACK[9] + np.inf
    out = np.zeros((10, 16, 16))
    with pytest.warns(dd.SolverWarning, match="3 of 10 slices failed: 3, 8, 9"):
        results = many(stack, out=out)
    assert results[3].stop_reason == "failed" and "stack[3]" in results[3].message
    good = [0, 1, 2, 4, 5, 6, 7]
    np.testing.assert_allclose(out[good], serial()[good], atol=1e-3)
    assert np.isnan(out[[3, 8, 9]]).all()


def test_an_operator_that_raises_costs_only_that_slice():
    class Fragile(Counted):
        def _call(self, x):
            if x.norm() > 1e3:
                raise FloatingPointError("out of range")
            return self.op(x)

    op = Fragile(OP)
    with pytest.warns(dd.SolverWarning, match="failed: 1.*out of range"):
        results = dd.reconstruct_many(op, [STACK[0], 1e6 * STACK[1]], noise_std=0.05)
    assert results[0].parameters["fits_data"] and results[1].x is None


def test_empty_stack_and_progress(capsys):
    assert many(STACK[:0], progress=False) == []
    many(STACK[:2])
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"executor": 4}, "`executor`"),
        ({"stack": np.moveaxis(STACK, 0, -1)}, "`stack`.*first axis"),
        ({"out": np.zeros((19, 16, 16))}, "`out` must be"),
        ({"out": np.zeros((20, 16, 16), "uint8")}, "`out` has dtype"),
        ({"out": np.broadcast_to(0.0, (20, 16, 16))}, "`out` cannot be written"),
        ({"journal": "somewhere"}, "`journal`"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        many(**change)


def test_the_stack_is_never_overwritten():
    stack = blobs((16, 16), 2)
    with pytest.raises(ValueError, match="`out` is `stack`"):
        many(stack, odl.IdentityOperator(OP.domain), out=stack[::-1])
