"""The data's half of the objective, in plain sums over samples and entries."""

import contextlib

import numpy as np

from odl_ddirli.core.model import Model
from odl_ddirli.solvers.loop.constraint import Constraint
from odl_ddirli.solvers.loop.state import Memory


class DataTerm:
    """``½ ‖F(project(z)) − y‖²`` for whitened data, in units of their own size.

    The constraint acts inside F, so z is free and F never sees a forbidden image.
    Noise belongs to samples, so the weights of the spaces play no part.
    """

    def __init__(self, model: Model, data: np.ndarray, constraint: Constraint) -> None:
        self._model, self._data, self._constraint = model, data, constraint
        self.is_linear = model.is_linear
        self.is_quadratic = model.is_linear and not constraint.is_active
        self.unit = float(abs(data).max()) or 1.0
        self._to_adjoint = 1 / (np.asarray(model.range.weights) * self.unit)
        self._to_adjoint = self._to_adjoint.astype(data.dtype)
        self.memory: Memory = {"adjoint_factor": 1.0}

    def image(self, latent: np.ndarray) -> np.ndarray:
        """Return ``project(z)`` as a batch of one."""
        image = latent[None].copy()
        self._constraint.apply(image)
        return image

    def residual(self, image: np.ndarray) -> np.ndarray:
        """Return ``F(image) − y``, and linearize F there."""
        residual = self._model(image)
        residual -= self._data
        return residual

    def linearize(self, image: np.ndarray) -> None:
        """Bring F′ back to ``image``, after F was tried elsewhere."""
        if not self.is_linear:
            self._model(image)

    def change(self, move: np.ndarray) -> np.ndarray:
        """Return F′ times a move."""
        image = np.empty_like(self._data)
        self._model.tangent(move[None], image)
        return image

    def inner(self, first: np.ndarray, second: np.ndarray) -> float:
        layout = self._model.range
        if isinstance(layout.weights, float):
            total = layout.inner(first, second)[0] / layout.weights
        else:
            total = np.einsum("ij,ij->", first, second, dtype=float)
        return float(total) / self.unit / self.unit

    def squared(self, residual: np.ndarray) -> float:
        return self.inner(residual, residual)

    def gradient(self, residual: np.ndarray) -> np.ndarray:
        """Return the gradient in the image, where F was last linearized."""
        domain = self._model.domain
        back = domain.zeros()
        self._model.adjoint(residual * self._to_adjoint, back)
        back *= domain.weights * (self.memory["adjoint_factor"] / self.unit)
        return back[0]

    def probe(self) -> np.ndarray:
        """Return F′ᵀ of white noise, whose covariance is this term's curvature.

        The first probe is also sent forward again. That shows how many samples the
        operator reaches, and a factor by which some of ODL's adjoints are off.
        """
        signs = np.random.default_rng(0).integers(0, 2, self._data.shape) - 0.5
        noise = (2 * self.unit * signs).astype(self._data.dtype)
        response = self.gradient(noise)
        if "reached" not in self.memory and 0 < abs(response).max() < np.inf:
            # A derivative may exist only for the sake of its adjoint.
            with contextlib.suppress(NotImplementedError):
                self._send_forward(noise, response)
        return response

    def _send_forward(self, noise: np.ndarray, response: np.ndarray) -> None:
        # F′ of an image of this size is of the size of the data.
        peak = float(abs(response).max())
        direction = response / peak / peak
        image = self.change(direction)
        factor = self.inner(noise, image) / float(direction.astype(float) @ response)
        if 0 < factor < np.inf and abs(factor - 1) > 0.01:
            self.memory["adjoint_factor"] = factor
            response *= factor
        self.memory["reached"] = int(np.count_nonzero(image))

    @property
    def has_derivative(self) -> bool:
        """Whether F′ itself has been applied, and not only its adjoint."""
        return "reached" in self.memory

    @property
    def reached(self) -> int:
        """The number of samples that depend on the image."""
        return max(self.memory.get("reached", self._data.size), 1)

    def free(self, response: np.ndarray, latent: np.ndarray) -> np.ndarray:
        """Return the part of a gradient or a probe that the constraint lets through.

        ``response`` may be overwritten.
        """
        return self._constraint.derivative(latent, response)
