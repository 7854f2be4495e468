"""ODL operators as maps between rows, with their derivatives.

Compositions are taken apart, so the inner value found by `Model.forward` also serves
the derivative; ODL would compute it again. A `BatchOperator` is
called on the arrays directly.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import odl

from odl_ddirli.core.adjoints import with_true_adjoints
from odl_ddirli.core.layout import Layout

_POWER_TOLERANCE = 3e-3


class BatchOperator:
    """A linear ODL operator that applies itself to many rows, as its adjoint does."""

    #: Whether it runs threaded kernels, which BLAS must not fight.
    has_threads = False

    def apply_rows(self, rows: np.ndarray, out: np.ndarray) -> None:
        """Overwrite ``out`` with the value at each row. Threads may do so at once."""
        raise NotImplementedError


class Model:
    """An operator on a batch of rows. It owns buffers: one model serves one thread."""

    #: The models that this one is made of.
    parts: tuple["Model", ...] = ()

    def __init__(self, op: Any, batch: int, name: str) -> None:
        self.op, self.batch, self.name = op, batch, name
        self.domain = Layout(op.domain, f"{name}.domain")
        self.range = Layout(op.range, f"{name}.range")
        self.is_linear: bool = op.is_linear

    @property
    def is_thread_safe(self) -> bool:
        """Whether several models of the operator may run at once."""
        is_ours = not isinstance(self, _General)
        return is_ours and all(part.is_thread_safe for part in self.parts)

    @property
    def has_threads(self) -> bool:
        """Whether the operator runs threaded kernels, which BLAS must not fight."""
        is_kernel = isinstance(self.op, BatchOperator) and self.op.has_threads
        return is_kernel or any(part.has_threads for part in self.parts)

    def forward(self, rows: np.ndarray, out: np.ndarray) -> None:
        """Apply the operator, and linearize it at ``rows``."""
        raise NotImplementedError

    def tangent(self, rows: np.ndarray, out: np.ndarray) -> None:
        """Apply the derivative at the point of the last `forward`."""
        raise NotImplementedError

    def adjoint(self, rows: np.ndarray, out: np.ndarray) -> None:
        """Apply the adjoint of the derivative at the point of the last `forward`."""
        raise NotImplementedError

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        out = self.range.zeros(self.batch)
        self.forward(rows, out)
        return out


class _Direct(Model):
    def forward(self, rows: np.ndarray, out: np.ndarray) -> None:
        self.op.apply_rows(rows, out)

    tangent = forward

    def adjoint(self, rows: np.ndarray, out: np.ndarray) -> None:
        self.op.adjoint.apply_rows(rows, out)


class _Square(Model):
    def __init__(self, op: Any, batch: int, name: str) -> None:
        super().__init__(op, batch, name)
        self._slope = self.domain.zeros(batch)

    def forward(self, rows: np.ndarray, out: np.ndarray) -> None:
        np.add(rows, rows, out=self._slope)
        np.square(rows, out=out)

    def tangent(self, rows: np.ndarray, out: np.ndarray) -> None:
        np.multiply(rows, self._slope, out=out)

    adjoint = tangent


class _Multiple(Model):
    def __init__(self, op: Any, batch: int, name: str) -> None:
        super().__init__(op, batch, name)
        self._inner = model_of(op.operator, name, batch)
        self._factor = float(op.scalar.real)
        self.parts = (self._inner,)

    def forward(self, rows: np.ndarray, out: np.ndarray) -> None:
        self._inner.forward(rows, out)
        out *= self._factor

    def tangent(self, rows: np.ndarray, out: np.ndarray) -> None:
        self._inner.tangent(rows, out)
        out *= self._factor

    def adjoint(self, rows: np.ndarray, out: np.ndarray) -> None:
        self._inner.adjoint(rows, out)
        out *= self._factor


class Wrapper(Model):
    """Passes each call on to ``inner``, unless a subclass does otherwise."""

    def __init__(self, inner: Model) -> None:
        super().__init__(inner.op, inner.batch, inner.name)
        self.inner, self.parts = inner, (inner,)

    def forward(self, rows: np.ndarray, out: np.ndarray) -> None:
        self.inner.forward(rows, out)

    def tangent(self, rows: np.ndarray, out: np.ndarray) -> None:
        self.inner.tangent(rows, out)

    def adjoint(self, rows: np.ndarray, out: np.ndarray) -> None:
        self.inner.adjoint(rows, out)


class RescaledAdjoint(Wrapper):
    """A model whose adjoint is multiplied by ``factor``."""

    def __init__(self, inner: Model, factor: float) -> None:
        super().__init__(inner)
        self._factor = factor

    def adjoint(self, rows: np.ndarray, out: np.ndarray) -> None:
        self.inner.adjoint(rows, out)
        out *= self._factor


class _Composition(Model):
    def __init__(self, op: Any, batch: int, name: str) -> None:
        super().__init__(op, batch, name)
        self._outer = model_of(op.left, name, batch)
        self._inner = model_of(op.right, name, batch)
        self._between = self._inner.range.zeros(batch)
        self.parts = self._inner, self._outer

    def forward(self, rows: np.ndarray, out: np.ndarray) -> None:
        self._inner.forward(rows, self._between)
        self._outer.forward(self._between, out)

    def tangent(self, rows: np.ndarray, out: np.ndarray) -> None:
        self._inner.tangent(rows, self._between)
        self._outer.tangent(self._between, out)

    def adjoint(self, rows: np.ndarray, out: np.ndarray) -> None:
        self._outer.adjoint(rows, self._between)
        self._inner.adjoint(self._between, out)


class _General(Model):
    """Any operator, called through ODL. It is handed copies, which it may destroy."""

    def __init__(self, op: Any, batch: int, name: str) -> None:
        super().__init__(op, batch, name)
        self._points = self.domain.zeros(0 if self.is_linear else batch)
        self._linearized: list[tuple[Any, Any]] = []

    def forward(self, rows: np.ndarray, out: np.ndarray) -> None:
        if not self.is_linear:
            np.copyto(self._points, rows)
            self._linearized = []
        self._apply([self.op] * self.batch, self.domain, rows, self.range, out)

    def tangent(self, rows: np.ndarray, out: np.ndarray) -> None:
        derivatives = [pair[0] for pair in self._linearize()]
        self._apply(derivatives, self.domain, rows, self.range, out)

    def adjoint(self, rows: np.ndarray, out: np.ndarray) -> None:
        adjoints = [pair[1] for pair in self._linearize()]
        self._apply(adjoints, self.range, rows, self.domain, out)

    def _apply(
        self,
        operators: list[Any],
        source: Layout,
        rows: np.ndarray,
        target: Layout,
        out: np.ndarray,
    ) -> None:
        for operator, row, out_row in zip(operators, rows, out, strict=True):
            try:
                value = operator(source.element(row))
            except (ValueError, TypeError, RuntimeError) as error:
                if "float32" not in str(error) or source.dtype != np.float64:
                    raise
                raise TypeError(
                    f"`{self.name}` rejects float64 ({error}). Build its space with "
                    "dtype='float32'; for a RayTransform, odl_ddirli.precompute(op) "
                    "and odl_ddirli.ray_transform also work in float64"
                ) from error
            target.read(value, out_row)

    def _linearize(self) -> list[tuple[Any, Any]]:
        if not self._linearized:
            if self.is_linear:
                self._linearized = [(self.op, self._adjoint_of(self.op))] * self.batch
            else:
                derivatives = map(self._derivative_at, self._points)
                self._linearized = [(d, self._adjoint_of(d)) for d in derivatives]
        return self._linearized

    def _derivative_at(self, point: np.ndarray) -> Any:
        problem = (
            f"`{self.name}` has no usable derivative: give {type(self.op).__name__} a "
            "method `derivative(self, point)` that returns an odl.Operator, or pass "
            "linear=True to its constructor if it is linear"
        )
        try:
            derivative = self.op.derivative(self.domain.element(point))
        except NotImplementedError as error:
            raise TypeError(problem) from error
        if not isinstance(derivative, odl.Operator):
            raise TypeError(problem)
        return derivative

    def _adjoint_of(self, derivative: Any) -> Any:
        as_method = (
            f"`{self.name}` has `adjoint` written as a method; put @property above it"
        )
        try:
            adjoint = derivative.adjoint
        except NotImplementedError as error:
            raise TypeError(
                f"`{self.name}` has no adjoint ({error}); give the operator, or its "
                "derivative, an `adjoint` property that returns an odl.Operator"
            ) from error
        except (AttributeError, TypeError) as error:
            # ODL's sums and products trip over the method further inside.
            if "'function'" in str(error) or "method" in str(error):
                raise TypeError(as_method) from error
            raise
        if inspect.ismethod(adjoint):
            raise TypeError(as_method)
        if not isinstance(adjoint, odl.Operator):
            raise TypeError(
                f"`{self.name}` has an `adjoint` that is {adjoint!r}; make it return "
                "an odl.Operator"
            )
        return adjoint


def _holds_arrays(space: Any) -> bool:
    try:
        Layout(space)
    except TypeError:
        return False
    return True


def model_of(op: Any, name: str = "op", batch: int = 1) -> Model:
    """Return the fastest model of ``op``; ``name`` is the argument, for errors."""
    if not isinstance(op, odl.Operator):
        raise TypeError(
            f"`{name}` must be an odl.Operator, got {type(op).__name__}; wrap a "
            "matrix in odl.MatrixOperator"
        )
    # Exact types only: a subclass may have a derivative of its own.
    kind = type(op)
    model: Callable[[Any, int, str], Model] = _General
    if isinstance(op, BatchOperator):
        model = _Direct
    elif kind is odl.OperatorComp and _holds_arrays(op.right.range):
        model = _Composition
    elif kind is odl.OperatorLeftScalarMult and op.scalar.imag == 0:
        model = _Multiple
    elif kind is odl.PowerOperator and op.exponent == 2:
        model = _General if Layout(op.domain, f"{name}.domain").is_complex else _Square
    return model(op, batch, name)


def true_adjoint_model(op: Any, batch: int = 1, name: str = "op") -> Model:
    """Like `model_of`, but the adjoint of a matrix heeds the weights of its spaces.

    ODL's ignores them. Spaces without an inner product are refused. For what other
    operators get wrong, see `adjoint_factor`.
    """
    model = model_of(op, name, batch)
    model.domain.require_inner_product(f"{name}.domain")
    model.range.require_inner_product(f"{name}.range")
    repaired = with_true_adjoints(op)
    return model if repaired is op else model_of(repaired, name, batch)


def power_start(layout: Layout, batch: int = 1) -> np.ndarray:
    """Return a fixed start for the power method.

    The constant half is near the top singular vector of most integral operators,
    and the random half serves all others.
    """
    row = 1 + np.random.default_rng(0).standard_normal(layout.size)
    return np.tile(row.astype(layout.dtype), (batch, 1))


def adjoint_factor(model: Model) -> float:
    """Return the factor that makes a linearized model's adjoint the true one.

    ODL's MatrixOperator ignores the weights of its spaces, and its discrete Fourier
    transform gives the inverse instead. A step size absorbs that; a penalty does not.
    """
    probe, image, back = (
        power_start(model.domain),
        model.range.zeros(),
        model.domain.zeros(),
    )
    model.tangent(probe, image)
    model.adjoint(image, back)
    factor = float(
        model.range.inner(image, image)[0] / model.domain.inner(probe, back)[0]
    )
    return factor if 0 < factor < np.inf and abs(factor - 1) > 0.01 else 1.0


def squared_norm(model: Model, vector: np.ndarray, steps: int = 40) -> np.ndarray:
    """Estimate ``‖F′‖²`` from below for each row, by the power method.

    ``vector`` is the start, and is left as a good start for a nearby point.
    """
    image = model.range.zeros(model.batch)
    following = np.empty_like(vector)
    estimate, inner = np.zeros(model.batch), model.domain.inner
    for _ in range(steps):
        vector /= np.sqrt(inner(vector, vector))[:, None]
        model.tangent(vector, image)
        model.adjoint(image, following)
        previous, estimate = estimate, np.sqrt(inner(following, following))
        usable = (estimate > 0) & np.isfinite(estimate)
        vector[usable] = following[usable]
        if not (abs(estimate - previous) > _POWER_TOLERANCE * estimate).any():
            break
    return estimate
