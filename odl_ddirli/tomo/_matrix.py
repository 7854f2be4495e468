"""Multiplication by stored weights, with Numba or else with SciPy."""

import functools
import math
import threading
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse

from odl_ddirli._threads import thread_count
from odl_ddirli.tomo._pool import share
from odl_ddirli.tomo._weights import GROUP, Footprints, Weights

_LANES = (1, 4, 8, 16)
_TILE = 1024  # Pixels in one task of the back projection.
_PAIRS_PER_THREAD = 200_000  # Less work than this does not repay waking a thread.
_SCIPY_BYTES_PER_PAIR = 9  # SciPy needs its own indices.


@functools.cache
def _numba_kernels() -> ModuleType | None:
    try:
        import numba
    except ImportError:
        return None
    if numba.config.DISABLE_JIT:
        return None
    from odl_ddirli.tomo import _kernels

    return _kernels


def required_bytes(footprints: Footprints) -> int:
    """Return the memory that a `StoredMatrix` with these footprints will take."""
    extra = 0 if _numba_kernels() else _SCIPY_BYTES_PER_PAIR * footprints.pairs
    return footprints.nbytes + extra


class StoredMatrix:
    """A scan's matrix, with the same `multiply` as the `AstraScan` it came from."""

    def __init__(self, weights: Weights) -> None:
        self._weights = weights
        self._local = threading.local()

    def __reduce__(self) -> tuple:
        return type(self), (self._weights,)

    @property
    def nbytes(self) -> int:
        pairs = 0 if _numba_kernels() else self._weights.slots.size
        return sum(a.nbytes for a in self._weights[:-1]) + _SCIPY_BYTES_PER_PAIR * pairs

    def multiply(self, rows: np.ndarray, out: np.ndarray, transpose: bool) -> None:
        """Write the projection of each row, or its transpose, into ``out``."""
        kernels = _numba_kernels()
        if kernels is None:
            self._multiply_with_scipy(rows, out, transpose)
            return
        for start in range(0, len(rows), _LANES[-1]):
            batch = slice(start, start + _LANES[-1])
            self._multiply_with_numba(kernels, rows[batch], out[batch], transpose)

    def _multiply_with_numba(
        self, kernels: ModuleType, rows: np.ndarray, out: np.ndarray, transpose: bool
    ) -> None:
        _, slots, starts, views, pixels, cells = weights = self._weights
        count = next(n for n in _LANES if n >= len(rows))
        lanes, dtype = (0,) * count, out.dtype
        groups, pitch = len(starts) - 1, GROUP * (cells + 1)
        rows.flags.writeable = (
            False  # Only this view: one compilation serves all input.
        )
        if transpose:
            source = self._scratch("sinogram", (groups * pitch, count), dtype)
            kernels.interleave_sinograms(rows, views, cells, source, lanes)
            kernel, tasks = kernels.back_project, math.ceil(pixels.size / _TILE)
            private: tuple[int, ...] = (_TILE, count)
        else:
            source = self._scratch("image", (pixels.size, count), dtype)
            kernels.interleave_images(rows, pixels, source, lanes)
            kernel, tasks, private = kernels.project, groups, (pitch, 2, count)

        worthwhile = 1 + slots.size * math.isqrt(count) // _PAIRS_PER_THREAD
        threads = min(thread_count(), tasks, worthwhile)
        sums = [self._scratch(worker, private, dtype) for worker in range(threads)]
        counter = self._scratch("counter", (1,), np.dtype(np.int64))
        counter[0] = 0
        try:
            share(
                lambda n: kernel(*weights, source, sums[n], out, counter, lanes),
                threads,
            )
        except BaseException:
            vars(self._local).clear()  # After Ctrl-C a helper may still be using it.
            raise

    def _scratch(self, name: Any, shape: tuple, dtype: np.dtype) -> np.ndarray:
        """Return a buffer of the calling thread, zero at first, on a cache line."""
        buffers, key = vars(self._local), (name, shape, dtype)
        if key not in buffers:
            size = math.prod(shape) * dtype.itemsize
            raw = np.zeros(size + 128, np.uint8)
            start = -raw.ctypes.data % 64
            buffers[key] = raw[start : start + size].view(dtype).reshape(shape)  # type: ignore[index]
        return buffers[key]  # type: ignore[index]

    @functools.cached_property
    def _scipy_blocks(self) -> list[tuple[int, Any]]:
        """Each block's group, and the block as a CSC matrix on the same values."""
        values, slots, starts, _, pixels, cells = self._weights
        shape = (GROUP * (cells + 1), pixels.size)
        columns = np.arange(pixels.size + 1, dtype=np.int32) * (2 * GROUP)
        blocks = []
        for group in range(len(starts) - 1):
            for block in range(starts[group], starts[group + 1]):
                indices = slots[block, ..., None].astype(np.int32) + np.int32([0, 1])
                matrix = scipy.sparse.csc_array(shape, dtype=np.float32)
                # The constructor would copy a view of a larger array.
                matrix.data, matrix.indices = values[block].ravel(), indices.ravel()
                matrix.indptr = columns
                blocks.append((group, matrix))
        return blocks

    def _multiply_with_scipy(
        self, rows: np.ndarray, out: np.ndarray, transpose: bool
    ) -> None:
        _, _, starts, views, pixels, cells = self._weights
        batch, groups = len(rows), len(starts) - 1
        table = np.zeros((groups, GROUP * (cells + 1), batch), out.dtype)
        sinograms = table.reshape(-1, cells + 1, batch)[: len(views), :cells]
        if transpose:
            sinograms[:] = rows.T.reshape(-1, cells, batch)[views]
            images = sum(block.T @ table[group] for group, block in self._scipy_blocks)
            out.T[pixels] = images
        else:
            images = rows.T[pixels]
            for group, block in self._scipy_blocks:
                table[group] += block @ images
            out.reshape(batch, -1, cells)[:, views] = sinograms.transpose(2, 0, 1)
