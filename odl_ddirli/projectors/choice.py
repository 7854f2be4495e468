"""The choice of the projector that takes the place of ASTRA's."""

import functools
import math
from typing import Protocol

import numpy as np

from odl_ddirli.projectors.astra_scan import AstraScan
from odl_ddirli.projectors.memory import available_bytes
from odl_ddirli.projectors.version_1.matrix import StoredMatrix, stored_bytes
from odl_ddirli.projectors.version_1.weights import Footprints

_NUMBA_CURE = "pip install 'odl_ddirli[fast]' for a projector that stores no weights"


class Projector(Protocol):
    """What multiplies by a scan's matrix. Threads may call it at once."""

    @property
    def nbytes(self) -> int:
        """Memory that it holds between calls."""

    def multiply(self, rows: np.ndarray, out: np.ndarray, transpose: bool) -> None:
        """Write the projection of each row, or its transpose, into ``out``."""


class CannotStore(Exception):
    """Numba is missing, and stored weights will not serve."""

    def __str__(self) -> str:
        return f"A ray transform stays on ASTRA: {self.args[0]}"


@functools.cache
def has_numba() -> bool:
    try:
        import numba
    except ImportError:
        return False
    return not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


def fastest_projector(scan: AstraScan, dtype: np.dtype, room: float) -> Projector:
    """Return the matrix-free projector, or without Numba weights of ``room`` bytes."""
    if has_numba():
        from odl_ddirli.projectors.kernels.matrix_free import MatrixFree

        return MatrixFree(scan, dtype)
    footprints = Footprints(scan, use_symmetry=False)
    needed = stored_bytes(footprints)
    need = f"its weights need {needed:,} bytes of memory"
    if needed > (available := available_bytes()):
        raise CannotStore(f"{need}, and {available:,} are available; {_NUMBA_CURE}")
    if needed > room:
        raise CannotStore(
            f"{need}, and `max_bytes` leaves {room:,.0f}; raise it, or {_NUMBA_CURE}"
        )
    matrix = StoredMatrix(footprints.read_weights())
    if not _agree(scan, matrix):
        raise CannotStore("the stored weights did not reproduce its projection")
    return matrix


def _agree(scan: AstraScan, matrix: StoredMatrix) -> bool:
    """Compare both on white noise, where a misplaced weight shows most."""
    noise = np.random.default_rng(0).standard_normal((1, math.prod(scan.image_shape)))
    expected, actual = np.empty((2, 1, math.prod(scan.sinogram_shape)), np.float32)
    scan.multiply(noise, expected, transpose=False)
    matrix.multiply(noise.astype(np.float32), actual, transpose=False)
    return bool(np.abs(actual - expected).max() <= 1e-5 * np.abs(expected).max())
