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
from odl_ddirli.scans.offsets import WIDTH, cell_means
from odl_ddirli.scans.scan import Scan
from odl_ddirli.scans.sinogram import (
    FEW_VIEWS,
    median_of_known,
    running_median,
    spread_over,
)

_STRETCH = 7  # Views.
_TOUCH = np.ones((3, 3, 3)) * [0, 1, 0]  # Within a detector row.


class Tolerance(NamedTuple):
    """What the object may leave in a residual, by the kind of fit."""

    #: Second differences of F(u): at an edge, and at one that stays at its cell.
    edge: float
    round_edge: float
    #: The part of the residual's own scatter that counts against an offset.
    scatter: float = 1.0


#: The fit is rough, or has seen the samples in question, or has not.
ROUGH, SEEN, UNSEEN = Tolerance(0.3, 0.3, 0.4), Tolerance(0.3, 0), Tolerance(1, 1.5)


class Flags(NamedTuple):
    uneven: np.ndarray  # Cells.
    stretches: np.ndarray  # Samples.
    views: np.ndarray
    spikes: np.ndarray  # Samples.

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
        self._scan, cells = scan, np.arange(values.shape[1])
        self._across = np.rint(2 * scan.axis - cells).astype(int).clip(0, cells[-1])
        self._is_left = (cells < scan.axis)[:, None]
        self._is_still = (abs(cells - scan.axis) < scan.still)[:, None]
        some = values[spread_over(len(values))]
        swings = np.nan_to_num(median_of_known(abs(some - median_of_known(some))))
        self._is_numb = swings < scipy.ndimage.grey_closing(swings, (WIDTH + 1, 1)) / 3
        # An offset makes a kink in the data, where a smooth peak makes none.
        profile = np.pad(median_of_known(values), [(1, 1), (0, 0)], "edge")
        kinks = np.nan_to_num(abs(np.diff(profile, 2, axis=0)), nan=np.inf)
        self.largest_offsets = 1.5 * self._near(kinks, 2)

    def _near(self, sizes: np.ndarray, reach: int = 0) -> np.ndarray:
        """Return the largest size within ``reach`` cells, or else within a pixel."""
        reach = reach or max(round(self._scan.pixel), 1)
        return scipy.ndimage.maximum_filter1d(sizes, 2 * reach + 1, axis=-2)

    def _opposite(self, means: np.ndarray) -> np.ndarray:
        """Return the largest offset of the same sign near each cell's mirror image."""
        kinds = 2 * (means > 0) + self._is_left
        others = np.array([abs(means) * (kinds == kind) for kind in (1, 0, 3, 2)])
        return np.choose(kinds, self._near(others, WIDTH - 1)[:, self._across])

    def round_edges(self, residual: Residual) -> np.ndarray:
        """Return the curvature that stays at each cell, or at its mirror image."""
        edges = self._near(abs(residual.bends.mean(axis=0)))
        return np.maximum(edges, edges[self._across])

    def find(self, residual: Residual, tolerance: Tolerance) -> Flags:
        noise, edges = residual.noise, tolerance.round_edge * self.round_edges(residual)
        means, is_odd, uneven = self._offsets(residual, tolerance, edges)
        rest = residual.excess - np.where(uneven, means, residual.rings)
        sizes = np.nan_to_num(abs(rest))
        # A round edge, or a wire near the axis, is at about one place in all views.
        some = self._near(sizes[spread_over(len(sizes))], WIDTH)
        lasting = np.quantile(some, FEW_VIEWS, axis=0) - noise.mean(axis=0)
        edges = np.maximum(2 * np.minimum(lasting, lasting[self._across]), edges)
        edges = np.maximum(tolerance.edge * self._near(abs(residual.bends)), edges)
        scores, sizes = np.maximum(sizes - edges, 0) / noise, sizes / noise

        views = _bad_views(scores, sizes, residual)
        for view in np.flatnonzero(residual.held_out):
            scores[view] /= max(robust_std(sizes[view]), 1)
        scores[views] = 0
        # Left out where it turns, a ridge is still in the fit before and after.
        ridges = abs(scipy.ndimage.uniform_filter1d(residual.bends, _STRETCH, axis=0))
        ridges = scipy.ndimage.maximum_filter(ridges, (5 * _STRETCH, WIDTH + 1, 1))
        beyond = np.minimum(scores, sizes - tolerance.round_edge * ridges / noise)
        stretches = self._bad_stretches(beyond, sizes, rest, residual)
        # A cell is lost if it has an offset too, or does not follow the object.
        is_bad = stretches.any(axis=0)
        stretches |= (uneven & is_bad) | (self._is_numb & (is_odd | is_bad))
        rest = np.nan_to_num(rest) * ~stretches
        return Flags(
            uneven, stretches, views, self._outliers(scores, sizes, rest, residual)
        )

    def _offsets(
        self, residual: Residual, tolerance: Tolerance, edges: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the cells' offsets, which stand out, and which no object explains."""
        excess = residual.suspects.hidden(residual.excess, False)[~residual.held_out]
        means, chance, errors = cell_means(excess, residual.noise)
        usual = np.maximum(
            chance, tolerance.scatter * np.maximum(errors, _around(means))
        )
        usual = chance_limit(means.size) * np.sqrt(usual**2 + residual.ring_variance)
        # On a step it may be the peak of a wall, above all if the other side has one.
        bends, sizes = residual.bends.mean(axis=0), abs(means)
        steps = abs(scipy.ndimage.convolve1d(bends, [1, 2, 3, 2, 1], axis=0))
        steps = self._near(steps, WIDTH - 1)
        wall = np.clip(
            self._opposite(means), tolerance.round_edge / 9 * steps, 3 * steps
        )
        is_fault = sizes > np.hypot(usual, np.maximum(edges, 3 * wall))
        is_fault &= (sizes < self.largest_offsets) & ~self._is_still
        return means, sizes > usual, is_fault

    def _bad_stretches(
        self,
        scores: np.ndarray,
        sizes: np.ndarray,
        rest: np.ndarray,
        residual: Residual,
    ) -> np.ndarray:
        # What a fit misses of the object wanders, and shows in nearly every view.
        noise = residual.noise
        missed = np.maximum(
            (sizes * noise)[spread_over(len(rest))] - 3 * noise.mean(0), 0
        )
        is_steady = np.median(missed, axis=0) > np.median(missed.max(axis=1), 0) / 3
        missed = np.quantile((missed * ~is_steady).max(axis=1), 1 / 4, axis=0)
        shifted = _stretches(scores * (abs(rest) > 3 * missed), sizes)
        # A cell that flickers errs anew in each view, which no edge does.
        jumps = np.nan_to_num(_jumps(rest)) / noise / 2**0.5
        edges = SEEN.edge * self._near(_jumps(residual.bends)) / noise
        return shifted | _stretches(jumps - edges, jumps)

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

    def stripes_on_axis(self, rest: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return the cells that may show a wire, and that a result misses."""
        means, chance, _ = cell_means(rest, noise)
        usual = chance_limit(means.size) * np.maximum(chance, _around(means))
        limits = np.maximum(np.hypot(usual, 2 * self._opposite(means)), noise.mean(0))
        return (abs(means) > ISOLATION * limits) & self._is_still


def _around(means: np.ndarray) -> np.ndarray:
    """Return the deviation of the offsets around each cell."""
    return running_median(abs(means), 2 * WIDTH) / scipy.special.ndtri(0.75)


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


def _stretches(scores: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return where a cell errs in most of some successive views, and its peers not."""
    views = len(scores)
    length = min(_STRETCH, views)
    starts = np.minimum(np.arange(0, views, length), views - length)
    blocks = starts[:, None] + np.arange(length)
    levels = np.sort(scores[blocks], axis=1)[:, length // 2]
    found = levels > chance_limit(levels.size, length - length // 2, length)
    if found.any():
        around = np.sort(sizes[blocks], axis=1)[:, length // 2]
        around = scipy.ndimage.grey_opening(around, (1, WIDTH + 1, 1))
        found &= levels > ISOLATION * scipy.ndimage.maximum_filter1d(around, 3, axis=1)
        # What wanders across more cells is the trace of an edge.
        traces, _ = scipy.ndimage.label(found & (found.mean(axis=0) <= 1 / 2), _TOUCH)
        for label, box in enumerate(scipy.ndimage.find_objects(traces), 1):
            found[box] &= (traces[box] != label) | (box[1].stop - box[1].start <= WIDTH)
    # A stretch reaches into the next blocks. A cell that fails often is lost.
    found = scipy.ndimage.maximum_filter1d(found, 3, 0) | (found.mean(axis=0) > 1 / 4)
    return found.repeat(length, axis=0)[:views]
