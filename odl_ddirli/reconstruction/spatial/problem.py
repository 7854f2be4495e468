"""The checked arguments of a 3-D reconstruction."""

import dataclasses
import functools
from typing import Any

import numpy as np
import odl

from odl_ddirli.core.layout import Layout
from odl_ddirli.priors.prior import Prior
from odl_ddirli.priors.regularizer import Weights
from odl_ddirli.projectors.backend import volume_rays
from odl_ddirli.projectors.rays import Rays
from odl_ddirli.reconstruction.fitting.problem import Request, check_screen
from odl_ddirli.scans.scan import Scan
from odl_ddirli.solvers.loop.constraint import Constraint

# A prior's pixels may be larger or smaller than the voxels by this factor.
_OTHER_SIZE = 4.0


@dataclasses.dataclass(frozen=True, eq=False)
class VolumeProblem:
    op: odl.Operator
    rays: Rays
    scan: Scan
    domain: Layout
    range: Layout
    prior: Prior | None
    weights: Weights
    #: Each is a number or a volume.
    bounds: tuple[Any, Any]
    x0: np.ndarray | None
    screen: bool

    @classmethod
    def of(cls, request: Request) -> "VolumeProblem | None":
        """Return None unless this is a 3-D scan, under total variation or a `Prior`."""
        op, prior, weights = request.op, request.prior, Weights.given(request.weights)
        rays = volume_rays(op) if isinstance(op, odl.Operator) else None
        is_plain = (
            request.learned is None
            and isinstance(prior, Prior | None)
            and not (weights.gaussian or any((weights.default or ())[1:]))
        )
        if not (rays and is_plain and (scan := Scan.of(op))):
            return None
        check_screen(request.screen)
        domain, shape = Layout(op.domain), rays.volume_shape
        if isinstance(prior, Prior):
            _check_prior(prior, op.domain)
        bounds = Constraint(domain, bounds=request.bounds).bounds or (-np.inf, np.inf)
        low, high = (np.reshape(b, shape) if np.ndim(b) else b for b in bounds)
        x0 = None if request.x0 is None else domain.row(request.x0, "x0").reshape(shape)
        own = domain, Layout(op.range), prior, weights, (low, high), x0, request.screen
        return cls(op, rays, scan, *own)  # type: ignore[arg-type]

    @functools.cached_property
    def heights(self) -> np.ndarray:
        return self.rays.heights()

    @property
    def is_positive(self) -> bool:
        return bool(np.min(self.bounds[0]) >= 0)


def _check_prior(prior: Prior, space: Any) -> None:
    """Patches serve a grid of any shape, but only voxels of about their own size."""
    own = prior.space
    is_image = own.is_real and not isinstance(own, odl.ProductSpace)
    if is_image and own.ndim in (2, 3):
        if own.shape == space.shape[: own.ndim]:
            return
        if isinstance(own, odl.DiscretizedSpace):
            ratios = own.cell_sides / space.cell_sides[: own.ndim]
            if (ratios >= 1 / _OTHER_SIZE).all() and (ratios <= _OTHER_SIZE).all():
                return
    raise ValueError(
        f"`prior` was learned on {own!r}, but op.domain is {space!r}; learn it from "
        "real volumes or slices whose voxels have about the same size"
    )
