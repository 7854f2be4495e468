"""The implicit step for a 3-D scan, solved by one sweep over subsets of its views."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from odl_ddirli.core.layout import plain_inner
from odl_ddirli.core.running.progress import tick
from odl_ddirli.core.running.threads import thread_count
from odl_ddirli.projectors.choice import VolumeModel
from odl_ddirli.projectors.rays import Rays
from odl_ddirli.solvers.loop.state import Memory, State
from odl_ddirli.solvers.updates.implicit import Round

# Subsets over the root of the views. More would each cost a pass through the volume.
_SUBSETS = 0.8
# In steps of this part of their number, each subset is unlike the last ones.
_GOLDEN = (math.sqrt(5) - 1) / 2


def inner(first: np.ndarray, second: np.ndarray) -> float:
    return float(plain_inner(first.reshape(1, -1), second.reshape(1, -1))[0])


class Subset(NamedTuple):
    views: np.ndarray
    model: VolumeModel


class Coverage(NamedTuple):
    """What a voxel gets from a subset, typical of those that it reaches."""

    #: The sum of its weights in one view, and how many views reach it.
    per_view: float
    views: float
    #: The sum of the squares of its weights, for each view of the scan.
    squares: float

    @classmethod
    def of(cls, rays: Rays, dtype: np.dtype) -> "Coverage":
        models = (
            VolumeModel(rays.of_views(views), dtype)
            for views in (slice(None), [rays.data_shape[0] // 2])
        )
        whole, single = models
        seen = single.back_project(np.ones(single.rays.data_shape, dtype))
        per_view = inner(seen, seen) / (float(seen.sum(dtype=float)) or 1.0)
        whole.back_project(np.ones(rays.data_shape, dtype), seen)
        total = float(seen.sum(dtype=float)) or 1.0
        signs = np.random.default_rng(0).integers(2, size=rays.data_shape, dtype="i1")
        probe = whole.back_project((2 * signs - 1).astype(dtype))
        squares = inner(np.square(probe, out=probe), seen) / total / len(signs)
        summed = inner(seen, seen) / total
        per_view = per_view or summed or 1.0
        return cls(per_view, max(summed / per_view, 1), squares or 1.0)


def subsets_of(rays: Rays, views: np.ndarray, dtype: np.dtype) -> list[Subset]:
    """Deal the views out, so that each subset has all directions."""
    count = max(round(_SUBSETS * math.sqrt(len(views))), 1)
    order = np.argsort(np.arange(count) * _GOLDEN % 1)
    groups = (views[first::count] for first in np.argsort(order))
    return [Subset(own, VolumeModel(rays.of_views(own), dtype)) for own in groups]


class SubsetTerm:
    """``½ ‖scale · (F u − data)‖²`` over the samples that are ``used``.

    Beside ``penalty/2 ‖u − reference‖²``, its minimum is at
    ``u = reference − Fᵀ(scale · dual) / penalty``, where ``dual`` is the whitened
    residual. A sweep improves the dual of one subset after another. Unlike ordered
    subsets of a gradient, that converges, whatever the noise and the geometry.
    """

    def __init__(
        self, rays: Rays, data: np.ndarray, scale: np.ndarray, views: np.ndarray
    ) -> None:
        """Only the ``views`` are fitted."""
        self.rays, self.data, self.scale, self.used = rays, data, scale, scale > 0
        self.subsets = subsets_of(rays, views, data.dtype)
        self.coverage = Coverage.of(self.subsets[0].model.rays, data.dtype)
        self._chords = rays.chords().astype(data.dtype)
        self._dual = np.zeros(data.shape, data.dtype)
        #: Projections and back projections so far, in whole scans.
        self.calls = 0.0

    def _scale_of(self, views: np.ndarray) -> np.ndarray:
        return self.scale[views] * self.used[views]

    def sweep(self, u: np.ndarray, penalty: float) -> np.ndarray:
        """Move ``u`` with the dual. Return each subset's residual before its step."""
        back, sizes = np.empty_like(u), np.zeros(len(self.subsets))
        for index, (views, model) in enumerate(self.subsets):
            scale, slope = self._scale_of(views), model.project(u)
            slope -= self.data[views]
            slope *= scale
            sizes[index] = math.sqrt(inner(slope, slope))
            slope -= self._dual[views]
            direction = self._filtered(slope, scale, self._chords[views] / penalty)
            scale *= direction
            model.back_project(scale, back)
            # The exact step along the direction, so a poor filter costs only time.
            curvature = inner(back, back) / penalty + inner(direction, direction)
            length = inner(slope, direction) / curvature if curvature else 0.0
            direction *= length
            self._dual[views] += direction
            back *= length / penalty
            u -= back
            self.calls += 2 * len(views) / len(self.data)
            tick()
        return sizes

    def _filtered(
        self, slope: np.ndarray, scale: np.ndarray, chords: np.ndarray
    ) -> np.ndarray:
        """Apply about the inverse of the dual's curvature.

        Within a view, that is each ray's length. The views of a subset overlap at low
        frequencies only, which a ramp along the cells makes up for.
        """
        per_view, views, _ = self.coverage
        gains = np.square(scale * np.sqrt(chords * per_view))
        gains += 1
        np.reciprocal(gains, out=gains)
        share = 1 - float(gains.mean(dtype=float))
        np.sqrt(gains, out=gains)
        overlap = np.hypot(1, (views - 1) / (1 + np.arange(slope.shape[1])))
        fft = {"axis": 1, "overwrite_x": True, "workers": thread_count()}
        spectra = scipy.fft.dct(slope * gains, **fft)
        spectra /= (1 + share * (overlap - 1)).astype(slope.dtype)[:, None]
        gains *= scale > 0
        gains *= scipy.fft.idct(spectra, **fft)
        return gains

    def pull(self, u: np.ndarray, penalty: float) -> None:
        """Move ``u`` from its reference, after the weights have changed."""
        self._dual *= self.used
        back = np.empty_like(u)
        for views, model in self.subsets:
            model.back_project(
                self._scale_of(views) * self._dual[views] / penalty, back
            )
            u -= back
            self.calls += len(views) / len(self.data)

    def project(self, u: np.ndarray, views: np.ndarray | slice) -> np.ndarray:
        model = VolumeModel(self.rays.of_views(views), u.dtype)
        self.calls += model.rays.data_shape[0] / len(self.data)
        return model.project(u)


class OrderedSubsets:
    """The step of `Implicit`, with one sweep in place of conjugate gradients.

    A round's penalty and tolerance are absolute, and its denoiser may overwrite its
    argument. The iterate is ``image``, and the state has the residual of each subset.
    """

    def __init__(
        self, term: SubsetTerm, start: np.ndarray, bounds: tuple[Any, Any]
    ) -> None:
        self.term, self._bounds = term, bounds
        self.image, self._u, self._dual = start, start.copy(), np.zeros_like(start)
        self._penalty, self._is_stale = 0.0, False
        self._rounds = iter(list[Round]())

    def restart(self, start: np.ndarray) -> None:
        """Go on from another image, with the duals of the last."""
        self._u += start - self.image
        self.image = start

    def follow(self, rounds: Iterable[Round]) -> None:
        self._rounds = iter(rounds)

    def release(self) -> None:
        """Let go of all but the image. No step can follow."""
        del self._u, self._dual, self.term._dual

    def memories(self) -> dict[str, Memory]:
        return {}

    def reweigh(self) -> None:
        """Take note of a change to the term's weights."""
        self._is_stale = True

    def evaluate(self, state: State) -> None:
        """Only a sweep finds the residual."""

    def advance(self, state: State) -> None:
        own = next(self._rounds)
        u, z, dual, penalty = self._u, self.image, self._dual, float(own.penalty[0])
        if self._is_stale:
            # The penalty moves with the weights, so the duals keep their sizes.
            self.term.pull(np.subtract(z, dual, out=u), penalty)
        elif (ratio := self._penalty / penalty) not in (0, 1):
            u -= z
            u *= ratio
            u += z
            dual *= ratio
        self._penalty, self._is_stale = penalty, False
        state.residual = self.term.sweep(u, penalty)[None]
        state.residual_norm = np.linalg.norm(state.residual, axis=1)
        dual += u
        np.copyto(u, dual)
        new = own.denoise(u)
        np.clip(new, *self._bounds, out=new)
        dual -= new
        z -= new
        move = math.sqrt(inner(z, z) / z.size)
        state.settled = np.array([move <= own.tolerance])
        # The reference has moved, and u moves with it, to twice the step.
        self.image, self._u = new, np.subtract(new, z, out=z)
