"""`omega="cg"` against ODL's conjugate gradients and dense solutions."""

import numpy as np
import odl
import pytest
import scipy.ndimage
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from problems import (
    OPERATORS,
    Counted,
    Dense,
    blobs,
    blur,
    entries,
    error,
    problem,
    scan,
    with_noise,
)

import odl_ddirli as dd

LINEAR = [name for name in OPERATORS if name != "nonlinear"]
SOLVERS = ["landweber", "irli", "ddirli"]


def solve(op, data, niter, solver="landweber", inputs=(), **options):
    if solver == "irli":
        options["reference"] = inputs
    if solver == "ddirli":
        pairs = inputs, [op(u) for u in inputs]
        options["learned"] = dd.learn_operator(*pairs, domain=op.domain, range=op.range)
    return getattr(dd, solver)(op, op.domain.zero(), data, niter, "cg", **options)


def race(op, truth, noise=0.01):
    """Return our calls and our error, each over that of ODL's solver."""
    counted, truth = Counted(op), op.domain.element(truth)
    data, std = with_noise(op(truth), noise)
    ours = solve(counted, data, 200, noise_std=std)
    assert ours.stop_reason == "discrepancy"
    calls, theirs = sum(counted.calls.values()), op.domain.zero()

    def stop(x):
        level = ours.parameters["tau"] * ours.parameters["noise_level"]
        if (op(x) - data).norm() <= level:
            raise StopIteration

    counted.calls.update(forward=0, back=0)
    with pytest.raises(StopIteration):
        odl.solvers.conjugate_gradient_normal(counted, theirs, data, 200, stop)
    errors = error(ours.x, truth) / error(theirs, truth)
    return calls / sum(counted.calls.values()), errors


class Blur(odl.Operator):
    """Blurs where ``where`` is 1, and copies the rest."""

    def __init__(self, where, is_adjoint=False):
        space = odl.uniform_discr([0, 0], [1, 1], where.shape)
        super().__init__(space, space, linear=True)
        self.where, self.is_adjoint = where, is_adjoint

    def _call(self, x):
        x, where = x.asarray(), self.where
        before, after = (where, 1) if self.is_adjoint else (1, where)
        blurred = scipy.ndimage.gaussian_filter(before * x, 1.5, mode="constant")
        return after * blurred + (1 - where) * x

    @property
    def adjoint(self):
        return Blur(self.where, not self.is_adjoint)


HEAD = odl.phantom.shepp_logan(scan(48).domain, modified=True).asarray().astype(float)
EVERYWHERE = np.ones((48, 48))


@pytest.mark.parametrize("op", [scan(48, 60), Blur(EVERYWHERE)], ids=["scan", "blur"])
def test_the_filter_saves_calls_at_the_same_error(op):
    calls, errors = race(op, HEAD)
    assert calls < 0.6 and errors < 1.06


def test_a_filter_that_mispredicts_is_dropped():
    calls, errors = race(Blur(EVERYWHERE * (abs(np.arange(48) - 24) < 5)), HEAD)
    assert calls < 1.3 and errors < 1.06


def test_the_filter_does_not_choose_among_images_that_fit():
    op, kept = Blur(EVERYWHERE), np.indices((48, 48)).sum(axis=0) % 3 == 0
    sampled = odl.MultiplyOperator(op.range.element(1.0 * kept)) * op
    assert race(sampled, HEAD)[1] == pytest.approx(1)


@pytest.mark.parametrize("left_out", [0, 2])
def test_without_the_filter_the_iterates_are_odls(left_out):
    rng = np.random.default_rng(0)
    rows = 12 if left_out else 7
    f, y = rng.standard_normal((rows, 12)), rng.standard_normal(rows)
    op, theirs = odl.MatrixOperator(f[left_out:]), odl.rn(12).zero()
    odl.solvers.conjugate_gradient_normal(op, theirs, op.range.element(y[left_out:]), 5)
    masked = np.ma.array(y, mask=np.arange(rows) < left_out)
    assert error(solve(odl.MatrixOperator(f), masked, 5).x, theirs) < 1e-10


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", LINEAR)
def test_every_solver_finds_the_known_answer(name, solver):
    op, truth, data, inputs, _ = problem(name)
    result = solve(op, data, 40, solver, inputs, noise_level=1e-3 * data.norm())
    assert result.stop_reason == "discrepancy" and error(result.x, truth) < 0.03
    assert result.residuals[-1] == pytest.approx((op(result.x) - data).norm(), rel=1e-2)


@pytest.mark.parametrize("by_projection", [False, True])
@given(st.integers(0, 10**6), st.sampled_from([0, 1]))
def test_bounded_least_squares(by_projection, seed, offset):
    rng = np.random.default_rng(seed)
    f, y = offset + rng.standard_normal((12, 5)), rng.standard_normal(12)

    def clip(x):
        x[:] = np.clip(x.asarray(), 0.01, 0.2)

    options = {"projection": clip} if by_projection else {"bounds": (0.01, 0.2)}
    result = solve(odl.MatrixOperator(f), y, 40, stop=dd.Stagnation(1e-9), **options)
    expected = scipy.optimize.lsq_linear(f, y, (0.01, 0.2), method="bvls").x
    np.testing.assert_allclose(entries(result.x), expected, atol=1e-6)


def test_bounds_do_not_stall_where_one_direction_dominates():
    steps = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        op = odl.MatrixOperator(rng.random((90, 60)))
        data, std = with_noise(op(np.maximum(rng.standard_normal(60), 0)), 0.005)
        steps += solve(op, data, 200, noise_std=std, bounds=(0, None)).iterations
    assert steps < 8 * 32


def test_a_curved_constraint():
    op, _, data, *_ = problem("3-D")

    def into_ball(x):
        x /= max(1.0, float(x.norm()))

    plain = dd.landweber(op, op.domain.zero(), data, 60, projection=into_ball)
    assert error(solve(op, data, 30, projection=into_ball).x, plain.x) < 1e-4


@pytest.mark.parametrize("factor", [1, 0.01, 100])
@pytest.mark.parametrize("bounds", [None, (0.1, 0.6)])
def test_damping_has_the_plain_steps_fixed_point(bounds, factor):
    # ODL's own MatrixOperator has such a factor in its adjoint on weighted spaces.
    op = Counted(blur(), adjoint_factor=factor)
    options = {"beta": 0.05, "bounds": bounds}
    data, reference = op(blobs((48,), 1)[0]), [np.full(48, 0.3)]
    plain = dd.irli(op, op.domain.zero(), data, 300, reference=reference, **options)
    assert error(solve(op, data, 50, "irli", reference, **options).x, plain.x) < 1e-3


def test_a_callback_may_change_x():
    op, truth, data, *_ = problem("deconvolution")
    seen = []

    def disturb(x):
        if len(seen) in (1, 4):
            x *= -0.5
        seen.append((op(x) - data).norm())

    result = solve(op, data, 40, callback=disturb)
    np.testing.assert_allclose(result.residuals[1:], seen, atol=1e-12)
    assert error(result.x, truth) < 1e-6


@pytest.mark.parametrize("saved_at", [1, 4, 18])
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_a_resumed_run_is_exact(bounds, saved_at, tmp_path):
    op, images = scan(), list(blobs((16, 16), 4))
    data = with_noise(op(images[0]), 0.02)[0]
    options = {"solver": "ddirli", "inputs": images[1:], "bounds": bounds}
    through = solve(op, data, 20, **options)
    options["checkpoint"] = tmp_path / "run.npz"
    solve(op, data, saved_at, **options)
    resumed = solve(op, data, 20, **options)
    np.testing.assert_array_equal(entries(resumed.x), entries(through.x))


@pytest.mark.parametrize(("gain", "unit"), [(1e-6, 1), (1e6, 1), (1, 1e-12), (1, 1e12)])
def test_results_are_free_of_units(gain, unit):
    op, image = scan(), blobs((16, 16), 1)[0]
    changed = solve(gain * op, gain * op(unit * image), 5).x / unit
    assert error(changed, solve(op, op(image), 5).x) < 1e-3


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_going_on_past_the_solution_does_no_harm(dtype):
    space = odl.rn(6, dtype=dtype)
    op = odl.MultiplyOperator(space.element(np.linspace(1, 2, 6)))
    for truth in space.one(), space.zero():
        result = solve(op, op(truth), 100)
        assert result.stop_reason == "max_iterations"
        np.testing.assert_allclose(entries(result.x), entries(truth), atol=1e-6)


def test_an_operator_that_cannot_move_is_named():
    op = Dense(np.diag([1.0, 0]), odl.rn(2), odl.rn(2))
    with pytest.warns(dd.SolverWarning, match="cannot move"):
        solve(op, [0, 1], 5)


def test_a_list_of_operators_is_refused():
    op = blur()
    with pytest.raises(ValueError, match="BroadcastOperator"):
        dd.landweber([op], op.domain.zero(), [op.range.one()], 1, "cg")


@pytest.mark.parametrize("rule", ["ncp", "hanke_raus"])
def test_heuristic_rules_work(rule):
    op, errors = scan(24, 30), []
    truth = op.domain.element(blobs((24, 24), 1)[0])
    data = with_noise(op(truth), 0.1)[0]
    result = solve(
        op, data, 99, stop=rule, callback=lambda x: errors.append(error(x, truth))
    )
    assert result.stop_reason == rule and error(result.x, truth) < 1.5 * min(errors)
