"""Observers of the loop that face the user: ``x``, the callback, the bar, the log."""

import logging
from collections.abc import Callable

import numpy as np

from odl_ddirli.core.aliases import Element, Hook
from odl_ddirli.core.layout import Layout
from odl_ddirli.core.running.progress import Advance, logger
from odl_ddirli.solvers.loop.iteration import Observer
from odl_ddirli.solvers.loop.state import State


def publish(domain: Layout, row: np.ndarray, x: Element) -> None:
    """Write a row into the user's element."""
    try:
        domain.write(row, x)
    except KeyboardInterrupt:
        # Ctrl-C between the parts of a product space must not mix two steps.
        domain.write(row, x)
        raise


def asks_to_stop(callback: Hook, x: Element) -> bool:
    try:
        answer = callback(x)
    except StopIteration:
        return True
    # Only True itself: callbacks written for ODL return figures, norms and the like.
    return answer is True or answer is np.True_


def in_place(
    x: Element, callback: Hook | None, evaluate: Callable[[State], None]
) -> Observer:
    """Keep ``x`` current, and call back. As in ODL, a callback may change x."""

    def observe(state: State) -> None:
        if not np.isfinite(state.residual_norm[0]):
            return
        publish(state.domain, state.x[0], x)
        if callback is not None:
            state.stop_requested = asks_to_stop(callback, x)
            seen = np.empty_like(state.x)
            state.domain.read(x, seen[0])
            if (seen != state.x).any():
                np.copyto(state.x, seen)
                evaluate(state)

    return observe


def on_copies(callback: Hook) -> Observer:
    def observe(state: State) -> None:
        state.stop_requested = asks_to_stop(callback, state.iterate)

    return observe


def progress(advance: Advance) -> Observer:
    return lambda state: advance(1, f"residual={state.discrepancy[0]:.4g}")


def log(state: State) -> None:
    if logger.isEnabledFor(logging.DEBUG):
        logger.debug("step %d: residual %.6g", state.k, state.discrepancy[0])
