"""When runs end, and what the user is left with."""

import numpy as np
import odl
import pytest
from problems import (
    OPERATORS,
    Pointwise,
    blobs,
    blur,
    entries,
    error,
    problem,
    random_element,
    scan,
    weights_of,
    with_noise,
)

import odl_ddirli as dd


@pytest.fixture(scope="module")
def noisy():
    op = scan(24, 30)
    truth = op.domain.element(blobs((24, 24), 1)[0])
    return op, truth, *with_noise(op(truth), 0.1)


def solve(noisy, niter, **options):
    op, _, data, _ = noisy
    return dd.landweber(op, op.domain.zero(), data, niter, **options)


def test_without_a_rule_all_steps_are_taken(noisy):
    result = solve(noisy, 7)
    assert (result.iterations, result.stop_reason) == (7, "max_iterations")
    assert (len(result.residuals), len(result.omegas), len(result.lambdas)) == (8, 7, 0)


def test_a_run_that_ends_above_the_noise_level_says_how_far():
    op = odl.IdentityOperator(odl.rn(1))
    result = dd.landweber(op, op.domain.zero(), [8], 2, 0.5, noise_level=0.25)
    assert result.stop_reason == "max_iterations" and "8 times" in result.message


def test_discrepancy_stops_at_the_first_small_residual(noisy):
    level = 0.15 * noisy[2].norm()
    result = solve(noisy, 500, noise_level=level, tau=1.3)
    assert result.residuals[-1] <= 1.3 * level < result.residuals[:-1].min()
    assert solve(noisy, 500, noise_level=10 * level).iterations == 0


@pytest.mark.parametrize("name", OPERATORS)
def test_noise_std_is_converted_with_the_weights(name):
    op, _, data, *_ = problem(name)
    data = data + 0.3 * random_element(op.range, np.random.default_rng(0))
    result = dd.landweber(op, op.domain.zero(), data, 0, noise_std=0.3)
    expected = 0.3 * np.sqrt(weights_of(op.range).sum())
    assert result.parameters["noise_level"] == pytest.approx(expected)


def test_custom_norm(noisy):
    op, _, data, std = noisy
    result = solve(noisy, 500, noise_std=std, norm=lambda r: np.linalg.norm(r, 2))
    spectral = np.linalg.norm((op(result.x) - data).asarray(), 2)
    assert result.residuals[-1] == pytest.approx(spectral, rel=1e-4)
    # The spectral norm of Gaussian noise is about σ (√rows + √columns).
    expected = std * np.sqrt(op.range.shape).sum()
    assert result.parameters["noise_level"] == pytest.approx(expected, rel=0.1)


def test_stagnation():
    op, _, data, *_ = problem("3-D")
    seen = []
    result = dd.landweber(
        op,
        op.domain.zero(),
        data,
        999,
        callback=lambda x: seen.append(x.copy()),
        stop=dd.Stagnation(1e-5, patience=1),
    )
    assert result.stop_reason == "stagnation"
    assert error(seen[-2], seen[-1]) <= 1e-5 < error(seen[-3], seen[-2])


def test_callback_can_stop_but_only_on_purpose(noisy):
    def raises(x):
        raise StopIteration

    for callback in raises, lambda x: True:
        result = solve(noisy, 9, callback=callback)
        assert (result.iterations, result.stop_reason) == (1, "callback")
    assert solve(noisy, 9, callback=lambda x: x.norm()).iterations == 9


def test_callback_may_change_x_as_in_odl():
    op, _, data, *_ = problem("product domain")

    def halve(x):
        x *= 0.5

    theirs = op.domain.zero()
    ours = dd.landweber(op, theirs.copy(), data, 5, 0.3, callback=halve).x
    odl.solvers.landweber(op, theirs, data, 5, 0.3, callback=halve)
    np.testing.assert_allclose(entries(ours), entries(theirs))


@pytest.mark.parametrize("rule", ["ncp", "hanke_raus"])
def test_heuristics_return_an_earlier_iterate_near_the_best(noisy, rule):
    errors = [1.0]
    solve(noisy, 400, callback=lambda x: errors.append(error(x, noisy[1])))
    result = solve(noisy, 400, stop=rule)
    assert result.stop_reason == rule
    assert 0 < result.selected_iteration < result.iterations < 400
    assert error(result.x, noisy[1]) == errors[result.selected_iteration]
    assert error(result.x, noisy[1]) < 1.3 * min(errors)


def test_rules_combine_and_can_be_reused(noisy):
    rule = dd.NCP()
    alone = solve(noisy, 400, stop=rule)
    together = solve(noisy, 400, stop=[dd.Stagnation(1e-9), rule], noise_level=1e-9)
    assert (together.stop_reason, together.iterations) == ("ncp", alone.iterations)
    assert solve(noisy, 400, stop=rule, noise_std=noisy[3]).stop_reason == "discrepancy"


@pytest.mark.parametrize("omega", [2.1, 3.0, 1e6, 1e300])
def test_divergence_keeps_the_best_iterate(omega):
    op = blur()
    data, x = op(blobs((48,), 1)[0]), op.domain.zero()
    with pytest.warns(dd.SolverWarning, match="smaller `omega`"):
        result = dd.landweber(op, x, data, 1000, omega)
    assert result.stop_reason == "diverged" and result.iterations < 100
    assert (op(x) - data).norm() == pytest.approx(np.nanmin(result.residuals))


def test_a_residual_that_damping_raises_is_not_divergence():
    op, truth, data, inputs, _ = problem("3-D")
    result = dd.irli(op, truth.copy(), data, 50, reference=inputs[0], beta=0.05)
    assert result.stop_reason == "max_iterations"


@pytest.mark.parametrize("omega", [None, 1e-3, "steepest"])
@pytest.mark.parametrize("sweep", [False, True])
def test_vanishing_derivative_is_named(omega, sweep):
    op = dd.schlieren_operator(scan())
    data = op(op.domain.one())
    arguments = (
        ([op], op.domain.zero(), [data]) if sweep else (op, op.domain.zero(), data)
    )
    with pytest.warns(dd.SolverWarning, match="derivative"):
        result = dd.landweber(*arguments, 50, omega)
    assert result.stop_reason == "zero_derivative"


def test_zero_data_is_already_solved():
    op = blur()
    result = dd.landweber(op, op.domain.zero(), op.range.zero(), 3)
    assert result.iterations == 3 and not entries(result.x).any()


@pytest.mark.parametrize("size", [1e-25, 1e20])
def test_single_precision_norms_neither_overflow_nor_vanish(size):
    space = odl.rn(4, dtype="float32")
    result = dd.landweber(odl.IdentityOperator(space), space.zero(), [size] * 4, 2)
    assert result.residuals[0] == pytest.approx(2 * size, rel=1e-6, abs=0)
    np.testing.assert_allclose(entries(result.x), size, rtol=1e-5)


def test_divergence_that_the_last_step_cuts_short():
    op = blur()
    with pytest.warns(dd.SolverWarning, match="diverged"):
        result = dd.landweber(op, op.domain.zero(), op(blobs((48,), 1)[0]), 14, 2.15)
    assert result.selected_iteration == np.argmin(result.residuals)


def test_exact_solution_where_the_derivative_is_not_defined():
    op = Pointwise(odl.rn(2), abs, lambda v: v / abs(v))
    result = dd.landweber(op, op.domain.one(), [0, 3], 5, 1)
    assert result.stop_reason == "max_iterations" and list(entries(result.x)) == [0, 3]


def test_discrepancy_and_its_tau_heed_a_custom_norm():
    op = odl.IdentityOperator(odl.rn(10_000))
    options = {"noise_level": 0.12, "norm": lambda r: abs(r).max()}
    result = dd.landweber(op, op.domain.zero(), op.range.one(), 99, 0.5, **options)
    assert (result.iterations, result.parameters["tau"]) == (3, 1.1)


@pytest.mark.parametrize(("after", "end"), [(0, 6), (5, 8)])
def test_stagnation_counts_calm_steps_in_a_row(after, end):
    op, values = odl.IdentityOperator(odl.rn(1)), iter([1, 1, 2, 2, 2, 2, 2, 2, 2])

    def follow(x):
        x[:] = next(values)

    rule = dd.Stagnation(patience=3, after=after)
    result = dd.landweber(op, op.domain.one(), [0], 9, 0.1, follow, stop=rule)
    assert (result.stop_reason, result.iterations) == ("stagnation", end)


def test_ncp_waits_half_as_long_again_and_also_chooses_when_niter_is_up(noisy):
    result = solve(noisy, 400, omega=2e-4, stop=dd.NCP(patience=2))
    best = result.selected_iteration
    assert best > 10 and result.iterations == best + best // 2
    cut = solve(noisy, best + 1, omega=2e-4, stop=dd.NCP(patience=2))
    assert (cut.stop_reason, cut.selected_iteration) == ("ncp", best)


def test_time_counts_the_plain_steps_that_would_have_come_as_far():
    class Clock(dd.StoppingRule):
        def fires(self, state):
            times.append(state.time[0])

    # Far from the solution, each plain step moves by ω times the data.
    op, times = odl.IdentityOperator(odl.rn(1)), []
    x = dd.landweber(op, op.domain.zero(), [1], 20, 1e-9, momentum=True, stop=Clock()).x
    assert times[-1] == pytest.approx(x[0] / 1e-9, rel=1e-6) and times[-1] > 40
