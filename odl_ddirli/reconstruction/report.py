"""A reconstruction's facts and verdict, as numbers, maps and words."""

import dataclasses
import math
from typing import Any

import numpy as np

from odl_ddirli.core.layout import Layout
from odl_ddirli.priors.prior import Prior
from odl_ddirli.reconstruction.doubt import Doubt
from odl_ddirli.reconstruction.measurement import Measurement
from odl_ddirli.reconstruction.misfit import Misfit
from odl_ddirli.reconstruction.problem import Problem
from odl_ddirli.reconstruction.run import Fit
from odl_ddirli.reconstruction.screening import Screened
from odl_ddirli.reconstruction.units import Units
from odl_ddirli.scans.diagnosis import Finding, diagnose
from odl_ddirli.scans.screening import Flaw
from odl_ddirli.solvers.result import Result, StopReason

_NAMED = 4  # Indices that a message lists.


def report(
    problem: Problem,
    measured: Measurement,
    fit: Fit,
    units: Units,
    doubt: Doubt | None,
) -> Result:
    """Return the result for one row."""
    noise, is_given = measured.noise, problem.deviations is not None
    misfit = Misfit.of(problem, measured, fit.residual)
    deviations = measured.white.deviations()[0]
    screened = measured.screened
    # Rays that miss the grid may be left out of the fit, but they show faults best.
    shown = np.where(screened.used[0] & np.isinf(deviations), noise.std[0], deviations)
    # Offsets taken off could hide that the axis is misplaced.
    findings = _findings(problem, screened.raw[0], shown, fit.residual)
    flaws = _flaws(problem.range, screened)
    fits = not (misfit.is_gross or any(f.certain for f in findings))
    parameters = {
        "noise_std": float(noise.std[0]),
        "noise_estimated": not is_given,
        "noise_level": float(noise.level()[0]),
        "tau": misfit.tau,
        "fits_data": fits,
        "model_error": misfit.model_error,
        "causes": [] if fits else [finding.cause for finding in findings],
        "weights": fit.weights.as_dict(),
        **flaws,
    }
    maps = {
        "noise_std": _shaped(problem.range, deviations),
        "whitened_residual": _shaped(problem.range, fit.residual / deviations)
        * math.sqrt(problem.range.reals_per_entry),
        "set_aside": _shaped(problem.range, screened.set_aside[0]) > 0,
    }
    if screened.offsets.any():
        maps["gain_offsets"] = _shaped(problem.range, screened.offsets[0])
    words = _on_the_fit(misfit, fits, findings) + _on_the_flaws(flaws)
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


def _flaws(layout: Layout, screened: Screened) -> dict[str, Any]:
    """Return the counts and the indices of what screening has found."""
    flaws = screened.flaws[0, :: layout.reals_per_entry].reshape(layout.shape or -1)

    def indices(found: np.ndarray) -> list[Any]:
        return (
            np.argwhere(found) if found.ndim > 1 else np.flatnonzero(found)
        ).tolist()

    offsets = screened.offsets[0][screened.used[0]]
    views = (flaws == Flaw.VIEW).reshape(len(flaws), -1).any(axis=1)
    return {
        "set_aside": int(np.count_nonzero(flaws >= Flaw.OUTLIER)),
        "outliers": indices(flaws == Flaw.OUTLIER),
        "bad_cells": indices(np.any(flaws == Flaw.CELL, axis=0)),
        "bad_views": indices(views),
        "uneven_cells": indices(np.any(flaws == Flaw.UNEVEN, axis=0)),
        "ring_level": float(np.sqrt(np.square(offsets, dtype=float).mean())),
    }


def _on_the_flaws(flaws: dict[str, Any]) -> list[str]:
    def named(key: str, noun: str) -> str:
        found = flaws[key]
        some = ", ".join(map(str, found[:_NAMED])) + ", ..." * (len(found) > _NAMED)
        return f"{len(found)} {noun}{'s' * (len(found) > 1)} ({some})"

    words = []
    nouns = {"outliers": "outlier", "bad_cells": "bad cell", "bad_views": "bad view"}
    if parts := [named(key, noun) for key, noun in nouns.items() if flaws[key]]:
        words.append(f"Screening left out {' and '.join(parts)}.")
    if flaws["ring_level"]:
        worst = f", above all in {named('uneven_cells', 'cell')}"
        words.append(f"Uneven gain was corrected{worst * bool(flaws['uneven_cells'])}.")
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
