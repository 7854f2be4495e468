"""Vector instructions for Numba kernels, written with Python's operators.

Code that uses `Vector` runs once, while Numba compiles, and leaves LLVM instructions.
"""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.core.registry import cpu_target
from numba.extending import intrinsic as numba_intrinsic

intrinsic: Any = numba_intrinsic  # Callers omit the first argument, Numba's own.

INT, FLOAT = ir.IntType(32), ir.FloatType()
_REGISTER = ir.VectorType(ir.IntType(8), 16)  # Of NEON.


@functools.cache
def _has(feature: str) -> bool:
    """Whether the processor that Numba compiles for has an extension."""
    triple, _, features = cpu_target.target_context.codegen().magic_tuple()
    if feature == "neon":  # Only the 64-bit kind, which is never missing or listed.
        return triple.split("-")[0] in ("aarch64", "arm64")
    return f"+{feature}" in features.split(",")


def lane_count(itemsize: int) -> int:
    """Return the length of the vectors for numbers of so many bytes."""
    return 16 if itemsize == 4 and _has("avx512f") else 8


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Return zeros that begin on a cache line."""
    memory = np.zeros(math.prod(shape) * dtype.itemsize + 64, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % 64)


@intrinsic
def next_task(typing: Any, counter: Any) -> tuple:
    """Return ``counter[0]`` and increase it, atomically."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(counter)(context, builder, args[0]).data
        return builder.atomic_rmw("add", data, ir.IntType(64)(1), "monotonic")

    return types.int64(counter), generate


@intrinsic
def multiply_add(typing: Any, a: Any, b: Any, c: Any) -> tuple:
    """Return ``a * b + c`` in the type of ``c``, fused where the processor can."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        name = f"llvm.fmuladd.{args[2].type.intrinsic_name}"
        return Emitter(builder, 1).call(name, args[2].type, *args)

    return c(c, c, c), generate


class Emitter:
    """Makes the vectors and loops of one function; all vectors have ``lanes``."""

    def __init__(self, builder: Any, lanes: int) -> None:
        self.builder, self.lanes = builder, lanes

    def repeat(self, scalar: Any) -> "Vector":
        """Return the vector with ``scalar`` in each lane."""
        empty = ir.VectorType(scalar.type, self.lanes)(None)
        first = self.builder.insert_element(empty, scalar, INT(0))
        return Vector(self, self.shuffle(first, first, [0] * self.lanes))

    def ramp(self) -> "Vector":
        """Return 0, 1, 2, ... in single precision."""
        values = np.arange(self.lanes, dtype=float).tolist()
        return Vector(self, ir.VectorType(FLOAT, self.lanes)(values))

    def at(self, pointer: Any, offset: Any) -> Any:
        offset = INT(offset) if isinstance(offset, int) else offset
        return self.builder.gep(pointer, [offset])

    def load(self, pointer: Any) -> "Vector":
        kind = ir.VectorType(pointer.type.pointee, self.lanes).as_pointer()
        return Vector(
            self, self.builder.load(self.builder.bitcast(pointer, kind), align=4)
        )

    def shuffle(self, first: Any, second: Any, indices: Any) -> Any:
        mask = ir.VectorType(INT, len(indices))(list(indices))
        return self.builder.shuffle_vector(first, second, mask)

    def call(self, name: str, returns: Any, *args: Any) -> Any:
        kind = ir.FunctionType(returns, [arg.type for arg in args])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, args)

    @contextlib.contextmanager
    def loop(self, count: Any) -> Iterator[Any]:
        """Repeat what is written inside, and yield the pass, counted from 0."""
        with cgutils.for_range(self.builder, count) as loop:
            yield loop.index
            latch = self.builder.block
        # Unrolling would only lengthen the compilation.
        module = self.builder.module
        wish = module.add_metadata(
            [ir.MetaDataString(module, "llvm.loop.unroll.disable")]
        )
        node = ir.values.MDValue(module, [], name=str(len(module.metadata)))
        node.operands = node, wish
        latch.terminator.set_metadata("llvm.loop", node)


def inner_loop(write: Callable[..., None]) -> Any:
    """Make ``write(emit, sums, ...)`` callable by kernels, as ``write(sums, ...)``.

    It gets arrays as pointers, tuples as lists, and floats in single precision.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def unpack(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.Array):
                return context.make_array(kind)(context, builder, value).data
            if isinstance(kind, types.Tuple | types.UniTuple):
                return list(
                    map(unpack, kind.types, cgutils.unpack_tuple(builder, value))
                )
            single = types.float32 if isinstance(kind, types.Float) else types.int64
            return context.cast(builder, value, kind, single)

        kinds = signature.args[0]
        emit = Emitter(builder, lane_count(kinds[0].dtype.bitwidth // 8))
        write(emit, *unpack(kinds, args[0]))

    def typed(typing: Any, *args: Any) -> tuple:
        return types.void(types.StarArgTuple.from_types(args)), generate

    typed.__name__, typed.__doc__ = write.__name__, inspect.getdoc(write)
    return intrinsic(typed)


def _arithmetic(on_floats: str, on_integers: str) -> Callable:
    def method(self: "Vector", other: Any) -> "Vector":
        name = on_integers if self.element == INT else on_floats
        instruction = getattr(self.emit.builder, name)
        return Vector(self.emit, instruction(self.value, self.like(other).value))

    return method


class Vector:
    """Numbers side by side. Each operation rounds as IEEE 754 says: none is moved."""

    def __init__(self, emit: Emitter, value: Any) -> None:
        self.emit, self.value, self.element = emit, value, value.type.element

    __add__ = _arithmetic("fadd", "add")
    __sub__ = _arithmetic("fsub", "sub")
    __mul__ = _arithmetic("fmul", "mul")
    __truediv__ = _arithmetic("fdiv", "sdiv")

    def __rsub__(self, other: float) -> "Vector":
        return self.like(other) - self

    def __abs__(self) -> "Vector":
        return self._intrinsic("fabs")

    def like(self, other: Any) -> "Vector":
        """Return a vector as it is, and a number as a vector of this type."""
        if isinstance(other, Vector):
            return other
        return Vector(self.emit, self.value.type([other] * self.emit.lanes))

    def times_plus(self, factor: "Vector", term: "Vector") -> "Vector":
        """Return ``self * factor + term``, fused where the processor can."""
        return self._intrinsic("fmuladd", factor, term)

    def at_least(self, bound: float) -> "Vector":
        return self._bounded(">", bound)

    def at_most(self, bound: float) -> "Vector":
        return self._bounded("<", bound)

    def positive_part(self) -> "Vector":
        """Return ``at_least(0)`` in single precision, sparing the busy adders."""
        builder, kind = self.emit.builder, ir.VectorType(INT, self.emit.lanes)
        bits, zero = builder.bitcast(self.value, kind), kind(None)
        kept = builder.select(builder.icmp_signed(">", bits, zero), bits, zero)
        return Vector(self.emit, builder.bitcast(kept, self.value.type))

    def truncated(self) -> "Vector":
        kind = ir.VectorType(INT, self.emit.lanes)
        return Vector(self.emit, self.emit.builder.fptosi(self.value, kind))

    def to(self, element: Any) -> "Vector":
        """Convert integers or single precision to a floating-point type."""
        if element == self.element:
            return self
        builder = self.emit.builder
        convert = builder.sitofp if self.element == INT else builder.fpext
        kind = ir.VectorType(element, self.emit.lanes)
        return Vector(self.emit, convert(self.value, kind))

    def store(self, pointer: Any) -> None:
        builder = self.emit.builder
        target = builder.bitcast(pointer, self.value.type.as_pointer())
        builder.store(self.value, target, align=4)

    def _bounded(self, comparison: str, bound: float) -> "Vector":
        builder, limit = self.emit.builder, self.like(bound).value
        compare = builder.icmp_signed if self.element == INT else builder.fcmp_ordered
        inside = compare(comparison, self.value, limit)
        return Vector(self.emit, builder.select(inside, self.value, limit))

    def _intrinsic(self, name: str, *others: "Vector") -> "Vector":
        name = f"llvm.{name}.v{self.emit.lanes}{self.element.intrinsic_name}"
        values = (vector.value for vector in (self, *others))
        return Vector(self.emit, self.emit.call(name, self.value.type, *values))


class Variable:
    """A vector that changes from one pass of a loop to the next."""

    def __init__(self, start: Vector) -> None:
        self._emit = start.emit
        self._slot = cgutils.alloca_once_value(start.emit.builder, start.value)

    def get(self) -> Vector:
        return Vector(self._emit, self._emit.builder.load(self._slot))

    def set(self, vector: Vector) -> None:
        self._emit.builder.store(vector.value, self._slot)


class Window:
    """Two vectors' worth of an array, in which each lane looks up its own entry.

    Indices wrap around, so none can reach outside. With AVX-512, AVX2 and NEON a
    look-up permutes registers, which is many times faster than a gather from memory.
    """

    def __init__(self, emit: Emitter, pointer: Any) -> None:
        self._emit, self._pointer = emit, pointer
        self._halves = [emit.load(emit.at(pointer, n)).value for n in (0, emit.lanes)]

    @classmethod
    def of(cls, halves: Iterable[Vector]) -> "Window":
        """Return the window on two vectors. The compiler keeps them in registers."""
        low, high = halves
        emit = low.emit
        pointer = cgutils.alloca_once(emit.builder, low.element, 2 * emit.lanes)
        low.store(pointer)
        high.store(emit.at(pointer, emit.lanes))
        return cls(emit, pointer)

    def __getitem__(self, indices: Vector) -> Vector:
        is_single = self._pointer.type.pointee == FLOAT
        if _has("avx512vl") or (_has("avx512f") and self._emit.lanes == 16):
            look_up = self._permute_both
        elif _has("avx2") and is_single:
            look_up = self._permute_each
        elif _has("neon") and is_single:
            look_up = self._permute_bytes
        else:
            look_up = self._load_each
        return Vector(self._emit, look_up(indices))

    def _permute_both(self, indices: Vector) -> Any:
        emit, (low, high), index = self._emit, self._halves, indices.value
        if low.type.element == FLOAT:
            kind = f"ps.{32 * emit.lanes}"
        else:
            kind, wide = "pd.512", ir.VectorType(ir.IntType(64), emit.lanes)
            index = emit.builder.zext(index, wide)
        name = f"llvm.x86.avx512.vpermi2var.{kind}"
        return emit.call(name, low.type, low, index, high)

    def _permute_each(self, indices: Vector) -> Any:
        emit, index = self._emit, indices.value
        low, high = (
            emit.call("llvm.x86.avx2.permps", half.type, half, index)
            for half in self._halves
        )
        half_as_sign = emit.builder.shl(index, indices.like(28).value)
        is_high = emit.builder.icmp_signed("<", half_as_sign, indices.like(0).value)
        return emit.builder.select(is_high, high, low)

    def _permute_bytes(self, indices: Vector) -> Any:
        emit, builder = self._emit, self._emit.builder

        def registers(vector: Any) -> list:
            parts = (emit.shuffle(vector, vector, range(n, n + 4)) for n in (0, 4))
            return [builder.bitcast(part, _REGISTER) for part in parts]

        table = [part for half in self._halves for part in registers(half)]
        wrapped = Vector(emit, builder.and_(indices.value, indices.like(15).value))
        low, high = (
            emit.call("llvm.aarch64.neon.tbl4.v16i8", _REGISTER, *table, part)
            for part in registers((wrapped * 0x04040404 + 0x03020100).value)
        )
        return builder.bitcast(emit.shuffle(low, high, range(32)), self._halves[0].type)

    def _load_each(self, indices: Vector) -> Any:
        emit, builder = self._emit, self._emit.builder
        wrapped = builder.and_(indices.value, indices.like(2 * emit.lanes - 1).value)
        result = self._halves[0].type(None)
        for lane in map(INT, range(emit.lanes)):
            entry = emit.at(self._pointer, builder.extract_element(wrapped, lane))
            result = builder.insert_element(result, builder.load(entry), lane)
        return result
