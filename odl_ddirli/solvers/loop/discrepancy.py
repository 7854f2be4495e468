"""From a user's noise arguments to the weights, δ and τ of a run."""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from odl_ddirli.core.aliases import Norm
from odl_ddirli.core.checks import non_negative, positive
from odl_ddirli.core.layout import Layout
from odl_ddirli.core.model import Model
from odl_ddirli.noise.estimate import roughness
from odl_ddirli.noise.model import (
    Noise,
    given_deviations,
    given_noise,
    usable,
    white_noise,
)
from odl_ddirli.noise.unreached import holds_noise, unreached
from odl_ddirli.solvers.loop.state import apply_norm

_DRAWS = 16


def default_tau(count: int, norm: Norm | None = None) -> float:
    """Return a τ that covers two deviations of the norm of so many white numbers."""
    tau = 1 + max(0.01, math.sqrt(2 / count))
    return tau if norm is None else max(tau, 1.1)


def data_and_noise(
    layout: Layout, rhs: Any, noise_std: Any
) -> tuple[np.ndarray, Noise]:
    """Return the data as a batch of one. Without ``noise_std`` the deviation is 1."""
    deviations = 1.0 if noise_std is None else given_deviations(layout, noise_std)
    data, mask = layout.masked_row(rhs, "rhs", finite=False)
    used = usable(data, mask, deviations, "rhs")
    return data[None], given_noise(layout, deviations, used).with_top_weight_one()


def idle_samples(
    models: Sequence[Model],
    start: np.ndarray,
    data: np.ndarray,
    noise: Noise,
    has_std: bool,
) -> np.ndarray:
    """Return the samples that no image affects, and that hold no noise."""
    ends, found = np.cumsum([model.range.size for model in models])[:-1], []
    for model, own in zip(models, np.split(data[0], ends), strict=True):
        # A nonlinear operator may be blind at the start only, so it needs more proof.
        idle = np.ones(len(own), bool) if model.is_linear else own == 0
        if idle.any() and not model.is_linear:
            idle &= model(start)[0] == 0
        found.append(np.zeros_like(idle))
        # A derivative may exist only for the sake of its adjoint.
        with contextlib.suppress(NotImplementedError):
            found[-1] = idle & unreached(model) if idle.any() else idle
    deviations = noise.deviations()[0]
    is_used = np.isfinite(deviations)
    idle = np.concatenate(found) & is_used
    if not 0 < idle.sum() < is_used.sum():
        return np.zeros_like(idle)
    if not has_std:
        known = np.where(is_used & ~idle, data[0], np.nan)
        deviations[:] = roughness(noise.layout, known).deviation
    return idle & (not holds_noise(data[0, idle], deviations[idle]))


def discrepancy_parameters(
    noise: Noise, noise_level: Any, has_std: bool, tau: Any, norm: Norm | None
) -> dict[str, float]:
    """Return δ and τ by the names `noise_level` and `tau`; empty without noise."""
    if noise_level is not None and has_std:
        raise ValueError(
            "`noise_level` and `noise_std` were both given; pass the norm of the "
            "noise or the deviation of one sample, not both"
        )
    tau = checked_tau(noise, tau, norm)
    if has_std:
        noise_level = _level(noise, norm)
    if noise_level is None:
        return {}
    return {"noise_level": non_negative(noise_level, "noise_level"), "tau": tau}


def checked_tau(noise: Noise, tau: Any, norm: Norm | None) -> float:
    return default_tau(noise.counts()[0], norm) if tau is None else positive(tau, "tau")


def level_of_unit_noise(noise: Noise, norm: Norm | None) -> float:
    """Return δ if the samples of top weight had the deviation 1."""
    return _level(dataclasses.replace(noise, std=np.ones(1)), norm)


def _level(noise: Noise, norm: Norm | None) -> float:
    layout = noise.layout
    if norm is None and layout.weights is not None:
        return float(noise.level()[0])
    draws = white_noise(layout, _DRAWS, seed=0, dtype=float)
    if noise.scale is not None:
        draws *= noise.scale > 0
    sizes = layout.norm(draws) if norm is None else apply_norm(norm, layout, draws)
    return float(noise.std[0]) * math.sqrt(np.mean(sizes**2))
