"""The implicit step and its preconditioner, against dense formulas."""

import numpy as np
import odl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import Counted, blob_prior, blobs, entries, error, scan, with_noise

import odl_ddirli as dd
from odl_ddirli.core.model import model_of, true_adjoint_model
from odl_ddirli.noise.model import Noise
from odl_ddirli.solvers.loop import iteration
from odl_ddirli.solvers.loop.constraint import Constraint
from odl_ddirli.solvers.loop.state import State
from odl_ddirli.solvers.updates.implicit import Implicit, Pace, Round
from odl_ddirli.solvers.updates.least_squares import DataTerm, Quadratic, Steps
from odl_ddirli.solvers.updates.preconditioner import Filter


def matrix_of(op):
    units = np.eye(op.domain.size).reshape(-1, *op.domain.shape)
    return np.array([entries(op(unit)) for unit in units]).T


@given(st.integers(0, 10**6), st.floats(0.01, 10))
def test_conjugate_gradients_reach_the_weighted_minimum(seed, pull):
    rng = np.random.default_rng(seed)
    metric, norm_weights = rng.uniform(0.5, 2, 5), rng.uniform(0.5, 2, 7)
    matrix, root = rng.standard_normal((7, 5)), rng.standard_normal((5, 5))
    spaces = odl.rn(5, weighting=metric), odl.rn(7, weighting=norm_weights)
    model = true_adjoint_model(odl.MatrixOperator(matrix, *spaces))
    noise = Noise.of(model.range, rng.uniform(0.1, 3, (1, 7)))
    data, (reference, centre, u) = rng.normal(size=(1, 7)), rng.normal(size=(3, 1, 5))
    filter, precision = Filter(model), root @ root.T
    term = DataTerm(noise.whitened(model), noise.whiten(data), filter)
    residual, extra = term.residual(u), Quadratic(lambda r: r @ precision, centre)
    term.descend(u, residual, np.array([pull]), reference, Steps(12, 12), extra)

    back = matrix.T * norm_weights * noise.scale[0] ** 2 / filter.diagonal
    expected = np.linalg.solve(
        back @ matrix + pull * np.eye(5) + precision,
        back @ data[0] + pull * reference[0] + precision @ centre[0],
    )
    np.testing.assert_allclose(u[0], expected, atol=1e-8)
    np.testing.assert_allclose(residual, term.residual(u), atol=1e-8)


@pytest.mark.parametrize("span", [np.pi, np.pi / 3])
@pytest.mark.parametrize("pace", [Pace(Steps(2, 2), 1.0), Pace(Steps(4, 24), 1.5)])
def test_a_linear_denoiser_gives_tikhonovs_solution(span, pace):
    op = dd.precompute(scan(12, 18, "float64", span))
    model, matrix = model_of(op), matrix_of(op)
    data, filter = entries(op(blobs((12, 12), 1)[0]))[None], Filter(model)
    rounds = [
        Round(np.array([pull]), lambda rows, pull=pull: rows / (1 + 0.5 / pull))
        for pull in np.r_[np.geomspace(0.1, 1, 20), np.ones(40)]
    ]
    update = Implicit(
        DataTerm(model, data, filter), rounds, pace, Constraint(model.domain)
    )
    state = State(model.domain, model.range, model.domain.zeros(), data)
    (result,) = iteration.run(state, update, [], len(rounds))
    back = matrix.T * model.range.weights / filter.diagonal
    expected = np.linalg.solve(back @ matrix + 0.5 * np.eye(144), back @ data[0])
    np.testing.assert_allclose(result.x, expected, atol=1e-4)


def test_the_filter_lowers_the_condition_number_of_a_scan():
    op = dd.precompute(scan(20, 40, "float64"))
    model, matrix = model_of(op), matrix_of(op)
    filter = Filter(model)
    normal = matrix.T @ matrix * model.range.weights
    assert filter.diagonal == pytest.approx(np.diag(normal).mean(), rel=0.4)
    shifted = normal / filter.diagonal + 0.1 * np.eye(400)
    inverse = filter.inverse(np.full(400, 0.1))(np.eye(400))
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-9)
    values = np.linalg.eigvals(inverse @ shifted).real
    assert 0 < values.max() / values.min() < np.linalg.cond(shifted) / 8


def test_the_filter_knows_gaps_and_where_it_is_of_no_use():
    assert Filter(model_of(scan(48, 72))).is_complete
    assert not Filter(model_of(scan(48, 72, span=2.2))).is_complete
    assert not Filter(model_of(scan(48, 8))).is_complete
    matrix = np.random.default_rng(0).standard_normal((300, 100))
    assert not Filter(model_of(odl.MatrixOperator(matrix))).helps


def test_about_two_hundred_projections_and_all_are_counted():
    op = Counted(dd.precompute(scan(16, 24)))
    truth = op.domain.element(blobs((16, 16), 1, seed=3)[0])
    data, std = with_noise(op(truth), 0.03)
    op.calls.update(forward=0)
    result = dd.reconstruct(op, data, blob_prior(), noise_std=std, bounds=(0, None))
    assert result.parameters["calls"] == sum(op.calls.values()) < 240
    assert error(result.x, truth) < 0.1
