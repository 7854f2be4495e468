"""A user's prior; a learned one in other units, grids and orientations; watching."""

import functools
import logging
import re

import numpy as np
import odl
import pytest
import scipy.ndimage
from problems import FLAT, blob_prior, blobs, entries, error, scan, with_noise

import odl_ddirli as dd
from odl_ddirli.core.compat import tomo

FUNCTIONALS = getattr(odl, "functionals", odl.solvers)
OP = dd.precompute(scan(32, 12))
TRUTH = OP.domain.element(blobs((32, 32), 1, seed=4)[0])
DATA, STD = with_noise(OP(TRUTH), 0.08)
FORCED = {"trust": 1}


def test_a_users_denoiser_beats_none_and_gets_levels_in_the_images_units():
    levels = {1: [], 1000: []}

    def median(factor, image, level):
        levels[factor].append(level)
        image[:] = scipy.ndimage.median_filter(image, 3)
        return image

    first, second = (
        dd.reconstruct(OP, f * DATA, functools.partial(median, f), weights=FORCED).x
        for f in levels
    )
    bare = dd.reconstruct(OP, DATA, lambda image, level: image, weights=FORCED).x
    assert error(first, TRUTH) < 0.7 * error(bare, TRUTH)
    assert error(second, 1000 * first) < 0.01
    np.testing.assert_allclose(levels[1000], 1000 * np.array(levels[1]), rtol=0.01)
    assert levels[1][0] > 0.1 > 0.05 > levels[1][-1]


@pytest.mark.parametrize("weight", [1e-6, 1.0, 1e6])
def test_a_functional_of_any_weight_recovers_a_sparse_signal(weight):
    rng, truth = np.random.default_rng(0), np.r_[np.ones(5), np.zeros(115)]
    op = odl.MatrixOperator(rng.standard_normal((50, 120)))
    data = op(truth).asarray() + rng.normal(0, 0.05, 50)
    prior = weight * FUNCTIONALS.L1Norm(op.domain)
    result = dd.reconstruct(op, data, prior, noise_std=0.05, weights=FLAT)
    assert abs(entries(result.x) - truth).max() < 0.06


def test_an_indicator_is_a_constraint():
    box = FUNCTIONALS.IndicatorBox(OP.domain, 0, 1)
    values = entries(dd.reconstruct(OP, DATA, box, noise_std=STD).x)
    assert values.min() == 0 and values.max() == pytest.approx(1)


@pytest.mark.parametrize(
    "prior",
    [
        lambda image, level: image[1:],
        lambda image, level: image * np.nan,
        lambda image, level: None,
        FUNCTIONALS.L1Norm(odl.rn(3)),
        FUNCTIONALS.L1Norm(OP.range) * OP,
        OP,
    ],
)
def test_a_bad_prior_is_named(prior):
    with pytest.raises((TypeError, ValueError), match="`prior"):
        dd.reconstruct(OP, DATA, prior)


def test_a_prior_serves_a_finer_grid_of_its_field():
    space = odl.uniform_discr([-8, -8], [8, 8], (32, 32), dtype="float32")
    op = dd.ray_transform(space, np.arange(12) * np.pi / 12)
    truth = space.element(TRUTH.asarray())
    data, _ = with_noise(op(truth), 0.08)
    learned, plain = (
        dd.reconstruct(op, data, prior, bounds=(0, None))
        for prior in (blob_prior(), None)
    )
    assert learned.parameters["prior_trust"] > 0.5
    assert error(learned.x, truth) < error(plain.x, truth)


def landscapes(count, seed):
    """Bright ground up to a wavy line, which tells up from sideways."""
    rng, steps = np.random.default_rng(seed), np.arange(20)
    waves = np.sin(steps / 3 + rng.uniform(0, 6, (count, 1)))
    heights = rng.uniform(6, 9, (count, 1)) + 2 * waves
    return np.clip(heights[:, :, None] - steps, 0, 1)


@functools.cache
def landscape_scan():
    op = dd.precompute(scan(20, 5))
    truth = op.domain.element(landscapes(1, seed=1)[0])
    return op, truth, *with_noise(op(truth), 0.02)


def with_landscapes(change):
    op, truth, data, std = landscape_scan()
    prior = dd.learn_prior(change(landscapes(60, seed=0)), space=op.domain)
    options = {"noise_std": std, "bounds": (0, None), "weights": FLAT}
    result = dd.reconstruct(op, data, prior, **options)
    return result, error(result.x, truth)


@functools.cache
def usual_error():
    return with_landscapes(lambda images: images)[1]


def test_a_prior_in_another_orientation_is_turned_and_the_cure_is_right():
    result, found = with_landscapes(lambda images: np.rot90(images, 1, (1, 2)))
    cure = re.search(r"Learn it from (.*); ODL", result.message)[1]
    upright = landscapes(3, seed=0)
    cured = eval(cure, {"np": np, "images": np.rot90(upright, 1, (1, 2))})
    # A landscape's mirror image is a landscape too.
    assert (cured == upright).all() or (cured[:, ::-1] == upright).all()
    assert result.parameters["prior_trust"] == 1 and found < 1.3 * usual_error()


def test_a_prior_in_hounsfield_units_is_converted():
    result, found = with_landscapes(lambda images: 1100 * images - 1000)
    assert "Hounsfield" in result.message and "unlike" not in result.message
    assert 1100 * result.parameters["prior_gain"] == pytest.approx(1, abs=0.1)
    assert found < 2 * usual_error()


def test_an_unusual_spot_is_left_to_total_variation_and_keeps_more_contrast():
    op, spot = scan(64, 30, span=np.pi / 3), np.s_[20:24, 40:44]
    images = np.random.default_rng(0).normal(1, 0.1, (13, 64, 64))
    prior, truth = dd.learn_prior(images[1:], space=op.domain), images[0].copy()
    truth[spot] += 0.5
    data, std = with_noise(op(truth), 0.001)
    # These images are Gaussian noise, so a smooth field would take the prior's place.
    options = {"bounds": (0, None), "weights": FLAT}
    result = dd.reconstruct(op, data, prior, noise_std=std, **options)
    trust = result.maps["prior_trust"]
    assert trust[spot].max() == 0 and "spots" in result.message
    assert trust.mean() > 0.9 * result.parameters["prior_trust"] > 0
    # A third of the directions are seen, so a linear method returns a third.
    assert result.x.asarray()[spot].mean() - 1 > 0.5 / 2


def test_noise_alone_is_not_called_unlike_the_prior():
    op = scan()
    noise = np.random.default_rng(0).normal(0, 0.05, op.range.shape)
    result = dd.reconstruct(op, noise, blob_prior(), bounds=(0, None))
    assert result.parameters["prior_trust"] == 1 and entries(result.x).max() < 0.1


def test_the_chosen_weight_of_total_variation_can_be_given_back_or_changed():
    first = dd.reconstruct(OP, DATA)
    weights = first.parameters["weights"]
    assert error(dd.reconstruct(OP, DATA, weights=weights).x, first.x) == 0
    for factor in 0.1, 50:
        other = dd.reconstruct(OP, DATA, weights={"tv": factor * weights["tv"]})
        assert error(other.x, TRUTH) > error(first.x, TRUTH)


def test_a_callback_sees_copies_and_can_stop(caplog, capsys):
    seen = []

    def callback(x):
        seen.append(x.copy())
        x *= 0
        return len(seen) == 5

    with caplog.at_level(logging.INFO, "odl_ddirli"):
        result = dd.reconstruct(OP, DATA, bounds=(0, None), callback=callback)
    assert (result.stop_reason, result.iterations) == ("callback", 5)
    assert error(result.x, seen[-1]) == 0 and "unfinished" in result.message
    assert result.residuals[-1] == pytest.approx((OP(result.x) - DATA).norm(), 1e-3)
    assert "Reconstructing" in caplog.text and not capsys.readouterr().err
    dd.reconstruct(OP, DATA, progress=True)
    assert "Reconstructing: 100%" in capsys.readouterr().err


@pytest.mark.parametrize("contrast", [0, 1])
def test_a_large_offset_changes_nothing_else(contrast):
    op, truth = odl.IdentityOperator(odl.rn((32, 32))), contrast * TRUTH.asarray()
    noisy = truth + np.random.default_rng(0).normal(0, 0.1, truth.shape)
    near, far = (dd.reconstruct(op, noisy + c).x.asarray() - c for c in (0, 1000))
    np.testing.assert_allclose(far, near, atol=1e-6)
    assert (far - truth).std() < 0.05 and abs((far - truth).mean()) < 0.02


def test_an_operator_that_removes_constants_adds_none():
    matrix = np.random.default_rng(0).standard_normal((200, 60))
    op = odl.MatrixOperator(matrix - matrix.mean(axis=1, keepdims=True))
    truth = np.repeat([-1.0, 0, 1], 20)
    data, std = with_noise(op(truth), 0.01)
    assert abs(entries(dd.reconstruct(op, data, noise_std=std).x) - truth).max() < 0.1


def test_clean_flat_data_are_not_smoothed():
    op = odl.IdentityOperator(OP.domain)
    truth = odl.phantom.cuboid(op.domain)
    assert error(dd.reconstruct(op, truth).x, truth) < 0.002


def test_total_variation_beats_any_filtered_back_projection_in_heavy_noise():
    op, grain = scan(64, 90), np.random.default_rng(0).standard_normal((64, 64))
    image = blobs((64, 64), 1)[0] * (1 + scipy.ndimage.gaussian_filter(grain, 1.5))
    truth = op.domain.element(image)
    data, _ = with_noise(op(truth), 0.5)
    best = min(
        error(tomo.fbp_op(op, filter_type="Hann", frequency_scaling=s)(data), truth)
        for s in (1, 0.5, 0.25)
    )
    assert error(dd.reconstruct(op, data).x, truth) < best


def test_blank_data_in_small_units_give_a_blank_image():
    op = 1e-6 * scan()
    result = dd.reconstruct(op, op.range.zero(), blob_prior(), bounds=(0, None))
    assert entries(result.x).max() < 0.02
