"""Noise that differs between samples, and samples that are left out."""

import numpy as np
import odl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import OPERATORS, count, element, entries, problem, weights_of

import odl_ddirli as dd

SOLVERS = ["landweber", "irli", "ddirli"]
LINEAR = [name for name in OPERATORS if name not in ("nonlinear", "non-uniform angles")]


def shaped(space, values):
    """Return real or masked values in the form that `rhs` has."""
    if not isinstance(space, odl.ProductSpace):
        return values.reshape(space.shape)
    ends = np.cumsum([count(part) for part in space])[:-1]
    return list(map(shaped, space, np.split(values, ends)))


def deviations(size, seed=0):
    std = np.random.default_rng(seed).uniform(1e-6, 4e-6, size)
    std[1::4] = np.inf
    return std


def terms(solver, op, inputs):
    pairs = inputs, [op(u) for u in inputs]
    learned = dd.learn_operator(*pairs, domain=op.domain, range=op.range)
    return {
        "landweber": {},
        "irli": {"reference": inputs[0], "beta": 0.2},
        "ddirli": {"learned": learned, "lam": 0.1},
    }[solver]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", [*LINEAR, "nonlinear"])
def test_steps_and_residuals_follow_the_weighted_formula(name, solver):
    op, _, data, inputs, _ = problem(name)
    std, options = deviations(count(op.range)), terms(solver, op, inputs)
    weights, metric = (std.min() / std) ** 2, weights_of(op.range)

    def pull(a, x):
        misfit = entries(a(x) - data)
        back = a.derivative(x).adjoint(element(op.range, weights * misfit))
        return back, np.sqrt(np.sum(metric * weights * abs(misfit) ** 2))

    x, residuals, misfits = op.domain.zero(), [], []
    for _ in range(3):
        gradient, size = pull(op, x)
        step = 0.3 * gradient
        residuals.append(size)
        if solver == "irli":
            step += 0.2 * (x - inputs[0])
        if solver == "ddirli":
            gradient, size = pull(options["learned"], x)
            step += 0.1 * gradient
            misfits.append(size)
        x = x - step

    rhs = shaped(op.range, np.where(np.isinf(std), np.nan, entries(data)))
    options["noise_std"] = shaped(op.range, std)
    result = getattr(dd, solver)(op, op.domain.zero(), rhs, 3, 0.3, **options)
    np.testing.assert_allclose(entries(result.x), entries(x), atol=1e-12)
    np.testing.assert_allclose(result.residuals[:3], residuals)
    np.testing.assert_allclose(result.learned_residuals, misfits)
    used = np.isfinite(std)
    reals = used.sum() * (1 + np.iscomplexobj(entries(data)))
    assert result.parameters == pytest.approx(
        {
            "noise_level": std.min() * np.sqrt(metric[used].sum()),
            "tau": 1 + np.sqrt(2 / reals),
        }
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", ["3-D", "complex", "product range", "nested power"])
def test_a_mask_is_an_infinite_deviation(name, solver):
    op, _, data, inputs, _ = problem(name)
    left_out, options = np.arange(count(op.range)) % 3 == 1, terms(solver, op, inputs)
    masked = np.ma.array(np.where(left_out, np.inf, entries(data)), mask=left_out)
    first, second = (
        getattr(dd, solver)(op, op.domain.zero(), rhs, 5, noise_std=std, **options)
        for rhs, std in [
            (shaped(op.range, masked), 1e-6),
            (data, shaped(op.range, np.where(left_out, np.inf, 1e-6))),
        ]
    )
    np.testing.assert_allclose(entries(first.x), entries(second.x))
    assert first.parameters == pytest.approx(second.parameters)
    assert np.isinf(masked.data[left_out]).all()


@pytest.mark.parametrize(
    "options", [{}, {"momentum": True}, {"omega": "steepest"}, {"omega": "cg"}]
)
@given(st.integers(0, 10**6))
def test_the_limit_is_the_weighted_least_squares_solution(options, seed):
    rng = np.random.default_rng(seed)
    f, y = rng.standard_normal((24, 2)), rng.standard_normal(24)
    std, op = np.sqrt(deviations(24, seed)), odl.MatrixOperator(f)
    options = options | {"noise_std": std, "stop": dd.Stagnation(1e-8)}
    result = dd.landweber(op, op.domain.zero(), y, 999, **options)
    expected = np.linalg.lstsq(f / std[:, None], y / std, rcond=None)[0]
    np.testing.assert_allclose(entries(result.x), expected, atol=1e-5)


@pytest.mark.parametrize("sizes", [(2, 2), (2, 3)])
@pytest.mark.parametrize("solver", SOLVERS)
def test_a_sweep_takes_deviations_for_each_block(solver, sizes):
    rng = np.random.default_rng(0)
    f, y = rng.standard_normal((sum(sizes), 3)), rng.standard_normal(sum(sizes))
    blocks = slice(2), slice(2, None)
    ops, inputs = [odl.MatrixOperator(f[b]) for b in blocks], [np.arange(3.0)]
    options = terms(solver, odl.BroadcastOperator(*ops), inputs)
    a = f @ np.outer(inputs[0], inputs[0]) / 5
    x, weights = np.zeros(3), np.repeat([1, 0.25], sizes)
    for _ in range(3):
        if solver == "irli":
            x = x - 0.2 * (x - inputs[0])
        if solver == "ddirli":
            x = x - 0.1 * a.T @ (weights * (a @ x - y))
        for b in blocks:
            x = x - 0.1 * f[b].T @ (weights[b] * (f[b] @ x - y[b]))
    for std in [1e-6, 2e-6], [np.full(2, 1e-6), np.full(sizes[1], 2e-6)]:
        start, data = ops[0].domain.zero(), [y[b] for b in blocks]
        getattr(dd, solver)(ops, start, data, 3, 0.1, noise_std=std, **options)
        np.testing.assert_allclose(entries(start), x)


def test_a_sweep_passes_over_a_block_that_is_left_out():
    op, _, data, *_ = problem("3-D")
    both = dd.landweber(
        [op, op], op.domain.zero(), [data, 9 * data], 4, noise_std=[1e-6, np.inf]
    )
    one = dd.landweber(op, op.domain.zero(), data, 4, noise_std=1e-6)
    np.testing.assert_allclose(entries(both.x), entries(one.x))


def test_a_custom_norm_sees_the_weighted_residual():
    op = odl.IdentityOperator(odl.rn((40, 50)))
    std = np.linspace(1, 3, 50)
    std[::2] = np.inf
    result = dd.landweber(
        op,
        op.domain.zero(),
        op.range.one(),
        0,
        noise_std=std,
        norm=lambda r: abs(r).sum(),
    )
    assert result.residuals[0] == pytest.approx(40 * np.sum(std.min() / std))
    expected = 1000 * std.min() * np.sqrt(2 / np.pi)
    assert result.parameters["noise_level"] == pytest.approx(expected, rel=0.03)


def test_equal_deviations_are_one_deviation():
    op, _, data, *_ = problem("3-D")
    number, array = (
        dd.landweber(op, op.domain.zero(), data, 99, noise_std=std)
        for std in (0.01, np.full((3, 1), 0.01))
    )
    np.testing.assert_array_equal(number.residuals, array.residuals)


@pytest.mark.parametrize(
    ("std", "message"),
    [
        (np.ones(5), "`noise_std` has shape"),
        (np.ones((2, 6)), "`noise_std` has shape"),
        ([1, 1, 1, 1, 1, np.nan], "`noise_std` holds NaN"),
        ([1, 1, 1, 1, 1, -1], "`noise_std`.*negative"),
        ([1, 1, 1, 1, 1, 0], "`noise_std` is 0"),
        (np.full(6, 1j), "`noise_std` must hold real"),
        (np.full(6, np.inf), "no sample left"),
        (np.inf, "`noise_std`"),
    ],
)
def test_bad_deviations(std, message):
    op = odl.IdentityOperator(odl.rn(6))
    with pytest.raises((TypeError, ValueError), match=message):
        dd.landweber(op, op.domain.zero(), np.ones(6), 3, noise_std=std)


def test_nan_is_refused_where_it_is_not_left_out():
    op = odl.IdentityOperator(odl.rn(2))
    with pytest.raises(ValueError, match="masked_invalid"):
        dd.landweber(op, op.domain.zero(), [np.nan, 1], 3, noise_std=[1, np.inf])
