"""The one loop."""

import contextlib
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from odl_ddirli.solvers.loop.state import Memory, State
from odl_ddirli.solvers.loop.stopping import StoppingRule
from odl_ddirli.solvers.result import HISTORIES, Result, StopReason


class Update(Protocol):
    """A kind of step."""

    def evaluate(self, state: State) -> None:
        """Compute the residual of ``state.x``."""

    def advance(self, state: State) -> None:
        """Take one step, and leave the residual of the new ``state.x``."""

    def memories(self) -> dict[str, Memory]:
        """Return, by name, all that a checkpoint must keep besides the state."""


class Observer(Protocol):
    """Sees the state after each step."""

    def __call__(self, state: State, /) -> None: ...


class History:
    """The observer that keeps each step's residual and notes for the result."""

    def __init__(self, state: State) -> None:
        self.series: dict[str, list[np.ndarray]] = {name: [] for name in HISTORIES}
        self(state)

    def __call__(self, state: State) -> None:
        for name, values in (state.notes | {"residuals": state.discrepancy}).items():
            self.series[name].append(values)

    def of_row(self, row: int) -> dict[str, np.ndarray]:
        return {
            name: np.array([step[row] for step in steps], float)
            for name, steps in self.series.items()
        }


def _quietly() -> contextlib.AbstractContextManager[object]:
    """Overflow is reported once, as divergence, not by NumPy at every operation."""
    return np.errstate(over="ignore", invalid="ignore", divide="ignore")


def evaluate(update: Update, state: State) -> None:
    """Compute the residual afresh, after ``state.x`` was set from outside."""
    with _quietly():
        update.evaluate(state)
    state.discrepancy = state.measure(state.residual)


def iterate(
    state: State,
    update: Update,
    rules: Sequence[StoppingRule],
    niter: int,
    history: History,
    observers: Sequence[Observer],
) -> list[Result]:
    """Advance an evaluated ``state`` until a rule has stopped each of its rows.

    ``history`` is one of the ``observers``. Rows that have stopped ride along until
    the last one has, which keeps the batch kernels at one size. Each result is taken
    at its own stop, with ``x`` as a row.
    """
    results: dict[int, Result] = {}

    def finish(fired: bool | np.ndarray, rule: StoppingRule) -> None:
        if isinstance(fired, np.ndarray) and fired.shape not in ((), (len(state.x),)):
            raise TypeError(
                f"`stop` has a {type(rule).__name__} that answers with shape "
                f"{fired.shape}; make `fires` return True or False"
            )
        if not (fired.any() if isinstance(fired, np.ndarray) else fired):
            return
        for row in np.flatnonzero(np.broadcast_to(fired, len(state.x))).tolist():
            if row not in results:
                x, index = rule.choice(state, row)
                facts = x.copy(), state.k, rule.reason, rule.message, index
                results[row] = Result(*facts, **history.of_row(row))  # type: ignore[arg-type]

    while True:
        with _quietly():
            for rule in rules:
                finish(rule.fires(state), rule)
            if len(results) == len(state.x) or state.k >= niter:
                break
            update.advance(state)
        state.k += 1
        state.discrepancy = state.measure(state.residual)
        for observe in observers:
            observe(state)
    for rule in rules:
        finish(rule.fires_at_limit(state), rule)
    finish(True, _Limit())
    return [results[row] for row in range(len(state.x))]


def run(
    state: State,
    update: Update,
    rules: Sequence[StoppingRule],
    niter: int,
    observers: Sequence[Observer] = (),
) -> list[Result]:
    """Iterate from the start."""
    history = begin(state, update)
    rules = [rule.fresh() for rule in rules]
    return iterate(state, update, rules, niter, history, [history, *observers])


def begin(state: State, update: Update) -> History:
    """Evaluate the start, and open its history."""
    evaluate(update, state)
    state.first_residual_norm = state.residual_norm
    return History(state)


class _Limit(StoppingRule):
    reason = StopReason.MAX_ITERATIONS
