"""DDIRLI's damping term, and the rules for its weight λ."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from odl_ddirli.core.aliases import Norm
from odl_ddirli.core.checks import non_negative, optional_function, positive
from odl_ddirli.core.layout import Layout
from odl_ddirli.core.model import model_of, power_start, squared_norm
from odl_ddirli.learning.low_rank import LearnedOperator
from odl_ddirli.solvers.damping import Damping, as_function
from odl_ddirli.solvers.factors import Factors, factorize, low_rank_parts
from odl_ddirli.solvers.loop.state import State, add_scaled, apply_norm, ratio

# The fraction of the damping term's move that must be left after the whole step.
_STANDSTILL = 0.5
# Below this ratio of their residuals, F explains the data better than A can.
_OUTDONE = 0.95


@dataclasses.dataclass(frozen=True)
class RelativeLambda:
    """The rule ``λ_k = min(1, c ‖r_k‖² / ‖r_0‖²) / ‖A‖²``, for the paper's step.

    It has no units. Two safeguards can only lower it. Where a user's ``omega``
    leaves no room for a full step on A, the 1 becomes what is stable. And λ is
    halved for good at each step where F fits the data better than A does, or the
    data undo most of A's step: for an image unlike the training images, the two
    would otherwise come to a standstill above the noise level.

    Parameters
    ----------
    c : float
        The larger, the longer A is trusted.

    Examples
    --------
    >>> op = odl.ScalingOperator(odl.rn(2), 2.0)
    >>> lam = dd.RelativeLambda(c=0.4)
    >>> result = dd.ddirli(op, op.domain.zero(), [2, 4], 1, learned=op, lam=lam)
    >>> result.lambdas.round(2).tolist()
    [0.1]
    """

    c: float = 1000.0

    def __post_init__(self) -> None:
        positive(self.c, "c")

    def _weight(self, state: State, squared_norm: np.ndarray) -> np.ndarray:
        fall = ratio(state.residual_norm, state.first_residual_norm) ** 2
        return ratio(np.minimum(state.room, self.c * fall), squared_norm)


@dataclasses.dataclass(frozen=True)
class CappedLambda:
    """The paper's rule with a cap, ``λ_k = min(constant ‖r_k‖², 1 / ‖A‖²)``.

    Parameters
    ----------
    constant : float
        The paper's constant. It has units, so it suits one problem only.
    norm : callable, optional
        The norm of the residual, a function of a NumPy array. By default, the norm
        of the discrepancy principle.

    Examples
    --------
    >>> op = odl.ScalingOperator(odl.rn(2), 2.0)
    >>> lam = dd.CappedLambda(0.001)
    >>> result = dd.ddirli(op, op.domain.zero(), [2, 4], 1, learned=op, lam=lam)
    >>> result.lambdas.round(2).tolist()
    [0.02]
    """

    constant: float
    norm: Norm | None = None

    def __post_init__(self) -> None:
        non_negative(self.constant, "constant")
        optional_function(self.norm, "norm")

    def _weight(self, state: State, squared_norm: np.ndarray) -> np.ndarray:
        size = state.discrepancy
        if self.norm is not None:
            size = apply_norm(self.norm, state.range, state.residual)
        cap = ratio(np.ones(len(size)), squared_norm)
        return np.minimum(self.constant * size**2, cap)


class LearnedDamping(Damping):
    """DDIRLI's ``λ_k Â′(u)*(Â(u) − y)``, for any operator Â."""

    def __init__(self, learned: Any, lam: Any, state: State) -> None:
        model = model_of(learned, "learned", len(state.x))
        _check_spaces(model.domain, state.domain, "domain")
        _check_spaces(model.range, state.range, "range")
        self._model = state.noise.whitened(model)
        #: Whether the user left the method to us; see leap.py and metric/.
        self.is_default = lam is None
        lam = RelativeLambda() if lam is None else lam
        is_rule = isinstance(lam, RelativeLambda | CappedLambda)
        self._lam: Any = lam if is_rule else as_function(lam, "lam")
        self._point = model.domain.zeros(model.batch)
        self._gradient = model.domain.zeros(model.batch)
        self._misfit = model.range.zeros(model.batch)

    def settings(self) -> dict[str, Any]:
        lam = self._lam
        is_function = callable(lam)
        return {
            "learned": self._model.op,
            "default lam": self.is_default,
            "rule": None if is_function else type(lam).__name__,
            "lam": lam(0, 1.0) if is_function else next(iter(vars(lam).values())),
        }

    @property
    def trained(self) -> LearnedOperator | None:
        """Â or its first block, if that knows its training images."""
        parts = low_rank_parts(self._model.op)
        return parts[0] if parts and parts[0].training is not None else None

    def misfit(self, state: State, point: np.ndarray) -> np.ndarray:
        """Return ‖Â(point) − y‖, in the norm of the discrepancy principle."""
        np.copyto(self._point, point)
        return self._compute_gradient(state)

    def misfits(self, state: State, images: np.ndarray) -> np.ndarray:
        """The same for several images of one problem, without preparing the term."""
        residuals = (self._model(image[None]) - state.data for image in images)
        return np.array([state.measure(residual)[0] for residual in residuals])

    def factors_by_row(self, state: State) -> Iterator[Factors]:
        """Yield the factors for each problem; none unless Â is of low rank."""
        parts = low_rank_parts(self._model.op)
        for row in range(len(state.x) if parts else 0):
            yield factorize(parts, state, slice(row, row + 1))

    def add(self, state: State, point: np.ndarray, out: np.ndarray) -> np.ndarray:
        state.notes["learned_residuals"] = self.misfit(state, point)
        squared = self._squared_norm()
        if callable(self._lam):
            residuals = state.discrepancy.tolist()
            weight = np.array([self._lam(state.k, size) for size in residuals])
        else:
            weight = self._lam._weight(state, squared)
        if isinstance(self._lam, RelativeLambda):
            weight = self._trusted(state, weight)
        state.notes["lambdas"] = weight
        add_scaled(out, weight, self._gradient, self._gradient)
        return weight * squared

    def _trusted(self, state: State, weight: np.ndarray) -> np.ndarray:
        memory, norm = self.memory, state.domain.norm
        if "trust" not in memory:
            memory.update(trust=np.ones(len(weight)), previous=state.x.copy())
        else:
            memory["previous"] -= state.x
            undone = norm(memory["previous"]) < _STANDSTILL * memory["asked"]
            learned_residual = state.notes["learned_residuals"]
            outdone = state.discrepancy < _OUTDONE * learned_residual
            memory["trust"] = memory["trust"] / np.where(undone | outdone, 2, 1)
            np.copyto(memory["previous"], state.x)
        weight = memory["trust"] * weight
        memory["asked"] = weight * norm(self._gradient)
        return weight

    def _compute_gradient(self, state: State) -> np.ndarray:
        """Leave Â′*(Â − y) in ``_gradient``, and return ‖Â − y‖."""
        self._model.forward(self._point, self._misfit)
        self._misfit -= state.data
        self._model.adjoint(self._misfit, self._gradient)
        return state.measure(self._misfit)

    def _squared_norm(self) -> np.ndarray:
        model, memory = self._model, self.memory
        if "vector" not in memory:
            memory["vector"] = power_start(model.domain, model.batch)
            memory["squared_norm"] = squared_norm(model, memory["vector"])
        elif not model.is_linear:
            # Where the derivative fades, 1/‖Â′‖² would fling the iterate away.
            here = squared_norm(model, memory["vector"], steps=2)
            memory["squared_norm"] = np.maximum(here, memory["squared_norm"] / 2)
        return memory["squared_norm"]

    def curvature(self, state: State, direction: np.ndarray) -> np.ndarray:
        np.copyto(self._point, direction)
        self._model.tangent(self._point, self._misfit)
        return state.notes["lambdas"] * state.range.norm(self._misfit) ** 2


class FactoredDamping(LearnedDamping):
    """The same for an operator given by its singular vectors, ``A = L Σ R*``.

    With b = L*y and c = Σ R*u − b, the term is R Σ c, and ‖Au − y‖² is
    ‖c‖² + ‖y − Lb‖². No step touches the data. Weights become part of the factors.
    """

    def __init__(self, learned: LearnedOperator, lam: Any, state: State) -> None:
        super().__init__(learned, lam, state)
        self._factors = factorize([learned], state)
        weights = self._model.domain.diagonal_weights("op.domain")
        self._weights = weights.astype(self._point.dtype)
        self._top = np.full(len(state.x), self._factors.values.max(initial=0) ** 2)

    def _image(self, rows: np.ndarray) -> np.ndarray:
        return ((rows * self._weights) @ self._factors.right.T) * self._factors.values

    def _compute_gradient(self, state: State) -> np.ndarray:
        right, values, target, _ = self._factors
        misfit = self._image(self._point) - target
        np.matmul((misfit * values).astype(right.dtype), right, out=self._gradient)
        return self._norm_of(misfit)

    def misfits(self, state: State, images: np.ndarray) -> np.ndarray:
        return self._norm_of(self._image(images) - self._factors.target)

    def _norm_of(self, misfit: np.ndarray) -> np.ndarray:
        return np.sqrt(
            np.einsum("ij,ij->i", misfit, misfit) + self._factors.unreachable
        )

    def _squared_norm(self) -> np.ndarray:
        return self._top

    def curvature(self, state: State, direction: np.ndarray) -> np.ndarray:
        return state.notes["lambdas"] * (self._image(direction) ** 2).sum(axis=1)

    def factors_by_row(self, state: State) -> Iterator[Factors]:
        right, values, target, unreachable = self._factors
        for row in range(len(target)):
            yield Factors(right, values, target[[row]], unreachable[[row]])


def learned_damping(learned: Any, lam: Any, state: State) -> LearnedDamping:
    share_weights = state.noise.scale is None or len(state.x) == 1
    is_plain = state.custom_norm is None and share_weights
    if isinstance(learned, LearnedOperator) and is_plain:
        return FactoredDamping(learned, lam, state)
    return LearnedDamping(learned, lam, state)


def _check_spaces(learned: Layout, wanted: Layout, side: str) -> None:
    if not learned.matches(wanted):
        raise ValueError(
            f"`learned` has the {side} {learned.space!r}, but `op` has "
            f"{wanted.space!r}; learn it with {side}=op.{side}"
        )
