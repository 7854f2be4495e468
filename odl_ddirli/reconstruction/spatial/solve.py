"""From a 3-D scan to its volume: causes, survey, choice, one run and the report."""

from collections.abc import Callable
from typing import Any

import numpy as np
import odl

from odl_ddirli.core.layout import Layout
from odl_ddirli.noise.model import Noise
from odl_ddirli.reconstruction.fitting.misfit import Misfit
from odl_ddirli.reconstruction.fitting.run import blend
from odl_ddirli.reconstruction.spatial.choice import Decision
from odl_ddirli.reconstruction.spatial.fit import ROUGH, VolumeFit
from odl_ddirli.reconstruction.spatial.piece import Piece
from odl_ddirli.reconstruction.spatial.problem import VolumeProblem
from odl_ddirli.reconstruction.spatial.screening import Screen
from odl_ddirli.reconstruction.spatial.source import Source
from odl_ddirli.scans.diagnosis import Finding, diagnose_rows
from odl_ddirli.solvers.loop.state import State
from odl_ddirli.solvers.result import Result

# Samples on which the misfit is judged.
_JUDGED = 2**20


def volume_causes(problem: VolumeProblem, source: Source) -> list[Finding]:
    """Return what the data alone show to be wrong with the scan."""

    def read(rows: range) -> list[np.ndarray]:
        data, given, stated = source.read(range(source.shape[0]), rows)
        return [data, np.where(given, 0 if stated is None else stated, np.inf)]

    return diagnose_rows(problem.op, read, problem.is_positive)


def solve_piece(
    piece: Piece,
    decision: Decision,
    keeps_maps: bool = False,
    show: Callable[[np.ndarray], bool] | None = None,
) -> Result:
    """Return the core slices as ``x``, with the facts of their fit.

    ``show`` is given them after each step, and returns whether to stop.
    """
    fit, core = piece.fit(decision.variances, is_trial=False), piece.window.inside
    screen, flat, trust = Screen(piece, fit), None, decision.trust

    def blended() -> np.ndarray:
        return fit.image if flat is None else blend(fit.image, flat, trust)

    def observe(state: State) -> None:
        state.stop_requested = bool(show and show(blended()[..., core]))

    watching, (tv, scales) = (
        [observe] if show else [],
        (decision.weights.tv, decision.scales),
    )
    assert tv is not None
    fit.flatten(tv, scales, ROUGH, watching)
    while screen.look():
        fit.flatten(tv, scales, ROUGH, watching)
    fit.flatten(tv, scales, watching=watching)
    reason = fit.runs[-1].stop_reason
    if decision.prior and trust and not fit.is_stopped:
        flat = fit.image.copy() if trust < 1 else None
        fit.apply_prior(
            decision.prior, decision.reading, decision.weights, scales, watching
        )
        reason = fit.runs[-1].stop_reason if fit.is_stopped or trust == 1 else reason
    image, term, runs = blended(), fit.term, fit.runs
    fit.release()
    fitted = term.project(image, slice(None))
    facts = screen.summary() | {"calls": term.calls * term.data.size}
    facts |= _verdict(piece, fit, fitted, decision.white)
    residuals = np.concatenate(
        [runs[0].residuals[1:2], *(r.residuals[1:] for r in runs)]
    )
    steps = sum(run.iterations for run in runs)
    maps = _maps(piece, fit, screen, fitted, decision.white) if keeps_maps else {}
    x = np.ascontiguousarray(image[..., core])
    return Result(x, steps, reason, "", steps, residuals, parameters=facts, maps=maps)


def _deviations(piece: Piece, fit: VolumeFit, white: float, views: Any) -> np.ndarray:
    """Return the noise as it was given or found; infinite where nothing is used."""
    term, stated = fit.term, piece.samples.deviations
    with np.errstate(divide="ignore"):
        deviations = np.reciprocal(term.scale[views])
    if stated is None:
        deviations *= white
    elif stated.any():
        deviations[...] = np.broadcast_to(stated, term.data.shape)[views]
    deviations[~term.used[views]] = np.inf
    return deviations


def _verdict(
    piece: Piece, fit: VolumeFit, fitted: np.ndarray, white: float
) -> dict[str, Any]:
    views = slice(None, None, 1 + fitted.size // _JUDGED)
    deviations = _deviations(piece, fit, white, views)
    if np.isinf(deviations).all():
        return {"misfit": [0.0, 1.0, 0.0, False, False, False], "noise_std": 0.0}
    layout = Layout(odl.rn(deviations.shape, dtype=deviations.dtype))
    reported = float(Noise.of(layout, deviations.reshape(1, -1)).std[0])
    # The run allowed for all that is white in its errors, whatever noise was given.
    with np.errstate(divide="ignore"):
        allowed = np.maximum(deviations, white / fit.term.scale[views])
    noise = Noise.of(layout, allowed.reshape(1, -1))
    rows = fitted[views].ravel(), (fit.term.data[views] * fit.term.used[views]).ravel()
    misfit = Misfit.between(*rows, noise, False, piece.scan)
    return {"misfit": list(misfit), "noise_std": reported}


def _maps(
    piece: Piece, fit: VolumeFit, screen: Screen, fitted: np.ndarray, white: float
) -> dict[str, np.ndarray]:
    """Return the maps on the window's rays. They take the place of the fit's arrays."""
    term = fit.term
    set_aside = (term.scale > 0) & ~term.used
    for view in range(len(fitted)):
        term.scale[view] = _deviations(piece, fit, white, view)
    fitted -= term.data
    fitted /= term.scale
    maps = {
        "noise_std": term.scale,
        "whitened_residual": fitted,
        "set_aside": set_aside,
    }
    if screen.of_cells.any() or screen.of_views.any() or piece.air is not None:
        term.data[...] = 0 if piece.air is None else piece.air
        term.data += screen.of_cells
        term.data += screen.of_views
        maps["gain_offsets"] = term.data
    return maps
