"""A reconstruction's facts and verdict, as numbers, maps and words."""

import dataclasses
import math

import numpy as np

from odl_ddirli.core.layout import Layout
from odl_ddirli.reconstruction import wording
from odl_ddirli.reconstruction.choice import Choice
from odl_ddirli.reconstruction.fitting.misfit import Misfit
from odl_ddirli.reconstruction.fitting.run import Fit
from odl_ddirli.reconstruction.judge import Judge
from odl_ddirli.scans.diagnosis import Finding
from odl_ddirli.solvers.result import Result, StopReason

_TRUSTED = 0.5


def report(choice: Choice, fit: Fit, findings: list[Finding]) -> Result:
    """Return the result for one row."""
    measured, problem = choice.measured, choice.measured.problem
    noise, misfit = measured.noise(), Misfit.of(measured, fit.fitted)
    deviations, residual = noise.deviations()[0], fit.fitted - measured.data
    faults = measured.faults.summary()
    findings, fits = wording.verdict(misfit, findings, faults, measured.is_cropped)
    parameters = {
        "noise_std": float(noise.std[0]) * measured.allowance,
        "noise_estimated": measured.is_estimated,
        "counts": measured.has_counts,
        "noise_level": float(noise.level()[0]) * measured.allowance,
        "tau": misfit.tau,
        "fits_data": fits,
        "model_error": misfit.model_error,
        "causes": [] if fits else [finding.cause for finding in findings],
        "weights": choice.weights.as_dict(),
        "held_out_error": Judge.of(measured).error(choice.prediction),
        "settled": fit.result.stop_reason != StopReason.MAX_ITERATIONS,
        "calls": problem.calls,
        **faults,
    }
    maps = {
        "noise_std": _shaped(problem.range, deviations),
        "whitened_residual": _shaped(problem.range, residual / deviations)
        * math.sqrt(problem.range.reals_per_entry),
        "set_aside": _shaped(problem.range, measured.faults.left_out) > 0,
    }
    if np.any(offsets := measured.faults.offsets):
        maps["gain_offsets"] = _shaped(problem.range, offsets)
    words = wording.on_the_fit(misfit, fits, findings) + wording.on_the_faults(faults)
    if measured.is_cropped and not problem.scan:
        words.append(
            "The scene goes on beyond the frame, which `op` does not allow for. That "
            "part was fitted too and is not shown; the border is less certain."
        )
    elif measured.is_cropped:
        words.append(wording.BEYOND_THE_GRID)
    if problem.prior is not None:
        parameters["prior_trust"] = choice.trust
        parameters["prior_gain"] = choice.reading.gain
        parameters["unlike_prior"] = choice.is_unlike
        lends = choice.default.x0 is not None
        words += wording.on_the_prior(
            choice.trust, choice.reading, choice.is_unlike, lends
        )
        trust = np.full(problem.domain.size, choice.trust, np.float32)
        trust *= 1 if choice.reading.spots is None else 1 - choice.reading.spots
        maps["prior_trust"] = _shaped(problem.domain, trust)
    message = wording.message(words, fit.result.stop_reason)

    residuals = fit.result.residuals.copy()
    size = problem.range.norm(noise.whiten(residual[None]))[0]
    residuals[fit.result.selected_iteration] = size
    facts = {"residuals": residuals, "parameters": parameters, "maps": maps}
    return dataclasses.replace(fit.result, message=message, **facts)  # type: ignore[arg-type]


def early_warning(findings: list[Finding]) -> str | None:
    """Return the causes that the data prove before any run, and that no run mends."""
    proven = [f.message for f in findings if f.certain and f.cause != "background"]
    return (
        " ".join(["The data are NOT fitted by this operator.", *proven])
        if proven
        else None
    )


def needs_attention(result: Result, is_told: bool = False) -> bool:
    """``is_told`` says that the user knows already why the data are not fitted."""
    facts = result.parameters
    return result.stop_reason != StopReason.CALLBACK and (
        result.stop_reason in (StopReason.DIVERGED, StopReason.FAILED)
        or not facts.get("settled", True)
        or not (is_told or facts["fits_data"])
        or bool(facts.get("doubtful_cells"))
        or facts.get("unlike_prior", facts.get("prior_trust", 1) < _TRUSTED)
    )


def _shaped(layout: Layout, row: np.ndarray) -> np.ndarray:
    """Return one real number for each entry, flat if the space's parts differ."""
    if layout.is_complex:
        row = np.hypot(row[::2], row[1::2]) / np.sqrt(2)
    return row.reshape(layout.shape or -1)
