"""The innermost loops of a scan that is askew, in vector instructions.

A *packet* is a few neighbouring rays of one detector column, one in each lane. In each
plane they pass within three columns of voxels, and within one vector's height.

A ray's ``start`` is a point along the planes' axis, across it and in height, counted
from the first plane of a padded tile; its ``direction`` has the same three parts. Both
lists go on with the change from ray to ray. ``edges`` are where the first and the last
ray are across, and how high, each with its change from plane to plane.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from odl_ddirli.projectors.kernels.simd import (
    FLOAT,
    Emitter,
    Variable,
    Vector,
    Window,
    inner_loop,
)

# More than the rounding by which a lane may lie before its packet's edge.
_MARGIN = 1 / 32


class _Crossing(NamedTuple):
    columns: list  # Pointers into the three columns of voxels.
    shares: list[Vector]  # Of those columns.
    heights: Vector  # Above the pointers.
    ends: list  # The heights of the first and the last ray.


@contextlib.contextmanager
def _crossings(
    emit: Emitter, voxels: Any, layout: list, start: list, direction: list, edges: list
) -> Iterator[_Crossing]:
    """Loop over planes. ``layout`` has their number, two strides and the rays'."""
    builder, real = emit.builder, voxels.type.pointee
    count, stride, aside, rays = layout

    def number(value: Any) -> Any:
        return builder.sitofp(value, FLOAT)

    last = emit.repeat(number(rays)) - 1.0
    lanes = last - (last - emit.ramp()).at_least(0.0)
    (behind, side, low), (along, sideways, upward) = (
        [lanes.times_plus(*map(emit.repeat, (v[3 + i], v[i]))) for i in range(3)]
        for v in (start, direction)
    )
    slope, rise = sideways / along, upward / along
    side, low = side - behind * slope, low - behind * rise
    with emit.loop(count) as index:
        plane = number(index)
        one, other, *ends = (
            builder.fadd(value, builder.fmul(plane, change))
            for value, change in zip(edges[::2], edges[1::2], strict=True)
        )
        nearest = builder.select(builder.fcmp_ordered("<", one, other), one, other)
        column, lowest = (
            builder.fptosi(builder.fsub(value, FLOAT(_MARGIN)), count.type)
            for value in (nearest, ends[0])
        )
        across = emit.repeat(plane).times_plus(slope, side) - emit.repeat(
            number(column)
        )
        heights = emit.repeat(plane).times_plus(rise, low) - emit.repeat(number(lowest))
        before, after = (1.0 - across).positive_part(), (across - 1.0).positive_part()
        shares = [share.to(real) for share in (before, 1.0 - before - after, after)]
        place = builder.add(builder.mul(index, stride), builder.mul(column, aside))
        columns = [emit.at(voxels, builder.add(place, lowest))]
        for _ in range(2):
            columns.append(emit.at(columns[-1], aside))
        ends = [builder.fsub(end, number(lowest)) for end in ends]
        yield _Crossing(columns, shares, heights, ends)


@inner_loop
def sum_packet(
    emit: Emitter, tile: Any, place: Any, sums: Any, entry: Any, *packet: list
) -> None:
    """Add what the rays meet to the vector at ``sums[entry]``."""
    real, target = tile.type.pointee, emit.at(sums, entry)
    total = Variable(emit.load(target))
    with _crossings(emit, emit.at(tile, place), *packet) as crossing:
        whole = crossing.heights.truncated()
        fraction = crossing.heights - whole.to(FLOAT)
        windows = [Window.of([emit.load(column)] * 2) for column in crossing.columns]
        blends = []
        for indices in whole, whole + 1:
            blend = crossing.shares[0] * windows[0][indices]
            for share, window in zip(crossing.shares[1:], windows[1:], strict=True):
                blend = share.times_plus(window[indices], blend)
            blends.append(blend)
        met = fraction.to(real).times_plus(
            blends[1], (1.0 - fraction).to(real) * blends[0]
        )
        total.set(total.get() + met)
    total.get().store(target)


@inner_loop
def fill_packet(
    emit: Emitter,
    tile: Any,
    place: Any,
    values: Any,
    entry: Any,
    search: list,
    *packet: list,
) -> None:
    """Add the rays' values to the voxels. The vector's last lane must hold 0.

    A voxel tries ``search[0]`` rays, from ``search[1]`` rays before the first that
    would reach it if they were evenly spaced.
    """
    builder, real = emit.builder, tile.type.pointee
    own, gaps = emit.load(emit.at(values, entry)), builder.sitofp(packet[0][3], FLOAT)
    gaps, lead = builder.fsub(gaps, FLOAT(1)), 1.0 - emit.repeat(search[1])
    with _crossings(emit, emit.at(tile, place), *packet) as crossing:
        first, last = crossing.ends
        density = emit.repeat(builder.fdiv(gaps, builder.fsub(last, first)))
        below = emit.ramp() - 1.0 - emit.repeat(first)
        rays = Variable(below.times_plus(density, lead).at_least(0.0).truncated())
        heights = Window.of([crossing.heights] * 2)
        parts = [Window.of([own * share] * 2) for share in crossing.shares]
        totals = [Variable(emit.load(column)) for column in crossing.columns]
        with emit.loop(search[0]):
            indices = rays.get().at_most(emit.lanes - 1)
            weight = (
                (1.0 - abs(heights[indices] - emit.ramp())).positive_part().to(real)
            )
            for total, part in zip(totals, parts, strict=True):
                total.set(weight.times_plus(part[indices], total.get()))
            rays.set(rays.get() + 1)
        for total, column in zip(totals, crossing.columns, strict=True):
            total.get().store(column)
