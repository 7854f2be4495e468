"""The gradient step: on all the data, or as a sweep over its blocks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from odl_ddirli.core.model import Model
from odl_ddirli.solvers.damping import Terms
from odl_ddirli.solvers.loop.constraint import Constraint
from odl_ddirli.solvers.loop.state import Memory, State, add_scaled
from odl_ddirli.solvers.updates.steps import (
    EXACT_RESIDUAL_EVERY,
    Origin,
    Stretch,
    Trial,
    step_rule,
)

_MAX_ATTEMPTS = 30


class Descent:
    """``u ← project(v − ω F′(v)*(F(v) − y) − Σ damping(v))``.

    The point v is u, or with momentum u extrapolated. The momentum restarts when a
    step goes uphill. All buffers are made once.
    """

    def __init__(
        self,
        model: Model,
        omega: Any,
        terms: Terms,
        constraint: Constraint,
        momentum: bool = False,
    ) -> None:
        self._model, self._terms = model, terms
        self._constraint, self._momentum = constraint, momentum
        self._step = step_rule(omega, model, constraint, terms, momentum)
        self._memory: Memory = {}
        images = (model.domain.zeros(model.batch) for _ in range(4))
        self._ahead, self._gradient, self._direction, self._candidate = images
        data = (model.range.zeros(model.batch) for _ in range(2))
        self._residual_ahead, self._new_residual = data

    def memories(self) -> dict[str, Memory]:
        return {"momentum": self._memory, "step": self._step.memory}

    def evaluate(self, state: State) -> None:
        self._residual_at(state, state.x, state.residual)
        state.residual_norm = state.range.norm(state.residual)

    def _residual_at(self, state: State, point: np.ndarray, out: np.ndarray) -> None:
        self._model.forward(point, out)
        out -= state.data

    def advance(self, state: State) -> None:
        state.notes["omegas"] = self.move(state, keep_residual=True)

    def move(self, state: State, keep_residual: bool) -> np.ndarray:
        """Take the step and return its size. A sweep has no use for the residual."""
        origin = self._origin(state)
        self._step.observe(state, origin)
        stiffness = self._terms.add_up(state, origin.point)

        new_norm = state.residual_norm
        for _ in range(_MAX_ATTEMPTS):
            omega = self._step.omega(state, stiffness)
            stretch = self._propose(state, origin, omega)
            if not (keep_residual or self._step.verifies):
                break
            new_norm = self._evaluate_candidate(state, origin, stretch)
            trial = Trial(self._candidate, self._new_residual, new_norm)
            if self._step.accepts(state, origin, trial):
                break

        if state.k == 0:
            unmoved = (self._candidate == state.x).all(axis=1)
            state.stuck = unmoved & ~self._gradient.any(axis=1) & (new_norm > 0)
        length = 1 if stretch is None else stretch.length
        if self._momentum:
            self._keep_velocity(state)
        else:
            state.time = state.time + length
        np.copyto(state.x, self._candidate)
        state.residual, self._new_residual = self._new_residual, state.residual
        state.residual_norm = new_norm
        return omega * length

    def _origin(self, state: State) -> Origin:
        point, residual = state.x, state.residual
        if self._momentum:
            self._extrapolate(state)
            point, residual = self._ahead, self._residual_ahead
        self._model.adjoint(residual, self._gradient)
        if not (self._momentum or state.residual_norm.any()):
            # An exact solution may lie where the derivative is not defined.
            self._gradient.fill(0)
        return Origin(point, residual, self._gradient)

    def _propose(
        self, state: State, origin: Origin, omega: np.ndarray
    ) -> Stretch | None:
        direction, dtype = self._direction, self._direction.dtype
        np.multiply(origin.gradient, omega.astype(dtype)[:, None], out=direction)
        if self._terms:
            direction += self._terms.total
        stretch = self._step.stretch(state, origin, direction, omega)
        if stretch is not None:
            direction *= stretch.length.astype(dtype)[:, None]
        np.subtract(origin.point, direction, out=self._candidate)
        self._constraint.apply(self._candidate)
        return stretch

    def _evaluate_candidate(
        self, state: State, origin: Origin, stretch: Stretch | None
    ) -> np.ndarray:
        if (
            stretch is not None
            and self._model.is_linear
            and not self._constraint.is_active
            and (state.k + 1) % EXACT_RESIDUAL_EVERY
        ):
            np.copyto(self._new_residual, origin.residual)
            length, image = stretch
            add_scaled(self._new_residual, -length, image, image)
        else:
            self._residual_at(state, self._candidate, self._new_residual)
        return state.range.norm(self._new_residual)

    def _extrapolate(self, state: State) -> None:
        memory, point, residual = self._memory, self._ahead, self._residual_ahead
        if not memory:
            memory["run"], memory["speed"] = np.zeros((2, len(state.x)))
            memory["velocity"] = np.zeros_like(state.x)
            memory["residual_change"] = np.zeros_like(state.residual)
        run = np.maximum(memory["run"] - 1, 0)
        factor = run / (run + 3)
        memory["speed"] = 1 + factor * memory["speed"]
        column = factor.astype(state.x.dtype)[:, None]
        np.multiply(memory["velocity"], column, out=point)
        point += state.x
        if self._model.is_linear:
            # The residual extrapolates too, which saves an operator call.
            np.multiply(memory["residual_change"], column, out=residual)
            residual += state.residual
        else:
            self._constraint.clip(point)
            self._residual_at(state, point, residual)
            if factor.any() and not np.isfinite(residual).all():
                # The momentum has left the operator's domain: restart.
                memory["run"] = np.zeros(len(state.x))
                self._extrapolate(state)

    def _keep_velocity(self, state: State) -> None:
        """Restart where the step goes against the momentum (O'Donoghue, Candès)."""
        memory = self._memory
        np.subtract(self._candidate, state.x, out=memory["velocity"])
        np.subtract(self._new_residual, state.residual, out=memory["residual_change"])
        np.subtract(self._ahead, self._candidate, out=self._direction)
        is_downhill = state.domain.inner(self._direction, memory["velocity"]) <= 0
        memory["run"] = (memory["run"] + 1) * is_downhill
        state.time = state.time + memory["speed"]


class Sweep:
    """Kaczmarz: the damping, then one `Descent` on each block of the data in turn."""

    def __init__(
        self,
        models: Sequence[Model],
        omega: Any,
        terms: Terms,
        constraint: Constraint,
        state: State,
    ) -> None:
        omegas = list(omega) if np.ndim(omega) else [omega] * len(models)
        if len(omegas) != len(models):
            raise ValueError(
                f"`omega` has {len(omegas)} entries for {len(models)} operators; give "
                "one for each, or one for all"
            )
        ends = np.cumsum([model.range.size for model in models])[:-1]
        pieces, none = np.split(state.data, ends, axis=1), Terms([], state.x)
        # The blocks' states share the array x.
        self._blocks = [
            (
                Descent(model, size, none, constraint),
                State(model.domain, model.range, state.x, y.astype(model.range.dtype)),
            )
            for model, size, y in zip(models, omegas, pieces, strict=True)
        ]
        self._terms, self._constraint = terms, constraint
        self._memory: Memory = {"lipschitz": np.zeros((len(models), 1))}

    def memories(self) -> dict[str, Memory]:
        return {"sweep": self._memory} | {
            f"{name} of block {index}": memory
            for index, (block, _) in enumerate(self._blocks)
            for name, memory in block.memories().items()
        }

    def evaluate(self, state: State) -> None:
        for block, part in self._blocks:
            block.evaluate(part)
        residuals = [part.residual for _, part in self._blocks]
        np.concatenate(residuals, axis=1, out=state.residual)
        state.residual_norm = state.range.norm(state.residual)

    def advance(self, state: State) -> None:
        start = state.x.copy() if state.k == 0 else None
        if self._terms:
            self._terms.add_up(state, state.x)
            state.x -= self._terms.total
            self._constraint.apply(state.x)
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
        state.notes["omegas"] = np.mean(omegas, axis=0)
