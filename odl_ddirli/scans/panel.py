"""The level planes of a 3-D scan, and the axis and tilt that they agree on."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from odl_ddirli.scans.beam import Beam
from odl_ddirli.scans.consistency import Axis, locate_axis
from odl_ddirli.scans.sinogram import Sinogram, median_of_known

#: Returns some detector rows of all views, with NaN where nothing is known.
ReadRows = Callable[[range], np.ndarray]

_PLANES, _PASSES = 9, 3
# A plane is the median of this part of the rows.
_THICKNESS = 1 / 40


class Tilt(NamedTuple):
    """The detector's turn in its own plane, in radians, and the axis with that turn."""

    angle: float
    error: float
    axis: Axis


def level_plane(
    beam: Beam, read: ReadRows, above: int = 0, thickness: int = 1
) -> tuple[Beam, np.ndarray]:
    """Return the beam and the sinogram so many rows ``above`` the source's plane."""
    assert beam.panel is not None
    row, count, height, tilt = beam.panel
    rise = -beam.cell * math.sin(tilt) / height
    line = row + above + rise * (np.arange(beam.cells) - (beam.cells - 1) / 2)
    rows = (
        (line if tilt else np.rint(line))[:, None]
        + np.arange(thickness)
        - thickness // 2
    )
    rows = rows.clip(0, count - 1)
    ends = np.array([np.floor(rows), np.ceil(rows)], int)
    band = read(range(ends.min(), ends.max() + 1))
    low, high = (np.take_along_axis(band, end[None] - ends.min(), 2) for end in ends)
    plane = median_of_known(low + (rows - ends[0]) * (high - low), axis=2)
    return beam.with_offset(beam.offset - above * height * math.sin(tilt)), plane


def plane_heights(beam: Beam) -> list[int]:
    """Return rows above the source's plane, from all over the detector."""
    assert beam.panel is not None
    rows = (np.arange(_PLANES) + 0.5) * beam.panel.rows / _PLANES - 0.5
    return sorted(set(np.rint(rows - beam.panel.row).astype(int).tolist()), key=abs)


def sinogram_at(beam: Beam, read: ReadRows, above: int) -> tuple[Beam, Sinogram | None]:
    """Return a thick plane without the air's level; None if it shows too little."""
    assert beam.panel is not None
    own, plane = level_plane(
        beam, read, above, math.ceil(_THICKNESS * beam.panel.rows) | 1
    )
    sinogram = Sinogram.of(plane)
    if sinogram is not None and (air := sinogram.air()) is not None:
        sinogram = sinogram._replace(values=sinogram.values - air)
    return own, sinogram


def find_tilt(beam: Beam, read: ReadRows) -> Tilt | None:
    """Fit a line to where each plane sees the axis; None if under three show it."""
    found = None
    for _ in range(_PASSES):
        panel = beam.panel
        assert panel is not None
        if (line := _axis_line(beam, read)) is None:
            break
        (shift, slope), (error, slope_error) = line
        tilt = math.asin(np.clip(math.sin(panel.tilt) - slope, -0.9, 0.9))
        found = Tilt(tilt, slope_error, Axis(beam.offset + shift, error, np.nan))
        # Planes that were cut askew must be cut again.
        if abs(slope) * beam.cells * beam.cell < abs(panel.row_height):
            break
        beam = dataclasses.replace(
            beam,
            offset=found.axis.offset,
            cell=beam.cell * math.cos(panel.tilt) / math.cos(tilt),
            panel=panel._replace(tilt=tilt),
        )
    return found


def _axis_line(beam: Beam, read: ReadRows) -> tuple[list[float], list[float]] | None:
    """Return the missing offset at the height 0 and its slope, and their errors."""
    assert beam.panel is not None
    points = []
    for above in plane_heights(beam):
        own, sinogram = sinogram_at(beam, read, above)
        if sinogram and (axis := locate_axis(own, sinogram)).error < 2 * beam.cell:
            points.append(
                (above * beam.panel.row_height, axis.offset - own.offset, axis.error)
            )
    if len(points) < 3:
        return None
    heights, shifts, errors = np.transpose(points)
    design, doubts = np.array([np.ones(len(points)), heights]).T, errors
    for _ in range(8):
        solve = np.linalg.pinv(design / doubts[:, None])
        line = solve @ (shifts / doubts)
        # Away from the source's plane, opposite rays only nearly agree.
        doubts = np.hypot(errors, shifts - design @ line)
    scatter = np.sum(((shifts - design @ line) / doubts) ** 2) / (len(points) - 2)
    spread = np.linalg.norm(solve, axis=1) * math.sqrt(1 + scatter)
    return line.tolist(), spread.tolist()
