"""How far to trust the pairs: Landweber's image is the rival, and the data judge."""

import math
import numbers
from typing import Any

import numpy as np

from odl_ddirli.core.model import Model
from odl_ddirli.core.running.progress import stage
from odl_ddirli.solvers.damping import Terms
from odl_ddirli.solvers.loop import iteration, observers
from odl_ddirli.solvers.loop.constraint import Constraint
from odl_ddirli.solvers.loop.state import Memory, State
from odl_ddirli.solvers.loop.stopping import Discrepancy, Divergence, Stuck
from odl_ddirli.solvers.metric.damping import Evidence
from odl_ddirli.solvers.metric.data_term import DataTerm
from odl_ddirli.solvers.metric.generic import evidence_without_pairs
from odl_ddirli.solvers.metric.noise_level import NoiseLevel, noisy_samples
from odl_ddirli.solvers.updates.descent import Descent

# Steps that a run gets to fit the data, beyond twice the rival's.
_PATIENCE = 32
# Only the pairs can tell two separate solutions apart. So theirs stands, unless they
# raise the variance by more than a factor e.
_CLEAR_LOSS = -1.0


class Safeguard:
    """Runs Landweber's iteration with momentum, but only once it is asked."""

    def __init__(
        self,
        model: Model,
        constraint: Constraint,
        niter: int,
        omega: Any,
        term: DataTerm,
        noise: NoiseLevel,
    ) -> None:
        self._model, self._constraint, self._niter = model, constraint, niter
        self._omega, self._term, self._noise = omega, term, noise
        self.memory: Memory = {}

    def keep_start(self, x: np.ndarray) -> None:
        self.memory["start"] = x.copy()

    def trust(
        self, state: State, own: Evidence, variance: float, is_settled: bool
    ) -> float:
        """Return the fraction of the rival's uncertainty that the pairs remove.

        For each number that the data fix, the gain in −2 log probability is the log of
        a ratio of variances: that without the pairs over that with them.
        """
        memory, term = self.memory, self._term
        # A resumed run may allow more steps than the saved one did.
        if memory.get("cut_at", -1) < self._niter:
            self._run(state, variance)
        move = (memory["image"] - memory["start"])[0]
        rival = evidence_without_pairs(
            move, memory["response"], state.domain, variance, term.reached
        )
        # Only a misfit beyond the noise counts, since Landweber stops at that level.
        residuals = memory["residual"], state.residual
        misfits = [term.squared(r) / noisy_samples(r) for r in residuals]
        noise = max(memory["variance"], min(misfits))
        theirs, ours = (max(m / noise - self._noise.tau**2, 0) for m in misfits)
        # A run may yet reach a fit, until it has had far more steps than the rival.
        is_final = is_settled or state.k > _PATIENCE + 2 * memory["steps"]
        excess = noisy_samples(state.residual) * (theirs - ours * is_final)
        gain = (rival.complexity + excess - own.complexity) / max(own.freedom, 1)
        if self._are_apart(state):
            return float(gain > _CLEAR_LOSS)
        return -math.expm1(-gain) if gain > 0 else 0.0

    def _are_apart(self, state: State) -> bool:
        """Whether the images are separate solutions, as u and −u may be."""
        term = self._term
        if term.is_quadratic:
            return False
        middle = term.residual(term.image((state.x + self.memory["image"])[0] / 2))
        term.linearize(state.x)
        return not state.measure(middle)[0] <= 2 * self._worse_fit(state)

    def _worse_fit(self, state: State) -> float:
        ends = self.memory["residual"], state.residual
        return max(float(state.measure(end)[0]) for end in ends)

    def _run(self, state: State, variance: float) -> None:
        noise, term = self._noise, self._term
        if noise.given is None:
            # Wrong pairs tend to overstate the noise.
            variance = min(variance, noise.bound(state, term.unit))
        x = self.memory["start"].copy()
        rival = State(state.domain, state.range, x, state.data, state.custom_norm)
        # Only the user's own step size does without F′.
        is_own = not term.has_derivative and isinstance(self._omega, numbers.Real)
        omega, none = self._omega if is_own else None, Terms([], x)
        update = Descent(self._model, omega, none, self._constraint, not is_own)
        rules = [Divergence(), Discrepancy(noise.threshold(variance)), Stuck()]
        with stage("Trying without the pairs", self._niter) as advance:
            watching = [observers.progress(advance)]
            (result,) = iteration.run(rival, update, rules, self._niter, watching)
        # The start alone has not met the constraint.
        image = result.x[None] if result.selected_iteration else term.image(result.x)
        self.memory.update(
            steps=result.iterations,
            cut_at=self._niter if result.iterations == self._niter else math.inf,
            image=image,
            residual=term.residual(image),
            response=term.probe(),
            variance=variance if noise.given is None else max(noise.given, noise.least),
        )
        term.linearize(state.x)

    def blend(self, state: State, trust: float) -> float:
        """Move ``state`` toward the rival's image, and return the weight of its own."""
        image, residual = self.memory["image"], self.memory["residual"].copy()
        if 0 < trust < 1:
            between = self._term.image((image + trust * (state.x - image))[0])
            misfit = self._term.residual(between)
            if state.measure(misfit)[0] <= self._worse_fit(state):
                image, residual = between, misfit
            else:
                trust = float(round(trust))
        if trust < 1:
            state.move_to(image, residual)
        return trust
