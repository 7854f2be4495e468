"""A Gaussian mixture for image patches, and the denoiser that it defines."""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse

from odl_ddirli.core.layout import Grid
from odl_ddirli.core.running.pool import run_on_threads
from odl_ddirli.core.running.progress import tick
from odl_ddirli.core.running.threads import thread_count
from odl_ddirli.priors.mixture import (
    RESOLUTION,
    cluster,
    log_density_coefficients,
    monomials,
)
from odl_ddirli.priors.patch_grid import PatchGrid, Tiling

_COMPONENTS, _TRAINING_PATCHES, _DRAW = 128, 200_000, 10_000
# Images of more pixels have more kinds of patch, and get twice as many of both.
_LARGE = 2**16
# Principal directions in which a patch is modelled, and its component chosen.
_MODELLED, _DECIDING = 64, 20
# A component below this share of the likeliest one's is left out.
_CUT = 0.1
# A patch counts 1 + this much in its middle, and 1 − this much at its edge.
_TAPER = 0.75
# Patches scored at a time, so that the work stays in the cache, and in one task.
_BLOCK, _TASK = 512, 4608


@dataclasses.dataclass(frozen=True, eq=False)
class PatchMixture:
    """A mixture for the coordinates of patches in ``basis``.

    What the basis misses is white, with the variance ``tails`` of each component.
    ``region_bias`` is added to a component's log-weight in each region.
    """

    side: int
    basis: np.ndarray
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    tails: np.ndarray
    region_bias: np.ndarray


class Denoiser:
    """Estimates white noise of deviation ``level`` in images, under a mixture."""

    def __init__(self, mixture: PatchMixture, grid: Grid, level: float) -> None:
        self._mixture, self._patches = mixture, PatchGrid(grid, mixture.side)
        lead = slice(_DECIDING)
        self._coefficients = log_density_coefficients(
            mixture.weights,
            mixture.means[:, lead],
            mixture.covariances[:, lead, lead],
            max(level, RESOLUTION),
        )
        blurred = mixture.covariances + level**2 * np.eye(mixture.basis.shape[1])
        self._filters = (level**2 * np.linalg.inv(blurred)).astype(np.float32)
        self._tail_filters = level**2 / (mixture.tails + level**2)

    def noise(
        self, rows: np.ndarray, turn: int, grid: Grid | None = None
    ) -> np.ndarray:
        """Return the noise in each row, averaged over half-overlapping patches.

        They shift with ``turn``. The rows may lie on another ``grid`` of the field.
        """
        layout = self._patches if grid is None else PatchGrid(grid, self._mixture.side)
        sides = np.array(layout.sides)
        shift = np.random.default_rng(turn).integers(sides)
        halves = [
            (0, side // 2) if slides and side > 1 else (0,)
            for side, slides in zip(sides, layout.slides, strict=True)
        ]
        tilings = [Tiling(layout, shift + h) for h in itertools.product(*halves)]
        patches = np.concatenate([tiling.cut(rows) for tiling in tilings])
        regions = [np.tile(tiling.regions, len(rows)) for tiling in tilings]
        ends, places = np.cumsum(list(map(len, regions))), np.concatenate(regions)
        blocks = iter(range(0, len(patches), _TASK))

        def work(worker: int) -> None:
            for start in blocks:
                block = slice(start, start + _TASK)
                patches[block] = self.patch_noise(patches[block], places[block])

        run_on_threads(work, min(thread_count(), 1 + len(patches) // _TASK))
        patches *= window_of(layout)
        total = np.zeros((len(rows), *layout.shape), np.float32)
        for tiling, noise in zip(tilings, np.split(patches, ends[:-1]), strict=True):
            total += tiling.join(noise)
        return total.reshape(len(rows), -1) / np.float32(len(tilings))

    def patch_noise(
        self, patches: np.ndarray, regions: np.ndarray | None
    ) -> np.ndarray:
        """Return the noise in each patch. With no ``regions``, they lie anywhere."""
        mixture = self._mixture
        coordinates = patches @ mixture.basis
        shares = self._shares(coordinates, regions)
        # In `shares` the entries of each component, a column, are adjacent.
        offsets = coordinates.take(shares.indices, axis=0)
        offsets -= mixture.means.repeat(np.diff(shares.indptr), axis=0)
        filtered, ends = np.empty_like(offsets), shares.indptr.tolist()
        for filter_, start, stop in zip(self._filters, ends, ends[1:], strict=False):
            if stop > start:
                np.dot(offsets[start:stop], filter_, out=filtered[start:stop])
        blend = scipy.sparse.csc_array(
            (shares.data, shares.indices, np.arange(shares.nnz + 1)),
            (len(patches), shares.nnz),
        )
        noise = blend @ filtered
        if mixture.basis.shape[1] == mixture.basis.shape[0]:
            return noise @ mixture.basis.T
        tail = (shares @ self._tail_filters)[:, None]
        return (noise - tail * coordinates) @ mixture.basis.T + tail * patches

    def _shares(self, coordinates: np.ndarray, regions: np.ndarray | None) -> Any:
        """Return the sparse (patch, component) weights, continuous in the patch."""
        count = len(self._filters)
        leading = np.ascontiguousarray(coordinates[:, :_DECIDING].T)
        places, logs = [], []
        for start in range(0, len(coordinates), _BLOCK):
            block = slice(start, start + _BLOCK)
            score = monomials(leading[:, block]).T @ self._coefficients.T
            if regions is not None:
                score += self._mixture.region_bias.take(regions[block], axis=0)
            best = np.take_along_axis(score, score.argmax(axis=1)[:, None], axis=1)
            kept = np.flatnonzero(score >= best + np.float32(math.log(_CUT)))
            places.append(kept + start * count)
            logs.append(score.ravel()[kept] - best.ravel()[kept // count])
        patch, component = np.divmod(np.concatenate(places), count)
        parts = np.maximum(np.exp(np.concatenate(logs)) - _CUT, 0)
        parts /= np.bincount(patch, parts)[patch]
        ends = np.searchsorted(patch, np.arange(len(coordinates) + 1))
        shape = len(coordinates), count
        return scipy.sparse.csr_array((parts, component, ends), shape).tocsc()


def window_of(patches: PatchGrid) -> np.ndarray:
    """Favour a patch's middle, which it knows best. Half-shifted copies average 1."""
    window = np.ones(1)
    for side, slides in zip(patches.sides, patches.slides, strict=True):
        depth = _TAPER * (slides and side % 2 == 0)
        line = 1 - depth * np.cos(2 * np.pi * (np.arange(side) + 0.5) / side)
        window = np.outer(window, line).ravel()
    return window.astype(np.float32)


def fit_patches(
    rows: np.ndarray,
    grid: Grid,
    side: int,
    rng: np.random.Generator,
    are_blocks: bool = False,
) -> PatchMixture:
    """Fit a mixture to patches of the images in ``rows``, whose range is about 1.

    Blocks of larger images have no edges of their own, and no usual places.
    """
    patch_grid = PatchGrid(grid, side)

    def draw() -> tuple[np.ndarray, np.ndarray]:
        corners = patch_grid.random_corners(_DRAW, rng, are_blocks)
        images = rng.integers(len(rows), size=(_DRAW, 1))
        return rows[images, patch_grid.entries(corners)], patch_grid.regions(corners)

    sample = draw()[0].astype(float)
    basis = np.linalg.eigh(sample.T @ sample)[1][:, ::-1][:, :_MODELLED]
    basis = np.ascontiguousarray(basis, np.float32)
    contrast = np.sqrt(sample.var(axis=1).mean()) + 1e-6

    # Flat patches abound and need few components. They are thinned out, and those
    # that stay count for more.
    more = (
        2 if rows.shape[1] > _LARGE or (are_blocks and rows.size > 10 * _LARGE) else 1
    )
    wanted = max(_DRAW, min(more * _TRAINING_PATCHES, 4 * rows.size))
    draws, found = [], 0
    while found < wanted:
        patches, regions = draw()
        chance = np.clip(patches.std(axis=1) / contrast, 0.05, 1)
        keep = rng.random(_DRAW) < chance
        coordinates = patches[keep] @ basis
        missed = ((patches[keep] - coordinates @ basis.T) ** 2).sum(axis=1)
        draws.append((coordinates, missed, 1 / chance[keep], regions[keep]))
        found += len(coordinates)
        tick()
    coordinates, missed, counts, regions = map(np.concatenate, zip(*draws, strict=True))

    components = int(np.clip(rows.size // 200, 4, more * _COMPONENTS))
    labels = cluster(
        np.ascontiguousarray(coordinates[:, :_DECIDING].T), components, rng
    )
    groups = [np.flatnonzero(labels == label) for label in range(components)]
    groups = [group for group in groups if len(group) >= 10]
    size, shape = basis.shape[1], patch_grid.region_shape

    weights = np.array([counts[g].sum() for g in groups]) / counts.sum()
    means = [np.average(coordinates[g], axis=0, weights=counts[g]) for g in groups]
    covariances = [np.cov(coordinates[g].T, aweights=counts[g]) for g in groups]
    tails = [missed[g].mean() / max(1, patch_grid.size - size) for g in groups]
    by_region = [np.bincount(regions[g], counts[g], math.prod(shape)) for g in groups]
    local = scipy.ndimage.gaussian_filter(
        np.reshape(by_region, (-1, *shape)), (0, *[0.5] * len(shape))
    ).reshape(len(groups), -1)
    local /= np.maximum(local.sum(axis=0), 1e-9)
    # A tenth of the weight ignores the region, so no component is ruled out anywhere.
    bias = np.log(0.9 * local.T / weights + 0.1) * (not are_blocks)
    arrays = weights, means, np.reshape(covariances, (-1, size, size)), tails, bias
    return PatchMixture(
        side, basis, *(np.ascontiguousarray(array, np.float32) for array in arrays)
    )
