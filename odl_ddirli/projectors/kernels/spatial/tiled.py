"""How the projectors that visit a volume in tiles share their work among threads."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from odl_ddirli.core.running.tasks import run_tasks, threads_for
from odl_ddirli.projectors.kernels.simd import aligned_zeros
from odl_ddirli.projectors.rays import Rays

# Views that cross a tile while it is in the cache, in a projection.
_GROUP = 12


@dataclasses.dataclass(frozen=True, eq=False)
class Tiled:
    """A `Projector`. Each output is summed by one thread, in an order that is fixed."""

    rays: Rays
    #: The kernels that project a group of views, weigh one view, and fill one tile.
    project: Callable
    weigh: Callable
    back_project: Callable
    #: What they are told of each view, and of all alike.
    paths: np.ndarray
    facts: tuple
    #: The voxel columns along a tile's side, and its shape with the zeros around it.
    side: int
    tile: tuple[int, ...]
    #: The shapes of one view while it is summed, and once it is weighed.
    sums: tuple[int, ...]
    weighed: tuple[int, ...]
    #: Views that cross a tile at once in a back projection.
    chunk: int

    @property
    def nbytes(self) -> int:
        return self.paths.nbytes

    def multiply(self, rows: np.ndarray, out: np.ndarray, transpose: bool) -> None:
        """Write the projection of each row, or its transpose, into ``out``."""
        volume, data = self.rays.volume_shape, self.rays.data_shape
        threads = threads_for(math.prod(data) * max(volume[:2]))
        tiles = aligned_zeros((threads, *self.tile), out.dtype)
        for row, result in zip(rows, out, strict=True):
            row.setflags(write=False)  # Only this view: one compilation serves all.
            if transpose:
                self._backward(row.reshape(data), result.reshape(volume), tiles)
            else:
                self._forward(row.reshape(volume), result.reshape(data), tiles)

    def _forward(self, volume: np.ndarray, data: np.ndarray, tiles: np.ndarray) -> None:
        views, threads = len(data), len(tiles)
        group = -(-views // (threads * -(-views // (threads * _GROUP))))
        sums = aligned_zeros((threads, group, *self.sums), data.dtype)

        def project(task: int, worker: int) -> None:
            own = slice(task * group, (task + 1) * group)
            scratch = tiles[worker], sums[worker]
            self.project(volume, self.paths[own], *scratch, self.facts, data[own])

        run_tasks(project, -(-views // group), threads)

    def _backward(
        self, data: np.ndarray, volume: np.ndarray, tiles: np.ndarray
    ) -> None:
        shape = min(len(data), self.chunk), *self.weighed
        values = aligned_zeros(shape, volume.dtype)
        counts = [-(-length // self.side) for length in volume.shape[:2]]
        volume.fill(0)

        def weigh(view: int, worker: int) -> None:
            self.weigh(data[first + view], paths[view], self.facts, values[view])

        def fill(task: int, worker: int) -> None:
            x, y = (self.side * index for index in divmod(task, counts[1]))
            self.back_project(values, paths, tiles[worker], (x, y), self.facts, volume)

        for first in range(0, len(data), self.chunk):
            paths = self.paths[first : first + self.chunk]
            run_tasks(weigh, len(paths), len(tiles))
            run_tasks(fill, math.prod(counts), len(tiles))
