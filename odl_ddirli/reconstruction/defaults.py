"""The default for an object: flat regions, a smooth field, sparse spots or a blend."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from odl_ddirli.priors.sparsity import looks_spotty
from odl_ddirli.priors.total_variation import variation_ratio
from odl_ddirli.reconstruction.fitting.candidates import Candidate, Kind
from odl_ddirli.reconstruction.fitting.measurement import Measurement
from odl_ddirli.reconstruction.fitting.misfit import Misfit
from odl_ddirli.reconstruction.fitting.run import Fit, trials_of
from odl_ddirli.reconstruction.judge import Expectation, Judge
from odl_ddirli.reconstruction.trials import revise

# The rival weight of total variation, in quarters of a doubling above the first.
_STRONGER = 5
# Held-out data hardly see the fine detail that an operator damps. So a rival is
# expected to win if its own fit speaks for it: a spectrum too steep for edges, or few
# spots. These are the deviations of that expectation.
_SMOOTH_DOUBT, SPARSE_DOUBT = 0.4, 0.2
# Where the data can speak for detail, a rival's own fit only ends TV's lead.
_EVEN = 1 / 2
# An expected share above 1 takes more evidence to overturn, but not without limit.
_STEEPEST = 2.0
# A field loses so much of its expected share if it varies twice as much as TV's image.
_RINGING = 2.0
# An image with a spot in more than this share of its pixels is not sparse.
_CROWDED = 1 / 3
# In χ². Spots are points unless a width gains so much, and its search ends at such
# a rise.
_CLEARLY_WORSE = 10.0
# Widths in pixels. The first stands for points: its blur is a hundredth next door.
_POINT, _WIDER, _RUNGS = 0.33, 1.3, 9


class Default(NamedTuple):
    """A blend of trials, and what is needed to repeat it on all data."""

    trial: Fit
    tv: float
    shares: tuple[float, ...] = (1.0, 0.0, 0.0)
    spot_width: float = 0.0
    #: A start that total variation has borrowed from a prior.
    x0: np.ndarray | None = None

    def candidate(self, kind: Kind) -> Candidate:
        if kind == Kind.FLAT:
            return Candidate(kind, self.tv, x0=self.x0)
        return Candidate(kind, spot_width=self.spot_width * (kind == Kind.SPARSE))

    def joined(self, kind: Kind, trial: Fit, share: float) -> "Default":
        shares = (1 - share) * np.array(self.shares) + share * np.eye(3)[kind]
        blended = self.trial.toward(trial, share) if share else self.trial
        return self._replace(trial=blended, shares=tuple(shares.tolist()))


def flat_defaults(rows: list[Measurement], trials: list[Fit]) -> list[Default]:
    """Raise the weight of total variation as far as held-out data call for.

    It is never lowered. A weak weight predicts data well and leaves noise in the image.
    """
    if given := rows[0].problem.weights.tv:
        own = trials_of(rows, [Candidate(tv=given)] * len(rows))
        return [Default(trial, given) for trial in own]
    stronger = [Candidate(tv=trial.tv * 2 ** (_STRONGER / 4)) for trial in trials]
    defaults = []
    for row, trial, rival in zip(rows, trials, trials_of(rows, stronger), strict=True):
        steps = round(
            _STRONGER * Judge.of(row).proven_share(rival.fitted, trial.fitted)
        )
        blended = trial.toward(rival, steps / _STRONGER)
        defaults.append(Default(blended, trial.tv * 2 ** (steps / 4)))
    return defaults


def with_rivals(rows: list[Measurement], defaults: list[Default]) -> list[Default]:
    """Let a smooth field and sparse spots take their shares from total variation."""
    given = rows[0].problem.weights.default
    if given is not None and not given[Kind.SMOOTH]:
        fields: list[Fit | None] = [None] * len(rows)
    else:
        fields = [*trials_of(rows, [Candidate(Kind.SMOOTH)] * len(rows))]
    return list(map(_with_rivals, rows, defaults, fields))


def _with_rivals(row: Measurement, default: Default, field: Fit | None) -> Default:
    given, judge = row.problem.weights.default, Judge.of(row)
    trials: dict[Kind, Fit] = {}

    def joined(kind: Kind, trial: Fit, expected: Expectation) -> Default:
        trials[kind] = trial
        if given:
            return default.joined(kind, trial, given[kind] / sum(given[: kind + 1]))
        fits = Misfit.of(row, trial.fitted, is_trial=True).is_noise
        if not (fits or judge.prefers(trial.fitted, default.trial.fitted, margin=0)):
            expected = expected._replace(share=0)
        share = judge.likely_share(trial.fitted, default.trial.fitted, expected)
        # A blend of spots with their own blur is neither.
        return default.joined(
            kind, trial, round(share) if kind == Kind.SPARSE else share
        )

    if field:
        default = joined(Kind.SMOOTH, field, _expected_of(field, default.trial, row))
    spots_of = functools.cache(
        lambda width: trials_of([row], [Candidate(Kind.SPARSE, spot_width=width)])[0]
    )
    if (width := _spot_width(row, default.trial.result.x, spots_of)) is not None:
        spots = spots_of(width)
        if given or spots.facts.are_clear:
            lead = _EVEN if judge.sees_detail else 1
            default = joined(Kind.SPARSE, spots, Expectation(lead, SPARSE_DOUBT))
        default = default._replace(spot_width=width * (default.shares[Kind.SPARSE] > 0))
    if (winner := Kind(int(np.argmax(default.shares)))) in trials:
        revise(row, trials[winner].fitted)
    return default


def _expected_of(field: Fit, flat: Fit, row: Measurement) -> Expectation:
    """Return the share that a smooth field's own fit speaks for."""
    judge, lead = Judge.of(row), field.facts.smoothness
    lead = min(lead, _EVEN) if judge.sees_detail else lead
    # Edges that leave no trace in the data are more likely stairs.
    lead += judge.vagueness(field.fitted, flat.fitted)
    # A smooth object varies no more than its stairs do, but a field rings at edges.
    ringing = variation_ratio(row.problem.domain, field.result.x, flat.result.x)
    lead -= _RINGING * np.log2(ringing)
    return Expectation(float(np.clip(lead, 0, _STEEPEST)), _SMOOTH_DOUBT)


def _spot_width(
    row: Measurement, image: np.ndarray, spots_of: Callable[[float], Fit]
) -> float | None:
    """Return the width of the spots to try; None if there is no use in trying."""
    weights = row.problem.weights
    if not weights.default:
        if not looks_spotty(row.problem.domain, image):
            return None
    elif not weights.default[Kind.SPARSE]:
        return None
    width = weights.spot_width
    width = _best_width(row, spots_of) if width is None else width
    is_demanded = width is None and weights.default is not None
    return 0.0 if is_demanded else width


def _best_width(row: Measurement, spots_of: Callable[[float], Fit]) -> float | None:
    """Return the width at which spots explain the data at the least cost.

    Held-out data could not tell it: they are predicted as well by narrower spots.
    """
    noise, costs = row.noise(is_trial=True), {}

    def measure(width: float) -> Fit:
        trial = spots_of(width * (width > _POINT))
        errors = (trial.fitted - row.data) / noise.deviations()[0] / row.allowance
        misfit = (
            row.problem.range.reals_per_entry * np.square(errors, dtype=float).sum()
        )
        costs[width] = float(np.nan_to_num(misfit, nan=np.inf)) + trial.facts.cost
        return trial

    for width in (_POINT * _WIDER**rung for rung in range(_RUNGS)):
        if measure(width).facts.freedom > _CROWDED * row.problem.domain.size:
            return None
        if not costs[width] < min(costs.values()) + _CLEARLY_WORSE:
            break
    best = min(costs, key=costs.__getitem__)
    if not costs[_POINT] > costs[best] + _CLEARLY_WORSE:
        return 0.0
    for factor in _WIDER**-0.5, _WIDER**0.5:
        measure(best * factor)
    widths = sorted(costs)
    index = widths.index(min(costs, key=costs.__getitem__))
    near = widths[max(index - 1, 0) : index + 2]
    if len(near) < 3 or not np.isfinite(values := [costs[w] for w in near]).all():
        return round(widths[index], 2)
    curve, slope, _ = np.polyfit(near, values, 2)
    return round(float(-slope / (2 * curve)), 2)
