"""The choice of the default, of a prior's reading, and between the two."""

import dataclasses
from typing import Any

import numpy as np

from odl_ddirli.priors.phase import as_priors_rows, grid_for
from odl_ddirli.priors.prior import Prior
from odl_ddirli.priors.regularizer import Weights
from odl_ddirli.priors.unusual import unusual_spots
from odl_ddirli.reconstruction.defaults import (
    SPARSE_DOUBT,
    Default,
    flat_defaults,
    with_rivals,
)
from odl_ddirli.reconstruction.fitting.candidates import Candidate, Kind, regularizer_of
from odl_ddirli.reconstruction.fitting.measurement import Measurement
from odl_ddirli.reconstruction.fitting.misfit import Misfit
from odl_ddirli.reconstruction.fitting.readings import (
    Reading,
    first_readings,
    frame_of,
    other_readings,
)
from odl_ddirli.reconstruction.fitting.run import Fit, trials_of
from odl_ddirli.reconstruction.fitting.start import is_complete, pixel_noise
from odl_ddirli.reconstruction.judge import CLEAR, Expectation, Judge
from odl_ddirli.reconstruction.trials import settled_trials


@dataclasses.dataclass(eq=False)
class Choice:
    """What the trials have decided for one row."""

    measured: Measurement
    default: Default
    #: F(u) of the winning trials.
    prediction: np.ndarray
    #: The prior's share in the result, and how a learned one is read.
    trust: float = 0.0
    reading: Reading = Reading()
    #: Whether the prior predicts worse than even total variation.
    is_unlike: bool = False

    def share(self, kind: Kind) -> float:
        if kind == Kind.PRIOR:
            return self.trust
        return (1 - self.trust) * self.default.shares[kind]

    def candidate(self, kind: Kind) -> Candidate:
        if kind == Kind.PRIOR:
            return _prior_candidate(self.default, self.reading)
        return self.default.candidate(kind)

    @property
    def weights(self) -> Weights:
        problem, (_, tv, shares, width, _) = self.measured.problem, self.default
        own = problem.prior.mix if isinstance(problem.prior, Prior) else None
        chosen: dict[str, Any] = {"tv": tv, "default": shares, "spot_width": width}
        return dataclasses.replace(
            problem.weights, mix=problem.weights.mix or own, **chosen
        )


def choose(rows: list[Measurement]) -> list[Choice]:
    first = settled_trials(rows)
    for row, trial in zip(rows, first, strict=True):
        # Where the data show everything, no prior has a better start.
        row.start = trial.start if is_complete(row, is_trial=True) else trial.result.x
    defaults = flat_defaults(rows, first)
    if rows[0].problem.prior is None:
        pairs = zip(rows, with_rivals(rows, defaults), strict=True)
        return [Choice(row, default, default.trial.fitted) for row, default in pairs]
    reading = first_readings(rows[0].problem)[0]
    trials = trials_of(rows, [_prior_candidate(own, reading) for own in defaults])
    return list(map(_judge_prior, rows, defaults, trials))


def _judge_prior(row: Measurement, default: Default, trial: Fit) -> Choice:
    problem, judge = row.problem, Judge.of(row)
    if Misfit.of(row, 0 * trial.fitted).is_noise:
        # Data that hold only noise show no object to be unlike anything.
        return Choice(row, default, trial.fitted, 1.0, first_readings(problem)[0])
    trial, reading = _best_reading(row, default, trial)
    trust, own = problem.weights.trust, Candidate(Kind.PRIOR, reading=reading)
    if trust is None and not regularizer_of(problem, [own]).allows(
        default.trial.result.x
    ):
        trust = 1.0
    has_gaps = not is_complete(row, is_trial=False)
    share = judge.share(trial.fitted, default.trial.fitted) if trust is None else trust
    is_learned = isinstance(problem.prior, Prior) and not reading.phase_width
    if trust is None and share < 1 and has_gaps and is_learned and problem.x0 is None:
        # The patches may be wrong where the Gaussian behind the start is right.
        lent = default._replace(x0=trial.start)
        (other,) = trials_of([row], [lent.candidate(Kind.FLAT)])
        if judge.share(other.fitted, default.trial.fitted) > 0:
            default = lent._replace(trial=other)
            share = judge.share(trial.fitted, other.fitted)
    # To lose narrowly, and then to a better default, is no sign of a wrong prior.
    loses_clearly = judge.is_far_worse(trial.fitted, default.trial.fitted)
    # On complete data the defaults differ little, and all lose if one does.
    if share < 1 or (has_gaps and trust is None):
        (default,) = with_rivals([row], [default])
    if trust is None and default.shares[Kind.SPARSE] == 1:
        # Clear spots have spoken for themselves, and a blend would blur them.
        unlikely = Expectation(0, SPARSE_DOUBT)
        trust = judge.likely_share(trial.fitted, default.trial.fitted, unlikely)
        trust = float(round(trust))
    elif trust is None:
        trust = judge.share(trial.fitted, default.trial.fitted)
        if not problem.is_linear:
            # Two solutions may differ in sign, and then their blend is none.
            trust = float(round(trust))
    prediction = default.trial.toward(trial, trust).fitted
    loses = share < 1 / 2 and (loses_clearly or default.shares[Kind.FLAT] > 0)
    return Choice(row, default, prediction, trust, reading, loses and trust < 1 / 2)


def _prior_candidate(default: Default, reading: Reading) -> Candidate:
    # A prior of magnitudes knows no phase to start from.
    x0 = default.trial.result.x if reading.phase_width else None
    return Candidate(Kind.PRIOR, default.tv, reading=reading, x0=x0)


def _best_reading(
    row: Measurement, default: Default, trial: Fit
) -> tuple[Fit, Reading]:
    problem, judge = row.problem, Judge.of(row)
    best, *others = first_readings(problem)
    if not isinstance(prior := problem.prior, Prior):
        return trial, best

    def challenge(reading: Reading, margin: float) -> None:
        nonlocal trial, best
        (other,) = trials_of([row], [_prior_candidate(default, reading)])
        if judge.prefers(other.fitted, trial.fitted, margin):
            trial, best = other, reading

    for reading in others:
        challenge(reading, margin=0)
    grid, pilot = grid_for(prior, problem.domain), default.trial.result.x
    if width := best.phase_width:
        pilot = as_priors_rows(prior, np.hypot(pilot[::2], pilot[1::2]))
    for reading in other_readings(prior, grid, pilot):
        challenge(reading._replace(phase_width=width), CLEAR)
    if problem.filter is not None and not (width or is_complete(row, is_trial=False)):
        frame = frame_of(prior, grid, [best])
        noise = float(pixel_noise(problem.filter, row.noise())[0]) * row.allowance
        best = best._replace(spots=unusual_spots(prior, frame, trial.result.x, noise))
    return trial, best
