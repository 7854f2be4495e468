"""The step of preconditioned conjugate gradients, for one linear problem."""

import functools

import numpy as np

from odl_ddirli.core.model import Model, power_start, squared_norm
from odl_ddirli.solvers.damping import Terms
from odl_ddirli.solvers.loop.constraint import Constraint
from odl_ddirli.solvers.loop.state import Memory, State, ratio
from odl_ddirli.solvers.updates.directions import conjugate_direction
from odl_ddirli.solvers.updates.preconditioner import Filter
from odl_ddirli.solvers.updates.steps import (
    EXACT_RESIDUAL_EVERY,
    PLAIN,
    Origin,
    SafeStep,
)

# The filter evens out the spectrum down to this share of its peak. Going lower saves
# a step or two, but leads into images that the data cannot tell apart.
_DEPTH = 0.07
# Where many images fit the data, the filter would choose a rough one. So it needs this
# many samples for each unknown, and this share of the samples in use.
_DETERMINED, _UNMASKED = 2 / 3, 0.99
# For so many steps, the curvature must lie within 60° of the filter's prediction.
_TRIAL, _LEAST_COSINE = 6, 0.5
# Ever shorter tries of a step that the constraint cuts off.
_ATTEMPTS = 4
# A shorter run ends far from the fixed point, and makes do with a rough ‖F‖.
_LONG_RUN = 16


class ConjugateGradients:
    """Searches along conjugate directions for the fixed point of the plain step.

    The plain step, ``ω F*(F u − y) + Σ damping(u)``, serves as the gradient. A
    damping weight, a bound or a callback may change the problem on the way.
    """

    def __init__(self, model: Model, terms: Terms, constraint: Constraint) -> None:
        self._model, self._terms, self._constraint = model, terms, constraint
        self._safe = SafeStep(model, constraint, terms, PLAIN)
        self._preconditioner = _Preconditioner(model)
        self._memory: Memory = {}

    def memories(self) -> dict[str, Memory]:
        parts = {"step": self._safe.memory, "filter": self._preconditioner.memory}
        return {"conjugate": self._memory} | parts

    def evaluate(self, state: State) -> None:
        state.residual = (self._model(state.x) if state.x.any() else 0) - state.data
        state.residual_norm = state.range.norm(state.residual)

    def advance(self, state: State) -> None:
        gradient, start = np.empty_like(state.x), state.x.copy()
        self._model.adjoint(state.residual, gradient)
        self._observe(state, gradient)
        stiffness = self._terms.add_up(state, start)
        omega = float(self._safe.omega(state, stiffness)[0])
        plain = omega * gradient + self._terms.total

        direction = self._direction(state, plain, omega, stiffness)
        image = self._model(direction)
        if state.k == 0 and self._preconditioner.gives_up(image):
            del self._memory["direction"]
            direction = self._direction(state, plain, omega, stiffness)
            image = self._model(direction)
        length = self._search(state, gradient, omega, direction, image)
        if not length:
            # Nothing lower lies in this direction. The plain step is always safe.
            del self._memory["direction"]
            self._measure_norm(state)
            omega = float(self._safe.omega(state, stiffness)[0])
            self._move(state, start - omega * gradient - self._terms.total)

        if state.k == 0:
            is_idle = not gradient.any() and (state.x == start).all()
            state.stuck = is_idle & (state.residual_norm > 0)
        gone = length * self._memory["speed"] or omega
        state.time = state.time + gone * state.lipschitz
        state.notes["omegas"] = np.full(1, omega * (length or 1))

    def _observe(self, state: State, gradient: np.ndarray) -> None:
        if not state.lipschitz.all():
            # This lower bound on ‖F‖² costs no projection.
            norms = state.domain.norm(gradient), state.residual_norm
            state.lipschitz = ratio(*norms) ** 2
        if self._terms and state.k == _LONG_RUN:
            self._measure_norm(state)
        self._safe.observe(state, Origin(state.x, state.residual, gradient))
        self._preconditioner.observe(state, gradient)

    def _measure_norm(self, state: State) -> None:
        if not self._memory.get("is_measured"):
            state.lipschitz = squared_norm(self._model, power_start(state.domain))
            self._memory["is_measured"] = True

    def _direction(
        self, state: State, plain: np.ndarray, omega: float, stiffness: np.ndarray
    ) -> np.ndarray:
        memory, inner, free = self._memory, state.domain.inner, plain
        if self._constraint.is_active:
            reached = state.x - plain
            self._constraint.apply(reached)
            free = np.where(reached == state.x - plain, plain, state.x - reached)
        filtered = self._preconditioner(free, float(stiffness[0]))
        # A new ω only changes the units of the gradient.
        units = omega / memory["omega"] if memory.get("omega") else 0.0
        direction, factors = conjugate_direction(memory, free, filtered, inner, units)
        if self._constraint.is_active:
            direction[(free == 0) & (plain != 0)] = 0
            self._constraint.drop_blocked(state.x, direction)
        speed = omega + float(factors[0]) * memory.get("speed", 0)
        memory.update(omega=omega, speed=speed)
        return direction

    def _search(
        self,
        state: State,
        gradient: np.ndarray,
        omega: float,
        direction: np.ndarray,
        image: np.ndarray,
    ) -> float:
        """Go to the minimum along ``direction``; return how far, or 0 on failure."""
        inner, residual, start = state.domain.inner, state.residual, state.x.copy()
        slope = state.range.inner(residual, image)
        if "gain" not in self._memory and slope:
            # Some of ODL's adjoints are off by a factor, which then acts as part of ω.
            self._memory["gain"] = abs(inner(gradient, direction) / slope)
        weight = omega * self._memory.get("gain", 1)
        slope = weight * slope + inner(self._terms.total, direction)
        curvature = weight * state.range.inner(image, image)
        curvature += self._terms.curvature(state, direction)
        length = float(ratio(slope, curvature)[0])
        if not length > 0:
            return 0
        if not self._constraint.is_active:
            state.x -= length * direction
            if (state.k + 1) % EXACT_RESIDUAL_EVERY:
                state.residual = residual - length * image
                state.residual_norm = state.range.norm(state.residual)
            else:
                self.evaluate(state)
            return length
        for _ in range(_ATTEMPTS):
            self._move(state, start - length * direction)
            move, change = state.x - start, state.residual - residual
            rise = weight * state.range.inner(change, residual + change / 2)
            rise += inner(self._terms.total, move)
            if rise + self._terms.curvature(state, move) / 2 < 0:
                return length
            length /= 4
        return 0

    def _move(self, state: State, point: np.ndarray) -> None:
        np.copyto(state.x, point)
        self._constraint.apply(state.x)
        self.evaluate(state)


class _Preconditioner:
    """Raises the frequencies that the operator weakens, for as long as that helps."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.memory: Memory = {}

    @functools.cached_property
    def _filter(self) -> Filter:
        return Filter(self._model, is_quick=True)

    def __call__(self, rows: np.ndarray, stiffness: float = 0) -> np.ndarray:
        """Filter so that the strongest frequency keeps about its size."""
        if not self.memory["is_on"]:
            return rows
        domain, peak = self._model.domain, self._filter.peak
        inverse = self._filter.inverse(np.full(1, (_DEPTH + stiffness) * peak))
        scale = peak * (1 + stiffness) / domain.mean_weight
        return inverse(rows * (scale * np.asarray(domain.weights)).astype(rows.dtype))

    def observe(self, state: State, gradient: np.ndarray) -> None:
        """Compare how the last move changed the gradient with what the filter says."""
        memory, norm = self.memory, state.domain.norm
        if not memory:
            count = state.noise.counts()[0]
            memory["is_on"] = bool(
                state.domain.weights is not None
                and count >= _UNMASKED * state.range.size
                and count >= _DETERMINED * state.domain.size
                and self._filter.helps
            )
        elif memory["is_on"] and state.k <= _TRIAL:
            move = state.x - memory["point"]
            seen = self(gradient - memory["gradient"])
            predicted = move - _DEPTH * self(move)
            least = _LEAST_COSINE * norm(seen) * norm(predicted)
            memory["is_on"] = bool(state.domain.inner(seen, predicted) >= least)
        if memory["is_on"] and state.k < _TRIAL:
            memory.update(point=state.x.copy(), gradient=gradient)

    def gives_up(self, image: np.ndarray) -> bool:
        """Switch off if the operator reaches too few samples, as with a mask in it."""
        reached = np.count_nonzero(image) / self._model.domain.size
        was_on = self.memory["is_on"]
        self.memory["is_on"] = was_on and bool(reached >= _DETERMINED)
        return was_on and not self.memory["is_on"]
