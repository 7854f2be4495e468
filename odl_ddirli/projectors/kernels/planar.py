"""Numba kernels that project and back-project with no stored weights.

Both directions gather. The projection follows *packets* of neighbouring rays down the
image, and the back projection collects the rays that cross square *tiles* of pixels.
Each output is summed by one task in a fixed order, so neither the batch nor the number
of threads changes a bit of it. `bundles` explains the coordinates.
"""

import math
from typing import Any

import numba
import numpy as np

from odl_ddirli.projectors.kernels.compiling import kernel
from odl_ddirli.projectors.kernels.inner_loops import (
    FRACTION_BITS,
    fill_tile,
    follow_packet,
)
from odl_ddirli.projectors.kernels.simd import next_task

PAD = 34  # Zeros before each row: more than a window. Positions count them too.
STRIP = 64  # Rows, of all slices together, that stay cached while packets cross.

PACKET = np.dtype(
    [
        ("bundle", np.int32),
        ("ray", np.int32),  # The first, counted in the bundle.
        ("enter", np.int32),  # The first row in which any ray is in the image,
        ("leave", np.int32),  # and the first after the last.
        ("window", np.int64),  # Its column in row 0, in fixed point,
        ("drift", np.int64),  # and the change per row.
    ]
)

_helper: Any = numba.njit(error_model="numpy", forceinline=True)


@_helper
def _rounding(shape: tuple) -> float:
    """Bound the error of a position in single precision, in pixels."""
    return 2.0**-22 * (shape[0] + shape[1] + PAD)


@kernel
def tabulate(
    bundles: np.ndarray,
    shape: tuple,
    side: float,
    rays: tuple,
    lengths: np.ndarray,
    packets: np.ndarray,
) -> None:
    """Fill ``rays``, ``packets``, and each ray's length within one row."""
    made, slack, unit = 0, 2 * _rounding(shape), 2.0**FRACTION_BITS
    for number in range(len(bundles)):
        bundle = bundles[number]
        top, bottom = bundle.top, bundle.bottom
        height, width = shape[bundle.transposed], shape[1 - bundle.transposed]
        for first in range(0, bundle.count, bundle.packet):
            enter, leave = float(height), -1.0
            head = tail = (0.0, 0.0)
            for ray in range(first, min(first + bundle.packet, bundle.count)):
                scale = -1 / (top[1] - ray * bottom[1])
                slope = scale * (top[0] - ray * bottom[0])
                start = scale * (top[2] - ray * bottom[2])
                tail = start + PAD, slope
                head = tail if ray == first else head
                if abs(slope) * height > slack:
                    ends = (-1 - slack - start) / slope, (width + slack - start) / slope
                else:
                    ends = (
                        (0.0, height - 1.0)
                        if -1.5 < start < width + 0.5
                        else (-2.0, -1.0)
                    )
                low, high = max(np.ceil(min(ends)), 0), min(max(ends), height - 1)
                if low <= high:
                    enter, leave = min(enter, low), max(leave, np.floor(high))
                entry = bundle.entry + ray
                lengths[entry] = side * math.sqrt(1 + slope * slope)
                if len(rays) > 1:
                    if abs(slope) * height <= slack / 4:
                        # As in ASTRA, a ray along an edge belongs to the next pixel.
                        edge = np.floor(start) + 0.5
                        start = (
                            edge + slack / 2 if abs(start - edge) < slack / 4 else start
                        )
                        slope = 0.0
                    rays[len(rays) // 2][entry] = slope
                    rays[-1][entry] = 1 / max(abs(slope), 1e-12)
                rays[0][entry] = start + PAD

            packet = packets[made]
            made += 1
            packet.bundle, packet.ray = number, first
            if enter <= leave:
                upper = min(head[0] + enter * head[1], tail[0] + enter * tail[1])
                lower = min(head[0] + leave * head[1], tail[0] + leave * tail[1])
                drift = (lower - upper) / max(leave - enter, 1)
                packet.enter, packet.leave = enter, leave + 1
                packet.window = (upper - enter * drift - slack) * unit
                packet.drift = drift * unit


@kernel
def pad_images(
    rows: np.ndarray, shape: tuple, upright: np.ndarray, transposed: np.ndarray
) -> None:
    """Lay out the slices and their transposes as (row, slice, `PAD` + column)."""
    height, width = shape
    for target in upright, transposed:
        flat = target.reshape(-1)
        for index in range(flat.size):
            flat[index] = 0
    for n in range(len(rows)):
        for row in range(height):
            for column in range(width):
                at = np.uintp(row * width + column)
                upright[row, n, np.uintp(PAD + column)] = rows[n, at]
        # From the padded copy, whose rows do not compete for the same cache lines.
        for first in range(PAD, PAD + height, 32):
            for column in range(width):
                for row in range(np.uintp(min(32, PAD + height - first))):
                    transposed[column, n, np.uintp(first + row)] = upright[
                        np.uintp(first - PAD + row), n, np.uintp(PAD + column)
                    ]


@kernel
def project(
    bundles: np.ndarray,
    rays: tuple,
    lengths: np.ndarray,
    packets: np.ndarray,
    levels: np.ndarray,
    images: tuple,
    out: np.ndarray,
    slices: tuple,
    sums: np.ndarray,
    counter: np.ndarray,
    tasks: int,
) -> None:
    """Do up to ``tasks`` runs of packets; ``sums`` is (packet, slice, tap, lane)."""
    flat, size = sums.reshape(-1), sums[0].size
    height = STRIP // len(slices)
    for _ in range(tasks):
        first = next_task(counter) * len(sums)
        count = min(len(sums), len(packets) - first)
        if count <= 0:
            return
        for index in range(flat.size):
            flat[index] = 0
        for strip in range(0, max(len(images[0]), len(images[1])), height):
            for index in range(count):
                packet = packets[first + index]
                enter = max(packet.enter, strip)
                leave = min(packet.leave, strip + height)
                if enter < leave:
                    bundle = bundles[packet.bundle]
                    image = images[bundle.transposed]
                    follow_packet(
                        sums,
                        index * size,
                        image,
                        image.shape[2],
                        rays,
                        bundle.entry + packet.ray,
                        _slope(bundle),
                        (enter, leave - enter),
                        (packet.window, packet.drift),
                        levels,
                        slices,
                    )
        for index in range(count):
            packet = packets[first + index]
            bundle = bundles[packet.bundle]
            for n in range(len(out)):
                for lane in range(min(bundle.packet, bundle.count - packet.ray)):
                    ray = packet.ray + lane
                    out[n, np.uintp(bundle.first + ray * bundle.stride)] = (
                        sums[index, n, 0, lane] + sums[index, n, 1, lane]
                    ) * lengths[np.uintp(bundle.entry + ray)]


@_helper
def _slope(bundle: Any) -> float:
    """Return the slope of a parallel bundle, rounded alike wherever it is used."""
    return -bundle.top[0] / bundle.top[1]


@kernel
def pad_sinograms(
    rows: np.ndarray, bundles: np.ndarray, lengths: np.ndarray, values: np.ndarray
) -> None:
    """Lay out the slices like the tables, each ray times its length in a row."""
    for n in range(len(values)):
        line = values[n]
        for index in range(line.size):
            line[index] = 0
        for number in range(len(bundles) if n < len(rows) else 0):
            bundle = bundles[number]
            first, stride, entry = bundle.first, bundle.stride, bundle.entry
            for ray in range(bundle.count):
                at = np.uintp(entry + ray)
                line[at] = rows[n, np.uintp(first + ray * stride)] * lengths[at]


@_helper
def _at(form: tuple, row: float, column: float) -> float:
    return form[0] * row + form[1] * column + form[2]


@_helper
def _fan_shadow(top: tuple, bottom: tuple, side: int, slack: float) -> tuple:
    """Return the least and greatest ray number in a tile, and half that of a pixel."""
    near, far = -0.5 - slack, side - 0.5 + slack
    a, b = _at(bottom, near, near), _at(bottom, near, far)
    c, d = _at(bottom, far, near), _at(bottom, far, far)
    least, most = min(a, b, c, d), max(a, b, c, d)
    a, b = _at(top, near, near) / a, _at(top, near, far) / b
    c, d = _at(top, far, near) / c, _at(top, far, far) / d
    low, high = min(a, b, c, d), max(a, b, c, d)
    widest = max(
        abs(top[0] - low * bottom[0]) + abs(top[1] - low * bottom[1]),
        abs(top[0] - high * bottom[0]) + abs(top[1] - high * bottom[1]),
    )
    if least * most <= 0:  # The tile is level with the source.
        return -np.inf, np.inf, np.inf
    return low, high, (0.5 + slack) * widest / min(abs(least), abs(most))


@_helper
def _parallel_shadow(top: tuple, side: int, slack: float) -> tuple:
    """Return the same as `_fan_shadow` for rays that interpolate along a row."""
    half, reach = (side - 1) / 2, (1 + slack) * abs(top[1])
    middle, spread = _at(top, half, half), half * (abs(top[0]) + abs(top[1])) + reach
    return middle - spread, middle + spread, reach


@_helper
def _plan_tiles(
    bundle: Any,
    is_fan: bool,
    lanes: int,
    slack: float,
    corners: np.ndarray,
    count: int,
    spans: np.ndarray,
    forms: np.ndarray,
) -> None:
    """Find for ``count`` tiles the rays to try, and where each pixel starts.

    As a loop of its own, this is vectorized and does not hold up `fill_tile`.
    """
    turn, last = np.uintp(bundle.transposed), bundle.count - 1.0
    whole = bundle.top[0], bundle.top[1], bundle.top[2]
    depth = bundle.bottom[0], bundle.bottom[1], bundle.bottom[2]
    for tile in range(count):
        row, column = float(corners[turn, 0, tile]), float(corners[turn, 1, tile])
        top = whole[0], whole[1], _at(whole, row, column)
        if is_fan:
            bottom = depth[0], depth[1], _at(depth, row, column)
            low, high, reach = _fan_shadow(top, bottom, lanes, slack)
        else:
            bottom = 0.0, 0.0, 1.0
            low, high, reach = _parallel_shadow(top, lanes, slack)
        first, reach = np.ceil(min(max(low, 0.0), last + 1)), min(reach, lanes - 0.25)
        spans[0, tile], spans[1, tile] = first, max(min(high, last) + 1, 0.0)
        spans[2, tile] = 2 * reach + 1
        # Indices wrap around in a window, so the same serve every window. A whole
        # turn keeps them positive, where truncation rounds down.
        shift = first + reach - 1 - 2 * lanes
        forms[0, tile] = top[0] - shift * bottom[0]
        forms[1, tile] = top[1] - shift * bottom[1]
        forms[2, tile] = top[2] - shift * bottom[2]
        forms[3, tile] = bottom[2]


@kernel
def back_project(
    bundles: np.ndarray,
    rays: tuple,
    levels: np.ndarray,
    values: np.ndarray,
    shape: tuple,
    out: np.ndarray,
    slices: tuple,
    sums: np.ndarray,
    counter: np.ndarray,
    tasks: int,
) -> None:
    """Do up to ``tasks`` square blocks of tiles.

    ``sums`` is (tile, transposed, row, slice, column).
    """
    lanes, slack = sums.shape[2], 2 * _rounding(shape)
    flat, size = sums.reshape(-1), sums[0, 0].size
    side = lanes * round(math.sqrt(len(sums)))
    across = -(-shape[1] // side)
    corners = np.empty((2, 2, len(sums)), np.int32)  # (transposed, axis, tile)
    spans = np.empty((3, len(sums)), np.int32)
    forms = np.empty((4, len(sums)), np.float32)
    for _ in range(tasks):
        task, count = next_task(counter), 0
        top, left = task // across * side, task % across * side
        for row in range(top, min(top + side, shape[0]), lanes):
            for column in range(left, min(left + side, shape[1]), lanes):
                corners[0, 0, count] = corners[1, 1, count] = row
                corners[0, 1, count] = corners[1, 0, count] = column
                count += 1
        if count == 0:
            return
        for index in range(flat.size):
            flat[index] = 0
        for number in range(len(bundles)):
            bundle = bundles[number]
            _plan_tiles(
                bundle, len(rays) > 1, lanes, slack, corners, count, spans, forms
            )
            turn, slope, entry = bundle.transposed, _slope(bundle), bundle.entry
            by_row, by_column = bundle.bottom[0], bundle.bottom[1]
            for tile in range(count):
                ray = spans[0, tile]
                while ray < spans[1, tile]:
                    fill_tile(
                        sums,
                        (2 * tile + turn) * size,
                        values,
                        values.shape[1],
                        rays,
                        entry + ray,
                        slope,
                        (corners[turn, 0, tile], corners[turn, 1, tile] + PAD),
                        (forms[0, tile], forms[1, tile], forms[2, tile]),
                        (by_row, by_column, forms[3, tile]),
                        spans[2, tile],
                        levels,
                        slices,
                    )
                    ray += 2 * lanes
        for tile in range(count):
            row, column = corners[0, 0, tile], corners[0, 1, tile]
            for n in range(len(out)):
                for y in range(min(lanes, shape[0] - row)):
                    for x in range(min(lanes, shape[1] - column)):
                        out[n, np.uintp((row + y) * shape[1] + column + x)] = (
                            sums[tile, 0, y, n, x] + sums[tile, 1, x, n, y]
                        )
