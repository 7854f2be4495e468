"""Quasi-Newton steps on the data term plus the damping, in white coordinates."""

import numpy as np

from odl_ddirli.learning.covariance import Covariance
from odl_ddirli.solvers.loop.state import Memory, State
from odl_ddirli.solvers.metric.damping import MeanDamping
from odl_ddirli.solvers.metric.data_term import DataTerm

_ARMIJO, _ATTEMPTS = 1e-4, 12
# An updated residual keeps the rounding of its larger past. It is computed anew once
# it has fallen by this factor.
_DRIFT = 0.01


class WhiteDescent:
    """Lowers ``½ ‖F(project(z)) − y‖² + ½ σ² ⟨z − mean, C⁻¹(z − mean)⟩``.

    The *latent* image z is kept in entries and in white coordinates. A step takes one
    call of F and one of its adjoint, unless it has to be shortened.
    """

    def __init__(
        self, term: DataTerm, covariance: Covariance, damping: MeanDamping
    ) -> None:
        self._term, self._covariance, self._damping = term, covariance, damping
        self.memory: Memory = {"gain": np.ones_like(covariance.mean)}

    @property
    def latent(self) -> np.ndarray:
        return self.memory["latent"]

    @property
    def white(self) -> np.ndarray:
        return self.memory["white"]

    @property
    def gain(self) -> np.ndarray:
        return self.memory["gain"]

    def set_gain(self, gain: np.ndarray) -> None:
        """Scale the mean and the spread of each entry; `weigh` must follow."""
        self.memory["gain"] = gain
        self.go_to(self.latent)

    def go_to(self, latent: np.ndarray) -> None:
        """Jump to another z; `weigh` must follow."""
        covariance = self._covariance
        white = covariance.whiten(latent / self.gain - covariance.mean)
        self.memory.update(latent=latent, white=white)
        self.memory.pop("move", None)

    def weigh(self, variance: float, curvature: np.ndarray) -> None:
        """Take up a new σ², new scales of C, and the data term's diagonal."""
        diagonal = curvature + variance / self._damping.texture_scale
        self.memory.update(
            variance=variance,
            preconditioner=(1 / diagonal).astype(self.white.dtype),
            damping=self._damping(self.white, variance),
        )

    def check_bounds(self, noise_force: float) -> None:
        """Have the next step free what is stuck; noise pulls an entry so hard."""
        if not self._term.is_quadratic:
            self.memory["noise_force"] = noise_force

    def step(self, state: State) -> tuple[float, float]:
        """Return the step's length and the objective's fall; 0 if nothing is lower."""
        memory = self.memory
        plain = self._term.gradient(state.residual)
        if "noise_force" in memory:
            self._release(state.x[0], plain, memory.pop("noise_force"))
        plain = self._term.free(plain, self.latent)
        plain *= self.gain
        gradient = self._covariance.colour_transposed(plain)
        total, preconditioner = gradient + memory["damping"], memory["preconditioner"]
        if "move" in memory:
            move, change = memory.pop("move"), memory.pop("change") + gradient
            if 0 < move @ change < np.inf:
                direction = _bfgs_direction(total, preconditioner, move, change)
                length, fall = self._search(state, gradient, total, direction)
                if length:
                    return length, fall
        return self._search(state, gradient, total, total * preconditioner)

    def _release(self, image: np.ndarray, gradient: np.ndarray, force: float) -> None:
        """Move z onto the bounds where the data pull it inside, harder than noise.

        Beyond the bounds z does not feel the data, so it would never come back.
        """
        is_held = gradient * np.sign(self.latent - image) > force
        if is_held.any():
            self.go_to(np.where(is_held, image, self.latent))
            self.memory["damping"] = self._damping(self.white, self.memory["variance"])

    def _search(
        self,
        state: State,
        gradient: np.ndarray,
        total: np.ndarray,
        direction: np.ndarray,
    ) -> tuple[float, float]:
        memory = self.memory
        slope = float(total @ direction)
        if not 0 < slope < np.inf:
            return 0, 0
        move = self._covariance.colour(direction)
        move *= self.gain
        damping = self._damping(direction, memory["variance"])
        curvature = max(float(direction @ damping), 0)
        if self._term.is_quadratic:
            length, fall = self._to_minimum(state, move, slope, curvature)
        else:
            own_slope = float(direction @ memory["damping"])
            length, fall = self._backtrack(state, move, slope, own_slope, curvature)
        if length:
            direction *= -length
            damping *= -length
            memory["white"] += direction
            memory["damping"] += damping
            # The next gradient completes this change.
            damping -= gradient
            memory.update(move=direction, change=damping)
        return length, fall

    def _to_minimum(
        self, state: State, move: np.ndarray, slope: float, curvature: float
    ) -> tuple[float, float]:
        term, latent = self._term, self.latent
        change = term.change(move)
        curvature += term.squared(change)
        if not 0 < curvature < np.inf:
            return 0, 0
        length = slope / curvature
        latent -= length * move
        change *= -length
        change += state.residual
        state.move_to(latent, change)
        memory, size = self.memory, float(state.residual_norm[0])
        if size < _DRIFT * memory.setdefault("exact_at", size):
            state.move_to(latent, term.residual(latent[None]))
            memory["exact_at"] = size
        return length, length * slope / 2

    def _backtrack(
        self,
        state: State,
        move: np.ndarray,
        slope: float,
        damping_slope: float,
        damping_curvature: float,
    ) -> tuple[float, float]:
        """Shorten the step until it meets Armijo's rule."""
        term, length = self._term, 1.0
        for _ in range(_ATTEMPTS):
            latent = self.latent - length * move
            image = term.image(latent)
            residual = term.residual(image)
            fall = term.inner(state.residual - residual, state.residual + residual) / 2
            fall += length * (damping_slope - length * damping_curvature / 2)
            if fall >= _ARMIJO * length * slope:
                self.memory["latent"] = latent
                state.move_to(image, residual)
                return length, fall
            # To the vertex of a parabola, within reason. NaN takes the least.
            vertex = length * slope / (length * slope - fall) / 2
            length *= min(vertex, 0.5) if vertex > 0.1 else 0.1
        term.linearize(state.x)
        return 0, 0


def _bfgs_direction(
    gradient: np.ndarray, diagonal: np.ndarray, move: np.ndarray, change: np.ndarray
) -> np.ndarray:
    """Apply an inverse curvature that one move and its change of gradient correct.

    This is Shanno's memoryless BFGS. After an exact search it gives the direction of
    conjugate gradients, but it does not depend on one.
    """
    product = float(move @ change)
    along = float(move @ gradient) / product
    scaled = change * diagonal
    direction = gradient * diagonal
    direction -= along * scaled
    direction *= product / float(change @ scaled)
    direction += (along - float(change @ direction) / product) * move
    return direction
