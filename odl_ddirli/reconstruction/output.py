"""Writing images to ``out``, with a journal from which a killed run goes on."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from odl_ddirli.core.archive import Arrays, read_archive, write_archive
from odl_ddirli.core.fingerprint import digest
from odl_ddirli.core.layout import Layout
from odl_ddirli.core.stack import release_pages
from odl_ddirli.io.files import decode_result, encode_result
from odl_ddirli.solvers.result import Result


def _location(array: Any) -> str | None:
    """Return a path that is the array's own, if it lives on this machine's disk."""
    if isinstance(array, np.memmap):
        return array.filename and str(array.filename)
    if hasattr(array, "file") and os.path.isfile(array.file.filename):
        return os.path.abspath(array.file.filename) + array.name.replace("/", ".")
    store = getattr(array, "store", None)
    root = getattr(store, "root", None) or getattr(store, "path", None)
    if root is not None and os.path.isdir(root):
        return os.path.abspath(root) + f".{array.path}".replace("/", ".").rstrip(".")
    return None


def _overlap(first: Any, second: Any) -> bool:
    places = [(_location(a), getattr(a, "offset", 0)) for a in (first, second)]
    if first is second or (places[0][0] and places[0] == places[1]):
        return True
    in_memory = isinstance(first, np.ndarray) and isinstance(second, np.ndarray)
    return in_memory and np.may_share_memory(first, second)


class Output:
    """An array that takes the images, a batch at a time.

    A journal entry is written after its images have reached the file. It counts only
    while the settings, the data and the images in ``out`` are what it saw, so a stale
    journal does no harm.
    """

    def __init__(
        self, out: Any, journal: Any, count: int, layout: Layout, source: Any
    ) -> None:
        self._out, self._layout = out, layout
        if layout.shape is None or tuple(getattr(out, "shape", ())) != (
            count,
            *layout.shape,
        ):
            raise ValueError(
                f"`out` must be an array of shape {(count, *(layout.shape or ['?']))}, "
                f"one image per slice, got {getattr(out, 'shape', type(out).__name__)}"
            )
        if not np.can_cast(layout.entry_dtype, out.dtype, "same_kind"):
            raise TypeError(
                f"`out` has dtype {out.dtype}, which cannot hold the images; create "
                f"it with dtype {layout.entry_dtype}"
            )
        if (
            hasattr(out, "dask")
            or getattr(out, "read_only", False)
            or getattr(out, "mode", None) == "c"
            or getattr(getattr(out, "file", None), "mode", None) == "r"
            or not getattr(getattr(out, "flags", None), "writeable", True)
        ):
            raise ValueError(
                "`out` cannot be written; pass a NumPy array, or a memory map, HDF5 "
                "or Zarr array that is open for writing"
            )
        location = _location(out)
        if _overlap(out, source):
            raise ValueError("`out` is `stack` itself; write to a separate array")
        if journal is None and location:
            journal = location + ".journal"
        self._folder = None if journal is None else Path(journal)
        if self._folder is not None:
            try:
                self._folder.mkdir(exist_ok=True)
            except OSError as error:
                raise ValueError(
                    f"`journal` {self._folder} cannot be made ({error}); name a folder "
                    "that can"
                ) from error

    def _written(self, start: int, count: int) -> str:
        images = digest(np.asarray(self._out[start : start + count]))
        release_pages(self._out)
        return images

    def finished(self, start: int, count: int, inputs: str) -> list[Result] | None:
        """Return the results of a batch that an earlier run completed."""
        if self._folder is None:
            return None
        try:
            header, arrays = read_archive(self._folder / f"{start}.npz")
        except (FileNotFoundError, ValueError):
            return None
        if (header.get("inputs"), header.get("images")) != (
            inputs,
            self._written(start, count),
        ):
            return None
        return [
            decode_result(entry, arrays, f"{index}.")
            for index, entry in enumerate(header["results"])
        ]

    def write(self, start: int, rows: list[np.ndarray | None]) -> None:
        """Write the images; a slice that failed becomes NaN."""
        missing = np.full(self._layout.size, np.nan)
        images = [self._layout.array(missing if row is None else row) for row in rows]
        self._out[start : start + len(rows)] = np.stack(images)
        if hasattr(self._out, "flush"):
            getattr(self._out, "file", self._out).flush()
        release_pages(self._out)

    def record(self, start: int, inputs: str, results: list[Result]) -> None:
        if self._folder is None:
            return
        arrays: Arrays = {}
        header = {
            "kind": "journal",
            "inputs": inputs,
            "images": self._written(start, len(results)),
            "results": [
                encode_result(r, arrays, f"{i}.") for i, r in enumerate(results)
            ],
        }
        write_archive(self._folder / f"{start}.npz", header, arrays)
