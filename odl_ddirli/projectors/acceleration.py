"""Swapping the ray transforms in an operator for faster ones."""

import math
import warnings
from typing import TypeVar

import numpy as np
import odl

from odl_ddirli.core.checks import non_negative
from odl_ddirli.core.layout import Layout
from odl_ddirli.projectors.choice import CannotStore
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
        inside compositions, sums, multiples and product-space operators. All other
        operators stay as they are, and ``op`` itself is not changed.
    max_bytes : float, optional
        The memory that all stored weights together may take. They are stored only
        without Numba, at about 20 bytes per pixel and angle. A transform whose weights
        do not fit stays on ASTRA, with a warning.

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
    With Numba, from the extra ``fast``, the weights are worked out as they are needed,
    so slices may have any size. Results do not depend on the number of threads.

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
    room = max_bytes if max_bytes == math.inf else non_negative(max_bytes, "max_bytes")
    refusals = []

    def accelerate(original: odl.Operator) -> odl.Operator:
        nonlocal room
        transform = on_astra_cpu(original)
        if transform is None:
            return original
        try:
            fast = transform.accelerated(room)
        except CannotStore as refusal:
            refusals.append(str(refusal))
            # ODL 1.0 cannot run ASTRA on anything but float32.
            is_single = Layout(original.domain).entry_dtype == np.float32
            return original if is_single else transform
        room -= fast.nbytes
        return fast

    result = Rewriter(accelerate)(op)
    for message in refusals:
        warnings.warn(message, stacklevel=2)
    return result
