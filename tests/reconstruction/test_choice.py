"""Held-out data judge priors and operators, and the run can be followed."""

import dataclasses

import numpy as np
import odl
import pytest
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st
from problems import FLAT, blob_prior, blobs, error, scan, with_noise
from shadows import DISCS, FAN, FULL_TURN, HALF_TURN, picture, scanner, shadows, square

import odl_ddirli as dd
from odl_ddirli.reconstruction.fitting.measurement import Measurement
from odl_ddirli.reconstruction.fitting.problem import Problem, Request
from odl_ddirli.reconstruction.judge import Judge
from odl_ddirli.scans.scan import Scan

OP = dd.precompute(scan(16, 24))
TRUTH = OP.domain.element(blobs((16, 16), 1, seed=3)[0])
DATA, STD = with_noise(OP(TRUTH), 0.03)


@given(st.integers(0, 999), st.floats(0.35, 0.65))
def test_the_share_is_that_of_the_least_squares_blend(seed, share):
    rng, op = np.random.default_rng(seed), odl.IdentityOperator(odl.rn(80))
    a, b = rng.normal(size=(2, 80))
    data = share * a + (1 - share) * b + rng.normal(0, 0.01, 80)
    problem = Problem(Request(op, None, None, 0.01, None, None, None, False))
    row = Measurement(problem, data, np.ones(80, bool))
    judge, held = Judge.of(row), row.held_out
    (best,) = np.linalg.lstsq((a - b)[held, None], (data - b)[held], rcond=None)[0]
    assert held.sum() == 10 and judge.share(a, b) == pytest.approx(best)
    assert (judge.share(data, b), judge.share(b, data)) == (1, 0)


def test_a_limited_arc_holds_out_its_ends_and_a_half_turn_every_eighth_view():
    arc, half = (Scan.of(scanner(HALF_TURN[:n])) for n in (48, 90))
    assert sorted(arc.views_to_hold_out(1 / 8)) == [0, 1, 2, 45, 46, 47]
    assert set(np.diff(half.views_to_hold_out(1 / 8))) <= {8, 9}


def test_the_held_out_error_is_near_the_noise_and_tells_the_better_operator():
    op, space = scanner(FULL_TURN[::2], space=square(n=32), **FAN), square(n=32)
    near = scanner(FULL_TURN[::2], space=space, source_radius=70, detector_radius=35)
    data = shadows(op, sigma=0.04)
    right, wrong = (dd.reconstruct(f, data).parameters for f in (op, near))
    noise = 0.04 / np.sqrt(np.mean(data**2))
    assert noise < right["held_out_error"] < min(1.3 * noise, wrong["held_out_error"])


@pytest.mark.parametrize("grain, step, other", [(0, 4, 0.5), (0.4, 1, 2)])
def test_the_weight_rises_for_flat_regions_and_not_for_a_texture(grain, step, other):
    op = scanner(HALF_TURN[::step], space=square(n=32))
    texture = 1 + grain * np.random.default_rng(0).normal(size=(32, 32))
    truth = op.domain.element(picture(DISCS, n=32) * texture)
    data, std = with_noise(op(truth), 0.005)
    judged = dd.reconstruct(op, data, noise_std=std)
    weights = {"tv": other * judged.parameters["weights"]["tv"]}
    fixed = dd.reconstruct(op, data, noise_std=std, weights=weights)
    assert error(judged.x, truth) < 0.95 * error(fixed.x, truth)


@pytest.mark.filterwarnings("ignore:.*unlike the prior")
def test_the_gaussian_still_gives_the_start_where_the_patches_are_wrong():
    space, rng = square(n=32), np.random.default_rng(0)
    sizes = rng.normal(0, 1, (41, 2))
    images = [picture([(x, 0, 24 + r, 0.03)], n=32) for x, r in sizes]
    prior = dd.learn_prior(images[1:], space=space)
    stairs = dd.learn_prior(0.03 * (blobs((32, 32), 20) > 0.3), space=space)
    prior = dataclasses.replace(prior, mixtures=stairs.mixtures)
    truth = space.element(0.7 * images[0])

    def solve(views, prior):
        op = dd.precompute(scanner(HALF_TURN[:views], space=space, cells=64))
        data, std = with_noise(op(truth), 0.005)
        result = dd.reconstruct(op, data, prior, noise_std=std, weights=FLAT)
        assert ("starts from the prior's estimate" in result.message) == bool(prior)
        return error(result.x, truth)

    assert solve(10, prior) < 0.7 * solve(10, None)
    # On a wider arc, a smooth field's start alone reaches 0.13.
    assert solve(20, prior) < 0.12


def test_a_harmful_denoiser_is_set_aside_unless_it_is_forced():
    def smear(image, level):
        return scipy.ndimage.uniform_filter1d(np.roll(image, 3, axis=0), 7, axis=1)

    op = dd.precompute(scan(16, 8))
    data, std = with_noise(op(TRUTH), 0.03)
    with pytest.warns(dd.SolverWarning, match="unlike the prior"):
        judged = dd.reconstruct(op, data, smear, noise_std=std)
    forced = dd.reconstruct(op, data, smear, noise_std=std, weights={"trust": 1})
    plain = dd.reconstruct(op, data, noise_std=std)
    assert error(judged.x, TRUTH) < 1.05 * error(plain.x, TRUTH)
    assert error(forced.x, TRUTH) > 1.5 * error(plain.x, TRUTH)
    assert forced.parameters["held_out_error"] > judged.parameters["held_out_error"]


def test_a_prior_that_reaches_minus_1000_keeps_its_units():
    signs = np.resize([1000, -1000], 40)[:, None, None]
    prior = dd.learn_prior(signs * blobs((16, 16), 40), space=OP.domain)
    result = dd.reconstruct(OP, 1000 * DATA, prior, noise_std=1000 * STD)
    assert result.parameters["prior_gain"] == 1 and "Hounsfield" not in result.message


@pytest.mark.filterwarnings("ignore::odl_ddirli.SolverWarning")
@pytest.mark.parametrize("trust", [0, 0.6, 1])
@pytest.mark.parametrize("last", [3, None])
def test_the_callback_sees_the_run_that_gives_the_result(trust, last):
    data, seen = DATA.asarray().copy(), []
    data[:, 9] += 20 * STD
    result = dd.reconstruct(
        OP,
        data,
        blob_prior(),
        weights={"trust": trust},
        callback=lambda x: seen.append(x) or len(seen) == last,
    )
    assert len(seen) == result.iterations == (last or result.iterations)
    assert error(result.x, seen[-1]) == 0
    assert result.parameters["prior_trust"] == trust


def test_a_cause_is_named_before_the_work_and_only_once():
    op, data = scanner(space=square(n=24)), shadows(scanner(offset=3))
    steps = []
    with pytest.warns(dd.SolverWarning, match="rotation axis") as caught:
        dd.reconstruct(op, data, callback=lambda x: steps.append(len(caught)))
    assert set(steps) == {1} and len(caught) == 1


@pytest.mark.filterwarnings("error::odl_ddirli.SolverWarning")
@pytest.mark.parametrize("angles, beam", [(HALF_TURN, {}), (FULL_TURN, FAN)])
def test_an_object_wider_than_the_detector_gets_no_rim(angles, beam):
    discs = [*DISCS[1:], (2, -1, 50, 0.02)]
    op = scanner(angles, 1.2, cells=64, space=square(n=48), **beam)
    result, truth = dd.reconstruct(op, shadows(op, discs)), picture(discs, n=48)
    radii = np.hypot(*op.domain.meshgrid)
    rim = (radii > 27) & (radii < 30)
    assert result.x.asarray()[rim].mean() == pytest.approx(truth[rim].mean(), rel=0.15)
    assert "beyond the grid" in result.message and result.x in op.domain


def test_a_wide_slab_inside_the_grid_gets_no_outside():
    space = odl.uniform_discr([-48, -6], [48, 6], (96, 12), dtype="float32")
    op = scanner(np.deg2rad(np.arange(-50, 51, 4)), cells=40, space=space)
    slab = np.zeros(space.shape, "float32")
    slab[:, 2:10], slab[40:46, 4:7] = 0.05, 0.1
    data, _ = with_noise(op(slab), 0.01)
    result = dd.reconstruct(op, data, bounds=(0, None))
    assert "beyond" not in result.message and not result.parameters["bad_views"]
    assert result.parameters["fits_data"]
