"""The singular value decomposition of more rows than fit in memory."""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.linalg

from odl_ddirli.learning.waiting import T, interruptibly


def thin_svd(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if matrix.shape[0] < matrix.shape[1]:
        # LAPACK is fastest on tall column-major arrays, which the transpose is.
        left, values, right = thin_svd(matrix.T)
        return right.T, values, left.T
    try:
        # SciPy's would hold the GIL, and with it Ctrl-C.
        return np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")


def row_space(
    chunks: Iterable[np.ndarray], rank: int | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the singular values and right singular vectors of the stacked chunks.

    One pass, linear in the number of rows. Rows that pile up are replaced by fewer
    with the same Gram matrix. That is exact, except that with a small ``rank`` and
    over 32 million entries only the leading ``2 rank + 50`` directions are carried.
    """
    pending: list[np.ndarray] = []
    for chunk in chunks:
        pending.append(chunk)
        count, width = sum(map(len, pending)), chunk.shape[1]
        keep = width if rank is None else min(width, 2 * rank + 50)
        if count >= 3 * width:
            pending = [_decomposed(_triangle, pending)]
        elif count >= 3 * keep and count * width > 2**25:
            _, values, vectors = _decomposed(thin_svd, pending)
            pending = [values[:keep, None] * vectors[:keep]]
    _, values, vectors = _decomposed(thin_svd, pending)
    return values, vectors


def _triangle(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _decomposed(method: Callable[[np.ndarray], T], chunks: list[np.ndarray]) -> T:
    return interruptibly("Decomposing", lambda: method(np.concatenate(chunks)))


def gram_matrix(rows: np.ndarray) -> np.ndarray:
    """Return the rows' inner products in double precision, without a whole copy."""
    pieces = np.array_split(rows, 1 + rows.size // 2**22, axis=1)
    return np.sum([(p := piece.astype(float)) @ p.T for piece in pieces], axis=0)


def leading_directions(
    rows: np.ndarray, rank: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Approximate the leading singular values and right vectors, by a random sketch."""
    width = min(rank + 20, *rows.shape)
    basis = rng.standard_normal((len(rows), width), rows.dtype)
    for _ in range(2):
        basis = np.linalg.qr(rows @ (rows.T @ basis))[0]
    # The sketch has few rows, so its Gram matrix is far cheaper than its SVD.
    sketch = basis.T @ rows
    squares, rotation = np.linalg.eigh(gram_matrix(sketch))
    kept = np.flatnonzero(squares >= 1e-10 * squares[-1])[::-1][:rank]
    values = np.sqrt(squares[kept])
    rotation = rotation[:, kept] / np.where(values > 0, values, 1)
    return values.astype(rows.dtype), rotation.T.astype(rows.dtype) @ sketch
