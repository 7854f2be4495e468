"""A second look at the samples and the noise of one row, in the light of a fit."""

import dataclasses
from collections.abc import Callable

import numpy as np

from odl_ddirli.reconstruction.measurement import Measurement, with_noise
from odl_ddirli.reconstruction.misfit import Misfit
from odl_ddirli.reconstruction.problem import Problem
from odl_ddirli.reconstruction.run import Fit
from odl_ddirli.reconstruction.screening import Screened, guess, judge

# Each run without the worst samples may reveal lesser ones.
_MAX_RERUNS = 6
# A guess is right if it leaves less than this share of the other samples' residual.
_PROOF = 0.7


def revise(
    problem: Problem,
    measured: Measurement,
    fit: Fit,
    plain_fit: Callable[[Measurement], Fit],
) -> Measurement:
    """Return ``measured`` itself, or the measurement to run with instead.

    A wrong prior leaves a residual too. So the data are judged by ``plain_fit``, under
    total variation, which costs nothing for a measurement that has had one.
    """
    if problem.screen and _next(problem, measured, measured, fit):
        measured, fit = _without_bad_samples(problem, measured, plain_fit)
    if problem.deviations is not None or not fit.is_whole:
        return measured
    if Misfit.of(problem, measured, fit.residual).is_noise:
        return measured
    misfit = Misfit.of(problem, measured, plain_fit(measured).residual)
    if misfit.is_noise or misfit.is_gross:
        return measured
    return dataclasses.replace(measured, allowance=np.array([misfit.allowance()]))


def _next(
    problem: Problem, first: Measurement, last: Measurement, fit: Fit
) -> tuple[Screened, bool] | None:
    """Return the screening to try after a fit, if any, and whether it is a guess."""
    fitted = last.data[0] + fit.residual
    if not (fit.is_whole and np.isfinite(fitted).all()):
        return None
    screened = judge(problem, first.screened, last.screened, last.white, fitted)
    if screened is not last.screened:
        return screened, False
    if problem.scan or (misfit := Misfit.of(problem, last, fit.residual)).is_noise:
        return None
    screened = guess(problem, last.screened, last.white, fit.residual, misfit.is_gross)
    return None if screened is last.screened else (screened, True)


def _without_bad_samples(
    problem: Problem, first: Measurement, plain_fit: Callable[[Measurement], Fit]
) -> tuple[Measurement, Fit]:
    last = first
    for _ in range(_MAX_RERUNS):
        if not (step := _next(problem, first, last, plain_fit(last))):
            break
        (screened, is_guess), before = step, plain_fit(last).residual
        trial = with_noise(problem, screened)
        after = plain_fit(trial)
        if not after.is_whole:
            return trial, after
        old, new = problem.range.norm(
            trial.white.whiten(np.array([before, after.residual]))
        )
        if is_guess and not new < _PROOF * old:
            break
        last = trial
    # If the others do not fit either, the samples were not to blame.
    misfit = Misfit.of(problem, last, plain_fit(last).residual)
    if misfit.is_gross and not misfit.is_white:
        last = first
    return last, plain_fit(last)
