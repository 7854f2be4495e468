"""The leap before the paper's steps: one on the learned term alone, taken implicitly.

A is ill-conditioned, so gradient steps on it are slow, and a nonlinear F can settle on
a wrong solution before A has been heard. The factors of A give an implicit step of
any length at the cost of one explicit step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import odl

from odl_ddirli.core.model import Model
from odl_ddirli.noise.model import Noise
from odl_ddirli.solvers.damping import Terms
from odl_ddirli.solvers.factors import Factors
from odl_ddirli.solvers.learned import LearnedDamping, learned_damping
from odl_ddirli.solvers.loop import iteration
from odl_ddirli.solvers.loop.constraint import Constraint
from odl_ddirli.solvers.loop.discrepancy import default_tau
from odl_ddirli.solvers.loop.state import Memory, State
from odl_ddirli.solvers.loop.stopping import Discrepancy, Divergence
from odl_ddirli.solvers.updates.descent import Descent

# The lengths λ‖A‖² among which a leap chooses.
_LENGTHS = np.logspace(-2, 14, 321)


class Goal(NamedTuple):
    """δ in the norm of ``op.range``, and τδ in that of the stop; 0 where unknown."""

    level: np.ndarray
    threshold: np.ndarray


class Leaping:
    """An update whose first step is the leap, if that does good."""

    def __init__(
        self,
        update: iteration.Update,
        models: Sequence[Model],
        term: LearnedDamping,
        constraint: Constraint,
        goal: Goal,
    ) -> None:
        self._update, self._term, self._constraint = update, term, constraint
        self._models, self._goal = models, goal
        self._is_linear = all(model.is_linear for model in models)

    def memories(self) -> dict[str, Memory]:
        return self._update.memories()

    def evaluate(self, state: State) -> None:
        self._update.evaluate(state)

    def advance(self, state: State) -> None:
        if state.k == 0 and (lengths := self.leap(state)).any():
            for model in self._models:
                # An `op` with no derivative or adjoint is refused before `x` changes.
                model.adjoint(model.range.zeros(), model.domain.zeros())
            state.time = state.time + 1
            state.notes.update(omegas=np.zeros(len(lengths)), lambdas=lengths)
        else:
            self._update.advance(state)

    def leap(self, state: State) -> np.ndarray:
        """Move the rows that gain by it, and return their λ; 0 for the others."""
        start, before = state.x.copy(), state.residual_norm
        lengths = self._propose(state)
        if not lengths.any():
            return lengths
        self._constraint.apply(state.x)
        iteration.evaluate(self._update, state)
        is_kept = (lengths > 0) & (state.residual_norm < before)
        if self._is_linear:
            # There is no wrong solution to escape from. And for an image outside the
            # training images' span, their fit is a worse start than none.
            is_kept &= state.discrepancy <= self._goal.threshold
        if is_kept.any():
            state.notes["learned_residuals"] = self._term.misfit(state, start)
        if not is_kept.all():
            state.x[~is_kept] = start[~is_kept]
            iteration.evaluate(self._update, state)
        return lengths * is_kept

    def _propose(self, state: State) -> np.ndarray:
        lengths, (level, threshold) = np.zeros(len(state.x)), self._goal
        if self._is_linear and not threshold.any():
            return lengths
        counts = state.noise.counts()
        for row, factors in enumerate(self._term.factors_by_row(state)):
            is_hopeless = factors.unreachable[0] > threshold[row] ** 2
            if self._is_linear and state.custom_norm is None and is_hopeless:
                continue
            point = state.x[row] * state.domain.diagonal_weights("op.domain")
            lengths[row], move = implicit_step(factors, point, level[row], counts[row])
            state.x[row] += move
        return lengths


def implicit_step(
    factors: Factors, point: np.ndarray, level: float, count: int
) -> tuple[float, np.ndarray | float]:
    """Return λ and the move d with ``d = −λ A*(A(u + d) − y)``.

    λ is the least that leaves no more of the misfit in A's range than the noise
    accounts for. What lies outside that range measures the noise too, and with it
    A's own error.
    """
    right, values, target, unreachable = factors
    rank = len(values)
    variance = max(level**2 / count, unreachable[0] / max(count - rank, 1))
    if not rank or (count <= rank and not level):
        return 0, 0
    misfit = target[0] - values * (right @ point)
    if misfit @ misfit <= rank * variance:
        return 0, 0
    lengths = _LENGTHS / values.max() ** 2
    left_over = ((misfit / (1 + np.outer(lengths, values**2))) ** 2).sum(axis=1)
    length = lengths[
        min(np.count_nonzero(left_over > rank * variance), len(lengths) - 1)
    ]
    return length, (length * values * misfit / (1 + length * values**2)) @ right


def ddirli_start(
    model: Model,
    learned: odl.Operator,
    start: np.ndarray,
    data: np.ndarray,
    noise: Noise,
    constraint: Constraint,
    niter: int = 300,
) -> np.ndarray:
    """Carry each row of ``start`` on by the paper's steps, down to the noise level.

    ``model`` and ``data`` are not whitened yet. ``model`` has a row for each start.
    """
    x = np.array(start, model.domain.dtype, order="C")
    constraint.apply(x)
    state = State(model.domain, model.range, x, data, noise=noise)
    term = learned_damping(learned, None, state).fresh()
    descent = Descent(noise.whitened(model), None, Terms([term], x), constraint)
    level = noise.level()
    goal = Goal(level, level * [default_tau(count) for count in noise.counts()])
    history = iteration.begin(state, descent)
    Leaping(descent, [model], term, constraint, goal).leap(state)
    rules = [Divergence(may_climb=True).fresh(), Discrepancy(goal.threshold)]
    results = iteration.iterate(state, descent, rules, niter, history, [])
    return np.stack([result.x for result in results])
