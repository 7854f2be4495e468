"""Whether a reconstruction is the kind of image that its prior has seen.

A wrong prior can fit the data and still invent what they do not show. But it cannot
make the result look like its training images at the same time.
"""

import numpy as np

from odl_ddirli.learning.prior import Prior

# Trust falls from 1 to 0 between these multiples of the most unusual held-out image.
_PATCH_RAMP, _GAUSSIAN_RAMP = (1.4, 1.9), (3.0, 6.0)
_MEDIUM_PATCHES, _LEVELS = 1, (0.1, 0.25)


def _oddness(prior: Prior, rows: np.ndarray) -> np.ndarray:
    """Return the squared Mahalanobis distance, and the noise found at each level."""
    gaussian = prior._gaussian
    found = [prior._denoiser(_MEDIUM_PATCHES, s).noise(rows, 0) for s in _LEVELS]
    products = [(rows - gaussian.mean) * gaussian.gradient(rows), *np.square(found)]
    return np.sum(products, axis=2)


def trust_in(
    prior: Prior, images: np.ndarray, gain: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return for each row the trust, 0 to 1, in the whole prior and in its Gaussian."""
    rows = ((images / gain[:, None] - prior.offset) / prior.scale).astype(np.float32)
    usual = _oddness(prior, prior._held_out).max(axis=1, keepdims=True)
    gaussian, *patches = _oddness(prior, rows) / np.maximum(usual, 1e-12)
    in_gaussian = np.interp(gaussian, _GAUSSIAN_RAMP, (1, 0))
    in_patches = np.interp(np.mean(patches, axis=0), _PATCH_RAMP, (1, 0))
    return np.minimum(in_gaussian, in_patches), in_gaussian
