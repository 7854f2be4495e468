"""Exact sinograms of discs, from the chord's length and no projector."""

import numpy as np
import odl

import odl_ddirli as dd

# Centre, radius and density, on a square of ±32.
DISCS = [(2, -3, 22, 0.02), (12, 5, 5, 0.05), (-9, -11, 7, 0.03), (-4, 9, 4, -0.02)]
HALF_TURN = np.linspace(0, np.pi, 90, endpoint=False)
FULL_TURN = np.linspace(0, 2 * np.pi, 145, endpoint=False)
FAN = {"source_radius": 100.0, "detector_radius": 50.0}
SIGMA = 0.01


def square(half_width=32, n=64):
    corner = np.full(2, half_width)
    return odl.uniform_discr(-corner, corner, (n, n), dtype="float32")


def scanner(angles=HALF_TURN, offset=0.0, cells=95, space=None, **fan):
    """A cell is 1 wide at the axis."""
    return dd.ray_transform(
        space or square(),
        angles,
        detector_cells=cells,
        detector_width=cells * (1.5 if fan else 1),
        detector_offset=offset,
        **fan,
    )


def shadows(op, discs=DISCS, sigma=SIGMA, seed=0):
    """Return the line integrals of the rays that ODL's geometry states, with noise."""
    geometry = op.geometry
    angles, total = geometry.angles[:, None], 0
    for part in (-1 / 3, 0, 1 / 3):  # A cell averages over its width.
        cells = geometry.det_partition
        positions = cells.coord_vectors[0][None] + part * cells.cell_sides[0]
        points = geometry.det_point_position(angles, positions)
        rays = geometry.det_to_src(angles, positions)
        for x, y, radius, density in discs:
            arm = points - [x, y]
            distance = arm[..., 0] * rays[..., 1] - arm[..., 1] * rays[..., 0]
            total += 2 * density * np.sqrt(np.maximum(radius**2 - distance**2, 0)) / 3
    return total + np.random.default_rng(seed).normal(0, sigma, total.shape)


def picture(discs, half_width=32, n=64):
    """Return the discs' mean density in each pixel."""
    at = ((np.arange(8 * n) + 0.5) / (4 * n) - 1) * half_width
    fine = sum(d * (np.hypot(at[:, None] - x, at - y) < r) for x, y, r, d in discs)
    return fine.reshape(n, 8, n, 8).mean(axis=(1, 3))
