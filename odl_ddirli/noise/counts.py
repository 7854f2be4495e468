"""Counted quanta, whose variance is a straight line in their mean."""

import functools
import math
from typing import NamedTuple

import numpy as np

from odl_ddirli.core.layout import Layout, thinned
from odl_ddirli.noise.chance import chance_limit, robust_std
from odl_ddirli.noise.estimate import roughness

_ROUNDS, _BINS, _PER_BIN = 8, 12, 20
# No mean counts as less than so many quanta: a fit cannot tell those from none.
_LEAST_COUNT = 0.25
# A law that gains less likelihood than this for each sample is not worth weights.
_WORTH = 0.04
# The share of that gain which any other dependence on the mean may add to it.
_MISSED = 0.15
# Less than one count to a sample is a little smoother than the transform says.
_ROUGH_ENOUGH = 0.5


class Counts(NamedTuple):
    """The variance is ``gain · mean + intercept``, and at least ``floor``.

    That covers a detector's gain, a background, a pedestal and read-out noise. Least
    squares with these weights, taken at the fitted mean, maximize Poisson's likelihood.
    """

    gain: float
    intercept: float
    floor: float

    def variances(self, means: np.ndarray) -> np.ndarray:
        return np.maximum(self.gain * means.astype(float) + self.intercept, self.floor)

    def tail_deviations(self, means: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Return those by which a residual is about Gaussian far out, as Anscombe's."""
        return (np.sqrt(self.variances(means)) + np.sqrt(self.variances(data))) / 2

    def size(self, means: np.ndarray, data: np.ndarray) -> float:
        """Return a residual over its deviation. Few counts have no useful median."""
        errors, line = data - means, self.gain * means.astype(float) + self.intercept
        usual = abs(errors) < chance_limit(1) * 2 * self.tail_deviations(means, data)
        weights = usual / self.variances(means)
        expected = float(weights @ np.maximum(line, 0))
        return math.sqrt(float(weights @ errors**2) / expected) if expected else 0.0


def as_counted(layout: Layout, known: np.ndarray, contrast: float) -> Counts | None:
    """Return Poisson's law if the data are multiples of a quantum, and rough enough."""
    values = np.unique(thinned(known[None, ~np.isnan(known)])).astype(float)
    if layout.is_complex or len(values) < 3 or values[0] < 0:
        return None
    gaps = np.diff(values, prepend=0)
    least = gaps[gaps > 0].min()
    if abs(gaps / least - np.rint(gaps / least)).max() > 0.1:
        return None
    # Values that are this dense only show the last digit of their type.
    if least < 30 * np.finfo(np.float32).eps * values[-1]:
        return None
    gain = values[-1] / np.rint(gaps / least).sum()
    # Anscombe's transform gives counts the deviation 1, and detail only adds to it.
    even = 2 * np.sqrt(known / gain + 3 / 8)
    if not _ROUGH_ENOUGH < roughness(layout, even).deviation < math.inf:
        return None
    return Counts(gain, 0, _floor(gain, gain * float(np.nanmean(known)), contrast))


def _floor(gain: float, typical: float, contrast: float) -> float:
    return max(min(_LEAST_COUNT * gain**2, typical), typical / contrast)


def _cost(squares: np.ndarray, variances: np.ndarray) -> float:
    """Return −2 log of the likelihood of a sample, at the variances' best factor."""
    return float(np.log(variances).mean() + np.log(np.mean(squares / variances)))


def suits_better(errors: np.ndarray, rival: np.ndarray, own: np.ndarray) -> bool:
    """Whether ``rival`` variances suit a residual clearly better than its ``own``."""
    deviations = (np.sqrt(v) * robust_std(errors / np.sqrt(v)) for v in (rival, own))
    # What is an outlier by both has no say.
    most = chance_limit(len(errors)) * np.maximum(*deviations)
    squares = np.minimum(errors**2, most**2)
    return bool(squares.any()) and _cost(squares, own) - _cost(squares, rival) > _WORTH


def find_counts(means: np.ndarray, data: np.ndarray, contrast: float) -> Counts | None:
    """Return the law that a fit's residual shows, if it clearly beats white noise.

    No variance is taken for less than the mean one over ``contrast``.
    """
    squares, lowest = (data - means) ** 2, means.min(initial=np.inf)
    if len(means) < 4 * _PER_BIN or not (np.ptp(means) > 0 and squares.any()):
        return None
    design = np.array([(means - lowest) / np.ptp(means), np.ones(len(means))])
    law, usual = Counts(0, squares.mean(), 0), np.ones(len(means), bool)
    for _ in range(_ROUNDS):
        weighed = design * usual * (squares.mean() / law.variances(means)) ** 2
        rise, least = np.linalg.lstsq(weighed @ design.T, weighed @ squares, None)[0]
        if not rise > 0:
            return None
        gain, least = rise / np.ptp(means), max(least, 0)
        typical = least + rise * design[0].mean()
        law = Counts(gain, least - gain * lowest, _floor(gain, typical, contrast))
        usual = abs(data - means) < chance_limit(len(means)) * law.tail_deviations(
            means, data
        )

    means, squares = means[usual], squares[usual]
    line = law.variances(means)
    stairs = np.empty_like(line)
    for group in np.array_split(np.argsort(means), min(_BINS, len(means) // _PER_BIN)):
        level = line[group] * np.mean(squares[group] / line[group])
        stairs[group] = np.maximum(level, law.floor)

    # Below the floor, the law claims nothing.
    cost = functools.partial(_cost, np.maximum(squares, line * (line <= law.floor)))
    chance = 2 * _BINS / len(means)
    gained = cost(np.ones_like(line)) - cost(line)
    is_straight = cost(line) < cost(stairs) + _MISSED * gained + chance
    return law if gained > 2 * _WORTH + chance and is_straight else None
