"""`reconstruct` on 3-D scans."""

import numpy as np
import odl
import pytest
import scipy.ndimage
from cone_scans import BALLS, error, scan, scanner

import odl_ddirli as dd
from odl_ddirli.core.compat import tomo

POSITIVE = {"bounds": (0, None)}


@pytest.fixture(scope="module")
def plain():
    op = scanner()
    truth, data = scan(op)
    return op, truth, data, dd.reconstruct(op, data, **POSITIVE)


def test_a_sound_scan_beats_fdk_in_few_projections_and_raises_no_alarm(plain):
    op, truth, data, result = plain
    assert error(result, truth) < 2 / 3 * error(tomo.fbp_op(op)(data).asarray(), truth)
    facts = result.parameters
    assert facts["fits_data"] and facts["settled"] and facts["calls"] < 120
    assert not (facts["set_aside"] or facts["ring_level"] or "grid" in result.message)
    assert 0.015 < facts["noise_std"] < 0.04
    assert result.maps["whitened_residual"].shape == data.shape
    assert len(result.residuals) == result.iterations + 1
    again = dd.reconstruct(op, data, weights=facts["weights"], **POSITIVE)
    assert error(again, result.x.asarray()) < 0.02


@pytest.mark.parametrize(
    "options",
    [
        {"arc": np.pi + 0.6, "detector_tilt": 0.05},
        {"detector_width": 2.0, "detector_offset": 0.6, "detector_cells": 14},
        {"arc": 6 * np.pi, "views": 72, "pitch": 0.8, "detector_height": 1.6},
    ],
)
def test_short_scans_offset_panels_and_helices_do_as_well(plain, options):
    op = scanner(**options)
    truth, data = scan(op)
    result = dd.reconstruct(op, data, **POSITIVE)
    assert error(result, truth) < 1.3 * error(plain[3], truth)


@pytest.mark.parametrize("views", [10, 60])
def test_a_thin_shell_is_not_faded_and_the_true_noise_raises_no_alarm(views):
    op = scanner(views, 24)
    truth = odl.phantom.shepp_logan(op.domain, modified=True).asarray()
    data = np.random.default_rng(0).normal(op(truth).asarray(), 0.002)
    result = dd.reconstruct(op, data, noise_std=0.002, **POSITIVE)
    assert result.parameters["fits_data"]
    usual = dd.reconstruct(op, data, weights={"tv": 0.8}, **POSITIVE)
    assert error(result, truth) < 0.6 * error(usual, truth)


def test_the_ends_of_a_long_object_do_not_glare():
    op = scanner()
    column = [((0.1, 0, z), 0.6, 0.3) for z in np.arange(-2, 2.1, 0.25)]
    truth, data = scan(op, column + BALLS[1:2])
    result = dd.reconstruct(op, data, **POSITIVE)
    assert "above or below" in result.message
    assert error(result, truth, np.s_[..., [0, -1]]) < 0.15


def test_an_object_wider_than_the_grid_gets_no_rim():
    op = scanner()
    truth, data = scan(op, [((0.1, 0, 0), 1.25, 1), *BALLS[1:]])
    result = dd.reconstruct(op, data, **POSITIVE)
    assert "beyond the grid" in result.message
    assert error(result, truth, np.hypot(*op.domain.meshgrid[:2])[..., 0] < 1) < 0.15


def test_dead_pixels_zingers_and_a_bad_view_are_left_out(plain):
    op, truth, data, sound = plain
    data = data.copy()
    data[:, 7, 9], data[5, 12, 12], data[11] = 9, -4, 1.5 * data[11] + 1
    before = data.copy()
    result = dd.reconstruct(op, data, **POSITIVE)
    facts = result.parameters
    assert facts["bad_cells"] == [[7, 9]] and facts["bad_views"] == [11]
    assert [5, 12, 12] in facts["outliers"]
    assert error(result, truth) < 1.2 * error(sound, truth)
    np.testing.assert_array_equal(data, before)


def test_a_panels_pattern_is_taken_off(plain):
    op, truth, data, _ = plain
    pattern = np.random.default_rng(1).normal(0, 0.1, data.shape[1:])
    result = dd.reconstruct(op, data + pattern, **POSITIVE)
    found = result.maps["gain_offsets"][0]
    assert np.corrcoef(found.ravel(), pattern.ravel())[0, 1] > 0.7
    kept = dd.reconstruct(op, data + pattern, screen=False, **POSITIVE)
    assert error(result, truth) < error(kept, truth)


def test_masks_units_and_a_start_are_heeded(plain):
    op, truth, data, sound = plain
    masked = np.ma.masked_invalid(
        np.where(np.arange(data.shape[1])[:, None] == 7, np.nan, data)
    )
    high = np.where(truth > 0, 2, 0.01) * 1e-6
    options = {"noise_std": np.full((36, 1, 1), 2e-8), "x0": truth * 1e-6}
    result = dd.reconstruct(op, masked * 1e-6, bounds=(0, high), **options)
    assert result.parameters["noise_std"] == pytest.approx(2e-8)
    assert np.isinf(result.maps["noise_std"][:, 7]).all()
    assert (result.x.asarray() <= high.astype("float32")).all()
    assert error(result.x.asarray() * 1e6, truth) < error(sound, truth)


def test_a_multiple_of_the_transform_and_views_that_are_missing(plain):
    op, truth, data, sound = plain
    masked = np.ma.array(3 * data)
    masked[[4, 13, 22, 31]] = np.ma.masked  # Those that are usually held out.
    result = dd.reconstruct(3 * op, masked, **POSITIVE)
    assert result.parameters["calls"] < 120
    assert error(result, truth) < 1.2 * error(sound, truth)
    with pytest.raises(ValueError, match="whose rays meet the object"):
        dd.reconstruct(scanner(detector_vertical_offset=9), data)


def test_a_callback_sees_the_users_grid_and_ends_the_run(plain):
    op, _, data, _ = plain
    seen = []
    result = dd.reconstruct(
        op, data, callback=lambda x: seen.append(x) or len(seen) == 2
    )
    assert result.stop_reason == dd.StopReason.CALLBACK and result.iterations == 2
    assert seen[-1] == result.x


def test_a_stack_of_scans_gives_the_same_volumes(plain):
    op, _, data, result = plain
    assert dd.reconstruct_many(op, [data], **POSITIVE)[0].x == result.x


@pytest.mark.filterwarnings("error::odl_ddirli.SolverWarning")
def test_a_wrong_direction_and_a_tilt_are_named_and_the_tilt_is_found():
    balls = [
        ((0.5 * np.cos(9 * z), 0.5 * np.sin(9 * z), z), 0.3, 1)
        for z in np.arange(-1, 1.1, 0.2)
    ]
    op, tilted = (
        scanner(48, 32),
        scanner(48, 32, detector_tilt=0.06, detector_offset=0.1),
    )
    data = scan(tilted, balls, 0.005)[1]
    offset, tilt = dd.find_detector_offset(op, data, return_tilt=True)
    assert (offset, tilt) == pytest.approx((0.1, 0.06), abs=0.01)
    for own, values, cause in (
        (op, data, "detector_tilt=0.0[56]"),
        (tilted, data[::-1], "direction"),
    ):
        with pytest.raises(dd.SolverWarning, match=cause):
            dd.reconstruct(own, values)


def test_data_of_another_scanner_are_not_called_fitted(plain):
    op, _, data, _ = plain
    squeezed = data * np.where(np.arange(len(data)) % 18 < 9, 1, 0.4)[:, None, None]
    with pytest.warns(dd.SolverWarning, match="NOT fitted"):
        assert not dd.reconstruct(op, squeezed, **POSITIVE).parameters["fits_data"]


def test_blank_data_give_a_blank_volume():
    op = scanner(5, 8)
    assert dd.reconstruct(scanner(5, 12), np.zeros((5, 13, 13))).x.norm() == 0
    with pytest.raises(ValueError, match="`rhs` has shape"):
        dd.reconstruct(op, np.zeros((5, 13, 13)))


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"rhs": np.nan}, "masked_invalid"),
        ({"noise_std": -1}, "noise_std"),
        ({"noise_std": np.inf}, "noise_std"),
        ({"noise_std": np.ones(5)}, "broadcast"),
        ({"bounds": (1, 0)}, "bounds"),
    ],
)
def test_bad_input_is_named(plain, options, word):
    op, _, data, _ = plain
    with pytest.raises(ValueError, match=word):
        dd.reconstruct(op, **options | {"rhs": data + options.get("rhs", 0)})


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_prior_from_one_volume_or_its_slices_beats_total_variation(ndim, tmp_path):
    def waves(seed):
        white = np.random.default_rng(seed).normal(size=(20, 20, 20))
        return 1 + 6 * scipy.ndimage.gaussian_filter(white, 2, mode="wrap")

    op, truth = scanner(16), waves(0)
    space = odl.uniform_discr([-1] * ndim, [1] * ndim, [20] * ndim)
    dd.save(dd.learn_prior(waves(1), space=space), tmp_path / "prior.npz")
    prior = dd.load(tmp_path / "prior.npz")
    assert prior.mean in space
    data = op(truth).asarray() + np.random.default_rng(2).normal(
        0, 0.03, op.range.shape
    )
    result = dd.reconstruct(op, data, prior)
    assert result.parameters["prior_trust"] > 0
    assert error(result, truth) < 0.9 * error(dd.reconstruct(op, data), truth)
    far = dd.ray_transform(odl.uniform_discr([-9] * 3, [9] * 3, [9] * 3), [0, 1, 2])
    with pytest.raises(ValueError, match="`prior` was learned on"):
        dd.reconstruct(far, far.range.zero(), prior)


def test_bounds_do_not_trap_ddirli_in_a_volume():
    def organs(seed):
        white = np.random.default_rng(seed).normal(size=op.domain.shape)
        is_dense = scipy.ndimage.gaussian_filter(white, 2.5) > 0
        return (0.1 + 0.9 * is_dense) * (np.hypot(*op.domain.meshgrid[:2]) < 0.85)

    op = scanner(10, 24)
    truth, *earlier = map(organs, range(7))
    pairs = earlier, list(map(op, earlier))
    learned = dd.learn_operator(*pairs, domain=op.domain, range=op.range)
    data = np.random.default_rng(0).normal(op(truth).asarray(), 0.002)
    free, bounded = (
        error(dd.ddirli(op, op.domain.zero(), data, 60, learned=learned, **own), truth)
        for own in ({}, POSITIVE)
    )
    assert bounded < 0.95 * free
