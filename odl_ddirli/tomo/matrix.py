"""Multiplication by stored weights, with Numba or else with SciPy."""

import functools
import math
import threading
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse

from odl_ddirli.core.pool import share
from odl_ddirli.core.threads import thread_count
from odl_ddirli.tomo.astra_scan import AstraScan
from odl_ddirli.tomo.weights import GROUP, Footprints, Weights

_BATCHES = (1, 4, 8, 16)  # Each is a compilation; other sizes are padded or split.
_LONGEST_RUN = 4096  # Pixels in one task of the back projection.
_WEIGHTS_PER_THREAD = 1_200_000  # Less work than this does not repay waking a thread.
_SCIPY_BYTES_PER_SLOT = 9  # SciPy needs indices of its own.
_WHOLE = np.zeros(1, int)


@functools.cache
def _numba_kernels() -> ModuleType | None:
    try:
        import numba
    except ImportError:
        return None
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return None
    from odl_ddirli.tomo import kernels

    return kernels


def plan_storage(scan: AstraScan) -> tuple[Footprints, int]:
    """Return the layout that suits this machine, and the bytes it will take at most."""
    has_numba = _numba_kernels() is not None
    footprints = Footprints(scan, use_symmetry=has_numba)
    extra = 0 if has_numba else _SCIPY_BYTES_PER_SLOT * footprints.slot_count
    return footprints, footprints.nbytes + extra


class StoredMatrix:
    """A scan's matrix, with the same `multiply` as the `AstraScan` it came from."""

    def __init__(self, weights: Weights) -> None:
        self._weights = weights
        self._local = threading.local()

    def __reduce__(self) -> tuple:
        return type(self), (self._weights,)

    @property
    def nbytes(self) -> int:
        values, slots, starts, views, _ = self._weights
        extra = 0 if _numba_kernels() else _SCIPY_BYTES_PER_SLOT * slots.size
        return values.nbytes + slots.nbytes + starts.nbytes + views.nbytes + extra

    def multiply(self, rows: np.ndarray, out: np.ndarray, transpose: bool) -> None:
        """Write the projection of each row, or its transpose, into ``out``."""
        kernels = _numba_kernels()
        for start in range(0, len(rows), _BATCHES[-1]):
            batch = slice(start, start + _BATCHES[-1])
            if kernels:
                self._multiply_with_numba(kernels, rows[batch], out[batch], transpose)
            else:
                self._multiply_with_scipy(rows[batch], out[batch], transpose)

    def _multiply_with_numba(
        self, kernels: ModuleType, rows: np.ndarray, out: np.ndarray, transpose: bool
    ) -> None:
        values, slots, starts, views, cells = self._weights
        groups, pixels, dtype = len(starts) - 1, slots.shape[1], out.dtype
        lanes: tuple = values.shape[-1], next(n for n in _BATCHES if n >= len(rows))
        constants = [(0,) * n for n in lanes]
        rows.flags.writeable = False  # Only this view: one compilation serves all.
        worthwhile = 1 + values.size * math.isqrt(lanes[1]) // _WEIGHTS_PER_THREAD
        threads = min(thread_count(), worthwhile)
        if transpose:
            source = self._scratch("views", (groups * GROUP, cells + 1, *lanes), dtype)
            kernels.interleave(rows, views, cells, source, *constants)
            run = min(math.ceil(pixels / (4 * threads)), _LONGEST_RUN)
            kernel, own = kernels.back_project, (run, *lanes)
        else:
            source = self._scratch("image", (1, pixels, *lanes), dtype)
            kernels.interleave(rows, _WHOLE, rows.shape[1], source, *constants)
            kernel, own = kernels.project, (GROUP, cells + 1, 2, *lanes)
            threads = min(threads, groups)

        sums = [self._scratch(worker, own, dtype) for worker in range(threads)]
        counter = self._scratch("counter", (1,), np.dtype(np.int64))
        counter[0] = 0

        def work(worker: int) -> None:
            kernel(*self._weights, source, sums[worker], out, counter, *constants)

        try:
            share(work, threads)
        except BaseException:
            vars(self._local).clear()  # After Ctrl-C a helper may still be using it.
            raise

    def _scratch(self, name: Any, shape: tuple, dtype: np.dtype) -> np.ndarray:
        """Return a buffer of the calling thread, zero at first, on a cache line."""
        buffers: dict = vars(self._local)
        key = name, shape, dtype
        if key not in buffers:
            size = math.prod(shape) * dtype.itemsize
            raw = np.zeros(size + 128, np.uint8)
            start = -raw.ctypes.data % 64
            buffers[key] = raw[start : start + size].view(dtype).reshape(shape)
        return buffers[key]

    @functools.cached_property
    def _scipy_blocks(self) -> list[tuple]:
        """Each half of each block as a CSC matrix, after its group and direction."""
        values, slots, starts, _, cells = self._weights
        shape = (GROUP * (cells + 1), slots.shape[1])
        columns = np.arange(shape[1] + 1, dtype=np.int32) * (2 * GROUP)
        blocks = []
        for block, group in enumerate(
            np.arange(len(starts) - 1).repeat(np.diff(starts))
        ):
            indices = np.add.outer(slots[block], [0, 1]).astype(np.int32).ravel()
            for half in range(values.shape[-1]):
                # The constructor would copy a view of a larger array.
                matrix = scipy.sparse.csc_array(shape, dtype=np.float32)
                matrix.data = values[block, ..., half].ravel()
                matrix.indices, matrix.indptr = indices, columns
                blocks.append((group, -1 if half else 1, matrix))
        return blocks

    def _multiply_with_scipy(
        self, rows: np.ndarray, out: np.ndarray, transpose: bool
    ) -> None:
        _, slots, _, views, cells = self._weights
        out[:] = 0
        images, sinograms = (out, rows) if transpose else (rows, out)
        sinograms = sinograms.reshape(len(rows), -1, cells).transpose(1, 2, 0)
        for group, step, block in self._scipy_blocks:
            members = views[group * GROUP : (group + 1) * GROUP]
            half = images.T[::step][: slots.shape[1]]
            if transpose:
                table = np.zeros((GROUP, cells + 1, len(rows)), out.dtype)
                table[: members.size, :cells] = sinograms[members, ::step]
                half += block.T @ table.reshape(-1, len(rows))
            else:
                table = (block @ half).reshape(GROUP, cells + 1, -1)
                sinograms[members, ::step] += table[: members.size, :cells]
