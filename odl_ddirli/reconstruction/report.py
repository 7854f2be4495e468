"""A reconstruction's facts and verdict, as numbers, maps and words."""

import dataclasses
import math
from typing import Any

import numpy as np

from odl_ddirli.core.layout import Layout
from odl_ddirli.reconstruction.choice import Choice
from odl_ddirli.reconstruction.fitting.misfit import Misfit
from odl_ddirli.reconstruction.fitting.run import Fit
from odl_ddirli.reconstruction.judge import Judge
from odl_ddirli.scans.diagnosis import Finding
from odl_ddirli.solvers.result import Result, StopReason

_TRUSTED = 0.5
_NAMED = 4  # Indices that a message lists.


def report(choice: Choice, fit: Fit, findings: list[Finding]) -> Result:
    """Return the result for one row."""
    measured, problem = choice.measured, choice.measured.problem
    noise, misfit = measured.noise(), Misfit.of(measured, fit.fitted)
    deviations, residual = noise.deviations()[0], fit.fitted - measured.data
    faults = measured.faults.summary()
    mended = {"background": faults["drift_level"], "truncated": measured.is_cropped}
    findings = [finding for finding in findings if not mended.get(finding.cause)]
    findings = [finding for finding in findings if finding.certain] or findings
    fits = not (misfit.is_gross or any(f.certain for f in findings))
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
        "held_out_error": Judge(measured).error(choice.prediction),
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
    words = _on_the_fit(misfit, fits, findings) + _on_the_faults(faults)
    if measured.is_cropped and not problem.scan:
        words.append(
            "The scene goes on beyond the frame, which `op` does not allow for. That "
            "part was fitted too and is not shown; the border is less certain."
        )
    elif measured.is_cropped:
        words.append(
            "The object reaches beyond the grid. That part was fitted coarsely and is "
            "not shown; where the detector misses it, the image's level is uncertain."
        )
    if problem.prior is not None:
        parameters["prior_trust"] = choice.trust
        parameters["prior_gain"] = choice.reading.gain
        parameters["unlike_prior"] = choice.is_unlike
        words += _on_the_prior(choice)
        trust = np.full(problem.domain.size, choice.trust, np.float32)
        trust *= 1 if choice.reading.spots is None else 1 - choice.reading.spots
        maps["prior_trust"] = _shaped(problem.domain, trust)
    if fit.result.stop_reason == StopReason.DIVERGED:
        words.append("The iteration diverged; check the adjoint of `op`.")
    if not parameters["settled"]:
        words.append("The image had not settled; pass it as `x0` to go on.")
    if fit.result.stop_reason == StopReason.CALLBACK:
        words.insert(0, "The callback asked to stop, so the image is unfinished.")

    residuals = fit.result.residuals.copy()
    size = problem.range.norm(noise.whiten(residual[None]))[0]
    residuals[fit.result.selected_iteration] = size
    facts = {"residuals": residuals, "parameters": parameters, "maps": maps}
    return dataclasses.replace(fit.result, message=" ".join(words), **facts)  # type: ignore[arg-type]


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


def _on_the_faults(faults: dict[str, Any]) -> list[str]:
    def named(key: str, noun: str) -> str:
        found = faults[key]
        some = ", ".join(map(str, found[:_NAMED])) + ", ..." * (len(found) > _NAMED)
        return f"{len(found)} {noun}{'s' * (len(found) > 1)} ({some})"

    words = []
    nouns = {"outliers": "outlier", "bad_cells": "bad cell", "bad_views": "bad view"}
    if parts := [named(key, noun) for key, noun in nouns.items() if faults[key]]:
        words.append(f"Screening left out {' and '.join(parts)}.")
    if faults["ring_level"]:
        worst = f", above all in {named('uneven_cells', 'cell')}"
        words.append(
            f"Uneven gain was corrected{worst * bool(faults['uneven_cells'])}."
        )
    if faults["doubtful_cells"]:
        words.append(
            f"A stripe in {named('doubtful_cells', 'cell')} was kept, since a thin "
            "wire or wall would look the same. If there is none, mask the stripe; if "
            "there is, a finer grid shows it better."
        )
    if faults["drift_level"]:
        words.append(
            "The beam is not as bright as in the flat field, or drifts; offsets of "
            f"about {faults['drift_level']:.2g} were subtracted."
        )
    return words


def _on_the_fit(misfit: Misfit, fits: bool, findings: list[Finding]) -> list[str]:
    size = f"{misfit.times_noise:.3g} times the noise level"
    if fits and misfit.is_noise:
        return ["The data are fitted to the noise level."]
    if fits:
        share = f"{misfit.model_error:.1%} of the data"
        return [f"The data are fitted up to a model error of {share}: {size}."]
    words = [
        "The data are NOT fitted"
        + ("." if misfit.is_noise else f": the residual is {size}.")
    ]
    words += [finding.message for finding in findings]
    if any(finding.certain for finding in findings):
        return words
    if misfit.is_given and misfit.is_white:
        return [
            *words,
            "It is white, so `noise_std` is too small; raise it or leave it out.",
        ]
    if misfit.is_fine:
        cure = "use a finer grid, and check that `bounds` cut off no peaks"
        return [*words, f"Most of it is fine detail, so {cure}."]
    return [*words, "It has structure, so check `op` and `bounds` against the data."]


def _on_the_prior(choice: Choice) -> list[str]:
    words, (gain, zero, turn, spots, phase_width) = [], choice.reading
    if choice.trust < 1:
        words.append(
            "The object is unlike the prior. "
            * choice.is_unlike
            + f"The default takes {1 - choice.trust:.0%} of the prior's place, "
            "which predicts held-out data better."
            + " It starts from the prior's estimate."
            * (choice.default.x0 is not None)
        )
    if not choice.trust:
        return words
    if phase_width:
        words.append("The prior describes the magnitude, under a smooth phase.")
    if spots is not None:
        words.append(
            "Some spots stand out more than any in the prior's held-out images, so "
            "total variation replaced the prior there; see plot_diagnostics."
        )
    if turn:
        words.append(
            "The prior's training images lie in another orientation than the result, "
            f"so the prior was turned. Learn it from {turn}; ODL's images are "
            "[x, y], not [row, column]."
        )
    if zero:
        words.append(
            "The prior's training images are in Hounsfield units, so they were "
            f"converted to attenuation, with water at {-zero * gain:.3g}; "
            "load_images(..., mu_water=...) does that exactly."
        )
    elif gain != 1:
        words.append(
            f"The prior was scaled by {gain:.2g} to suit the data; training "
            "images in the units of the result would do better."
        )
    return words
