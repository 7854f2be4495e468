"""Files of every released format version open whole. Never write these files anew."""

import shutil
from pathlib import Path

import numpy as np
import odl
import pytest
import released_journals
from problems import Dense, as_released, entries

import odl_ddirli as dd
from odl_ddirli.core.files.archive import VERSION, read_archive
from odl_ddirli.io.files import decode_result
from odl_ddirli.volumes import tasks

SAVED = Path(__file__).parents[1] / "saved"
DOMAIN = odl.uniform_discr(0, 2, 4, nodes_on_bdry=True)
RANGE = odl.ProductSpace(odl.rn(4, weighting=np.arange(1.0, 5)), DOMAIN)
INPUTS = np.array([[1.0, 0, 2, 0], [0, 1, 1, 3]])
OUTPUTS = [RANGE.element([u[::-1].copy(), 2 * u]) for u in INPUTS]
REVERSE = Dense(np.eye(4)[::-1], DOMAIN, RANGE[0])
SIGNALS = np.clip(np.arange(12) - np.linspace(2, 9, 12)[:, None], 0, 1)
DATA = SIGNALS[5] + 0.02 * np.cos(np.arange(12.0) ** 2)
STD = np.array([0.02] * 6 + [0.04] * 5 + [np.inf])
VIEWS = np.random.default_rng(0).random((3, 8, 30))
WEIGHTS = {
    "patch": 1,
    "mix": (1, 1, 1),
    "gaussian": 0.1,
    "momentum": 0.9,
    "finest": 0.03,
}


def short_run(niter, **options):
    op = odl.ScalingOperator(DOMAIN, 2)
    return dd.landweber(op, DOMAIN.zero(), INPUTS[0], niter, 0.125, **options)


def default_run(learned, niter, **options):
    op = odl.BroadcastOperator(REVERSE, odl.ScalingOperator(DOMAIN, 2))
    data = op(INPUTS.mean(axis=0) + [0.2, 0, 0.1, -0.3])
    return dd.ddirli(
        op, DOMAIN.zero(), data, niter, learned=learned, noise_std=0.05, **options
    )


def block_scan():
    """Return a small 3-D scan, a volume and its data."""
    space = odl.uniform_discr([-6] * 3, [6] * 3, [12] * 3, dtype="float32")
    op = dd.ray_transform(space, np.arange(12) * np.pi / 12)
    block = odl.phantom.cuboid(space, [-4, -2, -3], [1, 3, 4])
    return op, block, np.random.default_rng(0).normal(op(block).asarray(), 0.05)


@pytest.fixture(params=range(1, VERSION + 1))
def folder(request):
    return SAVED / f"version_{request.param}"


@pytest.fixture(params=range(2, VERSION + 1))
def later_folder(request):
    return SAVED / f"version_{request.param}"


def test_each_folder_holds_its_version(folder):
    versions = {read_archive(path)[0]["version"] for path in folder.rglob("*.npz")}
    assert [f"version_{version}" for version in versions] == [folder.name]


@pytest.mark.parametrize("name", ["learned_operator", "kernel_operator"])
def test_operators(folder, name):
    learned = dd.load(folder / f"{name}.npz")
    assert learned.domain == DOMAIN
    assert learned.range.one().norm() == pytest.approx(RANGE.one().norm())
    for u, y in zip(INPUTS, OUTPUTS, strict=True):
        np.testing.assert_allclose(entries(learned(u)), entries(y), atol=1e-12)


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_learned_operator_leads_to_the_method_of_its_release(version):
    loaded = dd.load(SAVED / f"version_{version}/learned_operator.npz")
    fresh = dd.learn_operator(INPUTS, OUTPUTS, domain=DOMAIN, range=RANGE)
    ours, then = (
        default_run(a, 4)
        for a in (loaded, fresh if version > 2 else as_released(fresh))
    )
    np.testing.assert_allclose(entries(ours.x), entries(then.x), atol=1e-6)
    assert ("pairs_trust" in ours.parameters) == (version > 2)


@pytest.mark.parametrize("version", range(3, VERSION + 1))
def test_checkpoint_of_default_ddirli(version, tmp_path):
    folder, steps = SAVED / f"version_{version}", []
    learned = dd.load(folder / "learned_operator.npz")
    path = shutil.copy(folder / "ddirli_checkpoint.npz", tmp_path)
    resumed = default_run(learned, 99, checkpoint=path, callback=steps.append)
    assert resumed.stop_reason == "discrepancy" and len(steps) == resumed.iterations - 3
    through = default_run(learned, 99)
    np.testing.assert_allclose(entries(resumed.x), entries(through.x), atol=1e-6)


def test_result(folder):
    result = dd.load(folder / "result.npz")
    assert (result.iterations, result.stop_reason) == (3, "max_iterations")
    assert result.parameters == {"noise_level": 0.01, "tau": 1.5}
    np.testing.assert_allclose(entries(result.x), INPUTS[0] * 7 / 16)
    np.testing.assert_allclose(
        result.residuals / result.residuals[0], 0.5 ** np.arange(4)
    )


def test_prior(folder):
    prior = dd.load(folder / "prior.npz")
    assert (prior.space, prior.offset, prior.scale) == (odl.rn(12), 0, 1)
    np.testing.assert_allclose(entries(prior.mean), SIGNALS.mean(axis=0), atol=0.1)
    noise = 0.1 * np.random.default_rng(0).standard_normal(12)
    op = odl.IdentityOperator(prior.space)
    result = dd.reconstruct(
        op, SIGNALS[5] + noise, prior, noise_std=0.1, weights=WEIGHTS
    )
    assert result.parameters["prior_trust"] > 0.9
    assert np.linalg.norm(entries(result.x) - SIGNALS[5]) < 0.7 * np.linalg.norm(noise)


@pytest.mark.filterwarnings("ignore:.*unlike the prior")
@pytest.mark.parametrize("version", range(3, VERSION + 1))
def test_prior_of_blocks_and_journal_of_slabs(version):
    pytest.importorskip("numba")
    folder, (op, block, data) = SAVED / f"version_{version}", block_scan()
    prior = dd.load(folder / "block_prior.npz")
    assert (prior.space, prior.grid.shape) == (op.domain, (6, 6, 6))
    mean = prior.in_units(prior.gaussian.mean).mean()
    assert mean == pytest.approx(block.asarray().mean(), rel=0.2)
    result = dd.reconstruct(op, data, prior, bounds=(0, None))
    assert (result.x - block).norm() < 0.05 * block.norm()
    # Another processor's rounding makes other slabs, so the entries can only be read.
    for first in 0, 8:
        header, arrays = read_archive(folder / f"slabs/slab{first}.npz")
        assert decode_result(header["results"][0], arrays).stop_reason == "stagnation"


def test_checkpoint(folder, tmp_path):
    steps, path = [], shutil.copy(folder / "checkpoint.npz", tmp_path)
    result = short_run(5, checkpoint=path, callback=steps.append)
    assert len(steps) == 2
    np.testing.assert_allclose(entries(result.x), INPUTS[0] * 31 / 64)


def test_correction(later_folder):
    correction = dd.load(later_folder / "correction.npz")
    corrected = correction(np.roll(VIEWS[0], 2, axis=-1))
    np.testing.assert_allclose(corrected[:, 2:-4], VIEWS[0, :, 2:-4], atol=0.02)


def test_reconstruction_with_maps(later_folder):
    result = dd.load(later_folder / "reconstruction.npz")
    assert result.parameters["fits_data"] and not result.parameters["noise_estimated"]
    np.testing.assert_allclose(result.maps["noise_std"], STD)
    residual = (entries(result.x) - DATA) / STD
    np.testing.assert_allclose(result.maps["whitened_residual"], residual, atol=1e-9)


@pytest.mark.filterwarnings("ignore::odl_ddirli.SolverWarning")
@pytest.mark.parametrize("name", released_journals.NAMES)
def test_journal(later_folder, name, tmp_path, monkeypatch):
    shutil.copytree(later_folder / "journals", tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(tasks, "solve", lambda *_: pytest.fail("solved again"))
    results = released_journals.run(name, tmp_path)
    failed = [i for i, result in enumerate(results) if result.stop_reason == "failed"]
    assert failed == ([3] if name == "plain" else [])
