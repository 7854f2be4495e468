"""The projector for a detector whose columns are only nearly upright.

That is the rule for a measured scan, whose panel or axis is a little tilted. The volume
is visited in *tiles* of whole voxel columns, each alone amid zeros.
"""

import math
from typing import Any

import numba
import numpy as np

from odl_ddirli.projectors.kernels.compiling import kernel
from odl_ddirli.projectors.kernels.simd import lane_count
from odl_ddirli.projectors.kernels.spatial.packet_loops import fill_packet, sum_packet
from odl_ddirli.projectors.kernels.spatial.tiled import Tiled
from odl_ddirli.projectors.rays import Rays

# Columns along a tile's side, and the zeros beside it, and below and above.
_SIDE, _BESIDE, _PAD = 32, 4, 32
# No packet is higher, in voxels, with the reach of its last ray.
_TALLEST = 16.0
# With fewer rays in a packet, or more rays for a voxel, the general one is as fast.
_FEWEST, _MOST_TAPS = 2, 33
# A ray that rises by more voxels from plane to plane would pass over some.
_STEEPEST = 2.0
# On what a few sample rays show of all.
_SAFETY = 1.03

_inlined: Any = numba.njit(inline="always", error_model="numpy")


def askew_projector(rays: Rays, dtype: np.dtype) -> Tiled | None:
    """Return None unless packets of rays stay together, with the source outside."""
    lanes, (_, cells, rows) = lane_count(dtype.itemsize), rays.data_shape
    if is_reversed := bool((rays.origins + rays.directions)[0, 2, 2] < 0):
        rays = rays.with_rows_reversed()
    samples = np.linspace(0, cells - 1, 17), np.linspace(0, rows + lanes, 5)
    directions, times = rays.at(*samples)[1], rays.passage(*samples, margin=_BESIDE)
    changes = rays.origins[:, None, None, 2], rays.directions[:, None, None, 2]
    steps, gaps, bends = changes[0] + times[..., None] * changes[1], [], []
    with np.errstate(all="ignore"):
        for axis in 0, 1:
            # Between two samples, a ray may come to run along the other axis most.
            along = directions[..., axis]
            is_own = abs(along) > 0.8 * abs(directions[..., 1 - axis])
            within = steps - (steps[..., axis] / along)[..., None] * directions
            gaps.append(within[:, is_own][..., [1 - axis, 2]].reshape(-1, 2))
            bends.append((changes[1][..., axis] / along)[is_own])
        across, upward = np.concatenate(gaps).T
        rise = abs(directions[..., 2]) / abs(directions[..., :2]).max(axis=-1)
        is_outside = not rays.is_divergent or times.min() > 0
        if not (is_outside and rise.max() <= _STEEPEST and upward.min() > 0):
            return None
        room = (lanes - 2.2) / upward.max(), 0.9 / abs(across).max()
    packet = 1 + int(min(min(room) / _SAFETY, lanes - 2))
    slack = 1 / 32 + packet**2 * abs(np.concatenate(bends)).max() / 2
    taps = int(2 * _SAFETY / upward.min() + 2 * slack) + 1
    if packet < _FEWEST or taps > _MOST_TAPS or slack > 1 / 2:
        return None
    sides, view = tuple(rays.voxel_sides.tolist()), (-(-rows // packet), cells, lanes)
    # An odd number of cache lines spreads the columns over the whole cache.
    height = 16 * (-(-(rays.volume_shape[2] + 2 * _PAD) // 16) | 1)
    return Tiled(
        rays,
        *(_project, _weigh, _back_project),
        paths=np.concatenate([rays.origins, rays.directions], axis=1),
        facts=(packet, lanes, taps, float(slack), is_reversed, sides),
        side=_SIDE,
        tile=(_SIDE + 2 * _BESIDE + 1, _SIDE + 2 * _BESIDE + 1, height),
        sums=view,
        weighed=view,
        chunk=24,
    )


@_inlined
def _of(vectors: np.ndarray, first: int, cell: int, row: float, axis: int) -> float:
    """Return a part of a ray's origin, or from the ``first`` 3 on, of its direction."""
    return (
        vectors[first, axis]
        + cell * vectors[first + 1, axis]
        + row * vectors[first + 2, axis]
    )


@_inlined
def _axis(vectors: np.ndarray, cell: int, top: int) -> int:
    """Return the axis whose planes a packet crosses."""
    return int(abs(_of(vectors, 3, cell, top, 1)) > abs(_of(vectors, 3, cell, top, 0)))


@_inlined
def _length(vectors: np.ndarray, cell: int, row: int, axis: int, sides: tuple) -> float:
    """Return the length of a ray from one plane to the next."""
    x, y = _of(vectors, 3, cell, row, 0), _of(vectors, 3, cell, row, 1)
    z = _of(vectors, 3, cell, row, 2)
    squares = (x * sides[0]) ** 2 + (y * sides[1]) ** 2 + (z * sides[2]) ** 2
    return math.sqrt(squares) / abs(y if axis else x)


@_inlined
def _path(vectors: np.ndarray, cell: int, row: int, axis: int, corner: tuple) -> tuple:
    """Return a ray's place and height in a tile's first plane, each with its slope.

    Last comes the number of its directions that take it there.
    """
    scale = 1 / _of(vectors, 3, cell, row, axis)
    slope = _of(vectors, 3, cell, row, 1 - axis) * scale
    rise = _of(vectors, 3, cell, row, 2) * scale
    ahead = corner[axis] - _of(vectors, 0, cell, row, axis)
    across = _of(vectors, 0, cell, row, 1 - axis) + ahead * slope - corner[1 - axis]
    return (
        across,
        slope,
        _of(vectors, 0, cell, row, 2) + ahead * rise,
        rise,
        ahead * scale,
    )


@_inlined
def _within(
    value: float, change: float, low: float, high: float, planes: tuple
) -> tuple:
    """Narrow the first and the last plane to those where a value lies in a range."""
    scale = 1 / (change if abs(change) > 1e-12 else 1e-12)
    one, other = (low - value) * scale, (high - value) * scale
    return max(planes[0], min(one, other)), min(planes[1], max(one, other))


@_inlined
def _passes(vectors: np.ndarray, cell: int, rows: int, corner: tuple) -> bool:
    """Whether a detector column may meet a tile: not all its rays lie to one side."""
    low, high, reach = np.inf, -np.inf, _SIDE / 2 + 3
    for row in 0, rows:
        x, y = _of(vectors, 3, cell, row, 0), _of(vectors, 3, cell, row, 1)
        side = x * (corner[1] + _SIDE / 2 - _of(vectors, 0, cell, row, 1))
        side -= y * (corner[0] + _SIDE / 2 - _of(vectors, 0, cell, row, 0))
        side /= abs(x) + abs(y)
        low, high = min(low, side), max(high, side)
    return low < reach and high > -reach


@_inlined
def _packet(
    vectors: np.ndarray,
    cell: int,
    top: int,
    rays: int,
    corner: tuple,
    sizes: tuple,
    tile: np.ndarray,
) -> tuple:
    """Return a packet's place in a tile, and the arguments of the inner loops."""
    axis = _axis(vectors, cell, top)
    a, da, h, dh, time = _path(vectors, cell, top, axis, corner)
    b, db, g, dg, _ = _path(vectors, cell, top + rays - 1, axis, corner)
    planes = _within(a, da, -2.0, sizes[1 - axis] + 1.0, (0.0, sizes[axis] - 1.0))
    planes = _within(h, dh, -_TALLEST, float(sizes[2]), planes)
    first = math.ceil(min(planes[0], _SIDE))
    count = math.floor(max(planes[1], -1.0)) + 1 - first
    time += first / _of(vectors, 3, cell, top, axis)
    a, b = a + first * da + _BESIDE, b + first * db + _BESIDE
    h, g = h + first * dh + _PAD, g + first * dg + _PAD
    step, turn = vectors[2], vectors[5]
    start = (
        *(0.0, a, h, step[axis] + time * turn[axis]),
        *(step[1 - axis] + time * turn[1 - axis], step[2] + time * turn[2]),
    )
    scale = 1 / _of(vectors, 3, cell, top, axis)
    direction = 1.0, da, dh, turn[axis] * scale, turn[1 - axis] * scale, turn[2] * scale
    strides = tile.shape[1] * tile.shape[2], tile.shape[2]
    layout = count, strides[axis], strides[1 - axis], rays
    place = (first + _BESIDE) * strides[axis]
    return place, layout, start, direction, (a, da, b, db, h, dh, g, dg)


@kernel
def _project(
    volume: np.ndarray,
    vectors: np.ndarray,
    tile: np.ndarray,
    sums: np.ndarray,
    facts: tuple,
    out: np.ndarray,
) -> None:
    rays, lanes, _, _, is_reversed, sides = facts
    (nx, ny, nz), (views, cells, rows), packets = volume.shape, out.shape, sums.shape[1]
    near = np.zeros(cells, np.bool_)
    sums[:] = 0
    for x in range(0, nx, _SIDE):
        for y in range(0, ny, _SIDE):
            sizes = min(_SIDE, nx - x), min(_SIDE, ny - y), nz
            for i in range(_SIDE):
                for j in range(_SIDE):
                    padded = tile[i + _BESIDE, j + _BESIDE, _PAD : _PAD + nz]
                    if i < sizes[0] and j < sizes[1]:
                        for k in range(nz):
                            padded[k] = volume[x + i, y + j, k]
                    else:
                        padded[:] = 0
            for view in range(views):
                own = vectors[view]
                for cell in range(cells):
                    near[cell] = _passes(own, cell, rows, (x, y))
                for index in range(packets):
                    for cell in range(cells):
                        if near[cell]:
                            p = _packet(
                                own, cell, index * rays, rays, (x, y), sizes, tile
                            )
                            entry = ((view * packets + index) * cells + cell) * lanes
                            sum_packet(tile, p[0], sums, entry, p[1], p[2], p[3], p[4])
    for view in range(views):
        own = vectors[view]
        for cell in range(cells):
            for top in range(0, rows, rays):
                axis, found = _axis(own, cell, top), sums[view, top // rays, cell]
                for row in range(top, min(top + rays, rows)):
                    value = found[row - top] * _length(own, cell, row, axis, sides)
                    out[view, cell, rows - 1 - row if is_reversed else row] = value


@kernel
def _weigh(
    view: np.ndarray, vectors: np.ndarray, facts: tuple, out: np.ndarray
) -> None:
    (rays, _, _, _, is_reversed, sides), (cells, rows) = facts, view.shape
    for cell in range(cells):
        for top in range(0, rows, rays):
            axis, packet = _axis(vectors, cell, top), out[top // rays, cell]
            for row in range(top, min(top + rays, rows)):
                value = view[cell, rows - 1 - row if is_reversed else row]
                packet[row - top] = value * _length(vectors, cell, row, axis, sides)


@kernel
def _back_project(
    values: np.ndarray,
    vectors: np.ndarray,
    tile: np.ndarray,
    corner: tuple,
    facts: tuple,
    out: np.ndarray,
) -> None:
    rays, lanes, taps, slack, _, _ = facts
    (nx, ny, nz), (_, packets, cells, _) = out.shape, values.shape
    sizes = min(_SIDE, nx - corner[0]), min(_SIDE, ny - corner[1]), nz
    near = np.zeros(cells, np.bool_)
    tile[:] = 0
    for view in range(len(vectors)):
        own = vectors[view]
        for cell in range(cells):
            near[cell] = _passes(own, cell, packets * rays, corner)
        for index in range(packets):
            for cell in range(cells):
                if near[cell]:
                    p = _packet(own, cell, index * rays, rays, corner, sizes, tile)
                    entry, search = (
                        ((view * packets + index) * cells + cell) * lanes,
                        (taps, slack),
                    )
                    fill_packet(
                        tile, p[0], values, entry, search, p[1], p[2], p[3], p[4]
                    )
    for i in range(sizes[0]):
        for j in range(sizes[1]):
            line = out[corner[0] + i, corner[1] + j]
            own_line = tile[i + _BESIDE, j + _BESIDE, _PAD:]
            for k in range(nz):
                line[k] += own_line[k]
