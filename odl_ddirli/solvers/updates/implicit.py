"""The step taken implicitly: a few rounds of preconditioned conjugate gradients."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from odl_ddirli.core.layout import plain_inner
from odl_ddirli.core.model import Model
from odl_ddirli.solvers.loop.constraint import Constraint
from odl_ddirli.solvers.loop.state import Memory, State, ratio
from odl_ddirli.solvers.updates.directions import conjugate_direction
from odl_ddirli.solvers.updates.preconditioner import Filter, plain_gradient

# The last share of the rounds whose denoised images are averaged.
_AVERAGED = 0.2
_MAX_HALVINGS = 12


class Quadratic(NamedTuple):
    """The term ``½ ⟨u − centre, apply(u − centre)⟩``, in the units of a penalty."""

    apply: Callable[[np.ndarray], np.ndarray]
    centre: np.ndarray


class Round(NamedTuple):
    """One step: a denoiser, and the penalty on leaving its result.

    The penalty has a number for each row. At 1, a pixel is held as firmly by the
    reference as an average pixel is by the data.
    """

    penalty: np.ndarray
    denoise: Callable[[np.ndarray], np.ndarray]


class Pace(NamedTuple):
    """The steps of conjugate gradients in a round, and ADMM's over-relaxation."""

    cg_steps: int
    relaxation: float


class DataTerm:
    """``½ ‖F(u) − y‖²`` for whitened rows, in units in which FᵀF has the diagonal 1.

    ``local`` says for each pixel how much weight the samples have that see it.
    """

    def __init__(
        self,
        model: Model,
        data: np.ndarray,
        filter: Filter,
        local: np.ndarray | None = None,
    ) -> None:
        self.model, self._data = model, data
        self._filter, self._local = filter, local

    def residual(self, rows: np.ndarray) -> np.ndarray:
        """Return F(u) − y, and linearize F there."""
        residual = self.model(rows)
        residual -= self._data
        return residual

    def with_data(self, data: np.ndarray) -> "DataTerm":
        twin = copy.copy(self)
        twin._data = data
        return twin

    def _gradient(self, residual: np.ndarray) -> np.ndarray:
        return plain_gradient(self.model, residual) / self._filter.diagonal

    def descend(
        self,
        u: np.ndarray,
        residual: np.ndarray,
        penalty: np.ndarray,
        reference: np.ndarray,
        steps: int,
        extra: Quadratic | None = None,
        shift: np.ndarray | None = None,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        """Move ``u`` toward the minimum of this plus ``penalty/2 ‖u − reference‖²``.

        ``residual`` must be that of ``u``, and is kept so. With an ``extra`` term,
        ``shift`` is the penalty that the preconditioner should assume.
        """
        model, dot = self.model, plain_inner

        def column(values: np.ndarray) -> np.ndarray:
            return values.astype(u.dtype)[:, None]

        precondition = self._filter.inverse(
            penalty if shift is None else shift, self._local
        )
        start, first_norm = u.copy(), model.range.norm(residual)
        gradient = self._gradient(residual)
        gradient += column(penalty) * (u - reference)
        if extra is not None:
            gradient += extra.apply(u - extra.centre)
        image, memory = np.empty_like(residual), Memory()
        for step in range(steps):
            direction, _ = conjugate_direction(
                memory, gradient, precondition(gradient), dot
            )
            model.tangent(direction, image)
            restoring = column(penalty) * direction
            if extra is not None:
                restoring += extra.apply(direction)
            curvature = model.range.inner(image, image) / self._filter.diagonal
            # The slope is measured, so that steps past convergence stay harmless.
            length = ratio(
                dot(gradient, direction), curvature + dot(direction, restoring)
            )
            u -= column(length) * direction
            residual -= length.astype(image.dtype)[:, None] * image
            tick()
            if step + 1 < steps:
                gradient = gradient - column(length) * (
                    self._gradient(image) + restoring
                )
        if not model.is_linear:
            self._shorten(start, u, residual, first_norm)

    def _shorten(
        self, start: np.ndarray, u: np.ndarray, residual: np.ndarray, first: np.ndarray
    ) -> None:
        """Go back toward ``start`` until F is about as the linearization promised."""
        limit = 1.2 * np.maximum(first, self.model.range.norm(residual))
        for _ in range(_MAX_HALVINGS):
            residual[...] = self.residual(u)
            if (self.model.range.norm(residual) <= limit).all():
                return
            u[...] = (start + u) / 2
        u[...] = start
        residual[...] = self.residual(u)


class Implicit:
    """IRLI with a moving reference, taken implicitly: plug-and-play ADMM.

    Each step denoises u + d to z, adds u − z to d, and moves u toward the minimum of
    the data term plus ``penalty/2 ‖u − (z − d)‖²``. The state's ``x`` is z. Its
    residual is that of u, which costs nothing, until the last step makes ``x`` the mean
    of the last z and evaluates it.
    """

    def __init__(
        self,
        term: DataTerm,
        rounds: Sequence[Round],
        pace: Pace,
        constraint: Constraint,
        extra: Quadratic | None = None,
    ) -> None:
        self.term, self._rounds, self._pace = term, rounds, pace
        self._constraint, self._extra = constraint, extra
        self._memory: Memory = {}

    def memories(self) -> dict[str, Memory]:
        return {"implicit": self._memory}

    def evaluate(self, state: State) -> None:
        state.residual = self.term.residual(state.x)
        state.residual_norm = state.range.norm(state.residual)

    def advance(self, state: State) -> None:
        memory, (penalty, denoise) = self._memory, self._rounds[state.k]
        if not memory:
            memory["u"], memory["reference"] = state.x.copy(), state.x.copy()
            memory["dual"], memory["sum"] = np.zeros((2, *state.x.shape), state.x.dtype)
        u, dual = memory["u"], memory["dual"]
        dual *= (memory.get("penalty", penalty) / penalty).astype(u.dtype)[:, None]
        memory["penalty"], state.notes["lambdas"] = penalty, penalty
        state.notes["omegas"] = 1 / penalty
        dual += u
        dual += (self._pace.relaxation - 1) * (u - state.x)
        np.copyto(state.x, denoise(dual))
        self._constraint.apply(state.x)
        dual -= state.x

        left, averaged = len(self._rounds) - state.k, _AVERAGED * len(self._rounds)
        if left <= math.ceil(averaged):
            memory["sum"] += state.x
        if left == 1:
            np.divide(memory["sum"], math.ceil(averaged), out=state.x)
            self._constraint.apply(state.x)
            self.evaluate(state)
            return
        reference = state.x - dual
        state.residual = self._follow(u, reference - memory["reference"])
        memory["reference"] = reference
        self.term.descend(
            u, state.residual, penalty, reference, self._pace.cg_steps, self._extra
        )
        state.residual_norm = state.range.norm(state.residual)

    def _follow(self, u: np.ndarray, move: np.ndarray) -> np.ndarray:
        """Let u move with its reference, and return its residual.

        That is exact in all that the data do not see, which conjugate gradients would
        reach last.
        """
        for _ in range(_MAX_HALVINGS):
            residual = self.term.residual(u + move)
            if self.term.model.is_linear or np.isfinite(residual).all():
                u += move
                return residual
            move /= 2
        return self.term.residual(u)
