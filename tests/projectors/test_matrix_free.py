"""The matrix-free projector, against its definition in double precision."""

import os
import subprocess
import sys
import tracemalloc

import numpy as np
import odl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from test_precompute import SCANS, odl_transform, stack

from odl_ddirli.projectors import memory
from odl_ddirli.projectors.acceleration import precompute
from odl_ddirli.projectors.geometry import ray_transform

pytest.importorskip("numba")


def matrices(op):
    """The projection's matrix, and the one that the back projection transposes."""
    forward, back = (
        part.apply_batch(np.eye(part.domain.size)).reshape(part.domain.size, -1)
        for part in (op, op.adjoint)
    )
    return forward.T, back / op.adjoint_scale


def defined_matrix(op, widening=0.0):
    """Joseph's weights, or the lengths of a fan's rays in slightly widened pixels."""
    geometry, side = op.geometry, op.domain.cell_sides[0]
    cells = geometry.det_partition.coord_vectors[0]
    pixels, rows = op.domain.points(), []
    for angle in geometry.angles:
        ends = geometry.det_point_position(angle, cells).reshape(-1, 1, 2)
        rays = geometry.det_to_src(angle, cells).reshape(-1, 1, 2)
        if op.scan.is_fan:
            rays = np.where(rays == 0, 1e-300, rays)
            half = np.array([-1, 1]).reshape(2, 1, 1, 1) * side * (0.5 + widening)
            enter, leave = np.sort((pixels + half - ends) / rays, axis=0)
            rows.append(np.maximum(leave.min(-1) - enter.max(-1), 0))
        else:
            steep = abs(rays).max(-1)
            distance = abs(((pixels - ends) * rays[..., ::-1]) @ [1, -1]) / steep / side
            rows.append(np.maximum(1 + widening - distance, 0) * side / steep)
    return np.concatenate(rows)


def assert_is_the_defined_matrix(op, rounding=5e-5):
    """Each weight is that of a ray at most ``rounding`` pixels from the true one."""
    forward, back = matrices(op)
    slack = 1e-6 * op.domain.cell_sides[0]
    assert (forward >= defined_matrix(op, -rounding) - slack).all()
    assert (forward <= defined_matrix(op, rounding) + slack).all()
    np.testing.assert_allclose(back, forward, rtol=5 * np.finfo(forward.dtype).eps)


def our_transform(shape, degrees, cells, cell, shift, source, pixel, centre, dtype):
    half = np.array(shape) / 2
    corners = pixel * (centre - half), pixel * (centre + half)
    radius = np.hypot(*np.abs(corners).max(axis=0))
    fan = (
        {"source_radius": source * radius, "detector_radius": radius} if source else {}
    )
    return ray_transform(
        odl.uniform_discr(*corners, shape, dtype=dtype),
        np.deg2rad(degrees),
        detector_cells=cells,
        detector_width=cells * cell * pixel,
        detector_offset=shift * pixel,
        **fan,
    )


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    shape=st.tuples(st.integers(2, 36), st.integers(2, 36)),
    degrees=st.sets(
        st.integers(-360, 360) | st.sampled_from([0, 0.01, 45, 90]),
        min_size=1,
        max_size=4,
    ).map(sorted),
    cells=st.integers(1, 120),
    cell=st.sampled_from([0.02, 0.3, 0.5, 0.99, 1.0, 2**0.5, 2.0, 5.0, 50.0]),
    shift=st.just(0.0) | st.floats(-5, 5),
    source=st.none() | st.sampled_from([1.001, 1.3, 3, 1000]),
    pixel=st.sampled_from([1e-3, 0.07, 1.0, 300.0]),
    centre=st.tuples(st.integers(-4, 4), st.integers(-4, 4)),
    dtype=st.sampled_from(["float32", "float64"]),
)
def test_weights_are_as_defined_and_the_same_in_both_directions(**scan):
    assert_is_the_defined_matrix(precompute(our_transform(**scan)))


@pytest.mark.parametrize("scan", SCANS.values(), ids=SCANS)
def test_back_projection_is_the_transpose_on_awkward_scans(scan):
    op = precompute(odl_transform(**scan))
    (image,), (sinogram,) = stack(op.domain, 1), stack(op.range, 1)
    forward = op.apply_batch(np.eye(image.size)).reshape(image.size, -1)
    expected = op.adjoint_scale * (forward.astype(float) @ sinogram.ravel())
    actual = op.adjoint(sinogram).asarray().ravel()
    np.testing.assert_allclose(actual, expected, atol=1e-6 * abs(expected).max())


@pytest.mark.parametrize("source", [None, 1.2, 4])
def test_adjoint_identity_holds_on_a_large_grid(source):
    degrees = [0, 0.02, 1, 44, 45, 90, 133, 200]
    scan = (700, 1100), degrees, 1500, 1.0, 3.3, source, 0.1, (0, 0), "float64"
    op = precompute(our_transform(*scan))
    x, y = (space.element(stack(space, 1)[0]) for space in (op.domain, op.range))
    assert op(x).inner(y) == pytest.approx(x.inner(op.adjoint(y)), rel=1e-11)


@pytest.mark.parametrize("features", ["+avx,+avx2,+fma", ""], ids=["AVX2", "plain"])
def test_is_right_with_fewer_vector_instructions(features, tmp_path):
    from llvmlite.binding import get_host_cpu_features

    if not get_host_cpu_features().get("avx512f" if features else "avx2"):
        pytest.skip("the other tests use these instructions, or cannot")
    script = """
from test_matrix_free import *
op = precompute(our_transform((21, 35), [0, 50], 60, 0.9, 1, 2, 1, (0, 0), "float32"))
assert_is_the_defined_matrix(op)
"""
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(sys.path),
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CPU_FEATURES": features,
    }
    subprocess.run([sys.executable, "-c", script], env=environment, check=True)


def test_needs_no_room_for_weights():
    ray = odl_transform()
    assert precompute(ray, max_bytes=0).nbytes == precompute(ray).nbytes


def test_scratch_memory_does_not_pile_up():
    space = odl.uniform_discr([-1, -1], [1, 1], (200, 200), dtype="float32")
    images = stack(space, 8)
    ops = [precompute(ray_transform(space, [angle])) for angle in range(10)]
    for count in 1, 8:
        ops[0].adjoint.apply_batch(ops[0].apply_batch(images[:count]))
    tracemalloc.start()
    for count, op in enumerate(ops):
        op.adjoint.apply_batch(op.apply_batch(images[: count % 8 + 1]))
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < images[0].nbytes


def test_what_the_memory_cannot_hold_is_refused_with_what_would_fit(monkeypatch):
    space = odl.uniform_discr([-1, -1], [1, 1], (1024, 1024), dtype="float32")
    monkeypatch.setattr(memory, "available_bytes", lambda: 7e7)
    with pytest.raises(MemoryError, match="5,000 views") as caught:
        precompute(ray_transform(space, np.linspace(0, 3, 5000)))
    views = int(str(caught.value).split("at most ")[1].split()[0].replace(",", ""))
    op = precompute(ray_transform(space, np.linspace(0, 3, views)))
    assert 2e7 < op.nbytes < 7e7
    with pytest.raises(MemoryError, match="at most 16 slices in `stack`"):
        op.adjoint.apply_batch(np.broadcast_to(np.float32(0), (99, *op.range.shape)))
    huge = odl.uniform_discr([-1, -1], [1, 1], (9000, 9000), dtype="float32")
    with pytest.raises(MemoryError, match="binned by 4"):
        precompute(ray_transform(huge, [0]))
