"""The paper's constants and tables. docs/paper.md says how they are read."""

from typing import NamedTuple

import numpy as np
from _fields import MIXED, NEGATIVE, POSITIVE
from _shared import Norm


def spectral_norm(matrix: np.ndarray) -> float:
    return float(np.linalg.norm(matrix, 2))


def worst_view_norm(sinogram: np.ndarray) -> float:
    return float(np.linalg.norm(sinogram, axis=1).max())


def largest_entry(sinogram: np.ndarray) -> float:
    return float(abs(sinogram).max())


class Model(NamedTuple):
    """The constants for one operator, as factors on plain matrix transposes."""

    size: int
    start: float
    max_steps: int
    omega: float
    lam: float
    lam_norm: Norm
    stop_norm: Norm


RADON = Model(28, 0, 100, 1e-2 * np.pi / 360, 7.7e-5, spectral_norm, spectral_norm)
# The paper's step leaves out the factor 2 that ODL's derivative has.
SCHLIEREN = Model(110, 0.01, 400, 1e-8 / 2, 1e-7, largest_entry, worst_view_norm)
REFERENCE_VARIANCE = 0.05


class Test(NamedTuple):
    model: Model
    target: str
    pairs: int
    degrees: int
    variance: float
    tau: float


FIELDS = {"positive field": POSITIVE, "negative field": NEGATIVE, "mixed field": MIXED}
TESTS = {
    "1": Test(RADON, "training digit", 50, 180, 0.5, 1.1),
    "2a": Test(RADON, "unseen digit", 50, 180, 0.5, 1.1),
    "2b": Test(RADON, "unseen digit", 150, 180, 0.5, 1.1),
    "3a": Test(RADON, "training digit", 50, 120, 0.03, 5),
    "3b": Test(RADON, "unseen digit", 150, 120, 0.03, 5),
    "4": Test(RADON, "Shepp–Logan", 600, 180, 0.5, 1.1),
    "1S": Test(SCHLIEREN, "positive field", 10, 180, 100, 2),
    "2aS": Test(SCHLIEREN, "negative field", 10, 180, 100, 3),
    "2bS": Test(SCHLIEREN, "negative field", 10, 120, 10, 6),
    "3S": Test(SCHLIEREN, "mixed field", 10, 180, 100, 3),
}

METHODS = "DDIRLI", "IRLI", "Landweber", "FBP"
# δ, then (steps, error) for each method.
PUBLISHED: dict[str, tuple[float, list[tuple[int, float]]]] = {
    "1": (13.36, [(25, 0.107), (58, 0.115), (73, 0.125), (0, 0.124)]),
    "2a": (13.42, [(39, 0.203), (52, 0.140), (67, 0.143), (0, 0.138)]),
    "2b": (13.72, [(24, 0.161), (53, 0.136), (66, 0.143), (0, 0.135)]),
    "3a": (2.86, [(28, 0.259), (56, 0.237), (90, 0.312), (0, 0.476)]),
    "3b": (2.76, [(29, 0.270), (55, 0.241), (80, 0.289), (0, 0.428)]),
    "4": (13.57, [(26, 0.400), (34, 0.323), (56, 0.411), (0, 0.382)]),
    "1S": (141.52, [(73, 0.225), (128, 0.233), (190, 0.248)]),
    "2aS": (144.66, [(42, 0.190), (66, 0.303), (156, 1.803)]),
    "2bS": (44.46, [(84, 0.144), (399, 0.262), (399, 1.776)]),
    "3S": (145.89, [(213, 0.255), (83, 0.475), (151, 1.372)]),
}
