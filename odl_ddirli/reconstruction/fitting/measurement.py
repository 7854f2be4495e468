"""One row of data with its noise and its faults, as the fits so far show them."""

import math
from typing import Any

import numpy as np

from odl_ddirli.noise.faults import Faults
from odl_ddirli.noise.level import (
    LEAST_ESTIMATED,
    LEAST_GIVEN,
    Change,
    Level,
    Residual,
    Sizes,
)
from odl_ddirli.noise.model import Noise
from odl_ddirli.noise.unreached import holds_noise
from odl_ddirli.priors.prior import Prior
from odl_ddirli.reconstruction.fitting.problem import Problem
from odl_ddirli.scans.faults import ScanFaults

# Under a linear operator, no count weighs more than so many typical ones. Darker
# samples would only slow the run. A nonlinear one may have a small slope there.
_CONTRAST = 30.0


class Measurement:
    """``deviations`` are each sample's noise."""

    def __init__(self, problem: Problem, data: np.ndarray, given: np.ndarray) -> None:
        self.problem, self.held_out = problem, problem.held_out(given)
        self.is_estimated = problem.deviations is None
        #: The factor on the deviations that makes room for model error.
        self.allowance = 1.0
        #: Whether a quick trial fits the data, and whether no image can.
        self.is_plain, self.is_misfit = True, False
        #: Whether a trial is to measure the noise, and so leaves the offsets be.
        self.is_undercut = False
        #: Whether the data are rid of a part of the object beyond the grid.
        self.is_cropped = False
        #: A start that serves all further runs, if there is one.
        self.start: np.ndarray | None = None
        #: The smooth field's own. Another's stairs would roughen its spectrum.
        self.field: np.ndarray | None = None
        self._forget_faults(data, given)

        self._level, self._factor = None, 1.0
        if self.is_estimated:
            seen = self.used & ~problem.unreached
            known = np.where(seen if seen.any() else self.used, data, np.nan)
            contrast = _CONTRAST if problem.is_linear else math.inf
            self._level = Level(problem.range, known, problem.noise_bound, contrast)
        self.scale_noise(1)

    def _forget_faults(self, data: np.ndarray, given: np.ndarray) -> None:
        problem = self.problem
        self.faults = Faults(problem.range, data, given)
        if problem.screen and problem.scan:
            self.faults = ScanFaults(problem.range, data, given, problem.scan)

    @property
    def used(self) -> np.ndarray:
        return self.faults.given & ~self.faults.left_out

    @property
    def data(self) -> np.ndarray:
        """The data without the offsets, and zero where they are not used."""
        return (self.faults.data - self.faults.offsets) * self.used

    def mended(self, fitted: np.ndarray) -> np.ndarray:
        """Return those data with F(u) in the gaps."""
        return np.where(self.used, self.data, fitted)

    def scale_noise(self, factor: Any) -> None:
        """Set the deviations to a multiple of the first ones, but not below a floor."""
        data, used, level = self.data, self.used, self._level
        grids = self.problem.range.part_grids
        spreads = np.array([_spread(data[g.entries], used[g.entries]) for g in grids])
        if not spreads.any():
            is_learned = isinstance(self.problem.prior, Prior)
            spreads += (is_learned and self.problem.usual_data.std(dtype=float)) or 1.0
        spreads[spreads == 0] = spreads.max()
        spreads *= LEAST_ESTIMATED if self.is_estimated else LEAST_GIVEN
        if level and level.counts:
            spreads[list(level.counts)] *= LEAST_GIVEN / LEAST_ESTIMATED
        least = spreads.repeat([math.prod(grid.shape) for grid in grids])
        self._least, self._factor = least.astype(data.dtype), factor
        if level:
            first = level.deviations
            least = least if self.is_undercut else np.maximum(least, level.least)
        elif (is_out := np.isinf(first := np.asarray(self.problem.deviations))).any():
            first = np.where(is_out, np.median(first[~is_out]), first)
        self.deviations = np.maximum(factor * first, least).astype(data.dtype)

    @property
    def has_counts(self) -> bool:
        return bool(self._level and self._level.counts)

    def _residual(self, fitted: np.ndarray, also: Any = False) -> Residual:
        shown = (self.used | also) & ~self.problem.unreached
        data = (self.faults.data - self.faults.offsets) * (self.used | also)
        return Residual(fitted, data, shown & ~self.held_out, shown & self.held_out)

    def refit_noise(self, fitted: np.ndarray) -> Change:
        """See how the noise follows the signal. A new law voids the faults found."""
        if self._level is None or self.is_cropped:
            return Change.NONE
        # What was taken for an outlier may be a bright sample's noise.
        residual = self._residual(fitted, also=self.faults.outliers)
        change = self._level.refit(residual, self._least, self.is_undercut)
        if change == Change.MADE:
            self._forget_faults(self.faults.data, self.faults.given)
        return change

    def follow_counts(self, fitted: np.ndarray) -> None:
        if self._level and self._level.counts:
            self._level.follow(fitted)
            self.scale_noise(self._factor)

    def tail_deviations(self, fitted: np.ndarray) -> np.ndarray:
        """Return the deviations by which a fault is judged."""
        if self._level is None:
            return self.deviations
        return self.deviations * self._level.tails(fitted, self.faults.data)

    def measure_noise(self, fitted: np.ndarray) -> tuple[Sizes, Any]:
        assert self._level is not None
        return self._level.measure(self._residual(fitted), self._least)

    def is_overstated(self, fitted: np.ndarray) -> bool:
        """Whether a trial predicts the data better than the estimated noise allows."""
        if not (self._level and self._level.is_bound):
            return False
        sizes, factor = self.measure_noise(fitted)
        is_telling = sizes.is_telling and self._residual(fitted).is_telling
        return 0 < sizes.unseen < 1 or np.ndim(factor) > 0 or not is_telling

    def noise(self, is_trial: bool = False) -> Noise:
        """Return the noise without the allowance. A trial lacks the held-out data."""
        problem, used = self.problem, self.used
        # Samples that no image affects are left out, unless they hold just the noise.
        idle = used & problem.unreached
        if idle.any() and idle.sum() < used.sum():
            each = self.deviations[idle] / math.sqrt(problem.range.reals_per_entry)
            if not holds_noise(self.data[idle], each):
                used = used & ~idle
        if is_trial and (used & ~self.held_out).any():
            used = used & ~self.held_out
        return Noise.of(problem.range, np.where(used, self.deviations, np.inf)[None])


def _spread(data: np.ndarray, used: np.ndarray) -> float:
    # Data that lie far from zero are rounded more.
    rounding = 1e5 * np.finfo(data.dtype).eps * abs(data).max()
    return max(float(data.std(dtype=float, where=used)), rounding) if used.any() else 0


def batch_of(rows: list[Measurement], is_trial: bool) -> tuple[np.ndarray, Noise]:
    """Return the data of some rows, and the noise to work with."""
    noises = [row.noise(is_trial) for row in rows]
    std = np.array([noise.std[0] for noise in noises]) * [row.allowance for row in rows]
    data, scale = np.stack([row.data for row in rows]), None
    if any(noise.scale is not None for noise in noises):
        ones = np.ones_like(data[:1])
        scale = np.concatenate([ones if n.scale is None else n.scale for n in noises])
    return data, Noise(noises[0].layout, std, scale)
