"""The solvers' arguments, checked and turned into parts for the loop."""

import dataclasses
from collections.abc import Container, Sequence
from typing import Any

import numpy as np
import odl

from odl_ddirli.core.aliases import Bounds, ElementLike, Norm, PathLike
from odl_ddirli.core.layout import Layout, is_element
from odl_ddirli.core.model import Model, model_of
from odl_ddirli.noise.model import Noise
from odl_ddirli.solvers.damping import Damping, Terms
from odl_ddirli.solvers.leap import Goal
from odl_ddirli.solvers.learned import LearnedDamping
from odl_ddirli.solvers.loop import iteration
from odl_ddirli.solvers.loop.constraint import Constraint
from odl_ddirli.solvers.loop.state import Resumable, State
from odl_ddirli.solvers.loop.stopping import (
    NCP,
    Discrepancy,
    Divergence,
    HankeRaus,
    Stagnation,
    StoppingRule,
    Stuck,
)
from odl_ddirli.solvers.result import StopReason
from odl_ddirli.solvers.updates.conjugate import ConjugateGradients
from odl_ddirli.solvers.updates.descent import Descent, Sweep

_RULES_BY_NAME = {"stagnation": Stagnation, "ncp": NCP, "hanke_raus": HankeRaus}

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
    #: Whether the solver finds the noise by itself, if none is given.
    measures_noise: bool = False

    @classmethod
    def among(
        cls, arguments: dict[str, Any], measures_noise: bool = False
    ) -> "Options":
        arguments = arguments | {"measures_noise": measures_noise}
        return cls(*(arguments[field.name] for field in dataclasses.fields(cls)))


def block_models(blocks: Sequence[odl.Operator]) -> list[Model]:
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


def start_row(x: Any, domain: Layout) -> np.ndarray:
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


def plain_update(
    models: list[Model],
    is_sweep: bool,
    omega: Any,
    options: Options,
    terms: Terms,
    constraint: Constraint,
    state: State,
) -> iteration.Update:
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


def leap_goal(state: State, parameters: dict[str, float], has_std: bool) -> Goal:
    level = np.full(1, parameters.get("noise_level", 0))
    threshold = level * parameters.get("tau", 0)
    if state.custom_norm is not None:
        level = state.noise.level() * has_std
    return Goal(level, threshold)


def by_name(parts: Sequence[Resumable], taken: Container[str] = ()) -> dict[str, Any]:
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


def users_terms(damping: Any) -> list[Damping]:
    terms = [] if damping is None else _listed(damping)
    if not all(isinstance(term, Damping) for term in terms):
        raise TypeError(
            "`damping` takes an instance of a subclass of Damping, or a list of them, "
            f"got {damping!r}"
        )
    return terms


def own_rules(parameters: dict[str, float]) -> list[StoppingRule]:
    rules: list[StoppingRule] = [Divergence()]
    if parameters:
        rules.append(Discrepancy(parameters["tau"] * parameters["noise_level"]))
    return [*rules, Stuck()]


def users_rules(stop: Any) -> list[StoppingRule]:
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
