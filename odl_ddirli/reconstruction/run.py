"""One run of the loop with one regularizer, from the start to its fit."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from odl_ddirli.core.running.progress import stage
from odl_ddirli.priors.regularizer import Regularizer, Weights
from odl_ddirli.priors.total_variation import TotalVariation, weight_for
from odl_ddirli.reconstruction.measurement import Measurement
from odl_ddirli.reconstruction.problem import Problem
from odl_ddirli.reconstruction.start import first_guess, setting_for
from odl_ddirli.solvers.loop import iteration, observers
from odl_ddirli.solvers.loop.state import State
from odl_ddirli.solvers.loop.stopping import Divergence, Requested
from odl_ddirli.solvers.result import Result, StopReason
from odl_ddirli.solvers.updates.implicit import Implicit


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """A run's result for one row, with its ``residual`` F(x) − y, not whitened."""

    result: Result
    residual: np.ndarray
    weights: Weights

    @property
    def is_whole(self) -> bool:
        """Whether the run went through all its rounds."""
        return self.result.stop_reason == StopReason.MAX_ITERATIONS


def fit(
    problem: Problem,
    measured: Measurement,
    regularizer: Regularizer,
    watching: Sequence[iteration.Observer] = (),
    name: str = "Reconstructing",
) -> list[Fit]:
    """Run on a batch whose rows are all complete, or all incomplete."""
    data, noise = measured.data, measured.noise
    guess = first_guess(problem, data, noise, regularizer.mean())
    filter = problem.filter_at(guess)
    setting = setting_for(problem, data, noise, guess, filter, regularizer)
    rounds = regularizer.rounds(setting)
    term = problem.data_term(data, noise, filter)
    extra = regularizer.extra(setting)
    update = Implicit(term, rounds, setting.pace, problem.constraint, extra)
    state = State(problem.domain, problem.range, setting.start, data, noise=noise)
    with stage(name, len(rounds)) as advance:
        watching = [*watching, observers.log, observers.progress(advance)]
        rules = [Divergence(may_climb=True), Requested()]
        results = iteration.run(state, update, rules, len(rounds), watching)
    x = np.stack([result.x for result in results])
    problem.constraint.apply(x)
    residuals = problem.apply(x) - data
    tvs = weight_for(setting, problem.domain.grids[0], problem.weights).tolist()
    weights = [dataclasses.replace(regularizer.weights, tv=tv) for tv in tvs]
    return [
        Fit(dataclasses.replace(result, x=x[i]), residuals[i], weights[i])
        for i, result in enumerate(results)
    ]


def plain_fit(problem: Problem, measured: Measurement) -> Fit:
    """Fit one row under total variation, which can be blamed on no training image."""
    plain = TotalVariation(problem.domain, problem.weights)
    return fit(problem, measured, plain, name="Checking")[0]
