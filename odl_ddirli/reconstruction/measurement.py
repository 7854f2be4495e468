"""The data of a batch with their noise: as given, or as the data show it."""

import dataclasses
from typing import Any

import numpy as np

from odl_ddirli.noise.model import Noise
from odl_ddirli.priors.prior import Prior
from odl_ddirli.reconstruction.estimation import estimate_noise
from odl_ddirli.reconstruction.problem import Problem
from odl_ddirli.reconstruction.screening import Screened, suspect

# As shares of the data's deviation: no measurement fits its model better than the
# first, and exact data need the second to fill in what they do not show.
_LEAST_ESTIMATED, _LEAST_GIVEN = 0.002, 1e-4


@dataclasses.dataclass(frozen=True, eq=False)
class Measurement:
    """Rows of data, and the white noise in them.

    ``allowance`` is the factor on each row's noise that makes room for model error.
    ``data`` are the mended rows of ``screened``.
    """

    data: np.ndarray
    white: Noise
    allowance: np.ndarray
    screened: Screened

    @property
    def noise(self) -> Noise:
        """The noise to work with."""
        return dataclasses.replace(self.white, std=self.white.std * self.allowance)

    def __getitem__(self, rows: Any) -> "Measurement":
        return Measurement(*(field[rows] for field in vars(self).values()))


def measure(problem: Problem, data: np.ndarray, used: np.ndarray) -> Measurement:
    """Return the noise in rows of data, of which only the ``used`` samples count."""
    return with_noise(problem, suspect(problem, data, used))


def with_noise(problem: Problem, screened: Screened) -> Measurement:
    """Return the mended data, with the noise that the good samples show."""
    data, used = screened.mended(), screened.used
    deviations = np.empty(data.shape)
    for index, row in enumerate(data):
        deviations[index] = _deviations(problem.of_row(index), row, used[index])
    noise = Noise.of(problem.range, deviations)
    return Measurement(data, noise, np.ones(len(data)), screened)


def _deviations(problem: Problem, row: np.ndarray, used: np.ndarray) -> np.ndarray:
    # The floor keeps the noise above the rounding of data that lie far from zero.
    spread = max(
        float(row.std(dtype=float, where=used)),
        float(1e5 * np.finfo(row.dtype).eps * abs(row).max()),
    )
    if spread == 0:
        is_learned = isinstance(problem.prior, Prior)
        spread = (is_learned and float(problem.usual_data.std(dtype=float))) or 1.0
    if problem.deviations is not None:
        deviations = np.maximum(problem.deviations, _LEAST_GIVEN * spread)
    else:
        seen = used & ~problem.unreached
        estimate = estimate_noise(problem, row, seen if seen.any() else used)
        estimate = estimate if np.isfinite(estimate).all() else 0.01 * spread
        deviations = np.maximum(estimate, _LEAST_ESTIMATED * spread)
    deviations = np.where(used, deviations, np.inf)

    # Samples that no image affects are left out, unless they hold just the noise.
    idle = used & problem.unreached
    if idle.any() and idle.sum() < used.sum():
        power = np.mean((row[idle] / deviations[idle]) ** 2)
        is_blank = not row[idle].any()
        if is_blank or power * problem.range.reals_per_entry > 9:
            deviations[idle] = np.inf
    return deviations
