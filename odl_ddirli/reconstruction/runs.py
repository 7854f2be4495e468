"""The runs of the loop that a reconstruction is made of, on batches of rows."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from odl_ddirli.core.fingerprint import digest
from odl_ddirli.core.model import (
    Model,
    RescaledAdjoint,
    adjoint_factor,
    model_of,
    power_start,
    squared_norm,
)
from odl_ddirli.noise.model import Noise, white_noise
from odl_ddirli.priors.prior import Prior
from odl_ddirli.reconstruction import annealing
from odl_ddirli.reconstruction.noise import effective_noise, roughness
from odl_ddirli.reconstruction.weights import Weights
from odl_ddirli.solvers.constraint import Constraint
from odl_ddirli.solvers.damping import Damping, Terms
from odl_ddirli.solvers.descent import Descent
from odl_ddirli.solvers.discrepancy import default_tau
from odl_ddirli.solvers.learned import learned_damping
from odl_ddirli.solvers.loop import run
from odl_ddirli.solvers.penalties import Penalties, Penalty, TotalVariation
from odl_ddirli.solvers.result import Result
from odl_ddirli.solvers.state import State
from odl_ddirli.solvers.stopping import (
    Discrepancy,
    Divergence,
    Stagnation,
    StoppingRule,
)

_FIT_STEPS, _LEARNED_STEPS, _TV_STEPS = 200, 300, 1500


def solutions(results: Sequence[Result]) -> np.ndarray:
    return np.stack([result.x for result in results])


class Runs:
    """One operator, with what is worked out once about it.

    A nonlinear operator must be given one row at a time. Nothing here changes after
    construction, so threads can share it.
    """

    def __init__(self, op: Any, learned: Any, bounds: Any, x0: Any) -> None:
        model = model_of(op)
        self.op, self._learned = op, learned
        self.domain, self.range = model.domain, model.range
        self.is_linear, self.is_thread_safe = model.is_linear, model.is_thread_safe
        self.domain.diagonal_weights("op.domain")
        self.range.diagonal_weights("op.range")
        self.constraint = Constraint(self.domain, bounds=bounds)
        self._x0 = None if x0 is None else self.domain.row(x0, "x0")
        self.unit_noise = float(Noise(self.range, np.ones(1)).level()[0])

        probe = power_start(self.domain)
        if not self.is_linear:
            # Many nonlinear operators are defined for positive values only.
            probe = abs(probe)
            self.constraint.apply(probe)
        with np.errstate(all="ignore"):
            responses = [model(probe), *(self.constraint.bounds or []), self._x0]
            self._adjoint_factor = adjoint_factor(model)
            if learned is not None:
                state = State(self.domain, self.range, probe, self.range.zeros())
                learned_damping(learned, None, state)
                responses.append(model_of(learned)(probe))
        #: The same for equal operators and settings, in any process.
        self.fingerprint = digest(self.domain.shape, self.range.shape, *responses)
        self._lipschitz = None
        if self.is_linear:
            self._lipschitz = float(
                squared_norm(self._model(1), power_start(self.domain))[0]
            )
            if not 0 < self._lipschitz < math.inf:
                raise ValueError("`op` is zero, or gives NaN; check the operator")

    def _model(self, batch: int) -> Model:
        model, factor = model_of(self.op, batch=batch), self._adjoint_factor
        return model if factor == 1 else RescaledAdjoint(model, factor)

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return model_of(self.op, batch=len(rows))(rows.astype(self.domain.dtype))

    def _run(
        self,
        state: State,
        terms: Sequence[Damping],
        rules: Sequence[StoppingRule],
        niter: int,
        momentum: bool | float,
        constraint: Constraint | None = None,
    ) -> list[Result]:
        constraint = constraint or self.constraint
        constraint.apply(state.x)
        model = self._model(len(state.x))
        if self._lipschitz is not None:
            state.lipschitz = np.full(len(state.x), self._lipschitz)
        total = Terms([term.fresh() for term in terms], state.x)
        update = Descent(model, None, total, constraint, momentum)  # type: ignore[arg-type]
        return run(state, update, [Divergence(may_climb=True), *rules], niter)

    def _state(self, start: np.ndarray, data: np.ndarray) -> State:
        x = np.array(start, self.domain.dtype, order="C")
        return State(self.domain, self.range, x, data)

    def start(self, guess: np.ndarray, data: np.ndarray, std: np.ndarray) -> np.ndarray:
        """Return ``x0`` or ``guess``, carried on by DDIRLI if there is a `learned`."""
        if self._x0 is not None:
            guess = np.tile(self._x0, (len(data), 1))
        if self._learned is not None:
            state = self._state(guess, data)
            term = learned_damping(self._learned, None, state)
            rule = Discrepancy(default_tau(self.range.size) * self.unit_noise * std)
            return solutions(self._run(state, [term], [rule], _LEARNED_STEPS, False))
        return guess if self.is_linear else self._movable(guess, data)

    def _movable(self, guess: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Replace a start where the derivative vanishes by the best constant."""
        model, gradient = model_of(self.op), self.domain.zeros()
        with np.errstate(all="ignore"):
            model.adjoint(model(guess.astype(self.domain.dtype)) - data, gradient)
            if gradient.any() and np.isfinite(gradient).all():
                return guess
            values = 2.0 ** np.arange(-30, 31)
            ones = self.domain.zeros() + 1
            misfits = [
                self.range.norm(model(v * ones) - data)[0] for v in values.tolist()
            ]
        return values[np.argmin(np.nan_to_num(misfits, nan=np.inf))] * ones

    def _variance(self, std: np.ndarray) -> np.ndarray:
        """Return the factor between a log-likelihood and the weighted misfit."""
        return std**2 * self.range.mean_weight / self.range.reals_per_entry

    def with_prior(
        self,
        prior: Prior,
        weights: Weights,
        data: np.ndarray,
        std: np.ndarray,
        gain: np.ndarray,
    ) -> list[Result]:
        mean = gain[:, None] * prior._in_units(prior._gaussian.mean)
        state = self._state(self.start(mean, data, std), data)
        schedule = annealing.Annealing(prior, weights, self._variance(std), gain)
        terms = [Penalties([schedule.gaussian, schedule.patches])]
        rule = Stagnation(1e-4, patience=8, after=annealing.SETTLES_FROM)
        return self._run(state, terms, [rule], annealing.MAX_STEPS, weights.momentum)

    def without_patches(
        self,
        prior: Prior,
        weights: Weights,
        data: np.ndarray,
        std: np.ndarray,
        gain: np.ndarray,
        share: np.ndarray,
    ) -> list[Result]:
        """Total variation, with ``share`` of a weak pull by the prior's Gaussian."""
        schedule = annealing.Annealing(prior, weights, self._variance(std), gain)
        guess = (share * gain)[:, None] * prior._in_units(prior._gaussian.mean)
        return self.with_tv(
            weights.tv, data, std, guess, [schedule.weak_gaussian(share)]
        )

    def with_tv(
        self,
        weight: float,
        data: np.ndarray,
        std: np.ndarray,
        guess: np.ndarray | None = None,
        others: Sequence[Penalty] = (),
    ) -> list[Result]:
        """The weight is relative to the deviation of the back-projected noise."""
        guess = self.domain.zeros(len(data)) if guess is None else guess
        start = self.start(guess, data, std)
        linear = self
        if not self.is_linear:
            start = self._fit(start, data, self.constraint)[0].x[None]
            linear = self._linearized(start[0])
        column = linear._squared_column_norm
        assert linear._lipschitz is not None
        alpha = weight * np.sqrt(self._variance(std) * column)
        # As little smoothing as halves the step size, and less than the noise.
        stiffness = max(
            linear._lipschitz * self.domain.mean_weight, 32 * weight * column
        )
        axes = max(len(grid.axes) for grid in self.domain.grids)
        penalty = TotalVariation(self.domain.grids, alpha, 4 * axes * alpha / stiffness)
        rule = Stagnation(3e-5, patience=8, after=50)
        state = self._state(start, data)
        return self._run(
            state, [Penalties([penalty, *others])], [rule], _TV_STEPS, 0.985
        )

    @functools.cached_property
    def _squared_column_norm(self) -> float:
        """The mean of ‖F e_i‖² over the pixels, by Hutchinson's estimate."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (8, self.domain.size))
        return float(np.mean(self.range.norm(self.apply(signs)) ** 2)) / signs.shape[1]

    def _linearized(self, point: np.ndarray) -> "Runs":
        return Runs(self.op.derivative(self.domain.element(point)), None, None, None)

    def _fit(
        self, start: np.ndarray, data: np.ndarray, constraint: Constraint
    ) -> list[Result]:
        return self._run(self._state(start, data), [], [], _FIT_STEPS, 1.0, constraint)

    def _leftover(self, data: np.ndarray) -> np.ndarray:
        """Return the residual norm of a linear least-squares fit of fixed length."""
        fits = self._fit(self.domain.zeros(len(data)), data, Constraint(self.domain))
        return np.array([fit.residuals[-1] for fit in fits])

    @functools.cached_property
    def _noise_probe(self) -> tuple[np.ndarray, float, np.ndarray]:
        """White noise, its leftover, and the entries that `op` never reaches."""
        noise = white_noise(self.range, 1, seed=1)
        unreached = abs(self.apply(white_noise(self.domain, 4, seed=2))).sum(0) == 0
        return noise, float(self._leftover(noise)[0]), unreached

    def estimate_noise(self, data: np.ndarray) -> np.ndarray:
        """Return the deviation per sample to work with, model error included."""
        linear, rest = self, data
        if not self.is_linear:
            rough = np.nan_to_num([roughness(self.range, data[0])], posinf=0)
            start = self.start(self.domain.zeros(), data, rough)
            fit = self._fit(start, data, self.constraint)[0].x
            linear, rest = self._linearized(fit), data - self.apply(fit[None])
        noise, noise_leftover, unreached = linear._noise_probe
        # Where a mask has blanked the data, they hold no noise.
        blanked = unreached & (data == 0)
        in_blanks = self.range.norm(noise * blanked) ** 2
        left = np.sqrt(np.maximum(noise_leftover**2 - in_blanks, 0))
        tells = left > 0.2 * self.range.norm(noise)
        leftovers = linear._leftover(rest) if tells.any() else left
        return np.array(
            [
                effective_noise(
                    roughness(self.range, np.where(blanked[i], np.nan, row)),
                    leftovers[i] / left[i] if tells[i] else None,
                    float(row.std(dtype=float)),
                )
                for i, row in enumerate(data)
            ]
        )
