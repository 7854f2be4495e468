"""The noise, the weight and the prior's share, chosen on a slab by held-out views."""

import dataclasses
import math

import numpy as np

from odl_ddirli.noise.estimate import deviation_along
from odl_ddirli.noise.level import LEAST_ESTIMATED, LEAST_GIVEN
from odl_ddirli.priors.prior import Prior
from odl_ddirli.priors.regularizer import Weights
from odl_ddirli.reconstruction.fitting.readings import Reading, scaled_readings
from odl_ddirli.reconstruction.fitting.run import blend
from odl_ddirli.reconstruction.judge import Judge
from odl_ddirli.reconstruction.spatial.fit import ROUGH, USUAL_TV, Scales
from odl_ddirli.reconstruction.spatial.piece import Piece
from odl_ddirli.reconstruction.spatial.problem import VolumeProblem
from odl_ddirli.reconstruction.spatial.screening import Screen
from odl_ddirli.reconstruction.spatial.source import Samples, Source
from odl_ddirli.reconstruction.spatial.survey import Survey
from odl_ddirli.reconstruction.spatial.variances import Variances, signal_of
from odl_ddirli.reconstruction.spatial.window import Window

# The slab that the choices are made on has so many voxels, or so many slices.
_VOXELS, _SLICES = 2**19, 12
# Halvings or doublings of the weight that are tried.
_RUNGS = 4
# Projection averages noise away, so the best image needs more weight than the best
# prediction does.
_FOR_THE_IMAGE = 1.2
# Dense views are predicted best by an image that takes up the error of its own voxels.
# So the weight is at least this at one view per voxel across, and grows up to so many.
_DENSE_TV, _ENOUGH_VIEWS = 0.65, 3.0
# That floor gives way if the best blend lies so far beyond the weaker of two fits: then
# the weight fades thin parts of the object.
_PLAINLY = 0.4
# Views that are closer, in radians, differ by little but their noise.
_DENSE = 0.06


@dataclasses.dataclass(frozen=True, eq=False)
class Decision:
    """What all slabs of a volume are solved with, so that no seam shows."""

    variances: Variances
    #: The part of a sample's deviation that is white noise.
    white: float
    scales: Scales
    weights: Weights
    held_out_error: float
    calls: float
    prior: Prior | None = None
    trust: float = 0.0
    reading: Reading = Reading()
    is_unlike: bool = False


def trial_window(problem: VolumeProblem, survey: Survey) -> Window:
    *plane, height = problem.rays.volume_shape
    count = min(max(_VOXELS // math.prod(plane), _SLICES), height)
    first = int(np.clip(round(survey.middle - count / 2), 0, height - count))
    return Window.of(problem.heights, range(first, first + count), survey.occupied)


def decide(problem: VolumeProblem, source: Source, survey: Survey) -> Decision:
    piece = Piece.of(problem, source, survey, trial_window(problem, survey))
    trial = _Trial(piece, survey)
    tv = problem.weights.tv or trial.best_weight()
    trial.fit.flatten(tv, trial.scales)
    weights = dataclasses.replace(
        problem.weights, tv=tv, default=(1.0, 0.0, 0.0), spot_width=0.0
    )
    fit, judge, flat = trial.fit, trial.judge(), trial.fit.prediction()
    facts = trial.variances, trial.white_part(), trial.scales, weights
    if (prior := problem.prior) is None:
        return Decision(*facts, judge.error(flat), trial.calls(problem))

    image = fit.image.copy()

    def predicted(reading: Reading) -> np.ndarray:
        fit.update.restart(image.copy())
        fit.apply_prior(prior, reading, weights, trial.scales)
        return fit.prediction()

    best, learned = Reading(), predicted(Reading())
    for reading in scaled_readings(prior, image[..., piece.window.inside].ravel()):
        if reading != Reading() and judge.prefers(other := predicted(reading), learned):
            best, learned = reading, other
    trust = judge.share(learned, flat) if weights.trust is None else weights.trust
    error = judge.error(blend(learned, flat, trust))
    is_unlike = weights.trust is None and trust < 1 / 2
    return Decision(*facts, error, trial.calls(problem), prior, trust, best, is_unlike)


class _Trial:
    """A fit without the held-out views, whose weights and faults have settled."""

    def __init__(self, piece: Piece, survey: Survey) -> None:
        data, given, stated = piece.samples
        self._piece, self._spread = piece, survey.spread
        self._least = survey.size * (LEAST_ESTIMATED if stated is None else LEAST_GIVEN)
        rough = _roughness(np.where(given, data, np.nan)[:: 1 + len(data) // 32])
        first = rough if stated is None and rough < math.inf else 0
        self.variances = Variances.even(max(first, survey.size * LEAST_ESTIMATED))
        # The weights follow the whole signal, with what lies outside the grid.
        self._signal = Samples(
            data - (0 if piece.air is None else piece.air), given, stated
        )
        self.fit = fit = piece.fit(self.variances, is_trial=True)
        self._inner = _inner_rays(piece, survey)
        screen = Screen(piece, fit)
        fit.flatten(USUAL_TV, self.scales, ROUGH)
        for _ in range(2):
            self._refit_variances()
            fit.flatten(USUAL_TV, self.scales, ROUGH)
        while screen.look():
            fit.flatten(USUAL_TV, self.scales, ROUGH)
            self._refit_variances()
            fit.flatten(USUAL_TV, self.scales, ROUGH)

    @property
    def scales(self) -> Scales:
        noise = self.fit.voxel_noise()
        return Scales(noise, max(self._spread, noise))

    def calls(self, problem: VolumeProblem) -> float:
        return self.fit.term.calls * self.fit.term.data.size / problem.range.size

    def _judged(self) -> np.ndarray:
        return (self.fit.term.used & self._inner)[self.fit.held_out]

    def judge(self) -> Judge:
        term, held, where = self.fit.term, self.fit.held_out, self._judged()
        deviations = 1 / np.where(where, term.scale[held], 1)
        return Judge(term.data[held], deviations, where, where.shape)

    def _refit_variances(self) -> None:
        term, held, where = self.fit.term, self.fit.held_out, self._judged()
        if not where.any():
            return
        data, given, stated = self._signal
        stated = np.broadcast_to(0.0 if stated is None else stated, data.shape)[held]
        errors = self.fit.prediction() - term.data[held]
        signal = signal_of(data[held], given[held])[where]
        self.variances = Variances.fit(
            signal, errors[where], stated[where], self._least
        )
        term.scale = self.variances.scale(self._signal)
        self.fit.update.reweigh()

    def best_weight(self) -> float:
        """Halve or double the weight until the best blend lies between two fits."""
        judge, scales = self.judge(), self.scales

        def prediction(rung: int) -> np.ndarray:
            self.fit.flatten(USUAL_TV * 2.0**rung, scales)
            return self.fit.prediction()

        density = min(self.fit.views_per_voxel, _ENOUGH_VIEWS)
        least = _DENSE_TV * min(density ** (2 / 3), density**2)
        upper, lower, rung = prediction(0), prediction(-1), -1
        share = judge.best_share(upper, lower)
        while share < 0 and rung > -_RUNGS:
            if share < -_PLAINLY:
                least = min(least, USUAL_TV * 2.0**rung)
            elif _FOR_THE_IMAGE * USUAL_TV * 2.0**rung <= least:
                break
            upper, lower, rung = lower, prediction(rung - 1), rung - 1
            share = min(judge.best_share(upper, lower), 1)
        while share > 1 and rung + 1 < _RUNGS:
            lower, upper, rung = upper, prediction(rung + 2), rung + 1
            share = max(judge.best_share(upper, lower), 0)
        best = _FOR_THE_IMAGE * USUAL_TV * 2 ** (rung + float(np.clip(share, 0, 1)))
        return 2 ** (round(4 * math.log2(max(best, least))) / 4)

    def white_part(self) -> float:
        """Measure the noise by differences, which pass over an operator's errors."""
        term, held = self.fit.term, self.fit.held_out
        errors = (term.project(self.fit.image, slice(None)) - term.data) * term.scale
        errors[~(term.used & self._inner)] = np.nan
        found = [_roughness(errors[held])]
        # A detector may blur its noise, but not from one view to the next.
        if np.median(abs(np.diff(self._piece.scan.angles, prepend=0))) < _DENSE:
            found.append(deviation_along(errors, 0))
        return min(max(filter(math.isfinite, found), default=1.0), 1.0)


def _roughness(views: np.ndarray) -> float:
    return min(deviation_along(views, axis) for axis in (1, 2))


def _inner_rays(piece: Piece, survey: Survey) -> np.ndarray:
    """Return the rays that stay in the slab. Beside it, the views see less."""
    window, (low, high) = piece.window, piece.rays.heights()
    core = window.inside
    inner = (low >= core.start - 1) | (
        window.core.start <= max(survey.occupied.start, 0)
    )
    inner &= (high <= core.stop) | (window.core.stop >= survey.occupied.stop)
    return (inner if inner.mean() > 1 / 8 else inner | True)[:, None]
