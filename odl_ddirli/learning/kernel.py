"""A nonlinear learned operator: Gaussian-kernel interpolation of the pairs."""

from typing import Any

import numpy as np
import odl

from odl_ddirli.core.aliases import ElementLike, Space, StackLike
from odl_ddirli.core.checks import non_negative, positive
from odl_ddirli.core.layout import Layout
from odl_ddirli.core.running.progress import Advance, showing, stage
from odl_ddirli.core.stack import Stack, training_pairs
from odl_ddirli.learning.waiting import interruptibly

MAX_PAIRS = 10_000


class KernelOperator(odl.Operator):
    """``Â(u) = Σ c_i exp(−‖u − u_i‖² / bandwidth)``, made by `learn_kernel_operator`.

    Attributes
    ----------
    centres, coefficients : ndarray
        The u_i and c_i, as flat real rows.
    bandwidth : float
        A squared distance in ``domain``.
    """

    def __init__(
        self,
        centres: np.ndarray,
        coefficients: np.ndarray,
        bandwidth: float,
        domain: Space,
        range: Space,
    ) -> None:
        super().__init__(domain, range, linear=False)
        self.centres, self.coefficients = centres, coefficients
        self.bandwidth = bandwidth
        self._source, self._target = Layout(domain), Layout(range)

    def _offsets_and_kernel(self, x: Any) -> tuple[np.ndarray, np.ndarray]:
        offsets = self._source.row(x, "x", finite=False) - self.centres
        return offsets, np.exp(-self._source.inner(offsets, offsets) / self.bandwidth)

    def _call(self, x: Any) -> Any:
        return self._target.element(self._offsets_and_kernel(x)[1] @ self.coefficients)

    def derivative(self, point: ElementLike) -> odl.Operator:
        """Return the derivative at ``point``, a linear operator with an adjoint."""
        offsets, kernel = self._offsets_and_kernel(point)
        offsets *= (-2 / self.bandwidth * kernel)[:, None]
        return _OuterProducts(self.coefficients, offsets, self._source, self._target)

    def __reduce__(self) -> tuple[Any, ...]:
        learned = self.centres, self.coefficients, self.bandwidth
        return type(self), (*learned, self.domain, self.range)

    def __repr__(self) -> str:
        return (
            f"<KernelOperator of {len(self.centres)} pairs: {self.domain!r} -> "
            f"{self.range!r}>"
        )


class _OuterProducts(odl.Operator):
    """``h ↦ Σ left_i ⟨right_i, h⟩``."""

    def __init__(
        self, left: np.ndarray, right: np.ndarray, source: Layout, target: Layout
    ) -> None:
        super().__init__(source.space, target.space, linear=True)
        self._left, self._right = left, right
        self._source, self._target = source, target

    def _call(self, x: Any) -> Any:
        weights = self._source.diagonal_weights("domain")
        row = self._source.row(x, "x", finite=False) * weights
        return self._target.element((self._right @ row) @ self._left)

    @property
    def adjoint(self) -> "_OuterProducts":
        return _OuterProducts(self._right, self._left, self._target, self._source)


def learn_kernel_operator(
    inputs: StackLike,
    outputs: StackLike,
    *,
    domain: Space,
    range: Space,
    bandwidth: float | None = None,
    ridge: float = 0.0,
    progress: bool | None = None,
) -> KernelOperator:
    """Learn a nonlinear operator that interpolates the pairs with a Gaussian kernel.

    Parameters
    ----------
    inputs, outputs : array or list of elements
        At most 10,000 training pairs, with the samples on the first axis. The
        operator keeps all of them in memory.
    domain, range : ODL space
        Those of the operator that is to be solved.
    bandwidth : float, optional
        The kernel is ``exp(−‖u − v‖² / bandwidth)``. By default, the median squared
        distance between distinct inputs.
    ridge : float
        Added to the diagonal of the kernel matrix, to smooth noisy outputs.
    progress : bool, optional
        Whether to show a bar. By default a long call does, on a terminal.

    Returns
    -------
    KernelOperator
        For ``ddirli(..., learned=...)``.

    Examples
    --------
    >>> import numpy as np, odl, odl_ddirli as dd
    >>> space, inputs = odl.rn(2), np.array([[1.0, 2], [3, 1], [2, 2]])
    >>> learned = dd.learn_kernel_operator(inputs, inputs**2, domain=space, range=space)
    >>> learned([3, 1]).asarray().round(6).tolist()
    [9.0, 1.0]
    """
    images, data = training_pairs(inputs, outputs, domain, range)
    ridge = non_negative(ridge, "ridge")
    if len(images) > MAX_PAIRS:
        raise ValueError(
            f"`inputs` has {len(images)} samples, and a kernel operator visits each at "
            f"every step; give at most {MAX_PAIRS}, or use learn_operator"
        )
    data.layout.diagonal_weights("range")
    weights = images.layout.diagonal_weights("domain")
    if bandwidth is not None:
        bandwidth = positive(bandwidth, "bandwidth")
    with showing(progress):
        with stage("Reading the pairs", 2 * len(images), "sample") as advance:
            centres, targets = _read_all(images, advance), _read_all(data, advance)
        coefficients, bandwidth = interruptibly(
            "Interpolating the pairs",
            lambda: _interpolate(centres, targets, weights, bandwidth, ridge),
        )
    return KernelOperator(centres, coefficients, bandwidth, domain, range)


def _read_all(stack: Stack, advance: Advance) -> np.ndarray:
    rows, start = np.empty((len(stack), stack.layout.size)), 0
    for chunk in stack.chunks():
        rows[start : start + len(chunk)] = chunk
        start += len(chunk)
        advance(len(chunk))
    return rows


def _interpolate(
    centres: np.ndarray,
    targets: np.ndarray,
    weights: np.ndarray,
    bandwidth: float | None,
    ridge: float,
) -> tuple[np.ndarray, float]:
    """Return the coefficients of the kernels, and their bandwidth."""
    spread = centres - centres.mean(axis=0)
    spread *= np.sqrt(weights)
    gram = spread @ spread.T
    sizes = np.diag(gram)
    distances = np.maximum(sizes[:, None] + sizes - 2 * gram, 0)
    if bandwidth is None:
        size = float(np.einsum("ij,ij,j->i", centres, centres, weights).max())
        if size == 0:
            raise ValueError("`inputs` are all blank; give at least one that is not")
        distinct = distances[distances > 1e-12 * size]
        bandwidth = float(np.median(distinct)) if distinct.size else size

    # Duplicate inputs make the kernel matrix singular. SciPy's eigh would hold the GIL.
    values, vectors = np.linalg.eigh(np.exp(-distances / bandwidth))
    kept = values > 1e-10 * values[-1]
    values, vectors = values[kept], vectors[:, kept]
    return (vectors / (values + ridge)) @ (vectors.T @ targets), bandwidth
