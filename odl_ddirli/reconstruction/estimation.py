"""The noise in a row of data, with the operator's help if the data leave doubt."""

import math

import numpy as np

from odl_ddirli.core.running.progress import stage
from odl_ddirli.noise.estimate import WORTH, is_noiseless, roughness, varying_deviations
from odl_ddirli.noise.model import Noise, white_noise
from odl_ddirli.reconstruction.problem import Problem
from odl_ddirli.reconstruction.start import first_guess

# Steps of least squares, for data that show all of the image and for others.
_FEW, _MANY = 12, 40
# A fit that leaves less than this share of white noise can explain anything.
_TELLING = 0.2


def estimate_noise(
    problem: Problem, row: np.ndarray, used: np.ndarray
) -> float | np.ndarray:
    """Return one deviation or one for each sample; infinity if nothing tells.

    Differences between neighbours bound the noise, but fine detail is in them too.
    What least squares leave of the data is another bound, and is free of detail.
    """
    known = np.where(used, row, np.nan)
    if is_noiseless(problem.range, known):
        return 0.0
    bound, is_tight = roughness(problem.range, known)
    growth = varying_deviations(problem.range, known)
    if is_tight and (growth is None or growth.is_exact):
        return bound if growth is None else growth.deviations

    mask = Noise(problem.range, np.zeros(1), used[None].astype(row.dtype))
    claimed = np.ones(row.size) if growth is None else growth.deviations
    probe = mask.whiten(white_noise(problem.range, 1, seed=1))
    probe *= claimed
    probe *= row != 0  # Data that a mask has blanked hold no noise.
    left, probe_left = _least_squares(problem, row[None], mask, probe)

    def excess(where: np.ndarray) -> float:
        """The noise there over what is claimed; infinite if the fit cannot tell."""
        rows = np.concatenate([left, probe_left, probe]) * where
        size, probe_size, whole = problem.range.norm(rows)
        tells = probe_size > _TELLING * whole and math.isfinite(size)
        return size / probe_size if tells else math.inf

    if growth is None:
        return min(bound, excess(used))
    least, high = np.quantile(claimed[used], [0.1, 0.75])
    loud = used & (claimed >= high)
    factor = excess(loud)
    if factor == math.inf:
        return claimed if growth.is_exact else bound
    # Detail has little part in the quiet samples, so only the growth is in doubt.
    span = math.sqrt(np.mean(claimed[loud] ** 2)) / least
    confirmed = span * min(factor, 1)
    if confirmed**2 < WORTH:
        return min(bound, least * max(confirmed, 1))
    return least * (claimed / least) ** (math.log(confirmed) / math.log(span))


def _least_squares(
    problem: Problem, row: np.ndarray, mask: Noise, probe: np.ndarray
) -> list[np.ndarray]:
    """Return what fits of equal length leave of the data and of simulated noise."""
    point = problem.domain.zeros()
    if not problem.is_linear:
        point = first_guess(problem, row, mask)
    filter = problem.filter_at(point)
    term = problem.data_term(row, mask, filter).linearized(point)
    residuals = [mask.whiten(problem.apply(point) - row), probe.copy()]
    steps = _FEW if filter.is_complete else _MANY
    with stage("Estimating the noise", 2 * steps) as advance:
        for residual in residuals:
            x = problem.domain.zeros()
            term.descend(x, residual, np.zeros(1), x, steps, tick=advance)
    return residuals
