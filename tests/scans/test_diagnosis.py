"""`diagnose` names each fault of a scan, and nothing on a faultless one."""

import re
import warnings

import numpy as np
import odl
import pytest
import scipy.ndimage
from hypothesis import given, settings
from hypothesis import strategies as st
from shadows import DISCS, FAN, FULL_TURN, HALF_TURN, SIGMA, scanner, shadows, square

from odl_ddirli import find_detector_offset
from odl_ddirli.core.compat import tomo
from odl_ddirli.projectors.acceleration import precompute
from odl_ddirli.scans.diagnosis import diagnose
from odl_ddirli.scans.sinogram import Sinogram

BEAMS = pytest.mark.parametrize("beam", [{}, FAN], ids=["parallel", "fan"])


def findings(op, data, is_positive=False, sigma=SIGMA):
    found = diagnose(op, data, np.full(data.shape, sigma), is_positive)
    return [finding for finding in found if finding.certain] or found


def causes(*arguments, **options):
    return [(f.cause, f.certain) for f in findings(*arguments, **options)]


def advised_offset(finding):
    return float(re.search(r"detector_offset=(-?[\d.]+)", finding.message)[1])


@settings(max_examples=100)
@given(
    n=st.sampled_from([2, 7, 16, 32]),
    views=st.sampled_from([1, 2, 5, 12, 60]),
    arc=st.sampled_from([0.5, 2.0, np.pi, 2 * np.pi]),
    cells=st.sampled_from([3, 40, 64, 101]),
    fan=st.booleans(),
    kind=st.sampled_from(["blank", "full", "signed", "negative", "points"]),
    noise=st.sampled_from([0, 0.01, 0.2]),
    seed=st.integers(0, 999),
)
def test_faultless_scans_prove_nothing(n, views, arc, cells, fan, kind, noise, seed):
    rng, angles = (
        np.random.default_rng(seed),
        np.linspace(0, arc, views, endpoint=False),
    )
    op = scanner(angles, rng.uniform(-3, 3), cells, square(n=n), **FAN if fan else {})
    field = rng.random((n, n))
    image = {
        "blank": 0 * field,
        "full": 1 + field,
        "signed": field - 0.5,
        "negative": -field,
        "points": field > 0.98,
    }[kind]
    data = op(op.domain.element(image.astype("float32"))).asarray()
    sigma = noise * (abs(data).max() or 1)
    data = data + rng.normal(0, sigma, data.shape)
    assert not (proven := [f for f in findings(op, data, sigma=sigma) if f.certain]), (
        proven
    )


@BEAMS
def test_bad_cells_and_views_are_no_fault_of_the_geometry(beam):
    op = scanner(**beam)
    data = shadows(op)
    data[:, [0, 2, 3, 90]], data[:, 58], data[30], data[60, 50] = 2, 0, 1, 20
    data[:, 80:87] = 1.5
    assert not findings(op, data)


@BEAMS
@pytest.mark.parametrize("angles", [HALF_TURN, FULL_TURN, HALF_TURN[::6]])
@pytest.mark.parametrize("offset", [2.5, -14.0])
def test_the_axis_is_named_and_the_advice_cures_it(beam, angles, offset):
    data = shadows(scanner(angles, offset, **beam))
    (found,) = findings(scanner(angles, 1, **beam), data)
    assert (found.cause, found.certain) == ("axis", True)
    assert advised_offset(found) == pytest.approx(offset, abs=0.2)
    assert not findings(scanner(angles, advised_offset(found), **beam), data)


def test_multiples_masks_and_stored_weights_are_looked_through():
    op, data = scanner(), shadows(scanner(offset=3))
    seen = np.ones(op.range.shape, "float32")
    seen[:, 45:48] = seen[20:30] = 0
    mask = odl.MultiplyOperator(op.range.element(seen))
    assert causes(odl.OperatorComp(mask, op), data + 9 * (seen == 0)) == [
        ("axis", True)
    ]
    assert causes(-2 * precompute(op), -2 * data) == [("axis", True)]
    std = np.where(seen, SIGMA, np.inf)
    assert diagnose(op, np.where(seen, data, np.nan), std)[0].cause == "axis"
    assert not findings(odl.IdentityOperator(op.range), data)


def test_an_offset_that_odl_drops():
    true = scanner(offset=3)
    op = tomo.RayTransform(square(), true.geometry, impl="astra_cpu")
    for twin in (op, precompute(op)):
        (found,) = findings(twin, shadows(true))
        assert (found.cause, found.certain) == ("ignored offset", True)
        assert advised_offset(found) == pytest.approx(3, abs=0.15)
    assert not findings(op, shadows(scanner()))  # As `op` itself would simulate them.


@BEAMS
def test_an_object_outside_the_grid(beam):
    data = shadows(scanner(**beam), [*DISCS, (0, 0, 42, 0.01)])
    assert causes(scanner(**beam), data) == [("outside", True)]
    assert not findings(scanner(space=square(44), **beam), data)


def test_a_grid_off_the_axis():
    op = scanner(space=odl.uniform_discr([5, -30], [35, 0], (30, 30), dtype="float32"))
    assert not findings(op, shadows(op, [(20, -15, 14, 0.05)]))
    assert causes(op, shadows(op, [(-20, -15, 14, 0.05)])) == [("outside", True)]


def test_an_object_wider_than_the_detector_is_only_a_suspect():
    op = scanner(cells=60)
    assert causes(op, shadows(op, [(0, 0, 42, 0.01)])) == [("truncated", False)]


@BEAMS
@pytest.mark.parametrize("cells", [64, 95])
@pytest.mark.parametrize("flat", [1, 5000])
def test_data_without_the_logarithm(beam, cells, flat):
    op = scanner(cells=cells, **beam)
    data = flat * np.exp(-shadows(op))
    assert causes(op, data, sigma=flat * SIGMA) == [("logarithm", True)]


def test_a_tube_seen_from_inside_is_not_taken_for_transmissions():
    op = scanner(cells=40)
    data = shadows(op, [(0, 0, 30, 0.06), (0, 0, 24, -0.06)])
    assert not any(certain for _, certain in causes(op, data))


def test_a_logarithm_without_the_flat_field():
    assert causes(scanner(), shadows(scanner()) - 8) == [("background", True)]


def test_the_wrong_sign_is_a_fault_only_if_the_bounds_forbid_it():
    op = scanner()
    data = -shadows(op)
    assert causes(op, data, is_positive=True) == [("sign", True)]
    assert causes(op, data) == [("sign", False)]


@BEAMS
@pytest.mark.parametrize("step", [1, 2, 6, 15])
def test_angles_in_degrees(beam, step):
    degrees = np.arange(0, 180, step)
    with pytest.warns(RuntimeWarning, match="radians"):
        op = scanner(degrees, **beam)
    data = shadows(scanner(np.deg2rad(degrees), **beam))
    assert causes(op, data) == [("degrees", True)]
    assert not any(certain for _, certain in causes(op, shadows(op)))


@pytest.mark.parametrize(
    "angles",
    [
        np.arange(100) * np.pi * (np.sqrt(5) - 1) / 2,
        np.arange(60) * np.pi * (3 - np.sqrt(5)),
        np.linspace(0, 10 * np.pi, 77),
        np.deg2rad(np.arange(0, 800, 7)),
        np.linspace(0, 6 * np.pi, 100, endpoint=False),
    ],
)
def test_many_turns_in_radians_are_not_degrees(angles):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        op = scanner(angles)
    assert not findings(op, shadows(op))


@pytest.mark.parametrize("angles", [HALF_TURN, FULL_TURN])
def test_a_fan_that_turns_the_other_way(angles):
    data = shadows(scanner(-angles[::-1], **FAN))[::-1]
    assert causes(scanner(angles, **FAN), data) == [("direction", True)]
    assert not findings(scanner(-angles[::-1], **FAN), data[::-1])
    assert not findings(scanner(angles, **FAN), data[:, ::-1])


class NoBackEnd:
    """Lets ODL make a 3-D transform without a GPU."""

    def __init__(self, geometry, vol_space, proj_space):
        pass

    def call_forward(self):
        raise NotImplementedError

    call_backward = call_forward


@pytest.mark.parametrize("kind", ["cone", "parallel", "helix"])
def test_advice_for_three_dimensions(kind):
    beam = {} if kind == "parallel" else FAN
    flat = scanner(FULL_TURN, 4, **beam)
    data = np.repeat(shadows(flat)[..., None], 5, axis=2)

    def transform(shift):
        half = flat.geometry.det_partition.extent[0] / 2
        cells = odl.uniform_partition([shift - half, -3], [shift + half, 3], (95, 5))
        parts = flat.geometry.motion_partition, cells
        geometry = (
            tomo.ConeBeamGeometry(*parts, *FAN.values(), pitch=kind == "helix")
            if beam
            else tomo.Parallel3dAxisGeometry(*parts)
        )
        space = odl.uniform_discr([-32, -32, -2], [32, 32, 2], (64, 64, 4))
        return tomo.RayTransform(space, geometry, impl=NoBackEnd)

    assert causes(transform(4), np.exp(-data)) == [("logarithm", True)]
    assert not findings(transform(4), data)
    if kind != "helix":
        (found,) = findings(transform(1), data)
        assert "ray_transform" not in found.message
        shift = float(re.search(r"Add (\S+) to both limits", found.message)[1])
        assert shift == pytest.approx(3, abs=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_a_stage_that_shakes_is_named_and_is_no_misplaced_axis(seed):
    shifts = np.random.default_rng(seed).normal(0, 0.8, 90)
    views = zip(shadows(scanner()), shifts - shifts.mean(), strict=True)
    data = np.array([scipy.ndimage.shift(view, shift) for view, shift in views])
    (found,) = findings(scanner(), data)
    assert (found.cause, found.certain) == ("shaking", True)
    size = float(re.search(r"about (\S+) detector", found.message)[1])
    assert size == pytest.approx(shifts.std(), abs=0.15)
    assert abs(find_detector_offset(scanner(), data)) < 0.2


def test_a_level_with_slow_structure_below_the_noise_is_no_air():
    rng = np.random.default_rng(0)
    noisy = 1 + rng.normal(0, 0.1, (300, 800))
    grains = scipy.ndimage.gaussian_filter(rng.normal(size=noisy.shape), (4, 15))
    assert Sinogram.of(noisy).air().mean() == pytest.approx(1, abs=0.01)
    assert Sinogram.of(noisy + 0.08 * grains / grains.std()).air() is None
