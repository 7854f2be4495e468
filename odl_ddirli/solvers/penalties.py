"""Damping terms that are gradients of a penalty. These are ours, not the paper's.

The iteration then minimizes ½‖F(u) − y‖² + Σ penalties, and regularizes by their
weights instead of by an early stop.
"""

from collections.abc import Callable, Sequence

import numpy as np

from odl_ddirli.core.layout import Grid
from odl_ddirli.solvers.damping import Damping
from odl_ddirli.solvers.state import State, add_scaled, ratio

# Given the state and a point: a gradient (which may be overwritten), its weight for
# each row, and its Lipschitz constant before weighting. None if it rests this step.
Force = tuple[np.ndarray, np.ndarray, float | np.ndarray]
Penalty = Callable[[State, np.ndarray], Force | None]


class Penalties(Damping):
    """Gives penalties the same step size as the data, 1 / (‖F′‖² + their constants)."""

    def __init__(self, penalties: Sequence[Penalty]) -> None:
        self._penalties = penalties

    def add(self, state: State, point: np.ndarray, out: np.ndarray) -> np.ndarray:
        forces = [force for p in self._penalties if (force := p(state, point))]
        # Penalties know plain sums, the iteration the weighted inner product.
        metric = state.domain.weights
        assert metric is not None
        lightest = np.min(metric)
        constant = sum(weight * bound for _, weight, bound in forces) / lightest
        step = ratio(np.ones(len(point)), state.lipschitz + constant)
        for gradient, weight, _ in forces:
            if np.ndim(metric):
                gradient *= lightest / metric
            add_scaled(out, step * weight / lightest, gradient, gradient)
        return step * constant


class TotalVariation:
    """``weight · Σ huber(|∇u|)``, which is quadratic below ``smoothing``."""

    def __init__(
        self, grids: Sequence[Grid], weight: np.ndarray, smoothing: np.ndarray
    ) -> None:
        self._grids, self._weight, self._smoothing = grids, weight, smoothing
        self._bound = 4 * max(len(grid.axes) for grid in grids) / smoothing

    def __call__(self, state: State, point: np.ndarray) -> Force:
        parts = [self._gradient(point, grid) for grid in self._grids]
        return np.concatenate(parts, axis=1), self._weight, self._bound

    def _gradient(self, rows: np.ndarray, grid: Grid) -> np.ndarray:
        # In units of the smoothing, squares neither overflow nor vanish.
        scaled = rows[:, grid.entries] / self._smoothing.astype(rows.dtype)[:, None]
        images = scaled.reshape(-1, *grid.shape)
        befores = [(slice(None),) * (axis + 1) for axis in grid.axes]
        pairs = [((*b, slice(None, -1)), (*b, slice(1, None))) for b in befores]
        slopes = [images[upper] - images[lower] for lower, upper in pairs]
        size = np.zeros_like(images)
        for (lower, _), slope in zip(pairs, slopes, strict=True):
            size[lower] += slope * slope
        np.sqrt(np.maximum(size, 1, out=size), out=size)
        gradient = np.zeros_like(images)
        for (lower, upper), slope in zip(pairs, slopes, strict=True):
            slope /= size[lower]
            gradient[lower] -= slope
            gradient[upper] += slope
        return gradient.reshape(len(rows), -1)
