"""Runs the loop for an ODL-shaped call: checks it, and keeps the user's x current."""

import contextlib
import dataclasses
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import odl

from odl_ddirli.core.checks import optional_function, positive, whole_number
from odl_ddirli.core.compat import to_numpy
from odl_ddirli.core.layout import Layout, is_element, leaves
from odl_ddirli.core.model import Model, model_of
from odl_ddirli.core.progress import showing, stage
from odl_ddirli.core.threads import serial_blas
from odl_ddirli.solvers.checkpoint import Checkpoint
from odl_ddirli.solvers.constraint import Constraint
from odl_ddirli.solvers.damping import Damping
from odl_ddirli.solvers.descent import Descent, Sweep, Update
from odl_ddirli.solvers.loop import Loop
from odl_ddirli.solvers.noise import discrepancy_parameters
from odl_ddirli.solvers.result import Result, SolverWarning, StopReason
from odl_ddirli.solvers.state import Norm, State
from odl_ddirli.solvers.steps import FixedStep, SafeStep, SteepestStep, StepRule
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


@dataclasses.dataclass(frozen=True)
class Options:
    """The keyword arguments that all solvers share; see `landweber`."""

    noise_level: float | None = None
    noise_std: float | None = None
    tau: float | None = None
    norm: Norm | None = None
    stop: Any = None
    bounds: Any = None
    momentum: bool = False
    progress: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: int = 50

    @classmethod
    def of(cls, keywords: dict[str, Any]) -> "Options":
        known = [field.name for field in dataclasses.fields(cls)]
        for name in keywords:
            if name not in known:
                raise TypeError(
                    f"`{name}` is not an option of this solver; the options are "
                    + ", ".join(known)
                )
        return cls(**keywords)


def solve(
    op: Any,
    x: Any,
    rhs: Any,
    niter: int,
    omega: Any,
    projection: Callable[[Any], Any] | None,
    callback: Callable[[Any], Any] | None,
    options: Options,
    make_damping: Callable[[State], Damping] | None = None,
) -> Result:
    niter = whole_number(niter, "niter")
    optional_function(callback, "callback")
    optional_function(options.norm, "norm")
    if options.momentum not in (True, False):
        raise TypeError(f"`momentum` must be True or False, got {options.momentum!r}")
    models = _models(op)
    is_sweep = isinstance(op, list | tuple)
    domain = models[0].domain
    range = (
        Layout(odl.ProductSpace(*(o.range for o in op)))
        if is_sweep
        else models[0].range
    )
    start, data = _start_row(x, domain), range.row(rhs, "rhs")
    state = State(domain, range, start[None], data[None], options.norm)
    parameters = discrepancy_parameters(
        range, options.noise_level, options.noise_std, options.tau, options.norm
    )
    rules = _rules(options.stop, parameters)
    terms = [make_damping(state)] if make_damping else []
    constraint = Constraint(domain, projection, options.bounds)
    if options.momentum and (is_sweep or isinstance(omega, str)):
        raise ValueError(
            "`momentum` is not stable with omega='steepest' or with a list of "
            "operators; choose one of the three"
        )
    update: Update
    if is_sweep:
        update = Sweep(_blocks(models, omega, constraint, state), terms)
    else:
        step = _step_rule(omega, models[0])
        update = Descent(models[0], step, terms, constraint, bool(options.momentum))

    loop = Loop(state, update, rules)
    if not np.isfinite(state.residual_norm[0]):
        raise ValueError(
            "`op` gives NaN or infinity at the start; choose an `x` where it is defined"
        )
    checkpoint = None
    if options.checkpoint is not None:
        settings = [omega, len(models), bool(options.momentum), rules]
        settings.append(projection is None)
        settings += constraint.bounds or []
        settings += [value for term in terms for value in term.identity()]
        checkpoint = Checkpoint(
            options.checkpoint, options.checkpoint_every, loop, settings
        )
        checkpoint.resume(niter)

    has_threads = any(model.has_threads for model in models)
    with serial_blas() if has_threads else contextlib.nullcontext():
        result = _run_in_place(loop, x, niter, callback, checkpoint, options.progress)
    if result.stop_reason in (StopReason.DIVERGED, StopReason.ZERO_DERIVATIVE):
        warnings.warn(result.message, SolverWarning, stacklevel=3)
    return dataclasses.replace(result, x=x, parameters=parameters)


def _run_in_place(
    loop: Loop,
    x: Any,
    niter: int,
    callback: Callable[[Any], Any] | None,
    checkpoint: Checkpoint | None,
    progress: bool,
) -> Result:
    state, domain = loop.state, loop.state.domain
    seen = np.empty_like(state.x)

    def publish(row: np.ndarray) -> None:
        try:
            domain.write(row, x)
        except KeyboardInterrupt:
            # Ctrl-C between the parts of a product space must not mix two steps.
            domain.write(row, x)
            raise

    def after_step() -> None:
        if not np.isfinite(state.residual_norm[0]):
            return
        publish(state.x[0])
        if callback is not None:
            state.stop_requested = _asks_to_stop(callback, x)
            # As in ODL, what a callback does to x counts.
            domain.read(x, seen[0])
            if np.subtract(seen, state.x, out=seen).any():
                domain.read(x, state.x[0])
                loop.evaluate()
        if checkpoint and (
            state.k % checkpoint.every == 0 or state.k == niter or state.stop_requested
        ):
            checkpoint.save()
        advance(1, f"residual={state.history['residuals'][-1][0]:.4g}")

    with showing(progress), stage("Iterating", niter, done=state.k) as advance:
        (result,) = loop.run(niter, after_step)
    publish(result.x)
    return result


def _asks_to_stop(callback: Callable[[Any], Any], x: Any) -> bool:
    try:
        answer = callback(x)
    except StopIteration:
        return True
    # Only True itself: callbacks written for ODL return figures, norms and the like.
    return answer is True or answer is np.True_


def _models(op: Any) -> list[Model]:
    if not isinstance(op, list | tuple):
        return [model_of(op)]
    if not op:
        raise ValueError("`op` is an empty list; give at least one operator")
    models = [model_of(part, f"op[{index}]") for index, part in enumerate(op)]
    if any(part.domain != op[0].domain for part in op):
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
    for part in leaves(x):
        if not to_numpy(part).flags.writeable:
            raise ValueError("`x` is read-only but receives the result; pass x.copy()")
    return domain.row(x, "x")


def _step_rule(omega: Any, model: Model) -> StepRule:
    if omega is None:
        return SafeStep(model.is_linear)
    if not isinstance(omega, str):
        return FixedStep(positive(omega, "omega"))
    if omega != "steepest":
        raise ValueError(f"`omega` must be a number, None or 'steepest', got {omega!r}")
    return SteepestStep(model.is_linear)


def _blocks(
    models: Sequence[Model], omega: Any, constraint: Constraint, state: State
) -> list[tuple[Descent, State]]:
    omegas = list(omega) if np.ndim(omega) else [omega] * len(models)
    if len(omegas) != len(models):
        raise ValueError(
            f"`omega` has {len(omegas)} entries for {len(models)} operators; give one "
            "for each, or one for all"
        )
    ends = np.cumsum([model.range.size for model in models])[:-1]
    pieces = np.split(state.data, ends, axis=1)
    return [
        (
            Descent(model, _step_rule(size, model), [], constraint),
            State(model.domain, model.range, state.x, data.astype(model.range.dtype)),
        )
        for model, size, data in zip(models, omegas, pieces, strict=True)
    ]


def _rules(stop: Any, parameters: dict[str, float]) -> list[StoppingRule]:
    rules: list[StoppingRule] = [Divergence()]
    if parameters:
        rules.append(Discrepancy(parameters["tau"] * parameters["noise_level"]))
    rules += [Stuck(), Requested()]
    if stop is None:
        return rules
    for rule in stop if isinstance(stop, list | tuple) else [stop]:
        if isinstance(rule, str) and rule in _RULES_BY_NAME:
            rule = _RULES_BY_NAME[rule]()
        if not isinstance(rule, StoppingRule):
            raise ValueError(
                f"`stop` takes {', '.join(map(repr, _RULES_BY_NAME))}, an instance "
                f"such as Stagnation(1e-5), or a list of them, got {rule!r}; the "
                "discrepancy principle is set by `noise_std` or `noise_level`"
            )
        rules.append(rule)
    return rules
