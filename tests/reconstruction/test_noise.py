"""Noise that differs between samples: given to `reconstruct`, or found by it."""

import numpy as np
import odl
import pytest
from problems import blobs, entries, error, scan

import odl_ddirli as dd

OP = dd.precompute(scan(64, 128))
TRUTH = OP.domain.element(blobs((64, 64), 1, seed=2)[0])
EXACT = OP(TRUTH).asarray()
DEPTH = EXACT / EXACT.max()


def log_counts(photons=1500):
    expected, unit = photons * np.exp(-5 * DEPTH), EXACT.max() / 5
    counts = np.random.default_rng(0).poisson(expected)
    return -unit * np.log(np.maximum(counts, 0.5) / photons), unit * expected**-0.5


def plain_counts():
    expected, unit = 5 + 200 * DEPTH, EXACT.max() / 200
    counts = np.random.default_rng(0).poisson(expected)
    return unit * (counts - 5), unit * expected**0.5


@pytest.mark.parametrize("measure", [log_counts, plain_counts])
def test_growing_noise_is_found_and_its_weights_pay(measure):
    data, std = measure()
    found, told, white = (
        dd.reconstruct(OP, data, noise_std=given, bounds=(0, None), screen=False)
        for given in (None, std, np.sqrt(np.mean(std**2)))
    )
    ratios = np.quantile(found.maps["noise_std"] / std, [0.05, 0.95])
    assert 0.75 < ratios[0] < ratios[1] < 1.3
    assert error(found.x, TRUTH) < 1.1 * error(told.x, TRUTH)
    assert error(found.x, TRUTH) < error(white.x, TRUTH)
    assert told.maps["whitened_residual"].std() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("share", [0.002, 0.05])
def test_white_noise_stays_white_beside_sharp_detail(share):
    exact = OP(odl.phantom.shepp_logan(OP.domain, modified=True)).asarray()
    std = share * exact.max()
    data = exact + np.random.default_rng(1).normal(0, std, exact.shape)
    found = dd.reconstruct(OP, data).maps["noise_std"]
    assert np.ptp(found) == 0 and 0.9 < found[0, 0] / std < 1.6


def test_a_sample_that_is_left_out_may_hold_anything():
    data, std = log_counts()
    gone = np.random.default_rng(2).random(data.shape) < 0.1
    without = np.where(gone, np.inf, std)
    first, *others = (
        entries(dd.reconstruct(OP, rhs, noise_std=deviations).x)
        for rhs, deviations in (
            (data, without),
            (np.where(gone, np.nan, data), without),
            (np.ma.array(np.where(gone, 1e30, data), mask=gone), std),
            (data, np.ma.array(std, mask=gone)),
        )
    )
    np.testing.assert_array_equal(others, [first] * 3)


def test_samples_of_huge_deviation_do_not_spoil_the_start():
    data, std = log_counts()
    clean = dd.reconstruct(OP, data, noise_std=std, screen=False)
    data[::3] += np.random.default_rng(3).normal(0, 1e4, data[::3].shape)
    std[::3] = 1e4
    spoiled = dd.reconstruct(OP, data, noise_std=std, screen=False)
    assert spoiled.parameters["fits_data"]
    assert error(spoiled.x, TRUTH) < 1.5 * error(clean.x, TRUTH)


@pytest.mark.parametrize(
    "std", [np.ones(7), -1 + 0 * EXACT, np.nan * EXACT, np.inf + EXACT]
)
def test_bad_deviations(std):
    with pytest.raises(ValueError, match="`noise_std`"):
        dd.reconstruct(OP, EXACT, noise_std=std)
