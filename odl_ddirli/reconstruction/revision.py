"""A second look at the noise of one row, once a fit has left more than noise."""

import dataclasses
from collections.abc import Callable

import numpy as np

from odl_ddirli.reconstruction.measurement import Measurement
from odl_ddirli.reconstruction.misfit import Misfit
from odl_ddirli.reconstruction.problem import Problem
from odl_ddirli.reconstruction.run import Fit


def revise(
    problem: Problem,
    measured: Measurement,
    fit: Fit,
    plain_fit: Callable[[Measurement], Fit],
) -> Measurement:
    """Return ``measured`` itself, or the measurement to run with instead.

    A wrong prior leaves a residual too. So the data are judged by ``plain_fit``, under
    total variation, which costs nothing for a measurement that has had one.
    """
    if problem.deviations is not None or Misfit.of(measured, fit.residual).is_noise:
        return measured
    misfit = Misfit.of(measured, plain_fit(measured).residual)
    if misfit.is_noise or misfit.is_gross(noise_is_given=False):
        return measured
    return dataclasses.replace(measured, allowance=np.array([misfit.allowance()]))
