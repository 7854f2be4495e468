"""Naming what is wrong with a scan, from the data and the geometry."""

import math
from typing import NamedTuple

import numpy as np
import odl

from odl_ddirli.projectors.geometry import looks_like_degrees
from odl_ddirli.scans.beam import Beam, beam_of, find_transform
from odl_ddirli.scans.consistency import (
    Axis,
    by_centre_of_mass,
    by_opposite_rays,
    locate_axis,
)
from odl_ddirli.scans.sinogram import (
    Sinogram,
    median_of_five,
    plane_of,
    spread_over,
    tidy,
)

_BANDS = 40  # Parts of the detector; the two at each end are taken for air.
_DROWNED = 1000
_VISIBLE = 0.05  # The share of the data's range from which a fault marks the image.


class Finding(NamedTuple):
    """A fault of a scan.

    ``cause`` is one of "logarithm", "sign", "background", "degrees", "direction",
    "axis", "ignored offset", "outside" and "truncated". ``message`` names the cause
    and the cure. With ``certain`` the data prove the fault and it harms the image;
    otherwise it is only a likely cause, should the data turn out not to fit.
    """

    cause: str
    message: str
    certain: bool


def diagnose(
    op: odl.Operator, data: np.ndarray, std: np.ndarray, residual: np.ndarray | None
) -> list[Finding]:
    """Return the faults of a scan, the most likely first.

    ``std`` is each sample's deviation, inf where it is left out, and ``residual`` is
    ``op(x) - data`` for the reconstruction ``x``. An operator that is no real ray
    transform has no faults. Of a 3-D scan, the central detector row is checked.
    """
    found = find_transform(op)
    if found is None or np.iscomplexobj(data) or np.iscomplexobj(found.factor):
        return []
    geometry = found.transform.geometry
    if geometry.motion_partition.ndim != 1:
        return []
    beam = beam_of(found.transform)
    row = data.shape[-1] // 2 if beam is None else beam.row
    std = np.broadcast_to(std, data.shape)
    # A sample whose noise dwarfs the others' is as good as left out.
    hidden = np.isinf(std) | (std > _DROWNED * np.quantile(std, 0.25, method="lower"))
    plane = plane_of(data, hidden, found.factor, row)
    sinogram = tidy(plane)
    if sinogram is None:
        return []
    stated = plane_of(std, hidden, abs(found.factor), row)
    stated = stated[spread_over(len(stated), 16)]
    if np.isfinite(stated).any():
        noise = max(sinogram.noise, float(np.median(stated[np.isfinite(stated)])))
        sinogram = sinogram._replace(noise=noise)
    unfitted = None
    if residual is not None:
        errors = plane_of(residual, hidden, found.factor, row)
        unfitted = bool(np.nansum(errors**2) > 0.25 * np.nansum(plane**2))

    survey = _Survey.of(sinogram)
    findings = _check_values(beam, sinogram, survey, unfitted)
    degrees = _check_degrees(np.asarray(geometry.angles, float), sinogram)
    # The laws behind the other checks hold only for line integrals at true angles.
    if beam is not None and not any(f.certain for f in findings + degrees):
        faults = _check_geometry(beam, sinogram, survey)
        if not degrees:
            findings += faults
        elif any(fault.certain for fault in faults):
            degrees = [degrees[0]._replace(certain=True)]
    findings += degrees
    return [finding for finding in findings if finding.certain] or findings


class _Survey(NamedTuple):
    """Some views without their narrow peaks, and the cells at the detector's ends."""

    views: np.ndarray
    rows: np.ndarray
    ends: np.ndarray  # (views, side, outer or inner band)

    @classmethod
    def of(cls, sinogram: Sinogram) -> "_Survey":
        views = np.flatnonzero(~np.isnan(np.fmax.reduce(sinogram.values, axis=1)))
        views = views[spread_over(len(views))]
        rows = median_of_five(sinogram.values[views])
        seen = rows[:, ~np.isnan(np.fmax.reduce(rows))]
        band = max(2, seen.shape[1] // _BANDS)
        if seen.shape[1] < 8:
            return cls(views, rows, np.empty((0, 2, 2)))
        sides = np.stack([seen[:, : 2 * band], seen[:, ::-1][:, : 2 * band]], axis=1)
        ends = sides.reshape(len(views), 2, 2, band).mean(axis=3)
        return cls(views, rows, ends[np.isfinite(ends).all(axis=(1, 2))])

    def beside_grid(self, beam: Beam, margin: float) -> np.ndarray:
        """Return the rows, with NaN for the rays that may touch the grid."""
        margin += beam.pixel + beam.cell / beam.magnification
        return np.where(beam.misses_grid(self.views, margin), self.rows, np.nan)


def _check_values(
    beam: Beam | None, sinogram: Sinogram, survey: _Survey, unfitted: bool | None
) -> list[Finding]:
    """Check that air reads zero, and that the object reads more."""
    if not len(survey.ends):
        return []
    noise, contrast = sinogram.noise, sinogram.contrast
    air = float(np.median(survey.ends[..., 0]))
    above, below = sinogram.high - air, air - sinogram.low
    is_inverted = below > 2 * above + 3 * noise
    faint = 3 * noise + _VISIBLE * contrast
    if abs(air) <= faint:
        if not is_inverted or unfitted is False:
            return []
        message = (
            "The data are negative where the object is, so their sign looks wrong. "
            "Line integrals are -log(counts / flat), with the minus sign: negate the "
            "data. If the image is meant to be negative, allow that in `bounds`."
        )
        return [Finding("sign", message, bool(unfitted))]

    # An object that overhangs the detector reads differently from end to end, from
    # cell to cell or from view to view. Air does not.
    wobble = np.quantile(abs(survey.ends - air), 0.75)
    is_level = wobble < 0.02 * contrast + 2 * noise
    beside = np.empty(0) if beam is None else survey.beside_grid(beam, 0)
    beside = beside[~np.isnan(beside)]
    fills_air = beside.size >= 8 and abs(np.median(beside) - air) < abs(air) / 2
    if is_inverted and sinogram.low > -faint:
        is_usual = abs(air - 1) < 0.2 or air > 100  # For transmissions, or counts.
        is_wide = beam is None or np.ptp(beam.angles) > 1
        # The inside of a tube rises towards the detector's ends too, ever faster.
        rises = survey.ends[..., 0] - survey.ends[..., 1]
        rise = rises.mean() + 3 * rises.std() / np.sqrt(rises.size)
        is_air = is_level and is_wide and rise < below / _BANDS and len(rises) > 2
        proven = sum(map(bool, (is_usual, is_air, fills_air))) >= 2
        message = (
            f"The data are about {air:.3g} beside the object and lower inside it, like "
            "transmissions or raw counts, but a ray transform needs their negative "
            "logarithm. Use `sinogram_from_counts(counts, flat, dark)`, or "
            "-log(transmission)."
        )
        return [Finding("logarithm", message, bool(proven))]
    if is_level and fills_air and contrast > 0:
        message = (
            f"The data are about {air:.3g} in the air beside the object, where a line "
            "integral is 0, so the flat field is missing or has another brightness. "
            "Use `sinogram_from_counts(counts, flat, dark)`, or subtract that level."
        )
        return [Finding("background", message, True)]
    return []


def _check_degrees(angles: np.ndarray, sinogram: Sinogram) -> list[Finding]:
    """Views that are neighbours on the circle must be more alike than others."""
    if not looks_like_degrees(angles):
        return []
    rows = sinogram.values[:, spread_over(sinogram.values.shape[1], 128)]

    def roughness(turn: float) -> float:
        order = np.argsort(angles % turn)
        gaps = np.diff(angles[order] % turn, append=angles[order[0]] % turn + turn)
        order = np.roll(order, -1 - int(gaps.argmax()))  # The ends of an arc differ.
        steps = np.diff(rows[order], axis=0) ** 2
        return float(np.nansum(steps) / max(np.isfinite(steps).sum(), 1))

    as_degrees, as_radians = roughness(360), roughness(2 * np.pi)
    message = (
        f"The angles run from {angles.min():g} to {angles.max():g} and look like "
        "degrees, but they must be radians. Convert them with `np.deg2rad`."
    )
    if as_radians < 0.8 * as_degrees:
        return []
    proven = as_radians > (1.1 + 4 / len(angles)) * as_degrees
    matters = as_radians - as_degrees > (0.01 * sinogram.contrast) ** 2
    return [Finding("degrees", message, proven and matters)]


def _check_geometry(beam: Beam, sinogram: Sinogram, survey: _Survey) -> list[Finding]:
    opposite = by_opposite_rays(beam, sinogram, goal=0.08)
    findings = _check_direction(beam, sinogram, opposite)
    if findings and findings[0].certain:
        return findings + _check_axis(beam, locate_axis(beam.reversed(), sinogram))
    axis = locate_axis(beam, sinogram, opposite)
    misplaced = _check_axis(beam, axis)
    margin = 0.0
    if misplaced and axis.error < np.inf:
        beam, margin = beam.with_offset(axis.offset), axis.error / beam.magnification
    outside = _check_grid(beam, sinogram, survey, margin, axis.error < beam.cell)
    if findings:  # The axis was found with a direction that is in doubt.
        misplaced = [finding._replace(certain=False) for finding in misplaced]
    return findings + misplaced + (outside or _check_detector(sinogram, survey))


def _check_direction(beam: Beam, sinogram: Sinogram, opposite: Axis) -> list[Finding]:
    """Check if a fan's data obey the laws far better with the rotation reversed.

    Parallel data cannot tell: they are those of the mirrored object. Nor can a short
    arc, on which beam hardening changes the mass as much as the direction does.
    """
    arc = np.ptp(beam.angles)
    if not beam.is_fan or arc < 2 or opposite.mismatch < 1e-3:
        return []
    if opposite.error < beam.cell:
        beam = beam.with_offset(opposite.offset)
    other = by_opposite_rays(beam.reversed(), sinogram, goal=np.inf)
    if opposite.mismatch < other.mismatch / 2 and opposite.error < np.inf:
        return []
    by_rays = other.error < np.inf and opposite.mismatch > 4 * other.mismatch + 1e-3
    # On a half turn, the two directions match different rays.
    certain = by_rays and arc > 1.2 * np.pi and len(beam.angles) >= 24
    if not certain and (by_rays or opposite.error > 0.1 * beam.cell):
        given, other = (by_centre_of_mass(b, sinogram) for b in (beam, beam.reversed()))
        ratio = (2 if by_rays else 6) * (1 + 30 / len(beam.angles))
        certain = given.mismatch > ratio * other.mismatch + 0.004**2
        by_rays = by_rays and not given.mismatch < other.mismatch
    if not (by_rays or certain):
        return []
    message = (
        "The data fit a rotation in the other direction. Negate the angles, and "
        "reverse their order together with the views: `-angles[::-1]` and "
        "`rhs[::-1]`. If the image then comes out mirrored, keep the angles and "
        "reverse the detector's cells instead, which also negates its offset."
    )
    return [Finding("direction", message, bool(certain))]


def _check_axis(beam: Beam, axis: Axis) -> list[Finding]:
    # An error is harmless if neither the detector nor the grid resolves it.
    detail = max(beam.cell, beam.pixel * beam.magnification)
    gap = abs(axis.offset - beam.offset)
    is_off = gap > 3 * axis.error and gap > 0.2 * detail
    certain = bool(gap > 4 * axis.error and gap - 2 * axis.error > 0.4 * detail)
    decimals = max(0, math.ceil(-math.log10(0.02 * beam.cell)))
    offset = round(axis.offset, decimals) + 0.0

    stated = beam.stated_offset
    is_ignored = abs(stated - beam.offset) > 0.2 * detail
    if is_ignored and (is_off or abs(stated - axis.offset) <= 3 * axis.error):
        message = (
            f"The geometry has its detector off centre by {stated:g}, but ODL does not "
            "pass a parallel beam's offset on to ASTRA, which puts the rotation axis "
            "in the detector's middle. Make the operator with `ray_transform(..., "
            f"detector_offset={offset if is_off else stated:g})`."
        )
        return [Finding("ignored offset", message, certain)]
    if not is_off:
        return []
    cure = f"Make the operator with `ray_transform(..., detector_offset={offset:g})`."
    if beam.row is not None:
        shift = round(axis.offset - beam.offset, decimals)
        cure = (
            f"Add {shift:g} to both limits of the first axis of the geometry's "
            "detector partition."
        )
    message = (
        f"The data put the rotation axis {gap / beam.cell:.1f} detector cells from "
        f"where the operator has it. {cure}"
    )
    return [Finding("axis", message, certain)]


def _check_grid(
    beam: Beam, sinogram: Sinogram, survey: _Survey, margin: float, axis_known: bool
) -> list[Finding]:
    """A ray that misses the grid must see nothing."""
    beside = abs(survey.beside_grid(beam, margin))
    for share in (_VISIBLE, _VISIBLE / 3):
        lit = beside > 4 * sinogram.noise + share * max(sinogram.high, -sinogram.low)
        # Bad cells are few, and so are bad views.
        if lit.any(axis=0).sum() > 4 and lit.any(axis=1).sum() > len(lit) // 16:
            break
    else:
        return []
    reach = abs(beam.rays()[0][lit.any(axis=0)]).max()
    message = (
        "Rays that miss the grid are attenuated, so part of the object lies outside "
        f"it, as far as {reach:.3g} from the rotation axis or beyond. Reconstruct on "
        "a larger grid that holds all of it, with the same detector, and crop the "
        "image."
    )
    if not axis_known:
        message += " A rotation axis that is far off looks the same."
    return [Finding("outside", message, share == _VISIBLE)]


def _check_detector(sinogram: Sinogram, survey: _Survey) -> list[Finding]:
    """An object that overhangs the detector may overhang the grid unseen."""
    faint = 4 * sinogram.noise + _VISIBLE * max(sinogram.high, -sinogram.low)
    lit = (abs(survey.ends[..., 0]) > faint).any(axis=1)
    if np.count_nonzero(lit) <= lit.size / 4:
        return []
    message = (
        "The object is wider than the detector, so it may reach outside the grid too. "
        "If it does, reconstruct on a larger grid that holds all of it, with the same "
        "detector, and crop the image."
    )
    return [Finding("truncated", message, False)]
