"""`ray_transform`, `schlieren_operator` and `portable`."""

import copy
import pickle

import numpy as np
import odl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from odl_ddirli import FastBackend
from odl_ddirli.core.compat import tomo
from odl_ddirli.projectors.acceleration import precompute
from odl_ddirli.projectors.geometry import ray_transform
from odl_ddirli.projectors.pickling import portable
from odl_ddirli.projectors.schlieren import schlieren_operator

HALF_TURN = np.deg2rad(np.arange(0, 180, 6))
UNEVEN = np.array([0.0, 0.1, 0.5, 1.7, 2.0, 3.0])
FAN = {"source_radius": 90.0, "detector_radius": 40.0}


def square(n=16, half_width=1.0, dtype="float32", **kwargs):
    corner = np.full(2, half_width)
    return odl.uniform_discr(-corner, corner, (n, n), dtype=dtype, **kwargs)


def noise(space, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, *space.shape))
    values = real + 1j * imaginary if space.is_complex else real
    return space.element(values.astype(space.dtype))


def assert_close(actual, expected, tolerance=1e-5):
    actual, expected = (
        v if isinstance(v, np.ndarray) else v.asarray() for v in (actual, expected)
    )
    assert np.linalg.norm(actual - expected) <= tolerance * np.linalg.norm(expected)


def plain(op):
    return tomo.RayTransform(op.domain, op.geometry, impl="astra_cpu")


@pytest.mark.parametrize(("n", "cells"), [(28, 43), (110, 159), (5, 9)])
@pytest.mark.parametrize("pixel", [1.0, 0.3])
def test_default_detector_is_matlabs(n, cells, pixel):
    op = ray_transform(square(n, n * pixel / 2), UNEVEN)
    assert isinstance(op, tomo.RayTransform)
    assert op.range.shape == (len(UNEVEN), cells)
    assert op.geometry.det_partition.cell_sides[0] == pytest.approx(pixel)
    np.testing.assert_array_equal(op.geometry.angles, UNEVEN)


@pytest.mark.parametrize("beam", [{}, {"source_radius": 9, "detector_radius": 5}])
@pytest.mark.parametrize("offset", [0.0, -2.5])
def test_default_detector_covers_an_off_centre_image(beam, offset):
    space = odl.uniform_discr([1, -1], [4, 1], (12, 8))
    angles = np.linspace(0, 2 * np.pi, 90)
    op = ray_transform(space, angles, detector_offset=offset, **beam)
    sinogram = op(space.one()).asarray()
    assert sinogram.any(axis=1).all()
    assert not sinogram[:, [0, -1]].any()


@pytest.mark.parametrize("beam", [{}, FAN, FAN | {"detector_offset": 0.3}])
@pytest.mark.parametrize("half_width", [1.0, 8.0])
def test_equals_odls_transform(beam, half_width):
    op = ray_transform(square(16, half_width), HALF_TURN, **beam)
    peer, x, y = plain(op), noise(op.domain), noise(op.range)
    assert op.range == peer.range
    assert_close(op(x), peer(x))
    assert_close(op.adjoint(y), peer.adjoint(y))


@pytest.mark.parametrize("offset", [0.0, 0.237, -0.4])
def test_projects_a_gaussian_where_the_geometry_says(offset):
    space, centre = square(64), np.array([0.3, -0.2])
    x, y = space.meshgrid
    image = np.exp(-((x - centre[0]) ** 2 + (y - centre[1]) ** 2) / 0.04)
    op = ray_transform(space, UNEVEN, detector_offset=offset, detector_width=2.5)
    positions = op.geometry.det_grid.coord_vectors[0]
    assert positions.mean() == pytest.approx(offset)
    shadows = op.geometry.det_axis(UNEVEN) @ centre
    exact = 0.2 * np.sqrt(np.pi) * np.exp(-((positions - shadows[:, None]) ** 2) / 0.04)
    assert_close(op(image), exact, 0.01)


SPACES = {
    "float32": square(),
    "float64": square(dtype="float64"),
    "complex": square(dtype="complex128"),
    "unit pixels": square(16, 8.0),
    "boundary nodes": square(nodes_on_bdry=True),
    "constant weight": square(weighting=3.0),
    "array weights": square(
        weighting=np.linspace(1, 2, 256, dtype="f").reshape(16, 16)
    ),
}


@pytest.mark.parametrize("space", SPACES.values(), ids=SPACES)
@pytest.mark.parametrize("angles", [HALF_TURN, UNEVEN, [0.2, 0.9], 0.7])
@pytest.mark.parametrize("beam", [{"detector_offset": 0.1}, FAN])
def test_adjoint_identity(space, angles, beam):
    op = ray_transform(space, angles, **beam)
    x, y = noise(op.domain), noise(op.range, 1)
    gap = abs(op(x).inner(y) - x.inner(op.adjoint(y)))
    assert gap < 1e-6 * op(x).norm() * y.norm()
    assert op.adjoint.adjoint is op


@settings(derandomize=True, deadline=None, max_examples=25)
@given(st.sets(st.integers(-400, 400), min_size=1, max_size=6), st.integers(-3, 3))
def test_offset_of_whole_cells_shifts_the_sinogram(degrees, shift):
    space, angles = square(8, 4.0), np.deg2rad(sorted(degrees))
    centred, shifted = (
        ray_transform(space, angles, detector_width=21, detector_offset=offset)
        for offset in (0, shift)
    )
    x = noise(space)
    assert_close(shifted(x), np.roll(centred(x).asarray(), -shift, axis=1))


@pytest.mark.parametrize("wrap", [lambda op: op, precompute])
@pytest.mark.parametrize(
    "space",
    [square(48), square(48, 24.0), square(48, dtype=float), square(48, weighting=1.0)]
    + [square(48, weighting=3.0)],
)
@pytest.mark.filterwarnings("ignore:invalid value encountered in cast")  # ODL's own.
@pytest.mark.parametrize("scan", ["parallel", "uneven", "offset", "fan"])
def test_fbp_has_the_right_scale(wrap, space, scan):
    size, angles = space.max_pt[0], np.deg2rad(np.arange(0, 180, 4))
    options = {
        "offset": {"detector_offset": 0.21 * size},
        "fan": {"source_radius": 9 * size, "detector_radius": 4 * size},
    }.get(scan, {})
    angles = {"uneven": angles + 0.004 * np.sin(9 * angles), "fan": 2 * angles}.get(
        scan, angles
    )
    op = wrap(ray_transform(space, angles, **options))
    x, y = space.meshgrid
    image = np.exp(-((x / size - 0.1) ** 2 + (y / size) ** 2) / 0.05)
    assert_close(tomo.fbp_op(op)(op(image)), image, 0.1)


@pytest.mark.parametrize("wrap", [lambda op: op, precompute])
@pytest.mark.parametrize("beam", [{}, FAN])
def test_any_memory_layout_and_copies(wrap, beam):
    op = wrap(ray_transform(square(), UNEVEN, detector_offset=0.1, **beam))
    for direction in op, op.adjoint:
        x = noise(direction.domain)
        expected = direction(x)
        awkward = np.asfortranarray(x.asarray())
        awkward.flags.writeable = False
        assert direction(awkward) == expected
        out = noise(direction.range)
        assert direction(x, out=out) is out
        assert out == expected
        for twin in pickle.loads(pickle.dumps(direction)), copy.deepcopy(direction):
            assert type(twin) is type(direction)
            assert twin(x) == expected
            assert twin.adjoint.adjoint is twin


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"space": odl.rn((4, 4))}, TypeError, "`space`"),
        ({"space": square(dtype=int)}, TypeError, "`space`"),
        ({"space": odl.uniform_discr(0, 1, 4)}, ValueError, "2-D"),
        ({"space": odl.uniform_discr([0, 0], [1, 2], (4, 4))}, ValueError, "square"),
        ({"angles": [1.0, 0.5]}, ValueError, "increasing"),
        ({"angles": [0.5, 0.5]}, ValueError, "repeated"),
        ({"angles": []}, ValueError, "`angles`"),
        ({"angles": [0, np.nan]}, ValueError, "`angles`"),
        ({"angles": [[0, 1]]}, ValueError, "`angles`"),
        ({"angles": "all"}, TypeError, "`angles`"),
        ({"detector_cells": 0}, ValueError, "`detector_cells`"),
        ({"detector_cells": 2.5}, TypeError, "`detector_cells`"),
        ({"detector_width": -1}, ValueError, "`detector_width`"),
        ({"detector_offset": np.inf}, ValueError, "`detector_offset`"),
        ({"detector_offset": None}, TypeError, "`detector_offset`"),
        ({"source_radius": 5}, ValueError, "both"),
        ({"source_radius": 1, "detector_radius": 1}, ValueError, "inside"),
        ({"source_radius": 5, "detector_radius": -1}, ValueError, "`detector_radius`"),
    ],
)
def test_bad_arguments_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        ray_transform(**{"space": square(), "angles": UNEVEN} | changes)


def test_schlieren_is_a_plain_composition_with_the_right_derivative():
    ray = ray_transform(square(dtype=float), UNEVEN)
    op = schlieren_operator(ray)
    assert type(op) is odl.OperatorComp
    assert type(op.left) is odl.PowerOperator
    assert op.right is ray
    u, h = noise(ray.domain), noise(ray.domain, 1)
    assert_close(op(u), ray(u).asarray() ** 2)
    assert_close(op.derivative(u)(h), (op(u + h) - op(u - h)) / 2)


def test_sobolev_adjoint_solves_the_dirichlet_problem():
    space = odl.uniform_discr([-1.5, -1], [1.5, 1], (12, 8))
    ray = ray_transform(space, UNEVEN)
    op, rough = schlieren_operator(ray, sobolev=True), schlieren_operator(ray)
    u, g = noise(space), noise(ray.range)
    rows, columns = (np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n) for n in (12, 8))
    laplacian = (np.kron(rows, np.eye(8)) + np.kron(np.eye(12), columns)) / 0.25**2
    rhs = rough.derivative(u).adjoint(g).asarray().ravel()
    expected = np.linalg.solve(np.eye(96) - laplacian, rhs).reshape(12, 8)
    for version in op, pickle.loads(pickle.dumps(op)), precompute(op):
        assert_close(version(u), rough(u))
        assert_close(version.derivative(u).adjoint(g), expected)


def test_schlieren_rejects_what_it_cannot_square():
    with pytest.raises(TypeError, match="`ray_trafo`"):
        schlieren_operator(np.eye(3))
    with pytest.raises(ValueError, match="real"):
        schlieren_operator(ray_transform(square(dtype=complex), UNEVEN))
    with pytest.raises(ValueError, match="linear"):
        schlieren_operator(odl.PowerOperator(square(), 2))
    with pytest.raises(ValueError, match="`sobolev`"):
        schlieren_operator(odl.IdentityOperator(odl.rn(3)), sobolev=True)


class Holder(odl.Operator):
    def __init__(self, inner):
        super().__init__(inner.domain, inner.range, linear=True)
        self.inner = inner

    def _call(self, x):
        return self.inner(x)


@pytest.mark.parametrize(
    "build",
    [lambda r: r, lambda r: r.adjoint, lambda r: r.adjoint * (2 * r), Holder]
    + [schlieren_operator, lambda r: odl.BroadcastOperator(r, Holder(r))],
)
def test_portable_pickles_odls_transform_after_its_adjoint_was_used(build):
    ray = plain(ray_transform(square(), HALF_TURN, **FAN))
    adjoint, op = ray.adjoint, build(ray)
    x = noise(op.domain)
    expected = op(x)
    twin = pickle.loads(pickle.dumps(portable(op)))
    assert_close(twin(x), expected)
    assert not hasattr(twin, "apply_rows")
    assert ray.adjoint is adjoint


class Renamed(tomo.RayTransform):
    def _call(self, x, out=None):
        return super()._call(x, out)


def test_portable_keeps_a_transform_that_is_not_plain():
    model = ray_transform(square(), HALF_TURN, **FAN)
    ray, y = Renamed(model.domain, model.geometry, impl="astra_cpu"), noise(model.range)
    expected = ray.adjoint(y)
    twin = pickle.loads(pickle.dumps(portable(ray)))
    assert type(twin) is Renamed
    assert twin.adjoint(y) == expected
    assert twin.geometry.src_position(0.2) == pytest.approx(
        ray.geometry.src_position(0.2)
    )


def test_portable_keeps_what_already_pickles():
    op = schlieren_operator(precompute(ray_transform(square(), UNEVEN)), sobolev=True)
    assert portable(op) is op


@pytest.mark.parametrize("unit", [1e-9, 1.0])
def test_oblong_and_uneven_cells_are_seen_in_any_unit(unit):
    oblong = odl.uniform_discr([0, 0], [8 * unit, 12 * unit], (8, 8), dtype="float32")
    square = odl.uniform_discr([0, 0], [8 * unit, 8 * unit], (8, 8), dtype="float32")
    even = odl.uniform_partition(-20 * unit, 20 * unit, 9)
    uneven = odl.nonuniform_partition(unit * np.array([-3, -1, 0, 1, 4]))
    views = odl.uniform_partition(0, np.pi, 4)
    op = tomo.RayTransform(
        oblong, tomo.Parallel2dGeometry(views, even), impl="astra_cpu"
    )
    assert precompute(op) is op
    for space, cells, fault in (oblong, even, "oblong"), (square, uneven, "uneven"):
        geometry = tomo.Parallel2dGeometry(views, cells)
        with pytest.raises(ValueError, match=fault):
            tomo.RayTransform(space, geometry, impl=FastBackend)(space.one())
