"""The Schlieren operator, and the embedding of H¹₀ that smooths its adjoint."""

import numpy as np
import odl
import scipy.fft

from odl_ddirli.core.aliases import Element, Space
from odl_ddirli.core.compat import numpy_dtype, to_numpy
from odl_ddirli.core.partitions import is_even


def schlieren_operator(
    ray_trafo: odl.Operator, *, sobolev: bool = False
) -> odl.Operator:
    """Return the operator ``u ↦ (R u)²`` of Schlieren tomography.

    Parameters
    ----------
    ray_trafo : odl.Operator
        The ray transform ``R``, on a real space.
    sobolev : bool, optional
        Whether to regard ``u`` as an element of H¹₀, which smooths every update.

    Returns
    -------
    odl.OperatorComp
        ``odl.PowerOperator(R.range, 2) * R``.

    Notes
    -----
    The derivative at ``u`` has the adjoint ``g ↦ 2 R*(R u · g)``. With ``sobolev``,
    ``(I − Δ)⁻¹`` follows, where Δ is the five-point Laplacian in the units of the
    space, with zeros outside the image. That is the adjoint for the inner product
    ``⟨u, (I − Δ) v⟩``, not for the one of ``R.domain``.

    Examples
    --------
    >>> import numpy as np, odl, odl_ddirli as dd
    >>> space = odl.uniform_discr([-1, -1], [1, 1], (32, 32))
    >>> op = dd.schlieren_operator(dd.ray_transform(space, [0, np.pi / 2]))
    >>> round(float(op(space.one()).asarray().max()), 3)  # The height, squared.
    4.0
    >>> op(-space.one()) == op(space.one())  # The data do not show the sign.
    True
    """
    if not isinstance(ray_trafo, odl.Operator):
        raise TypeError(
            f"`ray_trafo` must be an odl.Operator, got {type(ray_trafo).__name__}; "
            "make one with ray_transform"
        )
    if not ray_trafo.is_linear or ray_trafo.range.field != odl.RealNumbers():
        raise ValueError(
            "`ray_trafo` must be linear and real; pass a ray transform on a real space"
        )
    if sobolev:
        space = ray_trafo.domain
        if not (isinstance(space, odl.DiscretizedSpace) and is_even(space.partition)):
            raise ValueError(
                "`sobolev` needs a grid: the domain of `ray_trafo` must come from "
                "odl.uniform_discr"
            )
        ray_trafo = odl.OperatorComp(ray_trafo, SobolevEmbedding(space))
    return odl.OperatorComp(odl.PowerOperator(ray_trafo.range, 2), ray_trafo)


class SobolevEmbedding(odl.Operator):
    """The identity from H¹₀ to L², both sampled on ``space``."""

    def __init__(self, space: Space) -> None:
        super().__init__(space, space, linear=True)
        by_axis = [
            (2 / side * np.sin(np.pi / 2 * np.arange(1, n + 1) / (n + 1))) ** 2
            for n, side in zip(space.shape, space.cell_sides, strict=True)
        ]
        #: Of ``I − Δ``, which the sine transform diagonalizes.
        self.eigenvalues = np.asarray(1 + sum(np.ix_(*by_axis)), numpy_dtype(space))

    def _call(self, x: Element, out: Element) -> None:
        out.assign(x)

    @property
    def adjoint(self) -> odl.Operator:
        """``(I − Δ)⁻¹`` with zero Dirichlet boundary."""
        return _SobolevSmoothing(self)


class _SobolevSmoothing(odl.Operator):
    """``(I − Δ)⁻¹``."""

    def __init__(self, embedding: SobolevEmbedding) -> None:
        super().__init__(embedding.range, embedding.domain, linear=True)
        self._embedding = embedding

    def _call(self, x: Element) -> Element:
        spectrum = scipy.fft.dstn(to_numpy(x), type=1) / self._embedding.eigenvalues
        return self.range.element(scipy.fft.idstn(spectrum, type=1, overwrite_x=True))

    @property
    def adjoint(self) -> odl.Operator:
        return self._embedding
