"""The peers of `reconstruct`. Those with a parameter choose it with the truth."""

from collections.abc import Callable
from typing import Any

import numpy as np
import odl
from _shared import tomo

import odl_ddirli as dd

# Given a slice's index and an image: lower is better.
Loss = Callable[[int, np.ndarray], float]

TV_STEPS = 1200


def fbp(ray: Any, data: np.ndarray) -> np.ndarray:
    back = tomo.fbp_op(ray, filter_type="Ram-Lak")
    return np.array([back(ray.range.element(y)).asarray() for y in data])


def best_landweber(
    ray: Any, data: np.ndarray, loss: Loss, start: np.ndarray | None, niter: int
) -> np.ndarray:
    """The best iterate; from ``start`` it is non-negative.

    With momentum these steps go as far as about niter²/8 plain ones.
    """
    images = []
    for index, y in enumerate(data):
        x = ray.domain.zero() if start is None else ray.domain.element(start.copy())
        seen: list[np.ndarray] = []
        dd.landweber(
            ray,
            x,
            y,
            niter,
            callback=lambda x, seen=seen: seen.append(x.asarray().copy()),
            bounds=None if start is None else (0, None),
            momentum=True,
        )
        images.append(min(seen, key=lambda image, i=index: loss(i, image)))
    return np.array(images)


def paper_ddirli(
    ray: Any, data: np.ndarray, training: np.ndarray, std: float, niter: int
) -> np.ndarray:
    pairs = training[:: -(-len(training) // 150)]
    learned = dd.learn_operator(
        pairs, ray.apply_batch(pairs), domain=ray.domain, range=ray.range
    )
    # With its factors alone, A leads to the paper's step.
    factors = learned.left_vectors, learned.singular_values, learned.right_vectors
    learned = dd.LearnedOperator(*factors, ray.domain, ray.range)
    runs = (
        dd.ddirli(ray, ray.domain.zero(), y, niter, learned=learned, noise_std=std)
        for y in data
    )
    return np.array([run.x.asarray() for run in runs])


class _Slicewise(odl.Operator):
    """A precomputed transform on a stack, so that one PDHG run serves all slices."""

    def __init__(self, ray: Any, domain: Any, range: Any, factor: float) -> None:
        super().__init__(domain, range, linear=True)
        self._ray, self._factor = ray, factor

    def _call(self, x: Any) -> Any:
        return self._factor * self._ray.apply_batch(x.asarray())

    @property
    def adjoint(self) -> "_Slicewise":
        cells = self._ray.domain.weighting.const / self._ray.range.weighting.const
        return _Slicewise(
            self._ray.adjoint, self.range, self.domain, self._factor * cells
        )


def pdhg_tv(op: Any, y: Any, axes: tuple[int, ...], weight: float, niter: int) -> Any:
    """Minimize ½‖op(x) − y‖² + weight·TV(x) over x ≥ 0, for ‖op‖ = 1 and unit cells."""
    slopes = [odl.PartialDerivative(op.domain, a, pad_mode="symmetric") for a in axes]
    gradient = odl.BroadcastOperator(*slopes) * 0.35
    both = odl.BroadcastOperator(op, gradient)
    penalty = odl.functionals if hasattr(odl, "functionals") else odl.solvers
    terms = penalty.SeparableSum(
        0.5 * penalty.L2NormSquared(op.range).translated(y),
        weight / 0.35 * penalty.GroupL1Norm(gradient.range),
    )
    x = op.domain.zero()
    # The dual variables are small beside the image, so the primal step is long.
    positive = penalty.IndicatorNonnegativity(op.domain)
    odl.solvers.pdhg(x, positive, terms, both, niter, tau=70.0, sigma=0.007)
    return x


def ray_norm(ray: Any) -> float:
    return dd.landweber(ray, ray.domain.zero(), ray.range.one(), 1).omegas[0] ** -0.5


def best_tv(
    ray: Any, data: np.ndarray, loss: Loss, std: float, niter: int
) -> tuple[np.ndarray, float]:
    """Try weights a factor 3 apart until the best on average has a worse on each side.

    Each slice then gets its own best. Also returns the best weight on average.
    """
    shape = (len(data), *ray.domain.shape)
    images = odl.uniform_discr([0] * 3, shape, shape, dtype="float32")
    sinograms = odl.rn(data.shape, dtype="float32")
    cells = ray.range.weighting.const / ray.domain.weighting.const
    factor = float(cells**0.5 / ray_norm(ray))
    op = _Slicewise(ray, images, sinograms, factor)
    unit = 0.2 * std * factor / max(ray.domain.shape) ** 0.5
    tried: dict[int, np.ndarray] = {}
    best, previous = 0, None
    while best != previous and abs(best) < 5:
        for rung in {best - 1, best, best + 1} - set(tried):
            y = sinograms.element(factor * data)
            tried[rung] = pdhg_tv(op, y, (1, 2), unit * 3.0**rung, niter).asarray()
        totals = {r: sum(map(loss, range(len(data)), tried[r])) for r in tried}
        best, previous = min(totals, key=totals.__getitem__), best
    chosen = [
        min((stack[i] for stack in tried.values()), key=lambda x, i=i: loss(i, x))
        for i in range(len(data))
    ]
    return np.array(chosen), unit * 3.0**best
