"""Uneven gain that hides among the object's detail, and that only a fit brings out.

A fit that is nearly blind to each cell's mean over the views leaves the rings to the
regularizer, which removes them. The cells' offsets then remain in its residual.
"""

import dataclasses

import numpy as np
import scipy.ndimage

from odl_ddirli.core.model import Model
from odl_ddirli.noise.outliers import scores
from odl_ddirli.reconstruction.measurement import Measurement
from odl_ddirli.reconstruction.problem import Problem
from odl_ddirli.reconstruction.run import Fit, plain_fit
from odl_ddirli.reconstruction.screening import Screened
from odl_ddirli.scans.screening import Flaw, Scan

# Offsets broader than so many cells are left to the object; they make no sharp ring.
_WIDTH = 8.0
# The share of the narrow means that the fit does not see.
_BLINDNESS = 0.95


class _Means:
    """The narrow part of each cell's mean over the views in use."""

    def __init__(self, used: np.ndarray) -> None:
        self._shares = used / np.maximum(used.sum(axis=0), 1).astype(np.float32)

    def of(self, row: np.ndarray) -> np.ndarray:
        return _narrow((row.reshape(self._shares.shape) * self._shares).sum(axis=0))

    def dim(self, row: np.ndarray) -> np.ndarray:
        dimmed = row.reshape(self._shares.shape) - _BLINDNESS * self.of(row)
        return dimmed.reshape(row.shape).astype(row.dtype, copy=False)

    def dim_adjoint(self, row: np.ndarray) -> np.ndarray:
        sums = _narrow(row.reshape(self._shares.shape).sum(axis=0))
        return row - (_BLINDNESS * sums * self._shares).reshape(row.shape)


def _narrow(means: np.ndarray) -> np.ndarray:
    return means - scipy.ndimage.gaussian_filter1d(means, _WIDTH, axis=0)


class _Dimmed(Model):
    def __init__(self, inner: Model, means: _Means) -> None:
        super().__init__(inner.op, inner.batch, inner.name)
        self.parts, self._means = (inner,), means

    def forward(self, rows: np.ndarray, out: np.ndarray) -> None:
        self.parts[0].forward(rows, out)
        out[...] = self._means.dim(out)

    tangent = forward  # A scan is linear.

    def adjoint(self, rows: np.ndarray, out: np.ndarray) -> None:
        self.parts[0].adjoint(self._means.dim_adjoint(rows), out)


class _Blind(Problem):
    def __init__(self, problem: Problem, means: _Means, start: np.ndarray) -> None:
        vars(self).update(vars(problem))
        self.known, self.x0, self.learned = dict(problem.known), start, None
        self._means = means

    def model(self, batch: int) -> Model:
        return _Dimmed(super().model(batch), self._means)


def has_stripes(problem: Problem, measured: Measurement, fit: Fit) -> bool:
    """Return whether the residual of one row shows offsets that are worth two runs."""
    if not (problem.scan and fit.is_whole):
        return False
    fitted, deviations = measured.data[0] + fit.residual, measured.white.deviations()[0]
    sizes = scores(problem.range.grids[0], fit.residual, fitted, deviations)
    signed = np.copysign(sizes, fit.residual.reshape(sizes.shape))
    return problem.scan.has_stripes(signed * _off_tubes(problem, measured, fit))


def _off_tubes(problem: Problem, measured: Measurement, fit: Fit) -> np.ndarray:
    fitted = measured.data + fit.residual
    return ~problem.scan.on_tubes(fitted.reshape(problem.op.range.shape))


def without_stripes(problem: Problem, measured: Measurement, fit: Fit) -> Screened:
    """Return the screening of one row, with the offsets that a blind fit leaves."""
    scan: Scan = problem.scan
    shape, last = problem.op.range.shape, measured.screened
    means = _Means(np.isfinite(measured.white.deviations()).reshape(shape))
    dimmed = dataclasses.replace(measured, data=means.dim(measured.data))
    x = plain_fit(_Blind(problem, means, fit.result.x), dimmed).result.x
    added = scan.of_detector(means.of(measured.data - problem.apply(x[None])))
    added *= _off_tubes(problem, measured, fit)
    offsets = last.offsets + np.broadcast_to(added, shape).ravel() * last.given
    # Like the means, these are per cell.
    sizes = abs(offsets.reshape(shape)).max(axis=0)
    least = max(5 * np.median(sizes) / 0.6745, measured.white.std[0])
    marks = np.broadcast_to(sizes > least, shape).ravel() * last.given
    flaws = np.maximum(last.flaws, marks * np.int8(Flaw.UNEVEN))
    return dataclasses.replace(last, flaws=flaws, offsets=offsets)
