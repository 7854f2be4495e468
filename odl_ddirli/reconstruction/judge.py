"""The one judge: which fit predicts the data that it was not shown?"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from odl_ddirli.reconstruction.fitting.measurement import Measurement
from odl_ddirli.reconstruction.fitting.start import is_complete

# A smaller share would change the error by some 3 %, and cost a run.
_LEAST_SHARE = 0.25
#: Standard errors by which a rival must win outright.
CLEAR = 2.0
# A factor on the error of a fit, which includes the noise.
_FAR_WORSE = 1.05


class Expectation(NamedTuple):
    """What a share is taken to be before the data are asked."""

    share: float
    deviation: float


class Judge:
    """Compares predictions F(u) on the held-out samples of one row."""

    def __init__(
        self,
        data: np.ndarray,
        deviations: np.ndarray,
        where: np.ndarray,
        scan_shape: tuple[int, ...] | None = None,
    ) -> None:
        """``scan_shape`` is that of the data, if they are a complete scan."""
        self._where = where
        self._views: np.ndarray | None = None
        self._data, self._deviations = data[where].astype(float), deviations[where]
        if scan_shape:
            shaped = where.reshape(scan_shape)
            self._views = shaped[shaped.reshape(len(shaped), -1).any(axis=1)]

    @classmethod
    def of(cls, row: Measurement) -> "Judge":
        where = row.held_out & row.used & ~row.problem.unreached
        is_whole = row.problem.scan and is_complete(row, is_trial=True)
        shape = row.problem.op.range.shape if is_whole else None
        return cls(row.data, row.deviations * row.allowance, where, shape)

    @property
    def sees_detail(self) -> bool:
        """Whether it weighs fine detail as the image does, as on a complete scan."""
        return self._views is not None

    def error(self, fitted: np.ndarray) -> float:
        """Return the norm of a prediction's error, over that of the data."""
        size = np.linalg.norm(self._data)
        error = np.linalg.norm(fitted[self._where] - self._data)
        return float(error / size) if size else 0.0

    def _errors(self, fitted: np.ndarray) -> np.ndarray:
        return (fitted[self._where] - self._data) / self._deviations

    def _weighed(self, values: np.ndarray) -> np.ndarray:
        """With a ramp filter, the norm of a complete scan is that of its image."""
        if self._views is None:
            return values
        views = np.zeros(self._views.shape)
        views[self._views] = values
        spectra = scipy.fft.dct(views, axis=1).swapaxes(1, -1)
        spectra *= np.arange(spectra.shape[-1])
        return scipy.fft.idct(spectra.swapaxes(1, -1), axis=1)[self._views]

    def _blend(
        self, favoured: np.ndarray, rival: np.ndarray, is_wary: bool = False
    ) -> tuple[float, float]:
        """Return the share of ``favoured`` in the best blend, and its error.

        That is the error from the noise. If the judge ``is_wary``, it also counts what
        the blend itself misses, which may lie in a few samples.
        """
        a, b = self._errors(favoured), self._errors(rival)
        if not np.isfinite(a - b).all():
            return float(np.isfinite(a).all()), 0.0
        if not (a - b).any():
            return 1.0, math.inf
        direction = self._weighed(b - a)
        gap = max(float(direction @ (b - a)), np.finfo(float).tiny)
        share, error = float(direction @ b) / gap, np.linalg.norm(direction)
        if is_wary:
            left = b + np.clip(share, 0, 1) * (a - b)
            error = max(error, np.linalg.norm(direction * left))
        return share, float(error) / gap

    def share(self, favoured: np.ndarray, rival: np.ndarray) -> float:
        """Return that share; all of it unless the data speak against that."""
        share, error = self._blend(favoured, rival)
        if share > 1 - max(error, _LEAST_SHARE):
            return 1.0
        return 0.0 if share < _LEAST_SHARE else share

    def best_share(self, first: np.ndarray, second: np.ndarray) -> float:
        """Return the first one's share, which may lie beyond 0 and 1."""
        return self._blend(first, second)[0]

    def proven_share(self, rival: np.ndarray, favoured: np.ndarray) -> float:
        """Return as much of a rival's share as chance does not account for."""
        share, error = self._blend(favoured, rival)
        return float(np.clip(1 - share - error, 0, 1))

    def vagueness(self, first: np.ndarray, second: np.ndarray) -> float:
        """Return the part of their difference that is lost in the noise."""
        return 1 - 1 / (1 + self._blend(first, second)[1] ** 2)

    def likely_share(
        self, rival: np.ndarray, favoured: np.ndarray, expected: Expectation
    ) -> float:
        """Return a rival's share, near the expected one where the data are vague."""
        share, error = self._blend(rival, favoured, is_wary=True)
        heard = 1 / (1 + (error / expected.deviation) ** 2)
        share = expected.share + heard * (share - expected.share)
        is_slight = not _LEAST_SHARE <= share <= 1 - _LEAST_SHARE
        return float(share > 1 / 2) if is_slight else round(share, 2)

    def is_far_worse(self, fitted: np.ndarray, other: np.ndarray) -> bool:
        own, others = (np.linalg.norm(self._errors(f)) for f in (fitted, other))
        return bool(own > _FAR_WORSE * others)

    def prefers(
        self,
        rival: np.ndarray,
        favoured: np.ndarray,
        margin: float = CLEAR,
        is_wary: bool = False,
    ) -> bool:
        share, error = self._blend(favoured, rival, is_wary)
        return share + margin * error < 1 / 2
