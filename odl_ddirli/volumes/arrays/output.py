"""The array ``out``, which takes the images as they finish."""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np

from odl_ddirli.core.layout import Layout
from odl_ddirli.core.stack import release_pages
from odl_ddirli.volumes.arrays import storage
from odl_ddirli.volumes.arrays.overlap import overlap


@runtime_checkable
class Writable(Protocol):
    """A NumPy array, a memory map, or an HDF5 or Zarr array."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> Any: ...

    def __setitem__(self, index: slice, values: np.ndarray, /) -> None: ...


def check_out(
    out: Writable,
    wanted: tuple,
    why: str,
    dtype: np.dtype,
    sources: Mapping[str, object],
) -> None:
    """``sources`` are the arguments that it must not overwrite."""
    found = tuple(out.shape) if isinstance(out, Writable) else type(out).__name__
    if found != wanted:
        raise ValueError(
            f"`out` must be an array of shape {wanted}, {why}, got {found}"
        )
    if storage.is_instance(out, "torch", "Tensor"):
        raise TypeError("`out` is a tensor; pass a NumPy array, such as `out.numpy()`")
    if not np.can_cast(dtype, out.dtype, "same_kind"):
        raise TypeError(
            f"`out` has dtype {out.dtype}, which cannot hold the images; create "
            f"it with dtype {dtype}"
        )
    if not storage.is_writable(out):
        raise ValueError(
            "`out` cannot be written; pass a NumPy array, or a memory map, HDF5 "
            "or Zarr array that is open for writing"
        )
    for name, source in sources.items():
        if overlap(out, source):
            raise ValueError(
                f"`out` is `{name}` itself, or overlaps it; write to a separate array"
            )


class Output:
    """A checked ``out`` for a stack."""

    def __init__(
        self, out: Writable, count: int, layout: Layout, sources: Mapping[str, object]
    ) -> None:
        self._out: Any = out
        self._layout = layout
        wanted = (count, *(layout.shape or ["?"]))
        check_out(out, wanted, "one image per slice", layout.entry_dtype, sources)
        self.location = storage.location(out)

    def place(self, index: int) -> str:
        """Return a name for where an image lies, the same in any view of the array."""
        if isinstance(self._out, np.ndarray):
            return f"byte{storage.first_byte(self._out[index : index + 1])}"
        return f"slice{index}"

    def read(self, indices: range) -> np.ndarray:
        images = np.array(self._out[indices.start : indices.stop])
        release_pages(self._out)
        return images

    def write(self, indices: range, rows: list[np.ndarray | None]) -> None:
        """Write the images through to the file; a slice that failed becomes NaN."""
        missing = np.full(self._layout.size, np.nan)
        images = [self._layout.array(missing if row is None else row) for row in rows]
        self._out[indices.start : indices.stop] = np.stack(images)
        storage.flush(self._out)
        release_pages(self._out)
