"""Gaussian mixtures in few dimensions.

A component's log-density is linear in the monomials of degree up to two. So both
steps of expectation maximization are one matrix product each.
"""

import numpy as np

from odl_ddirli.core.running.progress import tick

_ROUNDS, _SAMPLES_PER_ROUND = 30, 12_000
# Components this narrow are told apart; narrower ones would only split hairs.
RESOLUTION = 0.007
# The first rounds see the points through this much more noise.
_BLUR = 0.03


def monomials(points: np.ndarray) -> np.ndarray:
    """Return, for points as columns, the rows x_i·x_j (i ≤ j), x_i and 1."""
    size, count = points.shape
    out = np.empty(((size + 1) * (size + 2) // 2, count), np.float32)
    start = 0
    for i in range(size):
        np.multiply(points[i:], points[i], out=out[start : start + size - i])
        start += size - i
    out[start:-1], out[-1] = points, 1
    return out


def log_density_coefficients(
    weights: np.ndarray, means: np.ndarray, covariances: np.ndarray, noise: float
) -> np.ndarray:
    """Return, per component, the factors on `monomials` for points with noise added."""
    size = means.shape[1]
    blurred = covariances.astype(float) + noise**2 * np.eye(size)
    precisions = np.linalg.inv(blurred)
    linear = np.einsum("kij,kj->ki", precisions, means)
    quadratic = (precisions * (np.eye(size) / 2 - 1))[:, *np.triu_indices(size)]
    constant = np.linalg.slogdet(blurred)[1] + (linear * means).sum(axis=1)
    terms = [quadratic, linear, np.log(weights) - constant / 2]
    return np.column_stack(terms).astype(np.float32)


def cluster(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Fit ``count`` components to the columns; return each column's component."""
    size, total = points.shape
    upper = np.triu_indices(size)
    means = points[:, rng.choice(total, count, replace=False)].T.astype(float)
    weights, covariances = np.ones(count), np.zeros((count, size, size))
    moments = np.zeros((count, len(upper[0]) + size + 1))
    for round_ in range(-5, _ROUNDS):
        # The first rounds are k-means. Then the components sharpen gradually.
        progress = max(0, round_ / _ROUNDS)
        noise = np.hypot(RESOLUTION, _BLUR * max(0, 1 - 2 * progress))
        tick()
        chosen = rng.integers(total, size=max(_SAMPLES_PER_ROUND, 90 * count))
        features = monomials(points.take(chosen, axis=1))
        shares = log_density_coefficients(weights, means, covariances, noise) @ features
        shares -= shares.max(axis=0)
        # The floor keeps denormal numbers, which are slow, out of the product.
        np.exp(np.maximum(shares, -30, out=shares), out=shares)
        shares /= shares.sum(axis=0)
        moments = moments * (0.3 if progress < 0.7 else 0.7) + shares @ features.T
        expected = moments / moments[:, -1:]
        means = expected[:, -size - 1 : -1]
        if round_ >= 0:
            weights = moments[:, -1]
            covariances[:, *upper] = covariances[:, *upper[::-1]] = expected[
                :, : -size - 1
            ]
            covariances -= means[:, :, None] * means[:, None]
            # Rounding in the moments can leave a flat component indefinite.
            least = np.linalg.eigvalsh(covariances)[:, 0].clip(max=0)
            covariances -= least[:, None, None] * np.eye(size)
    coefficients = log_density_coefficients(weights, means, covariances, RESOLUTION)
    pieces = np.array_split(points, 1 + total // _SAMPLES_PER_ROUND, axis=1)
    return np.concatenate([(monomials(p).T @ coefficients.T).argmax(1) for p in pieces])
