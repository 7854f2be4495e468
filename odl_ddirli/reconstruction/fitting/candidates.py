"""What a run may assume about the image."""

import dataclasses
import enum
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from odl_ddirli.core.compat import Functional
from odl_ddirli.priors.denoisers import Functional as FunctionalPrior
from odl_ddirli.priors.denoisers import UsersDenoiser
from odl_ddirli.priors.learned import Learned
from odl_ddirli.priors.phase import SmoothPhase, grid_for
from odl_ddirli.priors.prior import Prior
from odl_ddirli.priors.regularizer import Regularizer
from odl_ddirli.priors.smoothness import Smoothness
from odl_ddirli.priors.sparsity import Sparsity
from odl_ddirli.priors.total_variation import TotalVariation
from odl_ddirli.priors.unusual import LearnedBesideSpots
from odl_ddirli.reconstruction.fitting.problem import Problem
from odl_ddirli.reconstruction.fitting.readings import Reading, frame_of


class Kind(enum.IntEnum):
    """The first three are the defaults, in the order of ``weights["default"]``."""

    FLAT, SMOOTH, SPARSE, PRIOR = range(4)


class Candidate(NamedTuple):
    kind: Kind = Kind.FLAT
    #: The weight of total variation; None for the one that the noise suggests.
    tv: float | None = None
    spot_width: float = 0.0
    reading: Reading = Reading()
    #: A start in place of the problem's.
    x0: np.ndarray | None = None

    @property
    def group(self) -> Hashable:
        """Candidates that agree in this can share a batch."""
        _, _, turn, spots, phase_width = self.reading
        reading = turn, phase_width, spots is not None and id(spots)
        absent = self.tv is None, self.x0 is None
        return self.kind, self.spot_width, reading, absent


def regularizer_of(problem: Problem, batch: list[Candidate]) -> Regularizer:
    prior, layout, first = problem.prior, problem.domain, batch[0]
    tv: Any = first.tv and np.array([candidate.tv for candidate in batch])
    weights = dataclasses.replace(problem.weights, tv=tv, spot_width=first.spot_width)
    if first.kind == Kind.SPARSE:
        return Sparsity(layout, weights)
    if first.kind != Kind.PRIOR:
        return (TotalVariation, Smoothness)[first.kind](layout, weights)
    if isinstance(prior, Prior):
        frame = frame_of(prior, grid_for(prior, layout), [own.reading for own in batch])
        if width := first.reading.phase_width:
            inner = Learned(prior, weights, frame)
            return SmoothPhase(inner, prior, layout.grids[0], width)
        if first.reading.spots is None:
            return Learned(prior, weights, frame)
        return LearnedBesideSpots(prior, weights, frame, first.reading.spots)
    kind = FunctionalPrior if isinstance(prior, Functional) else UsersDenoiser
    return kind(prior, layout, weights)
