"""Data-driven iteratively regularized Landweber iteration for ODL."""

from odl_ddirli.io.files import load, save
from odl_ddirli.io.images import load_images
from odl_ddirli.learning.kernel import KernelOperator, learn_kernel_operator
from odl_ddirli.learning.low_rank import LearnedOperator, learn_operator
from odl_ddirli.moved import keep_old_names
from odl_ddirli.one_call import reconstruct
from odl_ddirli.plots import plot_diagnostics, plot_reconstructions
from odl_ddirli.priors.prior import Prior, learn_prior
from odl_ddirli.projectors.acceleration import precompute
from odl_ddirli.projectors.backend import FastBackend
from odl_ddirli.projectors.geometry import ray_transform
from odl_ddirli.projectors.schlieren import schlieren_operator
from odl_ddirli.scans.axis import find_detector_offset
from odl_ddirli.scans.correction.correction import Correction
from odl_ddirli.scans.correction.selection import learn_correction
from odl_ddirli.scans.counts import sinogram_from_counts
from odl_ddirli.solvers.damping import Damping
from odl_ddirli.solvers.entry_points import ddirli, irli, landweber
from odl_ddirli.solvers.learned import CappedLambda, RelativeLambda
from odl_ddirli.solvers.loop.state import State
from odl_ddirli.solvers.loop.stopping import NCP, HankeRaus, Stagnation, StoppingRule
from odl_ddirli.solvers.result import Result, SolverWarning, StopReason
from odl_ddirli.volumes.many import reconstruct_many

__version__ = "0.3.0"

keep_old_names()

__all__ = [
    "NCP",
    "CappedLambda",
    "Correction",
    "Damping",
    "FastBackend",
    "HankeRaus",
    "KernelOperator",
    "LearnedOperator",
    "Prior",
    "RelativeLambda",
    "Result",
    "SolverWarning",
    "Stagnation",
    "State",
    "StopReason",
    "StoppingRule",
    "ddirli",
    "find_detector_offset",
    "irli",
    "landweber",
    "learn_correction",
    "learn_kernel_operator",
    "learn_operator",
    "learn_prior",
    "load",
    "load_images",
    "plot_diagnostics",
    "plot_reconstructions",
    "precompute",
    "ray_transform",
    "reconstruct",
    "reconstruct_many",
    "save",
    "schlieren_operator",
    "sinogram_from_counts",
]
