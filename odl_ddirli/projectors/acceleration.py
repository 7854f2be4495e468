"""Swapping the ray transforms in an operator for faster ones."""

import functools
import math
from typing import TypeVar

import odl

from odl_ddirli.core.checks import non_negative
from odl_ddirli.core.running.progress import log_warning
from odl_ddirli.projectors.backend import on_fast_backend
from odl_ddirli.projectors.choice import has_numba
from odl_ddirli.projectors.operators import on_astra_cpu
from odl_ddirli.projectors.rewrite import Rewriter

Operators = TypeVar(
    "Operators", odl.Operator, list[odl.Operator], tuple[odl.Operator, ...]
)


def precompute(op: Operators, *, max_bytes: float = 3e9) -> Operators:
    """Return the same operator on a projector that is much faster than ASTRA's.

    Parameters
    ----------
    op : odl.Operator, or list or tuple of them
        Every 2-D ray transform or back projection on ``astra_cpu`` is replaced, also
        inside compositions, sums, multiples and product-space operators. So is one on
        `FastBackend`, and a 3-D one that ODL has no working back end for. All other
        operators stay as they are, and ``op`` itself is not changed.
    max_bytes : float, optional
        It has no effect, since no weights are stored.

    Returns
    -------
    odl.Operator, or list or tuple of them
        An operator with the same spaces, values and adjoint, up to ASTRA's rounding;
        ``op`` itself if nothing was replaced. A replaced transform and its adjoint
        also have ``apply_batch(stack)``, for slices on the first axis of an array,
        and ``nbytes``.

    Raises
    ------
    MemoryError
        If the machine cannot hold the projector and one slice.

    Notes
    -----
    The weights are worked out as they are needed, so slices may have any size, and
    results do not depend on the number of threads. That takes Numba, from the extra
    ``fast``. Without it the result has the same methods, but ASTRA's speed.

    Examples
    --------
    >>> import numpy as np, odl, odl_ddirli as dd
    >>> space = odl.uniform_discr([-1, -1], [1, 1], (32, 32), dtype="float32")
    >>> ray = dd.precompute(dd.ray_transform(space, np.deg2rad([0, 45, 90])))
    >>> round(float(ray(space.one()).asarray()[0].max()), 3)  # The image's height.
    2.0
    >>> ray.apply_batch(np.ones((5, 32, 32))).shape
    (5, 3, 49)
    """
    for part in op if isinstance(op, list | tuple) else [op]:
        if not isinstance(part, odl.Operator):
            raise TypeError(
                "`op` must be an odl.Operator or a list of them, got "
                f"{type(part).__name__}"
            )
    if max_bytes != math.inf:
        non_negative(max_bytes, "max_bytes")

    def accelerate(original: odl.Operator) -> odl.Operator:
        transform = on_astra_cpu(original)
        if transform is not None:
            return transform.accelerated()
        return on_fast_backend(original) or original

    result = Rewriter(accelerate)(op)
    if result is not op and not has_numba():
        # The log shows this by default, and a program that forbids warnings runs on.
        _hint_at_numba()
    return result


@functools.cache
def _hint_at_numba() -> None:
    log_warning(
        "Ray transforms stay on ASTRA. For a projector that is 20 to 50 times as "
        "fast, pip install 'odl_ddirli[fast]'."
    )
