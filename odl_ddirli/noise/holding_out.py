"""Which samples or views the trials are not shown."""

import math

import numpy as np
import scipy.fft
import scipy.ndimage

from odl_ddirli.core.layout import Layout
from odl_ddirli.core.model import Model
from odl_ddirli.core.smoothing import squared_frequencies
from odl_ddirli.noise.model import white_noise

HELD_OUT = 1 / 8
# A sample that responds so many times as much as the median one is always shown.
_VITAL = 5.0


def evenly_held_out(views: np.ndarray, share: float = HELD_OUT) -> np.ndarray:
    held = max(round(share * len(views)), 1)
    return views[((np.arange(held) + 0.5) * len(views) / held).astype(int)]


def vital_samples(model: Model) -> np.ndarray:
    """Return those that carry much of any image, as the middle of k-space does.

    No prior could predict them, and a trial without them would show nothing.
    """
    domain, layout = model.domain, model.range
    powers, image = np.zeros(layout.size), layout.zeros()
    for row in white_noise(domain, 2, seed=3):
        for grid in domain.grids:
            # The amplitudes of an image with edges.
            gains = (squared_frequencies(grid) + max(grid.shape) ** -2.0) ** -0.75
            cosines = row[grid.entries].reshape(grid.shape) * gains
            row[grid.entries] = scipy.fft.idctn(cosines, axes=grid.axes).ravel()
        model.tangent(row[None] / abs(row).max(), image)
        powers += np.square(image[0], dtype=float)
    vital, reals = np.zeros(layout.size, bool), layout.reals_per_entry
    for grid in layout.part_grids:
        power = powers[grid.entries].reshape(-1, reals).sum(axis=1).repeat(reals)
        if (power > 0).any():
            vital[grid.entries] = power > _VITAL**2 * np.median(power[power > 0])
    return vital


def samples_to_hold_out(
    layout: Layout, gaps: np.ndarray, vital: np.ndarray
) -> np.ndarray:
    """Return samples that ask of a prior what the ``gaps`` in the data ask.

    As many as the gaps hold are taken from their rims, and the rest at random.
    """
    reals, distances = layout.reals_per_entry, []
    for grid in layout.part_grids:
        is_known = ~gaps[grid.entries][::reals].reshape(grid.shape[: len(grid.axes)])
        distance = np.full(is_known.shape, np.inf)
        if not is_known.all():
            distance = scipy.ndimage.distance_transform_cdt(is_known)
        distances.append(distance.ravel())
    order = np.argsort(np.random.default_rng(0).permutation(layout.size // reals))
    order = order[~(gaps | vital)[::reals][order]]
    count = max(math.ceil(HELD_OUT * (len(order) - 1)), 0)
    nearest = order[np.argsort(np.concatenate(distances)[order], kind="stable")]
    held = np.zeros(layout.size // reals, bool)
    held[nearest[: min(count, np.count_nonzero(gaps) // reals)]] = True
    held[order[~held[order]][: count - np.count_nonzero(held)]] = True
    return held.repeat(reals)
