"""Ray transforms, the Schlieren operator and the precomputed projector."""

from odl_ddirli.tomo._geometry import ray_transform
from odl_ddirli.tomo._portable import portable as portable
from odl_ddirli.tomo._precompute import precompute
from odl_ddirli.tomo._schlieren import schlieren_operator

__all__ = ["precompute", "ray_transform", "schlieren_operator"]
