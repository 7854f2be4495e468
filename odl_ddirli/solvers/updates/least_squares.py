"""A penalized least-squares problem, solved roughly by conjugate gradients."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from odl_ddirli.core.layout import plain_inner
from odl_ddirli.core.model import Model
from odl_ddirli.solvers.loop.state import Memory, ratio
from odl_ddirli.solvers.updates.directions import conjugate_direction
from odl_ddirli.solvers.updates.preconditioner import Filter, plain_gradient

_MAX_HALVINGS = 12
# An error of the linearization that is this part of the residual does no harm.
_SLIGHT = 0.05
# Rounding errors, in units of the last digit.
ROUNDING = 30


class Quadratic(NamedTuple):
    """The term ``½ ⟨u − centre, apply(u − centre)⟩``, in the units of a penalty."""

    apply: Callable[[np.ndarray], np.ndarray]
    centre: np.ndarray


class Steps(NamedTuple):
    """Beyond the ``least`` steps, a solve goes on while they still gain much."""

    least: int
    most: int


class DataTerm:
    """``½ ‖F(u) − y‖²`` for whitened rows, in units in which FᵀF has the diagonal 1.

    ``local`` says for each pixel how much weight the samples have that see it.
    ``units`` has a factor for each entry, in which penalties measure the image.
    """

    def __init__(self, model: Model, data: np.ndarray, filter: Filter) -> None:
        self.model, self._data, self._filter = model, data, filter
        self.local: np.ndarray | None = None
        self.units: np.ndarray | float = 1.0

    def residual(self, rows: np.ndarray) -> np.ndarray:
        """Return F(u) − y, and linearize F there."""
        residual = self.model(rows)
        residual -= self._data
        return residual

    def with_data(self, data: np.ndarray) -> "DataTerm":
        twin = copy.copy(self)
        twin._data = data
        return twin

    def probe(self, rows: np.ndarray) -> np.ndarray:
        """Return F′ᵀ of white noise, whose covariance is the curvature there."""
        model, layout = self.model, self.model.range
        if not model.is_linear:
            model(rows)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], layout.size)
        signs /= np.sqrt(np.asarray(layout.weights) * self._filter.diagonal)
        return plain_gradient(
            model, np.tile(signs.astype(layout.dtype), (len(rows), 1))
        )

    def _gradient(self, residual: np.ndarray) -> np.ndarray:
        return plain_gradient(self.model, residual) / self._filter.diagonal

    def value(
        self,
        u: np.ndarray,
        residual: np.ndarray,
        penalty: np.ndarray,
        reference: np.ndarray,
        extra: Quadratic | None,
    ) -> np.ndarray:
        """Return twice what `descend` lowers."""
        gap = (u - reference) * self.units
        total = self.model.range.inner(residual, residual) / self._filter.diagonal
        if extra is not None:
            total += plain_inner(u - extra.centre, extra.apply(u - extra.centre))
        return total + plain_inner(gap, penalty.astype(u.dtype) * gap)

    def descend(
        self,
        u: np.ndarray,
        residual: np.ndarray,
        penalty: np.ndarray,
        reference: np.ndarray,
        steps: Steps,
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

        penalty = penalty.reshape(len(u), -1)
        inverse = self._filter.inverse(penalty if shift is None else shift, self.local)
        units = self.units
        start = None if model.is_linear else (u.copy(), residual.copy())
        stiffness = penalty.astype(u.dtype) * units**2
        gradient = self._gradient(residual)
        gradient += stiffness * (u - reference)
        if extra is not None:
            gradient += extra.apply(u - extra.centre)
        image, memory = np.empty_like(residual), Memory()
        gained, is_open = np.zeros(len(u)), np.ones(len(u), bool)
        exact = float(ROUNDING * np.finfo(u.dtype).eps) ** 2
        for step in range(1, steps.most + 1):
            filtered = inverse(gradient / units) / units
            direction, _ = conjugate_direction(memory, gradient, filtered, dot)
            if step == 1:
                negligible = exact * memory["size"]
            is_open &= memory["size"] > negligible
            if not is_open.any():
                break
            model.tangent(direction, image)
            restoring = stiffness * direction
            if extra is not None:
                restoring += extra.apply(direction)
            curvature = model.range.inner(image, image) / self._filter.diagonal
            # The slope is measured, so that steps past convergence stay harmless.
            slope = dot(gradient, direction) * is_open
            length = ratio(slope, curvature + dot(direction, restoring))
            u -= column(length) * direction
            residual -= length.astype(image.dtype)[:, None] * image
            tick()
            # Nash's rule: stop when a step gains less than half of the mean.
            gained += length * slope
            is_open &= (step < steps.least) | (2 * step * length * slope > gained)
            if step == steps.most or not is_open.any():
                break
            gradient = gradient - column(length) * (self._gradient(image) + restoring)
        if start:
            self._shorten(u, residual, *start)

    def _shorten(
        self, u: np.ndarray, residual: np.ndarray, start: np.ndarray, first: np.ndarray
    ) -> None:
        """Go back toward ``start`` until F is about as the linearization promised."""
        norm, promised = self.model.range.norm, residual - first
        for _ in range(_MAX_HALVINGS):
            residual[...] = self.residual(u)
            missed = norm(residual - first - promised)
            if (missed <= norm(promised) / 2 + _SLIGHT * norm(first)).all():
                return
            u[...], promised = (start + u) / 2, promised / 2
        u[...] = start
        residual[...] = self.residual(u)
