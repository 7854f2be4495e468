"""The tests that find a scan's faults in a residual.

A fault must exceed the noise by more than chance, stand out from the residual around
it, and exceed what pixels fail to render, which goes with the curvature of F(u).
Arrays have the axes views, cells and detector rows, and NaN where nothing is known.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.special

from odl_ddirli.noise.chance import chance_limit, robust_std
from odl_ddirli.noise.faults import ISOLATION
from odl_ddirli.scans.offsets import cell_means
from odl_ddirli.scans.scan import Scan
from odl_ddirli.scans.sinogram import median_of_known, running_median
from odl_ddirli.scans.stripes import WIDTH, Stripes, wanders

_STRETCH = 7  # Views.


class Tolerance(NamedTuple):
    """What the object may leave in a residual, by the kind of fit."""

    #: Second differences of F(u).
    edge: float
    #: The part of the residual's own scatter that counts against an offset.
    scatter: float = 1.0


#: The fit is rough, or has seen the samples in question, or has not.
ROUGH, SEEN, UNSEEN = Tolerance(0.3, 0.4), Tolerance(0.3), Tolerance(1)


class Flags(NamedTuple):
    uneven: np.ndarray  # Cells.
    stretches: np.ndarray  # Samples.
    views: np.ndarray
    spikes: np.ndarray  # Samples.
    doubtful: np.ndarray  # Cells that may show a fault or a thin part of the object.

    def units(self) -> list[np.ndarray]:
        """Return the cells, the views and the samples that are flagged."""
        return [self.uneven | self.stretches.any(axis=0), self.views, self.spikes]

    def hidden(self, values: np.ndarray, stretches_too: bool = True) -> np.ndarray:
        bad = self.spikes | self.views[:, None, None] | (self.stretches & stretches_too)
        return np.where(bad, np.nan, values)


class Residual(NamedTuple):
    excess: np.ndarray  # The data less F(u) and the beam's offsets.
    rings: np.ndarray  # The small offsets that all cells have.
    ring_variance: float
    noise: np.ndarray
    bends: np.ndarray  # The second differences of F(u) along the detector.
    held_out: np.ndarray  # Views.
    suspects: Flags  # What the fit was not shown.


class Detector:
    def __init__(self, scan: Scan, values: np.ndarray) -> None:
        self._scan, self._values, self._stripes = scan, values, Stripes(scan, values)

    def _near(self, sizes: np.ndarray, reach: int = 0) -> np.ndarray:
        """Return the largest size within ``reach`` cells, or else within a pixel."""
        reach = reach or max(round(self._scan.pixel), 1)
        return scipy.ndimage.maximum_filter1d(sizes, 2 * reach + 1, axis=-2)

    def round_edges(self, residual: Residual) -> np.ndarray:
        """Return the curvature that stays at each cell, or at its mirror image."""
        edges = self._near(abs(residual.bends.mean(axis=0)))
        return np.maximum(edges, edges[self._stripes.across])

    def find(self, residual: Residual, tolerance: Tolerance) -> Flags:
        noise, stripes = residual.noise, self._stripes
        levels, is_stripe = self._offsets(residual, tolerance)
        uneven = is_stripe & ~stripes.is_on_axis
        offsets = np.where(uneven, levels, residual.rings)
        rest = residual.excess - offsets
        sizes = np.nan_to_num(abs(rest))
        edges = tolerance.edge * self._near(abs(residual.bends))
        edges = np.maximum(edges, 2 * residual.ring_variance**0.5)
        scores, sizes = np.maximum(sizes - edges, 0) / noise, sizes / noise

        views = _bad_views(scores, sizes, residual)
        for view in np.flatnonzero(residual.held_out):
            scores[view] /= max(robust_std(sizes[view]), 1)
        scores[views] = 0
        values = self._values - offsets * uneven
        stretches = self._bad_stretches(scores, sizes, rest, values, residual)
        # A cell is lost if it has an offset too, or does not follow the object.
        is_bad = stretches.any(axis=0)
        stretches |= (uneven & is_bad) | (stripes.is_numb & (is_stripe | is_bad))
        rest = np.nan_to_num(rest) * ~stretches
        spikes = self._outliers(scores, sizes, rest, residual)
        doubtful = self._doubtful(levels, is_stripe, residual, tolerance)
        return Flags(uneven, stretches, views, spikes, doubtful)

    def _doubtful(
        self,
        levels: np.ndarray,
        is_stripe: np.ndarray,
        residual: Residual,
        tolerance: Tolerance,
    ) -> np.ndarray:
        """Return the lone stripes on the axis, and what a true fit fails to explain."""
        sizes = abs(levels) / residual.noise.mean(axis=0)
        is_wide = scipy.ndimage.binary_opening(is_stripe, np.ones((2, 1)))
        is_wire = is_stripe & ~is_wide & self._stripes.is_on_axis & (sizes > 1)
        is_missed = (sizes > 3) & (abs(levels) > self.round_edges(residual) / 2)
        is_missed &= sizes == self._near(sizes, 2)
        return is_wire | (is_missed & (tolerance is not ROUGH))

    def _offsets(
        self, residual: Residual, tolerance: Tolerance
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells' offsets that stand out, and which of them are stripes."""
        excess = residual.suspects.hidden(residual.excess, False)[~residual.held_out]
        means, chance, errors = cell_means(excess, residual.noise)
        around = running_median(abs(means), 2 * WIDTH) / scipy.special.ndtri(0.75)
        usual = np.maximum(chance, tolerance.scatter * np.maximum(errors, around))
        usual = chance_limit(means.size) * np.sqrt(usual**2 + residual.ring_variance)
        levels, views = means * (abs(means) > usual), np.arange(len(self._values))
        values = residual.suspects.hidden(self._values, False)
        return levels, self._stripes.no_edge_explains(
            levels[None], views[None], values, residual.noise
        )[0]

    def _bad_stretches(
        self,
        scores: np.ndarray,
        sizes: np.ndarray,
        rest: np.ndarray,
        values: np.ndarray,
        residual: Residual,
    ) -> np.ndarray:
        noise, views, stripes = residual.noise, len(rest), self._stripes
        length = min(_STRETCH, views)
        starts = np.minimum(np.arange(0, views, length), views - length)
        blocks = starts[:, None] + np.arange(length)
        levels = np.nan_to_num(median_of_known(rest[blocks], axis=1))
        levels *= _errs_in(blocks, scores, sizes)
        found = stripes.no_edge_explains(levels, blocks, values, noise)
        found &= ~(stripes.is_on_axis & stripes.is_round(levels))
        found &= ~wanders(levels, found)
        # A cell that flickers errs anew in each view, which no edge does.
        jumps = np.nan_to_num(_jumps(rest)) / noise / 2**0.5
        edges = SEEN.edge * self._near(_jumps(residual.bends)) / noise
        flickers = _errs_in(blocks, jumps - edges, jumps)
        found |= flickers & ~wanders(flickers, flickers)
        # A stretch reaches into the next blocks. A cell that fails often is lost.
        found = scipy.ndimage.maximum_filter1d(found, 3, 0) | (found.mean(0) > 1 / 4)
        return found.repeat(length, axis=0)[:views]

    def _outliers(
        self,
        scores: np.ndarray,
        sizes: np.ndarray,
        rest: np.ndarray,
        residual: Residual,
    ) -> np.ndarray:
        found = scores > chance_limit(scores.size)
        if not found.any():
            return found
        # Any part of the object, however small, leaves a trace in the next views.
        trace = np.nan_to_num(residual.suspects.hidden(sizes, False))
        trace = _with_ends(self._near(trace, self._scan.travel), "reflect")
        found &= scores > ISOLATION * np.minimum(trace[:-2], trace[2:])
        # All views hold the same mass. A plate seen edge-on has it in one spike.
        mass, lack = (rest * found).sum(axis=1), -(rest * ~found).sum(axis=1)
        lack -= running_median(lack, 2)
        is_needed = abs(lack) > chance_limit(len(lack)) * robust_std(lack[lack != 0])
        return found & ~(is_needed & (abs(lack - mass) < abs(mass) / 2))[:, None]


def _with_ends(values: np.ndarray, mode: str) -> np.ndarray:
    return np.pad(values, [(1, 1), (0, 0), (0, 0)], mode)  # type: ignore[call-overload]


def _jumps(values: np.ndarray) -> np.ndarray:
    """Return how much each sample differs from the more alike of the next views."""
    steps = _with_ends(abs(np.diff(values, axis=0)), "edge")
    return np.minimum(steps[:-1], steps[1:])


def _bad_views(scores: np.ndarray, sizes: np.ndarray, residual: Residual) -> np.ndarray:
    """Return the views of which an eighth errs more than in others."""
    count, held, suspects = sizes[0].size, residual.held_out, residual.suspects.views
    rank, sound = max(count // 8, 2), ~residual.suspects.stretches
    scores, sizes = (
        np.partition((a * sound).reshape(len(a), -1), -rank, axis=1)[:, -rank]
        for a in (scores, sizes)
    )
    # Views that the fit has not seen have each other for peers.
    peers = np.sort(np.r_[0, 0, sizes[held & ~suspects]])
    unseen = np.where(sizes == peers[-1], peers[-2] or np.inf, peers[-1])
    # One or two peers say little about how much views differ.
    typical = np.median(peers[2:]) if len(peers) > 4 else ISOLATION * peers[-1]
    unseen = np.where(held, unseen, suspects * typical)
    usual = np.maximum(np.median(sizes[sizes > 0]) if sizes.any() else 0, unseen)
    limit = np.maximum(chance_limit(len(sizes), rank, count), ISOLATION * usual)
    # Beyond the end of an arc, a view may err by any amount.
    limit[held & ~suspects & (np.r_[True, held[:-1]] | np.r_[held[1:], True])] = np.inf
    # A fault sets in at once, where the error of a fit grows from view to view.
    runs, _ = scipy.ndimage.label(scores > limit)
    least = scipy.ndimage.minimum_filter1d(np.where(sizes > 0, sizes, np.inf), 3)
    return np.isin(runs, runs[(runs > 0) & (sizes > ISOLATION * least)])


def _errs_in(blocks: np.ndarray, scores: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return where a cell errs in most views of a block, and the cells around not."""
    length = blocks.shape[1]
    levels = np.sort(scores[blocks], axis=1)[:, length // 2]
    found = levels > chance_limit(levels.size, length - length // 2, length)
    if found.any():
        around = np.sort(sizes[blocks], axis=1)[:, length // 2]
        around = scipy.ndimage.grey_opening(around, (1, WIDTH + 1, 1))
        found &= levels > ISOLATION * scipy.ndimage.maximum_filter1d(around, 3, axis=1)
    return found
