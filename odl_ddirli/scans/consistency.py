"""Where a sinogram's own redundancy puts the rotation axis.

Two laws hold for every object. A ray has the same value from both ends, and the
centre of mass of a parallel view follows a sinusoid about the axis. The first needs
half a turn, and bears truncation, drift and beam hardening. The second serves few
views and short arcs, but needs the whole shadow with clean air beside it.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from odl_ddirli.noise.estimate import deviation_along
from odl_ddirli.scans.beam import Beam
from odl_ddirli.scans.sinogram import Sinogram, spread_over

_ROWS = 48  # Pairs of opposite views that are compared.
_MANY = 16  # Views whose scatter tells whether the stage shakes.
_SHARP = 0.04  # An error, in cells, that is not worth improving on.


class Axis(NamedTuple):
    offset: float
    error: float  # Its standard error, in the same units; inf if nothing is known.
    mismatch: float  # The share of the data that the law leaves unexplained, or NaN.
    views: int = 1  # How many it rests on.
    shake: float = 0.0  # The deviation of a shift that each view has for itself.


_UNKNOWN = Axis(0.0, np.inf, np.nan)


class _Views(NamedTuple):
    """Views in the order of their angles, which lie within one turn."""

    angles: np.ndarray
    values: np.ndarray

    @classmethod
    def around_circle(cls, angles: np.ndarray, values: np.ndarray) -> "_Views":
        seen = np.flatnonzero(~np.isnan(np.fmax.reduce(values, axis=1)))
        wrapped = (angles[seen] - angles[seen[0]]) % (2 * np.pi)
        order = np.argsort(wrapped, kind="stable")
        gaps = np.diff(wrapped[order], append=2 * np.pi)
        order, gaps = order[gaps > 1e-6], gaps[gaps > 1e-6]
        if gaps.max() > 1.5 * gaps[-1]:  # Start after the widest gap.
            order = np.roll(order, -1 - int(gaps.argmax()))
        wrapped = (wrapped[order] - wrapped[order[0]]) % (2 * np.pi)
        if np.array_equal(seen[order], np.arange(len(values))):
            return cls(wrapped, values)
        return cls(wrapped, values[seen[order]])

    @property
    def step(self) -> float:
        return float(np.quantile(np.diff(self.angles), 0.75))

    def binned(self) -> "_Views":
        """Return the means of about three views each."""
        starts = spread_over(len(self.angles) + 1, len(self.angles) // 3 + 1)
        sizes = np.diff(starts)
        sums = [self.values[a:b].sum(axis=0) for a, b in itertools.pairwise(starts)]
        angles = np.add.reduceat(self.angles, starts[:-1]) / sizes
        return _Views(angles, np.array(sums) / sizes[:, None])

    def parallel(self, beam: Beam, directions: np.ndarray, beyond: float) -> np.ndarray:
        """Return the rays of each direction, ``beyond`` so many steps past the ends."""
        wanted = directions[:, None]
        if beam.is_fan:
            wanted = wanted + beam.turn * beam.rays()[1]
        index = np.searchsorted(self.angles[1:-1], wanted)
        gaps = np.diff(self.angles)[index]
        share = (wanted - self.angles[index]) / gaps
        distance = np.minimum(abs(share), abs(share - 1)) * gaps
        share[(abs(share - 0.5) > 0.5 + beyond) | (distance > 1.5 * self.step)] = np.nan
        if beam.is_fan:
            cells = np.arange(beam.cells)
            first, second = self.values[index, cells], self.values[index + 1, cells]
        else:
            first, second = self.values[index[:, 0]], self.values[index[:, 0] + 1]
        return first + share * (second - first)


def locate_axis(beam: Beam, sinogram: Sinogram, opposite: Axis | None = None) -> Axis:
    """Return the offset that the data have; ``opposite`` saves working that out."""
    first = opposite or by_opposite_rays(beam, sinogram)
    start = beam.with_offset(first.offset) if first.error < beam.cell else beam
    second = by_centre_of_mass(start, sinogram)
    # A few views that agree say little if each has a shift of its own.
    first = first._replace(error=np.hypot(first.error, second.shake / first.views**0.5))
    best, other = sorted((first, second), key=lambda axis: axis.error)
    best = best._replace(shake=second.shake)
    if other.error == np.inf or first.error < _SHARP * beam.cell:
        return best
    gap = other.offset - best.offset
    share = best.error**2 / (best.error**2 + other.error**2)
    # Laws that contradict each other have not understood the data.
    error = max(best.error, abs(gap) / 2 - other.error)
    return best._replace(offset=best.offset + share * gap, error=error)


def by_opposite_rays(beam: Beam, sinogram: Sinogram, goal: float = _SHARP) -> Axis:
    """Match views with the mirrored ones half a turn on.

    Ever more views are averaged, until the error is below ``goal`` cells.
    """
    views = _Views.around_circle(beam.angles, sinogram.values)
    best, mismatch = _UNKNOWN, np.nan
    while len(views.angles) >= 4:
        axis = _match(beam, views)
        if beam.is_fan and axis.error < np.inf:
            moved = abs(axis.offset - beam.offset) > beam.cell
            beam = beam.with_offset(axis.offset)
            axis = _match(beam, views) if moved else axis  # The rays' tilts changed.
        mismatch = axis.mismatch if np.isnan(mismatch) else mismatch
        best = min(best, axis, key=lambda axis: axis.error)
        if best.error < goal * beam.cell or len(views.angles) < 48:
            break
        views = views.binned()
    return best._replace(mismatch=mismatch)


def _match(beam: Beam, views: _Views) -> Axis:
    step, overlap = views.step, views.angles[-1] - np.pi
    span = overlap + 2 * abs(beam.rays()[1]).max()
    if span < -2.5 * step:
        return _UNKNOWN
    count = int(np.clip(span / step + 1.01, 1, _ROWS))
    spacing = max(step, span / _ROWS)
    directions = overlap / 2 + spacing * (np.arange(count) - (count - 1) / 2)
    # Interpolation is only right for details that move by less than their width.
    travel = step * beam.cells / 2
    width = max(1.0, travel / 2)
    front, back = (
        _blurred(views.parallel(beam, directions + turn, beyond=1.25), width)
        for turn in (0, np.pi)
    )
    mismatches = _mismatches(front, back)
    best = int(mismatches.argmin())
    before, least, after = np.pad(mismatches, 1, constant_values=np.inf)[best:][:3]
    if not np.isfinite(before + after) or before + after <= 2 * least:
        return _UNKNOWN
    fraction = (before - after) / (2 * (before - 2 * least + after))
    offset = (beam.cells - 1 - best - fraction) / 2 * beam.cell

    inner = mismatches[1:-1]
    dips = 1 + np.flatnonzero((inner < mismatches[:-2]) & (inner <= mismatches[2:]))
    rival = mismatches[dips[abs(dips - best) > 2 * width]].min(initial=np.inf)
    if least > 0.3 or rival < 2 * least:
        return Axis(offset, np.inf, least)
    cells = np.arange(max(0, best - beam.cells + 1), min(best + 1, beam.cells))
    error, details = _shift_error(front[:, cells], back[:, best - cells], width)
    # Among many shifts, one edge will always match another by chance.
    if details * np.log(1 / least) < 10 * np.sqrt(beam.cells / len(cells)):
        return Axis(offset, np.inf, least)
    # A fit to few details hides its error, and a loose one is biased.
    error *= (1 + 3 / details) * (1 + 3 * least)
    error = np.hypot(error / 2, travel * (0.01 + step / 8))
    return Axis(offset, error * beam.cell, least, 2 * count)


def _blurred(rows: np.ndarray, width: float) -> np.ndarray:
    """Smooth along the detector, with NaN where unknown samples would count."""
    known = ~np.isnan(rows)
    parts = np.stack([np.where(known, rows, 0), known])
    size = 2 * round(width) + 1
    for _ in range(3):  # Close to a Gaussian, and as fast at any width.
        parts = scipy.ndimage.uniform_filter1d(parts, size, mode="constant")
    total, weight = parts
    return total / np.where(weight > 0.98, weight, np.nan)


def _mismatches(front: np.ndarray, back: np.ndarray) -> np.ndarray:
    """Return for each k the variance of front[j] - back[k - j], over that of both."""
    cells = front.shape[1]
    size = scipy.fft.next_fast_len(2 * cells, real=True)
    spectra = []
    for rows in (front, back):
        known = ~np.isnan(rows)
        if not known.any():
            return np.full(2 * cells - 1, np.inf)
        rows = np.where(known, rows - rows[known].mean(), 0)
        spectra.append(scipy.fft.rfft(np.stack([known, rows, rows**2]), size))

    def total(p: int, q: int) -> np.ndarray:
        """Return the sum of front**p * back**q where both are known."""
        product = (spectra[0][p] * spectra[1][q]).sum(axis=0)
        return scipy.fft.irfft(product, size)[: 2 * cells - 1]

    count, first, second = np.maximum(total(0, 0), 1), total(1, 0), total(0, 1)
    variance = total(2, 0) + total(0, 2) - (first**2 + second**2) / count
    unexplained = variance - 2 * (total(1, 1) - first * second / count)
    # Air matches air, and a few samples match by chance; neither says anything.
    enough = (count > max(6, 0.05 * count.max())) & (variance > 1e-3 * variance.max())
    slack = 1e-4 * variance.max()
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(enough, (unexplained + slack) / variance, np.inf)


def _shift_error(
    front: np.ndarray, back: np.ndarray, width: float
) -> tuple[float, float]:
    """Return the error in cells of a match, and on how many details it rests."""
    if front.shape[1] < 3:
        return np.inf, 0
    slopes = np.gradient(front, axis=1), np.gradient(back, axis=1)
    slope, gap = (slopes[0] + slopes[1]) / 2, front - back
    known = ~np.isnan(slope + gap)
    # Unlike a square, the product of the two slopes does not grow with the noise.
    agreement = (slopes[0] * slopes[1])[known]
    sharpness = agreement.sum()
    if sharpness <= 0:
        return np.inf, 0
    slope, gap = np.where(known, slope, 0), np.where(known, gap - gap[known].mean(), 0)
    gap -= slope * (slope * gap).sum() / (slope**2).sum()
    run = round(4 * width)  # Cells whose errors go together.
    scores = np.add.reduceat(slope * gap, np.arange(0, gap.shape[1], run), axis=1)
    even = run * (slope**2).sum() * (gap**2).sum() / known.sum()
    # Stripes pull all rows the same way.
    variance = max((scores**2).sum(), (scores.sum(axis=0) ** 2).sum(), even)
    return np.sqrt(variance) / sharpness, 1 / ((agreement / sharpness) ** 2).sum() / run


def by_centre_of_mass(beam: Beam, sinogram: Sinogram) -> Axis:
    """Fit the views' centres of mass; the mismatch is the variation of the mass."""
    views = _Views.around_circle(beam.angles, sinogram.values)
    axis = _UNKNOWN
    for _ in range(4 if len(views.angles) >= 5 else 0):
        axis = _fit_sinusoid(beam, views, sinogram)
        step = abs(axis.offset - beam.offset) / beam.cell
        if not (beam.is_fan and step > 0.5 and axis.error < np.inf):
            break
        beam = beam.with_offset(axis.offset)
    return axis


def _fit_sinusoid(beam: Beam, views: _Views, sinogram: Sinogram) -> Axis:
    angles, rows = views
    if beam.is_fan:
        angles = angles[spread_over(len(angles), 4 * _ROWS)]
        rows = views.parallel(beam, angles, beyond=0.5)
    # Rays that were not measured are no loss where the others see only air.
    seen = np.flatnonzero(~np.isnan(np.fmax.reduce(views.values)))
    first, stop = seen[0], seen[-1] + 1
    faint = 5 * sinogram.noise + 0.01 * sinogram.contrast
    sides = views.values[:, [first, stop - 1]]
    if beam.is_fan:
        is_air = ~(np.fmax.reduce(abs(views.values)) > faint)
        rows = np.where(np.isnan(rows) & is_air, 0, rows)
    rows, (distances, tilts) = rows[:, first:stop], beam.rays()
    distances, widths = distances[first:stop], np.cos(tilts[first:stop]) ** 3
    masses, moments = rows @ widths, rows @ (widths * distances)
    whole = np.isfinite(masses) & (abs(rows[:, [0, -1]]).max(axis=1) <= faint)
    sides = sides[abs(sides).max(axis=1) <= faint]
    count = int(whole.sum())
    if count < 5 or not len(sides):
        return _UNKNOWN
    angles, masses, moments = angles[whole], masses[whole], moments[whole]
    mass = masses.mean()
    design = np.stack([np.ones(count), np.cos(angles), np.sin(angles)], axis=1)
    if abs(mass) <= 3 * masses.std() or np.linalg.cond(design) > 1e6:
        return _UNKNOWN

    centres = moments / mass
    fit = np.linalg.pinv(design)
    residual, weights = centres - design @ (fit @ centres), fit[0]
    least = sinogram.noise * np.linalg.norm(distances) / abs(mass)
    scatter = np.sqrt((residual**2).sum() / (count - 3)) * (
        1 + 3 / (count - 3) + 30 / (count - 3) ** 2
    )
    random = max(scatter, least) * np.linalg.norm(weights)
    # What bends the sinusoid, or changes the mass, may do so in the worst way.
    profile = abs(rows[whole].mean(axis=0)).astype(float) + np.finfo(float).tiny
    size = np.sqrt(np.cov(distances, aweights=profile, ddof=0))
    drift = _smooth_part(masses / mass - 1)
    cell = beam.cell / beam.magnification
    systematic = _smooth_part(residual) + drift * size + 0.005 * cell
    air = abs(sides.mean(axis=0)) - 3 * sides.std(axis=0) / np.sqrt(len(sides))
    haze = max(air.max(), 0) * abs(distances).sum() / abs(mass) / 2
    rebinning = size**2 / beam.source_radius * views.step / 4
    error = np.linalg.norm([random, systematic * abs(weights).sum(), haze, rebinning])
    offset = beam.offset - beam.magnification * (weights @ centres)
    # Noise that neighbouring cells share moves the centres more, and the masses too.
    jitter, flutter = deviation_along(residual, 0, 1), np.diff(masses).std() / 2**0.5
    chance = max(least, rebinning, flutter * distances.std() / abs(mass))
    jitter = min(jitter, scatter)
    shakes = jitter > 2 * chance and count >= _MANY and abs(mass) > 10 * masses.std()
    shake = np.sqrt(jitter**2 - chance**2) if shakes else 0.0
    error, shake = beam.magnification * error, beam.magnification * shake
    return Axis(offset, float(error), masses.var() / mass**2, count, float(shake))


def _smooth_part(values: np.ndarray) -> float:
    """Return the size of what neighbouring values share beyond chance."""
    shared = np.mean(values[1:] * values[:-1])
    chance = np.mean(np.diff(values) ** 2) / np.sqrt(len(values))
    return float(np.sqrt(max(shared - chance, 0)))
