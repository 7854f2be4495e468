"""The choice between a prior and the default, and among a prior's readings."""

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


@dataclasses.dataclass(eq=False)
class Choice:
    """What the trials have decided for one row."""

    measured: Measurement
    #: F(u) of the winning trials.
    prediction: np.ndarray
    #: The prior's share in the result, and how a learned one is read.
    trust: float = 0.0
    reading: Reading = Reading()


def choose(rows: list[Measurement]) -> list[Choice]:
    defaults = settled_trials(rows)
    if rows[0].problem.prior is None:
        return [Choice(r, d.fitted) for r, d in zip(rows, defaults, strict=True)]
    trials = fit_each(rows, [Reading()] * len(rows), is_trial=True, follows=False)
    return list(map(_judge_prior, rows, defaults, trials))


def _judge_prior(row: Measurement, default: Fit, trial: Fit) -> Choice:
    problem, judge, best = row.problem, Judge(row), Reading()
    if Misfit.of(row, 0 * trial.fitted).is_noise:
        # Data that hold only noise show no object to be unlike anything.
        return Choice(row, trial.fitted, 1.0)
    if isinstance(problem.prior, Prior):
        grid = problem.domain.grids[0]
        for reading in other_readings(problem.prior, grid, default.result.x):
            (other,) = fit_each([row], [reading], is_trial=True, follows=False)
            if judge.prefers(other.fitted, trial.fitted):
                trial, best = other, reading
        if problem.filter is not None and not is_complete(row, is_trial=False):
            frame = frame_of(problem.prior, grid, [best])
            noise = float(pixel_noise(problem.filter, row.noise())[0]) * row.allowance
            spots = unusual_spots(problem.prior, frame, trial.result.x, noise)
            best = best._replace(spots=spots)
    if (trust := problem.weights.trust) is None:
        trust = judge.share(trial.fitted, default.fitted)
        if not problem.is_linear:
            # Two solutions may differ in sign, and then their blend is none.
            trust = float(round(trust))
        if not regularizer_of([row], [best]).allows(default.result.x):
            trust = 1.0
    return Choice(row, blend(trial.fitted, default.fitted, trust), trust, best)


def blend(prior: np.ndarray, default: np.ndarray, trust: float) -> np.ndarray:
    if trust in (0, 1):
        return prior if trust else default
    # Rounding must not carry the blend past a bound that both ends keep.
    ends = np.minimum(prior, default), np.maximum(prior, default)
    return (default + trust * (prior - default)).clip(*ends)
