"""The data of a batch with their noise: as given, or as the data show it."""

import dataclasses
import math
from typing import Any

import numpy as np

from odl_ddirli.noise.estimate import roughness, varying_deviations
from odl_ddirli.noise.model import Noise, white_noise
from odl_ddirli.reconstruction.problem import Problem
from odl_ddirli.reconstruction.start import least_squares

# As shares of the data's deviation: no measurement fits its model better than the
# first, and exact data need the second to fill in what they do not show.
_LEAST_ESTIMATED, _LEAST_GIVEN = 0.002, 1e-4


@dataclasses.dataclass(frozen=True, eq=False)
class Measurement:
    """Rows of data, and the white noise in them.

    ``allowance`` is the factor on each row's noise that makes room for model error.
    """

    data: np.ndarray
    white: Noise
    allowance: np.ndarray

    @property
    def noise(self) -> Noise:
        """The noise to work with."""
        return dataclasses.replace(self.white, std=self.white.std * self.allowance)

    def __getitem__(self, rows: Any) -> "Measurement":
        return Measurement(self.data[rows], self.white[rows], self.allowance[rows])

    def spread(self) -> np.ndarray:
        """Return the deviation of the data in use, which is their size."""
        used = True if self.white.scale is None else self.white.scale > 0
        return self.data.std(axis=1, dtype=float, where=used)


def measure(problem: Problem, data: np.ndarray, used: np.ndarray) -> Measurement:
    """Return the noise in rows of data, of which only the ``used`` samples count."""
    deviations = np.empty(data.shape)
    for index, row in enumerate(data):
        deviations[index] = _deviations(problem, row, used[index])
    noise = Noise.of(problem.range, deviations)
    return Measurement(data, noise, np.ones(len(data)))


def _deviations(problem: Problem, row: np.ndarray, used: np.ndarray) -> np.ndarray:
    spread = float(row.std(dtype=float, where=used)) or float(abs(row).max()) or 1.0
    if problem.deviations is not None:
        deviations = np.maximum(problem.deviations, _LEAST_GIVEN * spread)
    else:
        seen = used & ~problem.unreached
        estimate = _estimate(problem, row, seen if seen.any() else used)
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


def _estimate(problem: Problem, row: np.ndarray, used: np.ndarray) -> Any:
    known = np.where(used, row, np.nan)
    varying = varying_deviations(problem.range, known)
    if varying is not None:
        return varying
    bound, is_tight = roughness(problem.range, known)
    return bound if is_tight else min(bound, _unexplained(problem, row, used, bound))


def _unexplained(
    problem: Problem, row: np.ndarray, used: np.ndarray, bound: float
) -> float:
    """Return the white noise that would leave as much under least squares as the data.

    That is another upper bound. It is infinite if least squares fit anything.
    """
    std = np.array([bound if math.isfinite(bound) else 0.0])
    mask = Noise(problem.range, std, used[None].astype(row.dtype))
    probe = mask.whiten(white_noise(problem.range, 1, seed=1))
    left, probe_left = least_squares(problem, row[None], mask, probe)
    tells = probe_left > 0.2 * problem.range.norm(probe)[0]
    return left / probe_left if tells else math.inf
