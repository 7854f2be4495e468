"""The projector for a detector whose columns are parallel to the volume's last axis.

That holds for circles and helices. All rays of a column then share their path in the
plane. The volume is visited in *tiles* of whole voxel columns, which fit the cache.
"""

import math
from typing import Any

import numba
import numpy as np

from odl_ddirli.projectors.kernels.compiling import kernel
from odl_ddirli.projectors.kernels.simd import lane_count
from odl_ddirli.projectors.kernels.spatial.column_loops import fill_columns, sum_columns
from odl_ddirli.projectors.kernels.spatial.tiled import Tiled
from odl_ddirli.projectors.rays import Rays

#: A detector column crosses the planes of one ``axis``. At the plane i it is ``across``
#: the other axis, its first ray is at the height ``base``, and its rays have a
#: ``spacing``. Each of the three is the first field plus i times the next.
COLUMN = np.dtype(
    [
        *((name, float) for name in ("across", "slope", "base", "rise")),
        *((name, float) for name in ("spacing", "spread", "run")),
        ("axis", np.int64),
    ]
)
# Zeros below and above a column of voxels or of rays, for windows that jut out.
_PAD = 80
# Rays that are closer, in voxels, would need more of those zeros.
_CLOSEST = 1 / 16
# A ray that rises by more voxels from plane to plane would pass over some.
_STEEPEST = 2.0
# In rows: far more than the rounding of the first ray that reaches a voxel.
_SLACK = 1 / 64
_TILE_BYTES, _TILE_SIDES = 2**18, (8, 32)

_inlined: Any = numba.njit(inline="always", error_model="numpy")


def upright_projector(rays: Rays, dtype: np.dtype) -> Tiled | None:
    """Return None unless the scan is upright, and the source outside the volume."""
    count = rays.data_shape[2]
    steps = rays.origins[:, 2] + rays.directions[:, 2]
    if abs(steps[:, :2]).max() * count > 1e-6:
        return None
    if is_reversed := bool(steps[0, 2] < 0):
        rays = rays.with_rows_reversed()
    with np.errstate(all="ignore"):
        columns = _columns(rays)
        spacings = _spacings(columns, rays.volume_shape)
        rises = [columns["rise"] + row * columns["spread"] for row in (0, count - 1)]
    if not (spacings.min(initial=1) >= _CLOSEST and np.max(np.abs(rises)) <= _STEEPEST):
        return None
    return _tiled(rays, columns, spacings.max(initial=1), is_reversed, dtype)


def _columns(rays: Rays) -> np.ndarray:
    cells = np.arange(rays.data_shape[1])[:, None]
    origins, directions = (
        vectors[:, :1] + cells * vectors[:, 1:2]
        for vectors in (rays.origins, rays.directions)
    )
    columns = np.zeros(rays.data_shape[:2], COLUMN)
    columns["axis"] = axis = abs(directions[..., 1]) > abs(directions[..., 0])
    start, along = (np.where(axis, v[..., 1], v[..., 0]) for v in (origins, directions))
    side, aside = (np.where(axis, v[..., 0], v[..., 1]) for v in (origins, directions))
    for value, change, origin, direction in (
        ("across", "slope", side, aside),
        ("base", "rise", origins[..., 2], directions[..., 2]),
        ("spacing", "spread", rays.origins[:, 2, 2:], rays.directions[:, 2, 2:]),
    ):
        columns[change] = direction / along
        columns[value] = origin - start * columns[change]
    run = np.linalg.norm(directions[..., :2] * rays.voxel_sides[:2], axis=-1)
    columns["run"] = run / abs(along)
    return columns


def _spacings(columns: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the rays' spacing where each column enters and leaves the volume."""
    planes, width = (np.take(shape, a) for a in (columns["axis"], 1 - columns["axis"]))
    slope = np.where(columns["slope"] == 0, 1e-300, columns["slope"])
    ends = [(edge - columns["across"]) / slope for edge in (-1.001, width + 0.001)]
    first = np.maximum(np.ceil(np.minimum(*ends)), 0)
    last = np.minimum(np.floor(np.maximum(*ends)), planes - 1)
    both = columns["spacing"] + np.array([first, last]) * columns["spread"]
    return both[:, ~(first > last)]


def _tiled(
    rays: Rays, columns: np.ndarray, widest: float, is_reversed: bool, dtype: np.dtype
) -> Tiled:
    lanes, (_, cells, rows) = lane_count(dtype.itemsize), rays.data_shape
    # So many rays lie within a window of two vectors.
    packet = min(1 + int((2 * lanes - 3) / widest), lanes)
    height = rays.volume_shape[2]
    side = math.isqrt(_TILE_BYTES // (height * dtype.itemsize))
    side = min(max(side, _TILE_SIDES[0]), _TILE_SIDES[1])
    return Tiled(
        rays,
        *(_project, _weigh, _back_project),
        paths=columns,
        facts=(rows, packet, lanes, float(rays.voxel_sides[2]), is_reversed),
        side=side,
        # An odd number of cache lines spreads the columns over the whole cache.
        tile=(side + 2, side + 2, 16 * (-(-height // 16) + 10 | 1)),
        sums=(cells, -(-rows // packet) * lanes),
        weighed=(cells, rows + 2 * _PAD),
        chunk=32,
    )


@_inlined
def _length(column: Any, row: int, thickness: float) -> float:
    """Return the length of a ray from one plane to the next."""
    rise = np.float32((column.rise + row * column.spread) * thickness / column.run)
    return column.run * np.sqrt(np.float32(1) + rise * rise)


@_inlined
def _planes(column: Any, corner: tuple, sizes: tuple) -> tuple[int, int]:
    """Return a range of a tile's planes; it is empty if the column passes the tile."""
    first, side = corner[column.axis], corner[1 - column.axis]
    planes, width = sizes[column.axis], sizes[1 - column.axis]
    enters = column.across + column.slope * first - side
    leaves = enters + column.slope * (planes - 1)
    meets = max(enters, leaves) > -1.001 and min(enters, leaves) < width + 0.001
    return first, first + planes * meets


@_inlined
def _crossing(column: Any, plane: int, corner: tuple, tile: np.ndarray) -> tuple:
    """Return the voxel column before the rays, the two columns' places and shares."""
    across = column.across + column.slope * plane
    whole = math.floor(across)
    # On a grid of 2⁻²³ both shares are exact in single precision.
    share = np.float32(across - whole + 1) - np.float32(1)
    strides = tile.shape[1] * tile.shape[2], tile.shape[2]
    before, aside = whole - corner[1 - column.axis], strides[1 - column.axis]
    place = (plane - corner[column.axis] + 1) * strides[column.axis]
    place += (before + 1) * aside
    return before, (place, place + aside), (np.float32(1) - share, share)


@_inlined
def _heights(column: Any, plane: int) -> tuple:
    """Return the first ray's height in a padded column, and the rays' spacing."""
    base = column.base + column.rise * plane + _PAD
    return np.float32(base), np.float32(column.spacing + column.spread * plane)


@kernel
def _project(
    volume: np.ndarray,
    columns: np.ndarray,
    tile: np.ndarray,
    sums: np.ndarray,
    facts: tuple,
    out: np.ndarray,
) -> None:
    rows, packet, lanes, thickness, is_reversed = facts
    (nx, ny, nz), side, (views, cells) = volume.shape, len(tile) - 2, columns.shape
    sums[:] = 0
    for x in range(0, nx, side):
        for y in range(0, ny, side):
            for i in range(x - 1, x + side + 1):
                for j in range(y - 1, y + side + 1):
                    padded = tile[i - x + 1, j - y + 1, _PAD : _PAD + nz]
                    if 0 <= i < nx and 0 <= j < ny:
                        for k in range(nz):
                            padded[k] = volume[i, j, k]
                    else:
                        padded[:] = 0
            corner, sizes = (x, y), (min(side, nx - x), min(side, ny - y))
            for view in range(views):
                for cell in range(cells):
                    column = columns[view, cell]
                    entry = (view * cells + cell) * sums.shape[2]
                    # Between two tiles, a crossing belongs to the first.
                    least = -1 if corner[1 - column.axis] == 0 else 0
                    for plane in range(*_planes(column, corner, sizes)):
                        before, places, shares = _crossing(column, plane, corner, tile)
                        if not least <= before < sizes[1 - column.axis]:
                            continue
                        base, spacing = _heights(column, plane)
                        scale = 1 / np.float64(spacing)
                        low = max((_PAD - 1.1 - base) * scale + 1, 0.0)
                        high = min((_PAD + nz + 0.1 - base) * scale, rows - 1.0)
                        if math.floor(low) <= high:
                            first = np.uint32(low) // np.uint32(packet)
                            count = np.uint32(high) // np.uint32(packet) + 1 - first
                            packets = first, count, packet
                            sum_columns(
                                tile,
                                places,
                                shares,
                                sums,
                                entry,
                                packets,
                                base,
                                spacing,
                            )
    for view in range(views):
        for cell in range(cells):
            column, line = columns[view, cell], out[view, cell]
            for top in range(0, rows, packet):
                own = sums[view, cell, top // packet * lanes :]
                for row in range(top, min(top + packet, rows)):
                    value = own[row - top] * _length(column, row, thickness)
                    line[rows - 1 - row if is_reversed else row] = value


@kernel
def _weigh(
    view: np.ndarray, columns: np.ndarray, facts: tuple, out: np.ndarray
) -> None:
    rows, _, _, thickness, is_reversed = facts
    for cell in range(len(columns)):
        for row in range(rows):
            value = view[cell, rows - 1 - row if is_reversed else row]
            out[cell, _PAD + row] = value * _length(columns[cell], row, thickness)


@kernel
def _back_project(
    values: np.ndarray,
    columns: np.ndarray,
    tile: np.ndarray,
    corner: tuple,
    facts: tuple,
    out: np.ndarray,
) -> None:
    rows, _, lanes, _, _ = facts
    (nx, ny, nz), side, (views, cells) = out.shape, len(tile) - 2, columns.shape
    sizes = min(side, nx - corner[0]), min(side, ny - corner[1])
    tile[:] = 0
    for view in range(views):
        for cell in range(cells):
            column = columns[view, cell]
            entry = (view * cells + cell) * values.shape[2] + _PAD
            for plane in range(*_planes(column, corner, sizes)):
                before, places, shares = _crossing(column, plane, corner, tile)
                if not -1 <= before < sizes[1 - column.axis]:
                    continue
                base, spacing = _heights(column, plane)
                low = max(base - 0.1, _PAD)
                high = min(base + spacing * (rows - 1) + 1.1, _PAD + nz - 1.0)
                if math.floor(low) <= high:
                    scale = 1 / np.float64(spacing)
                    packet = min(1 + int((2 * lanes - 3) * spacing), lanes)
                    first = np.uint32(low) // np.uint32(packet)
                    count = np.uint32(high) // np.uint32(packet) + 1 - first
                    row = scale, _PAD + 1 - _SLACK - (base + 1.0) * scale, float(_PAD)
                    taps = int(2 * scale + 2 * _SLACK) + 1
                    packets = first, count, packet
                    fill_columns(
                        tile,
                        places,
                        shares,
                        values,
                        entry,
                        packets,
                        base,
                        spacing,
                        row,
                        taps,
                    )
    for i in range(sizes[0]):
        for j in range(sizes[1]):
            line, own = out[corner[0] + i, corner[1] + j], tile[i + 1, j + 1, _PAD:]
            for k in range(nz):
                line[k] += own[k]
