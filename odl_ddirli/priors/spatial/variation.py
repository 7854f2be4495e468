"""The proximal map of a volume's total variation, compiled and in place."""

import functools

import numpy as np

from odl_ddirli.core.running.tasks import run_tasks, threads_for
from odl_ddirli.projectors.kernels.compiling import kernel

# The dual field lies in the unit ball, so it is kept as integers of two bytes.
_UNIT = 32_000
# A voxel's step sees its neighbours' new values, so it may be thrice the usual one.
_STEP, _SWEEPS = 0.25, 4
# Planes in a task. Tasks that touch never run at once, so threads change no bit.
_PLANES = 8


class VolumeVariation:
    """Approaches ``argmin ½‖z − volume‖² + weight·TV(z)``, from the last dual."""

    def __init__(self, shape: tuple[int, ...], voxel_sides: np.ndarray) -> None:
        self._dual = np.zeros((*shape[:2], 3, shape[2]), np.int16)
        self._slopes = voxel_sides.min() / voxel_sides

    def denoise(self, weight: float, volume: np.ndarray) -> np.ndarray:
        count, threads = -(-len(volume) // _PLANES), threads_for(8 * volume.size)
        # The change to the volume for a unit of the dual, and the reverse.
        factors = [weight / _UNIT * self._slopes, _STEP * _UNIT / weight * self._slopes]
        arguments = volume, self._dual, np.array(factors, volume.dtype)

        def sweep(is_start: bool, parity: int, task: int, worker: int) -> None:
            first = (2 * task + parity) * _PLANES
            _sweep(*arguments, first, min(first + _PLANES, len(volume)), is_start)

        for number in range(1 + _SWEEPS):
            for parity in 0, 1:
                own = functools.partial(sweep, number == 0, parity)
                run_tasks(own, (count + 1 - parity) // 2, threads)
        return volume


@kernel
def _sweep(
    volume: np.ndarray,
    dual: np.ndarray,
    factors: np.ndarray,
    first: int,
    stop: int,
    is_start: bool,
) -> None:
    """Step the dual of some planes, and add the change's divergence to the volume.

    At the start, the whole dual counts as the change.
    """
    (nx, ny, nz), real = volume.shape, volume.dtype.type
    (wx, wy, wz), (sx, sy, sz) = factors[0], factors[1]
    dx, dy = np.zeros(nz, volume.dtype), np.zeros(nz, volume.dtype)
    dz, unit = np.zeros(nz + 1, volume.dtype), real(_UNIT)
    for i in range(first, stop):
        for j in range(ny):
            own, px, py, pz = volume[i, j], dual[i, j, 0], dual[i, j, 1], dual[i, j, 2]
            right, behind = volume[min(i + 1, nx - 1), j], volume[i, min(j + 1, ny - 1)]
            if is_start:
                for k in range(nz):
                    dx[k], dy[k], dz[k + 1] = px[k], py[k], pz[k]
            else:
                for k in range(nz):
                    dx[k] = real(px[k]) + sx * (right[k] - own[k])
                for k in range(nz):
                    dy[k] = real(py[k]) + sy * (behind[k] - own[k])
                for k in range(nz - 1):
                    dz[k + 1] = real(pz[k]) + sz * (own[k + 1] - own[k])
                for k in range(nz):
                    x, y, z = dx[k], dy[k], dz[k + 1]
                    shrink = unit / max(np.sqrt(x * x + y * y + z * z), unit)
                    dx[k], dy[k], dz[k + 1] = x * shrink, y * shrink, z * shrink
                for k in range(nz):
                    new = np.rint(dx[k])
                    dx[k], px[k] = new - real(px[k]), np.int32(new)
                for k in range(nz):
                    new = np.rint(dy[k])
                    dy[k], py[k] = new - real(py[k]), np.int32(new)
                for k in range(nz):
                    new = np.rint(dz[k + 1])
                    dz[k + 1], pz[k] = new - real(pz[k]), np.int32(new)
            for k in range(nz):
                own[k] += wx * dx[k] + wy * dy[k] + wz * (dz[k + 1] - dz[k])
            for k in range(nz):
                right[k] -= wx * dx[k]
            for k in range(nz):
                behind[k] -= wy * dy[k]
