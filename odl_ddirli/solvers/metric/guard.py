"""Keeping a nonlinear operator within its domain, which long steps may leave."""

from typing import Any

import numpy as np

from odl_ddirli.core.model import Model, Wrapper


class Guarded(Wrapper):
    """Clips its argument to ``bounds``, and gives NaN where the operator refuses it.

    A step that meets NaN is shortened. An error at the first point, which is the
    user's, is raised as it is.
    """

    def __init__(self, inner: Model, bounds: tuple[Any, Any] | None) -> None:
        super().__init__(inner)
        self._bounds, self._has_worked = bounds, False

    def forward(self, rows: np.ndarray, out: np.ndarray) -> None:
        if self._bounds is not None:
            rows = np.clip(rows, *self._bounds)
        try:
            self.inner.forward(rows, out)
        except (ArithmeticError, ValueError):
            if not self._has_worked:
                raise
            out.fill(np.nan)
        self._has_worked = True
