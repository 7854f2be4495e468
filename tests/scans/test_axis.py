"""`find_detector_offset`, on exact sinograms of discs."""

import numpy as np
import odl
import pytest
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st
from shadows import DISCS, FAN, FULL_TURN, HALF_TURN, scanner, shadows, square

import odl_ddirli as dd
from odl_ddirli.core.compat import tomo
from odl_ddirli.scans.sinogram import running_median

ANGLES = {
    "half": HALF_TURN,
    "both ends": np.linspace(-np.pi / 2, np.pi / 2, 91),
    "full": FULL_TURN,
    "uneven": np.sort(np.random.default_rng(0).uniform(0, np.pi, 90)),
    "golden": np.arange(100) * np.pi * (np.sqrt(5) - 1) / 2,
    "few": HALF_TURN[::5],
}
BEAMS = pytest.mark.parametrize("beam", [{}, FAN], ids=["parallel", "fan"])


def error_in_cells(op, rhs, offset):
    found = dd.find_detector_offset(op, rhs)
    return abs(found - offset) / op.geometry.det_partition.cell_sides[0]


@given(st.sampled_from(list(ANGLES)), st.booleans(), st.floats(-9, 9), st.floats(-5, 5))
def test_finds_the_offset_whatever_the_operator_assumes(angles, fan, offset, assumed):
    true, op = (
        scanner(ANGLES[angles], o, **FAN if fan else {}) for o in (offset, assumed)
    )
    assert error_in_cells(op, shadows(true), offset) < 0.15


@BEAMS
def test_odls_own_operator_and_elements(beam):
    true = scanner(offset=-4.3, **beam)
    op = tomo.RayTransform(
        square(), scanner(offset=2, **beam).geometry, impl="astra_cpu"
    )
    rhs = true(odl.phantom.shepp_logan(true.domain, modified=True))
    assert error_in_cells(op, rhs, -4.3) < 0.15
    scaled = dd.find_detector_offset(-2 * op, -2 * rhs)
    assert scaled == pytest.approx(dd.find_detector_offset(op, rhs))


@BEAMS
@pytest.mark.parametrize("angles", ["half", "full", "few"])
def test_bad_and_masked_samples_do_no_harm(beam, angles):
    rhs = np.ma.masked_array(shadows(scanner(ANGLES[angles], 2.7, **beam)))
    rng = np.random.default_rng(1)
    rhs[:, [38, 58]], rhs[:, 80], rhs[7] = 0, 3, 0
    rhs[rng.random(rhs.shape) < 0.005] = 20
    rhs[10:12], rhs[4, 50] = 1e6, np.nan
    rhs[10:12] = rhs[:, :6] = np.ma.masked
    assert error_in_cells(scanner(ANGLES[angles], **beam), rhs, 2.7) < 0.15


@BEAMS
@pytest.mark.parametrize("angles", [HALF_TURN, FULL_TURN])
def test_an_object_wider_than_the_detector(beam, angles):
    discs = [*DISCS, (5, 0, 70, 0.01)]
    rhs = shadows(scanner(angles, 3.4, 61, **beam), discs, sigma=0.003)
    assert error_in_cells(scanner(angles, 0, 61, **beam), rhs, 3.4) < 0.15


@BEAMS
def test_an_axis_near_the_detectors_end(beam):
    rhs = shadows(scanner(FULL_TURN, 17.2, 48, **beam))
    assert error_in_cells(scanner(FULL_TURN, 0, 48, **beam), rhs, 17.2) < 0.15


def test_a_limited_arc():
    rhs = shadows(scanner(HALF_TURN[:60], 3.3))
    assert error_in_cells(scanner(HALF_TURN[:60]), rhs, 3.3) < 0.15


@pytest.mark.parametrize(
    ("angles", "discs", "sigma"),
    [
        (HALF_TURN, [(0, 0, 1, 0)], 0),
        (HALF_TURN, [(0, 0, 1, 0)], 1),
        (HALF_TURN[:8], DISCS, 0.01),
        (HALF_TURN[::45], DISCS, 0.01),
        (HALF_TURN[:60], [*DISCS, (5, 0, 70, 0.01)], 0.01),
    ],
    ids=["blank", "noise", "short arc", "two views", "truncated arc"],
)
def test_data_that_cannot_tell_are_an_error(angles, discs, sigma):
    op = scanner(angles)
    with pytest.raises(ValueError, match="half a turn"):
        dd.find_detector_offset(op, shadows(op, discs, sigma))


def test_bad_input_is_named():
    op = scanner()
    with pytest.raises(TypeError, match="must be a ray transform"):
        dd.find_detector_offset(odl.IdentityOperator(op.range), shadows(op))
    with pytest.raises(ValueError, match="`rhs` has the shape"):
        dd.find_detector_offset(op, shadows(op).T)
    with pytest.raises(ValueError, match="does not show"):
        dd.find_detector_offset(op, np.ma.masked_all(op.range.shape))


def test_running_median_is_scipys():
    rows = np.random.default_rng(0).integers(0, 6, (50, 20))
    expected = scipy.ndimage.median_filter(rows, (1, 5), mode="mirror")
    np.testing.assert_array_equal(running_median(rows, 2, axis=1), expected)
