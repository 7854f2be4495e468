"""From rows of data to results: causes, noise, choice, run and report."""

import copy
import dataclasses
from collections.abc import Sequence

import numpy as np

from odl_ddirli.core.running.threads import serial_blas
from odl_ddirli.reconstruction.border import fit_beyond_frame
from odl_ddirli.reconstruction.choice import Choice, choose
from odl_ddirli.reconstruction.fitting.candidates import Kind
from odl_ddirli.reconstruction.fitting.measurement import Measurement
from odl_ddirli.reconstruction.fitting.problem import Problem
from odl_ddirli.reconstruction.fitting.run import Fit, blend, fit_each
from odl_ddirli.reconstruction.outside import fit_outside
from odl_ddirli.reconstruction.report import report
from odl_ddirli.scans.diagnosis import Finding, diagnose
from odl_ddirli.solvers.loop.iteration import Observer
from odl_ddirli.solvers.loop.state import State
from odl_ddirli.solvers.result import Result


def solve(
    problem: Problem,
    data: np.ndarray,
    used: np.ndarray,
    watching: Sequence[Observer] = (),
    findings: list[list[Finding]] | None = None,
) -> list[Result]:
    """Return a result for each row, with ``x`` as a row. Only ``used`` data count.

    ``findings`` are each row's `causes`, if they are known.
    """
    problems = [problem.of_row(row) for row in range(len(data))]
    with serial_blas():
        findings = findings or list(map(causes, problems, data, used))
        choices = choose(list(map(_measure, problems, data, used, findings)))
        return list(map(report, choices, _run(choices, watching), findings))


def causes(problem: Problem, data: np.ndarray, used: np.ndarray) -> list[Finding]:
    """Return what the data alone show to be wrong with a scan."""
    if (shape := problem.range.shape) is None or problem.range.is_complex:
        return []
    std = np.where(
        used, 0 if problem.deviations is None else problem.deviations, np.inf
    )
    arrays = data.reshape(shape), std.reshape(shape)
    with serial_blas():
        return diagnose(problem.op, *arrays, problem.is_positive)


def _measure(
    problem: Problem, data: np.ndarray, used: np.ndarray, findings: list[Finding]
) -> Measurement:
    row = Measurement(problem, data, problem.measured(data, used))
    proven = {finding.cause for finding in findings if finding.certain}
    row.is_misfit = bool(proven - {"background", "outside", "shaking"})
    is_cut = any(finding.cause in ("outside", "truncated") for finding in findings)
    if problem.scan:
        outside = fit_outside(problem, data, row.used) if is_cut else None
    else:
        outside = fit_beyond_frame(row)
    if outside:
        row.faults.subtract(outside[0])
        row.is_cropped = True
        problem.x0 = outside[1] if problem.x0 is None else problem.x0
    return row


def _run(choices: list[Choice], watching: Sequence[Observer]) -> list[Fit]:
    """Run the winners on all data, and blend them. Only the last run is shown."""
    fits: dict[Choice, Fit] = {}
    for kind in Kind:
        due = [choice for choice in choices if choice.share(kind)]
        shares = [c.share(kind) / sum(map(c.share, [*Kind][: kind + 1])) for c in due]
        shown = []
        if watching and due and not any(map(due[0].share, [*Kind][kind + 1 :])):
            shown = [_showing_blend(watching, fits.get(due[0]), shares[0])]
        rows, candidates = [c.measured for c in due], [c.candidate(kind) for c in due]
        found = fit_each(rows, candidates, False, shown)
        for choice, own, share in zip(due, found, shares, strict=True):
            if earlier := fits.get(choice):
                own = earlier.toward(own, share)
                if not choice.measured.problem.is_linear:
                    fitted = choice.measured.problem.apply(own.result.x[None])[0]
                    own = dataclasses.replace(own, fitted=fitted)
            fits[choice] = own
    return [fits[choice] for choice in choices]


def _showing_blend(
    watching: Sequence[Observer], earlier: Fit | None, share: float
) -> Observer:
    def show(state: State) -> None:
        shown = copy.copy(state)
        if earlier:
            shown.x = blend(state.x, earlier.result.x[None], share)
        for observe in watching:
            observe(shown)
        state.stop_requested = shown.stop_requested

    return show
