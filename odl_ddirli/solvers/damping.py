"""Damping terms: their interface, their sum, and IRLI's."""

import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from odl_ddirli.core.checks import non_negative
from odl_ddirli.solvers.loop.state import Resumable, State, add_scaled


class Damping(Resumable):
    """A term that each step subtracts. Subclass it, and pass one as ``damping``.

    Each run works on a copy, so one instance can serve many. Keep what changes
    during a run in ``self.memory``, and settings in public attributes; then
    checkpoints work with no further code.

    Attributes
    ----------
    memory : dict
        Numbers and NumPy arrays, by name. It is empty at the start of each run.

    Examples
    --------
    >>> class Shrink(dd.Damping):
    ...     def add(self, state, point, out):
    ...         out += 0.5 * point
    ...         return 0.5
    >>> op = odl.IdentityOperator(odl.rn(3))
    >>> result = dd.landweber(op, op.domain.zero(), [2, 4, 6], 9, 0.5, damping=Shrink())
    >>> result.x.asarray().tolist()
    [1.0, 2.0, 3.0]
    """

    def add(
        self, state: State, point: np.ndarray, out: np.ndarray
    ) -> float | np.ndarray:
        """Add the term at ``point`` to ``out``, and return its Lipschitz constant.

        Both are shaped like ``state.x``; with momentum, ``point`` lies ahead of it.
        The step size leaves room for the constant, which should be at most 1.
        """
        raise TypeError(
            f"`damping` needs a method `add(self, state, point, out)` in {self!r}"
        )

    def curvature(self, state: State, direction: np.ndarray) -> np.ndarray | None:
        """Return ⟨d, (derivative of the term) d⟩, for steps that search along d.

        With None, the default, the Lipschitz constant times ‖d‖² stands in for it.
        """
        return None


class Terms:
    """The damping terms of a run; ``total`` is their sum at the latest point."""

    def __init__(self, terms: Sequence[Damping], like: np.ndarray) -> None:
        self._terms, self.total = terms, np.zeros_like(like)
        self._constants: list[np.ndarray] = []

    def __bool__(self) -> bool:
        return bool(self._terms)

    def add_up(self, state: State, point: np.ndarray) -> np.ndarray:
        """Compute ``total``, and return its Lipschitz constant."""
        if self._terms:
            self.total.fill(0)
        self._constants = []
        for term in self._terms:
            constant = term.add(state, point, self.total)
            if not _is_constant(constant, len(point)):
                raise TypeError(
                    f"`damping` has a {type(term).__name__} whose `add` returned "
                    f"{constant!r}; add the term to `out` in place, and return its "
                    "Lipschitz constant, a number that is not negative"
                )
            self._constants.append(np.zeros(len(point)) + constant)
        return sum(self._constants, np.zeros(len(point)))

    def curvature(self, state: State, direction: np.ndarray) -> np.ndarray:
        total = np.zeros(len(direction))
        for term, constant in zip(self._terms, self._constants, strict=True):
            own = term.curvature(state, direction)
            if own is None:
                own = constant * state.domain.inner(direction, direction)
            total += own
        return total


def _is_constant(value: Any, rows: int) -> bool:
    if not isinstance(value, numbers.Real | np.ndarray):
        return False
    # NaN passes: it comes from a diverging run, which is reported as such.
    array = np.asarray(value)
    return array.shape in ((), (rows,)) and not (array < 0).any()


def as_function(rule: Any, name: str) -> Callable[..., float]:
    """Return a constant or a user's function as a function with checked values."""
    if callable(rule):
        return lambda *arguments: non_negative(rule(*arguments), f"{name}(...)")
    constant = non_negative(rule, name)
    return lambda *arguments: constant


class ReferenceDamping(Damping):
    """IRLI's ``β_k (u − reference)``."""

    def __init__(self, reference: np.ndarray, beta: Any) -> None:
        self._reference, self._scratch = reference, np.empty_like(reference)
        self._beta = as_function(_quarter_powers if beta is None else beta, "beta")

    def settings(self) -> dict[str, Any]:
        return {"reference": self._reference, "beta": self._beta(0)}

    def add(self, state: State, point: np.ndarray, out: np.ndarray) -> np.ndarray:
        state.notes["lambdas"] = beta = np.full(len(point), self._beta(state.k))
        np.subtract(point, self._reference, out=self._scratch)
        add_scaled(out, beta, self._scratch, self._scratch)
        return beta


def _quarter_powers(k: int) -> float:
    return 0.25 ** (k + 1)
