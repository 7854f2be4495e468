"""Checkpoints and interrupts: a run goes on exactly, or is refused."""

import shutil
from pathlib import Path

import numpy as np
import odl
import pytest
import released_runs
from problems import Counted, Dense, blobs, entries, error, problem, scan

import odl_ddirli as dd

RELEASED = Path(__file__).parents[1] / "saved" / "version_1_runs"


def learned_for(name, learner=dd.learn_operator):
    op, _, _, inputs, outputs = problem(name)
    return learner(inputs, outputs, domain=op.domain, range=op.range)


def assert_same_run(first, second):
    np.testing.assert_array_equal(entries(first.x), entries(second.x))
    np.testing.assert_equal(vars(first) | {"x": 0}, vars(second) | {"x": 0})


@pytest.mark.parametrize("key", ["forward", "back"])
def test_ctrl_c_leaves_a_whole_step(key):
    op, _, data, *_ = problem("product domain")

    class Interrupting(dict):
        def __setitem__(self, name, count):
            if name == key and count == 5:
                raise KeyboardInterrupt
            super().__setitem__(name, count)

    x, steps = op.domain.zero(), []
    with pytest.raises(KeyboardInterrupt):
        interrupted = Counted(op, Interrupting(forward=0, back=0))
        dd.landweber(interrupted, x, data, 99, 0.1, callback=steps.append)
    expected = op.domain.zero()
    odl.solvers.landweber(op, expected, data, len(steps), 0.1)
    assert len(steps) >= 3 and error(x, expected) < 1e-12


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"omega": 0.05},
        {
            "momentum": True,
            "stop": [dd.Stagnation(1e-12), dd.NCP(99), dd.HankeRaus(99)],
        },
        {"omega": "steepest"},
        {"sweep": True},
        {"noise_std": "by sample", "momentum": True},
    ],
)
@pytest.mark.parametrize("name", ["deconvolution", "nonlinear"])
def test_killed_and_resumed_equals_uninterrupted(name, options, tmp_path):
    op, _, data, *_ = problem(name)
    learner = dd.learn_operator if op.is_linear else dd.learn_kernel_operator
    options, learned, zero = dict(options), learned_for(name, learner), op.domain.zero
    if "noise_std" in options:
        options["noise_std"] = np.linspace(1e-6, 3e-6, op.range.size)
    if options.pop("sweep", False):
        op, data, learned = [op, op], [data, data], [learned, learned]
    steps = []

    def die(x):
        steps.append(x)
        if len(steps) == 12:
            raise SystemExit

    through = dd.ddirli(op, zero(), data, 20, learned=learned, **options)
    options |= {"checkpoint": tmp_path / "run.npz", "checkpoint_every": 5}
    with pytest.raises(SystemExit):
        dd.ddirli(op, zero(), data, 20, callback=die, learned=learned, **options)
    resumed = dd.ddirli(op, zero(), data, 20, callback=die, learned=learned, **options)
    assert len(steps) == 12 + 10
    assert_same_run(resumed, through)


def test_a_checkpoint_keeps_the_clock_that_rules_read(tmp_path):
    class Clock(dd.StoppingRule):
        def fires(self, state):
            return state.time > 30

    through = released_runs.run("momentum", 99, stop=Clock())
    options = {"stop": Clock(), "checkpoint": tmp_path / "run.npz"}
    released_runs.run("momentum", 6, **options)
    assert_same_run(released_runs.run("momentum", 99, **options), through)


def test_checkpoint_of_another_run_is_refused(tmp_path):
    op, _, data, inputs, _ = problem("3-D")
    path = tmp_path / "run.npz"
    run = {
        "op": op,
        "rhs": data,
        "niter": 4,
        "reference": inputs[0],
        "checkpoint": path,
    }
    dd.irli(x=op.domain.zero(), **run)
    for change in (
        {"rhs": 2 * data},
        {"op": 2 * op},
        {"omega": 0.1},
        {"niter": 2},
        {"reference": inputs[1]},
        {"beta": 0.1},
        {"momentum": True},
        {"stop": "ncp"},
        {"noise_std": 1e-9},
        {"norm": lambda r: abs(r).max()},
        {"rhs": np.ma.masked_greater(data.asarray(), 0)},
        {"bounds": (0, 1)},
        {"projection": lambda x: None},
    ):
        x = op.domain.zero()
        with pytest.raises(ValueError, match="`checkpoint`"):
            dd.irli(x=x, **run | change)
        assert x.norm() == 0


def _sobolev():
    return [{"op": dd.schlieren_operator(scan(8, 6), sobolev=s)} for s in (False, True)]


def _weighted(side):
    matrix = np.random.default_rng(0).standard_normal((6, 6))
    even = {"domain": odl.rn(6), "range": odl.rn(6)}
    uneven = even | {side: odl.rn(6, weighting=np.geomspace(0.5, 2, 6))}
    return [{"op": Dense(matrix, **spaces)} for spaces in (even, uneven)]


def _kernels():
    # Far from their small training images, both operators vanish.
    op, runs = scan(8, 6), []
    for seed in 1, 2:
        images = 0.02 * blobs((8, 8), 4, seed)
        pairs = images, [op(image) for image in images]
        kernel = dd.learn_kernel_operator(*pairs, domain=op.domain, range=op.range)
        runs.append({"op": op, "learned": kernel})
    return runs


def _deviations():
    op = problem("deconvolution").op
    return [{"op": op, "noise_std": np.linspace(1, top, 16) / 1e6} for top in (2, 3)]


@pytest.mark.parametrize(
    ("make", "culprit"),
    [
        (_sobolev, "op"),
        (lambda: _weighted("domain"), "op"),
        (lambda: _weighted("range"), "op"),
        (_kernels, "learned"),
        (_deviations, "noise_std"),
    ],
)
def test_differences_that_the_residual_does_not_show(make, culprit, tmp_path):
    def run(niter, op, **options):
        solver = dd.ddirli if "learned" in options else dd.landweber
        x, data = 0.01 * op.domain.one(), 0.1 * op.range.one()
        return solver(op, x, data, niter, checkpoint=tmp_path / "run", **options)

    first, second = make()
    run(3, **first)
    with pytest.raises(ValueError, match=f"`checkpoint`.*differs in.*{culprit}`"):
        run(6, **second)
    assert run(6, **make()[0]).iterations == 6


def test_damaged_and_foreign_checkpoints_are_named_and_kept(tmp_path):
    path = tmp_path / "run.npz"
    result = released_runs.run("irli", 3, checkpoint=path)
    whole = path.read_bytes()
    at = whole.index(entries(result.x).tobytes())
    flipped = whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :]
    dd.save(result, path)
    for content, problem_found in [
        (path.read_bytes(), "holds a result"),
        (b"", "damaged"),
        (whole[:-100], "damaged"),
        (flipped, "damaged"),
        (b"notes", "not written by"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"(?i)run.npz.*{problem_found}"):
            released_runs.run("irli", 6, checkpoint=path)
        assert path.read_bytes() == content


def test_a_callback_that_stops_the_run_saves_it(tmp_path):
    path, steps = tmp_path / "run.npz", []
    released_runs.run("momentum", 9, checkpoint=path, callback=lambda x: True)
    released_runs.run("momentum", 9, checkpoint=path, callback=steps.append)
    assert len(steps) == 8


@pytest.mark.parametrize("name", released_runs.NAMES)
def test_released_checkpoints_resume(name, tmp_path):
    steps, path = [], shutil.copy(RELEASED / f"{name}.npz", tmp_path)
    released_runs.run(name, 9, checkpoint=path, callback=steps.append)
    resumed = released_runs.run(name, 12, checkpoint=path, callback=steps.append)
    through = released_runs.run(name, 12)
    assert len(steps) == 6
    # The saved steps were rounded by another machine.
    assert error(resumed.x, through.x) < 1e-10
    for series in "residuals", "omegas", "lambdas", "learned_residuals":
        np.testing.assert_allclose(*(vars(r)[series] for r in (resumed, through)))


def test_released_checkpoint_resumes_with_the_default_lambda(tmp_path):
    path = shutil.copy(RELEASED / "ddirli.npz", tmp_path)
    released_runs.run("ddirli", 9, checkpoint=path, lam=None)
    resumed = released_runs.run("ddirli", 12, checkpoint=path, lam=None)
    assert error(resumed.x, released_runs.run("ddirli", 12).x) < 1e-10


# What release 0.2 had after 12 steps.
DEFAULT_RUNS = {
    "default": [
        1.10119906157,
        1.52016777516,
        0.71914392281,
        1.31142511104,
        0.95796256232,
    ],
    "leap": [1.10273951560, 1.52179230778, 0.72442928513, 1.28725634137, 0.96030546988],
}


@pytest.mark.parametrize("name", DEFAULT_RUNS)
def test_released_default_runs_go_on_as_they_began(name, tmp_path):
    path = shutil.copy(RELEASED.with_name("version_2_runs") / f"{name}.npz", tmp_path)
    released_runs.run(name, 9, checkpoint=path)
    resumed = released_runs.run(name, 12, checkpoint=path)
    np.testing.assert_allclose(entries(resumed.x), DEFAULT_RUNS[name], rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("momentum", {"momentum": False}),
        ("momentum", {"stop": "ncp"}),
        ("steepest", {"omega": None}),
        ("steepest", {"noise_std": 1e-8}),
        ("irli", {"bounds": (0, 8)}),
        ("irli", {"beta": 0.1}),
        ("irli", {"reference": released_runs.TRUTH}),
        ("ddirli", {"lam": dd.RelativeLambda(5)}),
        ("ddirli", {"learned": released_runs.learned(2 * released_runs.OP)}),
        ("ddirli", {"noise_std": np.linspace(1e-9, 2e-9, 7)}),
        ("kernel", {"lam": 2e-3}),
        ("sweep", {"lam": dd.CappedLambda(2e-3)}),
    ],
)
def test_released_checkpoints_refuse_other_settings(name, change, tmp_path):
    path = shutil.copy(RELEASED / f"{name}.npz", tmp_path)
    with pytest.raises(ValueError, match="`checkpoint`.*differs"):
        released_runs.run(name, 12, checkpoint=path, **change)
