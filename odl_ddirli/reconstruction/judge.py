"""The one judge: which fit predicts the data that it was not shown?"""

import numpy as np
import scipy.fft

from odl_ddirli.reconstruction.measurement import Measurement
from odl_ddirli.reconstruction.start import is_complete

# A smaller share would change the error by some 3 %, and cost a run.
_LEAST_SHARE = 0.25
# Standard errors by which a rival must win outright.
_CLEAR = 2.0


class Judge:
    """Compares predictions F(u) on the held-out samples of one row."""

    def __init__(self, measured: Measurement) -> None:
        self._where = measured.held_out & measured.used & ~measured.problem.unreached
        self._data = measured.data[self._where].astype(float)
        self._deviations = measured.deviations[self._where] * measured.allowance
        self._views = None
        if measured.problem.scan and is_complete(measured, is_trial=True):
            shaped = self._where.reshape(measured.problem.op.range.shape)
            self._views = shaped[shaped.reshape(len(shaped), -1).any(axis=1)]

    def error(self, fitted: np.ndarray) -> float:
        """Return the norm of a prediction's error, over that of the data."""
        size = np.linalg.norm(self._data)
        error = np.linalg.norm(fitted[self._where] - self._data)
        return float(error / size) if size else 0.0

    def _weighed(self, values: np.ndarray) -> np.ndarray:
        """With a ramp filter, the norm of a complete scan is that of its image."""
        if self._views is None:
            return values
        views = np.zeros(self._views.shape)
        views[self._views] = values
        spectra = scipy.fft.dct(views, axis=1).swapaxes(1, -1) * np.arange(
            views.shape[1]
        )
        return scipy.fft.idct(spectra.swapaxes(1, -1), axis=1)[self._views]

    def _blend(self, favoured: np.ndarray, rival: np.ndarray) -> tuple[float, float]:
        """Return the share of ``favoured`` in the best blend, and its error."""
        a, b = (
            (f[self._where] - self._data) / self._deviations for f in (favoured, rival)
        )
        if not (np.isfinite(a - b).all() and (a - b).any()):
            return float(np.isfinite(a).all()), 0.0
        direction = self._weighed(b - a)
        gap = max(float(direction @ (b - a)), np.finfo(float).tiny)
        return float(direction @ b) / gap, float(np.linalg.norm(direction)) / gap

    def share(self, favoured: np.ndarray, rival: np.ndarray) -> float:
        """Return that share; all of it unless the data speak against that."""
        share, error = self._blend(favoured, rival)
        if share > 1 - max(error, _LEAST_SHARE):
            return 1.0
        return 0.0 if share < _LEAST_SHARE else share

    def proven_share(self, rival: np.ndarray, favoured: np.ndarray) -> float:
        """Return as much of a rival's share as chance does not account for."""
        share, error = self._blend(favoured, rival)
        return float(np.clip(1 - share - error, 0, 1))

    def prefers(self, rival: np.ndarray, favoured: np.ndarray) -> bool:
        share, error = self._blend(favoured, rival)
        return share + _CLEAR * error < 1 / 2
