"""The explicit state of the loop, and the parts that remember more."""

import copy
from typing import Any, Self

import numpy as np

from odl_ddirli.core.aliases import Element, Norm
from odl_ddirli.core.checks import non_negative
from odl_ddirli.core.layout import Layout
from odl_ddirli.noise.model import Noise

Memory = dict[str, Any]


def apply_norm(norm: Norm, layout: Layout, rows: np.ndarray) -> np.ndarray:
    """Return a user's norm of each row. It is never shown NaN or infinity."""
    return np.array(
        [
            non_negative(norm(layout.array(row)), "norm(residual)")
            if np.isfinite(row).all()
            else np.inf
            for row in rows
        ]
    )


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """Divide, with 0 where ``bottom`` is not positive."""
    return np.divide(top, bottom, out=np.zeros(len(bottom)), where=bottom > 0)


def add_scaled(
    out: np.ndarray, factors: np.ndarray, rows: np.ndarray, scratch: np.ndarray
) -> None:
    """Add each row times its factor to ``out``; ``scratch`` may be ``rows``."""
    np.multiply(rows, factors.astype(rows.dtype)[:, None], out=scratch)
    out += scratch


class State:
    """Where a run stands. Stopping rules and damping terms read it, and leave it be.

    Inside the loop an element is a flat real *row*, with complex numbers as pairs.
    The loop can advance several problems at once, so each array has one row, or one
    number, for each problem. `landweber`, `irli` and `ddirli` have exactly one.

    Attributes
    ----------
    k : int
        The number of steps taken.
    x : ndarray of shape (problems, entries)
        The iterate u_k. `iterate` has it as an ODL element.
    data, residual : ndarray of shape (problems, samples)
        y and ``F(u_k) − y``. If the noise differs between samples, both are
        multiplied by the square roots of the weights.
    residual_norm, first_residual_norm : ndarray of shape (problems,)
        The norm of the residual in ``op.range``, now and at the start.
    discrepancy : ndarray of shape (problems,)
        The residual in the solver's ``norm``, as in ``Result.residuals``.

    Examples
    --------
    >>> class Bright(dd.StoppingRule):
    ...     def fires(self, state):
    ...         return state.k > 0 and state.iterate.norm() > 0.9
    >>> op = odl.IdentityOperator(odl.rn(1))
    >>> dd.landweber(op, op.domain.zero(), [1], 99, 0.5, stop=Bright()).iterations
    4
    """

    def __init__(
        self,
        domain: Layout,
        range: Layout,
        x: np.ndarray,
        data: np.ndarray,
        norm: Norm | None = None,
        noise: Noise | None = None,
    ) -> None:
        self.domain, self.range, self.custom_norm = domain, range, norm
        self.noise = noise or Noise(range, np.ones(len(x)))
        self.x, self.data = x, self.noise.whiten(data)
        self.k = 0
        self.data_norm = range.norm(self.data)
        self.residual = np.zeros_like(data)
        self.residual_norm = self.first_residual_norm = np.zeros(len(x))
        self.discrepancy = np.zeros(len(x))
        # Plain Landweber steps that would have come as far; 1/α in Tikhonov's terms.
        self.time = np.zeros(len(x))
        # The step rule's view: ‖F′‖², and how stiff a damping term may be.
        self.lipschitz = np.zeros(len(x))
        self.room = np.ones(len(x))
        self.stuck = np.zeros(len(x), bool)
        # Whether an update with a lasting damping term has come to rest.
        self.settled = np.zeros(len(x), bool)
        self.stop_requested = False
        # What the latest step adds to the result's histories, by their names.
        self.notes: dict[str, np.ndarray] = {}

    @property
    def iterate(self) -> Element:
        """A copy of u_k, as an element of ``op.domain``."""
        return self.domain.element(self.x[0])

    def move_to(self, x: np.ndarray, residual: np.ndarray) -> None:
        """For updates: copy ``x`` in, and take over its ``residual``."""
        np.copyto(self.x, x)
        self.residual, self.residual_norm = residual, self.range.norm(residual)

    def measure(self, residual: np.ndarray) -> np.ndarray:
        """Return the size of each row in the norm of the discrepancy principle."""
        if self.custom_norm is not None:
            return apply_norm(self.custom_norm, self.range, residual)
        is_known = residual is self.residual
        return self.residual_norm if is_known else self.range.norm(residual)


class Resumable:
    """A part of a run whose ``memory`` a checkpoint keeps."""

    #: Numbers and arrays, by name, that last from step to step. Empty at the start.
    memory: Memory

    def fresh(self) -> Self:
        """Return the copy that serves one run."""
        twin = copy.copy(self)
        vars(twin)["memory"] = {}  # Also on a frozen dataclass.
        return twin

    def settings(self) -> dict[str, Any]:
        """Return what a checkpoint must find unchanged: the public attributes."""
        return {
            name: value
            for name, value in vars(self).items()
            if name not in ("memory", "message") and not name.startswith("_")
        }

    def __repr__(self) -> str:
        settings = (f"{name}={value!r}" for name, value in self.settings().items())
        return f"{type(self).__name__}({', '.join(settings)})"
