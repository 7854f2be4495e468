"""The step taken implicitly, toward a reference that a denoiser moves."""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from odl_ddirli.core.layout import plain_inner
from odl_ddirli.solvers.loop.constraint import Constraint
from odl_ddirli.solvers.loop.state import Memory, State
from odl_ddirli.solvers.updates.least_squares import (
    ROUNDING,
    DataTerm,
    Quadratic,
    Steps,
)


class Round(NamedTuple):
    """One step: a denoiser, and the penalty on leaving its result.

    The penalty has a number for each row. At 1, a pixel is held as firmly by the
    reference as an average pixel is by the data.
    """

    penalty: np.ndarray
    denoise: Callable[[np.ndarray], np.ndarray]
    #: The run has settled if the image moves by less than this part of what the
    #: denoiser takes away, which is the force that holds the data back.
    tolerance: np.ndarray | float = 0.0
    #: Or if it moves by less than this part of its own variation.
    negligible: float = 0.0
    #: Whether the result is a mean that includes this round.
    is_averaged: bool = False


class Pace(NamedTuple):
    """The steps of conjugate gradients in a round, and ADMM's over-relaxation."""

    steps: Steps
    relaxation: float


class Implicit:
    """IRLI with a moving reference, taken implicitly: plug-and-play ADMM.

    Each step moves u toward the minimum of the data term plus
    ``penalty/2 ‖u − (z − d)‖²``, denoises u + d to z, and adds u − z to d. The state's
    ``x`` is z. Its residual is that of u, which costs nothing.
    """

    def __init__(
        self,
        term: DataTerm,
        rounds: Iterable[Round],
        pace: Pace,
        constraint: Constraint,
        extra: Quadratic | None = None,
    ) -> None:
        self.term, self._rounds, self._pace = term, iter(rounds), pace
        self._constraint, self._extra = constraint, extra
        self._memory: Memory = {}
        self._follows = True

    def memories(self) -> dict[str, Memory]:
        return {"implicit": self._memory}

    def evaluate(self, state: State) -> None:
        state.residual = self.term.residual(state.x)
        state.residual_norm = state.range.norm(state.residual)

    def advance(self, state: State) -> None:
        memory, units = self._memory, self.term.units
        if memory:
            self._fit(state)
        else:
            memory.update({name: state.x.copy() for name in ("u", "z", "reference")})
            memory.update(dual=np.zeros_like(state.x), sum=0.0, count=0)
        penalty, denoise, tolerance, negligible, is_averaged = next(self._rounds)
        u, dual, before = memory["u"], memory["dual"], memory["z"]
        penalty = penalty.reshape(len(u), -1)
        dual *= (memory.get("penalty", penalty) / penalty).astype(u.dtype)
        memory["penalty"], typical = penalty, penalty.mean(axis=1)
        state.notes.update(lambdas=typical, omegas=1 / typical)
        dual += u
        dual += (self._pace.relaxation - 1) * (u - before)
        denoised = (denoise(dual * units) / units).astype(u.dtype, copy=False)
        z = memory["z"] = denoised.copy()
        self._constraint.apply(z)
        dual -= z

        if np.any(tolerance):
            own = dual * (z == denoised)  # Not the force of the bounds.
            changes = (rows * units for rows in (z - before, z - u, own, z))
            move, gap, force, size = (np.sqrt(plain_inner(c, c)) for c in changes)
            rounding = ROUNDING * np.finfo(z.dtype).eps * size
            excess = np.maximum(np.maximum(move, gap) - rounding, 0)
            state.settled = excess / tolerance <= force
            if negligible:
                spread = (z * units).std(axis=1, dtype=float) * math.sqrt(z.shape[1])
                state.settled |= move <= negligible * spread
        if is_averaged:
            memory.update(sum=memory["sum"] + z, count=memory["count"] + 1)
            z = memory["sum"] / memory["count"]
            self._constraint.clip(z)
        np.copyto(state.x, z)

    def _fit(self, state: State) -> None:
        """Let u move with its reference, and then descend.

        The move is exact in all that the data do not see, which conjugate gradients
        would reach last. Under a nonlinear operator it may do more harm than they mend.
        Then it is taken back, and the run goes on without such moves.
        """
        memory, term = self._memory, self.term
        u, reference = memory["u"], memory["z"] - memory["dual"]
        penalty, move = memory["penalty"], reference - memory["reference"]
        memory["reference"] = reference

        def descend() -> None:
            state.residual = term.residual(u)
            if np.isfinite(state.residual).all() or term.model.is_linear:
                steps = self._pace.steps
                term.descend(u, state.residual, penalty, reference, steps, self._extra)

        def value() -> np.ndarray:
            return term.value(u, state.residual, penalty, reference, self._extra)

        is_safe = term.model.is_linear or not self._follows
        before = None if is_safe else (u.copy(), value())
        if self._follows:
            u += move
        descend()
        if before and not (value() <= before[1]).all():
            u[...], self._follows = before[0], False
            descend()
        state.residual_norm = state.range.norm(state.residual)
