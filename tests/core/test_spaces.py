"""Masks, exponents, weighted matrices, and the arrays of PyTorch and Dask."""

import pickle

import numpy as np
import odl
import pytest
import scipy.sparse

import odl_ddirli as dd
from odl_ddirli.core.layout import Layout, leaves
from odl_ddirli.core.model import model_of, true_adjoint_model
from odl_ddirli.core.stack import Stack

MATRIX = np.random.default_rng(0).normal(size=(5, 3)) / 3 + 2 * np.eye(5, 3)
HIDDEN = np.ma.masked_invalid([[1.0, 2, 3], [4, np.nan, 6]])


@pytest.mark.parametrize("form", [np.ma.copy, list])
def test_a_mask_is_read_or_refused_but_never_dropped(form):
    space = odl.rn(3)
    stack = Stack(form(HIDDEN), Layout(space), "stack")
    rows, mask = stack.read_masked(0, 2)
    assert type(rows) is np.ndarray
    assert rows.tolist() == [[1, 2, 3], [4, 0, 6]]
    assert mask.tolist() == HIDDEN.mask.tolist()
    assert stack.read_masked(0, 1)[1] is None
    for learn in (dd.learn_operator, dd.learn_kernel_operator):
        with pytest.raises(ValueError, match=r"inputs\[1\]` has masked"):
            learn(form(HIDDEN), np.ones((2, 3)), domain=space, range=space)


@pytest.mark.parametrize("space", [odl.cn((2, 3)), odl.cn(3) ** 2])
@pytest.mark.parametrize("form", [np.ma.copy, list])
def test_the_mask_of_one_value_covers_both_halves_of_a_complex_entry(space, form):
    row, mask = Layout(space).masked_row(form(HIDDEN), "rhs")
    assert row[::2].tolist() == [1, 2, 3, 4, 0, 6]
    assert np.flatnonzero(mask).tolist() == [8, 9]
    assert len(Stack(form(HIDDEN), Layout(space), "stack")) == 1
    with pytest.raises(ValueError, match="`rhs` has masked"):
        Layout(space).row(form(HIDDEN), "rhs")


@pytest.mark.parametrize("exponent", [1, 3, np.inf])
@pytest.mark.parametrize("omega", [None, 0.05, "steepest"])
def test_landweber_measures_in_the_norm_of_the_space(exponent, omega):
    op = odl.MatrixOperator(MATRIX, odl.rn(3, exponent=exponent))
    x, data = op.domain.zero(), MATRIX @ [1, 2, 3]
    result = dd.landweber(op, x, data, 300, omega=omega)
    assert result.residuals[0] == pytest.approx(np.linalg.norm(data, exponent))
    np.testing.assert_allclose(x.asarray(), [1, 2, 3], atol=1e-4)


def test_least_squares_refuses_another_exponent():
    space = odl.rn(3, exponent=1) ** 2
    assert Layout(space).norm(np.ones((1, 6))) == pytest.approx(np.hypot(3, 3))
    with pytest.raises(ValueError, match="`op.domain` has exponent 1"):
        true_adjoint_model(odl.IdentityOperator(space))
    with pytest.raises(ValueError, match="`domain` has exponent 1"):
        dd.learn_operator([space.one()], [space.one()], domain=space, range=space)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_matrix])
@pytest.mark.parametrize(
    "combine",
    [
        lambda a: a,
        lambda a: 3 * a,
        lambda a: a + a * odl.ScalingOperator(a.domain, 2),
        lambda a: odl.PowerOperator(a.range, 2) * a - a.range.one(),
        lambda a: odl.BroadcastOperator(a, odl.IdentityOperator(a.domain)),
    ],
)
def test_the_adjoint_identity_holds_for_weighted_matrices(form, combine):
    domain = odl.rn(3, weighting=np.array([1.0, 2, 7]))
    range = odl.rn(5, weighting=np.geomspace(0.1, 10, 5))
    op = combine(odl.MatrixOperator(form(MATRIX), domain, range))
    model, rng = true_adjoint_model(op, 2), np.random.default_rng(1)
    x, y = rng.random((2, 3)), rng.random((2, model.range.size))
    np.testing.assert_allclose(model(x), model_of(op, batch=2)(x))
    image, back = np.empty_like(y), np.empty_like(x)
    model.tangent(x, image)
    model.adjoint(y, back)
    np.testing.assert_allclose(model.range.inner(image, y), model.domain.inner(x, back))


def test_a_dask_stack_ignores_the_default_scheduler():
    array = pytest.importorskip("dask.array")
    import dask

    def elsewhere(*args, **kwargs):
        raise AssertionError("computed by the default scheduler")

    stack = Stack(array.from_array(HIDDEN, asarray=False), Layout(odl.rn(3)), "stack")
    with dask.config.set(scheduler=elsewhere):
        assert stack.read_masked(0, 2)[1].tolist() == HIDDEN.mask.tolist()


@pytest.fixture
def torch():
    pytest.importorskip("odl", minversion="1")
    return pytest.importorskip("torch")


@pytest.fixture(params=["plain", "grid", "complex", "weighted", "product"])
def torch_space(request, torch):
    plain = odl.rn(4, impl="pytorch")
    grid = odl.uniform_discr([0, 0], [1, 2], (2, 3), dtype="float32", impl="pytorch")
    return {
        "plain": plain,
        "grid": grid,
        "complex": odl.uniform_discr(0, 1, 3, dtype="complex128", impl="pytorch"),
        "weighted": odl.rn(3, impl="pytorch", weighting=torch.arange(1.0, 4).double()),
        "product": odl.ProductSpace(plain, odl.rn(2, impl="pytorch"), weighting=[1, 3]),
    }[request.param]


def test_pytorch_elements_are_rows_and_are_solved_in_place(torch_space):
    layout = Layout(torch_space)
    row = np.arange(1.0, layout.size + 1)
    data, x = layout.element(row), torch_space.zero()
    assert layout.norm(row[None])[0] == pytest.approx(float(data.norm()))
    tensor = next(leaves(x)).data
    layout.require_writable(x, "x")
    dd.landweber(odl.ScalingOperator(torch_space, 2.0), x, data, 1, omega=0.25)
    np.testing.assert_allclose(layout.row(x, "x"), row / 2)
    assert tensor.abs().min() > 0


@pytest.mark.parametrize("learn", [dd.learn_operator, dd.learn_kernel_operator])
def test_learning_and_saving_on_pytorch_spaces(torch_space, learn, tmp_path):
    layout = Layout(torch_space)
    rows = np.random.default_rng(0).normal(size=(2, layout.size))
    inputs, outputs = (list(map(layout.element, r)) for r in (rows, 2 * rows))
    learned = learn(inputs, outputs, domain=torch_space, range=torch_space)
    dd.save(learned, tmp_path / "learned")
    for op in (
        learned,
        dd.load(tmp_path / "learned"),
        pickle.loads(pickle.dumps(learned)),
    ):
        assert Layout(op.domain).matches(layout)
        x = Layout(op.domain).element(rows[0])
        for value in (op(x), op.derivative(x).adjoint(x)):
            assert next(leaves(value)).space.impl == "pytorch"
        np.testing.assert_allclose(layout.row(op(x), "y"), 2 * rows[0], atol=1e-4)


def test_raw_pytorch_tensors_are_read_and_guarded(torch):
    space = odl.rn(3, impl="pytorch")
    tracked = torch.ones(2, 3, dtype=torch.float64, requires_grad=True)
    assert Stack(tracked, Layout(space), "stack").read(0, 2).sum() == 6
    spread = space.element(torch.zeros(1, dtype=torch.float64).expand(3))
    with pytest.raises(ValueError, match="`x` is read-only"):
        Layout(space).require_writable(spread, "x")
