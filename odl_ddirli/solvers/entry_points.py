"""The solvers, shaped like `odl.solvers.landweber`."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
import odl

from odl_ddirli.core.aliases import (
    Bounds,
    Element,
    ElementLike,
    Hook,
    Norm,
    PathLike,
    StackLike,
)
from odl_ddirli.core.stack import Stack
from odl_ddirli.solvers.arguments import Options, Stop
from odl_ddirli.solvers.damping import Damping, ReferenceDamping
from odl_ddirli.solvers.driver import solve
from odl_ddirli.solvers.learned import CappedLambda, RelativeLambda, learned_damping
from odl_ddirli.solvers.loop.state import State
from odl_ddirli.solvers.result import Result

Omega = float | Literal["steepest", "cg"] | Sequence[float | None] | None


def landweber(
    op: odl.Operator | Sequence[odl.Operator],
    x: Element,
    rhs: ElementLike,
    niter: int,
    omega: Omega = None,
    projection: Hook | None = None,
    callback: Hook | None = None,
    *,
    noise_level: float | None = None,
    noise_std: ElementLike | None = None,
    tau: float | None = None,
    norm: Norm | None = None,
    stop: Stop | None = None,
    damping: Damping | Sequence[Damping] | None = None,
    bounds: Bounds | None = None,
    momentum: bool = False,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 50,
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
        The data y. The masked samples of a masked array are left out.
    niter : int
        The most steps to take. With no noise level and no ``stop``, all are taken.
    omega : float, None, "steepest" or "cg"
        The step size. None chooses a safe one, about ``1/‖F′‖²``; "steepest" adapts
        it at each step. For a sweep it may be a list. "cg" takes preconditioned
        conjugate-gradient steps instead, which is fastest, but needs a linear ``op``.
    projection : callable, optional
        Changes each new iterate in place.
    callback : callable, optional
        Is called with ``x`` after each step. It ends the run by returning ``True``
        or by raising ``StopIteration``; inside ODL's ``a & b``, only the latter.
    noise_level : float, optional
        δ, the norm of the noise. It switches the discrepancy principle on.
    noise_std : float or array, optional
        Instead of ``noise_level``: the standard deviation of one sample of ``rhs``.
        An array is broadcast to ``rhs`` and gives each sample its own. Where it is
        ``inf``, the sample is left out, whatever it holds.
    tau : float, optional
        τ of the discrepancy principle. For data of M real numbers the default is
        ``1 + max(0.01, √(2/M))``, and at least 1.1 with a custom ``norm``.

    Other Parameters
    ----------------
    norm : callable, optional
        The norm for δ and the residuals, a function of a NumPy array shaped like
        ``rhs``. By default, that of ``op.range``.
    stop : str, rule or list of them, optional
        More stopping rules: "stagnation", "ncp" and "hanke_raus", instances of
        `Stagnation`, `NCP` and `HankeRaus`, or your own `StoppingRule`. The first to
        fire ends the run.
    damping : Damping or list of them, optional
        Your own terms, which each step subtracts too.
    bounds : (low, high), optional
        Numbers, arrays or None. Each iterate is clipped, after ``projection``. A
        nonlinear ``op`` is never called outside them.
    momentum : bool
        Use Nesterov's momentum with restart.
    progress : bool, optional
        Whether to show a progress bar. By default one appears on a terminal or in a
        notebook, once the call has taken two seconds.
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

    If the deviations σ_i differ, the step has ``F′(u)* W`` with the weights
    ``W_i = (min σ / σ_i)²``, and residuals and δ are those of ``√W (F(u) − y)``.

    Examples
    --------
    >>> op = odl.MatrixOperator(np.array([[1.0, 1.0], [0.0, 1.0]]))
    >>> result = dd.landweber(op, op.domain.zero(), [3, 2], 500, noise_std=0.001)
    >>> str(result.stop_reason), result.x.asarray().round(1).tolist()
    ('discrepancy', [1.0, 2.0])
    """
    options = Options.among(locals())
    return solve(op, x, rhs, niter, omega, projection, callback, options)


def irli(
    op: odl.Operator | Sequence[odl.Operator],
    x: Element,
    rhs: ElementLike,
    niter: int,
    omega: Omega = None,
    projection: Hook | None = None,
    callback: Hook | None = None,
    *,
    reference: ElementLike | StackLike,
    beta: float | Callable[[int], float] | None = None,
    noise_level: float | None = None,
    noise_std: ElementLike | None = None,
    tau: float | None = None,
    norm: Norm | None = None,
    stop: Stop | None = None,
    damping: Damping | Sequence[Damping] | None = None,
    bounds: Bounds | None = None,
    momentum: bool = False,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 50,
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

    Examples
    --------
    The data fix only the sum of two numbers, so the reference decides the rest.

    >>> op = odl.MatrixOperator(np.array([[1.0, 1.0]]))
    >>> x = op.domain.zero()
    >>> _ = dd.irli(op, x, [4], 200, reference=[1, 3], beta=lambda k: 0.5 * 0.9**k)
    >>> x.asarray().round(1).tolist()
    [1.0, 3.0]
    """

    def own_term(state: State) -> Damping:
        stack = Stack(reference, state.domain, "reference").require_samples()
        total = np.zeros(state.x.shape)
        for chunk in stack.chunks():
            total += chunk.sum(axis=0)
        return ReferenceDamping((total / len(stack)).astype(state.x.dtype), beta)

    options = Options.among(locals())
    return solve(op, x, rhs, niter, omega, projection, callback, options, own_term)


def ddirli(
    op: odl.Operator | Sequence[odl.Operator],
    x: Element,
    rhs: ElementLike,
    niter: int,
    omega: Omega = None,
    projection: Hook | None = None,
    callback: Hook | None = None,
    *,
    learned: odl.Operator | Sequence[odl.Operator],
    lam: RelativeLambda | CappedLambda | float | Callable[..., float] | None = None,
    noise_level: float | None = None,
    noise_std: ElementLike | None = None,
    tau: float | None = None,
    norm: Norm | None = None,
    stop: Stop | None = None,
    damping: Damping | Sequence[Damping] | None = None,
    bounds: Bounds | None = None,
    momentum: bool = False,
    progress: bool | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 50,
) -> Result:
    """Solve ``op(x) = rhs`` by the data-driven iteratively regularized Landweber.

    It takes all arguments and options of `landweber`. By default it needs no noise
    level and no step size, and ends by itself.

    Parameters
    ----------
    learned : odl.Operator
        The operator Â between the spaces of ``op``, linear or not: usually from
        `learn_operator` or `learn_kernel_operator`. With a list as ``op``, a list with
        one operator per block, or one operator into the product of their ranges.
    lam : RelativeLambda, CappedLambda, float or callable, optional
        The weight λ_k, which selects the paper's step. A constant, or a function
        ``lam(k, residual_norm)``, is used as it is, without a cap.

    Returns
    -------
    Result
        After the default method, its ``parameters`` also hold these:

        - ``noise_std``, and ``noise_estimated`` if it was found from the data.
        - ``novelty``, which is above 1 for an object that is unusual for the pairs.
        - ``pairs_trust``, from 0 to 1. The rest of ``x`` is Landweber's result.

    Notes
    -----
    With no ``lam`` and an Â from `learn_operator`, the run minimizes

    ``‖F(u) − y‖² / σ² + ⟨u − m, C⁻¹(u − m)⟩``,

    where m and C are the mean and the covariance of the training images, scaled to
    suit the data. The first step is an implicit one on Â, and has ``omegas[0] == 0``.
    The others choose their own directions and lengths, on all the data at once, so
    ``omega`` and ``momentum`` have no effect. The run ends with "discrepancy" once the
    image has settled and fits the data, or with "stagnation" if it settles without.

    The paper's step is ``u ← u − ω F′(u)*(F(u) − y) − λ_k Â′(u)*(Â(u) − y)``. It is
    taken if you give ``lam`` or ``damping``, for any other Â, and for an operator or a
    checkpoint that was saved by release 0.2 or earlier. λ_k is then `RelativeLambda`
    by default.

    Examples
    --------
    The data fix only the sum of two numbers, and an earlier pair decides the rest.

    >>> op = odl.MatrixOperator(np.array([[1.0, 1.0]]))
    >>> A = dd.learn_operator([[1, 3]], [[4]], domain=op.domain, range=op.range)
    >>> result = dd.ddirli(op, op.domain.zero(), [4], 50, learned=A, noise_std=0.001)
    >>> result.x.asarray().round(1).tolist()
    [1.0, 3.0]
    """

    def own_term(state: State) -> Damping:
        operator = learned
        if isinstance(learned, list | tuple) and learned:
            if not all(isinstance(part, odl.Operator) for part in learned):
                raise TypeError("`learned` must list ODL operators; see learn_operator")
            operator = odl.BroadcastOperator(*learned)
        return learned_damping(operator, lam, state)

    options = Options.among(locals(), measures_noise=lam is None)
    return solve(op, x, rhs, niter, omega, projection, callback, options, own_term)
