"""One run of the loop with one regularizer, which fits the faults as it goes."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from odl_ddirli.core.compat import Functional
from odl_ddirli.core.running.progress import stage
from odl_ddirli.priors.denoisers import Functional as FunctionalPrior
from odl_ddirli.priors.denoisers import UsersDenoiser
from odl_ddirli.priors.learned import Learned
from odl_ddirli.priors.prior import Prior
from odl_ddirli.priors.regularizer import Regularizer, Setting, Weights
from odl_ddirli.priors.spots import LearnedBesideSpots
from odl_ddirli.priors.total_variation import TotalVariation, weight_for
from odl_ddirli.reconstruction.measurement import Measurement, batch_of
from odl_ddirli.reconstruction.problem import Problem
from odl_ddirli.reconstruction.readings import Reading, frame_of
from odl_ddirli.reconstruction.start import find_start, is_complete, pixel_noise
from odl_ddirli.solvers.loop import iteration, observers
from odl_ddirli.solvers.loop.state import State
from odl_ddirli.solvers.loop.stopping import Divergence, Requested
from odl_ddirli.solvers.result import Result, StopReason
from odl_ddirli.solvers.updates.implicit import Implicit


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """A run's result for one row, with F(x) as ``fitted``."""

    result: Result
    fitted: np.ndarray
    weights: Weights
    start: np.ndarray

    @property
    def is_whole(self) -> bool:
        """Whether the run went through all its rounds."""
        return self.result.stop_reason == StopReason.MAX_ITERATIONS

    @property
    def tv(self) -> float:
        """The weight that total variation had, or would have had."""
        return self.weights.tv or 0.0

    def toward(self, other: "Fit", share: float) -> "Fit":
        """Return the other fit, with only its ``share`` in the image and in F(x)."""
        x = blend(other.result.x, self.result.x, share)
        return dataclasses.replace(
            other,
            result=dataclasses.replace(other.result, x=x),
            fitted=blend(other.fitted, self.fitted, share),
        )


def blend(first: np.ndarray, second: np.ndarray, share: float) -> np.ndarray:
    """Return the blend in which the ``first`` has that share."""
    if share in (0, 1):
        return first if share else second
    # Rounding must not carry the blend past a bound that both ends keep.
    ends = np.minimum(first, second), np.maximum(first, second)
    return (second + share * (first - second)).clip(*ends)


def fit_each(
    rows: list[Measurement],
    readings: list[Reading] | None,
    is_trial: bool,
    watching: Sequence[iteration.Observer] = (),
    follows: bool = True,
) -> list[Fit]:
    """Fit rows under the prior, or without ``readings`` by default, in few batches."""
    groups: dict[Hashable, list[int]] = {}
    for index, row in enumerate(rows):
        reading, problem = readings[index] if readings else Reading(), row.problem
        effort = is_complete(row, False), row.is_plain
        kind = effort, row.tv is None, row.start is None, problem.x0 is None
        is_alone = not problem.is_linear or reading.spots is not None
        groups.setdefault(index if is_alone else (kind, reading.turn), []).append(index)
    fits: dict[int, Fit] = {}
    for group in groups.values():
        own = readings and [readings[index] for index in group]
        batch = [rows[index] for index in group]
        found = _fit(batch, regularizer_of(batch, own), is_trial, follows, watching)
        fits.update(zip(group, found, strict=True))
    return [fits[index] for index in range(len(rows))]


def regularizer_of(
    rows: list[Measurement], readings: list[Reading] | None
) -> Regularizer:
    prior, layout = rows[0].problem.prior, rows[0].problem.domain
    tv: Any = rows[0].tv and np.array([row.tv for row in rows])
    weights = dataclasses.replace(rows[0].problem.weights, tv=tv)
    if readings is None:
        return TotalVariation(layout, weights)
    if isinstance(prior, Prior):
        frame, spots = frame_of(prior, layout.grids[0], readings), readings[0].spots
        if spots is None:
            return Learned(prior, weights, frame)
        return LearnedBesideSpots(prior, weights, frame, spots)
    kind = FunctionalPrior if isinstance(prior, Functional) else UsersDenoiser
    return kind(prior, layout, weights)


def _fit(
    rows: list[Measurement],
    regularizer: Regularizer,
    is_trial: bool,
    follows: bool,
    watching: Sequence[iteration.Observer],
) -> list[Fit]:
    """Run on rows that are all complete, or all incomplete.

    A trial leaves the held-out data out. If the run ``follows``, it fits the offsets
    too, in turn with the image.
    """
    problem = Problem.of_batch([row.problem for row in rows])
    data, noise = batch_of(rows, is_trial)
    complete = is_complete(rows[0], is_trial)
    if rows[0].start is None:
        start, filter = find_start(problem, data, noise, complete, regularizer)
    else:
        start = np.array([row.start for row in rows])
        filter = problem.filter_at(start)
    # What fills a gap in the data shows only once a run has settled.
    is_easy = is_complete(rows[0], False) and (rows[0].is_plain or not complete)
    deviation, is_quick = pixel_noise(filter, noise), is_trial and is_easy
    setting = Setting(start, deviation, complete, filter.share_seen, is_quick)
    rounds = regularizer.rounds(setting)
    term, extra = problem.data_term(data, noise, filter), regularizer.extra(setting)
    update = Implicit(term, rounds, setting.pace, problem.constraint, extra)

    def fit_offsets(state: State) -> None:
        # The first rounds of a prior blur too much to tell a ring from an edge.
        if not len(rounds) / 3 * (not is_trial) <= state.k < len(rounds) - 1:
            return
        uneven = [
            i
            for i, r in enumerate(rows)
            if np.any(r.faults.offsets) and not r.is_undercut
        ]
        for index in uneven:
            fitted = rows[index].problem.apply(state.x[[index]])[0]
            rows[index].faults.follow(fitted, rows[index].held_out & is_trial)
        if uneven:
            update.term = update.term.with_data(
                noise.whiten(batch_of(rows, is_trial)[0])
            )

    state = State(problem.domain, problem.range, start.copy(), data, noise=noise)
    with stage("Trying" if is_trial else "Reconstructing", len(rounds)) as advance:
        watching = [*watching, observers.log, observers.progress(advance)]
        watching += [fit_offsets] if follows else []
        rules = [Divergence(may_climb=True), Requested()]
        results = iteration.run(state, update, rules, len(rounds), watching)
    x = np.stack([result.x for result in results])
    problem.constraint.apply(x)
    fitted = problem.apply(x)
    tvs = weight_for(setting, problem.domain.grids[0], regularizer.weights).tolist()
    weights = [dataclasses.replace(regularizer.weights, tv=tv) for tv in tvs]
    return [
        Fit(dataclasses.replace(result, x=x[i]), fitted[i], weights[i], start[i])
        for i, result in enumerate(results)
    ]
