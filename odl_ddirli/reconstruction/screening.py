"""Which samples are bad: suspected by the data alone, then judged by a residual."""

import dataclasses
from typing import Any

import numpy as np

from odl_ddirli.noise.model import Noise
from odl_ddirli.noise.outliers import ISOLATION, chance_limit, isolated, scores, spikes
from odl_ddirli.reconstruction.problem import Problem
from odl_ddirli.scans.screening import Flaw

# Bad samples are worth another run if they add this share to the residual's energy, and
# good ones if they are this share of the data.
_MATTERS = 0.01
# With a larger share of bad samples, it is the operator that is wrong.
_MOST = 0.3


@dataclasses.dataclass(frozen=True, eq=False)
class Screened:
    """Rows of data as they came, and what is wrong with them.

    ``given`` are the samples that the user left in, ``flaws`` holds a `Flaw` for each
    sample, and ``offsets`` is what uneven gain has added.
    """

    raw: np.ndarray
    given: np.ndarray
    flaws: np.ndarray
    offsets: np.ndarray

    def __getitem__(self, rows: Any) -> "Screened":
        return Screened(*(array[rows] for array in vars(self).values()))

    @property
    def set_aside(self) -> np.ndarray:
        return self.flaws >= Flaw.OUTLIER

    @property
    def used(self) -> np.ndarray:
        return self.given & ~self.set_aside

    def mended(self) -> np.ndarray:
        """Return the data without the offsets, and zero where they are not used."""
        return (self.raw - self.offsets) * self.used


def suspect(problem: Problem, data: np.ndarray, given: np.ndarray) -> Screened:
    """Screen rows of data before any run.

    Only a scan is known well enough. Elsewhere a spike may be the signal, as the
    constant term of a Fourier transform is.
    """
    flaws, offsets = np.zeros(data.shape, np.int8), np.zeros_like(data)
    if problem.screen and problem.scan:
        shape, limit = problem.op.range.shape, chance_limit(problem.range.size)
        for row in range(len(data)):
            arrays = data[row].reshape(shape), given[row].reshape(shape)
            found, added = problem.scan.suspects(*arrays, limit)
            if np.count_nonzero(found >= Flaw.OUTLIER) < given[row].sum() / 2:
                flaws[row], offsets[row] = found.ravel(), added.ravel()
    return Screened(data, given, flaws, offsets)


def judge(
    problem: Problem, first: Screened, last: Screened, noise: Noise, fitted: np.ndarray
) -> Screened:
    """Return what a fit to one row shows to be bad; ``last`` if it changes little.

    The cells and views that the data alone have condemned, in ``first``, stay out.
    """
    residual = fitted - (last.raw - last.offsets)[0]
    deviations = noise.deviations()[0]
    in_fit, aside = np.isfinite(deviations), last.set_aside[0]
    deviations[aside] = noise.std[0]
    flaws, harm, rest = last.flaws[0].copy(), 0.0, 0.0
    limit = chance_limit(problem.range.size)
    for grid in problem.range.grids:
        flaw, active, out, lasting = (
            row[grid.entries].reshape(grid.shape)
            for row in (flaws, in_fit, aside, first.flaws[0])
        )
        score = scores(grid, residual, fitted, deviations)
        sizes = (abs(residual) / deviations)[grid.entries].reshape(grid.shape) * active
        is_bad, added = score > limit, np.zeros_like(flaw)
        if (among := active & is_bad).any():
            added[isolated(grid, sizes, among)] = Flaw.OUTLIER
        if scan := problem.scan:
            errors = residual.reshape(grid.shape)
            if among.any():
                added *= sizes > ISOLATION * scan.in_other_views(sizes, rank=3)
                is_blot = sizes > ISOLATION * scan.in_far_views(sizes)
                is_blot &= (score > 2 * limit) & (sizes > sizes.max() / 3)
                added[is_blot] = Flaw.OUTLIER
                added *= abs(errors) > scan.edges(fitted.reshape(grid.shape))
            # A cell that flickers has many outliers, where a sound one has few.
            capped = np.where(out | (added > 0), np.minimum(score, 2 * limit), score)
            signed = np.copysign(capped, errors) * ~scan.on_tubes(
                fitted.reshape(grid.shape)
            )
            lines = scan.bad_lines(signed, active | (flaw == Flaw.OUTLIER))
            # Either kind spoils the fit elsewhere, so the lesser waits for a new one.
            if 2 * np.linalg.norm(sizes[lines > 0]) > np.linalg.norm(sizes[added > 0]):
                added = lines
            is_bad |= (lasting > Flaw.OUTLIER) | scan.still_bad(score, flaw)
        squares = np.square(sizes, dtype=float)
        harm += squares.sum(where=added > 0)
        rest += squares.sum(where=added == 0)
        flaw[out & ~is_bad] = Flaw.NONE
        np.maximum(flaw, added, out=flaw)
    flaws = _whole_entries(problem, flaws)
    count, now = int(last.given.sum()), flaws >= Flaw.OUTLIER
    is_harmful = harm > _MATTERS * max(rest, count) + (2 * limit) ** 2
    # Once a run has been repeated, it may have been for the wrong samples.
    few = _MATTERS * count if last is first else min(_MATTERS * count, now.sum() / 4)
    matters = is_harmful or np.count_nonzero(aside & ~now) > few
    if not matters or np.count_nonzero(now & ~first.set_aside[0]) > _MOST * count:
        return last
    return dataclasses.replace(last, flaws=flaws[None])


def guess(
    problem: Problem, last: Screened, noise: Noise, residual: np.ndarray, is_gross: bool
) -> Screened:
    """Return ``last``, or more outliers, which only a run without them can prove.

    Where an image can nearly explain an outlier, its residual is not isolated.
    """
    sizes = abs(residual) / noise.deviations()[0]
    found, limit = np.zeros(len(sizes), bool), chance_limit(len(sizes))
    for grid in problem.range.grids:
        size, data, out = (
            row[grid.entries].reshape(grid.shape) for row in (sizes, last.raw[0], found)
        )
        bulk = float(np.median(size)) / 0.6745
        top = float(size.max())
        if (among := size > min(limit * max(bulk, 1), max(limit, top / 2))).any():
            out |= spikes(grid, data, among)
        if is_gross and not out.any():
            out |= size > max(limit / 2 * bulk, top / 2)
    if not 0 < found.sum() < _MOST / 3 * len(found):
        return last
    flaws = np.where(found, np.int8(Flaw.OUTLIER), last.flaws[0])
    return dataclasses.replace(last, flaws=_whole_entries(problem, flaws)[None])


def _whole_entries(problem: Problem, flaws: np.ndarray) -> np.ndarray:
    """Give the real and the imaginary part of a sample the same flaw."""
    reals = problem.range.reals_per_entry
    return flaws.reshape(-1, reals).max(axis=1).repeat(reals)
