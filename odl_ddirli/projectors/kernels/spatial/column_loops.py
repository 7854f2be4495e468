"""The innermost loops of an upright scan, in vector instructions.

The rays of one detector column pass between two columns of voxels. There the ray of a
row is at the *height* ``base + row * spacing``. Both loops round that height in the
same way, and its distance from a voxel is exact, so their weights have the same bits.

``voxels`` holds the columns at the two ``places``, which have the two ``shares``. Each
of the ``packets`` (the first, their number, and their length) fills part of a vector.
"""

from collections.abc import Callable
from typing import Any

from odl_ddirli.projectors.kernels.simd import (
    FLOAT,
    INT,
    Emitter,
    Variable,
    Vector,
    Window,
    inner_loop,
)

_BITS = 32  # Behind the point of a fixed-point number.


def _numbers(emit: Emitter, packets: list) -> tuple[Vector, Vector]:
    """Return the numbers of the first packet's entries, and the step to the next."""
    builder, (first, _, length) = emit.builder, packets
    start, step = (
        emit.repeat(builder.sitofp(n, FLOAT))
        for n in (builder.mul(first, length), length)
    )
    return start + emit.ramp(), step


def _window_starts(
    emit: Emitter, packets: list, slope: Any, intercept: Any
) -> Callable[[Any], Any]:
    """Return for each pass a number a little below ``entry * slope + intercept``.

    It comes from integers, so that the loads need not wait for the vectors.
    """
    builder, (first, _, length) = emit.builder, packets

    def fixed(value: Any) -> Any:
        return builder.fptosi(builder.fmul(value, FLOAT(2.0**_BITS)), first.type)

    step = builder.mul(fixed(slope), length)
    start = builder.add(fixed(intercept), builder.mul(step, first))
    start = builder.sub(start, start.type(2**_BITS // 16))
    return lambda index: builder.ashr(
        builder.add(start, builder.mul(step, index)), start.type(_BITS)
    )


@inner_loop
def sum_columns(
    emit: Emitter,
    voxels: Any,
    places: list,
    shares: list,
    sums: Any,
    entry: Any,
    packets: list,
    base: Any,
    spacing: Any,
) -> None:
    """Add to ``sums[entry:]`` what the rays meet; each packet has a whole vector."""
    builder, real = emit.builder, sums.type.pointee
    near, far = (emit.repeat(share).to(real) for share in shares)
    start, step = _numbers(emit, packets)
    rows, window_start = Variable(start), _window_starts(emit, packets, spacing, base)
    with emit.loop(packets[1]) as index:
        height = rows.get().times_plus(emit.repeat(spacing), emit.repeat(base))
        rows.set(rows.get() + step)
        whole = height.truncated()
        fraction, lowest = height - whole.to(FLOAT), window_start(index)
        one, other = (emit.at(emit.at(voxels, place), lowest) for place in places)
        window = Window.of(
            far.times_plus(
                emit.load(emit.at(other, half)), near * emit.load(emit.at(one, half))
            )
            for half in (0, emit.lanes)
        )
        below = whole - emit.repeat(builder.trunc(lowest, INT))
        offset = builder.mul(builder.add(packets[0], index), index.type(emit.lanes))
        target = emit.at(emit.at(sums, entry), offset)
        total = (1.0 - fraction).to(real).times_plus(window[below], emit.load(target))
        fraction.to(real).times_plus(window[below + 1], total).store(target)


@inner_loop
def fill_columns(
    emit: Emitter,
    voxels: Any,
    places: list,
    shares: list,
    values: Any,
    entry: Any,
    packets: list,
    base: Any,
    spacing: Any,
    first_row: list,
    taps: Any,
) -> None:
    """Add to the voxels what the rays give them, whose row 0 is ``values[entry]``.

    A voxel tries ``taps`` rays, from the row ``height * first_row[0] + first_row[1]``
    rounded down. That row is counted from ``-first_row[2]``, so that it is positive.
    """
    builder, real = emit.builder, values.type.pointee
    sizes = [emit.repeat(share).to(real) for share in shares]
    slope, intercept, margin = map(emit.repeat, first_row)
    start, step = _numbers(emit, packets)
    window_start = _window_starts(emit, packets, *first_row[:2])
    # Lanes beyond a packet are moved to where no ray is.
    beyond = (emit.ramp() + 1.0 - step).at_least(0.0) * 1e9
    padded = emit.at(
        values, builder.sub(entry, builder.fptosi(first_row[2], entry.type))
    )

    def sweep(count: Any, loop: Callable[[Any, Callable[[Any], None]], None]) -> None:
        heights = Variable(start)
        with emit.loop(packets[1]) as index:
            whole = heights.get().times_plus(slope, intercept).truncated()
            own, lowest = heights.get() + beyond, window_start(index)
            heights.set(heights.get() + step)
            rays = whole - emit.repeat(builder.trunc(lowest, INT))
            rows, total = (
                Variable(whole.to(FLOAT) - margin),
                Variable(sizes[0].like(0.0)),
            )

            def tap(number: Any) -> None:
                height = rows.get().times_plus(emit.repeat(spacing), emit.repeat(base))
                weight = (1.0 - abs(height - own)).positive_part().to(real)
                window = Window(emit, emit.at(emit.at(padded, lowest), number))
                total.set(weight.times_plus(window[rays], total.get()))
                rows.set(rows.get() + 1.0)

            loop(count, tap)
            offset = builder.mul(builder.add(packets[0], index), packets[2])
            for place, size in zip(places, sizes, strict=True):
                target = emit.at(emit.at(voxels, place), offset)
                size.times_plus(total.get(), emit.load(target)).store(target)

    def unrolled(count: int, tap: Callable[[Any], None]) -> None:
        for number in range(count):
            tap(number)

    def rolled(count: Any, tap: Callable[[Any], None]) -> None:
        with emit.loop(count) as number:
            tap(number)

    def choose(usual: int, *others: int) -> None:
        with builder.if_else(builder.icmp_signed("==", taps, taps.type(usual))) as ways:
            with ways[0]:
                sweep(usual, unrolled)
            with ways[1]:
                choose(*others) if others else sweep(taps, rolled)

    choose(2, 3)
