"""Fits without the held-out data, repeated until the noise and the faults settle."""

from collections.abc import Generator

import numpy as np

from odl_ddirli.reconstruction.measurement import Measurement
from odl_ddirli.reconstruction.misfit import Misfit
from odl_ddirli.reconstruction.run import Fit, fit_each
from odl_ddirli.reconstruction.start import is_complete, rough_fit

_MOST_LOOKS, _MOST_TRIALS = 3, 4
# The noise has settled when a trial changes it by less than this factor.
_SETTLED = 1.4
# The noise is measured by a trial that assumes this part of it.
_UNDERCUT = 0.1
# A change to the data of less than this part of the noise's energy needs no new trial.
_HARMLESS = 0.02


def settled_trials(rows: list[Measurement]) -> list[Fit]:
    """Return the default's last trial for each row. Rows run theirs side by side."""
    for row in rows:
        _suspect_faults(row)
    fits: dict[Measurement, Fit] = {}
    waiting = {row: _trials(row) for row in rows}
    for trials in waiting.values():
        next(trials)
    while batch := list(waiting):
        for row, trial in zip(batch, fit_each(batch, None, True), strict=True):
            try:
                waiting[row].send(trial)
            except StopIteration as end:
                fits[row] = end.value
                del waiting[row]
    return [fits[row] for row in rows]


def _suspect_faults(row: Measurement) -> None:
    """Look for faults in rough fits, before an image has absorbed them."""
    fitted = np.zeros_like(row.data)
    for _ in range(_MOST_LOOKS if row.problem.screen else 0):
        fitted = rough_fit(row, fitted)
        before = row.mended(fitted)
        row.faults.suspect(fitted, row.deviations)
        if not _energy(row, row.mended(fitted) - before) > 1:
            break
        row.scale_noise(1)  # A gross fault has raised its floor.


def _energy(row: Measurement, change: np.ndarray) -> float:
    """Return the energy of a change to the data, over that of the noise."""
    return float(np.mean(np.square(change / row.deviations, dtype=float)))


def _trials(row: Measurement) -> Generator[None, Fit, Fit]:
    """Ask for trials of the default until the noise and the faults have settled."""
    for is_last in False, True:
        if not (trial := (yield)).is_whole:
            return trial
        trial = yield from _settle_noise(row, trial)
        before, was_used = row.mended(trial.fitted), row.used
        if row.problem.screen:
            trial = yield from _settle_faults(row, trial)
        # Suspects that were cleared must leave no mark on the noise or on the choice.
        cleared = (row.mended(trial.fitted) - before) * (row.used & ~was_used)
        if is_last or not _energy(row, cleared) > _HARMLESS / 10:
            break
        row.is_plain = True
        row.scale_noise(1)
    if row.is_estimated:
        row.allowance = Misfit.of(row, trial.fitted, is_trial=True).allowance()
    # A user's weight has no say in the noise, so that a result's own repeats it.
    row.tv = row.problem.weights.tv or trial.weights.tv
    is_stale = row.tv != trial.weights.tv or row.allowance > _SETTLED
    return (yield) if is_stale else trial


def _settle_noise(row: Measurement, trial: Fit) -> Generator[None, Fit, Fit]:
    is_noise = Misfit.of(row, trial.fitted, is_trial=True).is_noise
    if is_noise and not row.is_overstated(trial.fitted):
        return trial
    row.is_plain, row.is_undercut, factor = False, True, 1.0
    # A fit that smooths much leaves a residual that confirms too much noise.
    for _ in range(_MOST_TRIALS if row.is_estimated else 0):
        row.scale_noise(assumed := factor * _UNDERCUT)
        row.scale_noise(factor := row.noise_factor((yield).fitted))
        if factor > _SETTLED * assumed:
            break
    row.is_undercut = False
    if is_complete(row, is_trial=True) or not 1 / _SETTLED < factor < _SETTLED:
        return (yield)
    return trial


def _settle_faults(row: Measurement, trial: Fit) -> Generator[None, Fit, Fit]:
    for _ in range(0 if row.is_misfit else _MOST_TRIALS):
        before, was_used = row.mended(trial.fitted), row.used
        is_new = row.faults.review(trial.fitted, row.deviations, row.held_out)
        change = (row.mended(trial.fitted) - before) * was_used
        if not (is_new and _energy(row, change) > _HARMLESS):
            break
        trial = yield
    _blame_the_operator(row, trial.fitted)
    return trial


def _blame_the_operator(row: Measurement, fitted: np.ndarray) -> None:
    """Where the operator fails, keep only the faults that stand out from its error."""
    if row.is_misfit or Misfit.of(row, fitted, is_trial=True).is_gross:
        sizes = abs(fitted + row.faults.offsets - row.faults.data) / row.deviations
        among = row.faults.given if row.is_misfit else row.used
        error = max(float(np.quantile(sizes[among], 0.99)), 1)
        row.faults.review(fitted, error * row.deviations, row.held_out)
