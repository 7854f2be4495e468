"""The first step, which is taken on A alone and so costs no call of F."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from odl_ddirli.learning.low_rank import LearnedOperator
from odl_ddirli.solvers.factors import Factors
from odl_ddirli.solvers.leap import implicit_step
from odl_ddirli.solvers.loop.state import State

# A new object is taken for a training image with at most this probability.
_FALSE_MATCH = 1e-3
# What the components leave of the data is no white noise: it resembles them. So the
# leap allows for so many times its energy in their own directions.
_CAUTION = 3.0


class Pair(NamedTuple):
    """A training image, and the squared distance of its data from the object's."""

    number: int
    image: np.ndarray
    misfit: float


class PairModel:
    """The data as A explains them, by the mean and the components of the pairs.

    All data are in the coordinates of A's left singular vectors, over ``unit``.
    """

    def __init__(
        self, learned: LearnedOperator, factors: Factors, state: State, unit: float
    ) -> None:
        assert learned.training is not None
        self._learned, self._factors = learned, factors
        self._coordinates = learned.training.coordinates
        self._cells = state.domain.diagonal_weights("op.domain").astype(state.x.dtype)
        self._unit = unit * math.sqrt(state.range.mean_weight)
        self._samples = int(state.noise.counts()[0])
        self._data = factors.target[0].astype(float) / self._unit
        self._unreachable = float(factors.unreachable[0]) / self._unit**2

        covariance = learned.training.covariance
        self._responses = self._apply([covariance.mean, *covariance.components])
        #: The squared norm of A on the mean and on each component.
        self.seen = (self._responses**2).sum(axis=1)
        total = float(self._data @ self._data) + self._unreachable
        #: The energy of the data over that of a typical pair's.
        self.scale = (
            total / float(self.seen.sum()) if total and self.seen.any() else 1.0
        )
        #: The first guess at the variances of the directions' factors.
        self.variances = np.full(len(self.seen), self.scale)
        self.variances[0] = max(self.scale, 1)

        spread = np.sqrt(self.variances)[:, None] * self._responses
        rotation, self._values, basis = np.linalg.svd(spread, full_matrices=False)
        self._rotation = np.sqrt(self.variances)[:, None] * rotation
        offset = self._data - self._responses[0]
        self._offset = basis @ offset
        outside = offset - self._offset @ basis
        self._unexplained = float(outside @ outside) + self._unreachable

    def _apply(self, rows: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        right, values = self._factors.right, self._factors.values
        return (np.multiply(rows, self._cells) @ right.T) * (values / self._unit)

    def leap(self, variance: float) -> np.ndarray:
        """Return the directions' factors after an implicit step on A, from the mean."""
        count = len(self._values)
        excess = max(self._unexplained - variance * (self._samples - count), 0)
        ridge = variance + _CAUTION * excess / max(count, 1)
        return self._rotation @ (
            self._values * self._offset / (self._values**2 + ridge)
        )

    def noise_bound(self) -> float:
        """Return the noise's variance if the object lies in the span of the pairs.

        It is infinite if nothing tells, or if that noise would exceed the pairs' own
        spread: any object at all could hide in it.
        """
        spare = self._samples - len(self._data)
        is_telling = spare > 0 and self._unreachable < self.seen[1:].sum()
        return self._unreachable / spare if is_telling else math.inf

    @functools.cached_property
    def _pairs_data(self) -> np.ndarray:
        own = self._learned.right_vectors
        if own is self._factors.right:
            return self._coordinates * (self._factors.values / self._unit)
        return self._coordinates @ self._apply(own)

    @functools.cached_property
    def nearest(self) -> Pair | None:
        """The pair whose data are nearest, unless the pairs were too many to keep."""
        if not len(self._coordinates):
            return None
        misfits = ((self._pairs_data - self._data) ** 2).sum(axis=1) + self._unreachable
        number = int(misfits.argmin())
        image = (self._coordinates[number] @ self._learned.right_vectors).astype(
            self._cells.dtype
        )
        return Pair(number, image, float(misfits[number]))

    def match(self, variance: float) -> Pair | None:
        """Return the nearest pair, if the data single it out.

        "The object is one of the pairs" must make the data far more probable than the
        Gaussian does. By Markov's inequality, a draw from that does so but rarely.
        """
        if self.nearest is None or not math.isfinite(variance):
            return None
        as_pair = self.nearest.misfit / variance + 2 * math.log(len(self._coordinates))
        powers = self._values**2
        as_new = self._unexplained / variance + np.log1p(powers / variance).sum()
        as_new += (self._offset**2 / (powers + variance)).sum()
        return self.nearest if as_new - as_pair > -2 * math.log(_FALSE_MATCH) else None

    def combination(self, variance: float, tau: float) -> np.ndarray | None:
        """Return the fit by the paper's A, if the object lies in the span of the pairs.

        That A fits the data shows it only if a new object could not be fitted as well.
        So no pair may be that near to the span of the others.
        """
        allowed = tau**2 * self._samples * variance
        rank, count = len(self._data), len(self._coordinates)
        if self._unreachable > allowed or not 0 < count <= rank < self._samples:
            return None
        vectors, values, _ = np.linalg.svd(self._pairs_data, full_matrices=False)
        with np.errstate(divide="ignore", invalid="ignore"):
            left_out = 1 / ((vectors / values) ** 2).sum(axis=1)
        if not left_out.min() + (self._samples - rank) * variance > allowed:
            return None
        level = self._unit * math.sqrt(self._samples * variance)
        origin = np.zeros_like(self._cells)
        return origin + implicit_step(self._factors, origin, level, self._samples)[1]
