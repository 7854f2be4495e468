"""The solvers on spaces that PyTorch backs."""

import numpy as np
import odl
import pytest

import odl_ddirli as dd

torch = pytest.importorskip("torch")
pytest.importorskip("odl", minversion="1")

GAINS, DATA = np.linspace(0.5, 1, 4), np.arange(1.0, 5)
IMAGES = np.array([[1.0, 2, 3, 3], [1, 0, 1, 0]])


def solve(solver, impl, as_array, nonlinear, niter, **options):
    space = odl.rn(4, impl=impl)
    op = odl.MultiplyOperator(space.element(GAINS))
    op = odl.PowerOperator(space, 2) * op if nonlinear else op
    images = as_array(IMAGES)
    if solver == "irli":
        options["reference"] = images
    if solver == "ddirli":
        pairs = images, [op(image) for image in images]
        options["learned"] = dd.learn_operator(*pairs, domain=space, range=space)
    x, std = space.one(), as_array(1e-6 * DATA)
    options |= {"noise_std": std, "bounds": (0, as_array(DATA + 0.5))}
    assert getattr(dd, solver)(op, x, as_array(DATA), niter, **options).x is x
    return np.asarray(x.data)


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("solver", ["landweber", "irli", "ddirli"])
def test_pytorch_gives_numpys_iterates(solver, nonlinear, tmp_path):
    def halve(x):
        x *= 0.9

    options = {"momentum": True, "callback": halve, "projection": halve}
    expected = solve(solver, "numpy", np.array, nonlinear, 6, **options)
    options["checkpoint"] = tmp_path / "run.npz"
    solve(solver, "pytorch", torch.tensor, nonlinear, 3, **options)
    found = solve(solver, "pytorch", torch.tensor, nonlinear, 6, **options)
    np.testing.assert_allclose(found, expected)


def test_tensors_that_track_gradients_serve_wherever_arrays_do():
    space = odl.uniform_discr([-8, -8], [8, 8], (16, 16), dtype="float32")
    truth = odl.phantom.shepp_logan(space, modified=True)

    def run(convert):
        op = dd.ray_transform(space, convert(np.arange(30) * np.pi / 30))
        counts = convert(1000 * np.exp(-op(truth).asarray()))
        rhs = convert(dd.sinogram_from_counts(list(counts), convert(1000.0))[0])
        options = {"noise_std": convert(0.01), "bounds": (convert(0.0), None)}
        x = dd.landweber(op, space.zero(), list(rhs), 3, convert(1e-3), **options).x
        return [*x.asarray().ravel(), dd.find_detector_offset(op, rhs)]

    def tracked(values):
        return torch.tensor(np.asarray(values), requires_grad=True)

    np.testing.assert_array_equal(run(tracked), run(np.asarray))
    pytest.importorskip("matplotlib")
    figure = dd.plot_reconstructions({"x": tracked(truth.asarray())})
    assert figure.axes[0].images[0].get_array().max() == 1
