"""Samples that no image affects, as under a mask in the operator."""

import numpy as np

from odl_ddirli.core.model import Model
from odl_ddirli.noise.model import white_noise

# Such samples may be this many deviations large, and still pass for noise.
_NOISE = 3.0


def unreached(model: Model) -> np.ndarray:
    """Return the samples that the derivative of a linearized model leaves at 0."""
    image, reals = model.range.zeros(), model.range.reals_per_entry
    with np.errstate(all="ignore"):
        model.tangent(white_noise(model.domain, 1, seed=2), image)
    return (image.reshape(-1, reals) == 0).all(axis=1).repeat(reals)


def holds_noise(values: np.ndarray, deviations: np.ndarray | float) -> bool:
    """Whether unreached samples were measured, as the rays beside an image are.

    Those do no harm, and show the noise. Zeros and other values would misstate it.
    """
    with np.errstate(all="ignore"):
        power = np.mean(np.square(values / deviations, dtype=float))
    return bool(0 < power <= _NOISE**2)
