"""The parts of the prior against dense formulas."""

import copy
import pickle

import numpy as np
import odl
import pytest
import scipy.optimize
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st
from problems import blob_prior, blobs, entries

import odl_ddirli as dd
from odl_ddirli.core.layout import Grid
from odl_ddirli.priors import mixture
from odl_ddirli.priors.patches import Denoiser, PatchMixture
from odl_ddirli.priors.total_variation import Variation


@given(st.integers(0, 10**6), st.integers(1, 5))
def test_monomial_form_is_the_gaussian_log_density(seed, size):
    rng = np.random.default_rng(seed)
    roots, means = rng.standard_normal((3, size, size)), rng.standard_normal((3, size))
    covariances, weights = roots @ roots.transpose(0, 2, 1), rng.random(3) + 0.1
    points = rng.standard_normal((size, 4))
    ours = mixture.log_density_coefficients(weights, means, covariances, 0.5)
    expected = [
        np.log(w)
        + scipy.stats.multivariate_normal(m, c + np.eye(size) / 4).logpdf(points.T)
        for w, m, c in zip(weights, means, covariances, strict=True)
    ]
    constant = size / 2 * np.log(2 * np.pi)
    np.testing.assert_allclose(
        ours @ mixture.monomials(points) - constant, expected, atol=1e-3
    )


def test_clustering_separates_components_that_differ_only_in_shape():
    rng = np.random.default_rng(0)
    truth = np.arange(4000) % 2
    points = rng.standard_normal((2, 4000)) * np.array([[1, 0.02], [0.02, 1]])[:, truth]
    labels = mixture.cluster(points.astype("float32"), 4, rng)
    purity = sum(np.bincount(truth[labels == k], minlength=2).max() for k in range(4))
    assert purity > 0.95 * 4000


@pytest.mark.parametrize("shape", [(17,), (9, 6), (5, 4, 3)])
def test_denoiser_with_white_patches_is_the_wiener_filter(shape):
    size, regions = 4 ** len(shape) * min(shape[-1], 4) // 4, 8 ** min(len(shape), 2)
    arrays = (
        np.eye(size)[:, :3],
        [1],
        np.zeros((1, 3)),
        [2 * np.eye(3)],
        [2],
        np.zeros((regions, 1)),
    )
    model = PatchMixture(4, *(np.array(a, "float32") for a in arrays))
    grid = Grid(slice(None), shape, tuple(range(len(shape))))
    rows = np.random.default_rng(0).standard_normal((2, np.prod(shape)), "float32")
    for turn in range(4):
        noise = Denoiser(model, grid, 0.5).noise(rows, turn)
        np.testing.assert_allclose(noise, rows * 0.25 / 2.25, atol=1e-6)


def test_learned_denoisers_remove_most_noise_from_unseen_images():
    clean = blobs((16, 16), 8, seed=5).reshape(8, -1).astype("float32")
    noise = 0.1 * np.random.default_rng(0).standard_normal(clean.shape, "float32")
    for index in range(2):
        found = blob_prior().denoiser(index, 0.1).noise(clean + noise, 0)
        assert np.linalg.norm(noise - found) < 0.55 * np.linalg.norm(noise)


def test_gaussian_precision_is_positive_definite_and_within_its_bound():
    model = blob_prior().gaussian
    precision = model.precision(np.eye(256, dtype="float32")).astype(float)
    np.testing.assert_allclose(precision, precision.T, atol=1e-4 * abs(precision).max())
    values = np.linalg.eigvalsh(precision)
    assert values[0] > 0 and values[-1] <= model.precision_norm
    # Unseen images should be about one deviation from the mean in each direction.
    unseen = blobs((16, 16), 50, seed=5).reshape(50, -1) - model.mean
    assert 0.2 < np.mean((unseen @ precision) * unseen) < 2


@pytest.mark.parametrize("shape", [(9,), (5, 4), (3, 4, 2)])
@pytest.mark.parametrize("is_mirrored", [False, True])
def test_total_variation_denoiser_is_the_minimum(shape, is_mirrored):
    noisy = np.random.default_rng(0).standard_normal(shape)

    def cost(flat):
        image = flat.reshape(shape)[:: -1 if is_mirrored else 1]
        steps = [
            np.diff(image, axis=a, append=image.take([-1], a))
            for a in range(len(shape))
        ]
        variation = np.sqrt(np.square(steps).sum(axis=0) + 1e-12).sum()
        return np.sum((flat - noisy.ravel()) ** 2) / 2 + 0.3 * variation

    grid = Grid(slice(None), shape, tuple(range(len(shape))))
    variation, row = Variation(grid, is_mirrored), noisy.reshape(1, -1)
    assert 0.3 * variation.of(row)[0] == pytest.approx(cost(row[0]))
    ours = variation.denoise(row, np.r_[0.3], 300)
    theirs = scipy.optimize.minimize(cost, noisy.ravel())
    assert cost(ours[0]) <= theirs.fun + 1e-4
    np.testing.assert_allclose(ours[0], theirs.x, atol=0.05)


def test_learning_is_seeded_free_of_units_and_reads_from_disk(store):
    images, space = np.round(255 * blobs((24,), 20)).astype("uint8"), odl.rn(24)
    first = dd.learn_prior(images, space=space)
    second = dd.learn_prior(store("hdf5", images * 2.0**-12 + 1), space=space)
    assert second.scale == first.scale * 2.0**-12
    np.testing.assert_allclose(entries(second.mean), entries(first.mean) * 2.0**-12 + 1)
    np.testing.assert_array_equal(second.mixtures[1].means, first.mixtures[1].means)
    other = dd.learn_prior(images, space=space, seed=1)
    assert not np.array_equal(other.mixtures[1].means, first.mixtures[1].means)


def test_prior_survives_files_pickles_and_copies(tmp_path):
    prior, op = blob_prior(), odl.IdentityOperator(blob_prior().space)
    weights = {
        "patch": 1,
        "mix": (1, 1, 1),
        "gaussian": 0.1,
        "momentum": 0.9,
        "finest": 0.03,
    }
    dd.save(prior, tmp_path / "prior.npz")
    twins = (
        dd.load(tmp_path / "prior.npz"),
        pickle.loads(pickle.dumps(prior)),
        copy.deepcopy(prior),
    )
    data = blobs((16, 16), 1, seed=5)[0]
    first, *others = (
        entries(dd.reconstruct(op, data, p, noise_std=0.1, weights=weights).x)
        for p in (prior, *twins)
    )
    np.testing.assert_array_equal(others, [first] * 3)


@pytest.mark.parametrize(
    ("images", "space", "message"),
    [
        (np.ones((5, 8)), odl.rn(8), "`images` has 5 samples"),
        (np.ones((20, 8)), odl.rn(8), "`images` are all blank"),
        (np.ones((20, 9)), odl.rn(8), "`images` has shape"),
        (np.full((20, 8), np.nan), odl.rn(8), r"`images\[0\]`"),
        ([], odl.rn(8) * odl.rn(3), "`space`"),
    ],
)
def test_bad_input(images, space, message):
    with pytest.raises(ValueError, match=message):
        dd.learn_prior(images, space=space)
