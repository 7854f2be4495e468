"""Programs written against release 0.1 keep working. Only ever add to these tables."""

import importlib.metadata
import inspect
import pickle
import runpy
from pathlib import Path

import pytest

import odl_ddirli as dd

_SOLVER = "op, x, rhs, niter, omega=None, projection=None, callback=None, *"
_OPTIONS = (
    "noise_level=None, noise_std=None, tau=None, norm=None, stop=None, bounds=None, "
    "momentum=False, progress=..., checkpoint=None, checkpoint_every=50"
)
_REQUEST = "learned=None, noise_std=None, bounds=None, x0=None, weights=None"

# A default of ... may be any value.
SIGNATURES = {
    "landweber": f"{_SOLVER}, {_OPTIONS}",
    "irli": f"{_SOLVER}, reference, beta=None, {_OPTIONS}",
    "ddirli": f"{_SOLVER}, learned, lam=None, {_OPTIONS}",
    "reconstruct": f"op, rhs, prior=None, *, {_REQUEST}",
    "reconstruct_many": "op, stack, prior=None, *, executor=None, out=None, "
    f"journal=None, progress=None, {_REQUEST}",
    "Result": "x, iterations, stop_reason, message, selected_iteration=0, "
    "residuals=..., omegas=..., lambdas=..., learned_residuals=..., parameters=...",
    "Stagnation": "tolerance=1e-4, patience=3, after=0",
    "NCP": "patience=10",
    "HankeRaus": "patience=10",
    "RelativeLambda": "c=1000.0",
    "CappedLambda": "constant, norm=None",
    "learn_operator": "inputs, outputs, *, domain, range, rank=None, ridge=0.0, "
    "cutoff=None",
    "learn_kernel_operator": "inputs, outputs, *, domain, range, bandwidth=None, "
    "ridge=0.0",
    "learn_prior": "images, *, space, seed=0",
    "LearnedOperator": "left_vectors, singular_values, right_vectors, domain, range",
    "LearnedOperator.norm": "self, estimate=False",
    "LearnedOperator.apply_rows": "self, rows, out",
    "LearnedOperator.to_dense": "self, max_bytes=2**29",
    "KernelOperator": "centres, coefficients, bandwidth, domain, range",
    "KernelOperator.derivative": "self, point",
    "ray_transform": "space, angles, *, detector_cells=None, detector_width=None, "
    "detector_offset=0.0, source_radius=None, detector_radius=None",
    "schlieren_operator": "ray_trafo, *, sobolev=False",
    "precompute": "op, *, max_bytes=...",
    "save": "obj, path",
    "load": "path",
    "load_images": "path, *, key=None, sample_axis=None, orientation=..., "
    "max_bytes=2**32",
    "plot_reconstructions": "images, *, truth=None, path=None, title=None, clim=None, "
    "columns=None",
    "plot_diagnostics": "results, *, path=None, title=None",
}
REASONS = (
    "max_iterations discrepancy stagnation callback ncp hanke_raus diverged "
    "zero_derivative failed"
)


@pytest.mark.parametrize("name", SIGNATURES)
def test_released_calls_are_accepted(name):
    head, _, method = name.partition(".")
    assert head in dd.__all__
    function = getattr(getattr(dd, head), method) if method else getattr(dd, head)
    now = inspect.signature(function).parameters
    then = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    for position, old in enumerate(then.values()):
        new = now[old.name]
        assert new.kind in (old.kind, new.POSITIONAL_OR_KEYWORD)
        if old.kind == old.POSITIONAL_OR_KEYWORD:
            assert list(now)[position] == old.name
        if old.default is not old.empty:
            assert new.default is not new.empty
            assert old.default is ... or new.default == old.default
    for added in (now[key] for key in now.keys() - then.keys()):
        assert added.default is not added.empty or added.kind == added.VAR_KEYWORD


def test_released_names_remain():
    assert {"Correction", "Prior", "SolverWarning", "StopReason"} <= set(dd.__all__)
    assert issubclass(dd.SolverWarning, RuntimeWarning)
    assert all(dd.StopReason[reason.upper()] == reason for reason in REASONS.split())
    assert {"rank", "adjoint", "inverse", "matrix"} <= set(dir(dd.LearnedOperator))
    assert "mean" in dir(dd.Prior)


def test_the_version_is_that_of_the_installed_package():
    assert dd.__version__ == importlib.metadata.version("odl_ddirli")


def test_the_released_manuals_rule_and_term_still_run():
    names = runpy.run_path(str(Path(__file__).parent / "saved/version_1_manual.txt"))
    assert names["result"].iterations == 7
    assert names["x"].asarray() == pytest.approx([1, 2, 3])


PICKLED = """
learning.correction:Correction learning.low_rank:LearnedOperator priors.prior:Prior
priors.gaussian:ImageGaussian priors.patches:PatchMixture solvers.result:Result
solvers.learned:RelativeLambda solvers.stopping:NCP solvers.state:State
tomo.astra_scan:AstraScan tomo.matrix:StoredMatrix tomo.weights:Weights
tomo.operators:AstraRayTransform tomo.operators:_precomputed tomo.operators:_no_shift
tomo.schlieren:SobolevEmbedding tomo.pickling:_matrix_operator tomo:precompute
"""


@pytest.mark.parametrize("path", PICKLED.split())
def test_what_the_pickles_of_release_0_2_name_is_found(path):
    module, name = path.split(":")
    assert pickle.loads(f"codl_ddirli.{module}\n{name}\n.".encode()).__name__ == name
