"""One run of the loop with one regularizer, which fits the faults as it goes."""

import dataclasses
from collections.abc import Hashable, Sequence

import numpy as np

from odl_ddirli.core.running.progress import stage
from odl_ddirli.priors.regularizer import Facts, Setting
from odl_ddirli.priors.total_variation import weight_for
from odl_ddirli.reconstruction.fitting.candidates import Candidate, Kind, regularizer_of
from odl_ddirli.reconstruction.fitting.measurement import Measurement, batch_of
from odl_ddirli.reconstruction.fitting.problem import Problem
from odl_ddirli.reconstruction.fitting.start import find_start, is_complete, pixel_noise
from odl_ddirli.reconstruction.fitting.weighting import data_term, local_weights
from odl_ddirli.solvers.loop import iteration, observers
from odl_ddirli.solvers.loop.state import State
from odl_ddirli.solvers.loop.stopping import Divergence, Requested, Stalled
from odl_ddirli.solvers.result import Result, StopReason
from odl_ddirli.solvers.updates.implicit import Implicit

# A run that has not settled after so many times its planned rounds is given up.
_PATIENCE = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Fit:
    """A run's result for one row, with F(x) as ``fitted``."""

    result: Result
    fitted: np.ndarray
    start: np.ndarray
    #: The weight that total variation had, or would have had.
    tv: float
    facts: Facts
    is_quick: bool

    @property
    def has_diverged(self) -> bool:
        return self.result.stop_reason == StopReason.DIVERGED

    def toward(self, other: "Fit", share: float) -> "Fit":
        """Return the other fit, with only its ``share`` in the image and in F(x)."""
        x = blend(other.result.x, self.result.x, share)
        reason = other.result.stop_reason
        if reason == StopReason.STAGNATION and share < 1:
            reason = self.result.stop_reason
        return dataclasses.replace(
            other,
            result=dataclasses.replace(other.result, x=x, stop_reason=reason),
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
    candidates: list[Candidate],
    is_trial: bool,
    watching: Sequence[iteration.Observer] = (),
    follows: bool = True,
) -> list[Fit]:
    """Fit each row under its candidate, in few batches."""
    groups: dict[Hashable, list[int]] = {}
    for index, (row, candidate) in enumerate(zip(rows, candidates, strict=True)):
        effort = is_complete(row, False), row.is_plain
        kind = candidate.group, effort, row.start is None, row.problem.x0 is None
        groups.setdefault(kind if row.problem.is_linear else index, []).append(index)
    fits: dict[int, Fit] = {}
    for group in groups.values():
        batch, own = [rows[i] for i in group], [candidates[i] for i in group]
        found = _fit(batch, own, is_trial, follows, watching)
        fits.update(zip(group, found, strict=True))
    return [fits[index] for index in range(len(rows))]


def trials_of(rows: list[Measurement], candidates: list[Candidate]) -> list[Fit]:
    """Fit without the held-out data, and leave the faults as they are."""
    return fit_each(rows, candidates, is_trial=True, follows=False)


def _fit(
    rows: list[Measurement],
    candidates: list[Candidate],
    is_trial: bool,
    follows: bool,
    watching: Sequence[iteration.Observer],
) -> list[Fit]:
    """Run on rows that are all complete, or all incomplete.

    A trial leaves the held-out data out. If the run ``follows``, it fits the offsets
    too, in turn with the image.
    """
    problem = Problem.of_batch([row.problem for row in rows])
    regularizer = regularizer_of(problem, candidates)
    data, noise = batch_of(rows, is_trial)
    complete = is_complete(rows[0], is_trial)
    is_shared = complete or regularizer.mean() is None
    if is_lent := candidates[0].x0 is not None:
        problem.x0 = np.array([candidate.x0 for candidate in candidates])
    if rows[0].start is None or is_lent or not is_shared:
        start, filter = find_start(problem, data, noise, complete, regularizer)
    else:
        is_field = candidates[0].kind == Kind.SMOOTH
        start = np.array(
            [r.field if is_field and r.field is not None else r.start for r in rows]
        )
        filter = problem.filter_at(start, noise)
    term = data_term(problem, start, data, noise, filter, regularizer.is_generic)

    # What fills a gap in the data shows only once a run has settled.
    is_easy = is_complete(rows[0], False) and (rows[0].is_plain or not complete)
    reached = ~problem.unreached * (1 if noise.scale is None else noise.scale > 0)
    is_determined = int(np.sum(~problem.unreached)) > problem.domain.size / 2
    setting = Setting(
        start * term.units,
        pixel_noise(filter, noise),
        complete,
        filter.share_seen,
        is_trial and is_easy and is_determined,
        problem.is_positive,
        np.broadcast_to(reached.sum(axis=-1), len(rows)),
        lambda: term.probe(start) / term.units,
        local_weights(term, start, noise),
    )
    setting = regularizer.suited(setting)
    planned, extra = setting.rounds, regularizer.extra(setting)
    most = planned * (1 if is_trial and regularizer.has_slow_finish else _PATIENCE)
    rounds = regularizer.rounds(setting)
    update = Implicit(term, rounds, setting.pace, problem.constraint, extra)

    def fit_offsets(state: State) -> None:
        # The first rounds of a prior blur too much to tell a ring from an edge.
        if not planned / 3 * (not is_trial) <= state.k < planned - 1:
            return
        uneven = [
            i
            for i, r in enumerate(rows)
            if np.any(r.faults.offsets) and not (r.is_undercut or state.settled[i])
        ]
        for index in uneven:
            fitted = rows[index].problem.apply(state.x[[index]])[0]
            rows[index].faults.follow(fitted, rows[index].held_out & is_trial)
        if uneven:
            update.term = update.term.with_data(
                noise.whiten(batch_of(rows, is_trial)[0])
            )

    state = State(problem.domain, problem.range, start.copy(), data, noise=noise)
    with stage("Trying" if is_trial else "Reconstructing", planned) as advance:
        watching = [*watching, observers.log, observers.progress(advance)]
        watching += [fit_offsets] if follows else []
        rules = [Divergence(may_climb=True), Requested(), Stalled()]
        results = iteration.run(state, update, rules, most, watching)
        advance(max(planned - state.k, 0))
    x = np.stack([result.x for result in results])
    problem.constraint.apply(x)
    fitted = problem.apply(x)
    tvs = weight_for(setting, problem.domain.grids[0], regularizer.weights).tolist()
    return [
        Fit(
            dataclasses.replace(result, x=x[i]),
            fitted[i],
            start[i],
            tvs[i],
            regularizer.facts(i),
            setting.is_quick,
        )
        for i, result in enumerate(results)
    ]
