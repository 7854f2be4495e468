"""Numba kernels that apply `Weights` to 1, 4, 8 or 16 slices at once.

The halves of all slices are the SIMD lanes: they lie side by side in memory, and
every slice goes through the same operations in the same order. Each output is summed
by one task, so neither the batch nor the number of threads changes a bit of it.

``halves`` and ``slices`` are tuples of that length, which makes the two numbers part
of the arguments' types, and constants to the compiler.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from odl_ddirli.tomo.weights import GROUP

_intrinsic: Any = intrinsic  # Callers omit the first argument, which Numba supplies.
_INT = ir.IntType(32)
_AHEAD = 64  # Pixels by which the weights are fetched ahead of their use.


def _kernel(function: Callable) -> Any:
    try:
        return numba.njit(function, nogil=True, cache=True)
    except RuntimeError:  # No folder is writable for the cache.
        return numba.njit(function, nogil=True)


class _Emitter:
    """Writes the vector instructions for a loop over the pixels of one block."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self.builder = builder
        self.values, self.slots, self.table, self.image = (
            context.make_array(kind)(context, builder, array).data
            for kind, array in zip(signature.args[:4], args, strict=False)
        )
        self.real = context.get_data_type(signature.args[3].dtype)
        self.count = args[4]
        self.halves, self.slices = map(len, signature.args[5:])
        self.lanes = self.halves * self.slices

    @contextlib.contextmanager
    def each_pixel(self) -> Iterator[Any]:
        """Repeat what is written inside for each pixel, and point to the pixel."""
        with cgutils.for_range(self.builder, self.count) as loop:
            self.pixel = loop.index
            stride = 2 * self.halves * GROUP
            for line in range(0, stride, 16):
                self.prefetch(self.at(self.values, stride, _AHEAD * stride + line))
            self.prefetch(self.at(self.slots, GROUP, _AHEAD * GROUP))
            yield self.at(self.image, self.lanes, 0)

    def at(self, data: Any, stride: int, offset: int) -> Any:
        """Point to ``data[pixel * stride + offset]``."""
        start = self.builder.mul(self.pixel, self.pixel.type(stride))
        return self.builder.gep(data, [self.builder.add(start, start.type(offset))])

    def slot(self, view: int, stride: int) -> Any:
        """Point into the table at the pixel's slot in one view."""
        slot = self.builder.load(self.at(self.slots, GROUP, view))
        slot = self.builder.zext(slot, self.pixel.type)
        return self.builder.gep(self.table, [self.builder.mul(slot, slot.type(stride))])

    def weights(self, first_view: int, views: int = 1) -> Any:
        """Load the pixel's weights in some views, each repeated for all slices."""
        per_view = 2 * self.halves
        count = per_view * views
        start = self.at(self.values, per_view * GROUP, per_view * first_view)
        vector = self.load(start, count)
        if vector.type.element != self.real:
            vector = self.builder.fpext(vector, ir.VectorType(self.real, count))
        return self.pick(vector, np.arange(count).repeat(self.slices))

    def load(self, pointer: Any, count: int) -> Any:
        kind = ir.VectorType(pointer.type.pointee, count).as_pointer()
        return self.builder.load(self.builder.bitcast(pointer, kind), align=4)

    def store(self, vector: Any, pointer: Any) -> None:
        target = self.builder.bitcast(pointer, vector.type.as_pointer())
        self.builder.store(vector, target, align=4)

    def pick(self, vector: Any, indices: Any, second: Any = None) -> Any:
        mask = ir.Constant(ir.VectorType(_INT, len(indices)), [*map(int, indices)])
        return self.builder.shuffle_vector(vector, second or vector, mask)

    def join(self, parts: list) -> Any:
        while len(parts) > 1:
            both = range(2 * parts[0].type.count)
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [self.pick(low, both, high) for low, high in pairs]
        return parts[0]

    def multiply_add(self, a: Any, b: Any, c: Any) -> Any:
        name = f"llvm.fmuladd.v{a.type.count}{self.real.intrinsic_name}"
        return self.call(name, a.type, a, b, c)

    def prefetch(self, pointer: Any) -> None:
        address = self.builder.bitcast(pointer, cgutils.voidptr_t)
        read_data_into_all_caches = map(_INT, (0, 3, 1))
        self.call(
            "llvm.prefetch.p0", ir.VoidType(), address, *read_data_into_all_caches
        )

    def call(self, name: str, returns: Any, *args: Any) -> Any:
        kind = ir.FunctionType(returns, [arg.type for arg in args])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, args)


def _block_loop(write: Callable[[_Emitter, Any], None]) -> Any:
    """Turn the instructions for one pixel into a function that kernels can call."""

    def generate(*call: Any) -> None:
        emit = _Emitter(*call)
        with emit.each_pixel() as pixel:
            write(emit, pixel)

    def loop(
        typing: Any,
        values: Any,
        slots: Any,
        table: Any,
        image: Any,
        count: Any,
        halves: Any,
        slices: Any,
    ) -> tuple:
        return types.void(values, slots, table, image, count, halves, slices), generate

    return _intrinsic(loop)


@_block_loop
def _scatter(emit: _Emitter, pixel: Any) -> None:
    """``table[slot, tap] += values[view, tap] * pixel`` for all views and taps."""
    twice = emit.join([emit.load(pixel, emit.lanes)] * 2)
    for view in range(GROUP):
        target = emit.slot(view, 2 * emit.lanes)
        total = emit.load(target, 2 * emit.lanes)
        emit.store(emit.multiply_add(emit.weights(view), twice, total), target)


@_block_loop
def _gather(emit: _Emitter, pixel: Any) -> None:
    """``pixel += values[view, tap] * table[slot + tap]`` for all views and taps."""
    lanes, step = emit.lanes, 4 // emit.halves  # Eight weights at a time.
    total = None
    for first in range(0, GROUP, step):
        views = range(first, first + step)
        taps = emit.join([emit.load(emit.slot(v, lanes), 2 * lanes) for v in views])
        weights = emit.weights(first, step)
        if total is None:
            total = emit.builder.fmul(weights, taps)
        else:
            total = emit.multiply_add(weights, taps, total)
    assert total is not None
    while total.type.count > lanes:
        low, high = np.arange(total.type.count).reshape(2, -1)
        total = emit.builder.fadd(emit.pick(total, low), emit.pick(total, high))
    emit.store(emit.builder.fadd(emit.load(pixel, lanes), total), pixel)


@_intrinsic
def _next_task(typing: Any, counter: Any) -> tuple:
    """Return ``counter[0]`` and increase it, atomically."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(counter)(context, builder, args[0]).data
        return builder.atomic_rmw("add", data, ir.IntType(64)(1), "monotonic")

    return types.int64(counter), generate


@_kernel
def interleave(
    rows: np.ndarray,
    runs: np.ndarray,
    length: int,
    target: np.ndarray,
    halves: tuple,
    slices: tuple,
) -> None:
    """Copy run ``runs[n]`` of each row into the lanes of ``target[n]``.

    A run, of ``length`` entries, is a view of a sinogram or a whole image.
    """
    for position, run in enumerate(runs):
        for index in range(min(length, target.shape[1])):
            for half in range(len(halves)):
                entry = np.uintp(run * length + (length - 1 - index if half else index))
                for n in range(len(slices)):
                    target[position, index, half, n] = (
                        rows[n, entry] if n < len(rows) else 0
                    )


@_kernel
def project(
    values: np.ndarray,
    slots: np.ndarray,
    starts: np.ndarray,
    views: np.ndarray,
    cells: int,
    image: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
    counter: np.ndarray,
    halves: tuple,
    slices: tuple,
) -> None:
    """Project groups of views until none is left; ``sums`` is this thread's own."""
    while True:
        group = _next_task(counter)
        if group >= starts.size - 1:
            return
        # The two taps have separate sums: stores that half overlap would stall.
        sums.reshape(-1)[:] = 0
        for block in range(starts[group], starts[group + 1]):
            _scatter(
                values[block], slots[block], sums, image, slots.shape[1], halves, slices
            )
        for member, view in enumerate(views[group * GROUP : (group + 1) * GROUP]):
            taps = sums[member]
            for cell in range(cells):
                for half in range(len(halves)):
                    for n in range(len(slices)):
                        taps[cell + 1, 0, half, n] += taps[cell, 1, half, n]
            for n in range(len(out)):
                row = out[n, view * cells :]
                for cell in range(cells):
                    row[cell] = taps[cell, 0, 0, n]
                    if len(halves) == 2:
                        row[cell] += taps[np.uintp(cells - 1 - cell), 0, 1, n]


@_kernel
def back_project(
    values: np.ndarray,
    slots: np.ndarray,
    starts: np.ndarray,
    views: np.ndarray,
    cells: int,
    sinogram: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
    counter: np.ndarray,
    halves: tuple,
    slices: tuple,
) -> None:
    """Back-project runs of pixels until none is left; ``sums`` is this thread's own."""
    while True:
        first = _next_task(counter) * len(sums)
        count = min(len(sums), slots.shape[1] - first)
        if count <= 0:
            return
        sums.reshape(-1)[:] = 0
        for group in range(starts.size - 1):
            table = sinogram[group * GROUP]
            for block in range(starts[group], starts[group + 1]):
                _gather(
                    values[block, first],
                    slots[block, first],
                    table,
                    sums,
                    count,
                    halves,
                    slices,
                )
        for n in range(len(out)):
            # The first half comes last, for it owns a central pixel.
            for half in range(len(halves) - 1, -1, -1):
                row = out[n, :: -1 if half else 1][first:]
                for pixel in range(count):
                    row[pixel] = sums[pixel, half, n]
