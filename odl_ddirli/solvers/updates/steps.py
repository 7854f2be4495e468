"""Step rules: the choice of ω_k.

With a damping term of stiffness s (its weight times its squared norm), a linear
iteration is stable while ω‖F′‖² + s < 2, or < 4/3 with momentum. The rules keep that
sum within a *budget* below the limit, where the stiffest mode also dies out fast.
"""

from typing import Any, NamedTuple

import numpy as np

from odl_ddirli.core.checks import positive
from odl_ddirli.core.model import Model, power_start, squared_norm
from odl_ddirli.solvers.damping import Terms
from odl_ddirli.solvers.loop.constraint import Constraint
from odl_ddirli.solvers.loop.state import Memory, State, ratio

# A smaller relative move says more about rounding than about curvature.
_LEAST_MOVE = 1e-4
# An exact line search zigzags; stopping short breaks the pattern (Raydan, Svaiter).
_RELAXATION = 0.9
# A residual that is updated, not computed, drifts by rounding.
EXACT_RESIDUAL_EVERY = 16


class Stability(NamedTuple):
    """The limit on ω‖F′‖² + s, the budget for it, and the most that s may take."""

    limit: float
    budget: float
    room: float


PLAIN, WITH_MOMENTUM = Stability(2, 1.7, 1.0), Stability(4 / 3, 1.0, 0.5)


class Origin(NamedTuple):
    """The point that a step starts from, its residual, and the misfit's gradient."""

    point: np.ndarray
    residual: np.ndarray
    gradient: np.ndarray


class Trial(NamedTuple):
    """Where a step would end."""

    point: np.ndarray
    residual: np.ndarray
    residual_norm: np.ndarray


class Stretch(NamedTuple):
    """A factor on the whole step, and F′ applied to the step before stretching."""

    length: np.ndarray
    image: np.ndarray


class StepRule:
    """Chooses the size of each gradient step."""

    #: Whether `accepts` needs the residual of the trial.
    verifies = False

    def __init__(
        self, model: Model, constraint: Constraint, terms: Terms, stability: Stability
    ) -> None:
        self._model, self._constraint = model, constraint
        self._terms, self._stability = terms, stability
        self.memory: Memory = {}

    def observe(self, state: State, origin: Origin) -> None:
        """See the gradient, and set ``state.lipschitz`` and ``state.room``."""

    def omega(self, state: State, stiffness: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def stretch(
        self, state: State, origin: Origin, direction: np.ndarray, omega: np.ndarray
    ) -> Stretch | None:
        """Search along ``direction``, in which blocked entries may be zeroed."""
        return None

    def accepts(self, state: State, origin: Origin, trial: Trial) -> bool:
        """Judge the trial; before refusing it, prepare a more careful step."""
        return True

    def _secant(self, state: State, origin: Origin) -> np.ndarray:
        """Return ‖Δ gradient‖ / ‖Δ point‖, a lower bound on ‖F′‖² at no operator call.

        A mode that is unstable soon dominates the move, and then the bound is sharp.
        """
        memory, norm = self.memory, state.domain.norm
        if "point" not in memory:
            memory["point"] = origin.point.copy()
            memory["gradient"] = origin.gradient.copy()
        memory["point"] -= origin.point
        memory["gradient"] -= origin.gradient
        move, change = norm(memory["point"]), norm(memory["gradient"])
        np.copyto(memory["point"], origin.point)
        np.copyto(memory["gradient"], origin.gradient)
        return ratio(change, move * (move > _LEAST_MOVE * norm(origin.point)))


class FixedStep(StepRule):
    """The user's ω. A damping term with default weights gets the room that is left."""

    def __init__(self, omega: float, *parts: Any) -> None:
        super().__init__(*parts)
        self._omega = omega

    def observe(self, state: State, origin: Origin) -> None:
        if not self._terms:
            return
        rayleigh = ratio(state.domain.norm(origin.gradient), state.residual_norm) ** 2
        seen = np.maximum(rayleigh, self._secant(state, origin))
        state.lipschitz = np.maximum(state.lipschitz, seen)
        used = self._omega * state.lipschitz
        limit, budget, room = self._stability
        state.room = np.clip(np.maximum(budget - used, (limit - used) / 2), 0, room)

    def omega(self, state: State, stiffness: np.ndarray) -> np.ndarray:
        return np.full(len(stiffness), self._omega)


class SafeStep(StepRule):
    """ω = 1/‖F′‖², less what a stiff damping term needs."""

    def __init__(self, model: Model, *parts: Any) -> None:
        super().__init__(model, *parts)
        self.verifies = not model.is_linear

    def observe(self, state: State, origin: Origin) -> None:
        if not state.lipschitz.all():
            state.lipschitz = self._first_estimate(state, origin)
        elif not self._model.is_linear and self._is_outdated(state, origin):
            state.lipschitz = self._estimate_here(state, origin, steps=3)
        state.lipschitz = np.maximum(state.lipschitz, self._secant(state, origin))
        state.room = np.full(len(state.x), self._stability.room)

    def omega(self, state: State, stiffness: np.ndarray) -> np.ndarray:
        share = np.minimum(1, self._stability.budget - stiffness)
        # A user's weight may leave nothing; the data must still be heard.
        return ratio(np.where(share > 0, share, 0.1), state.lipschitz)

    def accepts(self, state: State, origin: Origin, trial: Trial) -> bool:
        if (
            self._model.is_linear
            or trial.residual_norm[0] <= 2 * state.residual_norm[0]
        ):
            return True
        # A damping term or a projection may rightly raise the residual. Blame ω
        # only if the operator changed faster than its estimated norm allows.
        move = state.domain.norm(trial.point - origin.point)
        change = state.range.norm(trial.residual - origin.residual)
        if (change**2 <= 2 * state.lipschitz * move**2).all():
            return True
        state.lipschitz = 4 * state.lipschitz
        return False

    def _first_estimate(self, state: State, origin: Origin) -> np.ndarray:
        if self._model.is_linear:
            return squared_norm(self._model, power_start(state.domain, len(state.x)))
        if not origin.gradient.any():
            return np.zeros(1)
        # The derivative at the start may be far smaller than at the solution.
        self.memory["vector"] = power_start(state.domain)
        here = self._estimate_here(state, origin)
        self._linearize_ahead(state, origin)
        ahead = squared_norm(self._model, self.memory["vector"])
        self._model(origin.point)
        return np.fmax(here, np.where(np.isfinite(ahead), ahead, 0))

    def _estimate_here(
        self, state: State, origin: Origin, steps: int = 40
    ) -> np.ndarray:
        self.memory["estimated_at"] = origin.point.copy()
        self.memory["residual_then"] = state.residual_norm
        return squared_norm(self._model, self.memory["vector"], steps)

    def _is_outdated(self, state: State, origin: Origin) -> bool:
        # Past a power of two, an estimate that has held the run back is let go too.
        is_due = state.k >= 32 and state.k.bit_count() == 1
        if state.residual_norm[0] > self.memory["residual_then"][0] / 3 and not is_due:
            return False
        self.memory["residual_then"] = state.residual_norm
        move = state.domain.norm(origin.point - self.memory["estimated_at"])
        return bool(move[0] > 0.05 * state.domain.norm(origin.point)[0])

    def _linearize_ahead(self, state: State, origin: Origin) -> None:
        """Go downhill until F has changed by as much as the residual."""
        value, distance = origin.residual + state.data, state.residual_norm[0]

        def is_within(length: float) -> bool:
            probe = origin.point - length * origin.gradient
            self._constraint.apply(probe)
            return bool(state.range.norm(self._model(probe) - value)[0] <= distance)

        length = float(distance / state.domain.norm(origin.gradient)[0]) ** 2
        for _ in range(50):
            if is_within(length):
                break
            length /= 4
        for factor in (2, 2**0.5, 2**0.25):
            length *= factor if is_within(length * factor) else 1
        is_within(length)


class SteepestStep(SafeStep):
    """The safe step, stretched to near the minimum along its direction."""

    def __init__(self, model: Model, *parts: Any) -> None:
        super().__init__(model, *parts)
        self._image = model.range.zeros(model.batch)
        self.verifies = True
        # The length on trial: None before the search, and 1 for the safe step.
        self._length: np.ndarray | None = None

    def observe(self, state: State, origin: Origin) -> None:
        super().observe(state, origin)
        self._length = None

    def stretch(
        self, state: State, origin: Origin, direction: np.ndarray, omega: np.ndarray
    ) -> Stretch:
        image = self._image
        if self._length is not None:
            return Stretch(self._length, image)
        self._constraint.drop_blocked(origin.point, direction)
        self._model.tangent(direction, image)
        slope = omega * state.range.inner(origin.residual, image)
        curvature = omega * state.range.inner(image, image)
        if self._terms:
            slope += state.domain.inner(self._terms.total, direction)
            curvature += self._terms.curvature(state, direction)
        length = _RELAXATION * ratio(slope, curvature)
        longest = self.memory.get("longest", np.inf)
        self._length = np.where(length > 0, np.minimum(length, longest), 1)
        return Stretch(self._length, image)

    def accepts(self, state: State, origin: Origin, trial: Trial) -> bool:
        assert self._length is not None
        # The search is exact only for a linear operator with no projection.
        if self._model.is_linear and not self._constraint.is_active:
            return True
        if trial.residual_norm[0] <= state.residual_norm[0]:
            if "longest" in self.memory:
                self.memory["longest"] = 2 * self.memory["longest"]
            return True
        if self._length[0] <= 1:
            return super().accepts(state, origin, trial)
        self._length = self.memory["longest"] = np.maximum(self._length / 4, 1)
        return False


def step_rule(
    omega: Any, model: Model, constraint: Constraint, terms: Terms, momentum: bool
) -> StepRule:
    """Return the rule that a user's ``omega`` names."""
    parts = model, constraint, terms, WITH_MOMENTUM if momentum else PLAIN
    if omega is None:
        return SafeStep(*parts)
    if not isinstance(omega, str):
        return FixedStep(positive(omega, "omega"), *parts)
    if omega != "steepest":
        raise ValueError(
            "`omega` must be a number, None, 'steepest' or, for a single operator, "
            f"'cg', got {omega!r}"
        )
    return SteepestStep(*parts)
