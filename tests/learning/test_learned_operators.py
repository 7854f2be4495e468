"""Learned operators against NumPy's pseudo-inverse, identities and differences."""

import _thread
import copy
import gc
import pickle
import threading
import weakref

import numpy as np
import odl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import OPERATORS, blobs, entries, error, problem, random_element, scan

import odl_ddirli as dd
from odl_ddirli.core import stack as _stack
from odl_ddirli.learning.waiting import interruptibly

LEARNERS = [dd.learn_operator, dd.learn_kernel_operator]


def learned_for(name, learner=dd.learn_operator):
    op, _, _, inputs, outputs = problem(name)
    return learner(inputs, outputs, domain=op.domain, range=op.range)


def learn_plain(u, y, **options):
    space = odl.cn if np.iscomplexobj(u) else odl.rn
    domain, range = space(u.shape[1]), space(y.shape[1])
    return dd.learn_operator(u, y, domain=domain, range=range, **options)


@given(
    st.integers(0, 10**6),
    st.integers(1, 8),
    st.integers(1, 30),
    st.integers(1, 8),
    st.booleans(),
)
def test_matrix_is_y_times_the_pseudo_inverse(seed, size, pairs, rank, is_complex):
    rng = np.random.default_rng(seed)
    u = rng.standard_normal((pairs, rank)) @ rng.standard_normal((rank, size))
    y = rng.standard_normal((pairs, 5))
    if is_complex:
        u, y = u * np.exp(1j * rng.random(size)), y + 1j * rng.random(y.shape)
    learned = learn_plain(u, y)
    expected = y.T @ np.linalg.pinv(u.T, rcond=1e-12)
    assert isinstance(learned, odl.MatrixOperator)
    np.testing.assert_allclose(
        learned.matrix, expected, atol=1e-8 * abs(expected).max()
    )
    assert learned.norm() == pytest.approx(np.linalg.norm(expected, 2))


def test_rank_and_ridge():
    u, y = np.random.default_rng(0).standard_normal((2, 9, 6))
    left, values, right = np.linalg.svd(u.T, full_matrices=False)
    truncated = y.T @ right[:2].T / values[:2] @ left[:, :2].T
    np.testing.assert_allclose(learn_plain(u, y, rank=2).matrix, truncated)
    ridged = y.T @ u @ np.linalg.inv(u.T @ u + 0.1 * values[0] ** 2 * np.eye(6))
    np.testing.assert_allclose(learn_plain(u, y, ridge=0.1).matrix, ridged)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_default_cutoff_does_not_amplify_rounding(dtype):
    op, rng = scan(dtype=dtype), np.random.default_rng(0)
    images = np.tensordot(rng.random((30, 4)), blobs((16, 16), 4), 1).astype("float32")
    outputs = [op(image) for image in images]
    learned = dd.learn_operator(images, outputs, domain=op.domain, range=op.range)
    assert learned.rank == 4


def test_double_precision_keeps_small_directions():
    rng = np.random.default_rng(0)
    u = (
        rng.standard_normal((12, 6))
        * np.logspace(0, -9, 6)
        @ rng.standard_normal((6, 6))
    )
    f = rng.standard_normal((4, 6))
    np.testing.assert_allclose(learn_plain(u, u @ f.T).matrix, f, atol=1e-4)


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize("name", OPERATORS)
def test_pairs_are_reproduced_and_the_adjoint_is_true(name, learner):
    op, truth, _, inputs, outputs = problem(name)
    learned, rng = learned_for(name, learner), np.random.default_rng(1)
    assert error(learned(inputs[1]), outputs[1]) < 1e-10
    linear = learned.derivative(truth)
    u, y = random_element(op.domain, rng), random_element(op.range, rng)
    left, right = linear(u).inner(y), u.inner(linear.adjoint(y))
    assert complex(left).real == pytest.approx(complex(right).real, rel=1e-11)


@pytest.mark.parametrize("name", OPERATORS)
def test_dense_matrix_acts_like_the_operator(name):
    learned, truth = learned_for(name), problem(name).truth
    expected = entries(learned(truth))
    np.testing.assert_allclose(learned.matrix @ entries(truth), expected, atol=1e-12)


@pytest.mark.parametrize("name", OPERATORS)
def test_kernel_derivative_matches_finite_differences(name):
    learned, point = learned_for(name, dd.learn_kernel_operator), problem(name).truth
    step = 1e-5 * random_element(point.space, np.random.default_rng(1))
    difference = (learned(point + step) - learned(point - step)) / 2
    assert error(learned.derivative(point)(step), difference) < 1e-7


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize("choice", [[0], [0, 0, 1, 4, 1], list(range(5)) * 20])
def test_uint8_single_duplicate_blank_and_many_images(learner, choice):
    op = scan(8, 6)
    images = np.concatenate([255 * blobs((8, 8), 4), np.zeros((1, 8, 8))]).astype(
        "uint8"
    )
    outputs = np.array([op(image.astype(float)).asarray() for image in images], float)
    learned = learner(images[choice], outputs[choice], domain=op.domain, range=op.range)
    assert error(learned(images[0].astype(float)), op.range.element(outputs[0])) < 1e-5


def test_large_operator_is_small_and_refuses_to_be_dense():
    op = scan(110, 180)
    rng = np.random.default_rng(0)
    images, outputs = rng.random((10, 110, 110)), rng.random((10, *op.range.shape))
    learned = dd.learn_operator(images, outputs, domain=op.domain, range=op.range)
    assert len(pickle.dumps(learned)) < 5e6
    assert "rank 10" in repr(learned) + str(learned)
    with pytest.raises(ValueError, match="512 MiB"):
        _ = learned.matrix


@pytest.mark.parametrize("learner", LEARNERS)
@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda a: pickle.loads(pickle.dumps(a))]
)
@pytest.mark.parametrize("name", ["array weights", "product range", "3-D"])
def test_copies_after_the_adjoint_was_used(name, clone, learner):
    op, truth, data, *_ = problem(name)
    learned = learned_for(name, learner)
    learned.derivative(truth).adjoint(data)
    first, second = (
        dd.ddirli(op, op.domain.zero(), data, 3, learned=a)
        for a in (learned, clone(learned))
    )
    assert error(second.x, first.x) == 0


@pytest.mark.parametrize("kind", ["memmap", "hdf5", "zarr", "dask"])
def test_arrays_on_disk_are_read_in_chunks(kind, store, monkeypatch):
    monkeypatch.setattr(_stack, "CHUNK_BYTES", 8 * 6 * 7)
    u, y = np.random.default_rng(0).standard_normal((2, 100, 6))
    learned = learn_plain(store(kind, u), store(kind, y))
    np.testing.assert_allclose(learned.matrix, y.T @ np.linalg.pinv(u.T))


def test_an_operator_and_its_adjoint_are_freed_without_the_collector():
    space = odl.rn(3)
    gc.disable()
    try:
        op = dd.learn_operator(np.eye(3), np.tri(3), domain=space, range=space)
        adjoint, reference = op.adjoint, weakref.ref(op)
        assert adjoint.adjoint is op
        del op
        assert reference() is None
    finally:
        gc.enable()
    np.testing.assert_allclose(adjoint.adjoint.matrix, np.tri(3).T, atol=1e-12)


@pytest.mark.parametrize("learn", [dd.learn_operator, dd.learn_kernel_operator])
def test_progress_is_shown_on_request(learn, capsys):
    space = odl.rn(3)
    learn(np.eye(3), np.eye(3), domain=space, range=space)
    assert capsys.readouterr().err == ""
    learn(np.eye(3), np.eye(3), domain=space, range=space, progress=True)
    assert "100%" in capsys.readouterr().err


def test_ctrl_c_does_not_wait_for_the_work():
    release, finished = threading.Event(), []

    def work():
        _thread.interrupt_main()
        finished.append(release.wait(30))

    with pytest.raises(KeyboardInterrupt):
        interruptibly("Working", work)
    assert not finished
    release.set()
