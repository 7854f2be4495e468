"""Numba kernels that apply `Weights` to 1, 4, 8 or 16 slices at once.

The slices are the SIMD *lanes*: they lie side by side in memory, and every lane
goes through the same operations in the same order. Each output is summed by one
task, so neither the batch nor the number of threads changes a bit of it.

``lanes`` is a tuple whose length is the number of lanes: that makes the number
part of the argument's type, and a constant to the compiler.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from odl_ddirli.tomo._weights import GROUP

_INT = ir.IntType(32)
_AHEAD = 32  # Pixels by which the weights are fetched ahead of their use.


def _kernel(function: Callable) -> Any:
    try:
        return numba.njit(function, nogil=True, cache=True)
    except RuntimeError:  # No folder is writable for the cache.
        return numba.njit(function, nogil=True)


class _Emitter:
    """Writes the vector instructions for one pixel of one block."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self.builder = builder
        self.lanes = len(signature.args[-1])
        self._count = args[-2]
        self.values, self.slots, self.table, self.image = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[:4], args, strict=False)
        )
        self.real = context.get_data_type(signature.args[3].dtype)

    @contextlib.contextmanager
    def each_pixel(self) -> Iterator[None]:
        """Repeat what is written inside for every pixel."""
        with cgutils.for_range(self.builder, self._count) as loop:
            self.pixel = loop.index
            self.prefetch(
                self.at(self.values, self.pixel, 2 * GROUP, _AHEAD * 2 * GROUP)
            )
            self.prefetch(self.at(self.slots, self.pixel, GROUP, _AHEAD * GROUP))
            yield

    def prefetch(self, pointer: Any) -> None:
        address = self.builder.bitcast(pointer, cgutils.voidptr_t)
        self.call("llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(3), _INT(1))

    def call(self, name: str, returns: Any, *args: Any) -> Any:
        kind = ir.FunctionType(returns, [arg.type for arg in args])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, args)

    def at(self, data: Any, index: Any, stride: int, offset: int = 0) -> Any:
        start = self.builder.gep(data, [self.builder.mul(index, index.type(stride))])
        return self.builder.gep(start, [index.type(offset)])

    def load(self, pointer: Any, count: int) -> Any:
        vector = ir.VectorType(pointer.type.pointee, count)
        return self.builder.load(
            self.builder.bitcast(pointer, vector.as_pointer()), align=4
        )

    def store(self, vector: Any, pointer: Any) -> None:
        target = self.builder.bitcast(pointer, vector.type.as_pointer())
        self.builder.store(vector, target, align=4)

    def pick(self, vector: Any, indices: Any, second: Any = None) -> Any:
        mask = ir.Constant(ir.VectorType(_INT, len(indices)), [*map(int, indices)])
        return self.builder.shuffle_vector(vector, second or vector, mask)

    def join(self, parts: list) -> Any:
        if len(parts) == 1:
            return parts[0]
        low, high = (
            self.join(parts[: len(parts) // 2]),
            self.join(parts[len(parts) // 2 :]),
        )
        return self.pick(low, range(2 * low.type.count), high)

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        name = f"llvm.fmuladd.v{a.type.count}{self.real.intrinsic_name}"
        return self.call(name, a.type, a, b, c)

    def slot(self, view: int, stride: int) -> Any:
        """Point into the table at the pixel's slot in one view."""
        index = self.builder.load(self.at(self.slots, self.pixel, GROUP, view))
        return self.at(self.table, self.builder.zext(index, self.pixel.type), stride)

    def weights(self, view: int, views: int = 1) -> Any:
        """Load the two weights of some views, each repeated for all lanes."""
        pointer = self.at(self.values, self.pixel, 2 * GROUP, 2 * view)
        vector = self.load(pointer, 2 * views)
        if vector.type.element != self.real:
            vector = self.builder.fpext(vector, ir.VectorType(self.real, 2 * views))
        return self.pick(vector, np.arange(2 * views).repeat(self.lanes))


@intrinsic
def _scatter(typing, values, slots, table, image, count, lanes):  # type: ignore[no-untyped-def]
    """``table[slot, tap] += values[pixel, view, tap] * image[pixel]`` for all views."""

    def generate(*call: Any) -> None:
        emit = _Emitter(*call)
        n = emit.lanes
        with emit.each_pixel():
            value = emit.load(emit.at(emit.image, emit.pixel, n), n)
            twice = emit.join([value, value])
            for view in range(GROUP):
                target = emit.slot(view, 2 * n)
                total = emit.load(target, 2 * n)
                emit.store(emit.multiply_add(emit.weights(view), twice, total), target)

    return types.void(values, slots, table, image, count, lanes), generate


@intrinsic
def _gather(typing, values, slots, table, image, count, lanes):  # type: ignore[no-untyped-def]
    """``image[pixel] += values[pixel, view, tap] * table[slot + tap]``, summed."""

    def generate(*call: Any) -> None:
        emit = _Emitter(*call)
        n, half = emit.lanes, GROUP // 2
        with emit.each_pixel():
            taps = [emit.load(emit.slot(view, n), 2 * n) for view in range(GROUP)]
            low = emit.builder.fmul(emit.weights(0, half), emit.join(taps[:half]))
            total = emit.multiply_add(
                emit.weights(half, half), emit.join(taps[half:]), low
            )
            while (count := total.type.count) > n:
                halves = np.arange(count).reshape(2, -1)
                total = emit.builder.fadd(*(emit.pick(total, part) for part in halves))
            target = emit.at(emit.image, emit.pixel, n)
            emit.store(emit.builder.fadd(emit.load(target, n), total), target)

    return types.void(values, slots, table, image, count, lanes), generate


@intrinsic
def _next_task(typing, counter):  # type: ignore[no-untyped-def]
    """Return ``counter[0]`` and increase it, atomically."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(counter)(context, builder, args[0]).data
        return builder.atomic_rmw("add", data, ir.IntType(64)(1), "monotonic")

    return types.int64(counter), generate


@_kernel
def interleave_images(
    rows: np.ndarray, pixels: np.ndarray, image: np.ndarray, lanes: tuple
) -> None:
    """Copy images into the lanes of ``image``, in stored order."""
    for pixel in range(pixels.size):
        source = np.uintp(pixels[pixel])
        for lane in range(len(lanes)):
            image[pixel, lane] = rows[lane, source] if lane < len(rows) else 0


@_kernel
def interleave_sinograms(
    rows: np.ndarray, views: np.ndarray, cells: int, table: np.ndarray, lanes: tuple
) -> None:
    """Copy sinograms into the lanes of ``table``, in stored order."""
    for position, view in enumerate(views):
        for cell in range(cells):
            source = np.uintp(view * cells + cell)
            slot = np.uintp(position * (cells + 1) + cell)
            for lane in range(len(lanes)):
                table[slot, lane] = rows[lane, source] if lane < len(rows) else 0


@_kernel
def project(
    values: np.ndarray,
    slots: np.ndarray,
    starts: np.ndarray,
    views: np.ndarray,
    pixels: np.ndarray,
    cells: int,
    image: np.ndarray,
    table: np.ndarray,
    out: np.ndarray,
    counter: np.ndarray,
    lanes: tuple,
) -> None:
    """Project groups of views until none is left; ``table`` is this thread's own."""
    while True:
        group = _next_task(counter)
        if group >= starts.size - 1:
            return
        # The two taps have separate sums: stores that half overlap would stall.
        table.reshape(-1)[:] = 0
        for block in range(starts[group], starts[group + 1]):
            _scatter(values[block], slots[block], table, image, pixels.size, lanes)
        for member, view in enumerate(views[group * GROUP : (group + 1) * GROUP]):
            sums = table[member * (cells + 1) :]
            for lane in range(len(out)):
                row = out[lane, view * cells :]
                row[0] = sums[0, 0, lane]
                for cell in range(cells - 1):
                    row[cell + 1] = sums[cell + 1, 0, lane] + sums[cell, 1, lane]


@_kernel
def back_project(
    values: np.ndarray,
    slots: np.ndarray,
    starts: np.ndarray,
    views: np.ndarray,
    pixels: np.ndarray,
    cells: int,
    table: np.ndarray,
    tile: np.ndarray,
    out: np.ndarray,
    counter: np.ndarray,
    lanes: tuple,
) -> None:
    """Back-project tiles until none is left; ``tile`` is this thread's own."""
    while True:
        first = _next_task(counter) * len(tile)
        if first >= pixels.size:
            return
        targets = pixels[first : first + len(tile)]
        tile.reshape(-1)[:] = 0
        for group in range(starts.size - 1):
            sinogram = table[group * GROUP * (cells + 1) :]
            for block in range(starts[group], starts[group + 1]):
                tile_values, tile_slots = values[block, first:], slots[block, first:]
                _gather(tile_values, tile_slots, sinogram, tile, targets.size, lanes)
        for lane in range(len(out)):
            for pixel in range(targets.size):
                out[lane, np.uintp(targets[pixel])] = tile[pixel, lane]
