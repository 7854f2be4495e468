"""The projector for any rays, which follows them one at a time.

A ray crosses the planes of the axis that it runs along most, and meets four voxels in
each. The volume is visited in *slabs* of such planes, so no two threads share a voxel.
"""

import math
from typing import Any

import numba
import numpy as np

from odl_ddirli.core.running.tasks import run_tasks, threads_for
from odl_ddirli.projectors.kernels.compiling import kernel
from odl_ddirli.projectors.rays import Rays

# Planes in a slab: enough to repay a ray's set-up, and few enough for the cache.
_SLAB = 32
# Crossings of a ray with a plane, between two looks for Ctrl-C.
_WORK_PER_CALL = 10**8
# Positions across a plane are integers with so many bits behind the point.
_BITS = 32
_ONE = 2**_BITS

_inlined: Any = numba.njit(inline="always", error_model="numpy")


class General:
    """A `Projector`. Each output is summed by one thread, in an order that is fixed."""

    def __init__(self, rays: Rays) -> None:
        self._rays = rays
        self._vectors = np.concatenate([rays.origins, rays.directions], axis=1)
        sides = tuple(rays.voxel_sides.tolist())
        self._facts = rays.volume_shape, sides, rays.is_divergent
        self._work = math.prod(rays.data_shape) * max(rays.volume_shape)
        self._slabs = [
            (axis, first)
            for axis, length in enumerate(rays.volume_shape)
            for first in range(0, length, _SLAB)
        ]
        self._takes = _takes(rays)

    @property
    def nbytes(self) -> int:
        return self._vectors.nbytes

    def multiply(self, rows: np.ndarray, out: np.ndarray, transpose: bool) -> None:
        """Write the projection of each row, or its transpose, into ``out``."""
        out.fill(0)
        for row, result in zip(rows, out, strict=True):
            row.setflags(write=False)  # Only this view: one compilation serves all.
            if transpose:
                self._back_project(row.reshape(self._rays.data_shape), result)
            else:
                self._project(row, result.reshape(self._rays.data_shape))

    def _project(self, volume: np.ndarray, out: np.ndarray) -> None:
        def project(view: int, worker: int) -> None:
            for slab in self._slabs:
                if self._takes[view, slab[0]]:
                    _project(volume, self._vectors[view], self._facts, slab, out[view])

        run_tasks(project, len(out), threads_for(self._work))

    def _back_project(self, data: np.ndarray, out: np.ndarray) -> None:
        def fill(task: int, worker: int) -> None:
            slab = axis, task * _SLAB
            _back_project(data, self._vectors, views, self._facts, slab, out)

        step = 1 + _WORK_PER_CALL // (data[0].size * _SLAB)
        for axis, length in enumerate(self._rays.volume_shape):
            own = np.flatnonzero(self._takes[:, axis])
            for first in range(0, len(own), step):
                views = own[first : first + step]
                run_tasks(fill, -(-length // _SLAB), threads_for(self._work))


def _takes(rays: Rays) -> np.ndarray:
    """Return for each view and axis whether any ray may run along it most."""
    cells, rows = rays.data_shape[1:]
    corners = np.array([[1, c, r] for c in (0, cells - 1) for r in (0, rows - 1)])
    directions = corners @ rays.directions
    # The directions of a view lie between those of its corners.
    leads = np.einsum("s,vca->vcsa", [1, -1], directions)[..., None]
    is_outrun = (leads > 1.001 * abs(directions)[:, :, None, None]).all(axis=1)
    return ~is_outrun.any(axis=(1, 2))


@_inlined
def _ray(vectors: np.ndarray, cell: int, row: int, facts: tuple, slab: tuple) -> tuple:
    """Return a ray's planes in a slab, its places and slopes, and a step's length."""
    (shape, sides, is_divergent), (axis, first) = facts, slab
    o = vectors[0, 0] + cell * vectors[1, 0] + row * vectors[2, 0]
    p = vectors[0, 1] + cell * vectors[1, 1] + row * vectors[2, 1]
    q = vectors[0, 2] + cell * vectors[1, 2] + row * vectors[2, 2]
    x = vectors[3, 0] + cell * vectors[4, 0] + row * vectors[5, 0]
    y = vectors[3, 1] + cell * vectors[4, 1] + row * vectors[5, 1]
    z = vectors[3, 2] + cell * vectors[4, 2] + row * vectors[5, 2]
    own = 2 if abs(z) > max(abs(x), abs(y)) else int(abs(y) > abs(x))
    if own != axis or x == y == z == 0:
        return 0, 0, (0, 0), (0, 0), 0.0
    start, along = (o, x) if axis == 0 else (p, y) if axis == 1 else (q, z)
    scale = 1 / along
    slopes = (y if axis == 0 else x) * scale, (y if axis == 2 else z) * scale
    u = (p if axis == 0 else o) + (first - start) * slopes[0]
    v = (p if axis == 2 else q) + (first - start) * slopes[1]
    if not (
        -_SLAB - 1 < u < shape[int(axis == 0)] + _SLAB
        and -_SLAB - 1 < v < shape[2 - (axis == 2)] + _SLAB
    ):
        return 0, 0, (0, 0), (0, 0), 0.0
    low, high = first, min(first + _SLAB, shape[axis])
    if is_divergent and along > 0:
        low = int(min(max(np.ceil(start), low), high))
    elif is_divergent:
        high = int(max(min(np.floor(start) + 1, high), low))
    steps = int(slopes[0] * _ONE), int(slopes[1] * _ONE)
    places = (
        int(u * _ONE) + (low - first) * steps[0],
        int(v * _ONE) + (low - first) * steps[1],
    )
    length = math.sqrt((x * sides[0]) ** 2 + (y * sides[1]) ** 2 + (z * sides[2]) ** 2)
    return low, high, places, steps, length * abs(scale)


@_inlined
def _across(shape: tuple, axis: int) -> tuple:
    """Return the stride of the planes, and their two sizes and strides."""
    strides = shape[1] * shape[2], shape[2], 1
    a, b = int(axis == 0), 2 - (axis == 2)
    return strides[axis], (shape[a], shape[b]), (strides[a], strides[b])


@_inlined
def _split(place: int) -> tuple:
    """Return the voxel before a position, and the next one's share."""
    # With 23 bits, both shares are exact in single precision.
    fraction = np.int32((place & (_ONE - 1)) >> (_BITS - 23))
    return place >> _BITS, np.float32(fraction) * np.float32(2.0**-23)


@kernel
def _project(
    volume: np.ndarray, vectors: np.ndarray, facts: tuple, slab: tuple, out: np.ndarray
) -> None:
    stride, (height, width), (down, right) = _across(facts[0], slab[0])
    zero, index = out.dtype.type(0), np.uint64
    for cell in range(out.shape[0]):
        for row in range(out.shape[1]):
            low, high, (u, v), (du, dv), length = _ray(vectors, cell, row, facts, slab)
            total = zero
            for plane in range(low, high):
                (i, f), (j, g) = _split(u), _split(v)
                u, v, at = u + du, v + dv, plane * stride + i * down + j * right
                if index(i) < index(height - 1) and index(j) < index(width - 1):
                    a, b = volume[index(at)], volume[index(at + right)]
                    c, d = volume[index(at + down)], volume[index(at + down + right)]
                elif -1 <= i < height and -1 <= j < width:
                    top, bottom = i >= 0, i < height - 1
                    a = volume[at] if top and j >= 0 else zero
                    b = volume[at + right] if top and j < width - 1 else zero
                    c = volume[at + down] if bottom and j >= 0 else zero
                    d = volume[at + down + right] if bottom and j < width - 1 else zero
                else:
                    continue
                a, b = a + f * (c - a), b + f * (d - b)
                total += a + g * (b - a)
            out[cell, row] += total * length


@kernel
def _back_project(
    data: np.ndarray,
    vectors: np.ndarray,
    views: np.ndarray,
    facts: tuple,
    slab: tuple,
    out: np.ndarray,
) -> None:
    stride, (height, width), (down, right) = _across(facts[0], slab[0])
    index = np.uint64
    for view in views:
        own = vectors[view]
        for cell in range(data.shape[1]):
            for row in range(data.shape[2]):
                low, high, (u, v), (du, dv), length = _ray(own, cell, row, facts, slab)
                value = out.dtype.type(data[view, cell, row] * length)
                for plane in range(low, high):
                    (i, f), (j, g) = _split(u), _split(v)
                    u, v, at = u + du, v + dv, plane * stride + i * down + j * right
                    a, b = value - g * value, g * value
                    a, b, c, d = a - f * a, b - f * b, f * a, f * b
                    if index(i) < index(height - 1) and index(j) < index(width - 1):
                        out[index(at)] += a
                        out[index(at + right)] += b
                        out[index(at + down)] += c
                        out[index(at + down + right)] += d
                    elif -1 <= i < height and -1 <= j < width:
                        top, bottom = i >= 0, i < height - 1
                        if top and j >= 0:
                            out[at] += a
                        if top and j < width - 1:
                            out[at + right] += b
                        if bottom and j >= 0:
                            out[at + down] += c
                        if bottom and j < width - 1:
                            out[at + down + right] += d
