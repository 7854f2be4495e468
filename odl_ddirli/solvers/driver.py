"""Turns an ODL-shaped call into the parts of a run, and runs it."""

import contextlib
import dataclasses
import functools
import warnings
from collections.abc import Callable, Container, Sequence
from typing import Any

import numpy as np
import odl

from odl_ddirli.core.aliases import Bounds, Element, ElementLike, Hook, Norm, PathLike
from odl_ddirli.core.checks import optional_function, whole_number
from odl_ddirli.core.layout import Layout, is_element
from odl_ddirli.core.model import Model, model_of
from odl_ddirli.core.progress import logger, showing, stage
from odl_ddirli.core.threads import serial_blas
from odl_ddirli.noise.model import Noise
from odl_ddirli.solvers import loop, observers
from odl_ddirli.solvers.checkpoint import Checkpoint, saved_settings
from odl_ddirli.solvers.conjugate import ConjugateGradients
from odl_ddirli.solvers.constraint import Constraint
from odl_ddirli.solvers.damping import Damping, Terms
from odl_ddirli.solvers.descent import Descent, Sweep
from odl_ddirli.solvers.discrepancy import (
    checked_tau,
    data_and_noise,
    discrepancy_parameters,
)
from odl_ddirli.solvers.leap import Goal, Leaping
from odl_ddirli.solvers.learned import LearnedDamping
from odl_ddirli.solvers.metric.run import TRAINING, MetricRun
from odl_ddirli.solvers.result import Result, SolverWarning, StopReason
from odl_ddirli.solvers.state import Memory, Resumable, State
from odl_ddirli.solvers.stopping import (
    NCP,
    Discrepancy,
    Divergence,
    HankeRaus,
    Requested,
    Stagnation,
    StoppingRule,
    Stuck,
)

_RULES_BY_NAME = {"stagnation": Stagnation, "ncp": NCP, "hanke_raus": HankeRaus}
_ABOVE_NOISE = (
    "All `niter` steps were taken, and the residual is {:.3g} times the noise level. "
    "If it is still falling, raise `niter`. If not, more steps only amplify the noise: "
    "check the noise level and `op`, and for a nonlinear `op` try another start."
)

Stop = str | StoppingRule | Sequence[str | StoppingRule]


@dataclasses.dataclass(frozen=True)
class Options:
    """The keyword arguments that all solvers share; see `landweber`."""

    noise_level: float | None = None
    noise_std: ElementLike | None = None
    tau: float | None = None
    norm: Norm | None = None
    stop: Stop | None = None
    bounds: Bounds | None = None
    momentum: bool = False
    progress: bool | None = None
    checkpoint: PathLike | None = None
    checkpoint_every: int = 50
    damping: Damping | Sequence[Damping] | None = None

    @classmethod
    def among(cls, arguments: dict[str, Any]) -> "Options":
        return cls(*(arguments[field.name] for field in dataclasses.fields(cls)))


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
    models = _block_models(op) if isinstance(op, list | tuple) else [model_of(op)]
    # BLAS's helpers would go on spinning against the kernels long after the set-up.
    has_threads = any(model.has_threads for model in models)
    with serial_blas() if has_threads else contextlib.nullcontext():
        call = _Call(
            op, models, x, rhs, niter, omega, projection, options, make_damping
        )
        result = call.run(callback)
    logger.info("%r", result)
    if result.stop_reason in (StopReason.DIVERGED, StopReason.ZERO_DERIVATIVE):
        warnings.warn(result.message, SolverWarning, stacklevel=3)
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
        start = _start_row(x, domain)
        data, noise = data_and_noise(range, rhs, options.noise_std)
        self._state = state = State(
            domain, range, start[None], data, options.norm, noise
        )
        has_std = options.noise_std is not None
        self._parameters = parameters = discrepancy_parameters(
            noise, options.noise_level, has_std, options.tau, options.norm
        )
        asked_for = [Requested(), *_users_rules(options.stop)]
        rules = _by_name(_own_rules(parameters) + asked_for)
        own = [make_damping(state)] if make_damping else []
        terms = _by_name(own + _users_terms(options.damping), taken=rules)
        constraint = Constraint(domain, projection, options.bounds)
        total = Terms(list(terms.values()), state.x)
        update = _update(models, is_sweep, omega, options, total, constraint, state)

        metric, learned = None, terms.get(LearnedDamping.__name__)
        if isinstance(learned, LearnedDamping) and learned.is_default:
            if _takes_metric(learned, options):
                level = parameters.get("noise_level")
                tau = checked_tau(noise, options.tau, options.norm)
                metric = MetricRun(
                    _whole(op), learned, state, constraint, niter, omega, level, tau
                )
                update, terms = metric.update, {}
                rules = _by_name(metric.rules + asked_for)
            else:
                goal = _goal(state, parameters, has_std)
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
        }

    def run(self, callback: Hook | None) -> Result:
        state, update, x, niter = self._state, self._update, self._x, self._niter
        history = loop.begin(state, update)
        if not np.isfinite(state.residual_norm[0]):
            raise ValueError(
                "`op` gives NaN or infinity at the start; choose an `x` where it is "
                "defined"
            )
        evaluate = functools.partial(loop.evaluate, update)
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
            (result,) = loop.iterate(
                state, update, self._rules, niter, history, watching
            )
        observers.publish(state.domain, result.x, x)

        result = dataclasses.replace(result, x=x, parameters=self._parameters)
        level = self._parameters.get("noise_level")
        if level and result.stop_reason == StopReason.MAX_ITERATIONS:
            message = _ABOVE_NOISE.format(result.residuals[-1] / level)
            result = dataclasses.replace(result, message=message)
        return self._metric.report(result, state) if self._metric else result

    def _checkpoint(self, path: PathLike, history: loop.History) -> Checkpoint:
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

    A user's terms are in the units of the paper's step, and a saved run goes on as it
    began.
    """
    saved = saved_settings(options.checkpoint)
    is_fresh = saved is None or TRAINING in saved
    return (
        learned.trained is not None and not _users_terms(options.damping) and is_fresh
    )


def _block_models(blocks: Sequence[odl.Operator]) -> list[Model]:
    if not blocks:
        raise ValueError("`op` is an empty list; give at least one operator")
    models = [model_of(part, f"op[{index}]") for index, part in enumerate(blocks)]
    if any(part.domain != blocks[0].domain for part in blocks):
        raise ValueError("`op` lists operators with different domains; use one space")
    if len({model.range.is_complex for model in models}) > 1:
        raise ValueError(
            "`op` mixes real and complex ranges; use odl.ComplexEmbedding on the real"
        )
    return models


def _start_row(x: Any, domain: Layout) -> np.ndarray:
    if not is_element(x) or not (
        x in domain.space or domain.matches(Layout(x.space, "x.space"))
    ):
        found = repr(x.space) if is_element(x) else type(x).__name__
        raise TypeError(
            f"`x` must be an element of op.domain, {domain.space!r}, got {found}; "
            "pass op.domain.zero() or op.domain.element(array)"
        )
    domain.require_writable(x, "x")
    return domain.row(x, "x")


def _update(
    models: list[Model],
    is_sweep: bool,
    omega: Any,
    options: Options,
    terms: Terms,
    constraint: Constraint,
    state: State,
) -> loop.Update:
    if options.momentum not in (True, False):
        raise TypeError(f"`momentum` must be True or False, got {options.momentum!r}")
    if options.momentum and (is_sweep or isinstance(omega, str)):
        raise ValueError(
            "`momentum` is not stable with omega='steepest' or 'cg', or with a list "
            "of operators; choose one of them"
        )
    is_cg = isinstance(omega, str) and omega == "cg"
    if is_cg and is_sweep:
        raise ValueError(
            "`omega='cg'` takes all the data at once, not a list of operators; pass "
            "odl.BroadcastOperator(*op)"
        )
    if is_cg and not models[0].is_linear:
        raise ValueError(
            "`omega='cg'` needs a linear `op`; use momentum=True instead, or pass "
            "linear=True to the operator's constructor if it is linear"
        )
    noise = state.noise
    if noise.scale is not None:
        state.range.diagonal_weights("op.range")
        ends = np.cumsum([model.range.size for model in models])[:-1]
        scales = np.split(noise.scale, ends, axis=1)
        models = [
            Noise(model.range, noise.std, scale).whitened(model)
            for model, scale in zip(models, scales, strict=True)
        ]
    if is_sweep:
        return Sweep(models, omega, terms, constraint, state)
    if is_cg:
        return ConjugateGradients(models[0], terms, constraint)
    return Descent(models[0], omega, terms, constraint, bool(options.momentum))


def _goal(state: State, parameters: dict[str, float], has_std: bool) -> Goal:
    level = np.full(1, parameters.get("noise_level", 0))
    threshold = level * parameters.get("tau", 0)
    if state.custom_norm is not None:
        level = state.noise.level() * has_std
    return Goal(level, threshold)


def _by_name(parts: Sequence[Resumable], taken: Container[str] = ()) -> dict[str, Any]:
    """Return a fresh copy of each part under the name of its class."""
    named: dict[str, Any] = {}
    for part in parts:
        kind = LearnedDamping if isinstance(part, LearnedDamping) else type(part)
        name = kind.__name__
        while name in named or name in taken:
            name += "+"
        named[name] = part.fresh()
    return named


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _users_terms(damping: Any) -> list[Damping]:
    terms = [] if damping is None else _listed(damping)
    if not all(isinstance(term, Damping) for term in terms):
        raise TypeError(
            "`damping` takes an instance of a subclass of Damping, or a list of them, "
            f"got {damping!r}"
        )
    return terms


def _own_rules(parameters: dict[str, float]) -> list[StoppingRule]:
    rules: list[StoppingRule] = [Divergence()]
    if parameters:
        rules.append(Discrepancy(parameters["tau"] * parameters["noise_level"]))
    return [*rules, Stuck()]


def _users_rules(stop: Any) -> list[StoppingRule]:
    rules = []
    for rule in [] if stop is None else _listed(stop):
        if isinstance(rule, str) and rule in _RULES_BY_NAME:
            rule = _RULES_BY_NAME[rule]()
        if not isinstance(rule, StoppingRule):
            raise ValueError(
                f"`stop` takes {', '.join(map(repr, _RULES_BY_NAME))}, an instance "
                f"of a StoppingRule, or a list of them, got {rule!r}; the "
                "discrepancy principle is set by `noise_std` or `noise_level`"
            )
        if not isinstance(rule.reason, StopReason):
            raise TypeError(
                f"`stop` has a rule whose `reason` is {rule.reason!r}, not a "
                "StopReason; put your own words into `message`"
            )
        rules.append(rule)
    return rules
