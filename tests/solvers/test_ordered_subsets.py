"""Sweeps over subsets of views, and the volume's denoiser, against dense formulas."""

import numpy as np
import pytest
from cone_scans import scanner

from odl_ddirli.core.layout import Grid
from odl_ddirli.core.running.threads import limit_threads
from odl_ddirli.priors.spatial.variation import VolumeVariation
from odl_ddirli.priors.total_variation import Variation
from odl_ddirli.projectors.backend import volume_rays
from odl_ddirli.solvers.updates.ordered_subsets import SubsetTerm


@pytest.mark.parametrize("options", [{}, {"pitch": 1.0, "detector_tilt": 0.1}])
def test_sweeps_reach_the_weighted_tikhonov_solution_of_inconsistent_data(options):
    op, rng = scanner(14, 6, **options), np.random.default_rng(0)
    matrix = op.apply_batch(np.eye(216).reshape(-1, 6, 6, 6)).reshape(216, -1).T
    data = rng.normal(size=op.range.shape).astype("float32")
    scale = (rng.uniform(0.3, 3, data.shape) * (rng.random(data.shape) > 0.1)).astype(
        "f"
    )
    reference, penalty = rng.normal(size=(6, 6, 6)).astype("float32"), 2.0
    term, u = SubsetTerm(volume_rays(op), data, scale, np.arange(14)), reference.copy()
    for _ in range(80):
        term.sweep(u, penalty)
    weighed = matrix.T * scale.ravel().astype(float) ** 2
    wanted = np.linalg.solve(
        weighed @ matrix + penalty * np.eye(216),
        weighed @ data.ravel() + penalty * reference.ravel(),
    )
    np.testing.assert_allclose(u.ravel(), wanted, atol=2e-3)
    again = reference.copy()
    term.pull(again, penalty)
    np.testing.assert_allclose(again, u, atol=1e-4)


def test_the_compiled_denoiser_finds_the_proximal_point_on_any_threads():
    shape, sides = (19, 5, 7), np.array([1.0, 1.0, 2.0])
    noisy = np.random.default_rng(0).normal(size=shape).astype("float32")
    plain = Variation(Grid(slice(None), shape, (0, 1, 2), tuple(sides)))
    wanted = plain.denoise(noisy.reshape(1, -1).astype(float), np.array([0.3]), 2000)
    compiled = VolumeVariation(shape, sides)
    for _ in range(150):
        found = compiled.denoise(0.3, noisy.copy())
    np.testing.assert_allclose(found.ravel(), wanted[0], atol=3e-3)

    large, results = np.random.default_rng(1).random((70, 50, 50), "float32"), []
    for threads in 1, 3:
        with limit_threads(threads):
            results.append(
                VolumeVariation(large.shape, sides).denoise(0.1, large.copy())
            )
    np.testing.assert_array_equal(*results)
