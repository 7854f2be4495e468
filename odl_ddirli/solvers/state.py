"""The explicit state of the loop."""

import collections
from collections.abc import Callable
from typing import Any

import numpy as np

from odl_ddirli.core.checks import non_negative
from odl_ddirli.core.layout import Layout

Norm = Callable[[Any], float]
Memory = dict[str, np.ndarray]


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


def add_scaled(
    out: np.ndarray, factors: np.ndarray, rows: np.ndarray, scratch: np.ndarray
) -> None:
    """Add each row times its factor to ``out``; ``scratch`` may be ``rows``."""
    np.multiply(rows, factors.astype(rows.dtype)[:, None], out=scratch)
    out += scratch


class State:
    """A batch of problems ``F(x) = data`` at step ``k``, one problem per row.

    The ODL-shaped solvers run a batch of one. Scalars are arrays of one entry per
    row. Whatever else must survive a checkpoint is in the ``memory`` of the object
    that needs it.
    """

    def __init__(
        self,
        domain: Layout,
        range: Layout,
        x: np.ndarray,
        data: np.ndarray,
        norm: Norm | None = None,
    ) -> None:
        self.domain, self.range, self.custom_norm = domain, range, norm
        self.x, self.data = x, data
        self.k = 0
        self.data_norm = range.norm(data)
        self.residual = np.zeros_like(data)
        self.residual_norm = np.zeros(len(x))
        self.first_residual_norm = np.zeros(len(x))
        # Plain Landweber steps that would have come as far; 1/α in Tikhonov's terms.
        self.time = np.zeros(len(x))
        # The step rule's view: ‖F′‖², and how stiff a damping term may be.
        self.lipschitz = np.zeros(len(x))
        self.room = np.ones(len(x))
        self.stuck = np.zeros(len(x), bool)
        self.stop_requested = False
        self.history: dict[str, list[np.ndarray]] = collections.defaultdict(list)

    def measure_residual(self) -> np.ndarray:
        """Return the residual in the norm of the discrepancy principle."""
        if self.custom_norm is None:
            return self.residual_norm
        return apply_norm(self.custom_norm, self.range, self.residual)
