"""How far each sample of a 3-D scan can be trusted, as held-out views show it."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from odl_ddirli.noise.chance import chance_limit, robust_std
from odl_ddirli.reconstruction.spatial.source import Samples
from odl_ddirli.scans.pattern import despeckled

_BINS, _PER_BIN = 16, 100
# No sample weighs more than so many typical ones. It would only slow the run.
_CONTRAST = 30.0


def signal_of(data: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Return the mean around each sample: its own value would favour its own noise."""
    size, smooth = (0, 3, 3)[-data.ndim :], despeckled(data)
    if given.all():
        return scipy.ndimage.uniform_filter(smooth, size)
    share = scipy.ndimage.uniform_filter(given.astype(data.dtype), size)
    return scipy.ndimage.uniform_filter(smooth * given, size) / np.maximum(share, 0.1)


class Variances(NamedTuple):
    """A sample has the user's variance, plus an ``excess`` that follows the signal.

    The excess holds all that a fit cannot predict: noise, and what voxels leave out.
    """

    signals: np.ndarray
    excess: np.ndarray  # As deviations.

    @classmethod
    def even(cls, deviation: float) -> "Variances":
        return cls(np.zeros(1), np.array([deviation]))

    @classmethod
    def fit(
        cls, signal: np.ndarray, errors: np.ndarray, stated: np.ndarray, least: float
    ) -> "Variances":
        """Fit to a prediction's ``errors``, beside the ``stated`` deviations."""
        order = np.argsort(signal)
        # Bins are even in the signal, since the few darkest samples differ most.
        edges = np.linspace(signal.min(), signal.max(), _BINS + 1)[1:-1]
        cuts = [0]
        for cut in np.searchsorted(signal[order], edges).tolist():
            cuts += [cut] * (cuts[-1] + _PER_BIN <= cut <= len(signal) - _PER_BIN)
        groups = np.split(order, cuts[1:])
        excess = np.array([_excess(errors[g], stated[g], least) for g in groups])
        middles = np.array([signal[g].mean(dtype=float) for g in groups])
        sizes = abs(middles) * list(map(len, groups)) + np.finfo(float).tiny
        typical = np.exp(np.average(np.log(excess), weights=sizes))
        return cls(middles, np.maximum(excess, typical / _CONTRAST**0.5))

    def scale(self, samples: Samples) -> np.ndarray:
        """Return 1 over each sample's deviation, and 0 where it is not given."""
        data, given, stated = samples
        scale = np.empty_like(data)
        for view, values in enumerate(data):
            logs = np.interp(
                signal_of(values, given[view]), self.signals, np.log(self.excess)
            )
            own = 0 if stated is None else stated[min(view, len(stated) - 1)]
            scale[view] = given[view] / np.hypot(np.exp(logs), own)
        return scale


def _excess(errors: np.ndarray, stated: np.ndarray, least: float) -> float:
    errors, stated = errors.astype(float), stated.astype(float)
    excess = max(robust_std(errors), least)
    for _ in range(4):
        variances = stated**2 + excess**2
        # An outlier counts as an error that chance could have made.
        squares = np.minimum(errors**2, chance_limit(len(errors)) ** 2 * variances)
        weights = (variances.min() / variances) ** 2
        excess = max(np.average(squares - stated**2, weights=weights), least**2) ** 0.5
    return float(excess)
