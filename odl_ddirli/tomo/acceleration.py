"""Swapping the ray transforms in an operator for ones with stored weights."""

import math
import warnings
from typing import Any

import numpy as np
import odl

from odl_ddirli.core.checks import non_negative
from odl_ddirli.tomo.astra_scan import AstraScan
from odl_ddirli.tomo.matrix import StoredMatrix, plan_storage
from odl_ddirli.tomo.operators import PrecomputedRayTransform, on_astra_cpu
from odl_ddirli.tomo.rewrite import Rewriter


def precompute(op: Any, *, max_bytes: float = 3e9) -> Any:
    """Return the same operator with ASTRA's weights stored, which is much faster.

    Parameters
    ----------
    op : odl.Operator, or list or tuple of them
        Every 2-D ray transform or back projection on ``astra_cpu`` is replaced, also
        inside compositions, sums, multiples and product-space operators. All other
        operators stay as they are, and ``op`` itself is not changed.
    max_bytes : float, optional
        The memory that all new weights together may take: about 10 bytes per pixel
        and angle, twice that without Numba. A transform that does not fit stays on
        ASTRA, with a warning.

    Returns
    -------
    odl.Operator, or list or tuple of them
        An operator with the same spaces, values and adjoint, to single-precision
        rounding; ``op`` itself if nothing was replaced. A replaced transform and its
        adjoint also have ``apply_batch(stack)``, for slices on the first axis of an
        array, and ``nbytes``.

    Notes
    -----
    The fast kernels need Numba, from the extra ``fast``; otherwise SciPy does the
    work. Results do not depend on the number of threads.
    """
    for part in op if isinstance(op, list | tuple) else [op]:
        if not isinstance(part, odl.Operator):
            raise TypeError(
                "`op` must be an odl.Operator or a list of them, got "
                f"{type(part).__name__}"
            )
    room = max_bytes if max_bytes == math.inf else non_negative(max_bytes, "max_bytes")
    refusals = []

    def store(original: Any) -> Any:
        nonlocal room
        transform = on_astra_cpu(original)
        if transform is None:
            return original
        scan = transform.scan
        footprints, needed = plan_storage(scan)
        if needed > room:
            refusals.append(
                f"its weights need {needed:,} bytes of memory, and `max_bytes` leaves "
                f"{room:,.0f}; raise `max_bytes` to store them"
            )
        elif _agree(scan, matrix := StoredMatrix(footprints.read_weights())):
            room -= matrix.nbytes
            spaces = transform.domain, transform.geometry, transform.range
            return PrecomputedRayTransform(
                *spaces, scan, transform._adjoint_scale, matrix
            )
        else:
            refusals.append("the stored weights did not reproduce its projection")
        # ODL 1.0 cannot run ASTRA on anything but float32.
        return original if original.domain.dtype == np.float32 else transform

    result = Rewriter(store)(op)
    for reason in refusals:
        warnings.warn(f"A ray transform stays on ASTRA: {reason}", stacklevel=2)
    return result


def _agree(scan: AstraScan, matrix: StoredMatrix) -> bool:
    """Compare both on white noise, where a misplaced weight shows most."""
    noise = np.random.default_rng(0).standard_normal((1, math.prod(scan.image_shape)))
    expected, actual = np.empty((2, 1, math.prod(scan.sinogram_shape)), np.float32)
    scan.multiply(noise, expected, transpose=False)
    matrix.multiply(noise.astype(np.float32), actual, transpose=False)
    return bool(np.abs(actual - expected).max() <= 1e-5 * np.abs(expected).max())
