"""A reconstruction's verdict in words."""

from typing import Any

from odl_ddirli.reconstruction.fitting.misfit import Misfit
from odl_ddirli.reconstruction.fitting.readings import Reading
from odl_ddirli.scans.diagnosis import Finding
from odl_ddirli.solvers.result import StopReason

_NAMED = 4  # Indices that a message lists.
BEYOND_THE_GRID = (
    "The object reaches beyond the grid. That part was fitted coarsely and is not "
    "shown; where the detector misses it, the image's level is uncertain."
)


def verdict(
    misfit: Misfit, findings: list[Finding], faults: dict[str, Any], is_cropped: bool
) -> tuple[list[Finding], bool]:
    """Return the findings that the run has not mended, and whether the data fit."""
    mended = {"background": faults["drift_level"], "truncated": is_cropped}
    findings = [finding for finding in findings if not mended.get(finding.cause)]
    findings = [finding for finding in findings if finding.certain] or findings
    return findings, not (misfit.is_gross or any(f.certain for f in findings))


def message(words: list[str], reason: StopReason) -> str:
    if reason == StopReason.DIVERGED:
        words = [*words, "The iteration diverged; check the adjoint of `op`."]
    if reason == StopReason.MAX_ITERATIONS:
        words = [*words, "The image had not settled; pass it as `x0` to go on."]
    if reason == StopReason.CALLBACK:
        words = ["The callback asked to stop, so the image is unfinished.", *words]
    return " ".join(words)


def on_the_faults(faults: dict[str, Any]) -> list[str]:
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


def on_the_fit(misfit: Misfit, fits: bool, findings: list[Finding]) -> list[str]:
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


def on_the_prior(
    trust: float, reading: Reading, is_unlike: bool, lends_start: bool = False
) -> list[str]:
    words, (gain, zero, turn, spots, phase_width) = [], reading
    if trust < 1:
        words.append(
            "The object is unlike the prior. "
            * is_unlike
            + f"The default takes {1 - trust:.0%} of the prior's place, "
            "which predicts held-out data better."
            + " It starts from the prior's estimate."
            * lends_start
        )
    if not trust:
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
