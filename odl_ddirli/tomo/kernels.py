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

from odl_ddirli.tomo.inner_loops import FRACTION_BITS, fill_tile, follow_packet
from odl_ddirli.tomo.simd import kernel, next_task

PAD = 34  # Zeros before each row: more than a window. Positions count them too.
STRIP = 64  # Rows that stay in the cache while a task's packets cross them.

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
            source, line = rows[n, row * width :], upright[row, n, PAD:]
            for column in range(width):
                line[column] = source[column]
        for first in range(0, height, 16):
            for column in range(width):
                for row in range(first, min(first + 16, height)):
                    transposed[column, n, np.uintp(PAD + row)] = rows[
                        n, np.uintp(row * width + column)
                    ]


@kernel
def project(
    bundles: np.ndarray,
    rays: tuple,
    lengths: np.ndarray,
    packets: np.ndarray,
    images: tuple,
    out: np.ndarray,
    slices: tuple,
    sums: np.ndarray,
    counter: np.ndarray,
    tasks: int,
) -> None:
    """Do up to ``tasks`` runs of packets; ``sums`` is (packet, slice, lane)."""
    flat, size = sums.reshape(-1), sums[0].size
    for _ in range(tasks):
        first = next_task(counter) * len(sums)
        count = min(len(sums), len(packets) - first)
        if count <= 0:
            return
        for index in range(flat.size):
            flat[index] = 0
        for strip in range(0, max(len(images[0]), len(images[1])), STRIP):
            for index in range(count):
                packet = packets[first + index]
                enter = max(packet.enter, strip)
                leave = min(packet.leave, strip + STRIP)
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
                        slices,
                    )
        for index in range(count):
            packet = packets[first + index]
            bundle = bundles[packet.bundle]
            for n in range(len(out)):
                for lane in range(min(bundle.packet, bundle.count - packet.ray)):
                    ray = packet.ray + lane
                    out[n, np.uintp(bundle.first + ray * bundle.stride)] = (
                        sums[index, n, lane] * lengths[np.uintp(bundle.entry + ray)]
                    )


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
    low, high, least, most = np.inf, -np.inf, np.inf, -np.inf
    for row in near, far:
        for column in near, far:
            depth = _at(bottom, row, column)
            ray = _at(top, row, column) / depth
            low, high = min(low, ray), max(high, ray)
            least, most = min(least, depth), max(most, depth)
    if least <= 0 <= most:  # The tile is level with the source.
        return -np.inf, np.inf, np.inf
    widest = max(
        abs(top[0] - low * bottom[0]) + abs(top[1] - low * bottom[1]),
        abs(top[0] - high * bottom[0]) + abs(top[1] - high * bottom[1]),
    )
    return low, high, (0.5 + slack) * widest / min(abs(least), abs(most))


@_helper
def _parallel_shadow(top: tuple, side: int, slack: float) -> tuple:
    """Return the same as `_fan_shadow` for rays that interpolate along a row."""
    half, reach = (side - 1) / 2, (1 + slack) * abs(top[1])
    middle, spread = _at(top, half, half), half * (abs(top[0]) + abs(top[1])) + reach
    return middle - spread, middle + spread, reach


@kernel
def back_project(
    bundles: np.ndarray,
    rays: tuple,
    values: np.ndarray,
    shape: tuple,
    out: np.ndarray,
    slices: tuple,
    sums: np.ndarray,
    counter: np.ndarray,
    tasks: int,
) -> None:
    """Do up to ``tasks`` square blocks of tiles.

    ``sums`` is (transposed, tile's row, tile's column, row, slice, column).
    """
    tiles, lanes, slack = sums.shape[1], sums.shape[3], 2 * _rounding(shape)
    flat, size, side = sums.reshape(-1), sums[0, 0, 0].size, tiles * lanes
    across = -(-shape[1] // side)
    for _ in range(tasks):
        task = next_task(counter)
        origin = task // across * side, task % across * side
        if origin[0] >= shape[0]:
            return
        extent = min(side, shape[0] - origin[0]), min(side, shape[1] - origin[1])
        used = -(-extent[0] // lanes), -(-extent[1] // lanes)
        for index in range(flat.size):
            flat[index] = 0
        for number in range(len(bundles)):
            bundle = bundles[number]
            turn, slope = bundle.transposed, _slope(bundle)
            top = bundle.top[0], bundle.top[1], bundle.top[2]
            bottom = bundle.bottom[0], bundle.bottom[1], bundle.bottom[2]
            for i in range(used[turn]):
                for j in range(used[1 - turn]):
                    row, column = origin[turn] + i * lanes, origin[1 - turn] + j * lanes
                    above = top[0], top[1], _at(top, row, column)
                    below = bottom[0], bottom[1], _at(bottom, row, column)
                    if len(rays) > 1:
                        low, high, reach = _fan_shadow(above, below, lanes, slack)
                    else:
                        low, high, reach = _parallel_shadow(above, lanes, slack)
                    low, high = max(low, 0.0), min(high, bundle.count - 1.0)
                    if low > high:
                        continue
                    first, reach = math.ceil(low), min(reach, lanes - 0.25)
                    # Indices wrap around in a window, so the same serve every window.
                    # A whole turn keeps them positive, where truncation rounds down.
                    shift = first + reach - 1 - 2 * lanes
                    index_form = (
                        above[0] - shift * below[0],
                        above[1] - shift * below[1],
                        above[2] - shift * below[2],
                    )
                    for ray in range(first, int(high) + 1, 2 * lanes):
                        fill_tile(
                            sums,
                            ((turn * tiles + i) * tiles + j) * size,
                            values,
                            values.shape[1],
                            rays,
                            bundle.entry + ray,
                            slope,
                            (float(row), float(column + PAD)),
                            index_form,
                            below,
                            int(2 * reach) + 1,
                            slices,
                        )
        for n in range(len(out)):
            for row in range(extent[0]):
                i, y = row // lanes, row % lanes
                at = (origin[0] + row) * shape[1] + origin[1]
                for j in range(used[1]):
                    for x in range(min(lanes, extent[1] - j * lanes)):
                        out[n, np.uintp(at + j * lanes + x)] = (
                            sums[0, i, j, y, n, x] + sums[1, j, i, x, n, y]
                        )
