"""Data-driven iteratively regularized Landweber iteration for ODL."""

from odl_ddirli.io.files import load, save
from odl_ddirli.io.images import load_images
from odl_ddirli.learning.kernel import KernelOperator, learn_kernel_operator
from odl_ddirli.learning.low_rank import LearnedOperator, learn_operator
from odl_ddirli.learning.selection import learn_correction
from odl_ddirli.plots import plot_diagnostics, plot_reconstructions
from odl_ddirli.priors.prior import Prior, learn_prior
from odl_ddirli.reconstruction.single import reconstruct
from odl_ddirli.reconstruction.volumes.many import reconstruct_many
from odl_ddirli.solvers.damping import Damping
from odl_ddirli.solvers.entry_points import ddirli, irli, landweber
from odl_ddirli.solvers.learned import CappedLambda, RelativeLambda
from odl_ddirli.solvers.result import Result, SolverWarning, StopReason
from odl_ddirli.solvers.state import State
from odl_ddirli.solvers.stopping import NCP, HankeRaus, Stagnation, StoppingRule
from odl_ddirli.tomo import (
    find_detector_offset,
    precompute,
    ray_transform,
    schlieren_operator,
    sinogram_from_counts,
)

__all__ = [
    "NCP",
    "CappedLambda",
    "Damping",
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
