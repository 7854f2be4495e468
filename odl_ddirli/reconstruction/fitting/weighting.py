"""The data term of a run, and how firmly it holds each part and each pixel."""

import numpy as np

from odl_ddirli.core.smoothing import smoothed
from odl_ddirli.noise.model import Noise
from odl_ddirli.reconstruction.fitting.problem import Problem
from odl_ddirli.solvers.updates.least_squares import DataTerm
from odl_ddirli.solvers.updates.preconditioner import Filter

# Parts of an image share their units unless the data weigh them this unevenly.
_UNEVEN = 4.0
# The preconditioner takes no pixel's weight for further from the mean than this.
_SPAN = 1e3


def data_term(
    problem: Problem,
    start: np.ndarray,
    data: np.ndarray,
    noise: Noise,
    filter: Filter,
    has_units: bool = True,
) -> DataTerm:
    """If it ``has_units``, a penalty holds each part as firmly as its data do."""
    model = noise.whitened(problem.model(len(data)))
    term, local = DataTerm(model, noise.whiten(data), filter), None
    if noise.scale is not None and problem.coverage is not None:
        weights = np.square(noise.scale)
        local = problem.back(weights) / problem.coverage
    if (firmness := _firmness(term, start)) is not None:
        local = np.ones_like(firmness) if local is None else local
        for part in (local[:, grid.entries] for grid in problem.domain.part_grids):
            part /= np.maximum(part.mean(axis=1), np.finfo(part.dtype).tiny)[:, None]
        local.clip(1 / _SPAN, _SPAN, out=local)
        term.units = np.sqrt(firmness) if has_units else 1.0
        local *= 1 if has_units else firmness
    elif local is not None:
        local.clip(weights.mean() / _SPAN, weights.max(axis=1)[:, None], out=local)
    term.local = local
    return term


def _firmness(term: DataTerm, start: np.ndarray) -> np.ndarray | None:
    """Return how well the data see each entry's part; None if all about alike."""
    parts = [grid.entries for grid in term.model.domain.part_grids]
    if len(parts) == 1:
        return None
    squares = np.square(term.probe(start), dtype=float)
    each = np.array([squares[:, part].mean(axis=1) for part in parts]).T
    each = np.where(each > 0, each, each.max(axis=1, keepdims=True))
    is_uneven = each.max(axis=1) > _UNEVEN * each.min(axis=1)
    if not is_uneven.any():
        return None
    each[~is_uneven] = 1
    lengths = [part.stop - part.start for part in parts]
    return each.repeat(lengths, axis=1).astype(start.dtype)


def local_weights(term: DataTerm, start: np.ndarray, noise: Noise) -> np.ndarray | None:
    """Return how well the data see each pixel, where their weights make that uneven."""
    if not noise.is_uneven:
        return None
    local, width = term.local, 1.0
    if local is None:
        local, width = np.square(term.probe(start) / term.units), 3.0
    grids = term.model.domain.grids
    return np.hstack([smoothed(local[:, g.entries], g, width) for g in grids]) + 1e-12
