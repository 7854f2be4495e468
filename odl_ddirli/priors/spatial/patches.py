"""A learned prior's patches on a volume, a few planes at a time."""

import numpy as np

from odl_ddirli.core.layout import Grid
from odl_ddirli.core.running.tasks import run_tasks, threads_for
from odl_ddirli.priors.patch_grid import PatchGrid, Tiling
from odl_ddirli.priors.patches import window_of
from odl_ddirli.priors.prior import Prior

_TASK = 2**18  # Voxels.


def denoise_patches(
    prior: Prior,
    index: int,
    level: float,
    units: tuple[float, float],
    turn: int,
    volume: np.ndarray,
) -> np.ndarray:
    """Denoise in place by one mixture; ``units`` are the images' offset and scale.

    Two tilings are averaged, half a patch apart, and they shift with the ``turn``.
    The patches of a 2-D prior lie across each of the three axes in turn.
    """
    denoiser, side = prior.denoiser(index, level), prior.mixtures[index].side
    sides, (offset, scale) = np.full(3, side), units
    if len(prior.grid.axes) == 2:
        sides[2 - turn % 3] = 1
    cube = PatchGrid(Grid(slice(None), tuple(sides), (0, 1, 2)), side)
    window = window_of(cube).reshape(sides)
    window /= window + np.roll(window, sides // 2, (0, 1, 2))
    planes = sides[0] * max(_TASK // (sides[0] * volume[0].size), 1)
    noise = np.zeros(volume.shape, np.float32)

    def add(task: int, worker: int) -> None:
        wanted = task * planes - shift[0] % sides[0] + np.arange(planes)
        wanted = wanted[: -(-(len(volume) - wanted[0]) // sides[0]) * sides[0]]
        taken = wanted.clip(0, len(volume) - 1)
        block = ((volume[taken] - offset) / scale).astype(np.float32, copy=False)
        grid = PatchGrid(Grid(slice(None), block.shape, (0, 1, 2)), side)
        grid.sides, grid.size = sides.tolist(), window.size
        tiling = Tiling(grid, shift * [0, 1, 1])
        found = denoiser.patch_noise(tiling.cut(block), None) * window.ravel()
        noise[taken[taken == wanted]] += tiling.join(found)[0, taken == wanted]

    first = np.random.default_rng(turn).integers(sides)
    for shift in first, first + sides // 2:
        count = -(-(len(volume) + shift[0] % sides[0]) // planes)
        run_tasks(add, count, threads_for(8 * volume.size))
    noise *= scale
    volume -= noise
    return volume
