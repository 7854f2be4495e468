"""What a solver returns."""

import dataclasses
import enum
from typing import Any

import numpy as np


class SolverWarning(RuntimeWarning):
    """A run ended in a way that needs attention. The text names the remedy."""


class StopReason(enum.StrEnum):
    """Why a run ended. Members compare equal to their lower-case names."""

    MAX_ITERATIONS = "max_iterations"
    DISCREPANCY = "discrepancy"
    STAGNATION = "stagnation"
    CALLBACK = "callback"
    NCP = "ncp"
    HANKE_RAUS = "hanke_raus"
    DIVERGED = "diverged"
    ZERO_DERIVATIVE = "zero_derivative"
    FAILED = "failed"
    RULE = "rule"


MESSAGES = {
    StopReason.MAX_ITERATIONS: (
        "All `niter` steps were taken. Raise `niter` to go further; give `noise_std` "
        "or `stop` to end at the right time."
    ),
    StopReason.DISCREPANCY: "The residual reached the noise level.",
    StopReason.STAGNATION: "The iterate no longer changes.",
    StopReason.CALLBACK: "The callback asked to stop.",
    StopReason.NCP: "`x` is the iterate whose residual is most like white noise.",
    StopReason.HANKE_RAUS: "`x` is the iterate with the least Hanke-Raus estimate.",
    StopReason.DIVERGED: (
        "The iteration diverged; `x` is the iterate with the smallest residual. Use "
        "omega=None or a smaller `omega`, weaken the damping if you chose it, and "
        "check the adjoint of `op`."
    ),
    StopReason.ZERO_DERIVATIVE: (
        "The derivative of `op` vanishes at the start, or is orthogonal to the "
        "residual, so the iteration cannot move. Start from another `x`, such as a "
        "small constant."
    ),
}


def _no_values() -> np.ndarray:
    return np.empty(0)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a run.

    Attributes
    ----------
    x : element
        The solution. For the ODL-shaped solvers it is the very ``x`` passed in.
    iterations : int
        The number of steps taken.
    stop_reason : StopReason
        Why the run ended.
    message : str
        The same in words, with the remedy if there is one.
    selected_iteration : int
        The iterate that ``x`` holds: ``iterations``, unless a rule went back.
    residuals : ndarray
        ``‖F(u_k) − y‖`` for k = 0, …, ``iterations``, in the stopping rule's norm.
    omegas : ndarray
        The size of each step.
    lambdas : ndarray
        The damping weight of each step: β_k for IRLI, and λ_k for the paper's DDIRLI.
        For default DDIRLI it is the noise's variance, relative to the largest datum,
        over the texture's scale.
    learned_residuals : ndarray
        ``‖A(u_k) − y‖`` at each step of DDIRLI, in the norm of ``residuals``.
    parameters : dict
        What was given or chosen, such as ``noise_level`` and ``tau``.
    maps : dict of ndarray
        For `reconstruct`, the arrays that `plot_diagnostics` draws. Shaped like the
        data are ``noise_std``, ``whitened_residual`` and ``set_aside``; with a
        prior, ``prior_trust`` is shaped like the image.
    """

    x: Any
    iterations: int
    stop_reason: StopReason
    message: str
    selected_iteration: int = 0
    residuals: np.ndarray = dataclasses.field(default_factory=_no_values)
    omegas: np.ndarray = dataclasses.field(default_factory=_no_values)
    lambdas: np.ndarray = dataclasses.field(default_factory=_no_values)
    learned_residuals: np.ndarray = dataclasses.field(default_factory=_no_values)
    parameters: dict[str, Any] = dataclasses.field(default_factory=dict)
    maps: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        return (
            f"<Result: {self.stop_reason} after {self.iterations} steps. "
            f"{self.message}>"
        )


HISTORIES = ("residuals", "omegas", "lambdas", "learned_residuals")
