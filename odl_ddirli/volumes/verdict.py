"""What to tell the user about a volume as a whole."""

import contextlib

import numpy as np

from odl_ddirli.reconstruction.fitting.problem import Problem
from odl_ddirli.reconstruction.pipeline import causes
from odl_ddirli.reconstruction.report import needs_attention
from odl_ddirli.scans.axis import find_detector_offset
from odl_ddirli.solvers.result import Result, StopReason
from odl_ddirli.volumes.slices import Slices

_SURVEYED, _LISTED = 7, 20
_AXIS_CAUSES = {"axis", "ignored offset"}


def on_the_axis(problem: Problem, slices: Slices) -> str | None:
    """Return a warning if slices from all over the stack put the axis elsewhere."""
    shape, count = problem.range.shape, min(len(slices), _SURVEYED)
    if shape is None or len(shape) != 2 or problem.range.is_complex:
        return None
    scans, misplaced = {}, 0
    for index in ((2 * k + 1) * len(slices) // (2 * count) for k in range(count)):
        for data, used, _ in slices.read(index, 1).slices:
            given = np.ones(data.shape, bool) if used is None else used
            scans[index] = np.ma.array(data, mask=~given).reshape(shape)
            findings = causes(problem.with_noise(None), data, given)
            misplaced += any(f.certain and f.cause in _AXIS_CAUSES for f in findings)
    offsets = {}
    for index, scan in scans.items() if misplaced else ():
        with contextlib.suppress(ValueError):  # A blank slice does not show the axis.
            offsets[index] = find_detector_offset(problem.op, scan)
    if not 0 < len(offsets) <= 2 * misplaced:
        return None

    cell = float(problem.op.range.partition.cell_sides[-1])
    decimals = max(0, int(np.ceil(-np.log10(0.02 * cell))))
    rounded = {
        index: round(offset, decimals) + 0.0 for index, offset in offsets.items()
    }
    middle = round(float(np.median(list(offsets.values()))), decimals) + 0.0
    words = (
        "The rotation axis of this volume is not where the operator has it. Make the "
        f"operator with `ray_transform(..., detector_offset={middle:g})`."
    )
    if np.ptp(list(offsets.values())) > cell:
        listed = ", ".join(f"{o:g} in slice {index}" for index, o in rounded.items())
        words += (
            f" The offset varies ({listed}), so the axis may be tilted; then give "
            "each part of the stack its own operator."
        )
    return words


def on_the_slices(results: list[Result], axis_is_told: bool) -> list[str]:
    """Return a warning for the slices that failed, and one for the doubtful ones."""
    failed, doubtful = [], []
    for index, result in enumerate(results):
        named = set(result.parameters.get("causes", ()))
        is_told = axis_is_told and named and named <= _AXIS_CAUSES
        if result.stop_reason == StopReason.FAILED:
            failed.append(index)
        elif needs_attention(result) and not is_told:
            doubtful.append(index)
    return [
        f"{len(indices)} of {len(results)} slices {verdict}: "
        + ", ".join(map(str, indices[:_LISTED]))
        + ", ..." * (len(indices) > _LISTED)
        + f". Slice {indices[0]}: {results[indices[0]].message}"
        for indices, verdict in ((failed, "failed"), (doubtful, "need attention"))
        if indices
    ]
