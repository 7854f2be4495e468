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


def require_compiler() -> None:
    import_extra("numba", "fast", "A 3-D ray transform")
    if not has_numba():
        raise RuntimeError("A 3-D ray transform is compiled; unset NUMBA_DISABLE_JIT")


def volume_projector(rays: Rays, dtype: np.dtype) -> Projector:
    """Return the fastest of the three projectors that serves the scan."""
    require_compiler()
    from odl_ddirli.projectors.kernels.spatial.askew import askew_projector
    from odl_ddirli.projectors.kernels.spatial.general import General
    from odl_ddirli.projectors.kernels.spatial.upright import upright_projector

    views, cells, rows = rays.data_shape
    volume = math.prod(rays.volume_shape) * dtype.itemsize
    each = cells * (rows * dtype.itemsize + _COLUMN_BYTES)
    require_memory(views, each, "views", "a volume and its data", volume)
    return (
        upright_projector(rays, dtype) or askew_projector(rays, dtype) or General(rays)
    )


class OnDemand:
    """Makes a volume's projector at the first call: a scan may be too large for one."""

    def __init__(self, rays: Rays, dtype: np.dtype) -> None:
        require_compiler()
        self._rays, self._dtype = rays, dtype

    @functools.cached_property
    def projector(self) -> Projector:
        return volume_projector(self._rays, self._dtype)

    @property
    def nbytes(self) -> int:
        return self.projector.nbytes

    def multiply(self, rows: np.ndarray, out: np.ndarray, transpose: bool) -> None:
        self.projector.multiply(rows, out, transpose)


class VolumeModel:
    """Some rays as a matrix on shaped arrays, in plain sums."""

    def __init__(self, rays: Rays, dtype: np.dtype) -> None:
        self.rays, self._projector = rays, volume_projector(rays, dtype)

    def project(self, volume: np.ndarray) -> np.ndarray:
        out = np.empty(self.rays.data_shape, volume.dtype)
        self._projector.multiply(volume.reshape(1, -1), out.reshape(1, -1), False)
        return out

    def back_project(
        self, data: np.ndarray, out: np.ndarray | None = None
    ) -> np.ndarray:
        out = np.empty(self.rays.volume_shape, data.dtype) if out is None else out
        self._projector.multiply(data.reshape(1, -1), out.reshape(1, -1), True)
        return out
