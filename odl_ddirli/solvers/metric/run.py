"""Default DDIRLI as parts for the loop, and its report in numbers and words."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import odl

from odl_ddirli.core.model import true_adjoint_model
from odl_ddirli.noise.model import Noise
from odl_ddirli.solvers.learned import LearnedDamping
from odl_ddirli.solvers.loop.constraint import Constraint
from odl_ddirli.solvers.loop.discrepancy import level_of_unit_noise
from odl_ddirli.solvers.loop.state import State
from odl_ddirli.solvers.loop.stopping import Divergence, Stalled, StoppingRule
from odl_ddirli.solvers.metric.data_term import DataTerm
from odl_ddirli.solvers.metric.guard import Guarded
from odl_ddirli.solvers.metric.misfits import LearnedMisfits
from odl_ddirli.solvers.metric.noise_level import NoiseLevel
from odl_ddirli.solvers.metric.safeguard import Safeguard
from odl_ddirli.solvers.metric.start import PairModel
from odl_ddirli.solvers.metric.update import Findings, MetricUpdate
from odl_ddirli.solvers.result import Result, StopReason

#: The setting that marks the checkpoint of such a run.
TRAINING = "learned.training"
# The rounding error of an operator's sums, in units of the last digit of the data.
_ROUNDING = 10


class Fitted(StoppingRule):
    """The discrepancy principle, which waits for the image to settle."""

    reason = StopReason.DISCREPANCY

    def __init__(self, threshold: float | None, estimate: Callable[[], float]) -> None:
        self.threshold, self._estimate = threshold, estimate

    def fires(self, state: State) -> bool | np.ndarray:
        if self.threshold is None:
            return bool(state.settled[0]) and state.discrepancy <= self._estimate()
        return (state.settled | (state.k == 0)) & self.fires_at_limit(state)

    def fires_at_limit(self, state: State) -> bool | np.ndarray:
        return self.threshold is not None and state.discrepancy <= self.threshold


class MetricRun:
    """The update, the stopping rules and the report of one call of `ddirli`."""

    def __init__(
        self,
        op: odl.Operator,
        term: LearnedDamping,
        state: State,
        noise: Noise,
        constraint: Constraint,
        niter: int,
        omega: Any,
        level: float | None,
        tau: float,
    ) -> None:
        learned = term.trained
        assert learned is not None and learned.training is not None
        self._covariance = learned.training.covariance.astype(state.x.dtype)
        model = state.noise.whitened(true_adjoint_model(op))
        if not model.is_linear:
            model = Guarded(model, constraint.bounds)
        data_term = DataTerm(model, state.data, constraint)
        self._unit_std = data_term.unit * math.sqrt(state.range.reals_per_entry)
        unit_level = self._unit_std * level_of_unit_noise(noise, state.custom_norm)
        epsilon = max(np.finfo(side.dtype).eps for side in (state.x, state.data))
        self._noise = NoiseLevel(
            None if level is None else (level / unit_level) ** 2,
            float(_ROUNDING * epsilon) ** 2,
            unit_level,
            tau,
        )
        (factors,) = term.factors_by_row(state)
        self._misfits = LearnedMisfits(term)
        self.update = MetricUpdate(
            data_term,
            self._covariance,
            PairModel(learned, factors, state, data_term.unit),
            self._noise,
            Safeguard(model, constraint, niter, omega, data_term, self._noise),
            self._misfits,
        )
        fitted = Fitted(None if level is None else tau * level, self.update.threshold)
        self.rules = [Divergence(may_climb=True), fitted, Stalled()]
        self._learned = term.settings()["learned"]

    def settings(self, state: State) -> dict[str, Any]:
        """Return what a checkpoint must find unchanged."""
        covariance = self._covariance
        spread = covariance.deviation
        # As an operator, it is compared up to rounding.
        outline = odl.MultiplyOperator(state.domain.element(covariance.mean + spread))
        return {"learned": self._learned, TRAINING: outline, "lam": None}

    def report(self, result: Result, state: State) -> Result:
        """Add what the run has found to the result's parameters and message."""
        found, noise = self.update.findings(), self._noise
        if found is None:
            return result
        variance = found.variance if noise.given is None else noise.given
        parameters = {
            "noise_level": noise.level(variance),
            "tau": noise.tau,
            "noise_std": self._unit_std * math.sqrt(variance),
            "noise_estimated": noise.given is None,
            "novelty": found.novelty,
            "pairs_trust": found.trust,
        } | result.parameters
        sentences = [_ending(result, parameters, found, bool(state.settled[0]))]
        if noise.given is None:
            deviation = parameters["noise_std"]
            sentences.append(f"The data show noise of the deviation {deviation:.3g}.")
        if found.trust < 0.5:
            sentences.append(
                "The pairs were of little use for this object, so `x` is "
                f"{'mostly ' * (found.trust > 0)}Landweber's result."
            )
        elif found.novelty > 1 and found.trust < 1:
            sentences.append(
                f"The object is unusual for the pairs, so they count {found.trust:.0%}."
            )
        elif found.novelty > 1:
            sentences.append("The object is unusual for the pairs.")
        return dataclasses.replace(
            result,
            message=" ".join(sentences),
            parameters=parameters,
            learned_residuals=self._misfits.series(state),
        )


def _ending(
    result: Result, parameters: dict[str, Any], found: Findings, is_settled: bool
) -> str:
    level = parameters["noise_level"]
    if result.stop_reason == StopReason.DISCREPANCY:
        if found.match is not None:
            return f"The image of pair {found.match} fits the data to within the noise."
        if is_settled and result.iterations == 1:
            return "A combination of the pairs fits the data to within the noise."
        if is_settled:
            return "The image has settled, and fits the data to within the noise."
        return (
            "The image fits the data to within the noise, but had not settled after "
            "`niter` steps; more would improve it."
        )
    if result.stop_reason == StopReason.STAGNATION and is_settled and level:
        # Landweber's run has `niter` steps too.
        more = ", or raise `niter`" * (found.trust < 0.5)
        return (
            f"The image has settled, but its residual is "
            f"{result.residuals[-1] / level:.3g} times the noise level. Check the "
            f"noise level, `op` and any constraints{more}."
        )
    if result.stop_reason == StopReason.MAX_ITERATIONS and (
        parameters["noise_estimated"] or not level
    ):
        return "The image had not settled after `niter` steps; raise `niter`."
    return result.message
