"""A second look at the samples and the noise of one row, in the light of a fit."""

import dataclasses
from collections.abc import Callable

import numpy as np

from odl_ddirli.priors.trust import variation
from odl_ddirli.reconstruction.measurement import Measurement, with_noise
from odl_ddirli.reconstruction.misfit import Misfit
from odl_ddirli.reconstruction.problem import Problem
from odl_ddirli.reconstruction.run import Fit
from odl_ddirli.reconstruction.screening import Screened, guess, judge
from odl_ddirli.reconstruction.stripes import has_stripes, without_stripes

# Each run without the worst samples may reveal lesser ones.
_MAX_RERUNS = 7
# A guess is right if it leaves less than this share of the other samples' residual.
_PROOF = 0.7
# Samples that the residual has singled out need only not make it worse.
_NO_WORSE = 1.2
# In deviations of the noise.
_LARGE_OFFSET = 10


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
    if problem.screen and (
        _next(problem, measured, measured, fit) or has_stripes(problem, measured, fit)
    ):
        measured, fit = _without_bad_samples(problem, measured, plain_fit)
    measured, fit = _acquitted(problem, measured, fit, plain_fit)
    if problem.deviations is not None or not fit.is_whole:
        return measured
    if Misfit.of(problem, measured, fit.residual).is_noise:
        return measured
    misfit = Misfit.of(problem, measured, plain_fit(measured).residual)
    if misfit.is_noise or misfit.is_gross:
        return measured
    return dataclasses.replace(measured, allowance=np.array([misfit.allowance()]))


def _acquitted(
    problem: Problem,
    measured: Measurement,
    fit: Fit,
    plain_fit: Callable[[Measurement], Fit],
) -> tuple[Measurement, Fit]:
    """Undo a correction of the cells, if the raw data fit with clearly fewer edges.

    With very little noise, a thin, sharp feature can pass for an uneven cell.
    """
    screened = measured.screened
    # An image can absorb a wrong offset, so the residual does not speak for it.
    if abs(screened.offsets).max() < _LARGE_OFFSET * measured.white.std[0]:
        return measured, fit
    flaws = screened.flaws * screened.set_aside
    uneven = dataclasses.replace(screened, flaws=flaws, offsets=0 * screened.offsets)
    raw = dataclasses.replace(measured, data=uneven.mended(), screened=uneven)
    other = plain_fit(raw)
    edges, before = (
        sum(variation(f.result.x[grid.entries], grid) for grid in problem.domain.grids)
        for f in (other, plain_fit(measured))
    )
    is_sound = (
        Misfit.of(problem, raw, other.residual).is_noise and edges < 0.98 * before
    )
    return (raw, other) if is_sound else (measured, fit)


def _next(
    problem: Problem, first: Measurement, last: Measurement, fit: Fit
) -> tuple[Screened, float] | None:
    """Return the screening to try after a fit, if any.

    With it comes the share of the residual that a run with it must get below.
    """
    fitted = last.data[0] + fit.residual
    if not (fit.is_whole and np.isfinite(fitted).all()):
        return None
    screened = judge(problem, first.screened, last.screened, last.white, fitted)
    if screened is not last.screened:
        return screened, _NO_WORSE
    if problem.scan or (misfit := Misfit.of(problem, last, fit.residual)).is_noise:
        return None
    screened = guess(problem, last.screened, last.white, fit.residual, misfit.is_gross)
    return None if screened is last.screened else (screened, _PROOF)


def _without_bad_samples(
    problem: Problem, first: Measurement, plain_fit: Callable[[Measurement], Fit]
) -> tuple[Measurement, Fit]:
    last, is_striped, is_evened = first, False, False
    for reruns in range(_MAX_RERUNS):
        fit = plain_fit(last)
        step = _next(problem, first, last, fit)
        is_striped = is_striped or has_stripes(problem, last, fit)
        # Among many uneven cells, there is always another that stands out.
        if is_striped and not is_evened and (step is None or reruns >= 2):
            is_evened = True
            step = without_stripes(problem, last, fit), 1.0
        if step is None:
            break
        trial = with_noise(problem, step[0])
        after = plain_fit(trial)
        if not after.is_whole:
            return trial, after
        residuals = np.array([fit.residual, after.residual])
        old, new = problem.range.norm(trial.white.whiten(residuals))
        if new > step[1] * old:
            break
        last = trial
    # If the others do not fit either, the samples were not to blame.
    misfit = Misfit.of(problem, last, plain_fit(last).residual)
    if misfit.is_gross and not misfit.is_white:
        last = first
    return last, plain_fit(last)
