"""Many small training images from a few volumes."""

import itertools

import numpy as np
import odl

from odl_ddirli.core.layout import Layout
from odl_ddirli.core.stack import Stack

_SIDE, _LEAST_SIDE, _MOST_BLOCKS, _COPIES = 24, 6, 600, 4


def blocks_of(volumes: Stack, rng: np.random.Generator) -> Stack:
    """Return blocks that do not overlap, each as a few of its mirror images."""
    layout = volumes.layout
    shape = np.array(layout.shape)
    counts = np.maximum(shape // _SIDE, np.clip(shape // _LEAST_SIDE, 1, 3))
    sides = shape // counts
    places = list(itertools.product(*map(range, counts)))
    if _COPIES * len(places) * len(volumes) < 10:
        raise ValueError(
            f"`images` has {len(volumes)} volumes of shape {layout.shape}, which are "
            "too small to learn from; give larger ones, or at least 10"
        )
    blocks, most = [], min(len(places), _MOST_BLOCKS // len(volumes))
    for index in range(len(volumes)):
        volume = volumes.read(index, index + 1).reshape(shape)
        for chosen in np.sort(rng.choice(len(places), most, replace=False)):
            corner = (shape % sides) // 2 + sides * places[chosen]
            block = volume[*map(slice, corner, corner + sides)].copy()
            for flips in rng.permutation(list(np.ndindex(2, 2, 2)))[:_COPIES]:
                blocks.append(np.flip(block, tuple(np.flatnonzero(flips))))
    space = odl.rn(tuple(sides.tolist()), dtype=layout.dtype)
    return Stack(np.array(blocks), Layout(space), volumes.name)
