"""From rows of data to results: noise, start, weights, run and report."""

import functools
from collections.abc import Sequence

import numpy as np

from odl_ddirli.core.compat import Functional
from odl_ddirli.core.running.threads import serial_blas
from odl_ddirli.priors.denoisers import Functional as FunctionalPrior
from odl_ddirli.priors.denoisers import UsersDenoiser
from odl_ddirli.priors.learned import Learned
from odl_ddirli.priors.prior import Prior
from odl_ddirli.priors.regularizer import Regularizer
from odl_ddirli.priors.total_variation import TotalVariation
from odl_ddirli.reconstruction.doubt import weigh_prior
from odl_ddirli.reconstruction.measurement import Measurement, measure
from odl_ddirli.reconstruction.problem import Problem
from odl_ddirli.reconstruction.report import report
from odl_ddirli.reconstruction.revision import revise
from odl_ddirli.reconstruction.run import Fit, fit, plain_fit
from odl_ddirli.reconstruction.start import groups_of_equal_effort
from odl_ddirli.reconstruction.units import Units, frame_of, units_for
from odl_ddirli.solvers.loop.iteration import Observer
from odl_ddirli.solvers.result import Result


def solve(
    problem: Problem,
    data: np.ndarray,
    used: np.ndarray,
    watching: Sequence[Observer] = (),
) -> list[Result]:
    """Return a result for each row, with ``x`` as a row. Only ``used`` data count."""
    results: dict[int, Result] = {}
    with serial_blas():
        measured = measure(problem, data, used)
        for rows in groups_of_equal_effort(problem, measured.noise):
            batch = measured[rows]
            units = units_for(problem, batch)
            fits = fit(problem, batch, _regularizer(problem, units), watching)
            for index, row in enumerate(rows):
                one = batch[[index]], units[index], fits[index]
                results[row] = _conclude(problem.of_row(row), *one, watching)
    return [results[row] for row in range(len(data))]


def _conclude(
    problem: Problem,
    measured: Measurement,
    units: Units,
    first: Fit,
    watching: Sequence[Observer],
) -> Result:
    """Check the fit of one row. Flawed data and a doubtful prior cost more runs."""
    if not first.is_whole:
        return report(problem, measured, first, units, None)

    @functools.cache
    def plain(measurement: Measurement) -> Fit:
        if problem.prior is not None:
            return plain_fit(problem, measurement)
        if measurement is measured:
            return first
        return fit(problem, measurement, _regularizer(problem, []), watching)[0]

    final, revised = first, revise(problem, measured, first, plain)
    if problem.prior is None:
        final = plain(revised)
    elif revised is not measured:
        (units,) = units_for(problem, revised)
        (final,) = fit(problem, revised, _regularizer(problem, [units]), watching)
    doubt = None
    if isinstance(problem.prior, Prior) and final.is_whole:
        frame = frame_of(problem, [units])
        final, doubt = weigh_prior(problem, revised, frame, final, plain)
    return report(problem, revised, final, units, doubt)


def _regularizer(problem: Problem, units: list[Units]) -> Regularizer:
    prior, weights = problem.prior, problem.weights
    if prior is None:
        return TotalVariation(problem.domain, weights)
    if isinstance(prior, Prior):
        return Learned(prior, weights, frame_of(problem, units))
    kind = FunctionalPrior if isinstance(prior, Functional) else UsersDenoiser
    return kind(prior, problem.domain, weights)
