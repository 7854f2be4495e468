"""Ray transforms, the Schlieren operator and the precomputed projector."""

from odl_ddirli.tomo.acceleration import precompute
from odl_ddirli.tomo.geometry import ray_transform
from odl_ddirli.tomo.older_journals import with_stored_weights as with_stored_weights
from odl_ddirli.tomo.pickling import portable as portable
from odl_ddirli.tomo.schlieren import schlieren_operator

__all__ = ["precompute", "ray_transform", "schlieren_operator"]
