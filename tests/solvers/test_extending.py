"""A user's own stopping rules and damping terms."""

import dataclasses

import numpy as np
import odl
import pytest
from problems import entries, problem

import odl_ddirli as dd

MATRIX = np.eye(7, 5) + 0.2 * np.random.default_rng(0).standard_normal((7, 5))
OP, DATA = odl.MatrixOperator(MATRIX), MATRIX @ np.arange(5.0)
MODES = {
    "fixed": {"omega": 0.2},
    "safe": {},
    "momentum": {"momentum": True},
    "steepest": {"omega": "steepest"},
    "cg": {"omega": "cg"},
    "sweep": {"sweep": True},
}


def solve(niter, sweep=False, **options):
    op, data = OP, DATA
    if sweep:
        op = [odl.MatrixOperator(rows) for rows in (MATRIX[:3], MATRIX[3:])]
        data = [DATA[:3], DATA[3:]]
    return dd.landweber(op, OP.domain.zero(), data, niter, **options)


class Falls(dd.StoppingRule):
    def __init__(self, factor):
        self.factor = factor

    def fires(self, state):
        self.message = f"Down by {self.factor} at step {state.k}."
        return state.residual_norm <= state.first_residual_norm / self.factor


@dataclasses.dataclass(frozen=True)
class Shrink(dd.Damping):
    weight: float

    def add(self, state, point, out):
        out += self.weight * point
        return self.weight


@pytest.mark.parametrize("mode", MODES)
def test_the_first_rule_to_fire_ends_the_run_in_its_own_words(mode):
    rule = Falls(50)
    for stop in rule, ["stagnation", Falls(1e9), rule]:
        result = solve(999, stop=stop, **MODES[mode])
        residuals = result.residuals
        assert residuals[-1] <= residuals[0] / 50 < residuals[:-1].min()
        assert result.stop_reason == "rule"
        assert result.message == f"Down by 50 at step {result.iterations}."
    assert vars(rule) == {"factor": 50}


def test_a_rule_sees_each_iterate_and_may_choose_an_earlier_one():
    seen = []

    class Second(dd.StoppingRule):
        def fires(self, state):
            seen.append((state.k, entries(state.iterate), state.residual[0].copy()))
            if state.k == 2:
                self.memory["x"] = state.x.copy()
            return state.k == 4

        def choice(self, state, row):
            return self.memory["x"][row], 2

    result = solve(9, stop=Second())
    assert (result.iterations, result.selected_iteration) == (4, 2)
    assert result.message == "Second ended the run."
    assert [k for k, *_ in seen] == [0, 1, 2, 3, 4]
    np.testing.assert_array_equal(entries(result.x), seen[2][1])
    for _, x, residual in seen:
        np.testing.assert_allclose(residual, MATRIX @ x - DATA)


def test_a_result_of_a_users_rule_can_be_saved(tmp_path):
    result = solve(99, stop=Falls(10))
    dd.save(result, tmp_path / "result")
    assert repr(dd.load(tmp_path / "result")) == repr(result)


@pytest.mark.parametrize("mode", [mode for mode in MODES if mode != "sweep"])
def test_terms_add_up_to_tikhonovs_solution(mode):
    result = solve(300, damping=[Shrink(0.1), Shrink(0.2)], **MODES[mode])
    share = 0.7 if mode == "momentum" else 1
    omega = MODES[mode]["omega"] if mode == "fixed" else None
    omega = omega or share / np.linalg.norm(MATRIX, 2) ** 2
    normal = omega * MATRIX.T @ MATRIX + 0.3 * np.eye(5)
    expected = np.linalg.solve(normal, omega * MATRIX.T @ DATA)
    # The power method finds the norm to a few per cent.
    tolerance = 1e-9 if mode == "fixed" else 0.04
    np.testing.assert_allclose(entries(result.x), expected, atol=tolerance)


def test_a_sweep_takes_the_term_once_before_its_blocks():
    x = np.zeros(5)
    for _ in range(3):
        x = x - 0.3 * x
        for rows in slice(3), slice(3, 7):
            x = x - 0.2 * MATRIX[rows].T @ (MATRIX[rows] @ x - DATA[rows])
    result = solve(3, sweep=True, omega=0.2, damping=Shrink(0.3))
    np.testing.assert_allclose(entries(result.x), x)


@pytest.mark.parametrize("mode", MODES)
def test_a_users_term_equals_irlis(mode):
    if mode == "sweep":
        op, data, options = [OP, OP], [DATA, DATA], {}
    else:
        op, data, options = OP, DATA, MODES[mode]
    zero, options = OP.domain.zero, options | {"rhs": data, "niter": 8}
    whole = dd.irli(op, zero(), reference=zero(), beta=0.4, **options)
    shared = dd.irli(
        op, zero(), reference=zero(), beta=0.1, damping=Shrink(0.3), **options
    )
    np.testing.assert_allclose(entries(shared.x), entries(whole.x))


@pytest.mark.parametrize("name", ["complex", "product domain"])
def test_terms_serve_any_space(name):
    op, _, data, *_ = problem(name)
    zero = op.domain.zero
    ours = dd.landweber(op, zero(), data, 4, damping=Shrink(0.3))
    irli = dd.irli(op, zero(), data, 4, reference=zero(), beta=0.3)
    np.testing.assert_allclose(entries(ours.x), entries(irli.x))


class Patient(dd.StoppingRule):
    def __init__(self, steps):
        self.steps, self.functional = steps, odl.NormOperator(OP.domain)

    def fires(self, state):
        self.memory = {"count": self.memory.get("count", 0) + 1}
        return self.memory["count"] > self.steps


class Trailing(dd.Damping):
    """Draws to a running mean of the iterates, ever more weakly."""

    def __init__(self, start):
        self.start = start

    def add(self, state, point, out):
        memory = self.memory
        memory["mean"] = (memory.get("mean", self.start) + point) / 2
        memory["weight"] = memory.get("weight", np.float32(0.3)) * np.float32(0.9)
        out += memory["weight"] * (point - memory["mean"])
        return memory["weight"]


@pytest.mark.parametrize("mode", MODES)
def test_checkpoints_keep_a_users_memory_and_know_the_settings(mode, tmp_path):
    def run(niter, steps=11, start=1.0, **options):
        parts = {"stop": Patient(steps), "damping": Trailing(np.full(5, start))}
        return solve(niter, **parts, **MODES[mode], **options)

    through, path = run(99), tmp_path / "run.npz"
    run(6, checkpoint=path)
    for change, name in ({"steps": 12}, "Patient.steps"), ({"start": 2.0}, "start"):
        with pytest.raises(ValueError, match=f"differs in.*{name}"):
            run(99, checkpoint=path, **change)
    steps = []
    resumed = run(99, checkpoint=path, callback=steps.append)
    assert (resumed.iterations, len(steps)) == (11, 5)
    np.testing.assert_array_equal(entries(resumed.x), entries(through.x))


def rule(**members):
    return {"stop": type("Mine", (dd.StoppingRule,), members)()}


def term(add):
    return {"damping": type("Mine", (dd.Damping,), {"add": add})()}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stop": Falls}, "`stop`.*instance"),
        ({"stop": lambda state: True}, "`stop`.*instance"),
        (rule(), "`stop` needs a method `fires"),
        (rule(reason="tired"), "`stop`.*`message`"),
        (rule(fires=lambda self, state: state.x > 0), "`stop`.*True or False"),
        ({"damping": Shrink}, "`damping`.*instance"),
        ({"damping": [Shrink(0.1), 0.5]}, "`damping`.*instance"),
        ({"damping": dd.Damping()}, "`damping` needs a method `add"),
        ({"damping": Shrink(-0.1)}, "`damping`.*not negative"),
        (term(lambda self, state, point, out: None), "`damping`.*Lipschitz"),
        (term(lambda self, state, point, out: point / 2), "`damping`.*in place"),
    ],
)
def test_bad_rules_and_terms(options, message):
    x = OP.domain.one()
    with pytest.raises((TypeError, ValueError), match=message):
        dd.landweber(OP, x, DATA, 3, **options)
    assert (entries(x) == 1).all()


@pytest.mark.parametrize("memory", [{"a": [1]}, {"a": np.array([None])}, {0: 1.0}])
def test_memory_that_cannot_be_saved_is_named(memory, tmp_path):
    options = rule(fires=lambda self, state: self.memory.update(memory))
    with pytest.raises(TypeError, match="cannot save memory.*Mine"):
        solve(2, checkpoint=tmp_path / "run.npz", **options)
    assert not list(tmp_path.iterdir())


def test_a_term_that_is_too_strong_is_reported():
    with pytest.warns(dd.SolverWarning, match="weaken the damping"):
        assert solve(99, damping=Shrink(3.0)).stop_reason == "diverged"
