"""From data to a result: which runs are made, and with which weights."""

import collections
import dataclasses
import functools
import math
import threading
import weakref
from typing import Any, NamedTuple

import numpy as np
import odl

from odl_ddirli.core.checks import non_negative
from odl_ddirli.core.fingerprint import digest
from odl_ddirli.core.layout import Layout
from odl_ddirli.core.threads import serial_blas
from odl_ddirli.priors.prior import Prior
from odl_ddirli.reconstruction.calibration import calibrate
from odl_ddirli.reconstruction.runs import Runs, solutions
from odl_ddirli.reconstruction.trust import brightness, trust_in
from odl_ddirli.reconstruction.weights import Weights, checked_overrides, is_complete
from odl_ddirli.solvers.discrepancy import default_tau
from odl_ddirli.solvers.result import Result, StopReason
from odl_ddirli.tomo import precompute

# Both forget an entry when the user lets go of its key.
_fast_operators: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()
_chosen_weights: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()

# Data this many times weaker or stronger than usual may be in other units.
_OTHER_UNITS = 4.0
# Estimated noise levels share their weights within this factor.
_NOISE_BIN = 3.0
# Exact data still need a little regularization to fill what they do not show.
_LEAST_NOISE = 1e-4
_FIT_MARGIN = 0.1


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `reconstruct` other than the data."""

    op: Any
    prior: Prior | None
    learned: Any
    noise_std: float | None
    bounds: Any
    x0: Any
    weights: Any


class Scan(NamedTuple):
    """A slice as the prior sees it: its noise in the prior's units, and its gain."""

    std: float
    gain: float


def _fast(op: Any) -> Any:
    if not isinstance(op, odl.Operator):
        raise TypeError(
            f"`op` must be an odl.Operator, got {type(op).__name__}; wrap a matrix in "
            "odl.MatrixOperator, and a list in odl.BroadcastOperator"
        )
    # An operator with an equality of its own may not be hashable.
    if type(op).__eq__ is not object.__eq__:
        return precompute(op)
    if op in _fast_operators:
        return _fast_operators[op]
    fast = precompute(op)
    # An entry that refers to its own key would never be forgotten.
    if fast is not op:
        _fast_operators[op] = fast
    return fast


def _rounded(value: float, factor: float, unit: float) -> float:
    return unit * factor ** round(math.log(value / unit, factor))


class Plan:
    """All that the slices of one request share. Threads may share it too."""

    def __init__(self, request: Request) -> None:
        self._prior, self._std = request.prior, request.noise_std
        if self._std is not None:
            self._std = non_negative(self._std, "noise_std")
        self._fixed = checked_overrides(request.weights)
        if not isinstance(self._prior, Prior | None):
            raise TypeError(
                f"`prior` must come from learn_prior, got {type(self._prior).__name__}"
                "; pass a learned operator as `learned`"
            )
        with serial_blas():
            self.runs = Runs(
                _fast(request.op), request.learned, request.bounds, request.x0
            )
            self._usual_size = self._size_of_training_data()
        self._lock = threading.Lock()
        #: The weights chosen so far, for any operator, with this prior.
        self.chosen: dict[Any, Weights] = {}
        if self._prior is not None:
            self.chosen = _chosen_weights.setdefault(self._prior, {})

    @functools.cached_property
    def fingerprint(self) -> str:
        """The same for all requests that give the same results."""
        prior = self._prior
        facts: list[Any] = [self._std, sorted(self._fixed.items())]
        if prior is not None:
            facts += [prior.offset, prior.scale, prior._gaussian.correction]
        return digest(self.runs.fingerprint, *facts)

    def _size_of_training_data(self) -> float:
        prior, runs = self._prior, self.runs
        if prior is None:
            return 0.0
        layout = Layout(prior.space)
        if (layout.shape, layout.size) != (runs.domain.shape, runs.domain.size):
            raise ValueError(
                f"`prior` was learned on {prior.space!r}, but op.domain is "
                f"{runs.domain.space!r}; learn it with space=op.domain"
            )
        images = prior._in_units(prior._held_out)
        sizes = [runs.range.norm(runs.apply(image[None]))[0] for image in images]
        return math.sqrt(np.mean(np.square(sizes))) / runs.unit_noise

    def _assess(self, data: np.ndarray) -> tuple[np.ndarray, list[Scan]]:
        """Return each row's noise, and the scan that stands for it."""
        sizes = self.runs.range.norm(data) / self.runs.unit_noise
        usual = self._usual_size
        if self._std is None:
            stds = self.runs.estimate_noise(data)
        else:
            stds = np.maximum(self._std, _LEAST_NOISE * data.std(axis=1, dtype=float))
        stds = np.where(stds > 0, stds, _LEAST_NOISE * (usual or 1.0))
        scans = []
        for row, std, size in zip(data, stds.tolist(), sizes.tolist(), strict=True):
            gain = 1.0
            has_signal = self.runs.is_linear and usual > 0 and size > 3 * std
            if has_signal and not 1 / _OTHER_UNITS < size / usual < _OTHER_UNITS:
                gain = self._gain(row, std)
            # The weights are free of units, so slices of any brightness share them.
            if usual > 0 and (std, gain) != (self._std, 1.0):
                std = _rounded(std / gain, _NOISE_BIN, 0.01 * usual)
            scans.append(Scan(std, gain))
        return stds, scans

    def _gain(self, data: np.ndarray, std: float) -> float:
        """Tell other units from a small or large object, by a look without prior."""
        assert self._prior is not None
        (pilot,) = self.runs.with_tv(Weights.tv, data[None], np.array([std]))
        usual = self._prior._in_units(self._prior._held_out).reshape(1, -1)
        gain = float(brightness(pilot.x[None])[0] / brightness(usual)[0])
        return 1.0 if 0.5 < gain < 2 or not gain > 0 else gain

    def _weights_for(self, scan: Scan) -> Weights:
        if self._prior is None or is_complete(self._fixed):
            return Weights(**self._fixed)
        key = self.runs.fingerprint, scan.std, *sorted(self._fixed.items())
        with self._lock:
            if key not in self.chosen:
                self.chosen[key] = calibrate(
                    self.runs, self._prior, scan.std, self._fixed
                )
            return self.chosen[key]

    def prepare(self, data: np.ndarray) -> None:
        """Choose the weights for these rows now, so that workers need not."""
        if self._prior is not None:
            with serial_blas():
                for scan in self._assess(data)[1]:
                    self._weights_for(scan)

    def solve(self, data: np.ndarray) -> list[Result]:
        """Return a result for each row, with ``x`` as a row."""
        if len(data) > 1 and not self.runs.is_linear:
            return [self.solve(row[None])[0] for row in data]
        with serial_blas():
            stds, scans = self._assess(data)
            groups = collections.defaultdict(list)
            for index, scan in enumerate(scans):
                groups[self._weights_for(scan)].append(index)
            results: dict[int, Result] = {}
            for weights, rows in groups.items():
                gains = np.array([scans[row].gain for row in rows])
                solved = self._solve_with(weights, data[rows], stds[rows], gains)
                results.update(zip(rows, solved, strict=True))
        return [results[index] for index in range(len(data))]

    def _solve_with(
        self, weights: Weights, data: np.ndarray, stds: np.ndarray, gains: np.ndarray
    ) -> list[Result]:
        runs, prior = self.runs, self._prior
        tau = default_tau(runs.range.size) + _FIT_MARGIN
        limits = tau * runs.unit_noise * stds
        if prior is None:
            results = runs.with_tv(weights.tv, data, stds)
        else:
            results, trust = self._checked(prior, weights, data, stds, gains, limits)
        for index, result in enumerate(results):
            result.parameters.update(
                noise_std=float(stds[index]),
                noise_estimated=self._std is None,
                noise_level=float(stds[index] * runs.unit_noise),
                tau=tau,
                fits_data=bool(
                    result.residuals[result.selected_iteration] <= limits[index]
                ),
                weights=weights.as_dict(),
            )
            if prior is not None:
                result.parameters.update(
                    prior_trust=float(trust[index]), prior_gain=float(gains[index])
                )
        return list(map(_explained, results))

    def _checked(
        self,
        prior: Prior,
        weights: Weights,
        data: np.ndarray,
        stds: np.ndarray,
        gains: np.ndarray,
        limits: np.ndarray,
    ) -> tuple[list[Result], np.ndarray]:
        """Solve with the prior, and fall back as far as it is not to be trusted."""
        results = self.runs.with_prior(prior, weights, data, stds, gains)
        trust, shares = trust_in(prior, solutions(results), gains)
        misfits = np.array([r.residuals[r.selected_iteration] for r in results])
        rows = np.flatnonzero((trust < 1) | (misfits > limits)).tolist()
        if not rows:
            return results, trust
        doubted = (values[rows] for values in (data, stds, gains, shares))
        fallbacks = self.runs.without_patches(prior, weights, *doubted)
        for row, fallback in zip(rows, fallbacks, strict=True):
            # If the fallback cannot fit the data either, the prior is not to blame.
            if misfits[row] > max(limits[row], 1.1 * fallback.residuals[-1]):
                trust[row] = 0
            results[row] = self._blend(results[row], fallback, trust[row], data[row])
        return results, trust

    def _blend(
        self, learned: Result, plain: Result, trust: float, data: np.ndarray
    ) -> Result:
        if trust in (0, 1):
            return learned if trust else plain
        x = plain.x + float(trust) * (learned.x - plain.x)
        self.runs.constraint.apply(x[None])
        residuals = learned.residuals.copy()
        misfit = self.runs.range.norm(self.runs.apply(x[None]) - data)
        residuals[learned.selected_iteration] = misfit[0]
        return dataclasses.replace(learned, x=x, residuals=residuals)


def needs_attention(result: Result) -> bool:
    facts = result.parameters
    return (
        result.stop_reason in (StopReason.DIVERGED, StopReason.FAILED)
        or not facts["fits_data"]
        or facts.get("prior_trust", 1) < 0.5
    )


def _explained(result: Result) -> Result:
    facts = result.parameters
    words = ["The data are fitted to the noise level."]
    if not facts["fits_data"]:
        times = result.residuals[result.selected_iteration] / facts["noise_level"]
        words = [
            f"The data are NOT fitted: the residual is {times:.2g} times the noise "
            "level. Check `op`, `bounds` and `noise_std`, or leave `noise_std` out."
        ]
    if facts.get("prior_trust", 1) < 1:
        words.append(
            "The object is unlike the prior's training images, so total variation "
            f"replaced the prior by {1 - facts['prior_trust']:.0%}."
        )
    if facts.get("prior_gain", 1) != 1:
        words.append(
            f"The prior was scaled by {facts['prior_gain']:.2g} to suit the data; "
            "training images in the units of the result would do better."
        )
    if result.stop_reason == StopReason.DIVERGED:
        words.append("The iteration diverged; check the adjoint of `op`.")
    return dataclasses.replace(result, message=" ".join(words))
