"""Whether a reconstruction is the kind of image that its prior has seen.

A wrong prior can fit the data and still invent what they do not show. But it can
seldom make the result look like its training images at the same time. Each sign of
that is measured in multiples of the most unusual held-out image.
"""

import numpy as np

from odl_ddirli.priors.prior import Prior

# Trust falls from 1 to 0 as a sign goes from the first number to the second.
_ODD_PATCHES, _ODD_WHOLE, _SMEARED = (1.4, 1.9), (1.5, 2.5), (0.2, 0.4)
_VERY_ODD_WHOLE = (3.0, 6.0)
_SMALL, _MEDIUM = 0, 1
_TINY = 1e-12


def brightness(rows: np.ndarray) -> np.ndarray:
    """Return the typical value of each row's bright parts, however large they are."""
    sizes = abs(rows.astype(float))
    return (sizes**3).sum(axis=1) / np.maximum((sizes**2).sum(axis=1), 1e-300)


def _oddness(prior: Prior, rows: np.ndarray) -> np.ndarray:
    """Return the squared Mahalanobis distance, and the noise that denoisers find."""

    def noise(patches: int, level: float) -> np.ndarray:
        return (prior.denoiser(patches, level).noise(rows, 0) ** 2).sum(axis=1)

    gaussian = prior.gaussian
    whole = ((rows - gaussian.mean) * gaussian.precision(rows - gaussian.mean)).sum(
        axis=1
    )
    # The floor keeps blank images from being judged by their rounding.
    floor = 0.05 * (prior.held_out**2).sum(axis=1).mean() + _TINY
    energy = np.maximum((rows**2).sum(axis=1), floor)
    fine = noise(_SMALL, 0.1) / energy
    return np.array([whole, fine, noise(_MEDIUM, 0.1), noise(_MEDIUM, 0.25)])


def trust_in(
    prior: Prior, images: np.ndarray, gain: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return for each row the trust, 0 to 1, in the whole prior and in its Gaussian."""
    rows = ((images / gain[:, None] - prior.offset) / prior.scale).astype(np.float32)
    usual = _oddness(prior, prior.held_out).max(axis=1, keepdims=True)
    whole, fine, *medium = _oddness(prior, rows) / np.maximum(usual, _TINY)
    # A faint object is odd by no absolute measure. But a prior that cannot explain it
    # leaves a smear, which is both fainter than usual and rough for its size.
    faintness = 1 - brightness(rows) / (np.median(brightness(prior.held_out)) + _TINY)
    signs = [
        (np.mean(medium, axis=0), _ODD_PATCHES),
        (whole, _ODD_WHOLE),
        (fine * faintness, _SMEARED),
    ]
    trust = np.min([np.interp(sign, ramp, (1, 0)) for sign, ramp in signs], axis=0)
    return trust, np.interp(whole, _VERY_ODD_WHOLE, (1, 0))
