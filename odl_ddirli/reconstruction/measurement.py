"""One row of data with its noise and its faults, as the fits so far show them."""

import math

import numpy as np

from odl_ddirli.noise.chance import robust_std
from odl_ddirli.noise.estimate import is_noiseless, roughness, varying_deviations
from odl_ddirli.noise.faults import Faults
from odl_ddirli.noise.model import Noise
from odl_ddirli.priors.prior import Prior
from odl_ddirli.reconstruction.problem import Problem
from odl_ddirli.scans.faults import ScanFaults

# As parts of the data's deviation: no measurement fits its model better than the
# first, and exact data need the second to fill in what they do not show.
_LEAST_ESTIMATED, _LEAST_GIVEN = 0.002, 1e-4
# A fit that leaves less than this part of the noise can explain anything.
_TELLING = 0.4
# A residual is white along an axis if its differences show this part of it.
_WHITE = 0.85


class Measurement:
    """``deviations`` are each sample's noise."""

    def __init__(self, problem: Problem, data: np.ndarray, given: np.ndarray) -> None:
        self.problem, self.held_out = problem, problem.held_out & given
        self.is_estimated = problem.deviations is None
        #: The factor on the deviations that makes room for model error.
        self.allowance = 1.0
        #: Whether a quick trial fits the data, and whether no image can.
        self.is_plain, self.is_misfit = True, False
        #: Whether a trial is to measure the noise, and so leaves the offsets be.
        self.is_undercut = False
        #: Whether the data are rid of a part of the object beyond the grid.
        self.is_cropped = False
        #: The weight of total variation, once a trial has set it.
        self.tv: float | None = None
        #: A start that serves all further runs, if there is one.
        self.start: np.ndarray | None = None
        self.faults = Faults(problem.range, data, given)
        if problem.screen and problem.scan:
            self.faults = ScanFaults(problem.range, data, given, problem.scan)

        self._law, self._is_bound = problem.deviations, False
        if self.is_estimated:
            seen = self.used & ~problem.unreached
            self._estimate(np.where(seen if seen.any() else self.used, data, np.nan))
        law = np.asarray(self._law)
        if (is_out := np.isinf(law)).any():
            law = np.where(is_out, np.median(law[~is_out]), law)
        self._law = law
        self.scale_noise(1)

    def _estimate(self, known: np.ndarray) -> None:
        """Bound the noise by the differences in the data, which hold detail too."""
        self._law, is_tight = roughness(self.problem.range, known)
        self._is_bound = not is_tight
        if is_noiseless(self.problem.range, known):
            self._law = 0.0
        elif (growing := varying_deviations(self.problem.range, known)) is not None:
            self._law = growing
        elif self._law == math.inf:
            self._law = 0.01 * float(np.nanstd(known))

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

    def scale_noise(self, factor: float) -> None:
        """Set the deviations to a multiple of the first ones, but not below a floor."""
        data, problem = self.data, self.problem
        # Data that lie far from zero are rounded more.
        rounding = 1e5 * np.finfo(data.dtype).eps * abs(data).max()
        spread = max(float(data.std(dtype=float, where=self.used)), float(rounding))
        if spread == 0:
            is_learned = isinstance(problem.prior, Prior)
            spread = (is_learned and float(problem.usual_data.std(dtype=float))) or 1.0
        self._least = spread * (_LEAST_ESTIMATED if self.is_estimated else _LEAST_GIVEN)
        # Where the noise grows with the signal, detail has no part in the quietest.
        floor = max(self._least, float(self._law.min()) * (np.ptp(self._law) > 0))
        deviations = np.maximum(factor * self._law, floor).astype(data.dtype)
        self.deviations = np.broadcast_to(deviations, data.shape)

    def _sizes(self, fitted: np.ndarray) -> tuple[float, float, float]:
        """Return a trial's residual, in multiples of the first deviations.

        That is its size on the data that it has seen, its size on the others, and
        its differences along the roughest axis.
        """
        seen, layout = self.used & ~self.problem.unreached, self.problem.range
        inside, outside = seen & ~self.held_out, seen & self.held_out
        residual = (fitted - self.data) / np.maximum(self._law, self._least)
        rough = roughness(layout, np.where(inside, residual, np.nan), max).deviation
        residual *= math.sqrt(layout.reals_per_entry)
        return robust_std(residual[inside]), robust_std(residual[outside]), rough

    def is_overstated(self, fitted: np.ndarray) -> bool:
        """Whether a trial predicts the data better than the estimated noise allows."""
        return self._is_bound and 0 < self._sizes(fitted)[1] < 1

    def noise_factor(self, fitted: np.ndarray) -> float:
        """Return the noise over the first estimate, by a trial that hardly smooths.

        Least squares take as much noise off the samples that they have seen as they
        add to those that they predict, so the noise is the geometric mean of both.
        """
        seen, unseen, rough = self._sizes(fitted)
        if not seen > _TELLING * unseen > 0:
            return min(unseen, 1) or 1.0
        # Noise that is blurred along one axis is still white along another.
        factor = math.sqrt(seen * unseen)
        return factor if _WHITE * seen < rough < math.inf else min(factor, 1)

    def noise(self, is_trial: bool = False) -> Noise:
        """Return the noise without the allowance. A trial lacks the held-out data."""
        problem, used = self.problem, self.used
        # Samples that no image affects are left out, unless they hold just the noise.
        idle = used & problem.unreached
        if idle.any() and idle.sum() < used.sum():
            power = np.mean(np.square((self.data / self.deviations)[idle], dtype=float))
            if not 0 < power * problem.range.reals_per_entry <= 9:
                used = used & ~idle
        if is_trial and (used & ~self.held_out).any():
            used = used & ~self.held_out
        return Noise.of(problem.range, np.where(used, self.deviations, np.inf)[None])


def batch_of(rows: list[Measurement], is_trial: bool) -> tuple[np.ndarray, Noise]:
    """Return the data of some rows, and the noise to work with."""
    noises = [row.noise(is_trial) for row in rows]
    std = np.array([noise.std[0] for noise in noises]) * [row.allowance for row in rows]
    data, scale = np.stack([row.data for row in rows]), None
    if any(noise.scale is not None for noise in noises):
        ones = np.ones_like(data[:1])
        scale = np.concatenate([ones if n.scale is None else n.scale for n in noises])
    return data, Noise(noises[0].layout, std, scale)
