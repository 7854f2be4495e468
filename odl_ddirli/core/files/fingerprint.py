"""Fingerprints, by which a checkpoint or a journal knows its run."""

import hashlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from odl_ddirli.core.model import Model

_SUMS = 16


def digest(*values: Any) -> str:
    """Hash numbers and arrays by value, and all else by its ``repr``."""
    total = hashlib.sha256()
    for value in values:
        if isinstance(value, float | np.floating):
            value = np.array(value, float)
        is_array = isinstance(value, np.ndarray)
        total.update(value.tobytes() if is_array else repr(value).encode())
    return total.hexdigest()


def sketch(model: Model, point: np.ndarray) -> np.ndarray:
    """Sum up what an operator and its adjoint do near a row, and the spaces' weights.

    Unlike a hash, a sketch can be compared up to rounding; see `same_sketch`.
    """
    rng = np.random.default_rng(0)
    direction, image = (
        rng.standard_normal((1, side.size)).astype(side.dtype)
        for side in (model.domain, model.range)
    )
    back = model.domain.zeros()
    with np.errstate(all="ignore"):
        value = model(direction if model.is_linear else point.astype(back.dtype)[None])
        model.adjoint(image, back)
    weights = [
        np.full(1, side.norm(probe)[0]) if side.weights is None else side.weights
        for side, probe in ((model.domain, direction), (model.range, image))
    ]
    return signed_sums([value, back, *weights], rng)


def signed_sums(
    arrays: Iterable[Any], rng: np.random.Generator | None = None
) -> np.ndarray:
    """Return a sketch of arrays: a few sums of the entries of each, with signs."""
    rng, sums = rng or np.random.default_rng(0), []
    for values in map(np.ravel, arrays):
        signed = np.nan_to_num(values) * rng.choice([-1.0, 1.0], values.size)
        sums.append(np.bincount(np.arange(values.size) % _SUMS, signed, _SUMS))
    return np.array(sums)


def same_sketch(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two sketches differ by no more than single-precision rounding."""
    if first.shape != second.shape:
        return False
    return bool((abs(first - second).max(-1) <= 1e-4 * abs(first).max(-1)).all())
