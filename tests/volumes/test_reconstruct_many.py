"""Stacks: what `reconstruct` gives, the same on any executor."""

import concurrent.futures as futures
import functools
import gc
import multiprocessing
import os
import signal
import threading
import warnings
import weakref

import numpy as np
import odl
import pytest
import scipy.ndimage
from problems import Counted, blob_prior, blobs, error, scan

import odl_ddirli as dd
from odl_ddirli.core.compat import IS_ODL_1, to_numpy, tomo
from odl_ddirli.core.running.threads import limit_threads, thread_count
from odl_ddirli.reconstruction.fitting.problem import Problem, Request
from odl_ddirli.volumes import tasks, workers

OP = scan()
EXACT = np.array([OP(image).asarray() for image in blobs((16, 16), 18, seed=3)])
STACK = EXACT + 0.05 * np.random.default_rng(0).standard_normal(EXACT.shape, "float32")
# With the weight given, fewer trials run.
OPTIONS = {"noise_std": 0.05, "bounds": (0, None), "weights": {"tv": 0.5}}
L1 = (odl.functionals if IS_ODL_1 else odl.solvers).L1Norm

pytestmark = pytest.mark.filterwarnings("ignore::odl_ddirli.SolverWarning")


def many(stack=STACK, op=OP, **options):
    return dd.reconstruct_many(op, stack, **OPTIONS | options)


def images(results):
    return np.array([to_numpy(result.x) for result in results])


@functools.cache
def serial():
    with limit_threads(1):
        return images(many())


def smooth(image, level):
    return scipy.ndimage.gaussian_filter(image, min(1, 10 * level))


@pytest.fixture
def in_batches(monkeypatch):
    """Solve even a few slices together."""
    monkeypatch.setattr("odl_ddirli.volumes.many.batch_length", lambda *arguments: 4)


@pytest.mark.parametrize(
    ("op", "prior", "noise_std"),
    [
        (OP, blob_prior, 0.05),
        (OP, blob_prior, None),
        (OP, lambda: None, None),
        (OP, lambda: smooth, np.linspace(0.04, 0.06, STACK.shape[2])),
        (OP, lambda: L1(OP.domain), 0.05),
        (dd.schlieren_operator(OP), lambda: None, 0.5),
    ],
)
def test_each_slice_is_what_reconstruct_gives(op, prior, noise_std, in_batches):
    stack = [STACK[0], 0.01 * STACK[1], 0 * STACK[2], STACK[3] - EXACT[3]]
    stack = stack if op.is_linear else STACK[:2] ** 2
    options = OPTIONS | {"noise_std": noise_std, "prior": prior(), "weights": None}
    for data, result in zip(stack, many(stack, op, **options), strict=True):
        alone = dd.reconstruct(op, data, **options)
        assert (result.x - alone.x).norm() <= 0.01 * alone.x.norm()
        assert result.parameters["fits_data"] == alone.parameters["fits_data"]
        assert result.maps.keys() == alone.maps.keys()


@pytest.mark.parametrize("kind", ["array", "list", "hdf5", "dask", "one number each"])
def test_each_slice_has_its_own_noise(kind, store, in_batches):
    doses = np.array([300, 3000, 30_000])[:, None]
    counts = np.random.default_rng(1).poisson(
        doses * np.exp(-EXACT[:3].swapaxes(0, 1) / 4)
    )
    flat = doses * np.ones(counts.shape[1:])
    stack, std = (a.swapaxes(0, 1) for a in dd.sinogram_from_counts(counts, flat))
    stack[1, 5], std[1, 5] = np.nan, np.inf
    if kind == "one number each":
        stack, std = STACK[:3], np.array([0.05, 0.1, 0.5])[:, None, None]
    given = list(std) if kind == "list" else std
    given = store(kind, std) if kind in ("hdf5", "dask") else given
    for data, own, result in zip(stack, std, many(stack, noise_std=given), strict=True):
        alone = dd.reconstruct(OP, data, **OPTIONS | {"noise_std": own})
        assert error(result.x, alone.x) < 0.01
        assert result.parameters["noise_std"] == pytest.approx(
            alone.parameters["noise_std"]
        )


@pytest.mark.parametrize("container", [np.ma.array, list])
def test_masked_samples_are_left_out_whatever_they_hold(container, in_batches):
    stack = np.ma.array(STACK[:3], copy=True)
    stack[1, 4, 8:12] = -999, np.nan, np.inf, 1e9
    stack[1, 4, 8:12] = stack[2] = np.ma.masked
    whole, masked, hidden = many(container(stack), screen=False)
    assert error(whole.x, OP.domain.element(serial()[0])) < 0.01
    alone = dd.reconstruct(OP, stack[1], screen=False, **OPTIONS)
    assert error(masked.x, alone.x) < 0.01 and masked.parameters["fits_data"]
    assert hidden.stop_reason == "failed" and "masked" in hidden.message


def test_thread_pool():
    with futures.ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(images(many(executor=pool)), serial())


def test_process_pool_with_a_plain_ray_transform_whose_adjoint_was_used():
    op = tomo.RayTransform(OP.domain, OP.geometry, impl="astra_cpu")
    op.adjoint(op.range.one())
    with futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        results = many(op=op, executor=pool)
    np.testing.assert_allclose(images(results), serial(), atol=1e-3)
    assert results[0].x in op.domain


class Inline(futures.Executor):
    """Is served like a pool of one process, which is replaced after two batches."""

    _max_workers = 1

    def __init__(self):
        self.parcels = []

    def submit(self, function, token, parcel, task):
        self.parcels.append(parcel is not None)
        future = futures.Future()
        future.set_result(function(token, parcel, task))
        if len(self.parcels) == 2:
            tasks._problems.clear()
        return future


@pytest.mark.parametrize("prior", [smooth, L1(OP.domain)])
def test_the_problem_travels_once_to_each_worker(prior, store):
    options = {
        "prior": prior,
        "x0": OP.domain.one(),
        "bounds": (OP.domain.zero(), 2),
        "noise_std": store("hdf5", np.full(OP.range.shape, 0.05)),
    }
    pool = Inline()
    results = many(STACK[:3], executor=pool, **options)
    assert pool.parcels == [True, False, False, True]
    np.testing.assert_array_equal(images(results), images(many(STACK[:3], **options)))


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

            shape, dtype = (18, 16, 16), np.dtype("float32")
            values = np.zeros(shape, dtype)

            def __setitem__(self, index, value):
                if not killed:
                    busy = max(pids, key=lambda name: len(client.processing()[name]))
                    killed.append(os.kill(pids[busy], signal.SIGKILL))
                self.values[index] = value

        many(executor=client, out=Killing())
    assert killed
    np.testing.assert_array_equal(Killing.values, serial())


def test_ctrl_c_ends_the_threads_too():
    steps, interrupted = [], threading.Event()

    def denoise(image, level):
        steps.append(level)
        if len(steps) == 3:
            signal.raise_signal(signal.SIGINT)
            assert interrupted.wait(20)
        return image

    with futures.ThreadPoolExecutor(1) as pool:
        with pytest.raises(KeyboardInterrupt):
            many(STACK[:3], prior=denoise, executor=pool)
        interrupted.set()
    assert len(steps) == 3


@pytest.mark.parametrize(
    ("count", "prior", "threads"), [(1, None, [4]), (2, None, [2, 2]), (2, smooth, [4])]
)
def test_few_slices_use_all_cores(count, prior, threads, monkeypatch):
    seen, together, solve = {}, threading.Barrier(len(threads)), tasks.solve

    def watched(*arguments):
        seen[threading.get_ident()] = thread_count()
        together.wait(20)
        return solve(*arguments)

    monkeypatch.setattr(tasks, "solve", watched)
    with limit_threads(4):
        many(STACK[:count], prior=prior)
    assert list(seen.values()) == threads


def test_large_slices_go_alone_and_only_as_many_as_memory_holds(monkeypatch):
    def problem(size):
        op = odl.IdentityOperator(odl.rn(size))
        return Problem(Request(op, None, None, None, None, None, None, True))

    monkeypatch.setattr(workers, "_BATCH_ENTRIES", 64)
    lengths = [workers.batch_length(problem(size), 1000) for size in (4, 8, 9)]
    assert lengths == [8, 4, 1]

    threads, solve = set(), tasks.solve
    monkeypatch.setattr(workers, "available_bytes", lambda: 10_000)
    monkeypatch.setattr(
        tasks, "solve", lambda *a: threads.add(threading.current_thread()) or solve(*a)
    )
    with limit_threads(4):
        many(STACK[:2])
    assert threads == {threading.current_thread()}


def test_bad_slices_are_named_and_the_others_kept(in_batches):
    stack, std = list(STACK[:6]), np.full((6, 1, 1), 0.05)
    stack[1], stack[4], std[5] = STACK[1] * np.nan, STACK[4].T, -1
    out = np.zeros((6, 16, 16))
    with pytest.warns(dd.SolverWarning, match="3 of 6 slices failed: 1, 4, 5"):
        results = many(stack, out=out, noise_std=std)
    assert results[1].stop_reason == "failed" and "stack[1]" in results[1].message
    assert "noise_std" in results[5].message
    np.testing.assert_allclose(out[[0, 2, 3]], serial()[[0, 2, 3]], atol=0.01)
    assert np.isnan(out[[1, 4, 5]]).all()
    assert results[0].x is None and not results[0].maps


def test_an_operator_that_raises_costs_only_that_slice(in_batches):
    class Fragile(Counted):
        def _call(self, x):
            if x.norm() > 1e4:
                raise FloatingPointError("out of range")
            return self.op(x)

    op = Fragile(dd.precompute(OP))
    with pytest.warns(dd.SolverWarning, match="failed: 1.*out of range"):
        results = many([STACK[0], 1e7 * STACK[1]], op)
    assert results[0].parameters["fits_data"] and results[1].x is None


@pytest.mark.parametrize("offsets", [[0, 0, 0], [2, 2, 2], [1.5, 3, 4.5]])
def test_a_misplaced_axis_gets_one_warning_with_one_offset(offsets):
    space, angles = scan(32).domain, np.arange(48) * np.pi / 48
    scanner = functools.partial(dd.ray_transform, space, angles, detector_width=49)
    stack = [
        scanner(detector_offset=offset)(image).asarray()
        for offset, image in zip(offsets, blobs((32, 32), 3), strict=True)
    ]
    stack = np.random.default_rng(0).normal([0 * stack[0], *stack], 0.05)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        many(stack, scanner())
    told = [str(w.message) for w in caught if w.category is dd.SolverWarning]
    assert len(told) == any(offsets)
    for message in told:
        (offset,) = message.split("detector_offset=")[1:]
        assert float(offset.split(")")[0]) == pytest.approx(offsets[1], abs=0.1)
        assert ("tilted" in message) == (len(set(offsets)) > 1)


def test_progress_is_quiet_in_a_pipe(capsys):
    assert many(STACK[:0]) == []
    many(STACK[:2])
    assert capsys.readouterr().err == ""
    many(STACK[:2], progress=True)
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize("with_prior", [False, True])
def test_the_operator_is_freed_without_the_garbage_collector(with_prior, tmp_path):
    prior = blob_prior() if with_prior else None
    calls = [
        lambda op: dd.reconstruct(op, STACK[0], prior),
        lambda op: dd.reconstruct(op, np.roll(STACK[0], 2), prior),
        lambda op: many(STACK[:1], op, out=np.zeros((1, 16, 16)), journal=tmp_path),
    ]
    gc.disable()
    try:
        for call in calls:
            op = dd.precompute(scan())
            call(op)
            reference = weakref.ref(op)
            del op
            assert reference() is None
    finally:
        gc.enable()


@pytest.mark.skipif(not IS_ODL_1, reason="ODL 0.8 has no PyTorch spaces")
@pytest.mark.parametrize("kind", ["none", "learned", "denoiser", "functional"])
def test_pytorch_spaces_give_numpys_images(kind, tmp_path):
    torch = pytest.importorskip("torch")
    stack = np.random.default_rng(0).normal(blobs((16, 16), 2, seed=5), 0.05)

    def run(impl, convert):
        space = odl.uniform_discr([-8, -8], [8, 8], (16, 16), impl=impl)
        op = odl.ScalingOperator(space, 2.0)
        prior = {"denoiser": smooth, "functional": L1(space)}.get(kind)
        if kind == "learned":
            prior = dd.learn_prior(convert(blobs((16, 16), 10)), space=space)
        options = {"prior": prior, "noise_std": convert(np.full((2, 1, 1), 0.1))}
        results = many(convert(2 * stack), op, executor=Inline(), **options)
        out = np.zeros((2, 16, 16))
        many(convert(2 * stack), op, out=out, journal=tmp_path / impl, **options)
        alone = dd.reconstruct(op, space.element(2 * stack[0]), prior, **OPTIONS)
        assert alone.x in space and results[0].x in space
        assert len(list((tmp_path / impl).iterdir())) == 2
        return np.concatenate([images([*results, alone]), out])

    expected = run("numpy", np.asarray)
    np.testing.assert_allclose(run("pytorch", torch.as_tensor), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"executor": 4}, "`executor`"),
        ({"executor": Inline(), "prior": lambda u, level: u}, "`prior`.*be sent"),
        ({"stack": np.moveaxis(STACK, 0, -1)}, "`stack`.*first axis"),
        ({"noise_std": np.ones(18)}, r"per slice, reshape it to \(18, 1, 1\)"),
        ({"noise_std": np.ones((17, 1, 1))}, "`noise_std`.*18 slices"),
        ({"noise_std": np.ones((18, 3, 1))}, "`noise_std`.*18 slices"),
        ({"screen": "no"}, "`screen`"),
        ({"progress": "no"}, "`progress`"),
        ({"out": "volume.npy"}, "`out` must be"),
        ({"out": np.zeros((19, 16, 16))}, "`out` must be"),
        ({"out": np.zeros((18, 16, 16), "uint8")}, "`out` has dtype"),
        ({"out": np.broadcast_to(0.0, (18, 16, 16))}, "`out` cannot be written"),
        ({"journal": "somewhere"}, "`journal`"),
        ({"journal": True, "out": np.zeros((18, 16, 16))}, "`journal`"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        many(**change)
