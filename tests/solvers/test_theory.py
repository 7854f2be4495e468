"""The paper's theorems, on small problems that meet their assumptions."""

import numpy as np
import odl
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import Pointwise, entries, error

import odl_ddirli as dd

TAU = 4.0


class Setting:
    """F = (v + ε sin v) ∘ M, with the constants of the monotonicity proposition."""

    def __init__(self, seed, epsilon, delta):
        rng = np.random.default_rng(seed)
        left = np.linalg.qr(rng.standard_normal((7, 5)))[0]
        linear = odl.MatrixOperator(left * np.linspace(0.5, 0.25, 5))
        bend = Pointwise(
            linear.range,
            lambda v: v + epsilon * np.sin(v),
            lambda v: 1 + epsilon * np.cos(v),
        )
        self.op = bend * linear
        self.truth = self.op.domain.element(rng.standard_normal(5))
        noise = rng.standard_normal(7)
        self.delta = delta
        self.data = entries(self.op(self.truth)) + delta * noise / np.linalg.norm(noise)
        inputs = rng.standard_normal((3, 5))
        self.learned = dd.learn_operator(
            inputs,
            [self.op(u) for u in inputs],
            domain=linear.domain,
            range=linear.range,
        )

        cone, bound = 2 * epsilon / (1 - epsilon), 0.5 * (1 + epsilon)
        c_tau = 1 - bound**2 - cone - (1 + cone) / TAU
        rho, l_a = self.truth.norm(), self.learned.norm()
        c_a = l_a * rho + self.learned(self.truth).norm() + np.linalg.norm(self.data)
        self.c_lambda, self.cap = c_tau / (4 * l_a * c_a * rho), rho / (l_a * c_a)
        self.gain = 2 * (c_tau - 2 * l_a * c_a * self.c_lambda * rho)
        assert self.gain > 0

    def solve(self, niter, callback=None):
        return dd.ddirli(
            self.op,
            self.op.domain.zero(),
            self.data,
            niter,
            1.0,
            callback=callback,
            learned=self.learned,
            lam=lambda k, r: min(self.c_lambda * r**2, self.cap),
            noise_level=self.delta,
            tau=TAU,
        )


seeds, bends = st.integers(0, 10**6), st.sampled_from([0.0, 0.05])


@given(seeds, bends, st.floats(1e-3, 1e-2))
def test_error_falls_until_a_finite_stop(seed, epsilon, delta):
    setting = Setting(seed, epsilon, delta)
    errors = [setting.truth.norm()]
    result = setting.solve(10**4, lambda x: errors.append((x - setting.truth).norm()))
    assert result.stop_reason == "discrepancy"
    fall = -np.diff(np.square(errors))
    assert np.all(fall >= setting.gain * result.residuals[:-1] ** 2)
    assert result.iterations * (TAU * delta) ** 2 <= errors[0] ** 2 / setting.gain


@settings(max_examples=5)
@given(seeds, bends)
def test_exact_data_converges(seed, epsilon):
    setting = Setting(seed, epsilon, 0.0)
    assert error(setting.solve(300).x, setting.truth) < 1e-6


@settings(max_examples=5)
@given(seeds, bends)
def test_result_approaches_the_solution_as_the_noise_vanishes(seed, epsilon):
    cases = [Setting(seed, epsilon, delta) for delta in (1e-2, 1e-3, 1e-4, 1e-5)]
    errors = [error(case.solve(10**4).x, case.truth) for case in cases]
    assert np.all(np.diff(errors) < 0)
    assert errors[-1] < errors[0] / 100
