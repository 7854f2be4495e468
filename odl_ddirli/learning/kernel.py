"""A nonlinear learned operator: Gaussian-kernel interpolation of the pairs."""

from typing import Any

import numpy as np
import odl
import scipy.linalg

from odl_ddirli.core.checks import non_negative, positive
from odl_ddirli.core.layout import Layout
from odl_ddirli.core.stack import training_pairs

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
        domain: Any,
        range: Any,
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

    def derivative(self, point: Any) -> odl.Operator:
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
        row = self._source.row(x, "x", finite=False) * self._source.weights
        return self._target.element((self._right @ row) @ self._left)

    @property
    def adjoint(self) -> "_OuterProducts":
        return _OuterProducts(self._right, self._left, self._target, self._source)


def learn_kernel_operator(
    inputs: Any,
    outputs: Any,
    *,
    domain: Any,
    range: Any,
    bandwidth: float | None = None,
    ridge: float = 0.0,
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

    Returns
    -------
    KernelOperator
        For ``ddirli(..., learned=...)``.
    """
    images, data = training_pairs(inputs, outputs, domain, range)
    ridge = non_negative(ridge, "ridge")
    if len(images) > MAX_PAIRS:
        raise ValueError(
            f"`inputs` has {len(images)} samples, and a kernel operator visits each at "
            f"every step; give at most {MAX_PAIRS}, or use learn_operator"
        )
    data.layout.diagonal_weights("range")
    centres = images.read(0, len(images), dtype=float)
    spread = centres - centres.mean(axis=0)
    spread *= np.sqrt(images.layout.diagonal_weights("domain"))
    gram = spread @ spread.T
    sizes = np.diag(gram)
    distances = np.maximum(sizes[:, None] + sizes - 2 * gram, 0)
    if bandwidth is not None:
        bandwidth = positive(bandwidth, "bandwidth")
    else:
        size = float(images.layout.inner(centres, centres).max())
        if size == 0:
            raise ValueError("`inputs` are all blank; give at least one that is not")
        distinct = distances[distances > 1e-12 * size]
        bandwidth = float(np.median(distinct)) if distinct.size else size

    # Duplicate inputs make the kernel matrix singular.
    values, vectors = scipy.linalg.eigh(np.exp(-distances / bandwidth))
    kept = values > 1e-10 * values[-1]
    values, vectors = values[kept], vectors[:, kept]
    targets = data.read(0, len(data), dtype=float)
    coefficients = (vectors / (values + ridge)) @ (vectors.T @ targets)
    return KernelOperator(centres, coefficients, bandwidth, domain, range)
