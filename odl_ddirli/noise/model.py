"""Independent Gaussian noise, of one deviation or of one for each sample."""

import dataclasses
import math
import numbers
from typing import Any

import numpy as np
import odl

from odl_ddirli.core.checks import non_negative
from odl_ddirli.core.compat import host_array
from odl_ddirli.core.layout import Layout, is_element
from odl_ddirli.core.model import Model


def white_noise(layout: Layout, count: int, seed: int, dtype: Any = None) -> np.ndarray:
    """Return rows of noise with deviation 1 per sample, real or complex."""
    noise = np.random.default_rng(seed).standard_normal((count, layout.size))
    return (noise / math.sqrt(layout.reals_per_entry)).astype(dtype or layout.dtype)


@dataclasses.dataclass(frozen=True, eq=False)
class Noise:
    """The noise in a batch of data rows.

    Times its entry of ``scale``, each sample has its row's deviation ``std``. So the
    weights W of the data term are ``scale²``. A scale of 0 leaves a sample out, and
    no ``scale`` at all stands for white noise.
    """

    layout: Layout
    std: np.ndarray
    scale: np.ndarray | None = None

    @classmethod
    def of(cls, layout: Layout, deviations: np.ndarray) -> "Noise":
        """Make it from rows of positive deviations; the mean weight becomes 1."""
        least = deviations.min(axis=1, keepdims=True).astype(float)
        if (deviations == least).all():
            return cls(layout, least[:, 0])
        scale = least / deviations
        size = np.sqrt((scale**2).sum(axis=1) / np.count_nonzero(scale, axis=1))
        scale /= size[:, None]
        return cls(layout, least[:, 0] / size, scale.astype(layout.dtype))

    def deviations(self) -> np.ndarray:
        """Return each sample's deviation, infinite if it is left out."""
        std = self.std.astype(self.layout.dtype)[:, None]
        if self.scale is None:
            return std.repeat(self.layout.size, axis=1)
        left_out = np.full_like(self.scale, np.inf)
        return np.divide(std, self.scale, out=left_out, where=self.scale > 0)

    def __getitem__(self, rows: Any) -> "Noise":
        scale = None if self.scale is None else self.scale[rows]
        return Noise(self.layout, self.std[rows], scale)

    def with_top_weight_one(self) -> "Noise":
        """The same noise with W ≤ 1, under which a user's step size stays stable."""
        if self.scale is None:
            return self
        top = self.scale.max(axis=1)
        return Noise(self.layout, self.std / top, self.scale / top[:, None])

    @property
    def is_uneven(self) -> bool:
        """Whether the samples in use have different weights."""
        return self.scale is not None and bool(np.ptp(self.scale[self.scale > 0]))

    def without(self, samples: np.ndarray) -> "Noise":
        """The same noise, with some more samples left out."""
        if not samples.any():
            return self
        scale = np.ones((1, 1), self.layout.dtype) if self.scale is None else self.scale
        return Noise(self.layout, self.std, scale * ~samples)

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """Return data or residuals whose noise is white, of the deviation ``std``."""
        return rows if self.scale is None else rows * self.scale

    def whitened(self, model: Model) -> Model:
        """Return the model that explains whitened data."""
        return model if self.scale is None else _Whitened(model, self.scale)

    def counts(self) -> np.ndarray:
        """Return how many real numbers of each row are in use."""
        if self.scale is None:
            return np.full(len(self.std), self.layout.size)
        return np.count_nonzero(self.scale, axis=1)

    def level(self) -> np.ndarray:
        """Return δ, the root mean square norm of the whitened noise."""
        weights = self.layout.diagonal_weights("op.range")
        total = weights.sum() if self.scale is None else (self.scale > 0) @ weights
        return self.std * np.sqrt(total / self.layout.reals_per_entry)


class _Whitened(Model):
    def __init__(self, inner: Model, scale: np.ndarray) -> None:
        super().__init__(inner.op, inner.batch, inner.name)
        self.parts, self._scale = (inner,), scale
        self._scaled = self.range.zeros(self.batch)

    def forward(self, rows: np.ndarray, out: np.ndarray) -> None:
        self.parts[0].forward(rows, out)
        out *= self._scale

    def tangent(self, rows: np.ndarray, out: np.ndarray) -> None:
        self.parts[0].tangent(rows, out)
        out *= self._scale

    def adjoint(self, rows: np.ndarray, out: np.ndarray) -> None:
        self.parts[0].adjoint(np.multiply(rows, self._scale, out=self._scaled), out)


def given_deviations(layout: Layout, noise_std: Any) -> float | np.ndarray:
    """Check a user's ``noise_std``, and return it as a number or as a row."""
    is_list = isinstance(noise_std, list | tuple)
    if not (is_list or is_element(noise_std) or np.ndim(noise_std)):
        return non_negative(noise_std, "noise_std")
    values = _broadcast(noise_std, layout)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"`noise_std` must hold real numbers, got {values.dtype}")
    if not (values >= 0).all():
        raise ValueError(
            "`noise_std` holds NaN or a negative deviation; use inf to leave a sample "
            "out"
        )
    if not values.any():
        return 0.0
    if not values.all():
        raise ValueError(
            "`noise_std` is 0 for some samples, which would outweigh all others; give "
            "them a small deviation, or inf to leave them out"
        )
    return values.astype(float).repeat(layout.reals_per_entry)


def _broadcast(noise_std: Any, layout: Layout) -> np.ndarray:
    space, is_list = layout.space, isinstance(noise_std, list | tuple)
    if isinstance(space, odl.ProductSpace):
        # A list is read as `rhs` is, with an item for each part.
        if is_list and len(noise_std) == len(space):
            return np.concatenate(list(map(_broadcast, noise_std, map(Layout, space))))
        if layout.shape is None and isinstance(noise_std, numbers.Real):
            return np.full(layout.size // layout.reals_per_entry, noise_std)
    if is_element(noise_std) or layout.shape is None:
        return np.concatenate(layout.arrays_of(noise_std, "noise_std"), axis=None)
    values = host_array(noise_std)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.inf)
    try:
        return np.broadcast_to(values, layout.shape).ravel()
    except ValueError:
        raise ValueError(
            f"`noise_std` has shape {values.shape}, which does not broadcast to the "
            f"data's {layout.shape}; give a number, or one deviation for each sample"
        ) from None


def usable(
    data: np.ndarray, mask: np.ndarray | None, deviations: Any, name: str
) -> np.ndarray | None:
    """Zero the samples of a row that are left out, and return which are in use.

    Returns None if all are.
    """
    left_out = np.isinf(0.0 if deviations is None else deviations)
    if mask is not None:
        left_out = left_out | mask
    left_out = np.broadcast_to(left_out, data.shape)
    if left_out.all():
        raise ValueError(
            f"`{name}` has no sample left: all are masked or have `noise_std` inf"
        )
    data[left_out] = 0
    if not np.isfinite(data).all():
        raise ValueError(
            f"`{name}` holds NaN or infinity, or values too large for {data.dtype}; "
            f"leave those samples out with np.ma.masked_invalid({name})"
        )
    return ~left_out if left_out.any() else None


def given_noise(
    layout: Layout, deviations: float | np.ndarray, used: np.ndarray | None
) -> Noise:
    """Return the noise of one row of data."""
    if isinstance(deviations, float):
        scale = None if used is None else used[None].astype(layout.dtype)
        return Noise(layout, np.array([deviations]), scale)
    if used is not None:
        deviations = np.where(used, deviations, np.inf)
    return Noise.of(layout, deviations[None])
