"""Falling back on total variation where a learned prior is not to be trusted."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from odl_ddirli.priors.trust import trust_in
from odl_ddirli.reconstruction.measurement import Measurement
from odl_ddirli.reconstruction.problem import Problem
from odl_ddirli.reconstruction.run import Fit
from odl_ddirli.reconstruction.units import Units


class Doubt(NamedTuple):
    trust: float


def weigh_prior(
    problem: Problem,
    measured: Measurement,
    units: Units,
    learned: Fit,
    plain_fit: Callable[[Measurement], Fit],
) -> tuple[Fit, Doubt]:
    x = learned.result.x
    trust = float(
        trust_in(
            problem.prior, x[None] + units.gain * units.zero, np.array([units.gain])
        )[0][0]
    )
    if trust == 1:
        return learned, Doubt(trust)
    plain = plain_fit(measured)
    x = plain.result.x + trust * (x - plain.result.x)
    residual = (problem.apply(x[None]) - measured.data)[0]
    return Fit(
        dataclasses.replace(learned.result, x=x), residual, learned.weights
    ), Doubt(trust)
