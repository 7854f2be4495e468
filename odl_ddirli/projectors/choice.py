"""The choice of a scan's projector."""

import functools
import math
from typing import Protocol

import numpy as np

from odl_ddirli.core.extras import import_extra
from odl_ddirli.projectors.astra_scan import AstraScan
from odl_ddirli.projectors.memory import require_memory
from odl_ddirli.projectors.rays import Rays

# For each detector column, while its path is worked out.
_COLUMN_BYTES = 256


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


def volume_projector(rays: Rays, dtype: np.dtype) -> Projector:
    """Return the projector for upright scans where it serves, else the general one."""
    import_extra("numba", "fast", "A 3-D ray transform")
    if not has_numba():
        raise RuntimeError("A 3-D ray transform is compiled; unset NUMBA_DISABLE_JIT")
    from odl_ddirli.projectors.kernels.spatial.general import General
    from odl_ddirli.projectors.kernels.spatial.upright import upright_projector

    views, cells, rows = rays.data_shape
    volume = math.prod(rays.volume_shape) * dtype.itemsize
    each = cells * (rows * dtype.itemsize + _COLUMN_BYTES)
    require_memory(views, each, "views", "a volume and its data", volume)
    return upright_projector(rays, dtype) or General(rays)
