"""Puts the parts of an ODL-shaped call together, and runs them."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import odl

from odl_ddirli.core.aliases import Element, ElementLike, Hook, PathLike
from odl_ddirli.core.checks import optional_function, whole_number
from odl_ddirli.core.layout import Layout
from odl_ddirli.core.model import Model, model_of
from odl_ddirli.core.running.progress import logger, showing, stage, warn
from odl_ddirli.core.running.threads import serial_blas
from odl_ddirli.solvers.arguments import (
    Options,
    block_models,
    by_name,
    leap_goal,
    own_rules,
    plain_update,
    start_row,
    users_rules,
    users_terms,
)
from odl_ddirli.solvers.checkpoint import Checkpoint, saved_settings
from odl_ddirli.solvers.damping import Damping, Terms
from odl_ddirli.solvers.leap import Leaping
from odl_ddirli.solvers.learned import LearnedDamping
from odl_ddirli.solvers.loop import iteration, observers
from odl_ddirli.solvers.loop.constraint import Constraint
from odl_ddirli.solvers.loop.discrepancy import (
    checked_tau,
    data_and_noise,
    discrepancy_parameters,
    idle_samples,
)
from odl_ddirli.solvers.loop.state import Memory, State
from odl_ddirli.solvers.loop.stopping import Requested
from odl_ddirli.solvers.metric.run import TRAINING, MetricRun
from odl_ddirli.solvers.result import Result, SolverWarning, StopReason

# The setting that marks the checkpoint of a run that left idle samples out.
_IDLE = "op.unreached"
_ABOVE_NOISE = (
    "All `niter` steps were taken, and the residual is {:.3g} times the noise level. "
    "If it is still falling, raise `niter`. If not, more steps only amplify the noise: "
    "check the noise level and `op`, and for a nonlinear `op` try another start."
)


def solve(
    op: odl.Operator | Sequence[odl.Operator],
    x: Element,
    rhs: ElementLike,
    niter: int,
    omega: Any,
    projection: Hook | None,
    callback: Hook | None,
    options: Options,
    make_damping: Callable[[State], Damping] | None = None,
) -> Result:
    """Run a solver, whose own damping term ``make_damping`` builds."""
    niter = whole_number(niter, "niter")
    optional_function(callback, "callback")
    optional_function(options.norm, "norm")
    models = block_models(op) if isinstance(op, list | tuple) else [model_of(op)]
    # BLAS's helpers would go on spinning against the kernels long after the set-up.
    has_threads = any(model.has_threads for model in models)
    with serial_blas() if has_threads else contextlib.nullcontext():
        call = _Call(
            op, models, x, rhs, niter, omega, projection, options, make_damping
        )
        result = call.run(callback)
    logger.info("%r", result)
    if result.stop_reason in (StopReason.DIVERGED, StopReason.ZERO_DERIVATIVE):
        warn(result.message, SolverWarning, stacklevel=3)
    return result


class _Call:
    """The parts of one run, built from checked arguments."""

    def __init__(
        self,
        op: odl.Operator | Sequence[odl.Operator],
        models: list[Model],
        x: Element,
        rhs: ElementLike,
        niter: int,
        omega: Any,
        projection: Hook | None,
        options: Options,
        make_damping: Callable[[State], Damping] | None,
    ) -> None:
        self._op, self._x, self._niter, self._options = op, x, niter, options
        is_sweep = isinstance(op, list | tuple)
        domain, range = models[0].domain, models[0].range
        if is_sweep:
            range = Layout(odl.ProductSpace(*(block.range for block in op)))
        start = start_row(x, domain)[None]
        constraint = Constraint(domain, projection, options.bounds)
        if not all(model.is_linear for model in models):
            constraint.clip(start)
        data, noise = data_and_noise(range, rhs, options.noise_std)
        has_std, idle = options.noise_std is not None, np.zeros(range.size, bool)
        if (
            has_std or options.measures_noise and options.noise_level is None
        ) and _began_with(_IDLE, options):
            idle = idle_samples(models, start, data, noise, has_std)
        data[:, idle], noisy = 0, noise.without(idle)
        self._state = state = State(domain, range, start, data, options.norm, noise)
        self._parameters = parameters = discrepancy_parameters(
            noisy, options.noise_level, has_std, options.tau, options.norm
        )
        asked_for = [Requested(), *users_rules(options.stop)]
        rules = by_name(own_rules(parameters) + asked_for)
        own = [make_damping(state)] if make_damping else []
        terms = by_name(own + users_terms(options.damping), taken=rules)
        total = Terms(list(terms.values()), state.x)
        update = plain_update(
            models, is_sweep, omega, options, total, constraint, state
        )

        metric, learned = None, terms.get(LearnedDamping.__name__)
        if isinstance(learned, LearnedDamping) and learned.is_default:
            if _takes_metric(learned, options):
                level = parameters.get("noise_level")
                tau = checked_tau(noisy, options.tau, options.norm)
                run = learned, state, noisy, constraint, niter, omega
                metric = MetricRun(_whole(op), *run, level, tau)
                update, terms = metric.update, {}
                rules = by_name(metric.rules + asked_for)
            else:
                goal = leap_goal(state, parameters, has_std)
                update = Leaping(update, models, learned, constraint, goal)
        self._update, self._metric = update, metric
        self._rules, self._parts = list(rules.values()), terms | rules
        self._settings = {
            "blocks": len(models),
            "rhs": state.data,
            "noise_std": noise.scale,
            "omega": omega,
            "momentum": bool(options.momentum),
            "projection": projection is not None,
            "bounds": constraint.bounds or [],
            "stop": list(rules),
            "damping": list(terms),
        } | ({_IDLE: idle} if idle.any() else {})

    def run(self, callback: Hook | None) -> Result:
        state, update, x, niter = self._state, self._update, self._x, self._niter
        history = iteration.begin(state, update)
        if not np.isfinite(state.residual_norm[0]):
            raise ValueError(
                "`op` gives NaN or infinity at the start; choose an `x` where it is "
                "defined"
            )
        evaluate = functools.partial(iteration.evaluate, update)
        watching = [observers.in_place(x, callback, evaluate), history, observers.log]
        if self._options.checkpoint is not None:
            checkpoint = self._checkpoint(self._options.checkpoint, history)
            checkpoint.resume(state, evaluate)
            watching.append(checkpoint)
        with (
            showing(self._options.progress),
            stage("Iterating", niter, done=state.k) as advance,
        ):
            watching.append(observers.progress(advance))
            (result,) = iteration.iterate(
                state, update, self._rules, niter, history, watching
            )
        observers.publish(state.domain, result.x, x)

        result = dataclasses.replace(result, x=x, parameters=self._parameters)
        level = self._parameters.get("noise_level")
        if level and result.stop_reason == StopReason.MAX_ITERATIONS:
            message = _ABOVE_NOISE.format(result.residuals[-1] / level)
            result = dataclasses.replace(result, message=message)
        return self._metric.report(result, state) if self._metric else result

    def _checkpoint(self, path: PathLike, history: iteration.History) -> Checkpoint:
        update, parts = self._update, self._parts
        settings = {"op": _whole(self._op)} | self._settings
        settings |= self._metric.settings(self._state) if self._metric else {}
        for name, part in parts.items():
            settings |= {f"{name}.{k}": v for k, v in part.settings().items()}

        def memories() -> dict[str, Memory]:
            # Asked anew each time, since a user's part may replace its dict.
            return update.memories() | {n: part.memory for n, part in parts.items()}

        every = self._options.checkpoint_every
        return Checkpoint(path, every, self._niter, settings, memories, history)


def _whole(op: odl.Operator | Sequence[odl.Operator]) -> odl.Operator:
    return odl.BroadcastOperator(*op) if isinstance(op, list | tuple) else op


def _takes_metric(learned: LearnedDamping, options: Options) -> bool:
    """Whether default DDIRLI runs in the metric of its training images.

    A user's terms are in the units of the paper's step.
    """
    if learned.trained is None or users_terms(options.damping):
        return False
    return _began_with(TRAINING, options)


def _began_with(setting: str, options: Options) -> bool:
    """Whether the run is new or has that setting. A saved run goes on as it began."""
    saved = saved_settings(options.checkpoint)
    return saved is None or setting in saved
