"""The recurrence of conjugate gradients, for all steps that use it."""

from collections.abc import Callable

import numpy as np

from odl_ddirli.solvers.loop.state import Memory, ratio


def conjugate_direction(
    memory: Memory,
    gradient: np.ndarray,
    filtered: np.ndarray,
    inner: Callable[[np.ndarray, np.ndarray], np.ndarray],
    units: float = 1.0,
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's next direction, and the factor of its last one in it.

    ``filtered`` is the preconditioned gradient, and the gradient's scale has changed
    by ``units`` since the last call. The factor is Polak and Ribière's, which recovers
    by itself when the problem changes.
    """
    direction, factor = filtered.copy(), np.zeros(len(gradient))
    if "direction" in memory and units:
        rise = inner(filtered, gradient - units * memory["free"])
        factor = np.maximum(ratio(rise, units * memory["size"]), 0)
        direction += factor.astype(direction.dtype)[:, None] * memory["direction"]
    # Checkpoints know these keys.
    memory.update(direction=direction, free=gradient, size=inner(filtered, gradient))
    return direction, factor
