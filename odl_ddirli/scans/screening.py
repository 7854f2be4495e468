"""The bad cells, views and samples of a scan: by its data, and by a fit's residual."""

import enum
import math
from typing import NamedTuple

import numpy as np
import odl
import scipy.ndimage

from odl_ddirli.scans.beam import beam_of, find_transform
from odl_ddirli.scans.rings import find_rings, median_of_known, mirrored
from odl_ddirli.scans.sinogram import filled, median_of_five, noise_of, spread_over

# A bad cell or view leaves so many times the residual of those around it.
_STANDS_OUT = 2.5
_PASSES = 6
# Stripes with a smaller share of a residual's energy hardly mark the image.
_STRIPED = 0.04


class Flaw(enum.IntEnum):
    """What is wrong with a sample. Those from `OUTLIER` on are left out."""

    NONE = 0
    UNEVEN = 1
    OUTLIER = 2
    CELL = 3
    VIEW = 4


class Scan(NamedTuple):
    """What screening needs of a geometry. Lengths are in detector cells.

    Arrays are shaped like the data. Each row of a 2-D detector is taken by itself.
    """

    factor: float | np.ndarray  # The operator's, on the line integrals.
    axis: float  # The cell that the rotation axis is seen at.
    travel: int  # The farthest that a point moves from one view to the next.
    still: float  # Nearer to the axis, a point may stay at its cell in most views.
    pixel: float

    @classmethod
    def of(cls, op: odl.Operator) -> "Scan | None":
        """Return None unless ``op`` is a real ray transform with views to compare."""
        found = find_transform(op)
        if found is None or not op.range.is_real:
            return None
        geometry, (views, cells, *_) = found.transform.geometry, op.range.shape
        if geometry.motion_partition.ndim != 1 or views < 3 or cells < 12:
            return None
        beam, angles = beam_of(found.transform), np.asarray(geometry.angles, float)
        axis = (cells - 1) / 2 - (beam.offset / beam.cell if beam else 0)
        step = float(np.quantile(abs(np.diff(angles)), 0.9))
        arc = min(np.ptp(angles) + step, 2 * np.pi)
        travel = min(math.ceil(step * cells / 2) + 1, cells)
        still = max(0.9 / max(1 - np.cos(arc / 2), 1e-9), 0.6)
        pixel = beam.pixel * beam.magnification / beam.cell if beam else 1.0
        return cls(found.factor, axis, travel, still, pixel)

    def is_below_pixels(self, residual: np.ndarray, excess: float) -> bool:
        """Return whether a blur over a few pixels removes most of a residual.

        Only the share ``excess`` of its energy counts; the rest is white noise.
        """
        width, rows = 2 * max(self.pixel, 1), residual[spread_over(len(residual), 128)]
        rows = rows / max(float(abs(rows).max()), np.finfo(rows.dtype).tiny)
        blurred = scipy.ndimage.gaussian_filter1d(rows, width, axis=1)
        of_noise = (1 - excess) / (2 * math.sqrt(math.pi) * width)
        return bool((blurred**2).sum() < (of_noise + excess / 9) * (rows**2).sum())

    def suspects(
        self, data: np.ndarray, used: np.ndarray, limit: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each sample's `Flaw`, and the offset that its cell's gain adds.

        Noise stays within ``limit`` deviations.
        """
        with np.errstate(invalid="ignore", divide="ignore"):
            lines = np.where(used, data / self.factor, np.nan).astype(data.dtype)
        lines[np.isinf(lines)] = np.nan
        flaws, offsets = np.zeros(data.shape, np.int8), np.zeros_like(data)
        for plane, flaw, offset in zip(
            *map(_planes, (lines, flaws, offsets)), strict=True
        ):
            noise = noise_of(plane[spread_over(len(plane))])
            lost = _lost_views(plane, noise)
            plane[lost] = np.nan
            dead = _dead_cells(plane, noise)
            plane[:, dead] = np.nan
            # There are fewer cells than samples to stand out by chance.
            cell_limit = math.sqrt(limit**2 - 2 * math.log(len(plane)))
            rings = find_rings(plane, self.axis, self.still, cell_limit)
            offset[:] = rings.offsets
            flaw[:, rings.marked] = Flaw.UNEVEN
            if rings.marked.any():
                # An offset as large as the object is no gain, but a cell gone wild.
                sound = abs(plane[spread_over(len(plane))][:, ~rings.marked])
                dead |= rings.marked & (
                    abs(rings.offsets) > np.nanquantile(sound, 0.99)
                )
                plane[:, dead], offset[:, dead] = np.nan, 0
            flaw[self._outliers(plane - offset, limit * noise)] = Flaw.OUTLIER
            flaw[:, dead], flaw[lost] = Flaw.CELL, Flaw.VIEW
        return flaws * used, offsets * self.factor * used

    def _outliers(self, plane: np.ndarray, least: float) -> np.ndarray:
        found, rest = np.zeros(plane.shape, bool), plane.copy()
        for _ in range(_PASSES):  # Many spikes pass for each other's trace.
            spikes = self._spikes(rest, least)
            found[spikes], rest[spikes] = True, np.nan
            if spikes.mean() < 1e-3:
                break
        if not found.any():
            return found
        # All views hold the same mass. A plate seen edge-on has it in one spike.
        whole, without = (np.nansum(filled(p, np.inf), axis=1) for p in (plane, rest))
        usual = scipy.ndimage.median_filter(without, 11, mode="mirror")
        chance = 2 * np.median(abs(np.diff(without)))
        is_needed = usual - without > np.maximum(2 * abs(whole - usual), chance)
        return found & ~is_needed[:, None]

    def on_tubes(self, data: np.ndarray) -> np.ndarray:
        """Return the cells that see a sharp wire or tube around the axis throughout."""
        rows = data[spread_over(len(data), 32)]
        bends = abs(median_of_known(np.diff(rows, 2, axis=1)))
        bends = np.concatenate([0 * bends[:1], bends, 0 * bends[:1]])
        is_sharp = bends > 5 * np.quantile(bends, 0.75)
        across = (mirrored(_widest(is_sharp[None], 1)[0], self.axis) > 0).any(axis=0)
        return _widest((is_sharp & across)[None], 2)[0]

    def _spikes(self, plane: np.ndarray, least: float) -> np.ndarray:
        known, plane = ~np.isnan(plane), filled(plane, np.inf)
        heights = np.fmax(abs(plane - median_of_five(plane)), 0)
        spikes = known & (heights > least + 4 * self.in_other_views(heights, rank=2))
        # On a slope, a spike also makes its neighbours stand out a little.
        return spikes & (2 * heights > _widest(heights, 2)) if spikes.any() else spikes

    def in_other_views(self, sizes: np.ndarray, rank: int) -> np.ndarray:
        """Return the size that ``rank`` (2 or 3) of the four nearest views reach.

        Any part of the object, however small, leaves a trace through all views.
        """
        near = _widest(sizes, self.travel)
        # The first and last views look farther to one side.
        beyond = np.minimum([3, 4], len(near) - 1)
        near = np.concatenate([near[beyond], near, near[-1 - beyond]])
        a, b, c, d = near[:-4], near[1:-3], near[3:-1], near[4:]
        low = np.maximum(np.minimum(a, b), np.minimum(c, d))
        high = np.minimum(np.maximum(a, b), np.maximum(c, d))
        return np.maximum(low, high) if rank == 2 else np.minimum(low, high)

    def bad_lines(self, scores: np.ndarray, used: np.ndarray) -> np.ndarray:
        """Return the `Flaw` of the cells and views whose residual stands out.

        ``scores`` are the residual in deviations.
        """
        flaws = np.zeros(scores.shape, np.int8)
        for plane, known, flaw in zip(
            *map(_planes, (scores, used, flaws)), strict=True
        ):
            cells, views = (_bulk_size(abs(plane), known, axis) for axis in (0, 1))
            # Pixels fail alike on both sides of a tube around the axis. But a cell
            # that contradicts its opposite leaves residuals of opposite signs.
            means = (plane * known).mean(axis=0)
            product = means * mirrored(means, self.axis)[0]
            across = np.fmax.reduce(mirrored(_widest(cells[None], 1)[0], self.axis))
            is_tube = (cells < 2 * across) & ~(product < -((cells / 4) ** 2))
            flaw[:, _stand_out(cells, len(views)) & ~is_tube] = Flaw.CELL
            flaw[_stand_out(views, len(cells))] = Flaw.VIEW
        return flaws * used

    def in_far_views(self, sizes: np.ndarray) -> np.ndarray:
        """Like `in_other_views`, but past a blot that covers a few views."""
        blocks = np.maximum.reduceat(sizes, np.arange(0, len(sizes), 4))
        traces = self._replace(travel=4 * self.travel).in_other_views(blocks, rank=3)
        return traces.repeat(4, axis=0)[: len(sizes)]

    def has_stripes(self, whitened: np.ndarray) -> bool:
        """Return whether cells differ from those across the axis in all views alike."""
        if self.still > 1.5 or len(whitened) < 12:  # On a short arc the object does.
            return False
        # Cross products of parts of the scan have no share of noise or passing edges.
        means = np.array([part.mean(axis=0) for part in np.array_split(whitened, 4)])
        means -= scipy.ndimage.gaussian_filter1d(means, 8.0, axis=1)
        lopsided = np.nan_to_num([m - mirrored(m, self.axis)[0] for m in means])
        crossed = lopsided.sum(axis=0) ** 2 - (lopsided**2).sum(axis=0)
        energy = max(float(np.square(whitened).mean()), 1)
        chance = 8 / (len(whitened) * math.sqrt(crossed.size))
        return bool(crossed.mean() / 24 > (_STRIPED + chance) * energy)

    def of_detector(self, offsets: np.ndarray) -> np.ndarray:
        """Return the cells' offsets without what a tube around the axis explains."""
        across = mirrored(offsets, self.axis)
        lopsided = abs(offsets - across[0])
        level = median_of_known(lopsided.ravel()) / (0.6745 * math.sqrt(2))
        shared = np.fmin(abs(offsets), np.fmax.reduce(across * np.sign(offsets)))
        excess = np.maximum(shared - 3 * level, 0)
        return (offsets - np.sign(offsets) * excess).astype(offsets.dtype)

    @staticmethod
    def edges(fitted: np.ndarray) -> np.ndarray:
        """Return what an edge a little out of place may leave at each sample."""
        return _widest(abs(np.gradient(fitted, axis=1)), 1) / 2

    @staticmethod
    def still_bad(scores: np.ndarray, flaws: np.ndarray) -> np.ndarray:
        """Return the cells and views left out that a fit to the others contradicts."""
        bad = np.zeros(scores.shape, bool)
        for axis, kind in enumerate((Flaw.CELL, Flaw.VIEW)):
            if (out := flaws == kind).any():
                sizes = np.expand_dims(_bulk_size(scores, out, axis), axis)
                bad |= out & (sizes > _STANDS_OUT)
        return bad


def _planes(array: np.ndarray) -> np.ndarray:
    return np.moveaxis(np.atleast_3d(array), 2, 0)


def _widest(sizes: np.ndarray, reach: int) -> np.ndarray:
    """Return the largest size within ``reach`` cells."""
    if reach > 4:
        return scipy.ndimage.maximum_filter1d(sizes, 2 * reach + 1, axis=1)
    largest = sizes.copy()
    for shift in range(1, reach + 1):
        np.maximum(largest[:, shift:], sizes[:, :-shift], out=largest[:, shift:])
        np.maximum(largest[:, :-shift], sizes[:, shift:], out=largest[:, :-shift])
    return largest


def _bulk_size(scores: np.ndarray, used: np.ndarray, axis: int) -> np.ndarray:
    """Return the mean size in deviations, which a single outlier has no part in."""
    scores = scores * used
    total = scores.sum(axis) - scores.max(axis)
    return total / np.maximum(used.sum(axis) - 1, 1) / math.sqrt(2 / math.pi)


def _stand_out(sizes: np.ndarray, samples: int) -> np.ndarray:
    usual = scipy.ndimage.median_filter(sizes, max(11, len(sizes) // 8), mode="mirror")
    least = max(_STANDS_OUT, 1 + 5 / math.sqrt(samples)) * np.maximum(usual, 1)
    # A fit spreads a part of each fault over the neighbours.
    return sizes > np.maximum(least, 0.6 * _widest(sizes[None], 2)[0])


def _lost_views(plane: np.ndarray, noise: float) -> np.ndarray:
    """Return the views that are blank, or whose mean is unlike those around them."""
    lost = np.zeros(len(plane), bool)
    rows = filled(plane, np.inf)
    known = ~np.isnan(rows)
    counts = known.sum(axis=1)
    views = np.flatnonzero(counts >= max(0.9 * np.median(counts), 8))
    if len(views) < 5:
        return lost
    rows, known = rows[views], known[views]
    means = rows.mean(axis=1, where=known)
    shapes = abs(rows - means[:, None]).mean(axis=1, where=known)
    shape = np.quantile(shapes, 0.75)
    blank = (shapes < min(0.1 * shape + noise, shape / 3)) & (
        abs(means - np.median(means[shapes >= shape / 3])) > shape / 3
    )
    lost[views[blank]] = True
    views, means, rows = views[~blank], means[~blank], rows[~blank]
    if len(views) < 12:
        return lost
    usual = scipy.ndimage.median_filter(means, 11, mode="mirror")
    least = 10 * np.median(abs(np.diff(means))) + noise + 0.03 * shape
    odd = np.flatnonzero(abs(means - usual) > least)
    # A narrow peak is no fault of the view: it is an outlier, or a plate seen edge-on.
    peaks = np.nan_to_num(rows[odd] - median_of_five(rows[odd])).mean(axis=1)
    lost[views[odd]] = abs(means[odd] - peaks - usual[odd]) > least + abs(peaks)
    return lost


def _dead_cells(plane: np.ndarray, noise: float) -> np.ndarray:
    """Return the runs of cells that do not follow the object as their neighbours do."""
    views = np.flatnonzero(~np.isnan(np.fmax.reduce(plane, axis=1)))
    dead = np.zeros(plane.shape[1], bool)
    if len(views) < 3:
        return dead
    rows = plane[views[spread_over(len(views))]]
    cells = np.flatnonzero(np.isnan(rows).mean(axis=0) < 0.5)
    if len(cells) < 8:
        return dead
    rows = rows[:, cells]
    swings = median_of_known(abs(rows - median_of_known(rows)))
    usual = scipy.ndimage.median_filter(swings, max(11, len(cells) // 4), mode="mirror")
    changes = (abs(np.diff(rows, axis=0)) > 0).mean(axis=0)
    steps = np.pad(median_of_known(abs(np.diff(rows, axis=1))), 2)
    runs, _ = scipy.ndimage.label((swings < 0.25 * usual) | (changes < 0.1))
    for (run,) in scipy.ndimage.find_objects(runs):
        first, stop = run.start, run.stop
        is_inner = first > 0 and stop < len(cells)
        if is_inner and changes[run].max() < 0.1:
            dead[cells[run]] = changes[[first - 1, stop]].min() > 0.6
        # Air is steady too, but the object's shadow begins gradually.
        jumps = steps[[first + 1, stop + 1]] > 4 * (steps[[first, stop + 2]] + noise)
        if jumps.all() or (not is_inner and jumps.any() and rows[:, run].any()):
            dead[cells[run]] = stop - first < len(cells) // 4
    return dead
