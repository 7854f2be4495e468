"""Stacks of samples, read a chunk at a time so that they need not fit in memory."""

import mmap
import os
from collections.abc import Iterable, Iterator
from typing import Any, Protocol, runtime_checkable

import numpy as np

from odl_ddirli.core.compat import host_array
from odl_ddirli.core.layout import Layout, is_element
from odl_ddirli.core.running.progress import Advance

CHUNK_BYTES = 32 * 2**20


# None on Windows.
_DROP_PAGES = getattr(mmap, "MADV_DONTNEED", None)


@runtime_checkable
class _Array(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...


def release_pages(array: Any) -> None:
    """Drop a memory map's pages from this process; the file keeps their content."""
    # A copy-on-write map would lose its changes.
    if isinstance(array, np.memmap) and array.mode != "c" and _DROP_PAGES is not None:
        owner: Any = array
        while isinstance(owner, np.ndarray):
            owner = owner.base
        if isinstance(owner, mmap.mmap):
            owner.madvise(_DROP_PAGES)


def is_one_sample(source: Any, layout: Layout) -> bool:
    """Whether ``source`` is a lone value of the space, and not a stack of them."""
    if is_element(source):
        own = Layout(source.space)
        return (own.size, own.shape) == (layout.size, layout.shape)
    if isinstance(source, _Array):
        return tuple(source.shape) == layout.shape
    try:
        layout.entries(source, "sample")
    except (TypeError, ValueError):
        return False
    return True


class Stack:
    """Samples of one space: a list, or any array with the samples on its first axis.

    NumPy arrays, memory maps, and HDF5, Zarr and Dask arrays are only ever sliced.
    A lone sample counts as a stack of one.
    """

    def __init__(self, source: Any, layout: Layout, name: str) -> None:
        self.layout, self.name = layout, name
        if isinstance(source, str | bytes | os.PathLike):
            raise TypeError(f"`{name}` is a path; read it with load_images first")
        if is_one_sample(source, layout):
            source = [source]
        self._is_array = (
            not is_element(source)
            and isinstance(source, _Array)
            and source.dtype != np.dtype(object)
        )
        if self._is_array:
            self._check_shape(tuple(source.shape))
        elif not isinstance(source, Iterable) and not is_element(source):
            raise TypeError(
                f"`{name}` must be an array with the samples on its first axis, or a "
                f"list of elements, got {type(source).__name__}"
            )
        self._source = source if self._is_array else list(source)
        self._count = int(source.shape[0]) if self._is_array else len(self._source)

    def _check_shape(self, shape: tuple[int, ...]) -> None:
        expected = self.layout.shape
        flat = (self.layout.size // self.layout.reals_per_entry,)
        if shape[1:] in (expected, flat):
            return
        if expected is None:
            cure = "the parts of its space differ, so pass a list of elements"
        elif shape[:-1] == expected:
            cure = (
                f"move the samples to the first axis: np.moveaxis({self.name}, -1, 0)"
            )
        elif shape[:0:-1] == expected:
            cure = "the samples look transposed: swap their axes"
        else:
            cure = "put the samples on the first axis, each in the space's shape"
        raise ValueError(
            f"`{self.name}` has shape {shape} but its space has shape {expected}; "
            + cure
        )

    def __len__(self) -> int:
        return self._count

    def read(self, start: int, stop: int, *, dtype: Any = None) -> np.ndarray:
        """Return a copy of the samples ``start:stop`` as rows."""
        rows, mask = self.read_masked(start, stop, dtype=dtype)
        if mask is not None:
            raise ValueError(
                f"`{self.name}[{start + int(np.argmax(mask.any(axis=1)))}]` has masked "
                "entries; fill them or leave the sample out"
            )
        return rows

    def read_masked(
        self, start: int, stop: int, *, dtype: Any = None, finite: bool = True
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Like `read`, but accept masked entries whatever they hold.

        The rows hold 0 there. The mask has their shape and is True there; it is None
        if nothing is masked.
        """
        stop = min(stop, self._count)
        if self._is_array:
            values = host_array(self._source[start:stop]).reshape(stop - start, -1)
        else:
            values = host_array(
                [
                    self.layout.entries(self._source[index], f"{self.name}[{index}]")
                    for index in range(start, stop)
                ]
            )
        values, mask = self.layout.unmask(values)
        rows = self.layout.cast(values, self.name, finite=False, dtype=dtype)
        release_pages(self._source)
        if finite and not (good := np.isfinite(rows).all(axis=1)).all():
            raise ValueError(
                f"`{self.name}[{start + int(np.argmin(good))}]` holds NaN or "
                "infinity; replace those entries or leave the sample out"
            )
        return rows, mask

    @property
    def chunk_length(self) -> int:
        return max(1, CHUNK_BYTES // (8 * self.layout.size))

    def chunks(self, length: int | None = None) -> Iterator[np.ndarray]:
        """Yield all samples, as rows in double precision."""
        length = length or self.chunk_length
        for start in range(0, self._count, length):
            yield self.read(start, start + length, dtype=float)

    def sample(
        self, count: int, rng: np.random.Generator, advance: Advance
    ) -> np.ndarray:
        """Check all samples, and return a random ``count`` of them as rows."""
        is_chosen = np.zeros(self._count, bool)
        is_chosen[rng.choice(self._count, count, replace=False)] = True
        rows = np.empty((count, self.layout.size), self.layout.dtype)
        seen = filled = 0
        for chunk in self.chunks():
            chosen = chunk[is_chosen[seen : seen + len(chunk)]]
            rows[filled : filled + len(chosen)] = chosen
            seen, filled = seen + len(chunk), filled + len(chosen)
            advance(len(chunk))
        return rows

    def require_samples(self, minimum: int = 1) -> "Stack":
        if self._count < minimum:
            raise ValueError(
                f"`{self.name}` has {self._count} samples; give at least {minimum}"
            )
        return self


def paired_stacks(
    inputs: Any, outputs: Any, domain: Layout, range: Layout
) -> tuple[Stack, Stack]:
    """Return training inputs and their outputs, of which there must be as many."""
    images = Stack(inputs, domain, "inputs").require_samples()
    data = Stack(outputs, range, "outputs")
    if len(images) != len(data):
        raise ValueError(
            f"`inputs` has {len(images)} samples but `outputs` has {len(data)}; "
            "give one output for each input"
        )
    return images, data


def training_pairs(
    inputs: Any, outputs: Any, domain: Any, range: Any
) -> tuple[Stack, Stack]:
    """Check the arguments that all learned operators share."""
    source, target = Layout(domain, "domain"), Layout(range, "range")
    source.require_inner_product("domain")
    target.require_inner_product("range")
    return paired_stacks(inputs, outputs, source, target)
