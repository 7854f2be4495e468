"""Operators of other fields than tomography."""

from collections.abc import Callable
from typing import Any

import numpy as np
import odl
import scipy.fft
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg

Map = Callable[[np.ndarray], np.ndarray]


class Matched(odl.Operator):
    """A linear map, given with its transpose. Both spaces have cells of one size."""

    def __init__(
        self, space: Any, forward: Map, backward: Map, range: Any = None
    ) -> None:
        super().__init__(space, space if range is None else range, linear=True)
        self._forward, self._backward = forward, backward

    def _call(self, x: Any) -> Any:
        return self.range.element(self._forward(x.asarray()))

    @property
    def adjoint(self) -> "Matched":
        return Matched(self.range, self._backward, self._forward, self.domain)


def blur(space: Any, width: float = 2) -> Matched:
    def apply(image: np.ndarray) -> np.ndarray:
        return scipy.ndimage.gaussian_filter(image, width, mode="constant")

    return Matched(space, apply, apply)


def coils(mask: np.ndarray, count: int, rng: np.random.Generator) -> Matched:
    """Return MRI with a ring of coils. `mask` marks the samples of k-space taken."""
    space = odl.uniform_discr([0, 0], mask.shape, mask.shape, dtype=complex)
    axis = np.linspace(-1, 1, len(mask))
    turns = (np.arange(count) + rng.random()) / count
    offsets = (
        axis[:, None] + 1j * axis - 1.5 * np.exp(2j * np.pi * turns)[:, None, None]
    )
    maps = 1 / offsets if count > 1 else np.ones_like(offsets)
    maps /= np.linalg.norm(maps, axis=0)

    def measure(image: np.ndarray) -> np.ndarray:
        return mask * scipy.fft.fft2(maps * image, norm="ortho")

    def combine(data: np.ndarray) -> np.ndarray:
        return (maps.conj() * scipy.fft.ifft2(mask * data, norm="ortho")).sum(axis=0)

    return Matched(space, measure, combine, space**count)


class Absorption(odl.Operator):
    """Beer and Lambert's law: the photons that are left after each optical depth."""

    def __init__(self, space: Any, photons: float) -> None:
        super().__init__(space, space)
        self._photons = photons

    def _call(self, x: Any) -> Any:
        return self._photons * np.exp(-x.asarray())

    def derivative(self, point: Any) -> Any:
        return odl.MultiplyOperator(-self(point))


class Reaction(odl.Operator):
    """Maps c to the v with −Δv + c v = 10 in the unit square, and v = 1 around it."""

    def __init__(self, size: int) -> None:
        space = odl.uniform_discr([0, 0], [1, 1], (size, size))
        super().__init__(space, space)
        second = scipy.sparse.diags_array(
            [2.0, -1.0, -1.0], offsets=[0, 1, -1], shape=(size, size)
        )
        self._stiffness = scipy.sparse.kronsum(second, second) * (size + 1) ** 2

    def _solve(self, c: np.ndarray) -> tuple[np.ndarray, Map]:
        system = self._stiffness + scipy.sparse.diags_array(c.ravel())
        inverse = scipy.sparse.linalg.factorized(system.tocsc())

        def green(source: np.ndarray) -> np.ndarray:
            return inverse(source.ravel()).reshape(c.shape)

        # v − 1 vanishes on the boundary.
        return 1 + green(10 - c), green

    def _call(self, x: Any) -> Any:
        return self._solve(x.asarray())[0]

    def derivative(self, point: Any) -> Matched:
        v, green = self._solve(self.domain.element(point).asarray())
        return Matched(self.domain, lambda c: green(-v * c), lambda r: -v * green(r))


def bumps(size: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return coefficients that are 2, but for two bumps that rise by 10 to 30."""
    axis = (np.arange(size) + 0.5) / size
    plane, fields = axis[:, None] + 1j * axis, np.full((count, size, size), 2.0)
    for field in fields:
        for _ in range(2):
            distances = abs(plane - complex(*rng.uniform(0.25, 0.75, 2)))
            width, height = rng.uniform(0.07, 0.13), rng.uniform(10, 30)
            field += height * np.exp(-((distances / width) ** 2) / 2)
    return fields
