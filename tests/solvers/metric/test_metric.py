"""What default DDIRLI does for a user: unseen objects, wrong pairs, and its stop."""

import functools
import itertools

import numpy as np
import odl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import (
    OPERATORS,
    Counted,
    Dense,
    Pointwise,
    as_released,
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

IMAGES, UNSEEN = blobs((16, 16), 60), blobs((16, 16), 4, seed=1)
FIELDS = blobs((16, 16), 10, seed=3) * (-1) ** np.arange(10)[:, None, None]
# Objects that fill the field, which the blobs never do.
RAMP = 0.5 + np.add.outer(np.linspace(0, 0.5, 16), np.cos(np.arange(16) / 3) / 4)
FRAME = np.pad(np.zeros((12, 12)), 2, constant_values=1)


@functools.cache
def tomography(name):
    op = {
        "limited": lambda: scan(angles=20, span=np.pi / 3),
        "few views": lambda: scan(angles=5),
        "complete": scan,
        "Schlieren": lambda: dd.schlieren_operator(scan(span=2 * np.pi / 3)),
    }[name]()
    op = dd.precompute(op)
    return op, learn(op, IMAGES)


def solve(op, learned, truth, noise=0.02, niter=500, solver=dd.ddirli, **options):
    """Return the result and its error."""
    truth = op.domain.element(truth)
    data, std = with_noise(op(truth), noise)
    options = {"noise_std": std} | options
    options |= {"learned": learned} if solver is dd.ddirli else {"momentum": True}
    x = 0.01 * (not op.is_linear) * op.domain.one()
    result = solver(op, x, data, niter, **options)
    return result, error(result.x, truth)


def over_landweber(op, learned, truths, **options):
    shared = {key: options[key] for key in options.keys() & {"bounds", "projection"}}
    ours = [solve(op, learned, u, **options) for u in truths]
    plain = [solve(op, None, u, solver=dd.landweber, **shared)[1] for u in truths]
    assert all(result.stop_reason == "discrepancy" for result, _ in ours)
    return np.mean([size for _, size in ours]) / np.mean(plain)


def not_negative(x):
    x[:] = np.maximum(x.asarray(), 0)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"momentum": True},
        {"noise_std": None},
        {"noise_std": None, "omega": 1e-3},
        {"bounds": (0, None)},
        {"projection": not_negative},
        {"norm": lambda residual: np.linalg.norm(residual, 2)},
    ],
)
@pytest.mark.parametrize("name", ["limited", "Schlieren"])
def test_unseen_objects_come_out_better_than_by_landweber(name, options):
    assert over_landweber(*tomography(name), UNSEEN, **options) < 0.75


def test_a_projection_does_what_the_same_bounds_do():
    arguments = *tomography("limited"), UNSEEN[0]
    bounded = solve(*arguments, bounds=(0, None))[0].x
    projected = solve(*arguments, projection=not_negative)[0].x
    assert entries(projected).min() == 0 and error(projected, bounded) < 0.05


def logarithm_of_positive(values):
    if values.min() <= 0:
        raise ValueError("not positive")
    return np.log(values)


@pytest.mark.parametrize("is_like", [True, False])
def test_the_operator_is_never_called_outside_the_bounds(is_like):
    linear, seen = blur(32), []
    inner = Pointwise(
        linear.domain, lambda v: seen.append(v) or np.log(v), np.reciprocal
    )
    op, images = linear * inner, blobs((32,), 21) + 0.05
    truth = images[0] if is_like else 3.1 - 3 * images[0] + 0.1
    learned, (data, std) = learn(op, images[1:]), with_noise(op(truth), 0.01)
    seen.clear()
    options = {"learned": learned, "noise_std": std, "bounds": (0.04, None)}
    result = dd.ddirli(op, op.domain.one(), data, 2000, **options)
    assert result.stop_reason == "discrepancy" and np.min(seen) >= 0.04
    assert is_like or result.parameters["novelty"] > 1


def test_an_operator_may_refuse_a_trial_but_not_the_start():
    linear, images = blur(32), blobs((32,), 21) + 0.05
    op = linear * Pointwise(linear.domain, logarithm_of_positive, np.reciprocal)
    learned, (data, std) = learn(op, images[1:]), with_noise(op(images[0]), 0.01)
    result = dd.ddirli(op, op.domain.one(), data, 2000, learned=learned, noise_std=std)
    assert result.stop_reason == "discrepancy"
    assert error(result.x, op.domain.element(images[0])) < 0.2
    with pytest.raises(ValueError, match="not positive"):
        dd.ddirli(op, op.domain.zero(), data, 9, learned=learned)


@pytest.mark.parametrize("truth", [UNSEEN[0], 3 * RAMP], ids=["unseen", "another kind"])
def test_a_derivative_with_only_an_adjoint_is_enough_with_a_step_size(truth):
    class OnlyAdjoint(odl.Operator):
        def _call(self, x):
            raise NotImplementedError

        adjoint = property(lambda self: self.slope)

    class Bent(Pointwise):
        def derivative(self, point):
            derivative = OnlyAdjoint(self.domain, self.range, linear=True)
            derivative.slope = super().derivative(point)
            return derivative

    op = Bent(odl.rn((16, 16)), np.arcsinh, lambda v: (1 + v**2) ** -0.5)
    result, size = solve(op, learn(op, IMAGES), truth, omega=0.5)
    assert result.stop_reason == "discrepancy" and size < 0.1


def test_a_list_of_operators_gives_what_their_stack_gives():
    parts = [scan(angles=3), scan(angles=4, span=1)]
    whole = odl.BroadcastOperator(*parts)
    data, std = with_noise(whole(UNSEEN[0]), 0.02)
    stacked, listed = (
        dd.ddirli(op, whole.domain.zero(), rhs, 99, learned=learned, noise_std=std).x
        for op, rhs, learned in (
            (whole, data, learn(whole, IMAGES)),
            (parts, list(data), [learn(part, IMAGES) for part in parts]),
        )
    )
    assert error(listed, stacked) < 0.01


@pytest.mark.parametrize("kind", ["complex", "product"])
def test_complex_and_product_spaces_gain_too(kind):
    rng, first, second = np.random.default_rng(0), blobs((24,), 44), blobs((24,), 44, 1)
    if kind == "complex":
        space, images = odl.cn(24), list(first * np.exp(1j * second))
        op = Dense(np.fft.fft(np.eye(24))[rng.permutation(24)[:10]], space, odl.cn(10))
    else:
        space = odl.ProductSpace(odl.rn(24), odl.rn(12))
        images = [
            space.element([a, b[::2]]) for a, b in zip(first, second, strict=True)
        ]
        op = Dense(rng.standard_normal((15, 36)), space, odl.rn(15))
    assert over_landweber(op, learn(op, images[4:]), images[:4]) < 0.75


def test_samples_that_are_left_out_count_for_nothing():
    op, learned = tomography("complete")
    data, std = with_noise(op(UNSEEN[0]), 0.02)
    is_bad = np.zeros(op.range.shape, bool)
    is_bad[8:] = True
    first, second = (
        dd.ddirli(op, op.domain.zero(), rhs, 200, learned=learned)
        for rhs in (
            np.ma.array(np.where(is_bad, junk, data.asarray()), mask=is_bad)
            for junk in (0, 1e9)
        )
    )
    np.testing.assert_array_equal(entries(first.x), entries(second.x))
    assert first.parameters["noise_std"] == pytest.approx(std, rel=0.2)


@pytest.mark.parametrize("noise", [0.003, 0.03, 0.3])
@pytest.mark.parametrize("name", ["complete", "limited"])
def test_the_noise_is_found_from_the_data(name, noise):
    op, learned = tomography(name)
    std = with_noise(op(UNSEEN[0]), noise)[1]
    result, _ = solve(op, learned, UNSEEN[0], noise, noise_std=None)
    assert result.parameters["noise_estimated"] and result.stop_reason == "discrepancy"
    assert result.parameters["noise_std"] == pytest.approx(std, rel=0.25)
    assert f"{result.parameters['noise_std']:.3g}" in result.message


def test_samples_that_the_operator_blanks_do_not_lower_the_noise():
    space, rng = odl.rn((16, 16)), np.random.default_rng(0)
    known = rng.random((16, 16)) < 0.6
    op = odl.MultiplyOperator(space.element(1.0 * known))
    data = known * (UNSEEN[0] + rng.normal(0, 0.2, known.shape))
    result = dd.ddirli(op, space.zero(), data, 200, learned=learn(op, IMAGES))
    assert result.parameters["noise_std"] == pytest.approx(0.2, rel=0.15)


def test_a_noise_level_is_as_good_as_a_deviation():
    arguments = *tomography("limited"), UNSEEN[0]
    first = solve(*arguments)[0]
    level = first.parameters["noise_level"]
    second = solve(*arguments, noise_std=None, noise_level=level)[0]
    assert error(second.x, first.x) < 1e-3
    assert second.parameters["noise_std"] == pytest.approx(
        first.parameters["noise_std"]
    )


def test_the_run_ends_where_more_steps_would_change_little(monkeypatch):
    arguments = *tomography("limited"), UNSEEN[0]
    result, size = solve(*arguments)
    assert "settled" in result.message and result.iterations < 100
    threshold = result.parameters["tau"] * result.parameters["noise_level"]
    assert result.residuals[-1] <= threshold
    monkeypatch.setattr("odl_ddirli.solvers.metric.update._SETTLED", 1e-7)
    longer, least = solve(*arguments)
    assert longer.iterations > result.iterations and size < 1.1 * least


def test_a_run_that_is_cut_short_says_what_it_reached():
    arguments = *tomography("limited"), UNSEEN[0]
    full = solve(*arguments)[0]
    threshold = full.parameters["tau"] * full.parameters["noise_level"]
    fitted = int(np.argmax(full.residuals <= threshold))
    short = solve(*arguments, niter=fitted)[0]
    assert short.stop_reason == "discrepancy" and "had not settled" in short.message
    assert solve(*arguments, niter=fitted - 1)[0].stop_reason == "max_iterations"
    assert "niter" in solve(*arguments, niter=3, noise_std=None)[0].message


def test_a_noise_that_is_given_too_low_is_reported_and_not_fitted():
    op, learned = tomography("complete")
    right, size = solve(op, learned, UNSEEN[0])
    std = right.parameters["noise_std"] / 3
    result, worse = solve(op, learned, UNSEEN[0], noise_std=std)
    assert result.stop_reason == "stagnation" and "noise level" in result.message
    assert worse < 1.3 * size


@pytest.mark.parametrize("truth", [RAMP, FRAME], ids=["ramp", "frame"])
@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize("name", ["limited", "few views", "complete", "Schlieren"])
def test_pairs_of_another_kind_do_no_harm(name, bounds, truth):
    op, learned = tomography(name)
    result, size = solve(op, learned, truth, bounds=bounds)
    plain = solve(op, None, truth, solver=dd.landweber, bounds=bounds)[1]
    assert size <= 1.1 * plain and result.parameters["novelty"] > 1
    assert ("little use" in result.message) == (result.parameters["pairs_trust"] < 0.5)


def test_sharp_pairs_do_no_harm_to_a_smooth_object():
    kernel = blur(16, 1.0).matrix
    op = Dense(np.kron(kernel, kernel), odl.rn((16, 16)), odl.rn((16, 16)))
    bell = np.exp(-(((np.arange(16) - 7.3) / 4) ** 2))
    truth = np.outer(bell, bell)
    result, size = solve(op, learn(op, IMAGES), truth, 0.005)
    assert result.parameters["novelty"] > 1
    assert size <= 1.1 * solve(op, None, truth, 0.005, solver=dd.landweber)[1]


def test_pairs_that_are_set_aside_leave_landwebers_image_as_the_last_step():
    op, learned = tomography("limited")
    steps = []
    result, _ = solve(op, learned, RAMP, callback=lambda x: steps.append(entries(x)))
    plain, _ = solve(op, None, RAMP, solver=dd.landweber)
    assert result.parameters["pairs_trust"] == 0 and len(steps) == result.iterations
    np.testing.assert_array_equal(steps[-1], entries(plain.x))
    np.testing.assert_array_equal(entries(result.x), entries(plain.x))
    assert result.residuals[-1] == pytest.approx(plain.residuals[-1], rel=1e-4)


@pytest.mark.parametrize("factor", [1 / 255, 255])
def test_pairs_in_other_units_still_help(factor):
    op, _ = tomography("limited")
    assert over_landweber(op, learn(op, factor * IMAGES), UNSEEN) < 0.8


@pytest.mark.parametrize("unit", [2.0**-40, 2.0**40])
def test_the_units_of_the_problem_do_not_matter(unit):
    op, learned = tomography("limited")
    usual = solve(op, learned, UNSEEN[0])[1]
    scaled = solve(op, learn(op, unit * IMAGES), unit * UNSEEN[0])[1]
    assert scaled == pytest.approx(usual, rel=0.03)


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("flaw", ["blank", "in the wrong order", "too large"])
def test_wrong_data_in_the_pairs_do_no_harm(flaw, is_weighted):
    op, _ = tomography("limited")
    data = op.apply_batch(IMAGES.astype("float32"))
    data = {"blank": 0 * data, "in the wrong order": data[::-1], "too large": 9 * data}
    learned = dd.learn_operator(IMAGES, data[flaw], domain=op.domain, range=op.range)
    std = with_noise(op(UNSEEN[0]), 0.02)[1] * np.linspace(1, 1 + is_weighted / 9, 20)
    ours, plain = (
        solve(op, learned, UNSEEN[0], solver=solver, noise_std=std[:, None])[1]
        for solver in (dd.ddirli, dd.landweber)
    )
    assert ours < 1.05 * plain


def test_more_pairs_do_not_hurt():
    op, images = tomography("limited")[0], blobs((16, 16), 1500, seed=5)
    ratios = [over_landweber(op, learn(op, images[:n]), UNSEEN) for n in (2, 20, 1500)]
    assert ratios[2] < ratios[1] < ratios[0] < 1.05


@pytest.mark.parametrize("copies", [1, 3])
def test_one_image_is_enough_to_do_no_harm(copies):
    op, _ = tomography("limited")
    assert over_landweber(op, learn(op, [IMAGES[0]] * copies), UNSEEN) < 1.1


@pytest.mark.parametrize("noise_std", [{}, {"noise_std": None}], ids=["given", "found"])
@pytest.mark.parametrize("name", ["limited", "complete", "Schlieren"])
def test_a_training_image_is_found_in_one_step(name, noise_std):
    result, size = solve(*tomography(name), IMAGES[7], **noise_std)
    assert (result.iterations, result.stop_reason) == (1, "discrepancy")
    assert size < 1e-4 and "pair 7" in result.message


@pytest.mark.parametrize("name", ["array weights", "product range", "complex"])
def test_a_combination_of_training_images_is_found_in_one_step(name):
    op, _, _, inputs, _ = problem(name)
    truth = (1j if name == "complex" else 2) * inputs[0] - inputs[1]
    options = {"learned": learn(op, inputs), "noise_std": 1e-4}
    result = dd.ddirli(op, op.domain.zero(), op(truth), 9, **options)
    assert result.iterations == 1 and error(result.x, truth) < 1e-3
    assert "combination" in result.message


def test_pairs_that_could_fit_any_object_are_not_merely_combined():
    op, _ = tomography("few views")
    learned = learn(op, blobs((16, 16), 70))
    for truth in UNSEEN:
        result, size = solve(op, learned, truth, 0.1)
        paper = solve(op, as_released(learned), truth, 0.1)
        assert paper[0].iterations == 1 < result.iterations and size < paper[1]


def test_a_training_image_with_a_lesion_is_not_taken_for_that_image():
    truth = IMAGES[7].copy()
    truth[8:10, 8:10] += 0.3
    for noise_std in {}, {"noise_std": None}:
        result, _ = solve(*tomography("complete"), truth, 0.01, **noise_std)
        assert (result.x.asarray() - IMAGES[7])[8:10, 8:10].mean() > 0.2


def test_data_that_look_like_noise_are_not_taken_for_a_training_image():
    matrix = np.random.default_rng(0).standard_normal((100, 256))
    op = Dense(matrix, odl.rn((16, 16)), odl.rn(100))
    result, _ = solve(op, learn(op, IMAGES[:20] / 100), RAMP - 0.7, noise_std=None)
    assert result.iterations > 1


@pytest.mark.parametrize("shift", [0, 1])
@pytest.mark.parametrize("options", [{}, {"noise_std": None}])
def test_schlieren_fields_near_a_training_field_get_its_sign(options, shift):
    op = dd.precompute(dd.schlieren_operator(scan()))
    learned = learn(op, FIELDS)
    for field in np.roll(FIELDS, shift, axis=1):
        assert solve(op, learned, field, **options)[1] < 0.3


def test_a_start_that_fits_better_than_the_leap_is_kept():
    op, learned = tomography("complete")
    data, std = with_noise(op(UNSEEN[0]), 0.001)
    x = op.domain.element(0.999 * UNSEEN[0])
    dd.ddirli(op, x, data, 1, learned=learned, noise_std=std)
    np.testing.assert_allclose(x.asarray(), 0.999 * UNSEEN[0], rtol=1e-6)


def test_a_callback_may_change_the_image():
    op, learned = tomography("limited")
    steps = []

    def flip_once(x):
        steps.append(entries(x))
        if len(steps) == 5:
            x *= -1

    result, size = solve(op, learned, UNSEEN[0], callback=flip_once)
    assert result.residuals[5] > 10 * result.residuals[4]
    assert size < 1.5 * solve(op, learned, UNSEEN[0])[1]


@pytest.mark.parametrize("options", [{}, {"norm": lambda r: abs(r).max()}])
def test_the_histories_are_those_of_the_iterates(options):
    op, learned = tomography("limited")
    images = [op.domain.zero()]
    result, _ = solve(
        op,
        learned,
        UNSEEN[0],
        0.003,
        callback=lambda x: images.append(x.copy()),
        **options,
    )
    data = with_noise(op(UNSEEN[0]), 0.003)[0]
    norm = (lambda r: options["norm"](r.asarray())) if options else op.range.norm
    assert result.iterations > 32
    assert len(result.omegas) == len(result.lambdas) == result.iterations
    residuals = [norm(op(x) - data) for x in images]
    np.testing.assert_allclose(result.residuals, residuals, rtol=2e-3)
    misfits = [norm(learned(x) - data) for x in images[:-1]]
    np.testing.assert_allclose(result.learned_residuals, misfits, rtol=2e-3)


def test_a_step_costs_one_projection_and_one_back_projection():
    op, learned = tomography("limited")
    counted = Counted(op)
    result, _ = solve(counted, learned, UNSEEN[0])
    assert result.parameters["novelty"] < 1
    assert counted.calls["back"] == result.iterations
    assert counted.calls["forward"] <= result.iterations + 4


@pytest.mark.parametrize(
    "options",
    [{}, {"noise_std": None}, {"bounds": (0, 1)}, {"projection": not_negative}],
)
@pytest.mark.parametrize("truth", [UNSEEN[0], RAMP], ids=["unseen", "another kind"])
@pytest.mark.parametrize("name", ["limited", "Schlieren"])
def test_a_run_that_is_killed_and_resumed_ends_the_same(name, truth, options, tmp_path):
    arguments = *tomography(name), truth
    through = solve(*arguments, **options)[0]
    options = options | {
        "checkpoint": tmp_path / "run.npz",
        "checkpoint_every": through.iterations,
    }
    for steps in 1, 6, through.iterations - 8:
        count = itertools.count(1)
        solve(*arguments, callback=lambda x, c=count, n=steps: next(c) == n, **options)
    for _ in "takes the last step", "takes none":
        result = solve(*arguments, **options)[0]
        np.testing.assert_array_equal(entries(result.x), entries(through.x))
        np.testing.assert_equal(vars(result) | {"x": 0}, vars(through) | {"x": 0})


def test_a_checkpoint_refuses_other_pairs_and_another_method(tmp_path):
    op, learned = tomography("limited")
    options = {"niter": 3, "checkpoint": tmp_path / "run.npz"}
    solve(op, learned, UNSEEN[0], **options)
    with pytest.raises(ValueError, match="`learned.training`"):
        solve(op, learn(op, 2 * IMAGES), UNSEEN[0], **options)
    with pytest.raises(ValueError, match="`lam`"):
        solve(op, learned, UNSEEN[0], lam=dd.RelativeLambda(), **options)


def test_a_users_damping_term_keeps_the_papers_step():
    class Nothing(dd.Damping):
        def add(self, state, point, out):
            return 0

    arguments = *tomography("limited"), UNSEEN[0]
    ours = solve(*arguments, damping=Nothing())[0]
    paper = solve(*arguments, lam=dd.RelativeLambda())[0]
    np.testing.assert_array_equal(entries(ours.x), entries(paper.x))


@settings(max_examples=40)
@given(
    st.sampled_from(list(OPERATORS)),
    st.integers(1, 3),
    st.sampled_from([None, 0.0, 1e-3, 1.0, 1e3]),
    st.sampled_from([0, 1e-6, 1]),
)
def test_any_problem_ends_with_an_image_and_a_true_report(name, pairs, std, size):
    op, _, data, inputs, _ = problem(name)
    data, learned = size * data, learn(op, inputs[:pairs])
    result = dd.ddirli(op, op.domain.zero(), data, 60, learned=learned, noise_std=std)
    residual = (op(result.x) - data).norm()
    assert result.residuals[-1] == pytest.approx(residual, rel=1e-3, abs=1e-6)
    if result.stop_reason == "discrepancy":
        level = result.parameters["tau"] * result.parameters["noise_level"]
        assert result.residuals[-1] <= level
