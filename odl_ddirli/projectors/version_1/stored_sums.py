"""Products with stored weights, rounded in the order that older journals record."""

import numpy as np

from odl_ddirli.projectors.kernels.compiling import kernel
from odl_ddirli.projectors.kernels.simd import multiply_add
from odl_ddirli.projectors.version_1.weights import GROUP, Weights


class StoredSums:
    """A `Projector` whose every bit is fixed by the format of those journals."""

    def __init__(self, weights: Weights) -> None:
        self._weights = weights
        self.nbytes = sum(np.asarray(array).nbytes for array in weights[:4])

    def multiply(self, rows: np.ndarray, out: np.ndarray, transpose: bool) -> None:
        values, slots, starts, views, cells = self._weights
        steps = (1, -1)[: values.shape[-1]]  # Each half counts from its own end.
        for row, result in zip(rows, out, strict=True):
            image, sinogram = (result, row) if transpose else (row, result)
            sinogram = sinogram.reshape(-1, cells)
            halves = np.zeros((slots.shape[1], len(steps)), out.dtype)
            if not transpose:
                halves[:] = np.transpose(
                    [image[::step][: len(halves)] for step in steps]
                )
            for group, blocks in enumerate(map(slice, starts, starts[1:])):
                members = views[group * GROUP : (group + 1) * GROUP]
                table = np.zeros((GROUP, cells + 1, 2, len(steps)), out.dtype)
                used, flat = table[: members.size], table.reshape(-1, 2, len(steps))
                if transpose:
                    for half, step in enumerate(steps):
                        used[:, :-1, 0, half] = sinogram[members, ::step]
                    used[:, :-1, 1] = used[:, 1:, 0]
                    _gather(values[blocks], slots[blocks], flat, halves)
                else:
                    _scatter(values[blocks], slots[blocks], flat, halves)
                    used[:, 1:, 0] += used[:, :-1, 1]
                    sinogram[members] = sum(
                        used[:, :-1, 0, half][:, ::step]
                        for half, step in enumerate(steps)
                    )
            if transpose:  # The first half comes last, for it owns a central pixel.
                for half in reversed(range(len(steps))):
                    image[:: steps[half]][: len(halves)] = halves[:, half]


@kernel
def _scatter(
    values: np.ndarray, slots: np.ndarray, table: np.ndarray, image: np.ndarray
) -> None:
    for block, pixel, view, tap, half in np.ndindex(values.shape):
        at = slots[block, pixel, view], tap, half
        weight = values[block, pixel, view, tap, half]
        table[at] = multiply_add(weight, image[pixel, half], table[at])


@kernel
def _gather(
    values: np.ndarray, slots: np.ndarray, table: np.ndarray, image: np.ndarray
) -> None:
    sums = np.zeros(8 // image.shape[1], image.dtype)
    for block, pixel, half in np.ndindex(slots.shape[:2] + image.shape[1:]):
        sums[:] = 0
        for view, tap in np.ndindex(GROUP, 2):
            weight, at = (
                values[block, pixel, view, tap, half],
                (2 * view + tap) % len(sums),
            )
            value = table[slots[block, pixel, view], tap, half]
            sums[at] = multiply_add(weight, value, sums[at])
        count = len(sums) // 2
        while count:
            for index in range(count):
                sums[index] += sums[count + index]
            count //= 2
        image[pixel, half] += sums[0]
