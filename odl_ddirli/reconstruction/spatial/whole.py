"""A volume solved in one piece, and the report on one or on many."""

import dataclasses
import math
from typing import Any

import numpy as np

from odl_ddirli.core.aliases import Hook
from odl_ddirli.core.running.threads import serial_blas
from odl_ddirli.reconstruction import wording
from odl_ddirli.reconstruction.fitting.misfit import Misfit
from odl_ddirli.reconstruction.spatial.choice import Decision, decide
from odl_ddirli.reconstruction.spatial.memory import whole_window
from odl_ddirli.reconstruction.spatial.piece import Piece
from odl_ddirli.reconstruction.spatial.problem import VolumeProblem
from odl_ddirli.reconstruction.spatial.screening import LISTS, distinct
from odl_ddirli.reconstruction.spatial.solve import solve_piece
from odl_ddirli.reconstruction.spatial.source import Source
from odl_ddirli.reconstruction.spatial.survey import Survey, survey
from odl_ddirli.scans.diagnosis import Finding
from odl_ddirli.solvers.loop.observers import asks_to_stop
from odl_ddirli.solvers.result import Result, StopReason


def solve_whole(
    problem: VolumeProblem,
    source: Source,
    findings: list[Finding],
    callback: Hook | None = None,
) -> Result:
    """Return the result, with ``x`` as an array."""

    def show(volume: np.ndarray) -> bool:
        assert callback is not None
        return asks_to_stop(callback, problem.domain.element(volume.ravel()))

    rays = problem.rays
    with serial_blas():
        seen = survey(problem, source)
        window = whole_window(problem, seen.occupied)
        decision = decide(problem, source, seen)
        piece = Piece.of(problem, source, seen, window)
        solved = solve_piece(piece, decision, True, callback and show)
    maps = {}
    for name, values in solved.maps.items():
        if values.shape != rays.data_shape:
            whole = np.full(
                rays.data_shape, np.inf if name == "noise_std" else 0, values.dtype
            )
            whole[
                window.views.start : window.views.stop,
                :,
                window.rows.start : window.rows.stop,
            ] = values
            values = whole
        maps[name] = values
    if problem.prior is not None:
        maps["prior_trust"] = np.broadcast_to(
            np.float32(decision.trust), rays.volume_shape
        )
    result = report(problem, source, seen, decision, findings, [solved])
    return dataclasses.replace(result, x=solved.x, maps=maps)


def report(
    problem: VolumeProblem,
    source: Source,
    seen: Survey,
    decision: Decision,
    findings: list[Finding],
    pieces: list[Result],
) -> Result:
    """Sum the pieces up. The one that fits worst, or settles last, speaks for all."""

    def each(name: str) -> list[Any]:
        return [piece.parameters[name] for piece in pieces]

    misfits = [Misfit(*values) for values in each("misfit")]
    misfit = max(misfits, key=lambda own: (own.is_gross, own.times_noise))
    last = max(
        pieces, key=lambda r: (r.stop_reason != StopReason.STAGNATION, r.iterations)
    )
    faults: dict[str, Any] = {name: distinct(sum(each(name), [])) for name in LISTS}
    faults |= {name: max(each(name)) for name in ("ring_level", "drift_level")}
    faults["set_aside"] = sum(each("set_aside"))
    is_tall = len(seen.occupied) > problem.rays.volume_shape[2] + 2
    findings, fits = wording.verdict(misfit, findings, faults, seen.is_wide)
    noise = float(np.median(each("noise_std")))
    unit = math.sqrt(problem.range.mean_weight)
    parameters = {
        "noise_std": noise,
        "noise_estimated": not source.has_noise,
        "counts": False,
        "noise_level": noise * unit * math.sqrt(problem.range.size),
        "tau": misfit.tau,
        "fits_data": fits,
        "model_error": misfit.model_error,
        "causes": [] if fits else [finding.cause for finding in findings],
        "weights": decision.weights.as_dict(),
        "held_out_error": decision.held_out_error,
        "settled": last.stop_reason != StopReason.MAX_ITERATIONS,
        "calls": round(decision.calls + sum(each("calls")) / problem.range.size),
        **faults,
    }
    words = wording.on_the_fit(misfit, fits, findings) + wording.on_the_faults(faults)
    if seen.is_wide:
        words.append(wording.BEYOND_THE_GRID)
    if is_tall:
        words.append(
            "The object goes on above or below the grid. That part was fitted too and "
            "is not shown."
        )
    if problem.prior is not None:
        parameters["prior_trust"] = decision.trust
        parameters["prior_gain"] = decision.reading.gain
        parameters["unlike_prior"] = decision.is_unlike
        words += wording.on_the_prior(
            decision.trust, decision.reading, decision.is_unlike
        )
    # A sweep sees whitened residuals, of the iterate on its way.
    residuals = last.residuals * (noise * unit)
    residuals[-1] = misfit.times_noise * parameters["noise_level"]
    message = wording.message(words, last.stop_reason)
    facts = {"residuals": residuals, "parameters": parameters, "maps": {}}
    return dataclasses.replace(last, x=None, message=message, **facts)
