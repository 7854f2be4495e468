"""Step rules: the choice of ω_k.

With a damping term of stiffness s (its weight times its squared norm), a linear
iteration is stable while ω‖F′‖² + s < 2, or < 4/3 with momentum. The rules keep that
sum within a *budget* below the limit, where the stiffest mode also dies out fast.
"""

from typing import TYPE_CHECKING

import numpy as np

from odl_ddirli.core.model import power_start, squared_norm
from odl_ddirli.solvers.state import Memory, State

if TYPE_CHECKING:
    from odl_ddirli.solvers.descent import Descent

_PLAIN_BUDGET, _MOMENTUM_BUDGET = 1.7, 1.0
# A smaller relative move says more about rounding than about curvature.
_LEAST_MOVE = 1e-4
# An exact line search zigzags; stopping short breaks the pattern (Raydan, Svaiter).
_RELAXATION = 0.9


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Divide, with 0 where ``bottom`` is not positive."""
    return np.divide(top, bottom, out=np.zeros(len(bottom)), where=bottom > 0)


class StepRule:
    """Chooses the step for one `Descent`, whose buffers it may read."""

    #: Whether `accepts` needs the residual of the candidate.
    verifies = False

    def __init__(self) -> None:
        self.memory: Memory = {}

    def observe(self, descent: "Descent", state: State) -> None:
        """See the gradient, and set ``state.lipschitz`` and ``state.room``."""

    def omega(
        self, descent: "Descent", state: State, stiffness: np.ndarray
    ) -> np.ndarray:
        raise NotImplementedError

    def length(
        self, descent: "Descent", state: State, omega: np.ndarray
    ) -> np.ndarray | None:
        """Return a factor on the whole step, with ``descent.image`` = F′(direction)."""
        return None

    def accepts(self, descent: "Descent", state: State, new_norm: np.ndarray) -> bool:
        """Judge the candidate; before refusing it, prepare a more careful step."""
        return True

    def _secant(self, descent: "Descent", state: State) -> np.ndarray:
        """Return ‖Δ gradient‖ / ‖Δ point‖, a lower bound on ‖F′‖² at no operator call.

        A mode that is unstable soon dominates the move, and then the bound is sharp.
        """
        memory, norm = self.memory, state.domain.norm
        if "point" not in memory:
            memory["point"] = descent.point.copy()
            memory["gradient"] = descent.gradient.copy()
        memory["point"] -= descent.point
        memory["gradient"] -= descent.gradient
        move, change = norm(memory["point"]), norm(memory["gradient"])
        np.copyto(memory["point"], descent.point)
        np.copyto(memory["gradient"], descent.gradient)
        return ratio(change, move * (move > _LEAST_MOVE * norm(descent.point)))


def _budget(descent: "Descent") -> float:
    return _PLAIN_BUDGET if descent.momentum is False else _MOMENTUM_BUDGET


class FixedStep(StepRule):
    """The user's ω. A damping term with default weights gets the room that is left."""

    def __init__(self, omega: float) -> None:
        super().__init__()
        self._omega = omega

    def observe(self, descent: "Descent", state: State) -> None:
        if not descent.terms:
            return
        rayleigh = ratio(state.domain.norm(descent.gradient), state.residual_norm) ** 2
        seen = np.maximum(rayleigh, self._secant(descent, state))
        state.lipschitz = np.maximum(state.lipschitz, seen)
        used = self._omega * state.lipschitz
        limit = 4 / 3 if descent.momentum else 2
        room = np.maximum(_budget(descent) - used, (limit - used) / 2)
        state.room = np.clip(room, 0, 0.5 if descent.momentum else 1)

    def omega(
        self, descent: "Descent", state: State, stiffness: np.ndarray
    ) -> np.ndarray:
        return np.full(len(stiffness), self._omega)


class SafeStep(StepRule):
    """ω = 1/‖F′‖², less what a stiff damping term needs."""

    def __init__(self, is_linear: bool, lipschitz: float | None = None) -> None:
        super().__init__()
        self.verifies = not is_linear
        self._known = lipschitz

    def observe(self, descent: "Descent", state: State) -> None:
        if not state.lipschitz.all():
            state.lipschitz = self._first_estimate(descent, state)
        elif not descent.model.is_linear and self._is_outdated(descent, state):
            state.lipschitz = self._estimate_here(descent, state, steps=3)
        if self._known is None:
            secant = self._secant(descent, state)
            state.lipschitz = np.maximum(state.lipschitz, secant)
        state.room = np.full(len(state.x), 0.5 if descent.momentum else 1.0)

    def omega(
        self, descent: "Descent", state: State, stiffness: np.ndarray
    ) -> np.ndarray:
        share = np.minimum(1, _budget(descent) - stiffness)
        # A user's weight may leave nothing; the data must still be heard.
        return ratio(np.where(share > 0, share, 0.1), state.lipschitz)

    def accepts(self, descent: "Descent", state: State, new_norm: np.ndarray) -> bool:
        if descent.model.is_linear or new_norm[0] <= 2 * state.residual_norm[0]:
            return True
        # A damping term or a projection may rightly raise the residual. Blame ω
        # only if the operator changed faster than its estimated norm allows.
        move = state.domain.norm(descent.candidate - descent.point)
        change = state.range.norm(descent.new_residual - descent.residual)
        if (change**2 <= 2 * state.lipschitz * move**2).all():
            return True
        state.lipschitz = 4 * state.lipschitz
        return False

    def _first_estimate(self, descent: "Descent", state: State) -> np.ndarray:
        if self._known is not None:
            return np.full(len(state.x), self._known)
        if descent.model.is_linear:
            return squared_norm(descent.model, power_start(state.domain, len(state.x)))
        if not descent.gradient.any():
            return np.zeros(1)
        # The derivative at the start may be far smaller than at the solution.
        self.memory["vector"] = power_start(state.domain)
        here = self._estimate_here(descent, state)
        self._linearize_ahead(descent, state)
        ahead = squared_norm(descent.model, self.memory["vector"])
        descent.model(descent.point)
        return np.fmax(here, np.where(np.isfinite(ahead), ahead, 0))

    def _estimate_here(
        self, descent: "Descent", state: State, steps: int = 40
    ) -> np.ndarray:
        self.memory["estimated_at"] = descent.point.copy()
        self.memory["residual_then"] = state.residual_norm
        return squared_norm(descent.model, self.memory["vector"], steps)

    def _is_outdated(self, descent: "Descent", state: State) -> bool:
        # Past a power of two, an estimate that has held the run back is let go too.
        is_due = state.k >= 32 and state.k.bit_count() == 1
        if state.residual_norm[0] > self.memory["residual_then"][0] / 3 and not is_due:
            return False
        self.memory["residual_then"] = state.residual_norm
        move = state.domain.norm(descent.point - self.memory["estimated_at"])
        return bool(move[0] > 0.05 * state.domain.norm(descent.point)[0])

    def _linearize_ahead(self, descent: "Descent", state: State) -> None:
        """Go downhill until F has changed by as much as the residual."""
        value, distance = descent.residual + state.data, state.residual_norm[0]

        def is_within(length: float) -> bool:
            probe = descent.point - length * descent.gradient
            descent.constraint.apply(probe)
            return bool(state.range.norm(descent.model(probe) - value)[0] <= distance)

        length = float(distance / state.domain.norm(descent.gradient)[0]) ** 2
        for _ in range(50):
            if is_within(length):
                break
            length /= 4
        for factor in (2, 2**0.5, 2**0.25):
            length *= factor if is_within(length * factor) else 1
        is_within(length)


class SteepestStep(SafeStep):
    """The safe step, stretched to near the minimum along its direction."""

    def __init__(self, is_linear: bool) -> None:
        super().__init__(is_linear)
        self.verifies = True
        # The length on trial: None before the search, and 1 for the safe step.
        self._length: np.ndarray | None = None

    def observe(self, descent: "Descent", state: State) -> None:
        super().observe(descent, state)
        self._length = None

    def length(
        self, descent: "Descent", state: State, omega: np.ndarray
    ) -> np.ndarray | None:
        if self._length is not None:
            return self._length
        direction, image = descent.direction, descent.image
        descent.constraint.drop_blocked(descent.point, direction)
        descent.model.tangent(direction, image)
        slope = omega * state.range.inner(descent.residual, image)
        curvature = omega * state.range.inner(image, image)
        if descent.terms:
            slope += state.domain.inner(descent.damping, direction)
            curvature += sum(term.curvature(state, direction) for term in descent.terms)
        length = _RELAXATION * ratio(slope, curvature)
        longest = self.memory.get("longest", np.inf)
        self._length = np.where(length > 0, np.minimum(length, longest), 1)
        return self._length

    def accepts(self, descent: "Descent", state: State, new_norm: np.ndarray) -> bool:
        assert self._length is not None
        # The search is exact only for a linear operator with no projection.
        if descent.model.is_linear and not descent.constraint.is_active:
            return True
        if new_norm[0] <= state.residual_norm[0]:
            if "longest" in self.memory:
                self.memory["longest"] = 2 * self.memory["longest"]
            return True
        if self._length[0] <= 1:
            return super().accepts(descent, state, new_norm)
        self._length = self.memory["longest"] = np.maximum(self._length / 4, 1)
        return False
