"""Naming what is wrong with a scan, from the data and the geometry."""

import math
from collections.abc import Callable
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
from odl_ddirli.scans.panel import (
    ReadRows,
    find_tilt,
    level_plane,
    plane_heights,
    sinogram_at,
)
from odl_ddirli.scans.sinogram import Sinogram, line_integrals, spread_over

_DROWNED = 1000
_HARMFUL = 0.4  # The shift, in cells or pixels, from which it blurs the image.
_VISIBLE = 0.05  # The share of the data's range from which a fault marks the image.


class Finding(NamedTuple):
    """A fault of a scan.

    ``cause`` is one of "logarithm", "sign", "background", "degrees", "direction",
    "axis", "tilt", "ignored offset", "shaking", "outside" and "truncated".
    ``message`` names the cause and the cure. With ``certain`` the data prove the fault
    and it harms the image; otherwise it is only a likely cause, should they not fit.
    """

    cause: str
    message: str
    certain: bool


def diagnose(
    op: odl.Operator, data: np.ndarray, std: np.ndarray, is_positive: bool = False
) -> list[Finding]:
    """Return the faults of a scan, the most likely first.

    ``std`` is each sample's deviation, inf where it is left out, and ``is_positive``
    says that the image may not be negative. An operator that is no real ray
    transform has no faults.
    """
    if np.iscomplexobj(data):
        return []
    arrays = (
        [a.reshape(*data.shape[:2], -1) for a in np.broadcast_arrays(data, std)]
        if data.ndim > 1
        else []
    )
    return diagnose_rows(op, lambda rows: [a[..., rows] for a in arrays], is_positive)


def diagnose_rows(
    op: odl.Operator, read: Callable[[range], list[np.ndarray]], is_positive: bool
) -> list[Finding]:
    """Like `diagnose`; ``read`` gives the data and the deviations of a few rows."""
    found = find_transform(op)
    if found is None or np.iscomplexobj(found.factor):
        return []
    geometry, shape = found.transform.geometry, op.range.shape
    if geometry.motion_partition.ndim != 1:
        return []
    beam = beam_of(found.transform)
    factor = np.broadcast_to(found.factor, shape).reshape(*shape[:2], -1)

    def known(rows: range, is_noise: bool = False) -> np.ndarray:
        data, std = read(rows)
        # A sample whose noise dwarfs the others' is as good as left out.
        drowned = _DROWNED * np.quantile(std, 0.25, method="lower")
        hidden, own = np.isinf(std) | (std > drowned), factor[..., rows]
        return line_integrals(
            *(std, hidden, abs(own)) if is_noise else (data, hidden, own)
        )

    def central(read: ReadRows) -> np.ndarray:
        if beam and beam.panel:
            return level_plane(beam, read)[1]
        return read(range(middle := factor.shape[2] // 2, middle + 1))[..., 0]

    sinogram = Sinogram.of(central(known))
    if sinogram is None:
        return []
    stated = central(lambda rows: known(rows, is_noise=True))
    stated = stated[spread_over(len(stated), 16)]
    if np.isfinite(stated).any():
        noise = max(sinogram.noise, float(np.median(stated[np.isfinite(stated)])))
        sinogram = sinogram._replace(noise=noise)

    air = sinogram.air()
    findings = _check_values(sinogram, air, np.ptp(geometry.angles), is_positive)
    degrees = _check_degrees(np.asarray(geometry.angles, float), sinogram)
    # The laws behind the other checks hold only for line integrals at true angles.
    is_void = any(f.certain and f.cause != "background" for f in findings + degrees)
    if beam is not None and not is_void:
        if air is not None:
            sinogram = sinogram._replace(values=sinogram.values - air)
        faults = _check_geometry(beam, sinogram)
        if beam.panel:
            faults = _check_panel(beam, known, faults)
        if not degrees:
            findings += faults
        elif any(fault.certain for fault in faults):
            degrees = [degrees[0]._replace(certain=True)]
    findings += degrees
    return sorted(findings, key=lambda finding: not finding.certain)


def _check_values(
    sinogram: Sinogram, air: np.ndarray | None, arc: float, is_positive: bool
) -> list[Finding]:
    """Check that air reads zero, and that the object reads more."""
    ends = sinogram.ends()[..., 0]
    if np.isnan(ends).all():
        return []
    level, noise = float(np.nanmedian(ends)), sinogram.noise
    is_inverted = level - sinogram.low > 2 * (sinogram.high - level) + 3 * noise
    faint = 3 * noise + _VISIBLE * sinogram.contrast
    if abs(level) <= faint:
        message = (
            "The data are negative where the object is, so their sign looks wrong. "
            "Line integrals are -log(counts / flat), with the minus sign: negate the "
            "data. If the image is meant to be negative, allow that in `bounds`."
        )
        return [Finding("sign", message, is_positive)] if is_inverted else []

    # On a short arc, an object that overhangs the detector may be as level as air.
    is_air = False
    if air is not None and arc > 1 and len(ends) > 8:
        is_air = bool(np.quantile(abs(air - level), 0.75) < abs(level) / 20)
    if is_inverted and sinogram.low > -faint:
        message = (
            f"The data are about {level:.3g} beside the object and lower inside it, "
            "like transmissions or raw counts, but a ray transform needs their "
            "negative logarithm. Use `sinogram_from_counts(counts, flat, dark)`, or "
            "-log(transmission)."
        )
        return [Finding("logarithm", message, is_air)]
    message = (
        f"The data are about {level:.3g} in the air beside the object, where a line "
        "integral is 0, so the flat field is missing or has another brightness. "
        "Use `sinogram_from_counts(counts, flat, dark)`, or subtract that level."
    )
    is_object = sinogram.high - level > faint + abs(level) / 50
    return [Finding("background", message, is_object)] if is_air else []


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


def _check_geometry(beam: Beam, sinogram: Sinogram) -> list[Finding]:
    opposite = by_opposite_rays(beam, sinogram, goal=0.08)
    findings = _check_direction(beam, sinogram, opposite)
    if findings and findings[0].certain:
        return findings + _check_axis(beam, locate_axis(beam.reversed(), sinogram))
    axis = locate_axis(beam, sinogram, opposite)
    misplaced = _check_axis(beam, axis)
    margin = 0.0
    if misplaced and axis.error < np.inf:
        beam, margin = beam.with_offset(axis.offset), axis.error / beam.magnification
    outside = _check_grid(beam, sinogram, margin, axis.error < beam.cell)
    if findings:  # The axis was found with a direction that is in doubt.
        misplaced = [finding._replace(certain=False) for finding in misplaced]
    findings += misplaced + _check_shaking(beam, axis)
    return findings + (outside or _check_detector(sinogram))


def _check_panel(beam: Beam, read: ReadRows, central: list[Finding]) -> list[Finding]:
    """Let planes at all heights speak on what the ``central`` one may not show."""
    assert beam.panel is not None
    planes = [sinogram_at(beam, read, above) for above in plane_heights(beam)]
    turns = [
        finding
        for own, sinogram in planes
        if sinogram
        for finding in _check_direction(
            own, sinogram, by_opposite_rays(own, sinogram, goal=0.08)
        )
    ]
    if any(f.cause == "direction" and f.certain for f in central):
        return central
    if len(proofs := [finding for finding in turns if finding.certain]) > 1:
        return proofs[:1]
    if (tilt := find_tilt(beam, read)) is None:
        return central
    others = [finding for finding in central if finding.cause != "axis"]
    others += _check_axis(beam, tilt.axis)
    reach = beam.panel.rows * abs(beam.panel.row_height) / 2
    gap, error = abs(tilt.angle - beam.panel.tilt) * reach, tilt.error * reach
    if not gap > max(3 * error, _HARMFUL / 2 * beam.resolution):
        return others
    message = (
        f"The rotation axis is tilted: at the detector's ends it is "
        f"{gap / beam.cell:.1f} cells further off than in the middle. Make the "
        f"operator with `ray_transform(..., detector_tilt={tilt.angle:.4f})`."
    )
    certain = gap > 4 * error and gap - 2 * error > _HARMFUL * beam.resolution
    return [*others, Finding("tilt", message, bool(certain))]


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
    gap, detail = abs(axis.offset - beam.offset), beam.resolution
    is_off = gap > 3 * axis.error and gap > _HARMFUL / 2 * detail
    certain = bool(gap > 4 * axis.error and gap - 2 * axis.error > _HARMFUL * detail)
    decimals = max(0, math.ceil(-math.log10(0.02 * beam.cell)))
    offset = round(axis.offset, decimals) + 0.0

    stated = beam.stated_offset
    is_ignored = abs(stated - beam.offset) > _HARMFUL / 2 * detail
    if is_ignored and (is_off or abs(stated - axis.offset) <= 3 * axis.error):
        message = (
            f"The geometry has its detector off centre by {stated:g}, but its back end "
            f"computes with {round(beam.offset, decimals) + 0.0:g}; ODL does not pass "
            "a parallel beam's offset on to ASTRA's CPU code, for one. Make the "
            "operator with `ray_transform(..., "
            f"detector_offset={offset if is_off else stated:g})`."
        )
        return [Finding("ignored offset", message, certain)]
    if not is_off:
        return []
    cure = f"Make the operator with `ray_transform(..., detector_offset={offset:g})`."
    if beam.panel:
        shift = round(axis.offset - beam.offset, decimals)
        cure = (
            f"Add {shift:g} to both limits of the first axis of the geometry's "
            "detector partition, or to its `detector_offset`."
        )
    message = (
        f"The data put the rotation axis {gap / beam.cell:.1f} detector cells from "
        f"where the operator has it. {cure}"
    )
    return [Finding("axis", message, certain)]


def _check_shaking(beam: Beam, axis: Axis) -> list[Finding]:
    message = (
        f"The stage shakes: each view is shifted by about {axis.shake / beam.cell:.1f} "
        "detector cells of its own, which blurs the image. Align the views first."
    )
    certain = axis.shake > _HARMFUL * beam.resolution
    is_likely = axis.shake > _HARMFUL / 2 * beam.resolution
    return [Finding("shaking", message, certain)] if is_likely else []


def _check_grid(
    beam: Beam, sinogram: Sinogram, margin: float, axis_known: bool
) -> list[Finding]:
    """A ray that misses the grid must see nothing."""
    views = spread_over(len(sinogram.values))
    margin += beam.pixel + beam.cell / beam.magnification
    beside = abs(sinogram.values[views]) * beam.misses_grid(views, margin)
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


def _check_detector(sinogram: Sinogram) -> list[Finding]:
    """An object that overhangs the detector may overhang the grid unseen."""
    faint = 4 * sinogram.noise + _VISIBLE * max(sinogram.high, -sinogram.low)
    lit = (abs(sinogram.ends()[..., 0]) > faint).any(axis=1)
    if np.count_nonzero(lit) <= lit.size / 4:
        return []
    message = (
        "The object is wider than the detector, so it may reach outside the grid too. "
        "If it does, reconstruct on a larger grid that holds all of it, with the same "
        "detector, and crop the image."
    )
    return [Finding("truncated", message, False)]
