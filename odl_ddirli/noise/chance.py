"""What Gaussian noise does by chance. The tests for faults get their limits here."""

import numpy as np
import scipy.special

from odl_ddirli.core.layout import thinned

#: The chance that noise alone makes one test raise a flag anywhere in the data.
FALSE_ALARM = 1e-3


def chance_limit(tests: int, rank: int = 1, among: int = 1) -> float:
    """Return the deviations that none of so many ``tests`` should exceed.

    Each test looks at the ``rank``-th largest size ``among`` some Gaussian numbers.
    """
    tail = scipy.special.betaincinv(rank, among + 1 - rank, FALSE_ALARM / max(tests, 1))
    return float(-scipy.special.ndtri(tail / 2))


def robust_std(values: np.ndarray) -> float:
    """Return the deviation of centred noise from its median size. NaN is unknown."""
    sizes = abs(thinned(values.reshape(1, -1)))
    sizes = sizes[~np.isnan(sizes)]
    return float(np.median(sizes) / scipy.special.ndtri(0.75)) if sizes.size else 0.0


def effect_variance(means: np.ndarray, errors: np.ndarray, share: float) -> float:
    """Return the variance of random effects that ``share`` of the ``means`` show.

    It is 0 unless their standard ``errors`` cannot account for them.
    """
    means, errors = (a[np.isfinite(errors)] for a in (means, errors))
    rank = max(int(share * means.size), 1)
    if means.size < 8:
        return 0.0
    if np.sort(abs(means) / errors, None)[-rank] < chance_limit(1, rank, means.size):
        return 0.0
    squares = (means / scipy.special.ndtri(share / 2)) ** 2
    return max(float(np.sort(squares - errors**2, None)[-rank]), 0.0)
