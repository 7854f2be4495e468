"""The projection that ends each step."""

from collections.abc import Callable
from typing import Any

import numpy as np

from odl_ddirli.core.checks import optional_function
from odl_ddirli.core.compat import host_array
from odl_ddirli.core.layout import Layout, is_element
from odl_ddirli.core.model import Model, Wrapper


def _limit(value: Any, default: float, layout: Layout) -> Any:
    if value is None:
        return default
    if is_element(value) or isinstance(value, list | tuple) or np.ndim(value):
        return layout.row(value, "bounds", finite=False)
    return layout.cast(np.array([host_array(value)]), "bounds", finite=False)[0]


class Constraint:
    """A user's ``projection``, followed by ``bounds``."""

    def __init__(
        self,
        layout: Layout,
        projection: Callable[[Any], Any] | None = None,
        bounds: Any = None,
    ) -> None:
        optional_function(projection, "projection")
        self._layout, self._projection = layout, projection
        self.bounds = None if bounds is None else self._checked(bounds)
        self.is_active = projection is not None or self.bounds is not None

    def _checked(self, bounds: Any) -> tuple[Any, Any] | None:
        if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
            raise TypeError(
                f"`bounds` must be (low, high), such as (0, None), got {bounds!r}"
            )
        if bounds[0] is None and bounds[1] is None:
            return None
        if self._layout.is_complex:
            raise ValueError(
                "`bounds` needs a real space; on a complex one use `projection`"
            )
        low = _limit(bounds[0], -np.inf, self._layout)
        high = _limit(bounds[1], np.inf, self._layout)
        if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
            raise ValueError(
                f"`bounds` must be (low, high) with low <= high, got {bounds!r}"
            )
        return low, high

    def apply(self, rows: np.ndarray) -> None:
        if self._projection is not None:
            for row in rows:
                element = self._layout.element(row)
                self._projection(element)
                self._layout.read(element, row)
        self.clip(rows)

    def clip(self, rows: np.ndarray) -> None:
        """Apply the bounds alone. A nonlinear operator is never called beyond them."""
        if self.bounds is not None:
            np.clip(rows, *self.bounds, out=rows)

    def derivative(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """Apply the derivative of `apply` at one row; ``vector`` may be overwritten.

        It is its own transpose for a projection onto a convex set. For a user's, it
        comes from a difference on the side that a gradient ``vector`` points away from.
        """
        if self._projection is not None and vector.any():
            size = float(abs(point).max()) or 1.0
            step = size * float(np.finfo(point.dtype).eps) ** 0.5
            peak = float(abs(vector).max())
            ends = np.array([point, point - vector / peak * step])
            before = ends.copy()
            self.apply(ends)
            # Entries that the projection leaves alone keep all their digits.
            is_free = (ends == before).all(axis=0)
            return np.where(is_free, vector, (ends[0] - ends[1]) / step * peak)
        if self.bounds is not None:
            low, high = self.bounds
            vector *= (low <= point) & (point <= high)
        return vector

    def drop_blocked(self, point: np.ndarray, direction: np.ndarray) -> None:
        """Zero the entries where ``point - direction`` would only press on a bound."""
        if self.bounds is not None:
            low, high = self.bounds
            direction[np.where(direction > 0, point == low, point == high)] = 0


class Continued(Wrapper):
    """Goes on beyond ``bounds`` along its tangent, and calls the operator within."""

    def __init__(self, inner: Model, bounds: tuple[Any, Any]) -> None:
        super().__init__(inner)
        self._bounds = bounds

    def forward(self, rows: np.ndarray, out: np.ndarray) -> None:
        inside = np.clip(rows, *self._bounds).astype(rows.dtype, copy=False)
        self.inner.forward(inside, out)
        if (excess := rows - inside).any():
            change = np.empty_like(out)
            self.inner.tangent(excess, change)
            out += change
