"""From a user's noise arguments to δ and τ of the discrepancy principle."""

import math
from typing import Any

import numpy as np

from odl_ddirli.core.checks import non_negative, positive
from odl_ddirli.core.layout import Layout
from odl_ddirli.solvers.state import Norm, apply_norm

_DRAWS = 16


def white_noise(layout: Layout, count: int, seed: int, dtype: Any = None) -> np.ndarray:
    """Return rows of noise with deviation 1 per sample, real or complex."""
    noise = np.random.default_rng(seed).standard_normal((count, layout.size))
    return (noise / math.sqrt(layout.reals_per_entry)).astype(dtype or layout.dtype)


def unit_noise_level(layout: Layout, norm: Norm | None = None) -> float:
    """Return the root mean square norm of white noise of deviation 1 per sample."""
    if norm is None and layout.weights is not None:
        total = float(layout.diagonal_weights("op.range").sum())
        return math.sqrt(total / layout.reals_per_entry)
    noise = white_noise(layout, _DRAWS, seed=0, dtype=float)
    sizes = layout.norm(noise) if norm is None else apply_norm(norm, layout, noise)
    return math.sqrt(np.mean(sizes**2))


def default_tau(layout: Layout, norm: Norm | None = None) -> float:
    """Return a τ that covers two deviations of the norm of white noise."""
    tau = 1 + max(0.01, math.sqrt(2 / layout.size))
    return tau if norm is None else max(tau, 1.1)


def discrepancy_parameters(
    layout: Layout, noise_level: Any, noise_std: Any, tau: Any, norm: Norm | None
) -> dict[str, float]:
    """Return δ and τ by the names `noise_level` and `tau`; empty without noise."""
    if noise_level is not None and noise_std is not None:
        raise ValueError(
            "`noise_level` and `noise_std` were both given; pass the norm of the "
            "noise or the deviation of one sample, not both"
        )
    tau = default_tau(layout, norm) if tau is None else positive(tau, "tau")
    if noise_std is not None:
        noise_std = non_negative(noise_std, "noise_std")
        noise_level = noise_std * unit_noise_level(layout, norm)
    if noise_level is None:
        return {}
    return {"noise_level": non_negative(noise_level, "noise_level"), "tau": tau}
