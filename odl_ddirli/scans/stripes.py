"""Telling a cell's fault from an edge of the object, by the cells beside it.

A fault leaves its neighbours on one straight line. An edge or a thin wall does not,
since the rays further inside cross it too. Only a wire looks like a fault.
"""

import numpy as np
import scipy.ndimage

#: Neighbouring cells that may be faulty together.
WIDTH = 4
# Behind a wall's peak the shadow falls as 1/√x. However thin the wall, that makes the
# peak at most 2.7 times the kinks beside it.
_WALL = 2.7


def is_stripe(
    values: np.ndarray,
    noise: np.ndarray,
    levels: np.ndarray,
    blocks: np.ndarray,
    is_round: np.ndarray,
) -> np.ndarray:
    """Return which ``levels`` of a residual no edge of the object accounts for.

    ``values`` are the data and ``noise`` their deviations, as [view, cell, row]. The
    levels are [block, cell, row], and 0 if sound. ``blocks`` has the views of each.
    """
    if not (found := levels != 0).any():
        return found
    block, cell, row = places = np.nonzero(found)
    views, level = blocks[block].T, levels[places]
    # The neighbours are the next cells, or else the next that are not in question.
    unknown = np.isnan(values[blocks]).mean(axis=1) > 1 / 2
    passed = np.zeros(len(cell), bool)
    for skipped in unknown, unknown | found:
        beside = [_beside(skipped, places, side) for side in (-1, 1)]
        at = np.array([*beside[0][::-1], cell, *beside[1]])[:, None]
        y = values[views, at.clip(0, values.shape[1] - 1), row]
        slope = (y[3] - y[1]) / (at[3] - at[1])
        kinks = [
            ((y[a] - y[b]) / (at[a] - at[b]) - slope) * abs(cell - at[b])
            for a, b in ((0, 1), (4, 3))
        ]
        parts = np.array([y[2] - y[1] - slope * (cell - at[1]), *kinks])
        # The views in which the neighbours lie straightest say the most.
        known = np.isfinite(parts).all(axis=0)
        parts = np.where(known, parts / abs(level), 0)
        rough = scipy.ndimage.uniform_filter1d((parts[1:] ** 2).mean(axis=0), 3, axis=0)
        weights = known / (abs(rough) + 5 * (noise[views, cell, row] / level) ** 2)
        peak, *kinks = (weights * parts).sum(axis=1)
        least = np.maximum(
            _WALL * (1 + 2 * is_round[places]) * np.abs(kinks).max(axis=0),
            weights.sum(axis=0) / 3,
        )
        passed |= peak * np.sign(level) > least
    found[places] = passed
    return found


def _beside(skipped: np.ndarray, places: tuple, side: int) -> list[np.ndarray]:
    """Return the two nearest cells on one side that are not ``skipped``."""
    block, cell, row = places
    padded, found = np.pad(skipped, [(0, 0), (2, 2), (0, 0)]), []
    for _ in range(2):
        cell = cell + side
        for _ in range(WIDTH):
            cell = cell + side * padded[block, cell + 2, row]
        found.append(cell)
    return found
