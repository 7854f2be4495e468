"""The data of a stack with their masks and noise, read a batch at a time."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from odl_ddirli.core.aliases import StackLike
from odl_ddirli.core.compat import host_array
from odl_ddirli.core.layout import Layout, is_element
from odl_ddirli.core.stack import Stack, is_one_sample, release_pages
from odl_ddirli.noise.model import given_deviations, usable
from odl_ddirli.solvers.result import Result, StopReason


class Slice(NamedTuple):
    """A row of data, which samples count (None for all), and any noise of its own."""

    data: np.ndarray
    used: np.ndarray | None
    deviations: float | np.ndarray | None


class Batch(NamedTuple):
    """Neighbouring slices. One that cannot be read is already its failed result."""

    indices: range
    items: list[Slice | Result]

    @property
    def slices(self) -> list[Slice]:
        return [item for item in self.items if isinstance(item, Slice)]


def failure(error: Exception) -> Result:
    return Result(None, 0, StopReason.FAILED, f"{type(error).__name__}: {error}")


class Slices:
    """A user's ``stack`` and ``noise_std``."""

    def __init__(self, stack: StackLike, noise_std: Any, layout: Layout) -> None:
        self._stack, self._layout = Stack(stack, layout, "stack"), layout
        #: The deviations that hold for all slices, if they are given so.
        self.deviations: float | np.ndarray | None = None
        self._own_noise = None
        if noise_std is None:
            return
        if _has_axis_of_slices(noise_std, layout):
            self._own_noise = self._checked(noise_std)
            return
        try:
            self.deviations = given_deviations(layout, noise_std)
        except ValueError as error:
            if layout.shape is None or _shape(noise_std) != (len(self),):
                raise
            shape = (len(self), *[1] * len(layout.shape))
            raise ValueError(
                f"{error}; for one deviation per slice, reshape it to {shape}"
            ) from None

    def _checked(self, noise_std: Any) -> Any:
        if not isinstance(noise_std, list | tuple) and noise_std.shape[0] == 1:
            noise_std = [host_array(noise_std[:1])[0]] * len(self)
        count, *each = _shape(noise_std)
        fits = all(
            a in (1, b)
            for a, b in zip(each[::-1], (self._layout.shape or ())[::-1], strict=False)
        )
        if count != len(self) or not fits:
            raise ValueError(
                f"`noise_std` has shape {(count, *each)}, but `stack` has {len(self)} "
                f"slices of shape {self._layout.shape}; put the slices on the first "
                "axis of both"
            )
        return noise_std

    def __len__(self) -> int:
        return len(self._stack)

    def read(self, start: int, length: int) -> Batch:
        indices = range(start, min(start + length, len(self)))
        if len(indices) > 1:
            with contextlib.suppress(Exception):
                return Batch(indices, [*self._read(indices)])
        items: list[Slice | Result] = []
        for index in indices:
            try:
                items += self._read(range(index, index + 1))
            except Exception as error:  # Each storage library has errors of its own.
                items.append(failure(error))
        return Batch(indices, items)

    def _read(self, indices: range) -> list[Slice]:
        rows, masks = self._stack.read_masked(indices.start, indices.stop, finite=False)
        slices = []
        for row, (index, own) in enumerate(
            zip(indices, self._noise_of(indices), strict=True)
        ):
            mask = None if masks is None else masks[row]
            deviations = self.deviations if own is None else own
            used = usable(rows[row], mask, deviations, f"stack[{index}]")
            slices.append(Slice(rows[row], used, own))
        return slices

    def _noise_of(self, indices: range) -> list[Any]:
        if self._own_noise is None:
            return [None] * len(indices)
        values = self._own_noise[indices.start : indices.stop]
        if not isinstance(values, list | tuple):
            values = host_array(values)
        deviations = [given_deviations(self._layout, value) for value in values]
        release_pages(self._own_noise)
        return deviations


def _shape(values: Any) -> tuple[int, ...]:
    """Return the shape without reading an array; a list is judged by its first item."""
    if isinstance(values, list | tuple):
        return (len(values), *_shape(values[0])) if values else (0,)
    if is_element(values):
        return Layout(values.space).shape or ()
    return tuple(np.shape(values))


def _has_axis_of_slices(noise_std: Any, layout: Layout) -> bool:
    if layout.shape is not None:
        return len(_shape(noise_std)) == len(layout.shape) + 1
    is_list = isinstance(noise_std, list | tuple) and len(noise_std) > 0
    return is_list and is_one_sample(noise_std[0], layout)
