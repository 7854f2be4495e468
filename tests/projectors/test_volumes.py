"""Three-dimensional projectors, against rays from ODL's own geometry objects."""

import os
import pickle
import subprocess
import sys

import numpy as np
import odl
import pytest
import scipy.ndimage
from hypothesis import given, settings
from hypothesis import strategies as st

import odl_ddirli as dd
from odl_ddirli.core.compat import tomo
from odl_ddirli.core.model import model_of
from odl_ddirli.core.running.threads import limit_threads
from odl_ddirli.projectors.kernels.spatial.askew import askew_projector
from odl_ddirli.projectors.kernels.spatial.general import General
from odl_ddirli.projectors.pickling import portable
from odl_ddirli.projectors.rays import rays_of
from odl_ddirli.solvers.updates.preconditioner import Filter

TURN = odl.uniform_partition(0, 2 * np.pi, 9)
PANEL = odl.uniform_partition([-2, -1.7], [2.3, 1.9], (30, 26))
CENTRE = 0.15, -0.1, 0.2
TILTED = [(0.99, 0, 0.1), (-0.1, 0, 0.99)]


def volume(shape=(32, 28, 40), dtype="float32", **options):
    return odl.uniform_discr([-1, -0.9, -1], [1, 1, 0.9], shape, dtype=dtype, **options)


def cone(angles=TURN, panel=PANEL, source=4, **options):
    return tomo.ConeBeamGeometry(angles, panel, source, 2.5, **options)


def fast(space, geometry):
    return tomo.RayTransform(space, geometry, impl=dd.FastBackend)


GEOMETRIES = {
    "circle": cone(),
    "uneven angles": cone(odl.nonuniform_partition([0.1, 0.2, 0.785, 2, 5.5])),
    "helix": cone(pitch=0.8, offset_along_axis=-0.4),
    "tilted panel": cone(det_axes_init=TILTED),
    "tilted axis": cone(axis=(0.3, -0.2, 1)),
    "axis along x": cone(axis=(1, 0, 0)),
    "axis downward": cone(axis=(0, 0, -1)),
    "rows downward": cone(det_axes_init=[(1, 0, 0), (0, 0, -1)]),
    "slanted panel": cone(det_axes_init=[(1, 0.2, 0), (0, 0, 1)]),
    "moved": cone(translation=(0.1, -0.2, 0.1)),
    "wobbling": cone(src_shift_func=lambda a: np.outer(np.sin(a), [0.1, 0.2, 0.1])),
    "source in a corner": cone(source=1.1),
    "parallel": tomo.Parallel3dAxisGeometry(TURN, PANEL),
    "tilted parallel": tomo.Parallel3dAxisGeometry(TURN, PANEL, axis=(1, 1, 1)),
}


def rays_by_odl(geometry):
    """Return a point on each ray, and its unit direction."""
    angles, *where = geometry.grid.points().T
    where = where[0] if geometry.ndim == 2 else where
    points = geometry.det_point_position(angles, where)
    shape = *geometry.partition.shape, -1
    return points.reshape(shape), -geometry.det_to_src(angles, where).reshape(shape)


def ball_and_chords(space, geometry, centre, radius):
    squares = sum((x - c) ** 2 for x, c in zip(space.meshgrid, centre, strict=True))
    ball = np.clip(0.5 + (radius - np.sqrt(squares)) / space.cell_sides.mean(), 0, 1)
    points, directions = rays_by_odl(geometry)
    along = ((points - centre) * directions).sum(axis=-1)
    distances = ((points - centre) ** 2).sum(axis=-1) - along**2
    return ball, 2 * np.sqrt(np.maximum(radius**2 - distances, 0))


def gap(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


def noise(space, seed=0):
    values = np.random.default_rng(seed).normal(size=(2, *space.shape))
    return space.element(values[0] if space.is_real else values[0] + 1j * values[1])


def adjoint_error(op):
    x, y = noise(op.domain), noise(op.range, 1)
    size = float(op(x).norm() * y.norm())
    return abs(op(x).inner(y) - x.inner(op.adjoint(y))) / (size or 1)


def joseph(space, geometry, image):
    """Joseph's method in plain NumPy, for a source outside the volume."""
    points, directions = (v.reshape(-1, 3) for v in rays_by_odl(geometry))
    points = (points - space.grid.min_pt) / space.cell_sides
    directions = directions / space.cell_sides
    sums = np.zeros(len(points))
    for axis, count in enumerate(space.shape):
        own = abs(directions).argmax(axis=1) == axis
        paths = (np.arange(count)[:, None] - points[own, axis]) / directions[own, axis]
        places = (points[own] + paths[..., None] * directions[own]).transpose(2, 0, 1)
        met = scipy.ndimage.map_coordinates(
            image, places, order=1, mode="grid-constant"
        )
        sums[own] = met.sum(axis=0) / abs(directions[own, axis])
    return sums.reshape(geometry.partition.shape)


@pytest.mark.parametrize("name", GEOMETRIES)
def test_a_ball_gives_its_chords_and_the_adjoint_is_exact(name):
    op = fast(volume((64, 56, 80), "float64"), GEOMETRIES[name])
    ball, chords = ball_and_chords(op.domain, op.geometry, CENTRE, 0.6)
    assert gap(op(ball).asarray(), chords) < 0.03
    # A density that falls to 0 at the surface leaves the voxels less to blur.
    squares = sum((x - c) ** 2 for x, c in zip(op.domain.meshgrid, CENTRE, strict=True))
    assert gap(op(np.maximum(0.6**2 - squares, 0)).asarray(), chords**3 / 6) < 0.004
    assert adjoint_error(op) < 1e-14


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    shape=st.tuples(st.integers(1, 40), st.integers(1, 40), st.integers(1, 40)),
    cells=st.integers(1, 12),
    rows=st.integers(1, 70),
    row_height=st.sampled_from([0.07, 0.2, 0.45, 0.7, 0.99, 1, 1.3, 2.2, 9]),
    pitch=st.sampled_from([0, 0.7, -3]),
    kind=st.sampled_from(["cone", "cone", "parallel", "tilted"]),
    dtype=st.sampled_from(["float32", "float64"]),
)
def test_any_shape_agrees_with_numpy(
    shape, cells, rows, row_height, pitch, kind, dtype
):
    space = odl.uniform_discr([-1, -1, 0], [1, 1, shape[2] / 20], shape, dtype=dtype)
    half = min(rows * row_height / 40 * (1 if kind == "parallel" else 1.2), 1)
    panel = odl.uniform_partition([-1.3, 0.1 - half], [1.4, 0.1 + half], (cells, rows))
    angles = odl.nonuniform_partition([0.0, 0.7, 2.1, 4.4])
    if kind == "parallel":
        geometry = tomo.Parallel3dAxisGeometry(angles, panel)
    else:
        axes = {"det_axes_init": TILTED} if kind == "tilted" else {}
        geometry = tomo.ConeBeamGeometry(angles, panel, 40, 8, pitch=pitch, **axes)
    op, image = fast(space, geometry), noise(space).asarray()
    wanted = joseph(space, geometry, image.astype(float))
    np.testing.assert_allclose(op(image).asarray(), wanted, atol=2e-4)
    assert adjoint_error(op) < (1e-6 if dtype == "float32" else 1e-14)


@pytest.mark.parametrize("seed", range(6))
def test_packets_of_rays_agree_with_single_rays(seed):
    rng = np.random.default_rng(seed)
    shape, source = rng.integers(20, 75, 3), rng.uniform(4, 9)
    cosine, sine = np.cos(tilt := rng.normal(0, 0.08)), np.sin(tilt)
    axes = [(cosine, rng.normal(0, 0.1), sine), (-sine, rng.normal(0, 0.05), cosine)]
    axes[1] = np.multiply(axes[1], rng.choice([-1, 1]))
    panel = odl.uniform_partition([-2, -1.9], [2.3, 1.7], (25, rng.integers(50, 120)))
    geometry = cone(panel=panel, source=source, det_axes_init=axes, pitch=seed % 2)
    rays = rays_of(volume(shape), geometry)
    packets = askew_projector(rays, np.dtype("float32"))
    image = scipy.ndimage.gaussian_filter(np.pad(rng.random(shape - 8, "f"), 4), 1)
    found, wanted = np.empty((2, 1, geometry.partition.size), "f")
    packets.multiply(image.reshape(1, -1), found, False)
    General(rays).multiply(image.reshape(1, -1), wanted, False)
    # On a diagonal, a packet may cross other planes than a single ray would.
    assert np.quantile(abs(found - wanted), 0.97) < 1e-5 and gap(found, wanted) < 1e-3
    assert adjoint_error(fast(volume(shape), geometry)) < 1e-7


@pytest.mark.parametrize("name", ["circle", "tilted axis", "axis along x"])
def test_the_bits_are_the_same_on_any_number_of_threads(name):
    geometry = GEOMETRIES[name]
    many = cone(odl.uniform_partition(0, 6, 70), axis=geometry.axis)
    op, found = fast(volume((70, 66, 20)), many), []
    for threads in 1, 2, 5:
        with limit_threads(threads):
            both = op(noise(op.domain)), op.adjoint(noise(op.range))
        found.append([part.asarray().tobytes() for part in both])
    assert found[0] == found[1] == found[2]


def test_long_vectors_on_plain_instructions_give_the_same_values(tmp_path):
    op = dd.precompute(fast(volume(), cone()))
    x, y = noise(op.domain).asarray(), noise(op.range).asarray()
    (tmp_path / "in").write_bytes(pickle.dumps((op, x, y)))
    code = (
        "from odl_ddirli.projectors.kernels import simd; "
        "simd.lane_count = lambda itemsize: 16; "
        "import pickle, numpy; op, x, y = pickle.load(open('in', 'rb')); "
        "numpy.savez('out', op(x).asarray(), op.adjoint(y).asarray())"
    )
    settings = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", code]
    subprocess.run(command, cwd=tmp_path, env=os.environ | settings, check=True)
    found = np.load(tmp_path / "out.npz")
    assert gap(found["arr_0"], op(x).asarray()) < 1e-4
    assert gap(found["arr_1"], op.adjoint(y).asarray()) < 1e-4


@pytest.mark.parametrize("ndim", [2, 3])
@pytest.mark.parametrize(
    "options", [{"dtype": "complex128"}, {"nodes_on_bdry": True}, {"weighting": 1.0}]
)
def test_the_adjoint_heeds_the_spaces(ndim, options):
    space = odl.uniform_discr([-1] * ndim, [1] * ndim, [12] * ndim, **options)
    angles = odl.uniform_partition(0, 3, 7, nodes_on_bdry="nodes_on_bdry" in options)
    kind = tomo.FanBeamGeometry if ndim == 2 else tomo.ConeBeamGeometry
    op = fast(space, kind(angles, PANEL.byaxis[: ndim - 1], 4, 2))
    assert adjoint_error(op) < 1e-11
    assert adjoint_error(dd.precompute(op)) < 1e-11


@pytest.mark.parametrize(
    "geometry",
    [
        tomo.Parallel2dGeometry(TURN, odl.uniform_partition(-1, 2, 40)),
        tomo.Parallel2dGeometry(
            TURN, PANEL.byaxis[0], det_pos_init=(1, 1), translation=(0.2, 0.1)
        ),
        tomo.FanBeamGeometry(TURN, PANEL.byaxis[0], 4, 2, translation=(0.2, 0)),
    ],
)
def test_a_disc_gives_its_chords_wherever_the_detector_is(geometry):
    op = fast(odl.uniform_discr([-1, -0.8], [1, 1.2], (64, 64)), geometry)
    disc, chords = ball_and_chords(op.domain, geometry, (0.2, -0.1), 0.6)
    assert gap(op(disc).asarray(), chords) < 0.02


def test_a_parallel_beam_about_another_axis_raises_no_alarm():
    angles = odl.uniform_partition(0, 2 * np.pi, 48)
    cells = odl.uniform_partition(-1.8, 2.2, 48)
    geometry = tomo.Parallel2dGeometry(angles, cells, translation=(0.3, 0.1))
    op = fast(odl.uniform_discr([-1, -1], [1, 1], (24, 24)), geometry)
    disc, _ = ball_and_chords(op.domain, geometry, (0.2, -0.1), 0.6)
    result = dd.reconstruct(op, op(disc) + 0.01 * noise(op.range))
    assert result.message == "The data are fitted to the noise level."


@pytest.mark.parametrize("radii", [{}, {"source_radius": 6, "detector_radius": 3}])
def test_odls_filtered_back_projection_recovers_a_ball(radii):
    space = odl.uniform_discr([-1] * 3, [1] * 3, (24, 24, 30), dtype="float32")
    op = dd.ray_transform(space, np.arange(60) * np.pi / 30, **radii)
    ball, chords = ball_and_chords(space, op.geometry, (0.1, 0, -0.1), 0.6)
    for own in op, fast(space, op.geometry):
        assert gap(tomo.fbp_op(own)(chords).asarray(), ball) < 0.15


def test_ray_transform_puts_the_detector_where_it_is_told():
    op = dd.ray_transform(
        volume(),
        [0, np.pi, 2 * np.pi],
        source_radius=4,
        detector_radius=2,
        detector_cells=5,
        detector_width=5,
        detector_offset=1,
        detector_rows=3,
        detector_height=6,
        detector_vertical_offset=-1,
        detector_tilt=np.arcsin(0.6),
        pitch=2,
    )
    assert op.range.shape == (3, 5, 3)
    np.testing.assert_allclose(op.geometry.src_position(0), [0, -4, -1.05], atol=1e-12)
    np.testing.assert_allclose(rays_by_odl(op.geometry)[0][0, 2, 1], [1.4, 2, -1.25])


@pytest.mark.parametrize("tilt", [0, 0.3])
@pytest.mark.parametrize("radii", [{}, {"source_radius": 3, "detector_radius": 1}])
def test_the_default_detector_covers_the_volume(radii, tilt):
    op = dd.ray_transform(
        volume((9, 14, 6)), TURN.points()[:, 0], detector_tilt=tilt, **radii
    )
    data = op(op.domain.one()).asarray()
    assert max(data[:, [0, -1]].max(), data[..., [0, -1]].max()) < 0.1 * data.max()


def test_precompute_gives_a_transform_without_a_back_end_one():
    space, before = volume(), tomo.RayTransform(volume(), cone(), impl="astra_cpu")
    op, x = dd.precompute(2.0 * before), noise(space)
    wanted = fast(space, cone())(x).asarray()
    assert gap(op(x).asarray(), 2 * wanted) < 1e-6
    np.testing.assert_array_equal(op.operator.apply_batch([x, x])[1], wanted)
    used = fast(space, cone())
    used.adjoint(used(x))
    for own in op.operator, portable(used):
        np.testing.assert_array_equal(
            pickle.loads(pickle.dumps(own))(x).asarray(), wanted
        )


@pytest.mark.parametrize(
    ("geometry", "word"),
    [
        (cone(det_curvature_radius=(6.5, None)), "CylindricalDetector"),
        (cone(panel=odl.nonuniform_partition([0, 1, 3], [0, 1])), "unevenly spaced"),
        (tomo.Parallel3dEulerGeometry(TURN.append(TURN), PANEL), "EulerGeometry"),
    ],
)
def test_what_is_not_supported_is_named(geometry, word):
    unworkable = tomo.RayTransform(volume(), geometry, impl="astra_cpu")
    for op in fast(volume(), geometry), dd.precompute(unworkable):
        with pytest.raises(ValueError, match=word):
            op(op.domain.one())


@pytest.mark.parametrize(
    "options",
    [
        {"pitch": 1},
        {"detector_tilt": 2},
        {"detector_rows": 0},
        {"detector_height": -1},
        {"detector_vertical_offset": np.nan},
    ],
)
def test_bad_arguments_are_named(options):
    for space in volume(), odl.uniform_discr([-1, -1], [1, 1], (8, 8)):
        with pytest.raises(ValueError, match=next(iter(options))):
            dd.ray_transform(space, [0, 1], **options)


@pytest.mark.parametrize(("turns", "is_complete"), [(1, True), (0.25, False)])
def test_a_whole_turn_of_a_cone_beam_is_known_to_be_complete(turns, is_complete):
    space = odl.uniform_discr([-1] * 3, [1] * 3, (32, 32, 32), dtype="float32")
    angles = np.linspace(0, 2 * np.pi * turns, 60, endpoint=False)
    op = dd.ray_transform(space, angles, source_radius=5, detector_radius=2)
    assert Filter(model_of(op)).is_complete == is_complete


def test_reconstruct_beats_filtered_back_projection_on_a_cone_beam():
    space = odl.uniform_discr([-1] * 3, [1] * 3, (20, 20, 20), dtype="float32")
    geometry = tomo.cone_beam_geometry(space, 5, 2, num_angles=40)
    ball, _ = ball_and_chords(space, geometry, CENTRE, 0.6)
    op = fast(space, geometry)
    data = op(ball) + 0.05 * noise(op.range)
    unworkable = tomo.RayTransform(space, geometry, impl="astra_cpu")
    result = dd.reconstruct(unworkable, data, bounds=(0, None))
    assert result.message == "The data are fitted to the noise level."
    usual = tomo.fbp_op(op)(data).asarray()
    assert gap(result.x.asarray(), ball) < 0.5 * gap(usual, ball)
