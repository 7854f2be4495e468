"""Names for the kinds of argument that the public functions take."""

import os
from collections.abc import Callable, Iterable, Sequence
from typing import Protocol, TypeAlias

import numpy as np
import odl
from numpy.typing import ArrayLike

from odl_ddirli.core.compat import LinearSpaceElement

#: An ODL space of floating-point arrays, or a product of such spaces.
Space: TypeAlias = odl.LinearSpace
#: An element of such a space.
Element: TypeAlias = LinearSpaceElement
#: An element, or an array of its shape; for a product space also a list of these.
ElementLike: TypeAlias = Element | ArrayLike
#: The least and the greatest value; None leaves a side open.
Bounds: TypeAlias = Sequence[ElementLike | None] | np.ndarray
PathLike: TypeAlias = str | os.PathLike[str]
#: A function of an iterate, as ODL's ``callback`` and ``projection``.
Hook: TypeAlias = Callable[[Element], object]
#: A norm of the residual, which is given as an array shaped like the data.
Norm: TypeAlias = Callable[[np.ndarray], float]


class Sliceable(Protocol):
    """An array that may be on disk: a memory map, or an HDF5, Zarr or Dask array."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, index: slice, /) -> ArrayLike: ...


#: Samples on the first axis of an array, or a list of elements.
StackLike: TypeAlias = Sliceable | Iterable[ElementLike]
