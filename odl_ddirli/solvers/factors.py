"""The misfit of a learned operator, in the coordinates of its singular vectors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import odl
import scipy.linalg

from odl_ddirli.learning.low_rank import LearnedOperator
from odl_ddirli.learning.svd import row_space
from odl_ddirli.solvers.loop.state import State

# Numbers of an operator that are held in double precision at once.
_CHUNK = 2**22
# Eigenvalues of a Gram matrix below this share of the largest are rounding.
_RESOLVED = 1e-13


class Factors(NamedTuple):
    """``‖√W (A u − y)‖² = ‖values · (R* u) − target‖² + unreachable``.

    R is ``right``, whose rows are orthonormal in the domain. ``target`` and
    ``unreachable`` have an entry for each problem.
    """

    right: np.ndarray
    values: np.ndarray
    target: np.ndarray
    unreachable: np.ndarray


def low_rank_parts(learned: odl.Operator) -> list[LearnedOperator]:
    """Return the blocks of ``learned``; none unless `learn_operator` made them all."""
    is_split = isinstance(learned, odl.BroadcastOperator)
    parts = list(learned.operators) if is_split else [learned]
    return parts if all(isinstance(part, LearnedOperator) for part in parts) else []


def factorize(
    parts: Sequence[LearnedOperator], state: State, rows: slice = slice(None)
) -> Factors:
    """Factorize for some problems of ``state``, which must share their weights."""
    metric = state.range.diagonal_weights("op.range")
    data, scale = state.data[rows], state.noise[rows].scale
    if len(parts) == 1 and scale is None:
        left = parts[0].left_vectors
        target = (data * metric).astype(left.dtype) @ left.T
        unreachable = state.range.norm(data - target @ left) ** 2
        right, values = parts[0].right_vectors, parts[0].singular_values
        return Factors(right, values, target, unreachable)

    cells = state.domain.diagonal_weights("op.domain")
    basis = _common_basis(parts, np.sqrt(cells))
    data = data * np.sqrt(metric)
    roots = np.sqrt(metric) * (1 if scale is None else scale[0])
    gram, moments = np.zeros((len(basis),) * 2), np.zeros((len(data), len(basis)))
    ends = np.cumsum([part.left_vectors.shape[1] for part in parts])[:-1]
    blocks = zip(parts, np.split(roots, ends), np.split(data, ends, 1), strict=True)
    for part, block_roots, block_data in blocks:
        mix = (basis * cells) @ part.right_vectors.T * part.singular_values
        own_gram, own_moments = _normal_equations(
            part.left_vectors, block_roots, block_data
        )
        gram += mix @ own_gram @ mix.T
        moments += own_moments @ mix.T
    squares, rotation = scipy.linalg.eigh(gram)
    kept = squares > _RESOLVED * squares[-1]
    values, rotation = np.sqrt(squares[kept]), rotation[:, kept]
    target = moments @ rotation / values
    unreachable = np.maximum((data**2).sum(axis=1) - (target**2).sum(axis=1), 0)
    right = (rotation.T @ basis).astype(state.x.dtype)
    return Factors(right, values, target, unreachable)


def _common_basis(parts: Sequence[LearnedOperator], roots: np.ndarray) -> np.ndarray:
    if len(parts) == 1:
        return parts[0].right_vectors
    # Blocks learned from the same images span the same space, up to rounding.
    values, basis = row_space(part.right_vectors * roots for part in parts)
    return basis[values > 1e-4 * values[0]] / roots


def _normal_equations(
    left: np.ndarray, roots: np.ndarray, data: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    gram, moments = np.zeros((len(left),) * 2), np.zeros((len(data), len(left)))
    width = max(1, _CHUNK // len(left))
    for start in range(0, len(roots), width):
        columns = slice(start, start + width)
        weighted = left[:, columns] * roots[columns]
        gram += weighted @ weighted.T
        moments += data[:, columns] @ weighted.T
    return gram, moments
