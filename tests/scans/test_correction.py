"""`learn_correction` against scanners whose faults are known."""

import pickle

import numpy as np
import odl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import odl_ddirli as dd

CELLS = 64
GAINS = 1 + 0.03 * np.random.default_rng(9).normal(size=CELLS)


def sinograms(count, seed=0, views=24):
    """Chords through a few discs, from their formula."""
    rng = np.random.default_rng(seed)
    angles = np.linspace(0, 2 * np.pi, views, endpoint=False)[:, None]
    cells, total = np.linspace(-1, 1, CELLS), np.zeros((count, views, CELLS))
    for sinogram in total:
        for radius in (0.5, 0.3, 0.2, 0.1):
            centre = rng.uniform(0, 0.8 - radius) * np.cos(angles + rng.uniform(0, 7))
            sinogram += 2 * np.sqrt(np.maximum(radius**2 - (cells - centre) ** 2, 0))
    return total


def hardened(data):
    return np.log1p(data) + 0.02


def noisy(data, std, seed=1):
    return data + np.random.default_rng(seed).normal(0, std, data.shape)


def learn(ideal, measured):
    op = odl.IdentityOperator(odl.rn(ideal.shape[1:]))
    return dd.learn_correction(op, ideal, measured)


def error(values, truth):
    return np.linalg.norm(values - truth) / np.linalg.norm(truth)


def all_faults(data):
    blurred = ndimage.gaussian_filter1d(hardened(data), 1.0)
    return GAINS * ndimage.shift(blurred, (0, 0, 1.3), mode="nearest")


TRAINING, UNSEEN = sinograms(3), sinograms(2, seed=5, views=7)


@pytest.fixture(scope="module")
def correction():
    return learn(TRAINING, noisy(all_faults(TRAINING), 0.002))


@pytest.mark.parametrize("std", [0, 0.01, 0.3])
def test_pairs_without_a_fault_give_the_identity(std):
    correction = learn(TRAINING, noisy(TRAINING, std))
    assert correction.parts == ()
    np.testing.assert_array_equal(correction(UNSEEN - 1), UNSEEN - 1)


@pytest.mark.parametrize(
    ("fault", "part"),
    [
        (hardened, "curve"),
        (lambda p: 1000 * np.exp(-p), "curve"),
        (lambda p: np.roll(p, -5, axis=-1), "shift"),
        (lambda p: 0.8 * p + 0.2 * ndimage.gaussian_filter1d(p, 5), "blur"),
        (lambda p: p * GAINS, "gain"),
        (lambda p: p + GAINS - 1, "gain"),
    ],
)
def test_each_fault_is_found_alone_and_undone(fault, part):
    measured = fault(TRAINING)
    correction = learn(TRAINING, noisy(measured, 0.002 * np.ptp(measured)))
    assert {*correction.parts} == {"curve", part}
    assert error(correction(fault(UNSEEN)), UNSEEN) < 0.006


def test_all_faults_at_once(correction):
    assert correction.parts == ("curve", "shift", "blur", "gain")
    assert correction.shift == pytest.approx([1.3], abs=0.05)
    assert error(correction(all_faults(UNSEEN)), UNSEEN) < 0.02


def test_heavy_noise_does_not_flatten_the_curve():
    """A fit of the ideal data to the noisy ones would give a slope of 0.85."""
    correction = learn(TRAINING, noisy(2 * TRAINING, 0.5))
    low, high = correction(np.outer([0.4, 3.0], np.ones(CELLS))).mean(axis=1)
    assert high - low == pytest.approx(1.3, rel=0.03)


def test_the_curve_goes_on_straight():
    values = np.outer([-50, 1e4], np.ones(CELLS))
    corrected = learn(TRAINING, 3 * TRAINING + 1)(values)
    np.testing.assert_allclose(corrected, (values - 1) / 3, rtol=1e-4)


def test_a_drift_between_scans_is_reported_and_does_not_bend_the_curve():
    scales = np.array([0.9, 1, 1.1])[:, None, None]
    ideal = TRAINING * scales**4
    correction = learn(ideal, 2 * ideal * scales)
    assert error(correction(2 * UNSEEN), UNSEEN) < 0.01
    assert correction.scale_spread == pytest.approx(0.1, rel=0.1)


@pytest.mark.parametrize("count", [1, 3])
def test_bad_samples_and_a_dead_cell_in_the_pairs(count):
    measured = np.ma.array(noisy(hardened(TRAINING[:count]), 0.002))
    measured.flat[::97], measured.flat[5::301], measured.flat[7::500] = 2, 0, 1e30
    measured[0, 3, 20:25] = np.nan
    measured[..., 30] = 0
    correction = learn(TRAINING[:count], np.ma.masked_invalid(measured))
    data = hardened(UNSEEN)
    data[..., 30] = 0
    corrected, std = correction.with_noise(data, 0.002)
    assert error(corrected, UNSEEN) < 0.015
    assert np.flatnonzero(np.isinf(std).any(axis=(0, 1))).tolist() == [30]


def test_a_blank_scan_beside_a_single_object():
    ideal = np.stack([TRAINING[0], 0 * TRAINING[0]])
    correction = learn(ideal, noisy(hardened(ideal), 0.002))
    assert error(correction(hardened(UNSEEN)), UNSEEN) < 0.005
    assert correction.scale_spread == 0


def test_the_carried_noise_is_that_of_a_simulation(correction):
    clean, std = all_faults(UNSEEN)[0, 0], np.linspace(0.002, 0.01, CELLS)
    samples = correction(noisy(np.tile(clean, (4000, 1)), std))
    corrected, carried = correction.with_noise(clean, std)
    np.testing.assert_allclose(carried[4:-4], samples.std(axis=0)[4:-4], rtol=0.1)
    assert (abs(samples.mean(axis=0) - corrected) < 0.15 * carried).all()


@settings(max_examples=10)
@given(st.integers(0, 6), st.integers(8, 55), st.sampled_from([np.nan, 1e9]))
def test_what_is_left_out_has_no_effect(correction, view, cell, hidden):
    data, std = all_faults(UNSEEN)[0], np.full((7, CELLS), 0.01)
    std[view, cell] = np.inf
    expected, carried = correction.with_noise(data, std)
    data[view, cell] = hidden
    result = correction(np.ma.array(data, mask=np.isinf(std)))
    np.testing.assert_array_equal(result.data, expected)
    assert np.argwhere(result.mask).tolist() == [[view, cell - 1]]
    np.testing.assert_array_equal(np.isinf(carried), result.mask)
    assert np.isnan(correction(data)).sum() == np.isnan(hidden)


def test_elements_lists_and_single_views_agree(correction):
    data = all_faults(UNSEEN).astype("float32")
    expected, space = correction(data), odl.rn(data.shape[1:], dtype="float32")
    assert expected.dtype == np.float32
    elements = [space.element(sinogram) for sinogram in data]
    assert correction(elements[0]) in space
    np.testing.assert_allclose(
        correction(elements[1]).asarray(), expected[1], atol=1e-6
    )
    np.testing.assert_allclose(correction(elements), expected, atol=1e-6)
    np.testing.assert_allclose(correction(data[1, 2]), expected[1, 2], atol=1e-6)


def test_a_detector_with_two_axes():
    rng = np.random.default_rng(0)
    ideal = ndimage.gaussian_filter(rng.random((3, 4, 16, 20)), (0, 0, 2, 2))
    measured = ndimage.shift(ideal, (0, 0, 0.5, -1), mode="nearest")
    correction = learn(ideal[:2], measured[:2])
    assert correction.shift == pytest.approx([0.5, -1], abs=0.05)
    measured[2, :, 7] = np.nan
    assert np.nanmax(abs(correction(measured[2]) - ideal[2])[:, 2:-2, 2:-2]) < 0.01


def test_one_pair_of_a_matrix():
    matrix = np.random.default_rng(0).random((200, 2))
    correction = dd.learn_correction(
        odl.MatrixOperator(matrix), [1.0, 1.0], hardened(matrix @ [1, 1])
    )
    data = matrix @ [0.8, 1.1]
    assert error(correction(hardened(data)), data) < 0.002


def test_saving_and_pickling(correction, tmp_path):
    dd.save(correction, tmp_path / "correction")
    for copy in (
        dd.load(tmp_path / "correction"),
        pickle.loads(pickle.dumps(correction)),
    ):
        np.testing.assert_array_equal(copy(UNSEEN), correction(UNSEEN))
        assert repr(copy) == repr(correction)


def test_bad_input_is_named(correction):
    with pytest.raises(ValueError, match="`data` has shape"):
        correction(UNSEEN[0].T)
    for std in (-1, np.ones(3)):
        with pytest.raises(ValueError, match="`noise_std`"):
            correction.with_noise(UNSEEN, std)
    with pytest.raises(ValueError, match="`inputs` give constant"):
        learn(0 * TRAINING, TRAINING)
    with pytest.raises(ValueError, match="one output for each input"):
        learn(TRAINING, TRAINING[:2])
    with pytest.raises(ValueError, match="check the order of the pairs"):
        learn(TRAINING, noisy(0 * TRAINING, 1))
    with pytest.raises(TypeError, match="`op.range` must be real"):
        dd.learn_correction(odl.IdentityOperator(odl.cn(3)), np.eye(3), np.eye(3))
