"""A reconstruction's facts and verdict, as numbers, maps and words."""

import dataclasses

import numpy as np

from odl_ddirli.core.layout import Layout
from odl_ddirli.priors.prior import Prior
from odl_ddirli.reconstruction.doubt import Doubt
from odl_ddirli.reconstruction.measurement import Measurement
from odl_ddirli.reconstruction.misfit import Misfit
from odl_ddirli.reconstruction.problem import Problem
from odl_ddirli.reconstruction.run import Fit
from odl_ddirli.reconstruction.units import Units
from odl_ddirli.solvers.result import Result, StopReason
from odl_ddirli.tomo import Finding, diagnose


def report(
    problem: Problem,
    measured: Measurement,
    fit: Fit,
    units: Units,
    doubt: Doubt | None,
) -> Result:
    """Return the result for one row."""
    noise, is_given = measured.noise, problem.deviations is not None
    misfit = Misfit.of(measured, fit.residual)
    deviations = measured.white.deviations()[0]
    findings = _findings(problem, measured.data[0], deviations, fit.residual)
    fits = not (misfit.is_gross(is_given) or any(f.certain for f in findings))
    parameters = {
        "noise_std": float(noise.std[0]),
        "noise_estimated": not is_given,
        "noise_level": float(noise.level()[0]),
        "tau": misfit.tau,
        "fits_data": fits,
        "model_error": misfit.model_error,
        "causes": [] if fits else [finding.cause for finding in findings],
        "weights": fit.weights.as_dict(),
    }
    maps = {
        "noise_std": _shaped(problem.range, deviations),
        "whitened_residual": _shaped(problem.range, fit.residual / deviations),
    }
    words = _on_the_fit(misfit, fits, is_given, findings)
    if isinstance(problem.prior, Prior):
        trust = doubt.trust if doubt else 1.0
        parameters |= {"prior_trust": trust, "prior_gain": units.gain}
        words += _on_the_prior(doubt, units)
        if doubt:
            maps["prior_trust"] = _shaped(problem.domain, doubt.local_trust)
    if fit.result.stop_reason == StopReason.DIVERGED:
        words.append("The iteration diverged; check the adjoint of `op`.")
    if fit.result.stop_reason == StopReason.CALLBACK:
        words.insert(0, "The callback asked to stop, so the image is unfinished.")

    residuals = fit.result.residuals.copy()
    size = problem.range.norm(noise.whiten(fit.residual[None]))[0]
    residuals[fit.result.selected_iteration] = size
    facts = {"residuals": residuals, "parameters": parameters, "maps": maps}
    return dataclasses.replace(fit.result, message=" ".join(words), **facts)  # type: ignore[arg-type]


def needs_attention(result: Result) -> bool:
    facts = result.parameters
    return result.stop_reason != StopReason.CALLBACK and (
        result.stop_reason in (StopReason.DIVERGED, StopReason.FAILED)
        or not facts["fits_data"]
        or facts.get("prior_trust", 1) < 0.5
    )


def _shaped(layout: Layout, row: np.ndarray) -> np.ndarray:
    """Return one real number for each entry, flat if the space's parts differ."""
    if layout.is_complex:
        row = np.hypot(row[::2], row[1::2]) / np.sqrt(2)
    return row.reshape(layout.shape or -1)


def _findings(problem: Problem, *rows: np.ndarray) -> list[Finding]:
    layout = problem.range
    if layout.shape is None or layout.is_complex:
        return []
    return diagnose(problem.op, *(row.reshape(layout.shape) for row in rows))


def _on_the_fit(
    misfit: Misfit, fits: bool, is_given: bool, findings: list[Finding]
) -> list[str]:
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
    if findings:
        return words + [finding.message for finding in findings]
    if is_given and misfit.is_white:
        return [
            *words,
            "It is white, so `noise_std` is too small; raise it or leave it out.",
        ]
    return [*words, "It has structure, so check `op` and `bounds` against the data."]


def _on_the_prior(doubt: Doubt | None, units: Units) -> list[str]:
    words, trust = [], doubt.trust if doubt else 1.0
    if doubt and doubt.turn:
        words.append(
            "The prior's training images lie in another orientation than the result, "
            f"so the prior was turned. Learn it from {doubt.turn}; ODL's images are "
            "[x, y], not [row, column]."
        )
    if trust == 1 and doubt and doubt.local_trust.min() < 1:
        words.append(
            "Some spots stand out more than any in the prior's held-out images, so "
            "total variation replaced the prior there; see plot_diagnostics."
        )
    if trust < 1:
        words.append(
            "The object is unlike the prior's training images, so total variation "
            f"replaced the prior by {1 - trust:.0%}."
        )
    if units.zero:
        words.append(
            "The prior's training images are in Hounsfield units, so they were "
            f"converted to attenuation, with water at {-units.zero * units.gain:.3g}; "
            "load_images(..., mu_water=...) does that exactly."
        )
    elif units.gain != 1:
        words.append(
            f"The prior was scaled by {units.gain:.2g} to suit the data; training "
            "images in the units of the result would do better."
        )
    return words
