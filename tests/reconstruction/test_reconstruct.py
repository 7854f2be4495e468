"""The one call: better than its peers, honest when it cannot be."""

import numpy as np
import odl
import pytest
from problems import (
    OPERATORS,
    Counted,
    blob_prior,
    blobs,
    entries,
    error,
    problem,
    scan,
    with_noise,
)

import odl_ddirli as dd

LIMITED = scan(angles=20, span=np.pi / 3)
TRUTH = LIMITED.domain.element(blobs((16, 16), 1, seed=7)[0])
DATA, STD = with_noise(LIMITED(TRUTH), 0.01)


def best_landweber(op, data, truth, bounds=None):
    errors = []
    record = lambda x: errors.append(error(x, truth))  # noqa: E731
    dd.landweber(
        op, op.domain.zero(), data, 150, callback=record, momentum=True, bounds=bounds
    )
    return min(errors)


def test_prior_beats_total_variation_which_beats_landweber():
    result = dd.reconstruct(
        LIMITED, DATA, blob_prior(), noise_std=STD, bounds=(0, None)
    )
    plain = dd.reconstruct(LIMITED, DATA, noise_std=STD, bounds=(0, None))
    assert error(result.x, TRUTH) < 0.8 * error(plain.x, TRUTH)
    assert error(plain.x, TRUTH) < best_landweber(LIMITED, DATA, TRUTH)
    assert entries(result.x).min() >= 0 and result.parameters["fits_data"]
    assert result.residuals[-1] == pytest.approx(
        (LIMITED(result.x) - DATA).norm(), 1e-3
    )
    weights = result.parameters["weights"] | {"momentum": 0.5}  # That has no effect.
    again = dd.reconstruct(
        LIMITED, DATA, blob_prior(), noise_std=STD, bounds=(0, None), weights=weights
    )
    assert error(again.x, result.x) == 0


def test_wrong_prior_is_set_aside():
    stripes = np.zeros((16, 16))
    stripes[2:14, 2:14] = 0.35
    stripes[2:14:3, 2:14] = stripes[2:14, [2, 13]] = 1
    op, truth = scan(angles=8), LIMITED.domain.element(stripes)
    data, std = with_noise(op(truth), 0.01)
    with pytest.warns(dd.SolverWarning, match="unlike the prior"):
        result = dd.reconstruct(op, data, blob_prior(), noise_std=std, bounds=(0, None))
    assert error(result.x, truth) <= best_landweber(op, data, truth)


@pytest.mark.parametrize("prior", [None, blob_prior])
def test_a_misfit_is_reported(prior):
    with pytest.warns(dd.SolverWarning, match="NOT fitted"):
        result = dd.reconstruct(
            LIMITED, DATA, prior and prior(), noise_std=STD, bounds=(0, 0.1)
        )
    assert not result.parameters["fits_data"]


@pytest.mark.parametrize("relative", [0.01, 0.1])
def test_noise_estimate_is_near_the_truth(relative):
    op = scan(32, 48)
    exact = op(blobs((32, 32), 1)[0])
    data, std = with_noise(exact, relative)
    assert dd.reconstruct(op, data).parameters["noise_std"] == pytest.approx(std, 0.25)


@pytest.mark.parametrize("prior", [None, blob_prior])
@pytest.mark.parametrize("factor", [1e-3, 1e3])
def test_scaling_the_operator_changes_nothing(prior, factor):
    first, second = (
        dd.reconstruct(f * LIMITED, f * DATA, prior and prior()).x
        for f in (1.0, factor)
    )
    assert error(second, first) < 0.01


def test_training_images_in_other_units_are_rescaled():
    options = {"bounds": (0, None)}
    result = dd.reconstruct(
        LIMITED, DATA / 255, blob_prior(), noise_std=STD / 255, **options
    )
    assert (
        0.8 < 255 * result.parameters["prior_gain"] < 1.2 and "scaled" in result.message
    )
    assert error(255 * result.x, TRUTH) < best_landweber(
        LIMITED, DATA, TRUTH, (0, None)
    )


@pytest.mark.parametrize("name", OPERATORS)
def test_any_operator_without_a_prior(name):
    op, truth, exact, *_ = problem(name)
    data, std = with_noise(exact, 1e-3)
    assert error(dd.reconstruct(op, data, noise_std=std).x, truth) < 0.05
    assert np.isfinite(dd.reconstruct(op, data).parameters["noise_std"])


@pytest.mark.parametrize(
    "space",
    [
        odl.uniform_discr(0, 1, 64, nodes_on_bdry=True),
        odl.rn((8, 9, 7), dtype="float32"),
        odl.cn((12, 12)),
        odl.rn(40) ** 7,
    ],
)
def test_prior_denoises_in_any_dimension(space):
    images = blobs(space.shape, 21) * (1 if space.is_real else 1 + 0.5j)
    prior, truth = dd.learn_prior(images[:20], space=space), space.element(images[20])
    data, std = with_noise(truth, 0.3)
    op, alone = odl.IdentityOperator(space), {"trust": 1}
    result = dd.reconstruct(op, data, prior, noise_std=std, weights=alone)
    assert error(result.x, truth) < 0.75 * error(data, truth)


@pytest.mark.parametrize("prior", [None, blob_prior])
def test_schlieren_starts_by_itself(prior):
    op = dd.schlieren_operator(scan())
    data, std = with_noise(op(TRUTH), 0.02)
    result = dd.reconstruct(op, data, prior and prior(), bounds=(0, None))
    assert error(result.x, TRUTH) < 0.15
    assert result.parameters["noise_std"] == pytest.approx(std, 0.5)


def test_learned_operator_or_start_gives_the_sign():
    op, fields = dd.schlieren_operator(scan()), -blobs((16, 16), 20)
    learned = dd.learn_operator(
        fields, [op(u) for u in fields], domain=op.domain, range=op.range
    )
    data, std = with_noise(op(TRUTH), 0.02)
    for hint in {"learned": learned}, {"x0": fields.mean(axis=0)}:
        assert error(dd.reconstruct(op, data, noise_std=std, **hint).x, -TRUTH) < 0.15


@pytest.mark.parametrize("prior", [None, blob_prior])
@pytest.mark.parametrize("noise_std", [None, 0, 0.1])
def test_blank_data_give_a_blank_image(prior, noise_std):
    result = dd.reconstruct(
        LIMITED,
        LIMITED.range.zero(),
        prior and prior(),
        noise_std=noise_std,
        bounds=(0, None),
    )
    assert abs(entries(result.x)).max() < 0.02


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rhs": DATA.asarray().T}, "`rhs`"),
        ({"rhs": DATA * np.nan}, "`rhs`"),
        ({"prior": np.ones((20, 16, 16))}, "`prior`"),
        ({"op": scan(8)}, "`prior` was learned on"),
        ({"op": [LIMITED]}, "`op`"),
        ({"op": 0 * LIMITED}, "`op` is zero"),
        ({"noise_std": -1}, "`noise_std`"),
        ({"learned": scan()}, "`learned`"),
        ({"x0": np.ones(3)}, "`x0`"),
        ({"weights": {"alpha": 1}}, "`weights`"),
        ({"weights": {"mix": (0, 0, 0)}}, "`weights"),
        ({"weights": {"momentum": 1}}, "`weights"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        dd.reconstruct(**{"op": LIMITED, "rhs": DATA, "prior": blob_prior()} | change)


@pytest.mark.parametrize("prior", [None, blob_prior])
@pytest.mark.parametrize("factor", [1 / 256, 10.0])
def test_an_adjoint_that_is_off_by_a_factor_changes_nothing(prior, factor):
    true, off = (
        dd.reconstruct(op, DATA, prior and prior(), noise_std=STD).x
        for op in (
            Counted(dd.precompute(LIMITED), adjoint_factor=f) for f in (1.0, factor)
        )
    )
    assert error(off, true) < 0.01


def test_noise_estimate_ignores_masked_data_and_offsets():
    rng, space = np.random.default_rng(0), odl.rn((32, 32))
    mask = rng.random((32, 32)) < 0.8
    noisy = blobs((32, 32), 1)[0] + rng.normal(0, 0.1, (32, 32))
    for op, data in (
        (odl.MultiplyOperator(space.element(1.0 * mask)), mask * noisy),
        (odl.IdentityOperator(space), noisy + 1000),
    ):
        estimate = dd.reconstruct(op, data).parameters["noise_std"]
        assert estimate == pytest.approx(0.1, rel=0.25)


def test_wrong_prior_is_noticed_on_a_faint_object():
    radius = np.hypot(*(np.mgrid[:16, :16] - 7.5))
    truth = LIMITED.domain.element(0.2 * (radius < 7) + 0.3 * (abs(radius - 6.3) < 0.7))
    data, std = with_noise(LIMITED(truth), 0.02)
    options = {"noise_std": std, "bounds": (0, None)}
    result = dd.reconstruct(LIMITED, data, blob_prior(), **options)
    assert result.parameters["prior_trust"] < 0.75
    assert "of the prior's place" in result.message
    assert error(result.x, truth) <= best_landweber(LIMITED, data, truth)
    plain = dd.reconstruct(LIMITED, data, **options)
    assert error(result.x, truth) <= error(plain.x, truth)
