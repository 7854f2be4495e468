"""Conversion between ODL elements and flat real arrays.

Inside the package an element is one *row*: the entries of all its parts, one after
another, with complex numbers as (real, imaginary) pairs. A batch is a 2-D array of
rows. Product, complex, weighted and PyTorch spaces thus need no code of their own
elsewhere.
"""

import functools
import itertools
from collections.abc import Iterator, Sized
from typing import Any, NamedTuple

import numpy as np
import odl

from odl_ddirli.core.compat import (
    LinearSpaceElement,
    TensorSpace,
    host_array,
    numpy_dtype,
    to_numpy,
    weightings,
)
from odl_ddirli.core.partitions import even_axes

# Sums of single-precision squares outside this range have lost their digits.
_SAFE_SUMS = (1e-25, 1e35)


class Grid(NamedTuple):
    """A stretch of a row that is an array, and the axes that run through space."""

    entries: slice
    shape: tuple[int, ...]
    axes: tuple[int, ...]
    #: For each of those axes, the length of a cell over that of the shortest side.
    cell_sides: tuple[float, ...] = ()


def thinned(rows: np.ndarray) -> np.ndarray:
    """Return enough entries of each row for a quantile, at an odd stride."""
    return rows[:, :: 1 + 2 * (rows.shape[1] // 2**17)]


def is_element(value: Any) -> bool:
    return isinstance(value, LinearSpaceElement)


def leaves(tree: Any) -> Iterator[Any]:
    """Yield the tensor parts of a possibly nested product space or element."""
    if isinstance(tree.space if is_element(tree) else tree, odl.ProductSpace):
        for part in tree:
            yield from leaves(part)
    else:
        yield tree


def own_weight(space: Any) -> Any:
    """Return the constant or array in ``space.weighting``; None for other kinds."""
    if isinstance(space.weighting, weightings.ConstWeighting):
        return space.weighting.const
    if isinstance(space.weighting, weightings.ArrayWeighting):
        return host_array(space.weighting.array)
    return None


def _exponents(space: Any) -> Iterator[float]:
    yield float(space.exponent)
    if isinstance(space, odl.ProductSpace):
        for part in space:
            yield from _exponents(part)


def _own_norm(element: Any) -> float:
    space = element.space
    weight = own_weight(space)
    # ODL would ask the parts for an inner product, which they may not have.
    if isinstance(space, odl.ProductSpace) and space.exponent == 2:
        squares = np.square([_own_norm(part) for part in element])
        if weight is not None:
            return float(np.sqrt(np.sum(weight * squares)))
    return float(element.norm())


def _leaf_weights(space: Any) -> Iterator[Any]:
    """Yield the weights of `space.inner` for each tensor part; None if not diagonal."""
    weight = own_weight(space)
    if isinstance(space, odl.ProductSpace):
        for index, part in enumerate(space):
            for inner in _leaf_weights(part):
                if weight is None or inner is None:
                    yield None
                else:
                    yield inner * float(weight[index] if np.ndim(weight) else weight)
        return
    if weight is not None and np.ndim(weight):
        weight = np.asarray(weight).real.astype(float)
    scales_edges = (
        isinstance(space, odl.DiscretizedSpace)
        and space.is_uniform
        and not space.is_uniformly_weighted
    )
    if weight is not None and scales_edges:
        weight = weight * np.ones(space.shape)
        for axis, fractions in enumerate(space.partition.boundary_cell_fractions):
            for edge, fraction in zip((0, -1), fractions, strict=True):
                if not np.isclose(fraction, 1):
                    np.moveaxis(weight, axis, 0)[edge] *= fraction
    yield weight


def _same_partition(first: Any, second: Any) -> bool:
    """Compare two parts' grids; a part without a grid matches any."""
    if not all(isinstance(part, odl.DiscretizedSpace) for part in (first, second)):
        return True
    tolerance = 1e-6 * float(np.max(first.partition.extent))
    return first is second or first.partition.approx_equals(second.partition, tolerance)


def _cell_sides(space: Any) -> tuple[float, ...]:
    shape = np.array(space.shape)
    if not isinstance(space, odl.DiscretizedSpace) or shape.max() == 1:
        return (1.0,) * len(shape)
    sides = np.where(even_axes(space.partition), space.cell_sides, 0)
    sides = np.where(sides > 0, sides, space.partition.extent / shape)
    return tuple(
        np.where(shape > 1, sides / sides[shape > 1].min(), 1).round(6).tolist()
    )


def _shape_of(space: Any) -> tuple[int, ...] | None:
    if not isinstance(space, odl.ProductSpace):
        # Unlike tuple(map(...)), this leaves nothing behind in Python's free lists.
        return (*map(int, space.shape),)
    first, *others = {_shape_of(part) for part in space}
    return None if others or first is None else (len(space), *first)


# Not nested in its caller: a recursive closure is a cycle, which would keep the arrays.
def _built(space: Any, arrays: Iterator[np.ndarray]) -> Any:
    if isinstance(space, odl.ProductSpace):
        return space.element([_built(part, arrays) for part in space])
    return space.element(np.array(next(arrays), numpy_dtype(space)))


def plain_inner(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the sum of products of each pair of rows, in double precision."""
    with np.errstate(over="ignore", invalid="ignore"):
        sums = (first[:, None, :] @ second[:, :, None]).ravel().astype(float)
    if all(_SAFE_SUMS[0] < abs(s) < _SAFE_SUMS[1] for s in sums.tolist()):
        return sums
    return np.einsum("ij,ij->i", first, second, dtype=float)


class Layout:
    """How the elements of one space map to rows."""

    def __init__(self, space: Any, name: str = "space") -> None:
        self.space = space
        self.parts = list(leaves(space))
        if not self.parts or not all(
            isinstance(part, TensorSpace) and numpy_dtype(part).kind in "fc"
            for part in self.parts
        ):
            raise TypeError(
                f"`{name}` must be an ODL space of real or complex floating-point "
                f"arrays, such as odl.rn or odl.uniform_discr, got {space!r}"
            )
        self.entry_dtype = np.result_type(*[numpy_dtype(part) for part in self.parts])
        self.is_complex = self.entry_dtype.kind == "c"
        self.dtype = np.finfo(self.entry_dtype).dtype
        self._shapes = [(*map(int, part.shape),) for part in self.parts]
        ends = [0, *itertools.accumulate(int(part.size) for part in self.parts)]
        self._entries = [slice(*pair) for pair in zip(ends, ends[1:], strict=False)]
        self.reals_per_entry = 2 if self.is_complex else 1
        self.size: int = ends[-1] * self.reals_per_entry
        self._exponents = list(_exponents(space))
        #: Whether `norm` is the root of `inner`, which takes the exponent 2.
        self.has_inner_product = set(self._exponents) == {2}

    @functools.cached_property
    def shape(self) -> tuple[int, ...] | None:
        """The shape of an element as one array; None if its parts differ."""

        return _shape_of(self.space)

    @functools.cached_property
    def grids(self) -> list[Grid]:
        """The row as arrays: one for equal parts, otherwise one per part."""
        pair = (2,) * self.is_complex
        if self.shape is not None:
            rank = len(self.shape)
            axes = tuple(range(rank - len(self._shapes[0]), rank))
            sides = _cell_sides(self.parts[0])
            return [Grid(slice(0, self.size), self.shape + pair, axes, sides)]
        return self.part_grids

    @functools.cached_property
    def part_grids(self) -> list[Grid]:
        """The row as one array for each part."""
        pair, step = (2,) * self.is_complex, self.reals_per_entry
        return [
            Grid(
                slice(step * entries.start, step * entries.stop),
                shape + pair,
                tuple(range(len(shape))),
                _cell_sides(part),
            )
            for entries, shape, part in zip(
                self._entries, self._shapes, self.parts, strict=True
            )
        ]

    @functools.cached_property
    def weights(self) -> float | np.ndarray | None:
        """The weight of each real entry's square in `norm`; None for other norms."""
        return self._pairing if self.has_inner_product else None

    @functools.cached_property
    def _pairing(self) -> float | np.ndarray | None:
        """The weight per real entry in `inner`; None if that is not diagonal."""
        weights = list(_leaf_weights(self.space))
        if any(weight is None for weight in weights):
            return None
        if all(np.ndim(weight) == 0 and weight == weights[0] for weight in weights):
            return float(weights[0])
        full = map(np.broadcast_to, weights, self._shapes)
        return np.concatenate([part.ravel() for part in full]).repeat(
            self.reals_per_entry
        )

    @functools.cached_property
    def mean_weight(self) -> float:
        weights = self.diagonal_weights("space")
        return float(weights.mean() if weights.strides[0] else weights[0])

    def diagonal_weights(self, name: str) -> np.ndarray:
        """Return the weights of `inner` in full, for work that cannot do without."""
        if self._pairing is None:
            raise TypeError(
                f"`{name}` has a custom or matrix inner product; use a space with "
                "constant or array weights"
            )
        return np.broadcast_to(self._pairing, self.size)

    def require_inner_product(self, name: str) -> None:
        """Refuse an exponent other than 2, for work that rests on least squares."""
        if not self.has_inner_product:
            exponent = next(p for p in self._exponents if p != 2)
            raise ValueError(
                f"`{name}` has exponent {exponent:g}, and so no inner product, which "
                "this method needs; build the space with exponent=2"
            )

    def require_writable(self, element: Any, name: str) -> None:
        """Refuse an element that `write` cannot fill."""
        for part in leaves(element):
            if part.space.impl == "numpy":
                is_writable = to_numpy(part).flags.writeable
            else:
                is_writable = not part.data.requires_grad and all(
                    step or length == 1
                    for step, length in zip(part.data.stride(), part.shape, strict=True)
                )
            if not is_writable:
                raise ValueError(
                    f"`{name}` is read-only but receives the result; pass {name}.copy()"
                    + ("" if part.space.impl == "numpy" else ", without gradients")
                )

    def same_entries(self, other: "Layout") -> bool:
        """Whether a row means the same here and there, up to precision and weights."""
        return (
            self._shapes == other._shapes
            and self.is_complex == other.is_complex
            and all(map(_same_partition, self.parts, other.parts))
        )

    def matches(self, other: "Layout") -> bool:
        """Whether two spaces are equal up to precision.

        ODL 0.8 compares array weights by identity, so ``==`` fails after loading.
        """
        if not self.same_entries(other):
            return False
        if self._pairing is None or other._pairing is None:
            return self.space == other.space
        return set(self._exponents) == set(other._exponents) and np.allclose(
            self._pairing, other._pairing, rtol=1e-6, atol=0
        )

    def zeros(self, count: int = 1) -> np.ndarray:
        return np.zeros((count, self.size), self.dtype)

    def inner(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the real inner product of each pair of rows, in double precision.

        Under an exponent other than 2 it is the weighted sum of products that ODL's
        adjoints refer to. A step size needs that one, and not `norm`.
        """
        weights = self._pairing
        if weights is None:
            pairs = zip(
                map(self.element, first), map(self.element, second), strict=True
            )
            return np.array([complex(a.inner(b)).real for a, b in pairs])
        if not isinstance(weights, float):
            return np.einsum("ij,ij,j->i", first, second, weights)
        return weights * plain_inner(first, second)

    def norm(self, rows: np.ndarray) -> np.ndarray:
        """Return the space's own norm of each row."""
        if self.has_inner_product:
            return np.sqrt(self.inner(rows, rows))
        return np.array([_own_norm(self.element(row)) for row in rows])

    def _views(self, row: np.ndarray) -> list[np.ndarray]:
        entries = np.ascontiguousarray(row, self.dtype).view(self.entry_dtype)
        return [
            entries[where].reshape(shape)
            for where, shape in zip(self._entries, self._shapes, strict=True)
        ]

    def array(self, row: np.ndarray) -> Any:
        """Return a copy as a shaped array, or a list of them for unequal parts."""
        copy = np.array(row, self.dtype)
        if self.shape is None:
            return self._views(copy)
        return copy.view(self.entry_dtype).reshape(self.shape)

    def element(self, row: np.ndarray) -> Any:
        """Return a new element that shares no memory with ``row``."""
        arrays = iter(self._views(row))

        return _built(self.space, arrays)

    def read(self, element: Any, out: np.ndarray) -> None:
        """Copy an element of this space into the contiguous row ``out``."""
        for view, part in zip(self._views(out), leaves(element), strict=True):
            view[...] = to_numpy(part)

    def write(self, row: np.ndarray, element: Any) -> None:
        """Copy ``row`` into an existing element of this space."""
        for view, part in zip(self._views(row), leaves(element), strict=True):
            if part.space.impl == "numpy":
                to_numpy(part)[...] = view
            else:
                part.data[...] = part.space.element(view.copy()).data

    def row(self, value: Any, name: str, *, finite: bool = True) -> np.ndarray:
        """Check a user's element or array, and return a copy as a row."""
        entries = self.entries(value, name)
        refuse_mask(entries, name)
        return self.cast(entries, name, finite=finite)

    def masked_row(
        self, value: Any, name: str, *, finite: bool = True
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Like `row`, but accept masked entries whatever they hold.

        The row holds 0 there. The mask has the row's shape and is True there; it is
        None if nothing is masked.
        """
        entries, mask = self.unmask(self.entries(value, name))
        return self.cast(entries, name, finite=finite), mask

    def unmask(self, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return entries with 0 under their mask, and the mask per real entry."""
        if not np.ma.is_masked(entries):
            return np.ma.getdata(entries), None
        mask = np.ma.getmaskarray(entries).repeat(self.reals_per_entry, axis=-1)
        return np.ma.filled(entries, 0), mask

    def entries(self, value: Any, name: str) -> np.ndarray:
        """Check the shape of a user's value, and return it flat, with any mask."""
        parts = [part.ravel() for part in _checked_arrays(self.space, value, name)]
        is_masked = any(map(np.ma.is_masked, parts))
        return (
            np.ma.concatenate(parts)
            if is_masked
            else np.concatenate([np.ma.getdata(part) for part in parts])
        )

    def arrays_of(self, value: Any, name: str) -> list[np.ndarray]:
        """Check the shape of a user's element or array, and return its parts."""
        parts = list(_checked_arrays(self.space, value, name))
        for part in parts:
            refuse_mask(part, name)
        return [np.ma.getdata(part) for part in parts]

    def cast(
        self, values: np.ndarray, name: str, *, finite: bool = True, dtype: Any = None
    ) -> np.ndarray:
        """Check a user's entries, and return a copy with the last axis as a row."""
        if values.dtype.kind not in "biufc":
            raise TypeError(f"`{name}` must hold numbers, got dtype {values.dtype}")
        if values.dtype.kind == "c" and not self.is_complex:
            raise TypeError(
                f"`{name}` is complex but its space is real; pass the real part, or "
                "use a complex space"
            )
        real = np.dtype(dtype or self.dtype)
        target = np.result_type(real, np.complex64) if self.is_complex else real
        with np.errstate(over="ignore"):
            rows = np.array(values, target, order="C").view(real)
        if finite and not np.isfinite(rows).all():
            raise ValueError(
                f"`{name}` holds NaN or infinity, or values too large for {real}; "
                "replace or rescale those entries"
            )
        return rows


def refuse_mask(values: np.ndarray, name: str) -> None:
    if np.ma.is_masked(values):
        raise ValueError(f"`{name}` has masked entries; fill them, or mask in `op`")


def _checked_arrays(space: Any, value: Any, name: str) -> Iterator[np.ndarray]:
    if isinstance(space, odl.ProductSpace):
        count = len(value) if isinstance(value, Sized) else None
        if count != len(space):
            raise ValueError(
                f"`{name}` must have {len(space)} parts, one for each part of {space!r}"
            )
        for part, part_value in zip(space, value, strict=True):
            yield from _checked_arrays(part, part_value, name)
        return
    tensor = is_element(value) and not isinstance(value.space, odl.ProductSpace)
    try:
        array = host_array(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise TypeError(
            f"`{name}` must be an ODL element or an array of shape {space.shape}"
        ) from error
    if array.dtype.kind not in "biufc":
        raise TypeError(
            f"`{name}` must be an ODL element or an array of numbers, got "
            f"{type(value).__name__}"
        )
    if array.shape != tuple(space.shape):
        transposed = array.shape[::-1] == tuple(space.shape)
        cure = "it looks transposed: pass its `.T`" if transposed else "reshape it"
        raise ValueError(
            f"`{name}` has shape {array.shape} but its space has shape "
            f"{tuple(space.shape)}; {cure}"
        )
    if tensor and not _same_partition(space, value.space):
        raise ValueError(
            f"`{name}` lives on another grid, {value.space!r}, than {space!r}; if its "
            "values belong there all the same, pass its `.asarray()`"
        )
    yield array
