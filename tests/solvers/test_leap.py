"""The implicit first step of an operator that does not know its training images."""

import functools

import numpy as np
import odl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import as_released, blobs, entries, error, problem, scan, with_noise

import odl_ddirli as dd
from odl_ddirli.core.model import model_of
from odl_ddirli.noise.model import Noise
from odl_ddirli.solvers.leap import ddirli_start
from odl_ddirli.solvers.loop.constraint import Constraint

FIELDS = blobs((16, 16), 10, seed=3) * (-1) ** np.arange(10)[:, None, None]


def learn(op, inputs):
    outputs = [op(u) for u in inputs]
    spaces = {"domain": op.domain, "range": op.range}
    return as_released(dd.learn_operator(inputs, outputs, **spaces))


@functools.cache
def tomography(is_linear=False):
    op = scan() if is_linear else dd.schlieren_operator(scan())
    return op, learn(op, FIELDS)


def solve(field, niter, is_linear=False, is_told=True, **options):
    op, learned = tomography(is_linear)
    data, std = with_noise(op(field), 0.02)
    options = {"learned": learned, "noise_std": std if is_told else None} | options
    return dd.ddirli(op, 0.01 * op.domain.one(), data, niter, **options)


@pytest.mark.parametrize("options", [{}, {"momentum": True}, {"is_told": False}])
def test_every_training_field_gets_its_sign(options):
    for field in FIELDS:
        x = solve(field, 15, **options).x
        assert error(x, x.space.element(field)) < 0.08


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_the_leap_is_an_implicit_step_down_to_the_noise(seed, is_weighted, is_sweep):
    rng = np.random.default_rng(seed)
    f, inputs = rng.standard_normal((40, 6)), rng.standard_normal((3, 6))
    std = rng.uniform(0.01, 0.05, 40) if is_weighted else np.full(40, 0.01)
    y, start = f @ inputs[0] + std * rng.standard_normal(40), rng.standard_normal(6)
    start = start @ np.linalg.pinv(inputs) @ inputs
    if is_sweep:
        op = [odl.MatrixOperator(rows) for rows in np.split(f, 2)]
        learned, shape = [learn(part, inputs) for part in op], (2, 20)
    else:
        op = odl.MatrixOperator(f)
        learned, shape = learn(op, inputs), (40,)
    x, options = odl.rn(6).element(start.copy()), {"learned": learned, "tau": 2}
    result = dd.ddirli(
        op, x, y.reshape(shape), 9, noise_std=std.reshape(shape), **options
    )
    assert (result.iterations, result.omegas[0]) == (1, 0)

    scale = std.min() / std
    a, y, x = (
        scale[:, None] * f @ np.linalg.pinv(inputs) @ inputs,
        scale * y,
        entries(x),
    )
    normal = np.eye(6) + result.lambdas[0] * a.T @ a
    np.testing.assert_allclose(
        normal @ (x - start), result.lambdas[0] * a.T @ (y - a @ start), atol=1e-6
    )
    assert result.learned_residuals[0] == pytest.approx(np.linalg.norm(a @ start - y))
    within = a @ np.linalg.pinv(a, 1e-10) @ (a @ x - y)
    outside = a @ x - y - within
    variance = max(std.min() ** 2, outside @ outside / 37)
    assert 0.75 < within @ within / (3 * variance) <= 1


@pytest.mark.parametrize("name", ["array weights", "product range", "complex"])
def test_the_leap_serves_any_space(name):
    op, _, _, inputs, outputs = problem(name)
    result = dd.ddirli(
        op, op.domain.zero(), outputs[0], 9, learned=learn(op, inputs), noise_std=1e-4
    )
    assert result.iterations == 1 and error(result.x, inputs[0]) < 1e-3


@pytest.mark.parametrize("options", [{}, {"norm": np.linalg.norm}, {"is_told": False}])
def test_an_unseen_image_of_a_linear_operator_is_not_leapt_for(options):
    unseen = blobs((16, 16), 1, seed=9)[0]
    default, given_rule = (
        solve(unseen, 12, True, lam=lam, **options)
        for lam in (None, dd.RelativeLambda())
    )
    np.testing.assert_array_equal(entries(default.x), entries(given_rule.x))


def test_a_leap_that_raises_the_residual_is_taken_back():
    op, _ = tomography()
    outputs = [op(u) for u in FIELDS]
    wrong = dd.learn_operator(9 * FIELDS, outputs, domain=op.domain, range=op.range)
    default, given_rule = (
        solve(FIELDS[0], 3, learned=as_released(wrong), lam=lam)
        for lam in (None, dd.RelativeLambda())
    )
    np.testing.assert_array_equal(entries(default.x), entries(given_rule.x))


@pytest.mark.parametrize("lam", [dd.RelativeLambda(), dd.CappedLambda(1), 1e-9])
def test_a_given_lambda_never_leaps(lam):
    assert solve(FIELDS[0], 1, lam=lam).omegas[0] > 0


def test_the_leap_is_a_step_like_any_other():
    assert (entries(solve(FIELDS[0], 0).x) == np.float32(0.01)).all()
    steps = []
    result = solve(FIELDS[0], 1, bounds=(0, 0.9), callback=steps.append)
    assert len(steps) == 1 and result.omegas[0] == 0
    assert entries(result.x).min() == 0 and entries(result.x).max() == np.float32(0.9)


@pytest.mark.parametrize("saved_at", [1, 3])
def test_a_checkpoint_after_the_leap_is_exact(saved_at, tmp_path):
    options = {"is_told": False, "momentum": True}
    through = solve(FIELDS[1], 6, **options)
    options["checkpoint"] = tmp_path / "run.npz"
    solve(FIELDS[1], saved_at, **options)
    with pytest.raises(ValueError, match="lam"):
        solve(FIELDS[1], 6, lam=dd.RelativeLambda(), **options)
    resumed = solve(FIELDS[1], 6, **options)
    np.testing.assert_array_equal(entries(resumed.x), entries(through.x))


def test_fewer_data_than_pairs_are_not_interpolated():
    op = odl.MatrixOperator(np.diag([1, 1e-3]))
    learned = learn(op, np.eye(2))
    result = dd.ddirli(
        op, op.domain.zero(), [1, 0.01], 9, learned=learned, noise_std=0.01
    )
    np.testing.assert_allclose(entries(result.x), [1, 0], atol=0.02)


@pytest.mark.parametrize("is_weighted", [False, True])
def test_a_batch_of_starts_is_carried_on_as_each_is_alone(is_weighted):
    op, learned = tomography(is_linear=True)
    fields = [FIELDS[0], blobs((16, 16), 1, seed=9)[0]]
    data, stds = zip(*(with_noise(op(field), 0.05) for field in fields), strict=True)
    model, rng = model_of(op, batch=2), np.random.default_rng(0)
    deviations = np.outer(stds, np.ones(op.range.size))
    deviations *= rng.uniform(1, 1 + is_weighted, deviations.shape)
    noise = Noise.of(model.range, deviations).with_top_weight_one()
    rows = np.array([entries(y) for y in data])
    start, free = model.domain.zeros(2), Constraint(model.domain)
    found = ddirli_start(model, learned, start, rows, noise, free)
    for row, y, std in zip(found, data, deviations, strict=True):
        std = std.reshape(op.range.shape)
        alone = dd.ddirli(op, op.domain.zero(), y, 300, learned=learned, noise_std=std)
        np.testing.assert_allclose(row, entries(alone.x), atol=0.01)
    assert not start.any()
