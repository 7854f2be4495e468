"""The projector that works out its weights as it goes. It needs Numba."""

import math
import threading
from collections.abc import Callable

import numpy as np

from odl_ddirli.core.running.pool import run_on_threads
from odl_ddirli.core.running.threads import thread_count
from odl_ddirli.projectors.astra_scan import AstraScan
from odl_ddirli.projectors.kernels import planar
from odl_ddirli.projectors.kernels.bundles import make_bundles
from odl_ddirli.projectors.kernels.simd import lane_count
from odl_ddirli.projectors.memory import require_memory

_BATCH = 4  # Slices that share their weights; more would not fit the registers.
_LONGEST_RUN = 8192  # Packets in one task of the projection.
_BLOCK_SIDES = 32, 128  # The least and most pixels along a back projection's task.
# Work is counted in pairs of a pixel and a view, which take about 0.3 ns each.
_WORK_PER_THREAD = 600_000  # Less does not repay waking a thread.
_WORK_PER_CALL = 200_000_000  # Python sees Ctrl-C only between two calls.
_KEPT_BYTES = 2**23  # A thread keeps no more scratch memory than this.

_local = threading.local()


class MatrixFree:
    """A scan's projector, with the same `multiply` as the `AstraScan`."""

    def __init__(self, scan: AstraScan, dtype: np.dtype) -> None:
        self._shape = tuple(map(int, scan.image_shape))
        self._work = math.prod(self._shape) * scan.sinogram_shape[0]
        self._lanes = lane_count(dtype.itemsize)
        _require_memory(scan, dtype.itemsize, self._lanes)
        self._bundles = bundles = make_bundles(scan, self._lanes)
        entries = bundles["entry"][-1] + bundles["count"][-1] + 2 * self._lanes
        self._lengths, *rays = np.zeros((4 if scan.is_fan else 2, entries), np.float32)
        self._rays = tuple(rays)
        self._levels = np.arange(max(self._shape) + 2 * planar.PAD, dtype=np.float32)
        count = np.ceil(bundles["count"] / bundles["packet"]).sum()
        self._packets = np.zeros(int(count), planar.PACKET)
        side = float(scan.pixel_sides[0])
        planar.tabulate(
            bundles, self._shape, side, self._rays, self._lengths, self._packets
        )

    @property
    def nbytes(self) -> int:
        tables = self._bundles, self._packets, self._lengths, *self._rays
        return sum(table.nbytes for table in tables)

    def multiply(self, rows: np.ndarray, out: np.ndarray, transpose: bool) -> None:
        """Write the projection of each row, or its transpose, into ``out``."""
        apply = self._back_project if transpose else self._project
        for start in range(0, len(rows), _BATCH):
            batch = rows[start : start + _BATCH]
            batch.setflags(write=False)  # Only this view: one compilation serves all.
            slices = 1 if len(batch) == 1 else _BATCH
            worthwhile = 1 + self._work * math.isqrt(slices) // _WORK_PER_THREAD
            threads = min(thread_count(), worthwhile)
            apply(batch, out[start : start + _BATCH], slices, threads)

    def _project(
        self, rows: np.ndarray, out: np.ndarray, slices: int, threads: int
    ) -> None:
        run = min(math.ceil(len(self._packets) / (8 * threads)), _LONGEST_RUN)
        # The next row's zeros end a row. An odd number of cache lines from row to
        # row spreads the rows over the whole cache.
        padded = [
            (height + 1, slices, 16 * (math.ceil((width + planar.PAD) / 16) | 1))
            for height, width in (self._shape, self._shape[::-1])
        ]
        *images, sums = _scratch(
            out.dtype, *padded, (threads, run, slices, 2, self._lanes)
        )
        planar.pad_images(rows, self._shape, *images)
        tables = self._bundles, self._rays, self._lengths, self._packets, self._levels
        arguments = *tables, tuple(images), out, (0,) * slices
        self._run_tasks(planar.project, arguments, sums, -(-len(self._packets) // run))

    def _back_project(
        self, rows: np.ndarray, out: np.ndarray, slices: int, threads: int
    ) -> None:
        lanes, (height, width) = self._lanes, self._shape
        side = math.isqrt(height * width // (16 * threads))
        tiles = min(max(side, _BLOCK_SIDES[0]), _BLOCK_SIDES[1]) // lanes
        values, sums = _scratch(
            out.dtype,
            (slices, self._lengths.size),
            (threads, tiles**2, 2, lanes, slices, lanes),
        )
        planar.pad_sinograms(rows, self._bundles, self._lengths, values)
        arguments = (
            self._bundles,
            self._rays,
            self._levels,
            values,
            self._shape,
            out,
            (0,) * slices,
        )
        tasks = math.prod(math.ceil(n / (tiles * lanes)) for n in self._shape)
        self._run_tasks(planar.back_project, arguments, sums, tasks)

    def _run_tasks(
        self, kernel: Callable, arguments: tuple, sums: np.ndarray, tasks: int
    ) -> None:
        """Do the tasks on as many threads as there are ``sums``."""
        counter = np.zeros(1, np.int64)
        at_once = 1 + min(tasks * _WORK_PER_CALL // self._work, tasks)
        stopped = False

        def work(worker: int) -> None:
            nonlocal stopped
            try:
                while counter[0] < tasks and not stopped:
                    kernel(*arguments, sums[worker], counter, at_once)
            finally:
                stopped = True

        try:
            run_on_threads(work, min(len(sums), tasks))
        except BaseException:
            vars(_local).clear()  # After Ctrl-C a helper may still be using it.
            raise


def _require_memory(scan: AstraScan, itemsize: int, lanes: int) -> None:
    """Count the tables, and one slice with its padded copies."""
    views, cells = scan.sinogram_shape
    per_ray = (16 if scan.is_fan else 8) + planar.PACKET.itemsize // lanes
    per_view = (cells + 2 * lanes) * (per_ray + 2 * itemsize)
    images = 3 * math.prod(scan.image_shape) * itemsize
    require_memory(views, per_view, "views", "the projector", images)


def _scratch(dtype: np.dtype, *shapes: tuple[int, ...]) -> list[np.ndarray]:
    """Return arrays on cache lines, which are this thread's until its next call."""
    sizes = [math.prod(shape) * dtype.itemsize for shape in shapes]
    needed = sum(sizes) + 64 * len(sizes)
    memory, address = getattr(_local, "memory", (b"", 0))
    if len(memory) < needed:
        memory = np.empty(needed, np.uint8)
        address = memory.ctypes.data
        if needed <= _KEPT_BYTES:
            _local.memory = memory, address
    arrays, start = [], 0
    for shape, size in zip(shapes, sizes, strict=True):
        start += -(address + start) % 64
        arrays.append(np.ndarray(shape, dtype, memory, start))
        start += size
    return arrays
