"""Where a 2-D parallel beam's projector has its rotation axis and its detector.

A back end need not follow the geometry. ODL gives ASTRA's CPU code only the angles and
the cells' width, and scikit-image turns about a pixel's centre. So it is asked.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from odl_ddirli.core.compat import numpy_dtype, to_numpy
from odl_ddirli.projectors.backend import FastBackend
from odl_ddirli.projectors.operators import AstraRayTransform, on_astra_cpu

# A probe's radius, in pixels or cells: smooth enough for its shadow to be sampled well.
_RADIUS = 3
# Below this share of the greatest, a shadow or a singular value counts as zero.
_NEGLIGIBLE = 1e-2


class Frame(NamedTuple):
    """A point p is seen at ``(p - origin) @ along - offset`` from the middle cell."""

    along: np.ndarray  # Per view, the unit vector along the detector.
    origin: np.ndarray
    offset: float


def computed_frame(transform: Any, stated: Frame) -> Frame:
    """Return the frame that a transform computes in, whose geometry has ``stated``."""
    angles = np.asarray(transform.geometry.angles, float)
    plain = Frame(np.stack([np.cos(angles), np.sin(angles)], axis=1), np.zeros(2), 0.0)
    is_own = isinstance(transform, AstraRayTransform)
    if (own := transform if is_own else on_astra_cpu(transform)) is not None:
        return stated if "Vectors" in own.scan.views else plain
    if transform.impl != FastBackend.__name__:
        # A back end that does not run here, or shows no probe, is taken at its word.
        with contextlib.suppress(Exception):
            return _measured(transform, stated, plain.along)
    return stated


def _measured(transform: Any, stated: Frame, other: np.ndarray) -> Frame:
    """Fit a frame to the shadows of two small bumps near the axis.

    Its detector runs as the geometry says, or along the ``other`` vectors.
    """
    space = transform.domain
    radius = _RADIUS * max(*space.cell_sides, transform.range.cell_sides[1])
    half = space.partition.extent / 2
    room = np.maximum(half - 2 * radius, 0)
    middle = space.partition.mid_pt
    centre = np.clip(stated.origin, middle - room, middle + room)
    # No mirror image of a usual detector has this direction in common with it.
    step = np.minimum(radius, half / 2) * [0.5, 0.2]
    probes = [_probe(transform, centre + way * step, radius) for way in (1, -1)]
    points, shadows = map(np.array, zip(*probes, strict=True))
    seen = np.isfinite(shadows).all(axis=0)
    shadows = shadows[:, seen]

    def misfit(along: np.ndarray) -> float:
        return np.abs(np.diff(points @ along[seen].T - shadows, axis=0)).max()

    along = min(stated.along, other, key=misfit)
    expected = (points - stated.origin) @ along[seen].T - stated.offset
    terms = np.column_stack([along[seen], np.ones(seen.sum())])
    change = np.linalg.lstsq(terms, (expected - shadows).mean(axis=0), _NEGLIGIBLE)[0]
    return Frame(along, stated.origin + change[:2], float(stated.offset + change[2]))


def _probe(transform: Any, centre: np.ndarray, radius: float) -> tuple[Any, Any]:
    """Return the centres of mass of a bump, and of its shadows; NaN if one is cut."""
    space = transform.domain
    x, y = space.meshgrid
    bump = (
        np.maximum(1 - (np.hypot(x - centre[0], y - centre[1]) / radius) ** 2, 0) ** 3
    )
    views = abs(to_numpy(transform(space.element(bump.astype(numpy_dtype(space))))))
    cells = transform.range.grid.coord_vectors[1]
    is_whole = views[:, [0, -1]].max(axis=1) < _NEGLIGIBLE * views.max(axis=1)
    masses = np.where(is_whole, views.sum(axis=1), np.nan)
    point = [np.sum(bump * place) / bump.sum() for place in (x, y)]
    return point, views @ (cells - cells.mean()) / masses
