"""ASTRA's own weights, multiplied by SciPy as a release without Numba did."""

import numpy as np
import scipy.sparse

from odl_ddirli.projectors.version_1.weights import GROUP, Footprints, Weights

_INDEX_BYTES_PER_SLOT = 9  # SciPy needs indices of its own.


def stored_bytes(footprints: Footprints) -> int:
    """Return the most memory that the `StoredMatrix` of these weights can take."""
    return footprints.nbytes + _INDEX_BYTES_PER_SLOT * footprints.slot_count


class StoredMatrix:
    """A scan's matrix, with the same `multiply` as the `AstraScan` it came from."""

    def __init__(self, weights: Weights) -> None:
        """Take weights that were read without the use of symmetry."""
        self._weights = weights
        values, slots, starts, views, cells = weights
        shape = (GROUP * (cells + 1), slots.shape[1])
        columns = np.arange(shape[1] + 1, dtype=np.int32) * (2 * GROUP)
        self._blocks = []
        for block, group in enumerate(weights.groups()):
            # The constructor would copy a view of a larger array.
            matrix = scipy.sparse.csc_array(shape, dtype=np.float32)
            matrix.data, matrix.indptr = values[block].ravel(), columns
            matrix.indices = np.add.outer(slots[block], [0, 1]).astype(np.int32).ravel()
            self._blocks.append((views[group * GROUP : (group + 1) * GROUP], matrix))

    @property
    def nbytes(self) -> int:
        values, slots, starts, views, _ = self._weights
        stored = values.nbytes + slots.nbytes + starts.nbytes + views.nbytes
        return stored + _INDEX_BYTES_PER_SLOT * slots.size

    def multiply(self, rows: np.ndarray, out: np.ndarray, transpose: bool) -> None:
        """Write the projection of each row, or its transpose, into ``out``."""
        cells = self._weights.cells
        out[:] = 0
        images, sinograms = (out.T, rows) if transpose else (rows.T.copy(), out)
        sinograms = sinograms.reshape(len(rows), -1, cells).transpose(1, 2, 0)
        for views, block in self._blocks:
            if transpose:
                table = np.zeros((GROUP, cells + 1, len(rows)), out.dtype)
                table[: views.size, :cells] = sinograms[views]
                images += block.T @ table.reshape(-1, len(rows))
            else:
                table = (block @ images).reshape(GROUP, cells + 1, -1)
                sinograms[views] += table[: views.size, :cells]
