"""The step sizes and weights are those that docs/method.md states."""

import numpy as np
import odl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import Pointwise, entries

import odl_ddirli as dd

LINE = odl.rn(1)
SAME = odl.IdentityOperator(LINE)


@given(st.integers(0, 10**6), st.floats(0, 1))
def test_lambda_is_halved_when_a_is_outdone_or_undone(seed, flaw):
    rng = np.random.default_rng(seed)
    f, y = rng.standard_normal((8, 3)), rng.standard_normal(8)
    a = f + flaw * rng.standard_normal((8, 3))
    op, norm = odl.MatrixOperator(f), np.linalg.norm
    learned = dd.learn_operator(np.eye(3), a.T, domain=op.domain, range=op.range)
    omega, x, trust, lambdas = 0.5 / norm(f, 2) ** 2, np.zeros(3), 1, []
    step = pull = np.zeros(3)
    for k in range(12):
        residual = f @ x - y
        is_outdone = k and norm(residual) < 0.95 * norm(a @ x - y)
        trust /= 2 if is_outdone or norm(step) < 0.5 * norm(pull) else 1
        lambdas.append(trust * min(1, 1000 * (residual @ residual) / (y @ y)))
        pull = lambdas[-1] / norm(a, 2) ** 2 * a.T @ (a @ x - y)
        step = omega * f.T @ residual + pull
        x = x - step
    lam = dd.RelativeLambda()
    result = dd.ddirli(op, op.domain.zero(), y, 12, omega, learned=learned, lam=lam)
    np.testing.assert_allclose(result.lambdas * norm(a, 2) ** 2, lambdas)


@pytest.mark.parametrize(
    ("omega", "momentum", "room"),
    [(0.5, False, 1), (1.2, False, 0.5), (1.8, False, 0.1), (0.6, True, 0.4)],
)
def test_lambda_takes_the_room_that_omega_leaves(omega, momentum, room):
    result = dd.ddirli(
        SAME, LINE.zero(), [1], 1, omega, learned=SAME, momentum=momentum
    )
    assert result.lambdas[0] == pytest.approx(room)


@pytest.mark.parametrize(
    ("beta", "momentum", "share"),
    [(0.5, False, 1), (1, False, 0.7), (0.25, True, 0.75), (1.8, False, 0.1)],
)
def test_omega_takes_the_room_that_damping_leaves(beta, momentum, share):
    options = {"reference": [0], "beta": beta, "momentum": momentum}
    result = dd.irli(2 * SAME, LINE.zero(), [1], 1, **options)
    assert result.omegas[0] == pytest.approx(share / 4)


def test_capped_lambda_measures_in_its_own_norm():
    op = odl.IdentityOperator(odl.rn(2))
    lam = dd.CappedLambda(0.01, norm=lambda r: abs(r).sum())
    result = dd.ddirli(op, op.domain.zero(), [3, 4], 1, learned=op, lam=lam)
    assert result.lambdas[0] == pytest.approx(0.49)


def test_lambda_at_most_doubles_where_the_learned_derivative_fades():
    learned = Pointwise(LINE, np.tanh, lambda v: np.cosh(v) ** -2)
    lam = dd.CappedLambda(1e9)
    result = dd.ddirli(SAME, LINE.zero(), [3], 3, 0.1, learned=learned, lam=lam)
    np.testing.assert_allclose(result.lambdas, [1, 2, 4])


def test_steepest_goes_nine_tenths_of_the_way_along_the_free_entries():
    f, y = np.array([[2.0, 1, 1], [0, 1, -3], [1, 0, 2]]), np.array([1.0, 2, 1])
    op, direction = odl.MatrixOperator(f), np.maximum(f.T @ y, 0)
    assert not direction.all()
    expected = 0.9 * direction * (direction @ direction) / np.sum((f @ direction) ** 2)
    result = dd.landweber(op, op.domain.zero(), y, 1, "steepest", bounds=(0, None))
    np.testing.assert_allclose(entries(result.x), expected)


def test_steepest_does_not_report_a_residual_that_rounding_has_left_behind():
    space = odl.rn(50, dtype="float32")
    op = odl.MultiplyOperator(space.element(np.linspace(0.7, 1, 50)))
    data = space.element(np.random.default_rng(0).random(50))
    result = dd.landweber(op, space.zero(), data, 32, "steepest")
    true = (op(result.x) - data).norm()
    assert result.residuals[-1] == pytest.approx(true, rel=1e-3, abs=0)


def test_momentum_is_nesterovs_with_a_restart():
    f, y = np.diag([1, 0.3]), np.array([1.0, 1])
    x, velocity, run, restarts = np.zeros(2), np.zeros(2), 0, 0
    for _ in range(30):
        ahead = x + max(run - 1, 0) / (run + 2) * velocity
        new = ahead - 0.9 * f.T @ (f @ ahead - y)
        x, velocity = new, new - x
        run = 0 if (ahead - new) @ velocity > 0 else run + 1
        restarts += run == 0
    op = odl.MatrixOperator(f)
    result = dd.landweber(op, op.domain.zero(), y, 30, 0.9, momentum=True)
    assert restarts
    np.testing.assert_allclose(entries(result.x), x)
