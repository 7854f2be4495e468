"""Fits without the held-out data, repeated until the noise and the faults settle."""

import math
from collections.abc import Generator
from typing import Any

import numpy as np

from odl_ddirli.noise.level import Change
from odl_ddirli.reconstruction.fitting.candidates import Candidate, Kind
from odl_ddirli.reconstruction.fitting.measurement import Measurement
from odl_ddirli.reconstruction.fitting.misfit import Misfit
from odl_ddirli.reconstruction.fitting.run import Fit, fit_each, trials_of
from odl_ddirli.reconstruction.fitting.start import (
    is_complete,
    rough_fit,
    with_new_weights,
)
from odl_ddirli.reconstruction.judge import Judge

_MOST_LOOKS, _MOST_TRIALS = 3, 4
# The noise has settled when a trial changes it by less than this factor.
_SETTLED = 1.4
# The noise is measured by a trial that assumes this part of it.
_UNDERCUT = 0.1
# Where it cannot be measured, it is lowered by this factor while that helps.
_LOWER = 3.0
# A change to the data of less than this part of the noise's energy needs no new trial.
_HARMLESS = 0.02


def settled_trials(rows: list[Measurement]) -> list[Fit]:
    """Return the default's last trial for each row. Rows run theirs side by side."""
    gaps = [row for row in rows if not is_complete(row, is_trial=False)]
    for row in rows:
        _suspect_faults(row)
    # A smooth field fills gaps in a few rounds, which take total variation hundreds.
    fields = trials_of(gaps, [Candidate(Kind.SMOOTH)] * len(gaps))
    smooth = dict(zip(gaps, fields, strict=True))
    for row, field in smooth.items():
        row.start = row.field = field.result.x
    fits: dict[Measurement, Fit] = {}
    waiting = {row: _trials(row, smooth.get(row)) for row in rows}
    for trials in waiting.values():
        next(trials)
    while batch := list(waiting):
        found = fit_each(batch, [Candidate()] * len(batch), is_trial=True)
        for row, trial in zip(batch, found, strict=True):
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
        row.faults.suspect(fitted, row.tail_deviations(fitted))
        if not _energy(row, row.mended(fitted) - before) > 1:
            break
        row.scale_noise(1)  # A gross fault has raised its floor.
        row.start = None


def _energy(row: Measurement, change: np.ndarray) -> float:
    """Return the energy of a change to the data, over that of the noise."""
    return float(np.mean(np.square(change / row.deviations, dtype=float)))


def _trials(row: Measurement, field: Fit | None) -> Generator[None, Fit, Fit]:
    """Ask for trials of the default until the noise and the faults have settled."""
    for is_last in False, True:
        if (trial := (yield)).has_diverged:
            return trial
        if not row.problem.is_linear:
            row.start = trial.result.x
        trial = yield from _settle_noise(row, trial, field)
        before, was_used = row.mended(trial.fitted), row.used
        if row.problem.screen:
            trial = yield from _settle_faults(row, trial)
        # Suspects that were cleared must leave no mark on the noise or on the choice.
        cleared = (row.mended(trial.fitted) - before) * (row.used & ~was_used)
        if is_last or not _energy(row, cleared) > _HARMLESS / 10:
            break
        row.is_plain = True
        row.scale_noise(1)
    if row.is_estimated and not _leaves_noise(row, field):
        row.allowance = Misfit.of(row, trial.fitted, is_trial=True).allowance()
    return (yield) if row.allowance > _SETTLED else trial


def _leaves_noise(row: Measurement, trial: Fit | None) -> bool:
    return trial is not None and Misfit.of(row, trial.fitted, is_trial=True).is_noise


def _noise_left_by(row: Measurement, field: Fit) -> float | None:
    """Return the noise over its estimate, if a smooth field about bears that out.

    The field is linear in the data, so it is known how much noise it has absorbed.
    """
    if row.has_counts or not row.is_estimated:
        return None
    sizes, factor = row.measure_noise(field.fitted)
    spare = 1 - field.facts.freedom / row.noise(is_trial=True).counts()[0]
    if np.ndim(factor) or not (sizes.is_telling and spare > 1 / 2):
        return None
    left = Misfit.of(row, field.fitted, is_trial=True).times_noise / math.sqrt(spare)
    return left if 1 / _SETTLED < left < math.sqrt(_SETTLED) else None


def _settle_noise(
    row: Measurement, trial: Fit, field: Fit | None
) -> Generator[None, Fit, Fit]:
    best = (field or trial).fitted
    change = row.refit_noise(best)
    row.follow_counts(best)
    if change == Change.MADE:
        _start_anew(row, trial, 1)
    is_noise = _leaves_noise(row, trial) or _leaves_noise(row, field)
    if is_noise and change == Change.NONE and not row.is_overstated(trial.fitted):
        return trial
    if change == Change.NONE and field and (left := _noise_left_by(row, field)):
        row.scale_noise(left)
        return trial
    row.is_plain, row.is_undercut, factor, is_telling = False, True, 1.0, True
    # A fit that smooths much leaves a residual that confirms too much noise.
    for _ in range(_MOST_TRIALS if row.is_estimated else 0):
        row.scale_noise(assumed := factor * _UNDERCUT)
        fitted = (sharp := (yield)).fitted
        is_new = row.refit_noise(fitted) == Change.MADE
        sizes, factor = row.measure_noise(fitted)
        row.scale_noise(factor)
        is_telling = sizes.is_telling
        if is_new:
            _start_anew(row, sharp, factor)
        elif np.all(factor > _SETTLED * assumed):
            break
    row.is_undercut = False
    row.scale_noise(factor)
    is_same = np.all(abs(np.log(factor)) < np.log(_SETTLED)) and not row.has_counts
    if (trial.is_quick and is_complete(row, is_trial=True)) or not is_same:
        trial = yield
    row.follow_counts(trial.fitted)
    return trial if is_telling else (yield from _lower_noise(row, trial, factor))


def _start_anew(row: Measurement, trial: Fit, factor: Any) -> None:
    """Begin again under another law of the noise."""
    row.scale_noise(factor)
    if row.start is not None:
        row.start, row.field = with_new_weights(row, trial.result.x), None
    _suspect_faults(row)


def _lower_noise(row: Measurement, trial: Fit, bound: Any) -> Generator[None, Fit, Fit]:
    """An image can explain any noise here. So take the level that predicts best."""
    for _ in range(_MOST_TRIALS):
        before, judge = row.deviations, Judge.of(row)
        row.scale_noise(bound / _LOWER)
        if (row.deviations == before).all():
            break
        rival = yield
        if not judge.prefers(rival.fitted, trial.fitted, margin=1, is_wary=True):
            break
        trial, bound = rival, bound / _LOWER
    row.scale_noise(bound)
    return trial


def _settle_faults(row: Measurement, trial: Fit) -> Generator[None, Fit, Fit]:
    for _ in range(0 if row.is_misfit else _MOST_TRIALS):
        before, was_used = row.mended(trial.fitted), row.used
        deviations = row.tail_deviations(trial.fitted)
        is_new = row.faults.review(trial.fitted, deviations, row.held_out)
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


def revise(row: Measurement, fitted: np.ndarray) -> None:
    """Take back what total variation's misfit was blamed on, after a better trial."""
    row.follow_counts(fitted)
    if row.problem.screen and row.faults.outliers.any() and not row.is_misfit:
        row.faults.review(fitted, row.tail_deviations(fitted), row.held_out)
    if row.allowance > 1 and row.measure_noise(fitted)[0].is_telling:
        needed = Misfit.of(row, fitted, is_trial=True).allowance()
        row.allowance = min(row.allowance, needed)
