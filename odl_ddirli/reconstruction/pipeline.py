"""From rows of data to results: causes, noise, choice, run and report."""

import copy
import dataclasses
from collections.abc import Sequence

import numpy as np

from odl_ddirli.core.running.threads import serial_blas
from odl_ddirli.reconstruction.choice import Choice, choose
from odl_ddirli.reconstruction.measurement import Measurement
from odl_ddirli.reconstruction.outside import fit_outside
from odl_ddirli.reconstruction.problem import Problem
from odl_ddirli.reconstruction.report import report
from odl_ddirli.reconstruction.run import Fit, blend, fit_each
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
    row = Measurement(problem, data, used)
    proven = {finding.cause for finding in findings if finding.certain}
    row.is_misfit = bool(proven - {"background", "outside", "shaking"})
    is_cut = any(finding.cause in ("outside", "truncated") for finding in findings)
    if is_cut and problem.scan and (outside := fit_outside(problem, data, row.used)):
        row.faults.subtract(outside[0])
        row.is_cropped = True
        problem.x0 = outside[1] if problem.x0 is None else problem.x0
    return row


def _run(choices: list[Choice], watching: Sequence[Observer]) -> list[Fit]:
    """Run the winners on all data. Where both have a share, the default goes first."""
    plain, learned = ([c for c in choices if c.trust != other] for other in (1, 0))
    rows = [choice.measured for choice in plain]
    found = fit_each(rows, None, False, () if learned else watching)
    fits = dict(zip(plain, found, strict=True))

    def show_blend(state: State) -> None:
        (choice,), shown = learned, copy.copy(state)
        if choice in fits:
            shown.x = blend(state.x, fits[choice].result.x[None], choice.trust)
        for observe in watching:
            observe(shown)
        state.stop_requested = shown.stop_requested

    rows, readings = [c.measured for c in learned], [c.reading for c in learned]
    found = fit_each(rows, readings, False, [show_blend] if watching else ())
    for choice, own in zip(learned, found, strict=True):
        if default := fits.get(choice):
            own = default.toward(own, choice.trust)
            if not choice.measured.problem.is_linear:
                fitted = choice.measured.problem.apply(own.result.x[None])[0]
                own = dataclasses.replace(own, fitted=fitted)
        fits[choice] = own
    return [fits[choice] for choice in choices]
