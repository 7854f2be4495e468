"""The choice of the projector that takes the place of ASTRA's."""

import functools
from typing import Protocol

import numpy as np

from odl_ddirli.projectors.astra_scan import AstraScan


class Projector(Protocol):
    """What multiplies by a scan's matrix. Threads may call it at once."""

    @property
    def nbytes(self) -> int:
        """Memory that it holds between calls."""

    def multiply(self, rows: np.ndarray, out: np.ndarray, transpose: bool) -> None:
        """Write the projection of each row, or its transpose, into ``out``."""


@functools.cache
def has_numba() -> bool:
    try:
        import numba
    except ImportError:
        return False
    return not numba.config.DISABLE_JIT  # type: ignore[attr-defined]


def fastest_projector(scan: AstraScan, dtype: np.dtype) -> Projector:
    """Return the matrix-free projector, or without Numba ASTRA's own."""
    if not has_numba():
        return scan
    from odl_ddirli.projectors.kernels.matrix_free import MatrixFree

    return MatrixFree(scan, dtype)
