"""The update of default DDIRLI: a leap, then rounds of steps, each with a review."""

from typing import NamedTuple

import numpy as np

from odl_ddirli.learning.covariance import Covariance
from odl_ddirli.solvers.loop.state import Memory, State
from odl_ddirli.solvers.metric.damping import Evidence, MeanDamping, Scales
from odl_ddirli.solvers.metric.data_term import DataTerm
from odl_ddirli.solvers.metric.descent import WhiteDescent
from odl_ddirli.solvers.metric.likeness import excess_smoothness, local_gain, novelty
from odl_ddirli.solvers.metric.misfits import LearnedMisfits
from odl_ddirli.solvers.metric.noise_level import NoiseLevel
from odl_ddirli.solvers.metric.safeguard import Safeguard
from odl_ddirli.solvers.metric.sensitivity import Sensitivity
from odl_ddirli.solvers.metric.start import PairModel

# The image has settled once a step lowers χ² by less than this for each number that
# the data fix. It then moves by about 5 % of its own uncertainty.
_SETTLED = 3e-3
# The same while the data are not fitted, and giving up would be final.
_STALLED = 1e-5
# The scales are steady once they change that count of numbers by less than this.
_STEADY = 0.03
# Pairs that look wrong are on trial from this step on, since such a run settles late.
_EARLY_TRIAL = 16
_SENSITIVITY = "diagonal", "safe_diagonal", "strengths", "counts"


class Findings(NamedTuple):
    """What a run has found besides the image; see `ddirli`."""

    variance: float
    novelty: float
    trust: float
    match: int | None


class MetricUpdate:
    """Minimizes ``‖F(u) − y‖² / σ² + ⟨u − mean, C⁻¹(u − mean)⟩``.

    Each review refits σ and the scales of C to the data, and sets ``state.settled``.
    Once the data are fitted, the mean and C are scaled place by place. From then on
    they stay fixed, since they already hold something of these data.
    """

    def __init__(
        self,
        term: DataTerm,
        covariance: Covariance,
        pairs: PairModel,
        noise: NoiseLevel,
        safeguard: Safeguard,
        misfits: LearnedMisfits,
    ) -> None:
        self._term, self._covariance, self._pairs = term, covariance, pairs
        self._noise, self._safeguard = noise, safeguard
        self._misfits = misfits
        self._damping = MeanDamping(covariance, pairs.seen)
        self._damping.rescale(Scales(pairs.variances, pairs.scale))
        self._descent = WhiteDescent(term, covariance, self._damping)
        self._memory: Memory = {}

    def memories(self) -> dict[str, Memory]:
        return {
            "descent": self._descent.memory,
            "review": self._memory,
            "data term": self._term.memory,
            "mean damping": self._damping.memory,
            "learned misfits": self._misfits.memory,
            "safeguard": self._safeguard.memory,
        }

    def findings(self) -> Findings | None:
        """Return None before the first step."""
        memory = self._memory
        if not memory:
            return None
        verdict = memory.get("novelty", 0.0), memory.get("trust", 1.0)
        return Findings(memory["variance"], *verdict, memory.get("match"))

    def threshold(self) -> float:
        """Return τδ, for the noise as it is known by now."""
        return self._noise.threshold(self._memory["variance"])

    def evaluate(self, state: State) -> None:
        is_zero = self._term.is_linear and not state.x.any()
        state.move_to(state.x, -state.data if is_zero else self._term.residual(state.x))
        if "diagonal" in self._memory:
            # A callback has changed x.
            latent = self._descent.latent
            self._descent.go_to(latent + (state.x - self._term.image(latent))[0])
            self._descent.weigh(self._memory["variance"], self._memory["safe_diagonal"])

    def advance(self, state: State) -> None:
        memory, length = self._memory, 0.0
        self._misfits.note(state)
        if memory:
            length, fall = self._descent.step(state)
            memory["fall"] += fall
        elif not self._recognize(state):
            self._leap(state)
        weight = memory["variance"] / self._damping.texture_scale
        state.notes.update(omegas=np.full(1, length), lambdas=np.full(1, weight))
        state.time = state.time + 1
        if state.k and (not length or state.k >= memory["review_at"]):
            self._review(state)

    def _recognize(self, state: State) -> bool:
        """End with a training image or a combination of them, if the data show one."""
        noise, term, pairs = self._noise, self._term, self._pairs
        variance = pairs.noise_bound() if noise.given is None else noise.given
        variance = max(variance, noise.least)
        match = pairs.match(variance)
        # Above that bound, what is new in the object could be passing for noise.
        if match and noise.given is None and variance > noise.bound(state, term.unit):
            return False
        found = match.image if match else None
        if found is None and noise.given is not None:
            found = pairs.combination(variance, noise.tau)
        if found is None:
            return False
        image = term.image(found.astype(state.x.dtype))
        residual = term.residual(image)
        if not noise.fits(state.measure(residual), variance):
            return False
        term.probe()  # An `op` with no adjoint is refused before `x` changes.
        state.move_to(image, residual)
        state.settled = np.ones(1, bool)
        self._memory.update({"match": match.number} if match else {}, variance=variance)
        return True

    def _leap(self, state: State) -> None:
        """Take the implicit step on A, unless another start fits the data better.

        That may be the user's. A nonlinear F may have several solutions, so there the
        nearest training image is tried too.
        """
        term, noise, covariance = self._term, self._noise, self._covariance
        factors = self._pairs.leap(max(noise.given or 0, noise.least))
        leap = (1 + factors[0]) * covariance.mean + factors[1:] @ covariance.components
        starts = [leap.astype(state.x.dtype)]
        if not term.is_linear and self._pairs.nearest is not None:
            starts.insert(0, self._pairs.nearest.image)
        images = [term.image(start) for start in starts]
        residuals = [term.residual(image) for image in images]
        sizes = np.nan_to_num(state.range.norm(np.vstack(residuals)), nan=np.inf)
        image, residual = images[sizes.argmin()], residuals[sizes.argmin()]
        if sizes.min() > state.residual_norm[0]:
            image = term.image(state.x[0])
        if image is not images[-1]:
            residual = term.residual(image)  # F is to be linearized here.
        response = term.probe()
        self._safeguard.keep_start(state.x)
        state.move_to(image, residual)
        self._descent.go_to(image[0])
        self._memory.update(response=response, probed_at=1, freedom=0.0)
        self._sense(state)
        self._begin_round(state, noise.variance(term, residual, freedom=0))

    def _sense(self, state: State) -> None:
        response = self._term.free(
            self._memory["response"].copy(), self._descent.latent
        )
        response *= self._descent.gain
        found = Sensitivity.of(response, self._covariance.textures, state.domain.grids)
        self._memory.update(zip(_SENSITIVITY, found, strict=True))

    def _begin_round(self, state: State, variance: float) -> None:
        self._descent.weigh(variance, self._memory["safe_diagonal"])
        response = self._memory["response"]
        self._descent.check_bounds(float(np.sqrt(variance) * response.std(dtype=float)))
        length = min(max(2, state.k), max(4, state.k // 5))
        self._memory.update(
            variance=variance, fall=0.0, reviewed_at=state.k, review_at=state.k + length
        )

    def _review(self, state: State) -> None:
        memory, term, noise = self._memory, self._term, self._noise
        if not term.is_quadratic and state.k >= 2 * memory["probed_at"]:
            if not term.is_linear:
                memory["response"] = term.probe()
            memory["probed_at"] = state.k
            self._sense(state)
        sensitivity = Sensitivity(*(memory[name] for name in _SENSITIVITY))
        evidence, scales = self._damping.assess(
            self._descent.white, memory["variance"], sensitivity, term.reached
        )
        variance = noise.variance(term, state.residual, evidence.freedom)
        count, steps = max(evidence.freedom, 1), state.k - memory["reviewed_at"]
        fall = 2 * memory["fall"] / memory["variance"] / steps / count
        is_steady = abs(evidence.freedom - memory["freedom"]) < _STEADY * count
        memory["freedom"] = evidence.freedom
        fits = noise.fits(state.measure(state.residual), variance)

        if "is_adapted" not in memory:
            self._damping.rescale(scales)
            memory["novelty"] = novelty(state.x[0], self._covariance, scales.texture)
        if is_steady and fits and "is_adapted" not in memory:
            self._adapt(state)
        else:
            is_settled = is_steady and fall < (_SETTLED if fits else _STALLED)
            if is_settled and term.is_quadratic:
                # The steps have only updated the residual.
                state.move_to(state.x, term.residual(state.x))
            # Landweber's run needs to know the noise.
            knows_noise = noise.given is not None or (
                is_steady and variance > (1 - _STEADY) ** 2 * memory["variance"]
            )
            is_due = is_settled or (state.k >= _EARLY_TRIAL and knows_noise)
            if (is_due and memory["novelty"] > 1) or (is_settled and not fits):
                is_settled = self._try_pairs(state, evidence, variance, is_settled)
            state.settled = np.full(1, is_settled)
        self._begin_round(state, variance)

    def _adapt(self, state: State) -> None:
        memory, damping = self._memory, self._damping
        strengths = memory["diagonal"] * (damping.texture_scale / memory["variance"])
        excess = excess_smoothness(damping.split(self._descent.white)[1], strengths)
        memory["novelty"] = max(memory["novelty"], excess)

        # Where components explain the object, a gain would only distort them.
        gain = local_gain(state.x[0], self._covariance, state.domain)
        gain **= damping.texture_share
        self._descent.set_gain(gain.astype(state.x.dtype))
        memory["is_adapted"] = True
        self._sense(state)

    def _try_pairs(
        self, state: State, evidence: Evidence, variance: float, is_settled: bool
    ) -> bool:
        """Weigh the pairs against none, and return whether the run is over."""
        trust = self._safeguard.trust(state, evidence, variance, is_settled)
        if trust and not is_settled:
            return False
        self._memory["trust"] = self._safeguard.blend(state, trust)
        return True
