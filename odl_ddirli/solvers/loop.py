"""The one loop."""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np

from odl_ddirli.solvers.descent import Update
from odl_ddirli.solvers.result import HISTORIES, MESSAGES, Result, StopReason
from odl_ddirli.solvers.state import Memory, State
from odl_ddirli.solvers.stopping import StoppingRule


def _quietly() -> contextlib.AbstractContextManager[object]:
    """Overflow is reported once, as divergence, not by NumPy at every operation."""
    return np.errstate(over="ignore", invalid="ignore", divide="ignore")


class Loop:
    """Advances ``state`` by ``update`` until a rule has stopped each of its rows.

    Rows that have stopped ride along until the last one has, which keeps the batch
    kernels at one size; their results are taken at their own stops.
    """

    def __init__(
        self, state: State, update: Update, rules: Sequence[StoppingRule]
    ) -> None:
        self.state, self.update = state, update
        self._rules = [rule._fresh() for rule in rules]
        self._results: dict[int, Result] = {}
        state.history["residuals"].append(state.residual_norm)
        self.evaluate()
        state.first_residual_norm = state.residual_norm

    def evaluate(self) -> None:
        """Compute the residual afresh, after ``state.x`` was set from outside."""
        with _quietly():
            self.update.evaluate(self.state)
        self.state.history["residuals"][-1] = self.state.measure_residual()

    def memories(self) -> list[Memory]:
        return self.update.memories() + [rule.memory for rule in self._rules]

    def run(
        self, niter: int, after_step: Callable[[], None] | None = None
    ) -> list[Result]:
        """Return a result per row, with ``x`` as a row."""
        state = self.state
        while True:
            with _quietly():
                for rule in self._rules:
                    self._finish(rule._fires(state), rule)
                if len(self._results) == len(state.x) or state.k >= niter:
                    break
                self.update.advance(state)
            state.k += 1
            state.history["residuals"].append(state.measure_residual())
            if after_step is not None:
                after_step()
        for rule in self._rules:
            self._finish(rule._fires_at_limit(state), rule)
        self._finish(np.ones(len(state.x), bool), None)
        return [self._results[row] for row in range(len(state.x))]

    def _finish(self, fired: np.ndarray, rule: StoppingRule | None) -> None:
        state = self.state
        for row, has_fired in enumerate(fired.tolist()):
            if not has_fired or row in self._results:
                continue
            reason = rule.reason if rule else StopReason.MAX_ITERATIONS
            x, index = rule._choice(state, row) if rule else (state.x[row], state.k)
            histories = {
                name: np.array([step[row] for step in state.history[name]], float)
                for name in HISTORIES
            }
            self._results[row] = Result(
                x.copy(),
                state.k,
                reason,
                MESSAGES[reason],
                index,
                **histories,
                parameters={},
            )
