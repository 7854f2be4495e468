"""The noise in one row of data, as its differences and then some fits show it."""

import enum
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from odl_ddirli.core.layout import Layout, thinned
from odl_ddirli.core.smoothing import smoothed
from odl_ddirli.noise.chance import robust_std
from odl_ddirli.noise.counts import Counts, as_counted, find_counts, suits_better
from odl_ddirli.noise.estimate import (
    deviation_along,
    is_noiseless,
    roughness,
    sampling_error,
    varying_deviations,
)

#: As parts of the data's deviation: no measurement fits its model better than the
#: first, and exact data need the second to fill in what they do not show.
LEAST_ESTIMATED, LEAST_GIVEN = 0.002, 1e-4
# A fit that leaves less than this part of the noise can explain anything.
_TELLING = 0.4
# A residual is white along an axis if its differences show this part of it.
_WHITE = 0.85
# Parts of the data whose noise differs by less than this factor share one figure.
_ALIKE = 1.4


class Change(enum.Enum):
    """To the law of the noise."""

    NONE, SUSPECTED, MADE = range(3)


class Residual(NamedTuple):
    """F(u) of a trial, the data, and the samples that the trial saw and did not see."""

    fitted: np.ndarray
    data: np.ndarray
    seen: np.ndarray
    unseen: np.ndarray

    def of(self, entries: slice) -> "Residual":
        return Residual(*(row[entries] for row in self))

    @property
    def is_telling(self) -> bool:
        """As for `Sizes`, but by the bright samples: dark ones are always predicted."""
        brightness = abs(self.fitted - np.median(self.fitted))
        is_bright = brightness >= brightness.mean()
        errors = np.where(is_bright, self.fitted - self.data, np.nan)
        seen, unseen = robust_std(errors[self.seen]), robust_std(errors[self.unseen])
        return Sizes(seen, unseen, math.nan).is_telling


class Sizes(NamedTuple):
    """A residual over the deviations: seen, unseen, and along its roughest axis."""

    seen: float
    unseen: float
    rough: float

    @property
    def is_telling(self) -> bool:
        return self.seen > _TELLING * self.unseen > 0

    @property
    def factor(self) -> float:
        """The noise over the deviations, by a trial that hardly smooths.

        Least squares take as much noise off the samples that they have seen as they
        add to those that they predict, so the noise is the geometric mean of both.
        """
        if not self.is_telling:
            return min(self.unseen, 1) or 1.0
        # Noise that is blurred along one axis is still white along another.
        factor = math.sqrt(self.seen * self.unseen)
        return factor if _WHITE * self.seen < self.rough < math.inf else min(factor, 1)


class Level:
    """``deviations`` are a first figure for each sample, which `Sizes` refer to.

    Each part of a product space has its own, unless all are alike.
    """

    def __init__(
        self,
        layout: Layout,
        known: np.ndarray,
        bound: Callable[[np.ndarray], float],
        contrast: float,
    ) -> None:
        """Bound the noise by the differences in the data, which hold detail too."""
        self._layout, self._parts = layout, list(map(Layout, layout.parts))
        self._entries = [grid.entries for grid in layout.part_grids]
        self.counts: dict[int, Counts] = {}
        whole, is_tight = roughness(layout, known)
        each = [whole]
        if len(self._parts) > 1:
            pairs = zip(self._parts, self._entries, strict=True)
            each = [roughness(part, known[at]).deviation for part, at in pairs]
        first, self._quietest = self._unless_alike(each, whole), 0.0
        self.is_bound = not is_tight or np.ndim(first) > 0
        if is_noiseless(layout, known):
            first = 0.0
        elif whole == math.inf:
            # Scattered samples have no neighbours, so the next ones stand in.
            first = deviation_along(known[np.isfinite(known)].astype(float), 0)
            first = first if first < math.inf else 0.01 * float(np.nanstd(known))
        elif not np.ndim(first):
            growth = varying_deviations(layout, known)
            if growth and growth.linear_in is not None and len(self._parts) == 1:
                variances = growth.deviations**2
                gain, intercept = np.polyfit(growth.linear_in, variances, 1)
                self.counts[0] = Counts(gain, intercept, variances.min())
            elif growth:
                first, self._quietest = growth.deviations, growth.deviations.min()
            elif not is_tight:
                first = min(first, bound(known))
        self._first = self.deviations = np.broadcast_to(first, layout.size)
        self._contrast, means = contrast, np.nan_to_num(known)
        for index, (part, at) in enumerate(
            zip(self._parts, self._entries, strict=True)
        ):
            if np.any(first) and (law := as_counted(part, known[at], contrast)):
                self.counts[index] = law
            if index in self.counts:
                # Until there is a fit, the neighbours stand in for a sample's mean.
                means[at] = (means[at] + smoothed(means[at], part.grids[0], 1.0)) / 2
        self.follow(means)

    @property
    def least(self) -> float:
        """Where the noise grows with the signal, detail has no part in the quietest."""
        return 0.0 if self.counts else self._quietest

    def _unless_alike(self, each: list[float], whole: float) -> Any:
        values, sizes = np.array(each), [part.size for part in self._parts]
        is_known = (values > 0) & np.isfinite(values)
        margin = _ALIKE * math.exp(3 * sampling_error(min(sizes)))
        if not is_known.any() or np.ptp(np.log(values[is_known])) < math.log(margin):
            return whole
        return np.where(is_known, values, whole).repeat(sizes)

    def _sizes(self, index: int, residual: Residual, least: np.ndarray) -> Sizes:
        part, at = self._parts[index], self._entries[index]
        fitted, data, seen, unseen = residual.of(at)
        errors = (fitted - data) / np.maximum(self.deviations[at], least[at])
        rough = roughness(part, np.where(seen, errors, np.nan), max).deviation
        if counts := self.counts.get(index):
            sizes = [counts.size(fitted[w], data[w]) for w in (seen, unseen)]
        else:
            errors *= math.sqrt(part.reals_per_entry)
            sizes = [robust_std(errors[w]) for w in (seen, unseen)]
        return Sizes(sizes[0], sizes[1], rough)

    def measure(self, residual: Residual, least: np.ndarray) -> tuple[Sizes, Any]:
        """Return the sizes of a whole residual, and the ``factor`` of each sample."""
        each = [self._sizes(i, residual, least) for i in range(len(self._parts))]
        lengths = [part.size for part in self._parts]
        whole = Sizes(*np.sqrt(np.average(np.square(each), 0, lengths)).tolist())
        return whole, self._unless_alike([own.factor for own in each], whole.factor)

    def refit(self, residual: Residual, least: np.ndarray, is_sharp: bool) -> Change:
        """Choose each part's law anew: counts, the first figure, or white noise.

        Unless the trial ``is_sharp``, what it has smoothed away may pass for noise
        that grows with the signal. Then no such law is taken up.
        """
        before, is_suspected = (set(self.counts), self._quietest), False
        for index, at in enumerate([] if self._layout.is_complex else self._entries):
            if not residual.of(at).is_telling:
                continue
            fitted, data, seen, unseen = residual.of(at)
            rows = fitted, data, np.maximum(self._first[at], least[at]) ** 2
            means, values, first = thinned(np.array(rows, float)[:, seen | unseen])
            errors, known = values - means, self.counts.get(index)
            law = find_counts(means, values, self._contrast)
            if law and self._quietest:
                law = law if suits_better(errors, law.variances(means), first) else None
            own = known.variances(means) if known else first
            is_white = not law and suits_better(errors, np.ones_like(own), own)
            if known and is_white:
                del self.counts[index]
            elif not is_sharp:
                is_suspected |= bool(law) != bool(known)
            elif law:
                self.counts[index] = law
            elif is_white and self._quietest:
                self._first = np.full(len(self._first), np.median(self._first))
                self._quietest = 0.0
        self.follow(residual.fitted)
        if before != (set(self.counts), self._quietest):
            return Change.MADE
        return Change.SUSPECTED if is_suspected else Change.NONE

    def follow(self, fitted: np.ndarray) -> None:
        """Take the deviations of counts from a new F(u)."""
        self.deviations = self._first.astype(float) if self.counts else self._first
        for index, law in self.counts.items():
            at = self._entries[index]
            self.deviations[at] = np.sqrt(law.variances(fitted[at]))

    def tails(self, fitted: np.ndarray, data: np.ndarray) -> np.ndarray | float:
        """Return the factors on the deviations that a test for faults must use."""
        factors: Any = np.ones_like(data) if self.counts else 1.0
        for index, law in self.counts.items():
            at = self._entries[index]
            factors[at] = (
                law.tail_deviations(fitted[at], data[at]) / self.deviations[at]
            )
        return factors
