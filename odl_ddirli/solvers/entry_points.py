"""The solvers, shaped like `odl.solvers.landweber`."""

from collections.abc import Callable
from typing import Any

import odl

from odl_ddirli.core.stack import Stack
from odl_ddirli.solvers.damping import (
    CappedLambda,
    Damping,
    ReferenceDamping,
    RelativeLambda,
    learned_damping,
)
from odl_ddirli.solvers.driver import Options, solve
from odl_ddirli.solvers.result import Result
from odl_ddirli.solvers.state import State

Hook = Callable[[Any], Any]


def landweber(
    op: Any,
    x: Any,
    rhs: Any,
    niter: int,
    omega: Any = None,
    projection: Hook | None = None,
    callback: Hook | None = None,
    *,
    noise_level: float | None = None,
    noise_std: float | None = None,
    tau: float | None = None,
    **options: Any,
) -> Result:
    """Solve ``op(x) = rhs`` by the Landweber iteration.

    Parameters
    ----------
    op : odl.Operator or list of odl.Operator
        The operator F. It needs ``op.derivative(x).adjoint``. With a list, each
        step is a Kaczmarz sweep over the operators, and ``rhs`` is a list too.
        They are visited in order, so neighbours in the list should differ a lot.
    x : element of ``op.domain``
        The start. It is overwritten with each iterate, and at last with the result.
    rhs : element of ``op.range`` or array
        The data y.
    niter : int
        The most steps to take. With no noise level and no ``stop``, all are taken.
    omega : float, None or "steepest"
        The step size. None chooses a safe one, about ``1/‖F′‖²``; "steepest" adapts
        it at each step. For a sweep it may be a list.
    projection : callable, optional
        Changes each new iterate in place.
    callback : callable, optional
        Is called with ``x`` after each step. It ends the run by returning ``True``
        or by raising ``StopIteration``; inside ODL's ``a & b``, only the latter.
    noise_level : float, optional
        δ, the norm of the noise. It switches the discrepancy principle on.
    noise_std : float, optional
        Instead of ``noise_level``: the standard deviation of one sample of ``rhs``.
    tau : float, optional
        τ of the discrepancy principle. For data of M real numbers the default is
        ``1 + max(0.01, √(2/M))``, and at least 1.1 with a custom ``norm``.

    Other Parameters
    ----------------
    norm : callable, optional
        The norm for δ and the residuals, a function of a NumPy array shaped like
        ``rhs``. By default, that of ``op.range``.
    stop : str, rule or list of them, optional
        More stopping rules: "stagnation", "ncp" and "hanke_raus", or instances of
        `Stagnation`, `NCP` and `HankeRaus`. The first to fire ends the run.
    bounds : (low, high), optional
        Numbers, arrays or None. Each iterate is clipped, after ``projection``.
    momentum : bool
        Use Nesterov's momentum with restart.
    progress : bool
        Show a progress bar (the extra ``progress``).
    checkpoint : path, optional
        A file that the run is saved to. If it exists, the run goes on from there.
    checkpoint_every : int
        The steps between two saves; 50 by default.

    Returns
    -------
    Result

    Warns
    -----
    SolverWarning
        If the run diverges, or cannot move from its start.

    Notes
    -----
    A step is ``u ← u − ω F′(u)*(F(u) − y)``. The discrepancy principle stops at
    the first k ≥ 0 with ``‖F(u_k) − y‖ ≤ τ δ``.
    """
    settings = Options.of(
        dict(options, noise_level=noise_level, noise_std=noise_std, tau=tau)
    )
    return solve(op, x, rhs, niter, omega, projection, callback, settings)


def irli(
    op: Any,
    x: Any,
    rhs: Any,
    niter: int,
    omega: Any = None,
    projection: Hook | None = None,
    callback: Hook | None = None,
    *,
    reference: Any,
    beta: float | Callable[[int], float] | None = None,
    noise_level: float | None = None,
    noise_std: float | None = None,
    tau: float | None = None,
    **options: Any,
) -> Result:
    """Solve ``op(x) = rhs`` by the iteratively regularized Landweber iteration.

    All arguments and options of `landweber` apply.

    Parameters
    ----------
    reference : element, array, or a stack of them
        The image u⁰ that the iterates are drawn to.
    beta : float or callable, optional
        The weight β_k, as a constant or a function of k. By default ``(1/4)^(k+1)``.

    Returns
    -------
    Result

    Notes
    -----
    A step is ``u ← u − ω F′(u)*(F(u) − y) − β_k (u − u⁰)``. For n references the
    term is ``(β_k / n) Σ (u − u_i)``, which draws to their mean. The division by n
    keeps the same β_k stable for any number of them.
    """

    def damping(state: State) -> Damping:
        stack = Stack(reference, state.domain, "reference").require_samples()
        mean = sum(chunk.sum(axis=0, keepdims=True) for chunk in stack.chunks())
        return ReferenceDamping((mean / len(stack)).astype(state.x.dtype), beta)

    settings = Options.of(
        dict(options, noise_level=noise_level, noise_std=noise_std, tau=tau)
    )
    return solve(op, x, rhs, niter, omega, projection, callback, settings, damping)


def ddirli(
    op: Any,
    x: Any,
    rhs: Any,
    niter: int,
    omega: Any = None,
    projection: Hook | None = None,
    callback: Hook | None = None,
    *,
    learned: Any,
    lam: RelativeLambda | CappedLambda | float | Callable[..., float] | None = None,
    noise_level: float | None = None,
    noise_std: float | None = None,
    tau: float | None = None,
    **options: Any,
) -> Result:
    """Solve ``op(x) = rhs`` by the data-driven iteratively regularized Landweber.

    All arguments and options of `landweber` apply.

    Parameters
    ----------
    learned : odl.Operator
        The operator Â between the spaces of ``op``, linear or not: usually from
        `learn_operator` or `learn_kernel_operator`. For a sweep, a list with one
        operator per block, or one operator into the product of their ranges.
    lam : RelativeLambda, CappedLambda, float or callable, optional
        The weight λ_k; `RelativeLambda` by default. A constant, or a function
        ``lam(k, residual_norm)``, is used as it is, without a cap.

    Returns
    -------
    Result

    Notes
    -----
    A step is ``u ← u − ω F′(u)*(F(u) − y) − λ_k Â′(u)*(Â(u) − y)``.
    """

    def damping(state: State) -> Damping:
        operator = learned
        if isinstance(learned, list | tuple) and learned:
            if not all(isinstance(part, odl.Operator) for part in learned):
                raise TypeError("`learned` must list ODL operators; see learn_operator")
            operator = odl.BroadcastOperator(*learned)
        return learned_damping(operator, lam, state)

    settings = Options.of(
        dict(options, noise_level=noise_level, noise_std=noise_std, tau=tau)
    )
    return solve(op, x, rhs, niter, omega, projection, callback, settings, damping)
