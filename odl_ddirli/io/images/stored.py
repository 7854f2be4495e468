"""What all readers share: an array that is described before it is read."""

import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

BLOCK_BYTES = 1 << 20


@dataclass(frozen=True)
class Stored:
    """An array as its header describes it. Only ``read`` touches the values."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]
    decoder_bytes: int = 0  # What the decoder will hold: channels, tiles, siblings.
    depth: str = ""  # Pictures of different depths are on different scales.

    @property
    def float_dtype(self) -> np.dtype:
        return np.promote_types(self.dtype, np.float32)

    @property
    def nbytes(self) -> int:
        return max(
            math.prod(self.shape) * self.float_dtype.itemsize, self.decoder_bytes
        )


def check_size(nbytes: int, max_bytes: float) -> None:
    if nbytes > max_bytes:
        raise ValueError(
            f"it claims {nbytes:,} bytes, more than max_bytes={max_bytes:,.0f}; "
            "raise `max_bytes` if that size is right"
        )


def listing(names: Sequence[str], most: int = 12) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


@contextmanager
def naming(path: Path) -> Iterator[None]:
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
        block = stream.decompress(packed, BLOCK_BYTES)
        if not (packed or block):
            return
        yield block
