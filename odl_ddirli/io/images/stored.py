"""What all readers share: an array that is described before it is read."""

import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from odl_ddirli.core.files.hdf5 import Place
from odl_ddirli.io.images.spacing import Axis

NOT_NUMERIC = np.dtype(object)


@dataclass(frozen=True)
class Stored:
    """An array as its header describes it. Only ``read`` touches the values."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]
    decoder_bytes: int = 0  # What the decoder will hold: channels, tiles, siblings.
    depth: str = ""  # Pictures of different depths are on different scales.
    axes: tuple[Axis, ...] | None = None
    sample_axis: int = 0
    is_column_first: bool = False
    has_channels: bool = False  # Then ``read`` gives one more axis, the last.
    needs_unit: bool = False  # Whether its steps count only if the space has a `unit`.
    # For frames that differ in them, each one's rows and columns.
    axes_by_frame: tuple[tuple[Axis, Axis], ...] = ()
    places: tuple[Place, ...] = ()  # Of an HDF5 dataset, and then of its sources.
    absence: str = ""  # Why the values, which lie in another file, cannot be read.

    @property
    def float_dtype(self) -> np.dtype:
        return np.promote_types(self.dtype, np.float32)

    @property
    def nbytes(self) -> int:
        size = math.prod(self.shape) * self.float_dtype.itemsize
        return max(size, self.decoder_bytes)

    @property
    def is_picture(self) -> bool:
        return bool(self.depth)

    @property
    def holds_images(self) -> bool:
        # Scalars and vectors are 2-D in MATLAB, so count the axes that extend.
        return self.dtype.kind in "biufc" and sum(n > 1 for n in self.shape) > 1

    @property
    def may_hold_images(self) -> bool:
        return self.holds_images or bool(self.absence and not self.shape)


Files = list[tuple[Path, Stored]]


def rescaled_dtype(dtype: DTypeLike, slope: ArrayLike, shift: ArrayLike) -> np.dtype:
    """Return a type that holds ``slope * value + shift`` without loss."""
    shift = np.asarray(shift)
    is_exact = np.all(np.equal(slope, 1) & (shift % 1 == 0) & (abs(shift) < 2**23))
    return np.promote_types(dtype, np.float32 if is_exact else np.float64)


def check_size(nbytes: int, max_bytes: float) -> None:
    if nbytes > max_bytes:
        raise ValueError(
            f"it claims {nbytes:,} bytes, more than max_bytes={max_bytes:,.0f}; "
            "raise `max_bytes` if that size is right"
        )


def check_length(shape: Sequence[int], nbytes: int, found: int) -> None:
    """Refuse data that are exactly those of wider or taller images than ``shape`` says.

    Its fastest axis comes first. More slices, or other bytes at the end, do no harm.
    """
    *sides, slices = [n for n in shape if n > 1] or [1]
    if found > nbytes and found * slices % nbytes:
        for side in sides:
            if found * side % nbytes == 0:
                raise ValueError(
                    f"it is damaged: its header gives a side of {side}, but its data "
                    f"are those for {found * side // nbytes}"
                )


def check_alike(what: str, named: Sequence[tuple[str, str]], cure: str) -> None:
    """Refuse pairs of (name, value) whose values differ, and say which has which."""
    groups: dict[str, list[str]] = {}
    for name, value in named:
        groups.setdefault(value, []).append(name)
    if len(groups) > 1:
        found = [f"{value} ({listing(names, 3)})" for value, names in groups.items()]
        raise ValueError(f"the images differ in {what}: {listing(found)}; {cure}")


def listing(names: Sequence[str], most: int = 12) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


@contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Turn whatever a decoder raises on bad data into a ValueError with the path."""
    try:
        yield
    except (ImportError, MemoryError, FileNotFoundError, PermissionError):
        raise
    except ValueError as error:
        raise ValueError(f"cannot load {path}: {error}") from error
    except Exception as error:
        raise ValueError(
            f"cannot load {path}: it is damaged or of an unsupported kind "
            f"({type(error).__name__}: {error})"
        ) from error


def inflate(file: BinaryIO, wbits: int = zlib.MAX_WBITS) -> Iterator[bytes]:
    """Yield a deflated stream in blocks, so that its size is never allocated."""
    stream = zlib.decompressobj(wbits)
    while not stream.eof:
        packed = stream.unconsumed_tail or file.read(1 << 16)
        block = stream.decompress(packed, 1 << 18)
        if not (packed or block):
            return
        yield block
