"""Stopping rules. A run ends as soon as one of its rules fires."""

import functools

import numpy as np
import scipy.fft

from odl_ddirli.core.checks import positive, whole_number
from odl_ddirli.core.layout import Grid
from odl_ddirli.solvers.loop.state import Resumable, State
from odl_ddirli.solvers.result import MESSAGES, StopReason


class StoppingRule(Resumable):
    """Decides when a run ends. Subclass it, and pass an instance as ``stop``.

    A rule sees every iterate, the start included. Each run works on a copy, so one
    instance can serve many. Keep what changes during a run in ``self.memory``, and
    settings in public attributes; then checkpoints work with no further code.

    Attributes
    ----------
    message : str
        Why the run ended, in words. It becomes ``result.message``.
    reason : StopReason
        It becomes ``result.stop_reason``; "rule" unless you set another.
    memory : dict
        Numbers and NumPy arrays, by name. It is empty at the start of each run.

    Examples
    --------
    >>> class Hundredfold(dd.StoppingRule):
    ...     message = "The residual fell a hundredfold."
    ...     def fires(self, state):
    ...         return state.residual_norm <= state.first_residual_norm / 100
    >>> op = odl.IdentityOperator(odl.rn(3))
    >>> dd.landweber(op, op.domain.zero(), [1, 2, 3], 99, 0.5, stop=Hundredfold())
    <Result: rule after 7 steps. The residual fell a hundredfold.>
    """

    reason: StopReason = StopReason.RULE

    @functools.cached_property
    def message(self) -> str:
        return MESSAGES.get(self.reason, f"{type(self).__name__} ended the run.")

    def fires(self, state: State) -> bool | np.ndarray:
        """Return whether the run should end now."""
        return self._fires(state)

    def _fires(self, state: State) -> bool | np.ndarray:
        # Rules written for release 0.1 override this name.
        raise TypeError(f"`stop` needs a method `fires(self, state)` in {self!r}")

    def fires_at_limit(self, state: State) -> bool | np.ndarray:
        """Return whether this rule, too, chooses the result when ``niter`` is up."""
        return False

    def choice(self, state: State, row: int) -> tuple[np.ndarray, int]:
        """Return the result as a row, and its k; by default the latest iterate."""
        return state.x[row], state.k


class Discrepancy(StoppingRule):
    reason = StopReason.DISCREPANCY

    def __init__(self, threshold: float | np.ndarray) -> None:
        self.threshold = threshold

    def fires(self, state: State) -> np.ndarray:
        return state.discrepancy <= self.threshold


class Requested(StoppingRule):
    reason = StopReason.CALLBACK

    def fires(self, state: State) -> bool:
        return state.stop_requested


class Stuck(StoppingRule):
    reason = StopReason.ZERO_DERIVATIVE

    def fires(self, state: State) -> np.ndarray:
        return state.stuck


class Stalled(StoppingRule):
    reason = StopReason.STAGNATION

    def fires(self, state: State) -> np.ndarray:
        return state.settled


class Stagnation(StoppingRule):
    """Stop once ``‖u_k − u_{k−1}‖ ≤ tolerance · ‖u_k‖`` for several steps in a row.

    Parameters
    ----------
    tolerance : float
        The relative change that counts as none.
    patience : int
        How many steps in a row.
    after : int
        Earlier steps do not count.

    Examples
    --------
    >>> op = odl.ScalingOperator(odl.rn(3), 2.0)
    >>> result = dd.landweber(op, op.domain.zero(), [1, 2, 3], 99, stop=dd.Stagnation())
    >>> str(result.stop_reason)
    'stagnation'
    """

    reason = StopReason.STAGNATION

    def __init__(
        self, tolerance: float = 1e-4, patience: int = 3, after: int = 0
    ) -> None:
        self.tolerance = positive(tolerance, "tolerance")
        self.patience = whole_number(patience, "patience", 1)
        self.after = whole_number(after, "after")

    def fires(self, state: State) -> np.ndarray:
        memory, norm = self.memory, state.domain.norm
        if state.k < self.after:
            return np.zeros(len(state.x), bool)
        if not memory:
            memory.update(previous=state.x.copy(), calm=np.zeros(len(state.x)))
        else:
            memory["previous"] -= state.x
            is_calm = norm(memory["previous"]) <= self.tolerance * norm(state.x)
            memory["calm"] = (memory["calm"] + 1) * is_calm
            np.copyto(memory["previous"], state.x)
        return memory["calm"] >= self.patience


class _KeepsBest(StoppingRule):
    """Remembers the iterate with the least score."""

    def _offer(self, score: np.ndarray, x: np.ndarray, k: int) -> None:
        memory = self.memory
        if "best_x" not in memory:
            memory["best_x"] = x.copy()
            memory["best_score"] = np.full(len(score), np.inf)
            memory["best_k"] = np.zeros(len(score), int)
        for row in np.flatnonzero(score < memory["best_score"]):
            memory["best_x"][row] = x[row]
            memory["best_score"][row], memory["best_k"][row] = score[row], k

    def choice(self, state: State, row: int) -> tuple[np.ndarray, int]:
        return self.memory["best_x"][row], int(self.memory["best_k"][row])


class Divergence(_KeepsBest):
    """Fires when the residual explodes, or climbs ever faster to twice its least."""

    reason = StopReason.DIVERGED

    def __init__(self, may_climb: bool = False) -> None:
        self.may_climb = may_climb

    def fires(self, state: State) -> np.ndarray:
        size, memory = state.residual_norm, self.memory
        self._offer(size, state.x, state.k)
        scale = np.maximum(state.first_residual_norm, state.data_norm)
        # Zero data and a perfect start give no scale to compare with.
        exploded = ~np.isfinite(size) | ((size > 100 * scale) & (scale > 0))
        if self.may_climb:
            return exploded
        rise = size - memory.get("size", size)
        faster = rise > np.maximum(memory.get("rise", rise), 0)
        memory.update(size=size, rise=rise, run=(memory.get("run", 0) + 1) * faster)
        # Below the last term, rounding alone can double a residual.
        high = size > 2 * memory["best_score"] + 1e-5 * scale
        return exploded | (high & (memory["run"] >= 8))

    def fires_at_limit(self, state: State) -> bool | np.ndarray:
        if self.may_climb:
            return super().fires_at_limit(state)
        scale = np.maximum(state.first_residual_norm, state.data_norm)
        size, run = state.residual_norm, self.memory["run"]
        is_worse = size > state.first_residual_norm + 1e-5 * scale
        return (is_worse & (run >= 5)) | ((size > 2 * scale) & (run >= 2))


class _Heuristic(_KeepsBest):
    """Returns the iterate of least score, once no better one has come for a while."""

    def __init__(self, patience: int = 10) -> None:
        self.patience = whole_number(patience, "patience", 1)

    def _judge(self, state: State) -> None:
        """Offer the iterates that can be scored by now."""
        raise NotImplementedError

    def _offer(self, score: np.ndarray, x: np.ndarray, k: int) -> None:
        super()._offer(score, x, k)
        self.memory["latest"] = np.array(k)

    def fires(self, state: State) -> np.ndarray:
        if state.k == 0:
            self._offer(np.full(len(state.x), np.inf), state.x, 0)
            return np.zeros(len(state.x), bool)
        self._judge(state)
        latest, best = self.memory["latest"], self.memory["best_k"]
        return (best > 0) & (latest >= best + np.maximum(self.patience, best // 2))

    def fires_at_limit(self, state: State) -> np.ndarray:
        best = self.memory["best_k"]
        return (best > 0) & (best < self.memory["latest"])


class NCP(_Heuristic):
    """Return the iterate whose residual is most like white noise.

    The normalized cumulative periodogram of white noise is a straight line; the
    score is the residual's distance from it. No noise level is needed, but the
    noise must be white, and the exact data smooth along their axes.

    Parameters
    ----------
    patience : int
        The run goes on past the best iterate for this many steps, or for half as
        many as led to it, whichever is more.

    Examples
    --------
    >>> space = odl.uniform_discr([-1, -1], [1, 1], (16, 16))
    >>> op = dd.precompute(dd.ray_transform(space, np.arange(24) * np.pi / 24))
    >>> noise = odl.phantom.white_noise(op.range, stddev=0.1, seed=0)
    >>> rhs = op(odl.phantom.cuboid(space)) + noise
    >>> str(dd.landweber(op, space.zero(), rhs, 999, stop=dd.NCP()).stop_reason)
    'ncp'
    """

    reason = StopReason.NCP

    def _judge(self, state: State) -> None:
        distances = [self._distance(state.residual, g) for g in state.range.grids]
        self._offer(np.sum(distances, axis=0), state.x, state.k)

    @staticmethod
    def _distance(residual: np.ndarray, grid: Grid) -> np.ndarray:
        shaped = residual[:, grid.entries].reshape(-1, *grid.shape).astype(float)
        lines = np.moveaxis(shaped, grid.axes[-1] + 1, -1)
        lines = lines.reshape(len(residual), -1, lines.shape[-1])
        power = (abs(scipy.fft.rfft(lines)[..., 1:]) ** 2).sum(axis=1)
        cumulative = power.cumsum(axis=1)
        cumulative /= np.maximum(cumulative[:, -1:], np.finfo(power.dtype).tiny)
        white = np.arange(1, power.shape[1] + 1) / power.shape[1]
        return np.linalg.norm(cumulative - white, axis=1)


class HankeRaus(_Heuristic):
    """Return the iterate that minimizes the Hanke-Raus error estimate.

    The classic estimate is ``√k ‖r_k‖``. Noise that no image can explain keeps
    ``‖r_k‖`` from falling, and makes that rule stop far too early. So only the part
    of the residual that later steps remove counts: the score is
    ``k (‖r_k‖² − ‖r_2k‖²)``, from the step on at which it first falls. It is taken
    at four iterates per doubling of k, and the run is about three times as long as
    the k it returns. With momentum or an adaptive step, k counts the plain steps
    that would have come as far. No noise level is needed.

    Parameters
    ----------
    patience : int
        As for `NCP`.

    Examples
    --------
    >>> space = odl.uniform_discr([-1, -1], [1, 1], (16, 16))
    >>> op = dd.precompute(dd.ray_transform(space, np.arange(24) * np.pi / 24))
    >>> noise = odl.phantom.white_noise(op.range, stddev=0.1, seed=0)
    >>> rhs = op(odl.phantom.cuboid(space)) + noise
    >>> str(dd.landweber(op, space.zero(), rhs, 999, stop=dd.HankeRaus()).stop_reason)
    'hanke_raus'
    """

    reason = StopReason.HANKE_RAUS

    def _judge(self, state: State) -> None:
        memory, time, size = self.memory, state.time[0], state.residual_norm[0] ** 2
        if "marks" not in memory:
            # The iterates that wait for their score, with (k, time, ‖r‖²) of each.
            memory.update(marks=np.empty((0, 3)), waiting=state.x[:0])
            memory.update(last_score=np.zeros(1), has_fallen=np.zeros(1, bool))
        while len(memory["marks"]) and 2 * memory["marks"][0, 1] <= time:
            k, time_then, size_then = memory["marks"][0]
            score = np.array([time_then * (size_then - size)])
            memory["has_fallen"] |= score < memory["last_score"]
            counts = memory["has_fallen"] & (score > 0)
            self._offer(np.where(counts, score, np.inf), memory["waiting"][:1], int(k))
            memory.update(marks=memory["marks"][1:], waiting=memory["waiting"][1:])
            memory["last_score"] = score
        if not len(memory["marks"]) or time >= 2**0.25 * memory["marks"][-1, 1]:
            memory["marks"] = np.vstack([memory["marks"], (state.k, time, size)])
            memory["waiting"] = np.vstack([memory["waiting"], state.x])
