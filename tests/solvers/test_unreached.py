"""Samples that the operator never reaches count for nothing."""

import numpy as np
import odl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from problems import Pointwise, blobs, blur, entries, error, learn

import odl_ddirli as dd
from odl_ddirli.solvers import driver

BLUR, IMAGES = blur(60), blobs((60,), 21)
STD = 0.01


def masked(seed):
    rng = np.random.default_rng(seed)
    mask = rng.random(60) < 0.5
    op = odl.MultiplyOperator(BLUR.range.element(1.0 * mask)) * BLUR
    return op, mask, entries(op(IMAGES[0])) + mask * rng.normal(0, STD, 60)


@given(st.integers(0, 999), st.sampled_from([0, 5]), st.sampled_from(["cg", None]))
def test_a_mask_in_the_operator_acts_like_one_on_the_data(seed, filler, omega):
    op, mask, data = masked(seed)
    hidden, told = (
        dd.landweber(op, op.domain.zero(), rhs, 40, omega, noise_std=STD)
        for rhs in (data + filler * ~mask, np.ma.array(data, mask=~mask))
    )
    assert hidden.parameters == pytest.approx(told.parameters)
    assert hidden.iterations == told.iterations and error(hidden.x, told.x) < 1e-6


@pytest.mark.parametrize("noise_std", [STD, None])
def test_ddirli_ignores_what_such_samples_hold(noise_std):
    op, mask, data = masked(0)
    options = {"learned": learn(op, list(IMAGES[1:])), "noise_std": noise_std}
    blank, filled = (
        dd.ddirli(op, op.domain.zero(), data + filler * ~mask, 200, **options)
        for filler in (0, 5)
    )
    assert error(filled.x, blank.x) == 0
    assert blank.parameters["noise_std"] == pytest.approx(STD, rel=0.4)


def test_they_are_left_out_under_a_nonlinear_operator_too():
    op, mask, data = masked(0)
    op = op * Pointwise(op.domain, np.sinh, np.cosh)
    result = dd.landweber(op, op.domain.zero(), data, 1, noise_std=STD)
    assert result.parameters["noise_level"] == pytest.approx(STD * mask.mean() ** 0.5)


def test_a_saved_run_that_counted_them_goes_on_as_it_began(tmp_path, monkeypatch):
    op, mask, data = masked(0)
    options = {"noise_std": STD, "checkpoint": tmp_path / "run.npz"}
    with monkeypatch.context() as released:
        released.setattr(driver, "idle_samples", lambda *_: mask & False)
        dd.landweber(op, op.domain.zero(), data, 2, **options)
    result = dd.landweber(op, op.domain.zero(), data, 3, **options)
    assert result.parameters["noise_level"] == pytest.approx(STD)
