"""The one call with nothing to tune."""

import dataclasses
import warnings
from typing import Any

from odl_ddirli.priors.prior import Prior
from odl_ddirli.reconstruction.plan import Plan, Request, needs_attention
from odl_ddirli.solvers.result import Result, SolverWarning


def reconstruct(
    op: Any,
    rhs: Any,
    prior: Prior | None = None,
    *,
    learned: Any = None,
    noise_std: float | None = None,
    bounds: Any = None,
    x0: Any = None,
    weights: dict[str, Any] | None = None,
) -> Result:
    """Solve ``op(x) = rhs`` as well as the training images allow, with no tuning.

    Parameters
    ----------
    op : odl.Operator
        Any operator with a derivative. Ray transforms in it are precomputed.
    rhs : element of ``op.range`` or array
        The data.
    prior : Prior, optional
        From `learn_prior`. Without one, total variation regularizes.
    learned : odl.Operator, optional
        An operator as for `ddirli`, which then provides the start. That settles
        what the data leave open in a nonlinear problem, such as Schlieren's sign.
    noise_std : float, optional
        The standard deviation of one sample of ``rhs``. Leave it out for measured
        data: the estimate allows for model error too.
    bounds : (low, high), optional
        Numbers, arrays or None. ``(0, None)`` helps a lot where it is true.
    x0 : element or array, optional
        The start, which is not changed. By default the prior's mean, or zero.
    weights : dict, optional
        Any of the entries of ``result.parameters["weights"]``. Those given are not
        searched for.

    Returns
    -------
    Result
        Its ``parameters`` record the ``noise_std`` and ``weights`` used, whether the
        result ``fits_data``, and the ``prior_trust`` and ``prior_gain``.

    Warns
    -----
    SolverWarning
        If the data are not fitted to the noise level, or the prior is set aside.

    Notes
    -----
    The first call for a prior, an operator and a noise level chooses the weights, by
    reconstructing simulated data of held-out training images. It takes about as long
    as twenty later calls, which reuse the choice.
    """
    plan = Plan(Request(op, prior, learned, noise_std, bounds, x0, weights))
    (result,) = plan.solve(plan.runs.range.row(rhs, "rhs")[None])
    if needs_attention(result):
        warnings.warn(result.message, SolverWarning, stacklevel=2)
    return dataclasses.replace(result, x=plan.runs.domain.element(result.x))
