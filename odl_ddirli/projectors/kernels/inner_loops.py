"""The two innermost loops of the projector, in vector instructions.

A ray meets a row at the *position* ``start + row * slope``, and its weight for a pixel
depends on the distance from there. Both loops round the position in the same way, and
the distance is exact, so their weights are equal bit for bit.

``rays`` is a tuple of tables: ``(starts,)`` for a parallel beam, whose ``slope`` is an
argument, and ``(starts, slopes, 1 / |slopes|)`` for a fan. ``slices`` is a tuple whose
length is the number of slices, which makes that a constant to the compiler.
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

FRACTION_BITS = 32  # Of the fixed-point numbers that place a window in a row.


def _excess(inside: Vector, steepness: Vector) -> Vector:
    """Return by how much more than half of a fan's ray in a row is in a pixel.

    The ray meets the row's middle so far ``inside`` the pixel's edge.
    """
    return (inside * steepness).at_least(-0.5).at_most(0.5)


@inner_loop
def follow_packet(
    emit: Emitter,
    sums: Any,
    place: Any,
    image: Any,
    pitch: Any,
    rays: list,
    entry: Any,
    slope: Any,
    rows: list,
    window: list,
    levels: Any,
    slices: list,
) -> None:
    """Add to ``sums[place:]`` what the rays from ``entry`` on meet in some rows.

    ``rows`` is the first and their number. The window of a row starts at the column
    ``window[0] + row * window[1]``.
    """
    builder, real = emit.builder, sums.type.pointee
    start, *fan = (emit.load(emit.at(table, entry)) for table in rays)
    slope = fan[0] if fan else emit.repeat(slope)
    targets = [
        emit.at(emit.at(sums, place), n * emit.lanes) for n in range(2 * len(slices))
    ]
    totals = [Variable(emit.load(target)) for target in targets]
    with emit.loop(rows[1]) as index:
        row = builder.add(rows[0], index)
        column = builder.add(window[0], builder.mul(row, window[1]))
        column = builder.ashr(column, column.type(FRACTION_BITS))
        position = emit.repeat(builder.load(emit.at(levels, row))).times_plus(
            slope, start
        )
        whole = position.truncated()
        fraction = position - whole.to(FLOAT)
        if fan:
            excess = _excess(fraction - 0.5, fan[1])
            weights = 0.5 - excess, excess + 0.5
        else:
            weights = 1.0 - fraction, fraction
        left = whole - emit.repeat(builder.trunc(column, INT))
        line = builder.mul(builder.mul(row, row.type(len(slices))), pitch)
        pointer = emit.at(image, builder.add(line, column))
        for pair in zip(totals[::2], totals[1::2], strict=True):
            pixels = Window(emit, pointer)
            for total, weight, at in zip(pair, weights, (left, left + 1), strict=True):
                total.set(weight.to(real).times_plus(pixels[at], total.get()))
            pointer = emit.at(pointer, pitch)
    for total, target in zip(totals, targets, strict=True):
        total.get().store(target)


@inner_loop
def fill_tile(
    emit: Emitter,
    sums: Any,
    place: Any,
    values: Any,
    pitch: Any,
    rays: list,
    entry: Any,
    slope: Any,
    corner: list,
    top: list,
    bottom: list,
    taps: Any,
    levels: Any,
    slices: list,
) -> None:
    """Add to ``sums[place:]`` what a window of rays gives a square tile of pixels.

    The tile's first pixel is at ``corner``. Each pixel tries ``taps`` rays, from the
    one that ``top / bottom`` numbers; those count rows and columns within the tile.
    """
    builder, real, ramp = emit.builder, sums.type.pointee, emit.ramp()
    starts, *fan = (Window(emit, emit.at(table, entry)) for table in rays)
    windows, pointer = [], emit.at(values, entry)
    for _ in slices:
        windows.append(Window(emit, pointer))
        pointer = emit.at(pointer, pitch)
    rows, columns = emit.at(levels, corner[0]), emit.load(emit.at(levels, corner[1]))

    def affine(form: list, row: Vector) -> Vector:
        by_row, by_column, constant = map(emit.repeat, form)
        return row.times_plus(by_row, ramp.times_plus(by_column, constant))

    def weight_of(ray: Vector, row: Vector) -> Vector:
        position = row.times_plus(
            fan[0][ray] if fan else emit.repeat(slope), starts[ray]
        )
        distance = abs(position - columns)
        if fan:
            return _excess(0.5 - distance, fan[1][ray]) + 0.5
        return (1.0 - distance).positive_part()

    def first_rays(index: Any) -> Vector:
        row = emit.repeat(builder.load(emit.at(levels, index)))
        number = affine(top, row) / affine(bottom, row) if fan else affine(top, row)
        return number.truncated()

    def sweep(each_tap: Callable[[Callable[[], None]], None]) -> None:
        coming = Variable(first_rays(0))  # A row ahead, which hides the delay.
        with emit.loop(place.type(emit.lanes)) as index:
            row = emit.repeat(builder.load(emit.at(rows, index)))
            ray = Variable(coming.get())
            coming.set(first_rays(builder.add(index, index.type(1))))
            line = builder.mul(index, index.type(len(slices) * emit.lanes))
            line = emit.at(sums, builder.add(place, line))
            targets = [emit.at(line, n * emit.lanes) for n in range(len(slices))]
            totals = [Variable(emit.load(target)) for target in targets]

            def tap() -> None:
                weight = weight_of(ray.get(), row).to(real)
                for total, window in zip(totals, windows, strict=True):
                    total.set(weight.times_plus(window[ray.get()], total.get()))
                ray.set(ray.get() + 1)

            each_tap(tap)
            for total, target in zip(totals, targets, strict=True):
                total.get().store(target)

    def twice(tap: Callable[[], None]) -> None:
        tap()
        tap()

    def in_a_loop(tap: Callable[[], None]) -> None:
        with emit.loop(taps):
            tap()

    is_usual = builder.icmp_signed("==", taps, taps.type(2))
    with builder.if_else(is_usual) as (usual, otherwise):
        with usual:
            sweep(twice)
        with otherwise:
            sweep(in_a_loop)
