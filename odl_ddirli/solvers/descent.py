"""One step of the iteration: on all the data, or as a sweep over its blocks."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from odl_ddirli.core.model import Model
from odl_ddirli.solvers.constraint import Constraint
from odl_ddirli.solvers.damping import Damping
from odl_ddirli.solvers.state import Memory, State, add_scaled
from odl_ddirli.solvers.steps import StepRule

_MAX_ATTEMPTS = 30
# A residual that is updated, not computed, drifts by rounding.
_EXACT_RESIDUAL_EVERY = 16


class Update(Protocol):
    """What the loop needs of a method."""

    def evaluate(self, state: State) -> None:
        """Compute the residual of ``state.x``."""

    def advance(self, state: State) -> None:
        """Take one step, and leave the residual of the new ``state.x``."""

    def memories(self) -> list[Memory]:
        """Return all that a checkpoint must keep besides the state."""


def _sum_damping(
    terms: Sequence[Damping], state: State, point: np.ndarray, out: np.ndarray
) -> np.ndarray:
    stiffness = np.zeros(len(point))
    if terms:
        out.fill(0)
    for term in terms:
        stiffness += term.add(state, point, out)
    return stiffness


class Descent:
    """``u ← project(v − ω F′(v)*(F(v) − y) − Σ damping(v))``.

    The point v is u, or with momentum u extrapolated. ``momentum=True`` restarts when
    a step goes uphill. A number caps the momentum instead, which suits damping terms
    that change as the run goes. All buffers are made once.
    """

    def __init__(
        self,
        model: Model,
        step: StepRule,
        terms: Sequence[Damping],
        constraint: Constraint,
        momentum: bool | float = False,
    ) -> None:
        self.model, self.step, self.terms = model, step, terms
        self.constraint, self.momentum = constraint, momentum
        self.memory: Memory = {}
        images = (model.domain.zeros(model.batch) for _ in range(5))
        self.point, self.gradient, self.damping, self.direction, self.candidate = images
        data = (model.range.zeros(model.batch) for _ in range(3))
        self.residual, self.new_residual, self.image = data

    def memories(self) -> list[Memory]:
        return [self.memory, self.step.memory, *(term.memory for term in self.terms)]

    def evaluate(self, state: State) -> None:
        self._residual_at(state, state.x, state.residual)
        state.residual_norm = state.range.norm(state.residual)

    def _residual_at(self, state: State, point: np.ndarray, out: np.ndarray) -> None:
        self.model.forward(point, out)
        out -= state.data

    def advance(self, state: State) -> None:
        state.history["omegas"].append(self.move(state, keep_residual=True))

    def move(self, state: State, keep_residual: bool) -> np.ndarray:
        """Take the step and return its size. A sweep has no use for the residual."""
        if self.momentum:
            self._extrapolate(state)
        else:
            self.point, self.residual = state.x, state.residual
        self.model.adjoint(self.residual, self.gradient)
        if not (self.momentum or state.residual_norm.any()):
            # An exact solution may lie where the derivative is not defined.
            self.gradient.fill(0)
        self.step.observe(self, state)
        stiffness = _sum_damping(self.terms, state, self.point, self.damping)

        new_norm = state.residual_norm
        for _ in range(_MAX_ATTEMPTS):
            omega = self.step.omega(self, state, stiffness)
            length = self._propose(state, omega)
            if not (keep_residual or self.step.verifies):
                break
            new_norm = self._evaluate_candidate(state, length)
            if self.step.accepts(self, state, new_norm):
                break

        if state.k == 0:
            unmoved = (self.candidate == state.x).all(axis=1)
            state.stuck = unmoved & ~self.gradient.any(axis=1) & (new_norm > 0)
        if self.momentum:
            self._keep_velocity(state)
        else:
            state.time = state.time + (1 if length is None else length)
        np.copyto(state.x, self.candidate)
        state.residual, self.new_residual = self.new_residual, state.residual
        state.residual_norm = new_norm
        return omega if length is None else omega * length

    def _propose(self, state: State, omega: np.ndarray) -> np.ndarray | None:
        dtype = self.direction.dtype
        np.multiply(self.gradient, omega.astype(dtype)[:, None], out=self.direction)
        if self.terms:
            self.direction += self.damping
        length = self.step.length(self, state, omega)
        if length is not None:
            self.direction *= length.astype(dtype)[:, None]
        np.subtract(self.point, self.direction, out=self.candidate)
        self.constraint.apply(self.candidate)
        return length

    def _evaluate_candidate(
        self, state: State, length: np.ndarray | None
    ) -> np.ndarray:
        if (
            length is not None
            and self.model.is_linear
            and not self.constraint.is_active
            and (state.k + 1) % _EXACT_RESIDUAL_EVERY
        ):
            np.copyto(self.new_residual, self.residual)
            add_scaled(self.new_residual, -length, self.image, self.image)
        else:
            self._residual_at(state, self.candidate, self.new_residual)
        return state.range.norm(self.new_residual)

    def _extrapolate(self, state: State) -> None:
        memory = self.memory
        if not memory:
            memory["run"], memory["speed"] = np.zeros((2, len(state.x)))
            memory["velocity"] = np.zeros_like(state.x)
            memory["residual_change"] = np.zeros_like(state.residual)
        run = np.maximum(memory["run"] - 1, 0)
        factor = np.minimum(run / (run + 3), self.momentum)
        memory["speed"] = 1 + factor * memory["speed"]
        column = factor.astype(state.x.dtype)[:, None]
        np.multiply(memory["velocity"], column, out=self.point)
        self.point += state.x
        if self.model.is_linear:
            # The residual extrapolates too, which saves an operator call.
            np.multiply(memory["residual_change"], column, out=self.residual)
            self.residual += state.residual
        else:
            self._residual_at(state, self.point, self.residual)
            if factor.any() and not np.isfinite(self.residual).all():
                # The momentum has left the operator's domain: restart.
                memory["run"] = np.zeros(len(state.x))
                self._extrapolate(state)

    def _keep_velocity(self, state: State) -> None:
        """Restart where the step goes against the momentum (O'Donoghue, Candès)."""
        memory = self.memory
        np.subtract(self.candidate, state.x, out=memory["velocity"])
        np.subtract(self.new_residual, state.residual, out=memory["residual_change"])
        memory["run"] = memory["run"] + 1
        if self.momentum is True:
            np.subtract(self.point, self.candidate, out=self.direction)
            memory["run"] *= state.domain.inner(self.direction, memory["velocity"]) <= 0
        state.time = state.time + memory["speed"]


class Sweep:
    """Kaczmarz: the damping, then one `Descent` on each block of the data in turn."""

    def __init__(
        self,
        blocks: Sequence[tuple[Descent, State]],
        terms: Sequence[Damping],
    ) -> None:
        self._blocks, self._terms = blocks, terms
        self._damping = np.zeros_like(blocks[0][1].x)
        self._memory: Memory = {"lipschitz": np.zeros((len(blocks), 1))}

    def memories(self) -> list[Memory]:
        inner = [memory for block, _ in self._blocks for memory in block.memories()]
        return [self._memory, *inner, *(term.memory for term in self._terms)]

    def evaluate(self, state: State) -> None:
        for block, part in self._blocks:
            block.evaluate(part)
        residuals = [part.residual for _, part in self._blocks]
        np.concatenate(residuals, axis=1, out=state.residual)
        state.residual_norm = state.range.norm(state.residual)

    def advance(self, state: State) -> None:
        start = state.x.copy() if state.k == 0 else None
        if self._terms:
            _sum_damping(self._terms, state, state.x, self._damping)
            state.x -= self._damping
            self._blocks[0][0].constraint.apply(state.x)
        omegas = []
        for index, (block, part) in enumerate(self._blocks):
            if index or self._terms:
                block.evaluate(part)
            part.k, part.lipschitz = state.k, self._memory["lipschitz"][index].copy()
            omegas.append(block.move(part, keep_residual=False))
            self._memory["lipschitz"][index] = part.lipschitz
        self.evaluate(state)
        if start is not None:
            stuck = np.any([part.stuck for _, part in self._blocks], axis=0)
            state.stuck = stuck & (start == state.x).all(axis=1)
        state.time = state.time + 1
        state.history["omegas"].append(np.mean(omegas, axis=0))
