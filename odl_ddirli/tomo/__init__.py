"""Ray transforms, the Schlieren operator and the precomputed projector."""

from odl_ddirli.tomo.acceleration import precompute
from odl_ddirli.tomo.axis import find_detector_offset
from odl_ddirli.tomo.counts import sinogram_from_counts
from odl_ddirli.tomo.diagnosis import Finding as Finding
from odl_ddirli.tomo.diagnosis import diagnose as diagnose
from odl_ddirli.tomo.geometry import ray_transform
from odl_ddirli.tomo.older_journals import with_stored_weights as with_stored_weights
from odl_ddirli.tomo.pickling import portable as portable
from odl_ddirli.tomo.schlieren import schlieren_operator
from odl_ddirli.tomo.screening import Flaw as Flaw
from odl_ddirli.tomo.screening import Scan as Scan

__all__ = [
    "find_detector_offset",
    "precompute",
    "ray_transform",
    "schlieren_operator",
    "sinogram_from_counts",
]
