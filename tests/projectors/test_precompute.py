"""`precompute`, against ODL's transform and ASTRA's own matrix."""

import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import astra
import numpy as np
import odl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from odl_ddirli.core.compat import astra_geometries, tomo
from odl_ddirli.core.running.pool import run_on_threads
from odl_ddirli.core.running.threads import limit_threads
from odl_ddirli.projectors import acceleration, choice
from odl_ddirli.projectors.acceleration import precompute
from odl_ddirli.projectors.geometry import ray_transform
from odl_ddirli.projectors.schlieren import schlieren_operator as schlieren
from odl_ddirli.projectors.version_1.journals import with_stored_weights


def odl_transform(
    shape=(12, 12),
    degrees=range(0, 180, 15),
    cells=19,
    cell=1.0,
    shift=0.0,
    source=None,
    pixel=0.5,
    centre=(0, 0),
    dtype="float32",
    **kwargs,
):
    """ODL's own transform; lengths are in pixels."""
    half, centre = np.array(shape) / 2, np.array(centre)
    corners = pixel * (centre - half), pixel * (centre + half)
    space = odl.uniform_discr(*corners, shape, dtype=dtype)
    angles = np.deg2rad(degrees)
    views = odl.nonuniform_partition(
        angles, min_pt=angles[0] - 0.1, max_pt=angles[-1] + 0.1
    )
    ends = pixel * (shift + np.array([-0.5, 0.5]) * cells * cell)
    detector = odl.uniform_partition(*ends, cells)
    if source is None:
        geometry = tomo.Parallel2dGeometry(views, detector)
    else:
        geometry = tomo.FanBeamGeometry(views, detector, pixel * source, pixel * 10)
    return tomo.RayTransform(space, geometry, **{"impl": "astra_cpu"} | kwargs)


def noise(space, seed=0):
    if isinstance(space, odl.ProductSpace):
        return space.element([noise(part, n) for n, part in enumerate(space)])
    return space.element(stack(space, 1, seed)[0])


def stack(space, count, seed=0):
    values = np.random.default_rng(seed).standard_normal((2, count, *space.shape))
    return (values[0] + 1j * values[1] if space.is_complex else values[0]).astype(
        space.dtype
    )


def assert_same_operator(fast, op, tolerance=1e-4):
    assert (fast.domain, fast.range) == (op.domain, op.range)
    x, y = noise(op.domain), noise(op.range)
    pairs = (
        (fast(x), op(x)),
        (fast.derivative(x).adjoint(y), op.derivative(x).adjoint(y)),
    )
    for actual, expected in pairs:
        assert (actual - expected).norm() <= tolerance * expected.norm()


@pytest.fixture(params=["numba", "astra"])
def backend(request):
    if request.param == "numba":
        pytest.importorskip("numba")
    else:
        request.getfixturevalue("no_numba")


@pytest.fixture
def no_numba(monkeypatch):
    for module in choice, acceleration:
        monkeypatch.setattr(module, "has_numba", lambda: False)


@pytest.fixture(scope="module")
def large():
    """Enough work for several threads."""
    return precompute(odl_transform((80, 72), range(0, 360, 3), 115, source=200))


SCANS = {
    "parallel, with ties": {"degrees": range(0, 360, 45)},
    "fan, with ties": {"degrees": range(0, 360, 45), "source": 30},
    "odd pixel count": {"shape": (7, 9), "cells": 12},
    "detector beside the image": {"shift": 90, "source": 30},
    "one view": {"degrees": [33]},
    "one cell": {"cells": 1},
    "fine cells": {"cells": 70, "cell": 0.23},
    "coarse cells": {"cells": 6, "cell": 3.7, "source": 40},
    "off centre": {"shape": (9, 14), "centre": (3, -2), "shift": 2.3, "source": 25},
    "source inside": {"source": 4},
    "more cells than 16 bits index": {"cells": 9000, "degrees": range(0, 180, 20)},
}


@pytest.mark.parametrize("scan", SCANS.values(), ids=SCANS)
def test_has_astras_matrix(scan, backend, request):
    op = odl_transform(**scan)
    volume, views = astra_geometries(op.domain, op.geometry)
    kernel = "line_fanflat" if "source" in scan else "linear"
    projector = astra.create_projector(kernel, views, volume)
    handle = astra.projector.matrix(projector)
    expected = astra.matrix.get(handle).toarray()
    astra.matrix.delete(handle)
    astra.projector.delete(projector)

    fast = precompute(op)
    columns = fast.apply_batch(np.eye(op.domain.size).reshape(-1, *op.domain.shape))
    # Stored weights are ASTRA's own, bit for bit. A long detector rounds more.
    tolerance = 0 if "scipy" in request.node.name else 1e-4 + 1e-7 * op.range.shape[1]
    actual = columns.reshape(op.domain.size, -1).T
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance)
    assert_same_operator(fast, op, tolerance + 2e-6)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    shape=st.tuples(st.integers(2, 40), st.integers(2, 40)),
    degrees=st.sets(st.integers(-360, 360), min_size=1, max_size=12).map(sorted),
    cells=st.integers(1, 60),
    cell=st.sampled_from([0.3, 0.5, 0.99, 1.0, 2**0.5, 2.0]),
    shift=st.floats(-5, 5),
    source=st.none() | st.floats(20, 5000),
    pixel=st.sampled_from([1e-3, 0.07, 1.0, 300.0]),
    centre=st.tuples(st.integers(-4, 4), st.integers(-4, 4)),
)
def test_the_weights_of_the_first_journals_equal_odl_on_any_scan(**scan):
    op = odl_transform(**scan)
    assert_same_operator(with_stored_weights(op), op, 2e-6)


@pytest.mark.parametrize("dtype", ["float64", "complex64"])
def test_other_dtypes(dtype, backend):
    fast, single = precompute(odl_transform(dtype=dtype)), odl_transform()
    for direction, peer in (fast, single), (fast.adjoint, single.adjoint):
        x = stack(direction.domain, 1)[0]
        real, imaginary = (
            peer(part.astype("f")).asarray() for part in (x.real, x.imag)
        )
        for actual in direction(x).asarray(), direction.apply_batch([x, x])[1]:
            assert actual.dtype == dtype
            np.testing.assert_allclose(actual, real + 1j * imaginary, atol=1e-4)


def test_adjoint_identity_holds_to_double_precision():
    pytest.importorskip("numba")
    space = odl.uniform_discr([-1, -1], [1, 1], (10, 10), nodes_on_bdry=True)
    op = ray_transform(space, [0, 0.3, 2], detector_offset=0.13)
    fast, x, y = precompute(op), noise(op.domain), noise(op.range)
    assert_same_operator(fast, op)
    assert fast(x).inner(y) == pytest.approx(x.inner(fast.adjoint(y)), rel=1e-12)


@pytest.mark.parametrize("count", [1, 3, 9])
@pytest.mark.parametrize("source", [None, 200])
def test_batch_and_threads_change_no_bit(source, count, backend):
    ray = precompute(odl_transform((80, 72), range(0, 360, 3), 115, source=source))
    for op in ray, ray.adjoint:
        slices = stack(op.domain, count)
        with limit_threads(1):
            expected = np.array([op(one).asarray() for one in slices])
        for threads in 1, 3:
            out = np.full((count, op.range.size), np.nan, "f")
            with limit_threads(threads):
                op.apply_rows(slices.reshape(count, -1), out)
            np.testing.assert_array_equal(out.reshape(expected.shape), expected)


def test_nan_stays_in_its_slice_and_its_call(large):
    for op in large, large.adjoint:
        slices = stack(op.domain, 3)
        expected = op.apply_batch(slices)
        rows, out = slices.reshape(3, -1).copy(), expected.reshape(3, -1).copy()
        rows[1] = np.nan
        op.apply_rows(rows, out)
        np.testing.assert_array_equal(out[::2].ravel(), expected[::2].ravel())
        np.testing.assert_array_equal(op.apply_batch(slices), expected)


def test_apply_rows_allocates_no_arrays(large):
    pytest.importorskip("numba")
    for op in large, large.adjoint:
        rows = stack(op.domain, 4).reshape(4, -1)
        out = np.empty((4, op.range.size), "f")
        op.apply_rows(rows, out)
        tracemalloc.start()
        op.apply_rows(rows, out)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < large.domain.size * 4
        assert rows.flags.writeable


def test_calls_from_many_threads(large):
    slices = stack(large.domain, 24)
    normal = large.adjoint * large
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(normal, slices)) == list(map(normal, slices))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_calls_from_other_processes(large, method):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"no {method} here")
    slices = stack(large.range, 1)
    expected = large.adjoint.apply_batch(slices)
    with multiprocessing.get_context(method).Pool(1) as pool:
        actual = pool.apply_async(large.adjoint.apply_batch, [slices]).get(120)
    np.testing.assert_array_equal(actual, expected)


def test_works_without_numba():
    script = """import sys; sys.modules['numba'] = None
import odl, odl_ddirli as tomo
space = odl.uniform_discr([-1, -1], [1, 1], (8, 8), dtype="float32")
print(tomo.precompute(tomo.ray_transform(space, 0))(space.one()).asarray().sum())
"""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment)
    assert float(output) == pytest.approx(16)


def test_a_pickle_made_with_numba_serves_a_machine_without(monkeypatch):
    op = odl_transform((7, 9))
    pickled = pickle.dumps(precompute(op))
    monkeypatch.setattr(choice, "has_numba", lambda: False)
    assert_same_operator(pickle.loads(pickled), op)


def test_a_helpers_error_reaches_the_caller():
    started = threading.Event()

    def work(worker):
        if worker:
            started.set()
            raise MemoryError
        started.wait(60)

    with pytest.raises(MemoryError):
        run_on_threads(work, 2)


EXPRESSIONS = {
    "back projection": lambda r: r.adjoint,
    "normal": lambda r: r.adjoint * r + odl.IdentityOperator(r.domain),
    "schlieren": schlieren,
    "scalars": lambda r: 2 * odl.OperatorRightScalarMult(r, 3),
    "vectors": lambda r: (
        odl.OperatorLeftVectorMult(r * noise(r.domain), noise(r.range)) + noise(r.range)
    ),
    "product": lambda r: odl.OperatorPointwiseProduct(r, -r),
    "broadcast": lambda r: odl.BroadcastOperator(r, odl.Gradient(r.domain), 2 * r),
    "reduction": lambda r: odl.ReductionOperator(r, 2 * r),
    "diagonal": lambda r: odl.DiagonalOperator(r, r.adjoint),
    "blocks": lambda r: odl.ProductSpaceOperator([[r, 0], [r.adjoint * r, r.adjoint]]),
}


@pytest.mark.parametrize("build", EXPRESSIONS.values(), ids=EXPRESSIONS)
def test_rebuilds_expressions(build):
    ray = odl_transform()
    op = build(ray)
    fast = precompute(op)
    assert op is ray.adjoint or type(fast) is type(op)
    assert_same_operator(fast, op)
    assert precompute(fast) is fast
    # ODL's own transform, with its adjoint used, would not pickle.
    assert_same_operator(pickle.loads(pickle.dumps(fast)), op)


@pytest.mark.parametrize("kind", [list, tuple])
def test_sequences(kind):
    ray = odl_transform()
    other = odl.IdentityOperator(ray.domain)
    fast = precompute(kind([ray, other, ray.adjoint]))
    assert type(fast) is kind
    assert fast[0].nbytes == fast[2].nbytes > 0
    assert fast[1] is other
    assert fast[2] is fast[0].adjoint


def test_leaves_other_operators_alone():
    class OtherBackend:
        def call_forward(self, x, out):
            raise AssertionError

    class Doubled(tomo.RayTransform):
        def _call(self, x):
            return 2 * super()._call(x)

    ray = odl_transform()
    other = odl_transform(impl=OtherBackend)
    doubled = Doubled(ray.domain, ray.geometry, impl="astra_cpu")
    for op in other, other.adjoint, doubled, 2 * odl.Gradient(ray.domain), [other]:
        assert precompute(op) is op


def test_without_numba_astra_serves_with_one_hint(no_numba, caplog):
    acceleration._hint_at_numba.cache_clear()
    ray, x = odl_transform(), stack(odl_transform().domain, 2)
    for _ in range(2):
        slow = precompute(ray, max_bytes=0)
    np.testing.assert_array_equal(slow.apply_batch(x)[1], ray(x[1]).asarray())
    assert slow.nbytes == 0 and caplog.text.count("odl_ddirli[fast]") == 1


def test_bad_arguments_are_named(large):
    with pytest.raises(TypeError, match="`op`"):
        precompute([np.eye(2)])
    with pytest.raises(ValueError, match="`max_bytes`"):
        precompute(large, max_bytes=-1)
    with pytest.raises(TypeError, match="`max_bytes`"):
        precompute(large, max_bytes="4 GB")
    with pytest.raises(ValueError, match="`stack`.*transposed"):
        large.apply_batch(np.zeros((2, 72, 80)))
    rows, out = np.zeros((2, 80 * 72), "f"), np.zeros((2, large.range.size), "f")
    with pytest.raises(ValueError, match="`out`"):
        large.apply_rows(rows, out[:1])
    with pytest.raises(ValueError, match="`rows`"):
        large.apply_rows(rows.astype(float), out)
