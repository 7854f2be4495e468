"""What a blur carries in from beyond the frame, fitted on a wider grid."""

from typing import Any

import numpy as np
import odl
import scipy  # It loads `signal`, which is slow to import, at its first use.

from odl_ddirli.noise.model import white_noise
from odl_ddirli.reconstruction.choice import choose
from odl_ddirli.reconstruction.fitting.candidates import Candidate, Kind
from odl_ddirli.reconstruction.fitting.measurement import Measurement
from odl_ddirli.reconstruction.fitting.misfit import Misfit
from odl_ddirli.reconstruction.fitting.problem import Problem, Request
from odl_ddirli.reconstruction.fitting.run import fit_each, trials_of

# A kernel ends where it has fallen to this part of its peak.
_FAINT = 1e-4
# A border rule is wrong if it multiplies the energy of the image's differences by this.
_ROUGHER = 1.5
# The wider grid is no cure if it leaves so many times the residual.
_LOOSER = 1.5


class _Convolution(odl.Operator):
    """In the mode "valid" it knows no border. Its adjoint has the mode "full"."""

    def __init__(self, domain: Any, range: Any, kernel: np.ndarray, mode: str) -> None:
        super().__init__(domain, range, linear=True)
        self._kernel, self._mode = kernel, mode

    def _call(self, x: Any) -> Any:
        return scipy.signal.fftconvolve(x.asarray(), self._kernel, self._mode)

    @property
    def adjoint(self) -> "_Convolution":
        mode = "full" if self._mode == "valid" else "valid"
        return _Convolution(self.range, self.domain, np.flip(self._kernel), mode)


def _kernel(problem: Problem) -> np.ndarray | None:
    """Return the operator's kernel, if away from the border it is a convolution."""
    shape, grid = problem.domain.shape, problem.domain.grids[0]
    is_real = not (problem.domain.is_complex or problem.range.is_complex)
    if not (problem.is_linear and is_real and shape and shape == problem.range.shape):
        return None
    centre, impulse = np.array(shape) // 2, np.zeros(grid.shape)
    impulse[*centre] = 1
    response = problem.apply(impulse.reshape(1, -1)).reshape(shape)
    lit = np.argwhere(abs(response) > _FAINT * abs(response).max())
    reach = abs(lit - centre).max(axis=0, initial=0)
    if not reach.any() or (3 * reach > shape).any():
        return None
    kernel = response[*map(slice, centre - reach, centre + reach + 1)]
    probe = white_noise(problem.domain, 1, seed=5)
    inside = problem.apply(probe).reshape(shape)[*map(slice, reach, shape - reach)]
    error = scipy.signal.fftconvolve(probe.reshape(shape), kernel, "valid") - inside
    return kernel if np.linalg.norm(error) < 0.01 * np.linalg.norm(inside) else None


def _roughness(image: np.ndarray) -> float:
    return sum(
        float(np.square(np.diff(image, axis=a)).sum()) for a in range(image.ndim)
    )


def fit_beyond_frame(own: Measurement) -> tuple[np.ndarray, np.ndarray] | None:
    """Return what the scene outside adds to the data, and a start for the inside.

    Returns None unless the operator's rule for its border clearly fails on the data.
    """
    problem = own.problem
    if (kernel := _kernel(problem)) is None:
        return None
    shape, reach = np.array(problem.domain.shape), np.array(kernel.shape) // 2
    padded, framed = (
        odl.rn(tuple(n.tolist()), dtype=kernel.dtype)
        for n in (shape + 2 * reach, shape)
    )
    op, bounds = _Convolution(padded, framed, kernel, "valid"), None
    if problem.is_positive:
        bounds = 0, None
    wider = Problem(Request(op, None, None, None, bounds, None, None, problem.screen))
    wider.cancelled = problem.cancelled
    wide = Measurement(wider.with_noise(problem.deviations), own.data, own.used)
    inside = tuple(map(slice, reach, reach + shape))
    narrow, broad = (
        trials_of([row], [Candidate(Kind.SMOOTH)])[0] for row in (own, wide)
    )
    # Ringing predicts held-out data as well as the scene does, but is far rougher.
    images = narrow.result.x.reshape(shape), broad.result.x.reshape(op.domain.shape)
    added = broad.fitted - problem.apply(images[1][inside].reshape(1, -1))[0]
    own.start = narrow.result.x
    own_misfit, wide_misfit = (
        Misfit.of(row, trial.fitted, is_trial=True).times_noise
        for row, trial in ((own, narrow), (wide, broad))
    )
    if not wide_misfit < _LOOSER * max(own_misfit, 1):
        return None
    matters = np.mean(np.square(added / own.deviations), where=own.used) > 1
    if not (
        matters and _roughness(images[0]) > _ROUGHER * _roughness(images[1][inside])
    ):
        return None
    own.start = None
    (choice,) = choose([wide])
    best = choice.candidate(max(Kind, key=choice.share))
    (fit,) = fit_each([wide], [best], is_trial=False)
    image = fit.result.x.reshape(op.domain.shape)[inside]
    start = image.astype(problem.domain.dtype).ravel()
    return fit.fitted - problem.apply(start[None])[0], start
