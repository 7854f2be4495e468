"""Bad samples do no harm, sound ones are kept, and `fits_data` tells the truth."""

import functools
import json
import warnings

import numpy as np
import odl
import pytest
import scipy.ndimage
from problems import FLAT
from shadows import (
    DISCS,
    FAN,
    FULL_TURN,
    HALF_TURN,
    SIGMA,
    picture,
    scanner,
    shadows,
    square,
)

import odl_ddirli as dd
from odl_ddirli.core.layout import Layout
from odl_ddirli.noise import chance
from odl_ddirli.scans.faults import ScanFaults
from odl_ddirli.scans.scan import Scan
from odl_ddirli.scans.sinogram import median_of_known

SPACE = square(n=40)
TRUTH = 0.1 * odl.phantom.shepp_logan(SPACE, modified=True).asarray()
VIEWS, CELLS = np.arange(90)[:, None], np.arange(95)
FOUND = ("outliers", "bad_cells", "bad_views", "uneven_cells")
pytestmark = pytest.mark.filterwarnings("error::odl_ddirli.SolverWarning")


@functools.cache
def sound_scan(fan=False):
    op = scanner(FULL_TURN[::2], space=SPACE, **FAN) if fan else scanner(space=SPACE)
    exact = op(TRUTH).asarray()
    data = exact + np.random.default_rng(0).normal(0, SIGMA, exact.shape)
    return op, data, error(dd.reconstruct(op, data, bounds=(0, None), screen=False))


def error(result, truth=TRUTH):
    return np.linalg.norm(result.x.asarray() - truth)


def found(result):
    return {key: result.parameters[key] for key in FOUND if result.parameters[key]}


FLICKER = np.random.default_rng(1).normal(0, 0.3, 60)
FAULTS = {
    "clipped": (np.s_[40, 50], lambda y: 20.7, {"outliers": [[40, 50]]}),
    "negative": (np.s_[0, 20], lambda y: y - 1, {"outliers": [[0, 20]]}),
    "blot": (
        np.s_[9:11, 40:42],
        lambda y: y + 1,
        {"outliers": [[9, 40], [9, 41], [10, 40], [10, 41]]},
    ),
    "dead": (np.s_[:, 55:59], lambda y: 0, {"bad_cells": [55, 56, 57, 58]}),
    "dead on the axis": (np.s_[:, 47], lambda y: 0, {"bad_cells": [47]}),
    "flicker": (np.s_[:60, 36], lambda y: y + FLICKER, {"bad_cells": [36]}),
    "drops out": (np.s_[30:60, 36], lambda y: 6, {"bad_cells": [36]}),
    "jumps": (np.s_[:45, 36], lambda y: y + 0.6, {"bad_cells": [36]}),
    "blocked": (np.s_[40:46], lambda y: y + 3, {"bad_views": list(range(40, 46))}),
    "lost": (np.s_[20:27], lambda y: 0, {"bad_views": list(range(20, 27))}),
    "dim": (np.s_[33], lambda y: y + 0.3, {"bad_views": [33]}),
    "shifted": (np.s_[12], lambda y: np.roll(y, 4), {"bad_views": [12]}),
}


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.parametrize("fan, noise_std", [(False, None), (True, SIGMA)])
def test_a_fault_is_found_and_does_no_harm(name, fan, noise_std):
    (op, data, usual), (where, spoil, expected) = sound_scan(fan), FAULTS[name]
    data = data.copy()
    data[where] = spoil(data[where])
    before = data.copy()
    result = dd.reconstruct(op, data, bounds=(0, None), noise_std=noise_std)
    assert found(result) == expected
    assert error(result) < 1.3 * usual
    assert np.array_equal(data, before)
    aside = result.maps["set_aside"]
    assert aside[where].all()
    assert json.loads(json.dumps(result.parameters))["set_aside"] == aside.sum()
    assert str(next(iter(expected.values()))[0]) in result.message


@pytest.mark.parametrize("fan", [False, True])
def test_uneven_cells_are_corrected_or_left_out(fan):
    (op, data, usual), offsets = sound_scan(fan), np.zeros(95)
    offsets[[38, 46, 52]] = 0.2, 0.2, -0.2
    result = dd.reconstruct(op, data + offsets, bounds=(0, None))
    corrected = result.parameters["uneven_cells"]
    assert sorted(corrected + result.parameters["bad_cells"]) == [38, 46, 52]
    estimate = result.maps["gain_offsets"][0, corrected]
    assert estimate == pytest.approx(offsets[corrected], abs=0.04)
    assert error(result) < 1.3 * usual


def test_uneven_cells_on_both_sides_of_the_axis_are_no_tube():
    op, data, usual = sound_scan()
    result = dd.reconstruct(op, data + 0.2 * np.isin(CELLS, [38, 53]), bounds=(0, None))
    assert found(result) == {"uneven_cells": [38, 53]}
    assert error(result) < 1.3 * usual


def test_an_uneven_cell_on_the_axis_is_kept_and_warned_of():
    op, data, _ = sound_scan()
    with pytest.warns(dd.SolverWarning, match=r"stripe in 1 cell \(47\) was kept"):
        result = dd.reconstruct(op, data + 0.2 * (CELLS == 47), bounds=(0, None))
    assert result.parameters["doubtful_cells"] == [47]


def test_a_cell_on_the_axis_that_fails_for_a_while_is_no_wire():
    op, data, usual = sound_scan()
    fault = 0.4 * (CELLS == 47) * (VIEWS < 35)
    result = dd.reconstruct(op, data + fault, bounds=(0, None))
    assert found(result) == {"bad_cells": [47]} and error(result) < 1.3 * usual


def test_samples_of_infinite_noise_do_not_hide_a_fault():
    op, data, _ = sound_scan()
    std = np.where(VIEWS % 30 == 4, np.inf, SIGMA)
    data = data + 0.08 * (CELLS == 38)
    result = dd.reconstruct(op, data, noise_std=std, bounds=(0, None))
    assert found(result) == {"uneven_cells": [38]}


DRIFTS = {
    "a step": 0.2 * (VIEWS > 40),
    "a flicker": np.random.default_rng(4).normal(0, 0.05, (90, 1)),
    "a flat field that is too bright and tilted": 0.1 + 0.001 * CELLS,
}


@pytest.mark.parametrize("name", DRIFTS)
def test_the_beams_level_is_fitted(name):
    op, data, usual = sound_scan()
    result = dd.reconstruct(op, data + DRIFTS[name], bounds=(0, None))
    missed = result.maps["gain_offsets"] - DRIFTS[name]
    assert np.sqrt(np.mean(missed**2)) < SIGMA and not found(result)
    assert error(result) < 1.4 * usual and "drifts" in result.message


def test_noise_that_is_blurred_along_the_detector_is_measured():
    op = sound_scan()[0]
    noise = np.random.default_rng(5).normal(size=op.range.shape)
    noise = scipy.ndimage.gaussian_filter1d(noise, 1.0)
    result = dd.reconstruct(op, shadows(op, sigma=0) + 0.1 * noise / noise.std())
    assert result.parameters["noise_std"] == pytest.approx(0.1, rel=0.25)


def test_each_row_of_a_flat_panel_has_its_own_faults():
    op = scanner()
    fitted = np.stack([shadows(op, sigma=0)] * 3, axis=2)
    data = fitted + np.random.default_rng(0).normal(0, SIGMA, fitted.shape)
    data[:, 30, 1], data[7, 60, 2] = 0, 9
    data[:, 40, 0] += 0.3
    given = np.ones(data.size, bool)
    faults = ScanFaults(Layout(odl.rn(data.shape)), data.ravel(), given, Scan.of(op))
    faults.suspect(fitted.ravel(), SIGMA * given)
    faults.review(fitted.ravel(), SIGMA * given, ~given)
    expected = [[7, 60, 2]], [[30, 1]], [], [[40, 0]]
    assert tuple(faults.summary()[key] for key in FOUND) == expected


@pytest.mark.parametrize("rank, among", [(1, 1), (4, 7)])
def test_the_chance_limit_is_passed_as_often_as_it_says(rank, among, monkeypatch):
    monkeypatch.setattr(chance, "FALSE_ALARM", 0.5)
    sizes = np.sort(abs(np.random.default_rng(0).normal(size=(40_000, among))))
    passed = np.mean(sizes[:, -rank] > chance.chance_limit(10, rank, among))
    assert passed == pytest.approx(0.05, rel=0.1)


def test_screening_can_be_switched_off():
    op, data, usual = sound_scan()
    data = data.copy()
    data[:, 58] = 0
    with pytest.warns(dd.SolverWarning, match="NOT fitted"):
        result = dd.reconstruct(op, data, bounds=(0, None), screen=False)
    assert not found(result) and error(result) > 3 * usual


def test_zingers_and_a_mask():
    op, data, usual = sound_scan()
    hit = np.random.default_rng(2).random(data.shape) < 0.01
    data = np.ma.masked_array(data - hit)
    data[5] = np.ma.masked
    hit[5] = False
    result = dd.reconstruct(op, data, bounds=(0, None))
    assert np.array_equal(result.maps["set_aside"], hit)
    assert error(result) < 1.15 * usual


def test_a_sound_scan_is_untouched_and_run_once():
    (op, data, usual), steps = sound_scan(), []
    result = dd.reconstruct(op, data, bounds=(0, None), callback=steps.append)
    assert error(result) == pytest.approx(usual, rel=0.02) and not found(result)
    assert len(steps) == result.iterations


def test_weak_rings_in_all_cells_do_no_harm():
    op, data, usual = sound_scan()
    data = data + np.random.default_rng(3).normal(0, 3 * SIGMA, 95)
    result = dd.reconstruct(op, data, bounds=(0, None))
    assert error(result) < 1.5 * usual
    assert 2 * SIGMA < result.parameters["ring_level"] < 4 * SIGMA


def test_a_plate_seen_edge_on_is_kept():
    op, image = scanner(HALF_TURN[::4], cells=96), np.zeros((64, 64), "float32")
    image[40, 6:-6] = 0.03
    data = op(image).asarray() + np.random.default_rng(0).normal(0, SIGMA, (23, 96))
    assert data[0].max() > 5 * data[1].max()
    assert not found(dd.reconstruct(op, data, bounds=(0, None)))


ROUND = {
    "a wire on the axis": [(0, 0, 0.5, 1.0)],
    "a thin tube": [(0, 0, 15, 0.3), (0, 0, 14.4, -0.3)],
    "a tube off the axis": [(1, 2, 27, 0.1), (1, 2, 25.5, -0.1)],
    "two wires": [(11, -7, 0.7, 1.0), (-20, 3, 0.7, 0.5)],
    "layers": [(0, 0.5, r, 0.03 * (-1) ** r) for r in range(30, 3, -3)],
}


@pytest.mark.parametrize("name", ROUND)
@pytest.mark.parametrize("angles, beam", [(HALF_TURN, {}), (FULL_TURN[::5], FAN)])
def test_what_looks_like_a_fault_is_kept(name, angles, beam):
    op, discs = scanner(angles, 1.3, **beam), DISCS + ROUND[name]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*finer grid")
        screened, unscreened = (
            dd.reconstruct(op, shadows(op, discs), screen=screen, weights=FLAT)
            for screen in (True, False)
        )
    assert error(screened, picture(discs)) < 1.05 * error(unscreened, picture(discs))


def test_median_of_known():
    values = np.random.default_rng(0).normal(size=(7, 50))
    values[1:][values[1:] > 0.3] = np.nan
    assert np.allclose(median_of_known(values), np.nanmedian(values, axis=0))


def other_operator(name):
    space, rng = odl.rn(48), np.random.default_rng(0)
    blurs = [scipy.ndimage.gaussian_filter1d(np.eye(48), width) for width in (1, 2)]
    narrow, wide = (odl.MatrixOperator(blur, space, space) for blur in blurs)
    dense = odl.MatrixOperator(rng.normal(size=(150, 48)), space)
    if name == "complex":
        return odl.MatrixOperator(np.fft.fft(np.eye(48), 120, axis=0), odl.cn(48))
    if name == "nonlinear":
        return dense * odl.PowerOperator(space, 2)
    return {"blur": wide, "dense": dense}.get(name, odl.BroadcastOperator(narrow, wide))


@pytest.mark.parametrize("name", ["blur", "dense", "complex", "product", "nonlinear"])
@pytest.mark.parametrize("height", [-2, 100])
def test_an_outlier_under_any_operator(name, height):
    op, truth = other_operator(name), np.repeat([1.0, 3, 2, 1], 12)
    exact = op(op.domain.element(truth)).asarray()
    std = 0.005 * exact.std()
    data = exact + np.random.default_rng(1).normal(0, std, exact.shape)
    options = {"noise_std": std, "bounds": (0, None) if op.domain.is_real else None}
    sound = dd.reconstruct(op, data, **options)
    data.flat[30] += height * exact.std()
    result = dd.reconstruct(op, data, **options)
    assert not found(sound) and result.maps["set_aside"].flat[30]
    assert error(result, truth) < 1.5 * error(sound, truth)


def test_a_bad_cell_is_found_under_a_users_denoiser():
    op, data, _ = sound_scan()
    data = data.copy()
    data[:60, 36] += FLICKER
    denoise = lambda image, level: scipy.ndimage.median_filter(image, 2)  # noqa: E731
    result = dd.reconstruct(op, data, denoise, noise_std=SIGMA, weights={"trust": 1})
    assert found(result) == {"bad_cells": [36]}


@pytest.mark.parametrize(
    "cause, spoil",
    [
        ("axis", lambda op: shadows(scanner(offset=2))),
        ("outside", lambda op: shadows(op, [*DISCS, (0, 0, 43, 0.02)])),
        ("logarithm", lambda op: np.exp(-shadows(op))),
    ],
)
def test_screening_hides_no_cause(cause, spoil):
    op = sound_scan()[0]
    data = spoil(op)
    data[:, 58] = 0
    with pytest.warns(dd.SolverWarning, match=cause):
        result = dd.reconstruct(op, data, bounds=(0, None))
    assert result.parameters["causes"][0] == cause
    assert found(result) == {"bad_cells": [58]}


@pytest.mark.parametrize("noise_std", [None, SIGMA])
def test_wrong_bounds_or_a_wrong_operator_raise_an_alarm(noise_std):
    op, data, _ = sound_scan()
    wrong = scanner(space=SPACE, source_radius=60.0, detector_radius=30.0)
    for used, bounds in (op, (0, 0.03)), (op, (0.01, None)), (wrong, (0, None)):
        with pytest.warns(dd.SolverWarning, match="NOT fitted"):
            result = dd.reconstruct(used, data, bounds=bounds, noise_std=noise_std)
        assert not result.parameters["fits_data"] and not found(result)


@pytest.mark.parametrize("noise_std", [None, SIGMA / 5])
def test_mild_model_error_is_reported_without_alarm(noise_std):
    op = sound_scan()[0]
    lines = shadows(op, sigma=SIGMA / 5)
    hardened = lines - 0.05 * lines**2
    result = dd.reconstruct(op, hardened, bounds=(0, None), noise_std=noise_std)
    assert 0.005 < result.parameters["model_error"] < 0.05
    assert "model error" in result.message
