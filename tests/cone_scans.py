"""Small cone-beam scans of balls, whose data are exact chords."""

import numpy as np
import odl

import odl_ddirli as dd

# The centre, the radius and the density that each adds.
BALLS = [
    ((0, 0, 0), 0.8, 1),
    ((0.3, 0.1, 0.35), 0.25, 0.8),
    ((-0.35, 0.2, -0.3), 0.25, -0.6),
    ((0, -0.4, 0), 0.2, 1),
]


def scanner(views=36, size=20, arc=2 * np.pi, dtype="float32", **options):
    space = odl.uniform_discr([-1] * 3, [1] * 3, [size] * 3, dtype=dtype)
    panel = {"detector_width": 3.2, "detector_height": 3.2}
    radii = {"source_radius": 5, "detector_radius": 2.5}
    return dd.ray_transform(
        space, np.arange(views) * arc / views, **panel | radii | options
    )


def scan(op, balls=BALLS, noise=0.02):
    """Return the volume and its noisy data."""
    geometry, fine = op.geometry, 2 * np.array(op.domain.shape)
    angles, *where = geometry.grid.points().T
    points, rays = (
        geometry.det_point_position(angles, where),
        geometry.det_to_src(angles, where),
    )
    grid = odl.uniform_partition(op.domain.min_pt, op.domain.max_pt, fine).meshgrid
    data, volume = np.random.default_rng(0).normal(0, noise, len(points)), 0
    for centre, radius, density in balls:
        misses = (np.cross(points - centre, rays) ** 2).sum(axis=1)
        data += 2 * density * np.sqrt(np.maximum(radius**2 - misses, 0))
        squares = sum((x - c) ** 2 for x, c in zip(grid, centre, strict=True))
        volume = volume + density * (squares < radius**2)
    volume = volume.reshape(fine[0] // 2, 2, fine[1] // 2, 2, -1, 2).mean(
        axis=(1, 3, 5)
    )
    return volume, data.reshape(op.range.shape).astype(op.range.dtype)


def error(found, truth, where=...):
    found = found.x.asarray() if isinstance(found, dd.Result) else np.asarray(found)
    return np.linalg.norm((found - truth)[where]) / np.linalg.norm(truth[where])
