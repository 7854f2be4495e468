"""The shape of a grid's cells, in any unit of length.

ODL's own tests allow an absolute 1e-8, so to them all cells of nanometres are alike.
"""

import math
from typing import Any

import numpy as np


def even_axes(partition: Any) -> list[bool]:
    """Return for each axis whether its points are evenly spaced."""
    steps = map(np.diff, partition.coord_vectors)
    return [
        is_uniform and np.allclose(step, step[:1], rtol=1e-3, atol=0)
        for is_uniform, step in zip(partition.is_uniform_byaxis, steps, strict=True)
    ]


def is_even(partition: Any) -> bool:
    return all(even_axes(partition))


def are_square(sides: Any) -> bool:
    """Whether a pixel's two sides are equally long."""
    return math.isclose(*sides, rel_tol=1e-5)
