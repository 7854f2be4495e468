"""Pressure fields for Schlieren tomography: discs of value ±1.

The paper does not publish its own. It has ten, among them one positive region, three
negative ones, and regions of both signs, in two sets that differ only in some values.
"""

import numpy as np

POSITIVE, NEGATIVE, MIXED = 0, 1, 2


def disc_field(signs: str, size: int, rng: np.random.Generator) -> np.ndarray:
    """Return a disc for each + or - in `signs`, at random places, none touching."""
    while True:
        radii = rng.uniform(0.2, 0.35, len(signs))
        distances = (0.95 - radii) * np.sqrt(rng.random(len(signs)))
        centres = distances * np.exp(2j * np.pi * rng.random(len(signs)))
        gaps = abs(centres[:, None] - centres) - radii[:, None] - radii
        if (gaps[np.triu_indices(len(signs), 1)] > 0.05).all():
            break
    axis = np.linspace(-1, 1, size)
    plane, field = axis[:, None] + 1j * axis, np.zeros((size, size), "float32")
    for sign, centre, radius in zip(signs, centres, radii, strict=True):
        field[abs(plane - centre) <= radius] = 1 if sign == "+" else -1
    return field


def training_fields(size: int, seed: int, mixed: bool = False) -> np.ndarray:
    """Return ten fields. With `mixed`, the same discs, some of the other sign."""
    one_sign = "+ --- +++ - ++ -- + --- ++ -"
    both_signs = "+ --- +-+ - +- -- + --+ ++ -"
    rng = np.random.default_rng(seed)
    patterns = (both_signs if mixed else one_sign).split()
    return np.array([disc_field(signs, size, rng) for signs in patterns])


def right_signs(image: np.ndarray, truth: np.ndarray) -> float:
    """Return the share of the discs' pixels that have the right sign."""
    return float(np.mean((image * truth)[truth != 0] > 0))
