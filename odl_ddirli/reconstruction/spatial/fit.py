"""One run of the loop on a volume, which can go on under other weights."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import odl

from odl_ddirli.core.layout import Layout
from odl_ddirli.core.running.progress import stage
from odl_ddirli.noise.holding_out import evenly_held_out
from odl_ddirli.priors.prior import Prior
from odl_ddirli.priors.regularizer import Weights
from odl_ddirli.priors.spatial.patches import denoise_patches
from odl_ddirli.projectors.rays import Rays
from odl_ddirli.reconstruction.fitting.readings import Reading
from odl_ddirli.solvers.loop import iteration, observers
from odl_ddirli.solvers.loop.state import State
from odl_ddirli.solvers.loop.stopping import Requested, Stalled
from odl_ddirli.solvers.result import Result, StopReason
from odl_ddirli.solvers.updates.implicit import Round
from odl_ddirli.solvers.updates.ordered_subsets import OrderedSubsets, SubsetTerm

#: The weight of total variation that suits the noise, before held-out data are asked.
USUAL_TV = 0.7
#: Rounds after which a run shows a scan's faults, and after which it is given up.
ROUGH, MOST = 5, 96
# The penalty, in units of the data's curvature, at which sweeps converge fastest; and
# how far the denoiser may flatten for it, over the image's range.
_PENALTY, _LEVELS = 0.5, (0.02, 0.12)
# A run has settled when it moves by such a part of the regularizer's force, or of the
# image's range. After the planned rounds, an ever faster creep counts as rest.
_TOLERANCE, _NEGLIGIBLE, _PLANNED = 0.06, 4e-4, 24
# A learned prior starts from total variation's image, so it needs only fine levels.
_PATCH_ROUNDS, _COARSEST = 10, 3.0


class Scales(NamedTuple):
    #: The deviation that the data would leave a voxel if all others were known.
    noise: float
    #: About the range of the image's values.
    spread: float


def held_out_views(given: np.ndarray) -> np.ndarray:
    """Return about every eighth of the views that have data, but none at an end."""
    views = np.flatnonzero(given.any(axis=(1, 2)))
    if len(views) < 2:
        raise ValueError(
            "`rhs` has fewer than two views in use whose rays meet the object; check "
            "its mask, and where `op` has the grid and the detector"
        )
    return evenly_held_out(views)


class VolumeFit:
    """It keeps all duals, so that a run goes on quickly from the last."""

    def __init__(
        self,
        rays: Rays,
        data: np.ndarray,
        scale: np.ndarray,
        start: np.ndarray,
        bounds: tuple[Any, Any],
        is_trial: bool,
    ) -> None:
        """``scale`` is 1 over the deviation, or 0 for a sample that is not given."""
        from odl_ddirli.priors.spatial.variation import VolumeVariation

        views = np.arange(len(data))
        self.held_out = held_out_views(scale) if is_trial else views[:0]
        self.term = SubsetTerm(rays, data, scale, np.delete(views, self.held_out))
        self.update = OrderedSubsets(self.term, start, bounds)
        self._variation: Any = VolumeVariation(start.shape, rays.voxel_sides)
        #: The runs so far, without their images.
        self.runs: list[Result] = []

    @property
    def image(self) -> np.ndarray:
        return self.update.image

    @property
    def is_stopped(self) -> bool:
        return bool(self.runs) and self.runs[-1].stop_reason == StopReason.CALLBACK

    @property
    def views_per_voxel(self) -> float:
        """The views that see a voxel, over the voxels across the grid."""
        views = self.term.coverage.views * len(self.term.subsets)
        return views / max(self.image.shape[:2])

    def prediction(self) -> np.ndarray:
        """Return F(u) in the held-out views."""
        return self.term.project(self.image, self.held_out)

    def voxel_noise(self) -> float:
        """Return `Scales.noise`, by the weights of the rays that cross the object."""
        term = self.term
        views = term.subsets[0].views
        scale, sizes = term.scale[views], abs(term.data[views]).astype(float)
        if not (given := scale > 0).any():
            return 1.0
        logs = np.log(scale[given].astype(float))
        weights = sizes[given].astype(float) + np.finfo(float).tiny
        typical = np.exp(np.average(logs, weights=weights))
        return float(1 / typical / np.sqrt(term.coverage.squares * len(term.data)))

    def flatten(
        self,
        tv: float,
        scales: Scales,
        most: int = MOST,
        watching: Sequence[iteration.Observer] = (),
    ) -> None:
        """Run under total variation, whose weight is in units of a voxel's noise."""
        force = tv * scales.noise
        level = float(np.clip(force / _PENALTY, *np.multiply(_LEVELS, scales.spread)))
        penalty = np.array([force / level / scales.noise**2])
        tolerance = max(_TOLERANCE * min(force, level), _NEGLIGIBLE * scales.spread)
        denoise = functools.partial(self._variation.denoise, level)
        # A new weight takes a few rounds to show.
        slack = ((k > 1) * max(k / _PLANNED, 1) ** 2 for k in itertools.count())
        rounds = (Round(penalty, denoise, tolerance * own) for own in slack)
        self._run(rounds, most, watching)

    def apply_prior(
        self,
        prior: Prior,
        reading: Reading,
        weights: Weights,
        scales: Scales,
        watching: Sequence[iteration.Observer] = (),
    ) -> None:
        """Go on under a learned prior, which ends this fit's total variation."""
        self._variation = None
        rounds = _patch_rounds(prior, reading, weights, scales)
        self._run(rounds, _PATCH_ROUNDS, watching)

    def release(self) -> None:
        """Let go of all but the image, the data and their weights."""
        self._variation = None
        self.update.release()

    def _run(
        self, rounds: Iterable[Round], most: int, watching: Sequence[iteration.Observer]
    ) -> None:
        if self.is_stopped:
            return
        self.update.follow(rounds)
        sizes = self.image.size, len(self.term.subsets)
        domain, norms = (Layout(odl.rn(size)) for size in sizes)
        # The state's image is a stand-in, which spares the result's copy of a volume.
        state = State(domain, norms, np.zeros((1, 1)), norms.zeros())
        with stage("Trying" if self.held_out.size else "Reconstructing") as advance:
            watching = [*watching, observers.log, observers.progress(advance)]
            rules = [Requested(), Stalled()]
            self.runs += iteration.run(state, self.update, rules, most, watching)


def _patch_rounds(
    prior: Prior, reading: Reading, weights: Weights, scales: Scales
) -> Iterator[Round]:
    """The noise counts for as much as total variation's weight has shown it to."""
    offset, scale = (
        reading.gain * (prior.offset - reading.zero),
        reading.gain * prior.scale,
    )
    force = weights.patch * (weights.tv or USUAL_TV) / USUAL_TV
    finest = min(weights.finest, 2 * scales.noise / scale)
    ends = np.cumsum(weights.mix or (0, 1, 0))
    levels = np.geomspace(_COARSEST * finest, finest, _PATCH_ROUNDS).tolist()
    for turn, level in enumerate(levels):
        # The sizes of patch take turns, each as often as its share says.
        index = int(np.searchsorted(ends, (0.5 + 0.618 * turn) % 1 * ends[-1]))
        arguments = prior, index, level, (offset, scale), turn
        denoise = functools.partial(denoise_patches, *arguments)
        penalty = np.array([max(force, 1e-3) / (scale * level) ** 2])
        tolerance = np.inf if turn == _PATCH_ROUNDS - 1 else 0.0
        yield Round(penalty, denoise if weights.patch else lambda u: u, tolerance)
