"""The checked arguments of a reconstruction, and what is known of its operator."""

import copy
import dataclasses
import functools
import math
import threading
import weakref
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import odl

from odl_ddirli.core.aliases import Bounds, ElementLike
from odl_ddirli.core.compat import Functional
from odl_ddirli.core.layout import Layout
from odl_ddirli.core.model import (
    BatchOperator,
    Model,
    RescaledAdjoint,
    adjoint_factor,
    true_adjoint_model,
)
from odl_ddirli.core.running.progress import stage
from odl_ddirli.core.running.threads import serial_blas
from odl_ddirli.learning.kernel import KernelOperator
from odl_ddirli.noise.estimate import roughness
from odl_ddirli.noise.holding_out import (
    HELD_OUT,
    samples_to_hold_out,
    vital_samples,
)
from odl_ddirli.noise.model import Noise, given_deviations, white_noise
from odl_ddirli.noise.unreached import unreached
from odl_ddirli.priors.denoisers import Denoise
from odl_ddirli.priors.frame import resampled
from odl_ddirli.priors.phase import grid_for
from odl_ddirli.priors.prior import Prior
from odl_ddirli.priors.regularizer import Weights
from odl_ddirli.projectors.acceleration import precompute
from odl_ddirli.scans.scan import Scan
from odl_ddirli.solvers.learned import learned_damping
from odl_ddirli.solvers.loop.constraint import Constraint, Continued
from odl_ddirli.solvers.loop.state import State
from odl_ddirli.solvers.updates.preconditioner import Filter

AnyPrior: TypeAlias = Prior | Denoise | Functional

# It forgets an entry when the user lets go of its key.
_fast_operators: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `reconstruct` that say what is to be solved, but the data."""

    op: odl.Operator
    prior: AnyPrior | None
    learned: odl.Operator | None
    noise_std: ElementLike | None
    bounds: Bounds | None
    x0: ElementLike | None
    weights: Mapping[str, Any] | None
    screen: bool


class _Counted(Model):
    """Counts the calls, and passes Ctrl-C on, which reaches only the main thread."""

    def __init__(
        self, inner: Model, counters: list[list[int]], cancelled: threading.Event
    ) -> None:
        super().__init__(inner.op, inner.batch, inner.name)
        self.parts, self._counters, self._cancelled = (inner,), counters, cancelled

    def _inner(self) -> Model:
        if self._cancelled.is_set():
            raise KeyboardInterrupt
        for counter in self._counters:
            counter[0] += self.batch // len(self._counters)
        return self.parts[0]

    def forward(self, rows: np.ndarray, out: np.ndarray) -> None:
        self._inner().forward(rows, out)

    def tangent(self, rows: np.ndarray, out: np.ndarray) -> None:
        self._inner().tangent(rows, out)

    def adjoint(self, rows: np.ndarray, out: np.ndarray) -> None:
        self._inner().adjoint(rows, out)


def _shared(find: Callable[["Problem"], Any]) -> Any:
    """Like ``cached_property``, but a problem's copies have the value in common."""

    @functools.wraps(find)
    def get(problem: "Problem") -> Any:
        if find not in problem.known:
            problem.known[find] = find(problem)
        return problem.known[find]

    return property(get)


class Problem:
    """All that the slices of one request share. Threads may share it too.

    A nonlinear operator must be given one row at a time.
    """

    def __init__(self, request: Request) -> None:
        self.request = request
        self.known: dict[Callable, Any] = {}
        #: Once it is set, all threads that work on the problem give up.
        self.cancelled = threading.Event()
        self.weights = Weights.given(request.weights)
        self.given_weights = {
            name: getattr(self.weights, name) for name in request.weights or ()
        }
        check_screen(request.screen)
        self.op, self.learned = _fast(request.op), request.learned
        self.screen = request.screen
        model = true_adjoint_model(self.op)
        self.domain, self.range = model.domain, model.range
        self.is_linear = model.is_linear
        self.domain.diagonal_weights("op.domain")
        self.range.diagonal_weights("op.range")
        if (self.weights.spot_width or 0) > max(self.domain.grids[0].shape):
            raise ValueError(
                "`weights['spot_width']` is wider than the image; give it in pixels"
            )
        self.prior = _checked_prior(request.prior, self.domain)
        self.constraint = Constraint(self.domain, bounds=request.bounds)
        self.x0 = None if request.x0 is None else self.domain.row(request.x0, "x0")
        #: A number or a row, or a list of them with one for each row of a batch.
        self.deviations: Any = None
        if request.noise_std is not None:
            self.deviations = given_deviations(self.range, request.noise_std)
        if self.learned is not None:
            zeros = self.domain.zeros(), self.range.zeros()
            learned_damping(self.learned, None, State(self.domain, self.range, *zeros))
        #: Whether it runs none of a user's code, which may not be safe on threads.
        self.is_thread_safe = (
            model.is_thread_safe
            and isinstance(self.prior, Prior | None)
            and isinstance(self.learned, BatchOperator | KernelOperator | None)
        )

        self._adjoint_factor, self._counters = 1.0, [[0]]
        if not model.is_thread_safe:  # The package's own operators need no check.
            with np.errstate(all="ignore"):
                self._adjoint_factor = adjoint_factor(self._linearized())
        with stage("Setting up"), serial_blas():
            self.filter = Filter(self.model(1)) if self.is_linear else None
        if self.filter is not None and not 0 < self.filter.diagonal < math.inf:
            raise ValueError("`op` is zero, or gives NaN; check the operator")
        # Every row needs these, and counts them.
        _ = self.unreached, self.coverage, self.scan or self._vital

    def with_noise(self, deviations: Any) -> "Problem":
        """Return the same problem with other ``deviations``, checked already."""
        twin = copy.copy(self)
        twin.deviations = deviations
        return twin

    def of_row(self, row: int) -> "Problem":
        """Return the problem of one row of a batch, with its own noise and count."""
        is_list = isinstance(self.deviations, list)
        twin = self.with_noise(self.deviations[row] if is_list else self.deviations)
        twin._counters = [[self.calls]]
        return twin

    @staticmethod
    def of_batch(rows: list["Problem"]) -> "Problem":
        """Return the problem whose calls count for each of the rows."""
        twin = copy.copy(rows[0])
        twin._counters = [row._counters[0] for row in rows]
        if twin.x0 is not None:
            twin.x0 = np.stack([row.x0 for row in rows])  # type: ignore[misc]
        return twin

    @property
    def is_positive(self) -> bool:
        """Whether the bounds keep the image from being negative."""
        low = (self.constraint.bounds or [None])[0]
        return low is not None and bool(np.min(low) >= 0)

    @property
    def calls(self) -> int:
        """How often the operator, its derivative or an adjoint has been applied."""
        return self._counters[0][0]

    def model(self, batch: int) -> Model:
        """Return a new model with the true adjoint."""
        model, factor = true_adjoint_model(self.op, batch), self._adjoint_factor
        model = model if factor == 1 else RescaledAdjoint(model, factor)
        model = _Counted(model, self._counters, self.cancelled)
        if self.is_linear or self.constraint.bounds is None:
            return model
        return Continued(model, self.constraint.bounds)

    def apply(self, rows: np.ndarray) -> np.ndarray:
        return self.model(len(rows))(rows.astype(self.domain.dtype, copy=False))

    def filter_at(self, rows: np.ndarray, noise: Noise) -> Filter:
        if self.filter is not None:
            return self.filter
        # The weights often make up for the slope, as under Beer and Lambert's law.
        model = noise.whitened(self.model(1))
        model(rows)
        filter = Filter(model)
        if not 0 < filter.diagonal < math.inf:
            # Blank data can lead to a point where nothing has any effect.
            filter.diagonal = 1.0
        return filter

    def noise_bound(self, known: np.ndarray) -> float:
        """Bound white noise by the roughness of the data's back projection.

        That is the tighter bound where data are no picture, as in k-space.
        """
        if not self.is_linear or self.scan:
            return math.inf
        both = known, white_noise(self.range, 1, seed=1)[0]
        rows = np.where(np.isnan(known), 0, both).astype(self.range.dtype)
        own, unit = (roughness(self.domain, row).deviation for row in self.back(rows))
        return own / unit if unit < math.inf else math.inf

    def back(self, rows: np.ndarray) -> np.ndarray:
        images = self.domain.zeros(len(rows))
        self.model(len(rows)).adjoint(rows, images)
        return images

    @_shared
    def coverage(self) -> np.ndarray | None:
        """The back projection of ones, if the operator adds up as a scan does."""
        coverage = self.back(self.range.zeros() + 1) if self.is_linear else None
        if coverage is None or not -1e-6 * coverage.max() < coverage.min():
            return None
        return np.maximum(coverage, 1e-6 * coverage.max())

    def of_prior(self, rows: np.ndarray) -> np.ndarray:
        """Return a learned prior's own rows as rows of the domain."""
        grid = grid_for(self.prior, self.domain)
        rows = self.prior.in_units(resampled(rows, self.prior.grid, grid))
        return rows if grid is self.domain.grids[0] else (rows + 0j).view(float)

    @_shared
    def usual_data(self) -> np.ndarray:
        """The data of a few images that a learned prior has held out."""
        return self.apply(self.of_prior(self.prior.held_out[:3]))

    @_shared
    def scan(self) -> Scan | None:
        """The views and cells, if the operator is a ray transform."""
        return Scan.of(self.op)

    def held_out(self, given: np.ndarray) -> np.ndarray:
        """Return the samples that trials are not shown; of a scan, whole views."""
        if not self.scan:
            return samples_to_hold_out(self.range, ~given | self.unreached, self._vital)
        held = np.zeros_like(given).reshape(len(self.scan.angles), -1)
        held[self.scan.views_to_hold_out(HELD_OUT)] = True
        return held.ravel() & given

    def _linearized(self) -> Model:
        """Return a model of one row, linearized at an ordinary point."""
        model = self.model(1)
        if not self.is_linear:
            # Many nonlinear operators are defined for positive values only.
            point = abs(1 + white_noise(self.domain, 1, seed=0))
            self.constraint.apply(point)
            model(point)
        return model

    def measured(self, data: np.ndarray, used: np.ndarray) -> np.ndarray:
        """Return the ``used`` samples but the zeros under a nonlinear operator's mask.

        Such an operator may be blind at some points only, so it needs more proof than
        `unreached` has: the sample is 0, and so is F of the plainest image.
        """
        if self.is_linear or not (idle := used & (data == 0)).any():
            return used
        with np.errstate(all="ignore"):
            idle &= self.apply(self.domain.zeros())[0] == 0
            idle &= unreached(self._linearized())
        return used & ~idle if (used & ~idle).any() else used

    @_shared
    def _vital(self) -> np.ndarray:
        if not self.is_linear:
            return np.zeros(self.range.size, bool)
        return vital_samples(self.model(1))

    @_shared
    def unreached(self) -> np.ndarray:
        """The samples that no image affects, as under a mask in the operator."""
        if self.is_linear:
            return unreached(self.model(1))
        return np.zeros(self.range.size, bool)


def check_screen(screen: Any) -> None:
    if screen not in (True, False):
        raise TypeError(f"`screen` must be True or False, got {screen!r}")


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


def _same_field(prior: Prior, domain: Layout) -> bool:
    """Whether two grids cover the same region, and both hold the prior's patches."""
    spaces = prior.space, domain.space
    if not all(isinstance(space, odl.DiscretizedSpace) for space in spaces):
        return False
    first, second = (np.array([space.min_pt, space.max_pt]) for space in spaces)
    return (
        first.shape == second.shape
        and np.allclose(first, second, rtol=0, atol=1e-3 * np.ptp(first, axis=0))
        and min(*prior.space.shape, *domain.space.shape) >= prior.mixtures[-1].side
    )


def _checked_prior(prior: Any, domain: Layout) -> Any:
    if isinstance(prior, Prior):
        own = Layout(prior.space)
        if own.is_complex > domain.is_complex or (
            own.shape != domain.shape and not _same_field(prior, domain)
        ):
            raise ValueError(
                f"`prior` was learned on {prior.space!r}, but op.domain is "
                f"{domain.space!r}; learn it with space=op.domain, or on another "
                "grid of the same field"
            )
    elif isinstance(prior, Functional):
        if not Layout(prior.domain, "prior.domain").matches(domain):
            raise ValueError(
                f"`prior` is a functional on {prior.domain!r}; build it on op.domain"
            )
        try:
            prior.proximal(1.0)
        except NotImplementedError as error:
            raise TypeError(
                "`prior` is a functional without a `proximal`; give one that has it, "
                "or leave `prior` out for the default"
            ) from error
    elif prior is not None and (isinstance(prior, odl.Operator) or not callable(prior)):
        raise TypeError(
            "`prior` must come from learn_prior, or be a function denoise(image, "
            f"level) or an ODL functional, got {type(prior).__name__}; pass a learned "
            "operator as `learned`"
        )
    return prior
