"""What a volume takes to solve, and into which slabs it must be cut."""

import math

from odl_ddirli.projectors.memory import available_bytes
from odl_ddirli.reconstruction.spatial.problem import VolumeProblem
from odl_ddirli.reconstruction.spatial.window import Window

# Arrays of the size of a window's volume and of its data, at the peak.
_VOLUMES, _DATA = 7, 6
# Bytes that a slab should stay below, for a worker's sake, unless it would be thin.
_USUAL = 2**32
# Slices of a thin slab, and the least share that its core should have in its work.
_THINNEST, _WORTH = 8, 1 / 3


def _bytes(problem: VolumeProblem, window: Window) -> int:
    (nx, ny, _), (_, cells, _) = problem.rays.volume_shape, problem.rays.data_shape
    voxels, samples = (
        nx * ny * len(window.slices),
        len(window.views) * cells * len(window.rows),
    )
    return problem.domain.dtype.itemsize * (_VOLUMES * voxels + _DATA * samples)


def _cut(
    problem: VolumeProblem, occupied: range, slices: int
) -> tuple[list[Window], int]:
    """Return slabs of so many slices, and the bytes that the largest takes."""
    heights, count = problem.heights, problem.rays.volume_shape[2]
    cores = (
        range(first, min(first + slices, count)) for first in range(0, count, slices)
    )
    windows = [Window.of(heights, core, occupied) for core in cores]
    return windows, max(_bytes(problem, window) for window in windows)


def _thickest(problem: VolumeProblem, occupied: range, room: float) -> int | None:
    """Halve the slabs until they fit well, so that a later call finds the same ones."""
    slices, found = problem.rays.volume_shape[2], None
    while True:
        windows, needed = _cut(problem, occupied, slices)
        is_wasteful = slices < _WORTH * max(len(window.slices) for window in windows)
        if found and is_wasteful:
            return found
        found = slices if needed <= room else None
        if needed <= min(_USUAL, room / 2) or slices <= _THINNEST:
            return found
        slices = -(-slices // 2)


def _refusal(needed: float, room: float, subject: str, cure: str) -> MemoryError:
    factor = max(math.ceil((needed / max(room, 1)) ** (1 / 3)), 2)
    return MemoryError(
        f"{subject} would take {needed / 1e9:.3g} GB of memory, and {room / 1e9:.3g} "
        f"GB are available; {cure}bin the voxels, cells, rows and views by {factor}"
    )


def whole_window(problem: VolumeProblem, occupied: range) -> Window:
    """Return the window of the whole volume, or raise if that does not fit."""
    (window,), needed = _cut(problem, occupied, problem.rays.volume_shape[2])
    if needed <= (room := available_bytes()):
        return window
    cure = ""
    if slices := _thickest(problem, occupied, room):
        cure = (
            f"pass `out`, such as np.lib.format.open_memmap(path, 'w+', "
            f"'{problem.domain.dtype}', {problem.rays.volume_shape}), to solve it in "
            f"slabs of {slices} slices, or "
        )
    raise _refusal(needed, room, "The whole volume", cure)


def slabs_of(
    problem: VolumeProblem, occupied: range, slices: int | None, keeps_volume: bool
) -> list[Window]:
    """Return the slabs, or raise if they do not fit beside a volume that is kept."""
    kept = keeps_volume * 2 * problem.domain.size * problem.domain.dtype.itemsize
    room = available_bytes()
    slices = slices or _thickest(problem, occupied, room - kept) or _THINNEST
    windows, needed = _cut(problem, occupied, slices)
    if needed + kept <= room:
        return windows
    fitting = _thickest(problem, occupied, room - kept)
    cure = (
        f"take `slab_slices={fitting}`, or "
        if fitting
        else "pass `out`, or " * keeps_volume
    )
    raise _refusal(
        needed + kept, room, f"A slab of {len(windows[0].core)} slices", cure
    )
