"""The noise that a run works to: the user's, or what the residual shows."""

import math
from typing import NamedTuple

import numpy as np

from odl_ddirli.noise.estimate import roughness, sampling_error
from odl_ddirli.solvers.loop.state import State
from odl_ddirli.solvers.metric.data_term import DataTerm


class NoiseLevel(NamedTuple):
    """Variances are those of a real number of the data, in the data term's units.

    ``given`` is None if the user gave no noise. A variance of 1 has the norm
    ``unit_level``, and ``least`` is that of rounding.
    """

    given: float | None
    least: float
    unit_level: float
    tau: float

    def level(self, variance: float) -> float:
        """Return δ."""
        return self.unit_level * math.sqrt(variance)

    def threshold(self, variance: float) -> float:
        """Return τδ, for that estimate unless the noise is given."""
        return self.tau * self.level(variance if self.given is None else self.given)

    def fits(self, discrepancy: np.ndarray, variance: float) -> bool:
        return bool(discrepancy[0] <= self.threshold(variance))

    def variance(self, term: DataTerm, residual: np.ndarray, freedom: float) -> float:
        """Return the variance to weigh the data by, after a fit of so many numbers.

        While the residual is above a given noise, it stands in for it. So the damping
        starts strong and relaxes, which keeps the early steps stable, and an operator
        that cannot fit the data does not spoil the image.
        """
        squared, samples = term.squared(residual), noisy_samples(residual)
        if self.given is None:
            return max(squared / max(samples - freedom, 1), self.least)
        return max(squared / samples, self.given, self.least)

    def bound(self, state: State, unit: float) -> float:
        """Bound white noise's variance by the data's differences; it may be inf."""
        row = state.data[0]
        if state.noise.scale is not None:
            row = np.where(state.noise.scale[0] > 0, row, np.nan)
        deviation = roughness(state.range, row).deviation / unit
        chance = math.exp(3 * sampling_error(int(state.noise.counts()[0])))
        return max(chance * deviation**2 / state.range.reals_per_entry, self.least)


def noisy_samples(residual: np.ndarray) -> int:
    """A sample that is exactly 0 in the data and in F holds no noise."""
    return max(int(np.count_nonzero(residual)), 1)
