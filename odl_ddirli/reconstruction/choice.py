"""The choice of the default's weight, of a prior's reading, and between the two."""

import dataclasses

import numpy as np

from odl_ddirli.priors.prior import Prior
from odl_ddirli.priors.spots import unusual_spots
from odl_ddirli.reconstruction.judge import Judge
from odl_ddirli.reconstruction.measurement import Measurement
from odl_ddirli.reconstruction.misfit import Misfit
from odl_ddirli.reconstruction.readings import Reading, frame_of, other_readings
from odl_ddirli.reconstruction.run import Fit, fit_each, regularizer_of
from odl_ddirli.reconstruction.start import is_complete, pixel_noise
from odl_ddirli.reconstruction.trials import settled_trials

# The rival weight of total variation, in quarters of a doubling above the first.
_STRONGER = 5


@dataclasses.dataclass(eq=False)
class Choice:
    """What the trials have decided for one row."""

    measured: Measurement
    #: F(u) of the winning trials.
    prediction: np.ndarray
    #: The prior's share in the result, and how a learned one is read.
    trust: float = 0.0
    reading: Reading = Reading()
    #: Whether the default starts from the prior's estimate.
    lends_start: bool = False


def choose(rows: list[Measurement]) -> list[Choice]:
    problem, defaults = rows[0].problem, settled_trials(rows)
    for row, default in zip(rows, defaults, strict=True):
        # Where the data show everything, no prior has a better start.
        row.start = default.start if is_complete(row, is_trial=True) else None
    if problem.weights.tv is None:
        defaults = _judge_weights(rows, defaults)
    if problem.prior is None:
        return [Choice(r, d.fitted) for r, d in zip(rows, defaults, strict=True)]
    trials = fit_each(rows, [Reading()] * len(rows), is_trial=True, follows=False)
    return list(map(_judge_prior, rows, defaults, trials))


def _judge_weights(rows: list[Measurement], trials: list[Fit]) -> list[Fit]:
    """Raise the weight of total variation as far as held-out data call for.

    It is never lowered. A weak weight predicts data well and leaves noise in the image.
    """
    for row, trial in zip(rows, trials, strict=True):
        row.tv = trial.tv * 2 ** (_STRONGER / 4)
    rivals, judged = fit_each(rows, None, is_trial=True, follows=False), []
    for row, trial, rival in zip(rows, trials, rivals, strict=True):
        steps = round(_STRONGER * Judge(row).proven_share(rival.fitted, trial.fitted))
        row.tv = trial.tv * 2 ** (steps / 4)
        judged.append(trial.toward(rival, steps / _STRONGER))
    return judged


def _judge_prior(row: Measurement, default: Fit, trial: Fit) -> Choice:
    problem, judge, best = row.problem, Judge(row), Reading()
    if Misfit.of(row, 0 * trial.fitted).is_noise:
        # Data that hold only noise show no object to be unlike anything.
        return Choice(row, trial.fitted, 1.0)
    has_gaps = isinstance(problem.prior, Prior) and not is_complete(row, False)
    if isinstance(problem.prior, Prior):
        grid = problem.domain.grids[0]
        for reading in other_readings(problem.prior, grid, default.result.x):
            (other,) = fit_each([row], [reading], is_trial=True, follows=False)
            if judge.prefers(other.fitted, trial.fitted):
                trial, best = other, reading
        if problem.filter is not None and has_gaps:
            frame = frame_of(problem.prior, grid, [best])
            noise = float(pixel_noise(problem.filter, row.noise())[0]) * row.allowance
            spots = unusual_spots(problem.prior, frame, trial.result.x, noise)
            best = best._replace(spots=spots)
    trust, lends_start = problem.weights.trust, False
    if trust is None and not regularizer_of([row], [best]).allows(default.result.x):
        trust = 1.0
    if trust is None:
        trust = judge.share(trial.fitted, default.fitted)
        if trust < 1 and has_gaps and problem.x0 is None:
            # The patches may be wrong where the Gaussian behind the start is right.
            problem.x0 = trial.start
            (other,) = fit_each([row], None, is_trial=True, follows=False)
            if lends_start := judge.share(other.fitted, default.fitted) > 0:
                default, trust = other, judge.share(trial.fitted, other.fitted)
            else:
                problem.x0 = None
        if not problem.is_linear:
            # Two solutions may differ in sign, and then their blend is none.
            trust = float(round(trust))
    return Choice(row, default.toward(trial, trust).fitted, trust, best, lends_start)
