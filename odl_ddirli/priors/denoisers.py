"""A user's denoiser, or an ODL functional, as the prior."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from odl_ddirli.core.aliases import ElementLike
from odl_ddirli.core.layout import Layout
from odl_ddirli.priors.regularizer import LEAST_PULL, Regularizer, Setting, Weights
from odl_ddirli.solvers.implicit import Round

Denoise = Callable[[np.ndarray, float], ElementLike]

# The force of a functional, over that of the back-projected noise.
_FORCE = 0.7
_SEARCH_STEPS = 30


class UsersDenoiser(Regularizer):
    """``denoise(image, level)`` removes white noise of the deviation ``level``."""

    def __init__(self, denoise: Denoise, layout: Layout, weights: Weights) -> None:
        super().__init__(weights)
        self._function, self._layout = denoise, layout

    def rounds(self, setting: Setting) -> list[Round]:
        spread = setting.spread()
        levels = setting.levels(spread, self.weights.finest) * spread
        pulls = self.weights.patch * (setting.pixel_noise / levels) ** 2
        return [
            Round(np.maximum(pull, LEAST_PULL), functools.partial(self._denoise, level))
            for pull, level in zip(pulls, levels, strict=True)
        ]

    def _denoise(self, levels: np.ndarray, rows: np.ndarray) -> np.ndarray:
        layout = self._layout
        return np.stack(
            [
                layout.row(self._function(layout.array(row), level), "prior(...)")
                for row, level in zip(rows, levels.tolist(), strict=True)
            ]
        )


class Functional(Regularizer):
    """A functional's proximal map, with the weight chosen from the noise.

    At the solution, the functional's gradient balances the back-projected residual.
    The weight makes that gradient nearly as large as back-projected noise: the
    discrepancy principle, without the part of the data that no image explains.
    """

    def __init__(self, functional: Any, layout: Layout, weights: Weights) -> None:
        super().__init__(weights)
        self._proximal, self._layout = functional.proximal, layout

    def rounds(self, setting: Setting) -> list[Round]:
        spread = setting.spread()
        force = _FORCE * (self.weights.patch or 1e-6) * setting.pixel_noise
        levels = setting.levels(spread, self.weights.finest) * spread / 2
        self._steps = np.ones(len(spread))
        return [
            Round(pull, functools.partial(self._denoise, force / pull))
            for pull in np.maximum(force / levels, LEAST_PULL)
        ]

    def _denoise(self, moves: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.stack(list(map(self._moved, rows, moves, range(len(rows)))))

    def _moved(self, row: np.ndarray, wanted: float, index: int) -> np.ndarray:
        """Return the proximal point at the root mean square distance ``wanted``."""
        layout, step = self._layout, float(self._steps[index])
        low, high, last = 0.0, np.inf, -1.0
        for _ in range(_SEARCH_STEPS):
            moved = self._proximal(step)(layout.element(row))
            point = layout.row(moved, "prior.proximal(...)")
            share = float(np.sqrt(np.mean(((point - row) / wanted) ** 2)))
            # An indicator moves a point equally far at any step.
            if abs(share - 1) < 0.02 or (share == last and (share > 0 or step > 1e30)):
                break
            low, high = (step, high) if share < 1 else (low, step)
            guess, last = step / np.clip(share, 1e-6, 1e6) ** 1.5, share
            step = float(guess if low < guess < high else np.sqrt(low * high))
            step = min(max(step, 1e-32), 1e32)
        self._steps[index] = step if abs(share - 1) < 0.02 else 1.0
        return point
