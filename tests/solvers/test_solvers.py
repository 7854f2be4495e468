"""The iterations against ODL's solvers, dense formulas and known answers."""

import numpy as np
import odl
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from problems import (
    OPERATORS,
    Counted,
    Dense,
    Pointwise,
    blobs,
    blur,
    entries,
    error,
    learn,
    problem,
    scan,
    with_noise,
)

import odl_ddirli as dd

SOLVERS = ["landweber", "irli", "ddirli"]
OPTIONS = {
    "plain": {},
    "momentum": {"momentum": True},
    "steepest": {"omega": "steepest"},
}


def run(solver, op, data, niter, inputs, start=None, **options):
    if solver == "irli":
        options["reference"] = inputs
    if solver == "ddirli":
        options["learned"] = learn(op, inputs)
    x = op.domain.zero() if start is None else start.copy()
    return getattr(dd, solver)(op, x, data, niter, **options)


@pytest.mark.parametrize("name", OPERATORS)
def test_iterates_equal_odls(name):
    op, _, data, *_ = problem(name)
    theirs, ours = [], []

    def shrink(x):
        x *= 0.99

    for solver, seen in (odl.solvers.landweber, theirs), (dd.landweber, ours):
        record = lambda x, seen=seen: seen.append(entries(x))  # noqa: E731
        solver(op, op.domain.zero(), data, 6, 0.02, shrink, record)
    np.testing.assert_allclose(ours, theirs, atol=1e-7 if "angles" in name else 1e-13)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", OPERATORS)
def test_every_solver_finds_the_known_answer(name, solver, options):
    op, truth, data, inputs, _ = problem(name)
    level = 2e-3 * data.norm()
    result = run(solver, op, data, 1500, inputs, noise_level=level, **OPTIONS[options])
    assert result.stop_reason == "discrepancy"
    assert error(result.x, truth) < 0.06
    assert result.residuals[-1] == pytest.approx((op(result.x) - data).norm(), rel=1e-2)


@given(st.integers(0, 10**6), st.integers(2, 7), st.integers(2, 7), st.integers(1, 9))
def test_ddirli_and_irli_follow_the_dense_formulas(seed, rows, columns, pairs):
    rng = np.random.default_rng(seed)
    f, y = rng.standard_normal((rows, columns)), rng.standard_normal(rows)
    u, v = rng.standard_normal((pairs, columns)), rng.standard_normal((pairs, rows))
    a, omega = v.T @ np.linalg.pinv(u.T), 0.5 / np.linalg.norm(f, 2) ** 2
    op = odl.MatrixOperator(f)
    learned = dd.learn_operator(u, v, domain=op.domain, range=op.range)

    x, z, lambdas, misfits = np.zeros(columns), np.zeros(columns), [], []
    for k in range(3):
        residual = f @ x - y
        lambdas.append(min(0.01 * residual @ residual, np.linalg.norm(a, 2) ** -2))
        misfits.append(np.linalg.norm(a @ x - y))
        x = x - omega * f.T @ residual - lambdas[-1] * a.T @ (a @ x - y)
        z = z - omega * f.T @ (f @ z - y) - 0.25 ** (k + 1) * (z - u.mean(axis=0))

    lam = dd.CappedLambda(0.01)
    result = dd.ddirli(op, op.domain.zero(), y, 3, omega, learned=learned, lam=lam)
    np.testing.assert_allclose(entries(result.x), x, atol=1e-9)
    np.testing.assert_allclose(result.lambdas, lambdas)
    np.testing.assert_allclose(result.learned_residuals, misfits)
    result = dd.irli(op, op.domain.zero(), y, 3, omega, reference=u)
    np.testing.assert_allclose(entries(result.x), z, atol=1e-12)


@pytest.mark.parametrize("name", OPERATORS)
def test_factored_damping_equals_the_operator_applied_in_full(name):
    op, _, data, inputs, _ = problem(name)
    learned = learn(op, inputs)
    lam = 0.5 / learned.norm() ** 2
    fast, full = (
        dd.ddirli(op, op.domain.zero(), data, 4, 0.01, learned=a, lam=lam)
        for a in (learned, Counted(learned))
    )
    np.testing.assert_allclose(entries(fast.x), entries(full.x), atol=1e-10)
    np.testing.assert_allclose(fast.learned_residuals, full.learned_residuals)


def test_nonlinear_learned_operator_and_user_rules():
    op, _, data, *_ = problem("deconvolution")
    learned = Pointwise(op.domain, np.sin, np.cos)
    f, y, x = op.matrix, entries(data), np.zeros(16)
    for k in range(4):
        size = op.range.element(f @ x - y).norm()
        pull = np.cos(x) * (np.sin(x) - y)
        x = x - 0.5 * f.T @ (f @ x - y) - size / (k + 5) * pull
    result = dd.ddirli(
        op,
        op.domain.zero(),
        data,
        4,
        0.5,
        learned=learned,
        lam=lambda k, r: r / (k + 5),
    )
    np.testing.assert_allclose(entries(result.x), x)
    result = dd.irli(op, op.domain.zero(), data, 3, reference=x, beta=lambda k: k / 10)
    np.testing.assert_allclose(result.lambdas, [0, 0.1, 0.2])


def test_relative_lambda_is_the_documented_rule():
    op, _, _, inputs, _ = problem("3-D")
    result = run("ddirli", op, op(inputs[0]), 12, inputs, lam=dd.RelativeLambda())
    fall = (result.residuals[:-1] / result.residuals[0]) ** 2
    expected = np.minimum(1, 1000 * fall)
    assert expected[1] == 1 and expected[-1] < 0.5
    np.testing.assert_allclose(result.lambdas * learn(op, inputs).norm() ** 2, expected)


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_step_costs_one_forward_and_one_back_projection(solver, nonlinear):
    counted = Counted(scan())
    op = dd.schlieren_operator(counted) if nonlinear else counted
    images = list(blobs((16, 16), 3))
    data, start = op(images[0]), 0.5 * op.domain.one()
    counted.calls.update(forward=0, back=0)
    options = {"lam": dd.RelativeLambda()} if solver == "ddirli" else {}
    run(solver, op, data, 10, images, start, omega=1e-5, **options)
    learning = 3 * (solver == "ddirli")
    assert counted.calls == {"forward": 11 + learning, "back": 10}


def test_schlieren_iterates_equal_odls():
    op = dd.schlieren_operator(scan())
    data = op(blobs((16, 16), 1)[0])
    theirs = 0.2 * op.domain.one()
    ours = dd.landweber(op, theirs.copy(), data, 10, 1e-4).x
    odl.solvers.landweber(op, theirs, data, 10, 1e-4)
    assert error(ours, theirs) < 1e-5


def test_kaczmarz_equals_odls():
    rng = np.random.default_rng(0)
    ops = [odl.MatrixOperator(rng.standard_normal((n, 5))) for n in (2, 3, 4)]
    data = [op(np.arange(5.0)) for op in ops]
    theirs, omegas = ops[0].domain.zero(), [0.1, 0.05, 0.08]
    ours = dd.landweber(ops, theirs.copy(), data, 4, omegas).x
    odl.solvers.kaczmarz(ops, theirs, data, 4, omegas)
    np.testing.assert_allclose(entries(ours), entries(theirs))


@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("solver", SOLVERS)
def test_sweeps_reach_the_noise_level(solver, nonlinear):
    space, angles = scan().domain, np.arange(24) * np.pi / 24
    ops = [dd.ray_transform(space, angles[i::4]) for i in range(4)]
    ops = [dd.schlieren_operator(op) for op in ops] if nonlinear else ops
    images = list(blobs((16, 16), 5))
    data, std = with_noise(odl.BroadcastOperator(*ops)(images[0]), 0.02)
    extra = {
        "landweber": {},
        "irli": {"reference": images},
        "ddirli": {"learned": [learn(op, images) for op in ops]},
    }[solver]
    result = getattr(dd, solver)(
        ops,
        0.01 * space.one(),
        list(data),
        100,
        noise_std=std,
        bounds=(0, None),
        **extra,
    )
    assert result.stop_reason == "discrepancy"
    assert error(result.x, space.element(images[0])) < 0.2


@pytest.mark.parametrize("options", ["momentum", "steepest"])
def test_accelerations_save_operator_calls(options):
    op = Counted(scan())
    data, std = with_noise(op(blobs((16, 16), 1)[0]), 0.005)
    calls = []
    for settings in {}, OPTIONS[options]:
        op.calls.update(forward=0, back=0)
        result = dd.landweber(
            op, op.domain.zero(), data, 2000, noise_std=std, **settings
        )
        assert result.stop_reason == "discrepancy"
        calls.append(sum(op.calls.values()))
    assert calls[1] < calls[0] / 2


@pytest.mark.parametrize("options", OPTIONS)
def test_bounds_give_the_bounded_least_squares_solution(options):
    rng = np.random.default_rng(0)
    f, y, high = rng.standard_normal((12, 5)), rng.standard_normal(12), np.full(5, 0.2)
    op = odl.MatrixOperator(f)
    result = dd.landweber(
        op, op.domain.zero(), y, 400, bounds=(0, high), **OPTIONS[options]
    )
    expected = scipy.optimize.lsq_linear(f, y, (0, high), method="bvls").x
    np.testing.assert_allclose(entries(result.x), expected, atol=1e-6)


@pytest.mark.parametrize("factor", [1e-3, 1e3])
@pytest.mark.parametrize("scaled", ["operator", "images"])
@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("solver", SOLVERS)
def test_results_are_free_of_units(solver, nonlinear, scaled, factor):
    base = dd.schlieren_operator(scan()) if nonlinear else scan()

    def solution(gain, unit):
        op, images = gain * base, list(unit * blobs((16, 16), 6))
        data, std = with_noise(op(images[0]), 0.02)
        start = 0.01 * unit * op.domain.one()
        return run(solver, op, data, 60, images, start, noise_std=std).x / unit

    changed = solution(factor, 1.0) if scaled == "operator" else solution(1.0, factor)
    assert error(changed, solution(1.0, 1.0)) < 0.01


def test_runs_repeat_and_leave_the_global_random_state_alone():
    op, _, data, inputs, _ = problem("nonlinear")
    before = np.random.get_state()  # noqa: NPY002
    first, second = (run("ddirli", op, data, 10, inputs) for _ in range(2))
    np.testing.assert_array_equal(entries(first.x), entries(second.x))
    np.testing.assert_equal(np.random.get_state(), before)  # noqa: NPY002


@pytest.mark.parametrize("options", OPTIONS)
def test_safe_step_survives_a_norm_that_the_power_method_misses(options):
    # One large singular value hides among very many equal ones.
    space, scale = odl.rn(200_000), np.ones(200_000)
    scale[17] = 2
    op = odl.MultiplyOperator(space.element(scale))
    result = dd.landweber(op, space.zero(), scale, 60, **OPTIONS[options])
    np.testing.assert_allclose(entries(result.x), 1, atol=1e-3)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("solver", SOLVERS)
def test_safe_step_survives_an_inexact_adjoint(solver, options):
    exact, rng = blur(), np.random.default_rng(0)
    op = Dense(exact.matrix, exact.domain, exact.range)
    wrong = exact.matrix.T * (1.01 + 0.01 * rng.standard_normal((48, 48)))
    op.adjoint = Dense(wrong, op.range, op.domain)
    images = list(blobs((48,), 5))
    data, std = with_noise(op(images[0]), 0.01)
    result = run(solver, op, data, 500, images, noise_std=std, **OPTIONS[options])
    assert result.stop_reason == "discrepancy"


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("start", [-2.0, 0.0, 6.0])
def test_safe_step_follows_a_derivative_that_changes_a_lot(start, options):
    space = odl.rn(5)
    op, truth = Pointwise(space, np.exp, np.exp), space.element(np.linspace(1.9, 2, 5))
    result = dd.landweber(op, start * space.one(), op(truth), 300, **OPTIONS[options])
    assert error(result.x, truth) < 1e-3


@pytest.mark.parametrize("fraction", [0.3, 1.0, 1.8])
def test_a_step_size_that_suits_odl_suits_ddirli(fraction):
    op, images = scan(), list(blobs((16, 16), 40))
    data, std = with_noise(op(images[0]), 0.02)
    omega = fraction * dd.landweber(op, op.domain.zero(), data, 1).omegas[0]
    ours, plain = (
        run(solver, op, data, 900, images, omega=omega, noise_std=std)
        for solver in ("ddirli", "landweber")
    )
    assert ours.stop_reason == "discrepancy"
    assert ours.iterations <= plain.iterations


@pytest.mark.parametrize("learner", [dd.learn_operator, dd.learn_kernel_operator])
@pytest.mark.parametrize("start", [0.0, 0.01])
def test_training_pairs_give_schlieren_its_sign(start, learner):
    op = dd.schlieren_operator(scan())
    fields = blobs((16, 16), 6) * np.array([-1, 1, -1, 1, 1, -1])[:, None, None]
    truth = op.domain.element(fields[0])
    data, std = with_noise(op(truth), 0.02)
    learned = learn(op, list(fields), learner)
    x = start * op.domain.one()
    dd.ddirli(op, x, data, 400, learned=learned, noise_std=std)
    assert error(x, truth) < 0.3


def test_custom_inner_product():
    space = odl.rn(3, inner=lambda a, b: 2 * float(np.vdot(_data(a), _data(b))))
    result = dd.landweber(odl.ScalingOperator(space, 2), space.zero(), [2, 4, 4], 20)
    np.testing.assert_allclose(entries(result.x), [1, 2, 2])
    assert result.residuals[0] == pytest.approx(np.sqrt(72))


def _data(x):
    return x if isinstance(x, np.ndarray) else x.data


@pytest.mark.parametrize("options", ["momentum", "steepest"])
def test_accelerations_stay_where_the_operator_is_defined(options):
    linear = blur()
    op = Pointwise(linear.range, np.log, np.reciprocal) * linear
    data = op(blobs((48,), 1)[0] + 0.02)
    plain, fast = (
        dd.landweber(op, op.domain.one(), data, 100, **settings)
        for settings in ({}, OPTIONS[options])
    )
    assert fast.stop_reason == "max_iterations"
    assert fast.residuals[-1] < 0.8 * plain.residuals[-1]
