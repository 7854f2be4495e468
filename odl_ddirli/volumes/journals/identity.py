"""What a journal knows a run by: its values exactly, and its code by what that does."""

import dataclasses
from typing import Any

import numpy as np

from odl_ddirli.core.compat import Functional
from odl_ddirli.core.files.fingerprint import digest, signed_sums, sketch
from odl_ddirli.core.model import true_adjoint_model
from odl_ddirli.noise.model import white_noise
from odl_ddirli.priors.prior import Prior
from odl_ddirli.reconstruction.fitting.problem import Problem
from odl_ddirli.volumes.slices import Batch, Slice

# The noise that a user's prior is tried on, as shares of an image's range.
_LEVELS = 0.2, 0.02
# A functional's units are unknown, so its steps over the noise span a wide range.
_STEPS = 1e-4, 1e-2, 1.0, 1e2, 1e4


class Identity:
    """All that decides the images of one problem."""

    def __init__(self, problem: Problem) -> None:
        self._problem, prior = problem, problem.prior
        self._settings = digest(
            problem.domain.shape,
            problem.range.shape,
            sorted(problem.given_weights.items()),
            bool(problem.screen),
            problem.deviations,
            problem.x0,
            *problem.constraint.bounds or (None, None),
            *contents(prior) if isinstance(prior, Prior) else [prior is None],
        )
        self._start = problem.domain.zeros()[0] if problem.x0 is None else problem.x0
        if problem.x0 is None and isinstance(prior, Prior):
            self._start = problem.of_prior(prior.gaussian.mean[None])[0]
        self._linear = None
        if problem.is_linear:
            self._linear = sketch(problem.model(1), self._start)

    def digest(self, batch: Batch) -> str:
        """Return a hash of the settings, and of the batch's data and noise."""
        items = (digest(*i) if isinstance(i, Slice) else None for i in batch.items)
        return digest(self._settings, *items)

    def sketch(self, images: np.ndarray) -> np.ndarray:
        """Return what the operators and a user's prior do near a batch's images.

        A fixed probe would not do: a kernel operator vanishes far from its training
        images, and a denoiser suits one range of values.
        """
        problem = self._problem
        whole = [image for image in images if np.isfinite(image).all()]
        rows = [problem.domain.row(image, "out") for image in whole]
        if self._linear is None:
            sketches = [sketch(problem.model(1), row) for row in rows]
        else:
            sketches = [self._linear]
        if problem.learned is not None:
            model = true_adjoint_model(problem.learned, name="learned")
            points = [self._start, *([] if model.is_linear else rows)]
            sketches += [sketch(model, point) for point in points]
        if rows and not isinstance(problem.prior, Prior | None):
            sketches.append(signed_sums(self._changes(max(rows, key=np.ptp))))
        return np.concatenate(sketches) if sketches else np.zeros((1, 1))

    def _changes(self, row: np.ndarray) -> list[np.ndarray]:
        """Return how a user's prior changes noisy copies of an image."""
        layout, prior, changes = self._problem.domain, self._problem.prior, []
        for share in _LEVELS:
            level = share * (float(np.ptp(row)) or 1.0)
            noisy = row + level * white_noise(layout, 1, seed=0)[0]
            if isinstance(prior, Functional):
                maps = (prior.proximal(step * level) for step in _STEPS)
                moved = [proximal(layout.element(noisy)) for proximal in maps]
            else:
                moved = [prior(layout.array(noisy), level)]
            changes.append(np.array([layout.row(m, "prior") - noisy for m in moved]))
        return changes


def contents(value: Any) -> list[Any]:
    """Return all numbers and arrays of a learned prior, or of another record."""
    if isinstance(value, tuple):
        return [part for item in value for part in contents(item)]
    if dataclasses.is_dataclass(value):
        names = (f.name for f in dataclasses.fields(value) if f.name != "space")
        return contents(tuple(getattr(value, name) for name in names))
    return [value]
