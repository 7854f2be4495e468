"""What lies outside the user's grid, fitted on a coarse grid around it."""

import math
from typing import Any

import numpy as np
import odl
import scipy.ndimage

from odl_ddirli.projectors.acceleration import precompute
from odl_ddirli.projectors.geometry import ray_transform
from odl_ddirli.reconstruction.choice import choose
from odl_ddirli.reconstruction.fitting.candidates import Kind
from odl_ddirli.reconstruction.fitting.measurement import Measurement
from odl_ddirli.reconstruction.fitting.problem import Problem, Request
from odl_ddirli.reconstruction.fitting.run import fit_each
from odl_ddirli.reconstruction.judge import Judge
from odl_ddirli.scans.beam import Beam, beam_of, find_transform
from odl_ddirli.scans.sinogram import line_integrals, median_of_known, spread_over

# Coarse pixels across the user's grid, and the most views that they are fitted to.
_PIXELS, _VIEWS = 40, 128
# The farthest that an object is followed, in radii of the field of view.
_FARTHEST = 3.0


def fit_outside(
    problem: Problem, data: np.ndarray, used: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return what the outside adds to a row of data, and a start for the inside.

    Returns None unless a wider grid predicts held-out views better than the user's.
    """
    found, shape = find_transform(problem.op), problem.op.range.shape
    beam = found and beam_of(found.transform)
    if not (found and beam and len(shape) == 2 and beam.turn == 1):
        return None
    plane = line_integrals(data.reshape(shape), ~used.reshape(shape), found.factor)
    sides = np.array(problem.op.domain.shape)
    factor, (radius, density) = math.ceil(sides.max() / _PIXELS), _disc(beam, plane)
    # A source must stay outside the corners of the grid.
    reach = min(1.25 * radius, 0.65 * beam.source_radius)
    margins = np.ceil((reach + abs(beam.grid_centre) - beam.grid_reach) / beam.pixel)
    margins = np.maximum(margins, 0).astype(int)
    corner = abs(beam.grid_centre) + beam.grid_reach + (margins + factor) * beam.pixel
    if not margins.any() or np.hypot(*corner) >= beam.source_radius:
        return None

    own, wide = (
        _coarse(problem, beam, plane, _grid(beam, sides, m, factor), radius, density)
        for m in (0 * margins, margins)
    )
    narrow, broad = (choose([row])[0] for row in (own, wide))
    if not Judge.of(wide).prefers(broad.prediction, narrow.prediction):
        return None
    coarse = fit_each([wide], [broad.candidate(Kind.FLAT)], is_trial=False)[0].result.x
    coarse = coarse.reshape(wide.problem.op.domain.shape)
    image = scipy.ndimage.zoom(coarse, factor, order=1, mode="nearest", grid_mode=True)
    image = image[*map(slice, sides + 2 * margins)]
    inside = tuple(map(slice, margins, margins + sides))
    start, image[inside] = image[inside].flatten(), 0
    added = _transform(beam, _grid(beam, sides, margins, 1))(image).asarray()
    return (added * found.factor).astype(data.dtype).ravel(), start


def _disc(beam: Beam, plane: np.ndarray) -> tuple[float, float]:
    """Return the radius and the density of the disc that casts the typical shadow."""
    distances, shadow = beam.rays()[0], median_of_known(plane)
    known, field = ~np.isnan(shadow), abs(distances).max()
    slope, top = np.polyfit(distances[known] ** 2, shadow[known] ** 2, 1)
    radius = math.sqrt(top / -slope) if slope < 0 < top else math.inf
    radius = float(np.clip(radius, field, _FARTHEST * field))
    chords = 2 * np.sqrt(radius**2 - distances[known] ** 2)
    return radius, float(shadow[known].sum() / chords.sum())


def _grid(beam: Beam, sides: np.ndarray, margins: np.ndarray, factor: int) -> Any:
    """Return the user's grid with so many more pixels around it, then binned."""
    low = beam.grid_centre - beam.grid_reach - margins * beam.pixel
    shape = -(-(sides + 2 * margins) // factor)
    return odl.uniform_discr(low, low + shape * factor * beam.pixel, shape, "float32")


def _transform(beam: Beam, space: Any, views: Any = ..., binning: int = 1) -> Any:
    along = np.angle(beam.along[0] @ [1, 1j])
    cells = beam.cells // binning
    fan: dict[str, Any] = {}
    if beam.is_fan:
        fan["source_radius"] = beam.source_radius
        fan["detector_radius"] = max(beam.magnification - 1, 0) * beam.source_radius
    op = ray_transform(
        space,
        (beam.angles - beam.angles[0] + along)[views],
        detector_cells=cells,
        detector_width=cells * binning * beam.cell,
        detector_offset=beam.offset - beam.cells % binning * beam.cell / 2,
        **fan,
    )
    return precompute(op)


def _coarse(
    problem: Problem,
    beam: Beam,
    plane: np.ndarray,
    space: Any,
    radius: float,
    density: float,
) -> Measurement:
    """Return the binned scan on a coarse grid, with a disc for its start."""
    binning = max(int(space.cell_sides[0] * beam.magnification / beam.cell), 1)
    binning, views = min(binning, -(-beam.cells // 16)), spread_over(len(plane), _VIEWS)
    op = _transform(beam, space, views, binning)
    bins = plane[views, : op.range.shape[1] * binning].reshape(*op.range.shape, -1)
    data = bins.mean(axis=2).astype(np.float32).ravel()
    disc = density * (np.hypot(*space.meshgrid) < radius)
    bounds = (0, None) if problem.is_positive else None
    flat = {"default": (1, 0, 0)}
    coarse = Problem(Request(op, None, None, None, bounds, disc, flat, problem.screen))
    assert coarse.filter is not None
    coarse.filter.is_complete = False  # It judges by the centre of the grid.
    coarse.cancelled = problem.cancelled
    return Measurement(coarse, np.nan_to_num(data), ~np.isnan(data))
