"""A user's denoiser, or an ODL functional, as the prior."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from odl_ddirli.core.aliases import ElementLike
from odl_ddirli.core.layout import Layout
from odl_ddirli.priors.regularizer import (
    LEAST_PENALTY,
    Regularizer,
    Setting,
    Weights,
    annealed,
    convex_penalties,
)
from odl_ddirli.solvers.updates.implicit import Round

Denoise = Callable[[np.ndarray, float], ElementLike]

# Times the weight `patch`, a prior's force over that of the back-projected noise.
_FORCE = 1.15
_SEARCH_STEPS = 30
# How far a proximal map moves in the first round, over the image's range, and in the
# last, over the weight `finest`.
_FIRST_MOVE, _PER_FINEST = 0.12, 2.0


class UsersDenoiser(Regularizer):
    """``denoise(image, level)`` removes white noise of the deviation ``level``.

    Many denoisers also change a clean image, and would outweigh the data as the level
    falls. So the change is scaled down to the force that the noise can account for.
    """

    def __init__(self, denoise: Denoise, layout: Layout, weights: Weights) -> None:
        super().__init__(weights)
        self._function, self._layout = denoise, layout

    def rounds(self, setting: Setting) -> list[Round]:
        spread = setting.spread()
        levels = setting.levels(spread, self.weights.finest) * spread
        penalties = self.weights.patch * (setting.pixel_noise / levels) ** 2
        share = self.weights.patch * math.sqrt(setting.share_seen or 1)
        force = _FORCE * share * setting.object_noise
        return annealed(
            [
                Round(penalty, functools.partial(self._denoise, level, force / penalty))
                for penalty, level in zip(
                    np.maximum(penalties, LEAST_PENALTY), levels, strict=True
                )
            ]
        )

    def _denoise(
        self, levels: np.ndarray, most: np.ndarray, rows: np.ndarray
    ) -> np.ndarray:
        layout, denoised = self._layout, np.empty_like(rows)
        for index, row in enumerate(rows):
            answer = self._function(layout.array(row), float(levels[index]))
            change = layout.row(answer, "prior(image, level)") - row
            size = math.sqrt(np.mean(np.square(change, dtype=float)))
            denoised[index] = row + change * (
                most[index] / size if size > most[index] else 1
            )
        return denoised


class Functional(Regularizer):
    """A functional's proximal map, with the weight chosen from the noise.

    At the solution, the functional's gradient balances the back-projected residual.
    The weight makes that gradient nearly as large as back-projected noise: the
    discrepancy principle, without the part of the data that no image explains.
    """

    def __init__(self, functional: Any, layout: Layout, weights: Weights) -> None:
        super().__init__(weights)
        self._functional, self._layout = functional, layout
        self._proximal = functional.proximal

    def allows(self, row: np.ndarray) -> bool:
        with contextlib.suppress(NotImplementedError):
            return bool(np.isfinite(self._functional(self._layout.element(row))))
        return False

    def rounds(self, setting: Setting) -> Iterator[Round]:
        force = _FORCE * (self.weights.patch or 1e-6) * setting.object_noise
        self._steps = np.ones(len(force))
        last = _PER_FINEST * self.weights.finest
        ends = max(_FIRST_MOVE, last), last
        for penalty, tolerance, negligible in convex_penalties(setting, force, ends):
            denoise = functools.partial(self._denoise, force / penalty)
            yield Round(penalty, denoise, tolerance, negligible)

    def _denoise(self, moves: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.stack(list(map(self._moved, rows, moves, range(len(rows)))))

    def _moved(self, row: np.ndarray, wanted: float, index: int) -> np.ndarray:
        """Return the proximal point whose entries move by about ``wanted``."""
        layout, step = self._layout, float(self._steps[index])
        low, high, last = 0.0, np.inf, -1.0
        for _ in range(_SEARCH_STEPS):
            moved = self._proximal(step)(layout.element(row))
            point = layout.row(moved, "prior.proximal(...)")
            # Entries that hardly move, as in a dark ground, must not dilute the mean.
            moves = abs(point - row) / wanted
            share = float(np.average(moves, weights=moves)) if moves.any() else 0.0
            if abs(share - 1) < 0.02:
                break
            low, high = (step, high) if share < 1 else (low, step)
            # Where the step has no effect, as on an indicator, leap.
            is_flat = share in (last, 0)
            trial = (
                step * (1e8 if share < 1 else 1e-8) if is_flat else step / share**1.5
            )
            step, last = trial if low < trial < high else math.sqrt(low * high), share
            if not 1e-32 < step < 1e32:
                break
        self._steps[index] = step if abs(share - 1) < 0.02 else 1.0
        return point
