"""Bringing a learned prior into the units of the data."""

from typing import NamedTuple

import numpy as np

from odl_ddirli.priors.frame import Frame
from odl_ddirli.priors.prior import Prior
from odl_ddirli.reconstruction.measurement import Measurement
from odl_ddirli.reconstruction.problem import Problem
from odl_ddirli.reconstruction.run import plain_fit

# Data and an image this many times weaker or stronger than usual are in other units.
_ODD_DATA, _ODD_IMAGE = 4.0, 2.0
_AIR = -1000.0


class Units(NamedTuple):
    """A training image u counts as ``gain · (u − zero)``."""

    gain: float = 1.0
    zero: float = 0.0


def frame_of(problem: Problem, units: list[Units]) -> Frame:
    prior, (gains, zeros) = problem.prior, np.array(units).T
    return Frame(
        problem.domain.grids[0], gains * (prior.offset - zeros), gains * prior.scale
    )


def brightness(rows: np.ndarray) -> np.ndarray:
    """Return the typical value of each row's bright parts, however large they are."""
    sizes = abs(rows.astype(float))
    return (sizes**3).sum(axis=1) / np.maximum((sizes**2).sum(axis=1), 1e-300)


def units_for(problem: Problem, measured: Measurement) -> list[Units]:
    """Tell other units from a small or large object, by a look without the prior."""
    prior, units = problem.prior, [Units()] * len(measured.data)
    if not (isinstance(prior, Prior) and problem.is_linear):
        return units
    is_hounsfield = prior.offset < 0.9 * _AIR < 0 < prior.offset + prior.scale < 5000
    noise, norm = measured.noise, problem.range.norm
    sizes = norm(noise.whiten(measured.data))
    for row in np.flatnonzero(sizes > 3 * noise.level()).tolist():
        usual = np.sqrt(np.mean(norm(noise[[row]].whiten(problem.usual_data)) ** 2))
        # Attenuation is not negative, where Hounsfield units mostly are.
        is_opposed = measured.data[row].sum() * problem.usual_data.sum() < 0
        if (is_hounsfield and is_opposed) or not usual / _ODD_DATA < sizes[
            row
        ] < usual * _ODD_DATA:
            pilot = plain_fit(problem, measured[[row]]).result.x[None]
            is_attenuation = pilot.sum() > 0.8 * abs(pilot).sum()
            zero = _AIR if is_hounsfield and is_attenuation else 0.0
            images = prior.in_units(prior.held_out).reshape(1, -1)
            images = np.maximum(images - zero, 0) if zero else images
            gain = float(brightness(pilot)[0] / brightness(images)[0])
            if gain > 0 and (zero or not 1 / _ODD_IMAGE < gain < _ODD_IMAGE):
                units[row] = Units(gain, zero)
    return units
