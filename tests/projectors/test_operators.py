"""How the tomographic operators pickle, are freed, and meet other back ends."""

import gc
import hashlib
import pickle
import weakref

import numpy as np
import odl
import pytest
import scipy.sparse
from test_precompute import assert_same_operator, noise, odl_transform

from odl_ddirli.core.compat import IS_ODL_1, to_numpy, tomo
from odl_ddirli.projectors.acceleration import precompute
from odl_ddirli.projectors.geometry import ray_transform
from odl_ddirli.projectors.pickling import portable
from odl_ddirli.projectors.schlieren import schlieren_operator
from odl_ddirli.projectors.version_1.journals import with_stored_weights

SPACE = odl.uniform_discr([-3, -3], [3, 3], (12, 12), dtype="float32")
MATRIX = np.random.default_rng(0).normal(size=(5, 144)).astype("f")
FLAT = odl.FlatteningOperator(SPACE)
AstraCpuImpl = tomo.backends.astra_cpu.AstraCpuImpl


class Amplified(AstraCpuImpl):
    gain = 1.0

    def call_forward(self, x, out=None, **kwargs):
        return super().call_forward(self.gain * x, out, **kwargs)


class Tagged(odl.MatrixOperator):
    def __init__(self, tag):
        super().__init__(MATRIX)
        self.tag = tag


def sent(op):
    return pickle.loads(pickle.dumps(portable(op)))


def with_back_end(kind, degrees, **scan):
    nominal, true = odl_transform(**scan), odl_transform(degrees=degrees, **scan)
    back_end = kind(true.geometry, nominal.domain, nominal.range)
    return tomo.RayTransform(nominal.domain, nominal.geometry, impl=back_end), back_end


@pytest.mark.parametrize("source", [None, 30])
def test_a_back_end_made_for_another_geometry_keeps_computing(source):
    op, _ = with_back_end(AstraCpuImpl, range(7, 187, 15), source=source)
    assert precompute(op) is op
    assert_same_operator(sent(op), op, 0)


def test_a_back_end_keeps_its_settings_in_a_pickle():
    op, back_end = with_back_end(Amplified, range(0, 180, 15))
    back_end.gain, x = 2.0, noise(op.domain)
    assert precompute(op) is op
    assert sent(op)(x) == op(x) == 2 * odl_transform()(x)


def test_a_plain_back_end_given_as_class_or_instance_is_precomputed():
    ray = odl_transform()
    for impl in AstraCpuImpl, AstraCpuImpl(ray.geometry, ray.domain, ray.range):
        fast = precompute(tomo.RayTransform(ray.domain, ray.geometry, impl=impl))
        assert fast.nbytes > 0
        assert_same_operator(fast, ray)


MATRICES = {
    "dense": lambda: odl.MatrixOperator(MATRIX),
    "along an axis": lambda: odl.MatrixOperator(MATRIX[:, :12], SPACE.tspace, axis=1),
    "sparse composition": lambda: (
        2 * odl.MatrixOperator(scipy.sparse.coo_matrix(MATRIX), FLAT.range) * FLAT
    ),
    "onto images": lambda: (odl.MatrixOperator(MATRIX, FLAT.range) * FLAT).adjoint,
    "blocks": lambda: odl.BroadcastOperator(odl.MatrixOperator(MATRIX), 2),
    "portable already": lambda: portable(odl.MatrixOperator(MATRIX)),
}


@pytest.mark.parametrize("build", MATRICES.values(), ids=MATRICES)
def test_matrices_can_be_sent(build):
    op = build()
    assert_same_operator(portable(op), op, 0)
    assert_same_operator(sent(op), op, 0)
    assert type(sent(op)) is type(op)


def test_a_subclass_of_the_matrix_operator_keeps_its_type_and_attributes():
    arrived = sent(Tagged("gain"))
    assert (type(arrived), arrived.tag) == (Tagged, "gain")
    np.testing.assert_array_equal(arrived.matrix, MATRIX)


@pytest.mark.parametrize("speed_up", [lambda op: op, precompute, portable])
def test_operators_are_freed_with_their_last_reference(speed_up):
    gc.disable()
    try:
        ray = speed_up(ray_transform(SPACE, [0, 1]))
        op = speed_up(schlieren_operator(ray, sobolev=True))
        adjoint = op.derivative(SPACE.one()).adjoint
        adjoint(op(SPACE.one()))
        assert ray.adjoint is ray.adjoint and ray.adjoint.adjoint is ray
        references = [*map(weakref.ref, (ray, ray.adjoint, op, op.right.right))]
        del ray, op, adjoint
        assert [reference() for reference in references] == [None] * 4
    finally:
        gc.enable()


@pytest.mark.skipif(not IS_ODL_1, reason="ODL 0.8 has only NumPy")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_pytorch_spaces_give_numpys_values(dtype):
    pytest.importorskip("torch")
    results = []
    for impl in "numpy", "pytorch":
        space = odl.uniform_discr([-3, -3], [3, 3], (12, 12), dtype=dtype, impl=impl)
        ray = ray_transform(space, [0, 1, 2])
        op, x = precompute(schlieren_operator(ray, sobolev=True)), space.one()
        values = ray(x), sent(op)(x), op.derivative(x).adjoint(op(x))
        assert {value.space.impl for value in values} == {impl}
        results.append(np.concatenate([to_numpy(value).ravel() for value in values]))
    np.testing.assert_allclose(*results, rtol=1e-5)


@pytest.mark.parametrize(
    ("fan", "recorded"),
    [
        ({}, "e24dd904cdbe"),
        ({"source_radius": 9, "detector_radius": 2}, "25e4a7e34cbd"),
    ],
)
def test_stored_weights_give_the_bits_that_older_journals_record(fan, recorded):
    """The digests are of version 1's `precompute`, with Numba on x86 with FMA."""
    binding = pytest.importorskip("llvmlite.binding")
    if not binding.get_host_cpu_features().get("fma"):
        pytest.skip("another processor rounds otherwise")
    ray = ray_transform(SPACE, np.arange(11) / 4, **fan)
    for given in ray, precompute(ray):
        op = with_stored_weights(given)
        data = op(MATRIX[0].reshape(12, 12))
        bits = data.asarray().tobytes() + op.adjoint(data).asarray().tobytes()
        assert hashlib.sha256(bits).hexdigest()[:12] == recorded
