"""A second look at the samples and the noise of one row, in the light of a fit."""

import dataclasses
from collections.abc import Callable

import numpy as np

from odl_ddirli.reconstruction.measurement import Measurement, with_noise
from odl_ddirli.reconstruction.misfit import Misfit
from odl_ddirli.reconstruction.problem import Problem
from odl_ddirli.reconstruction.run import Fit
from odl_ddirli.reconstruction.screening import Screened, judge

# Each run without the worst samples may reveal lesser ones.
_MAX_RERUNS = 5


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
    if _judged(problem, measured, measured, fit) is not measured.screened:
        measured, fit = _without_bad_samples(problem, measured, plain_fit)
    is_given = problem.deviations is not None
    if is_given or not fit.is_whole or Misfit.of(measured, fit.residual).is_noise:
        return measured
    misfit = Misfit.of(measured, plain_fit(measured).residual)
    if misfit.is_noise or misfit.is_gross(noise_is_given=False):
        return measured
    return dataclasses.replace(measured, allowance=np.array([misfit.allowance()]))


def _judged(
    problem: Problem, first: Measurement, last: Measurement, fit: Fit
) -> Screened:
    fitted = last.data[0] + fit.residual
    if not (problem.screen and fit.is_whole and np.isfinite(fitted).all()):
        return last.screened
    return judge(problem, first.screened, last.screened, last.white, fitted)


def _without_bad_samples(
    problem: Problem, first: Measurement, plain_fit: Callable[[Measurement], Fit]
) -> tuple[Measurement, Fit]:
    last = first
    for _ in range(_MAX_RERUNS):
        screened = _judged(problem, first, last, plain_fit(last))
        if screened is last.screened:
            break
        last = with_noise(problem, screened)
    # If the others do not fit either, the samples were not to blame.
    misfit = Misfit.of(last, plain_fit(last).residual)
    if misfit.is_gross(noise_is_given=False) and not misfit.is_white:
        last = first if plain_fit(last).is_whole else last
    return last, plain_fit(last)
