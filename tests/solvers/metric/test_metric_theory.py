"""Default DDIRLI against dense formulas in the metric of its covariance."""

import numpy as np
import odl
import pytest
import scipy.linalg
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import (
    Dense,
    Pointwise,
    blobs,
    blur,
    count,
    element,
    entries,
    learn,
    problem,
)

import odl_ddirli as dd
from odl_ddirli.core.layout import Layout
from odl_ddirli.learning.covariance import Texture
from odl_ddirli.priors.gaussian import ImageGaussian
from odl_ddirli.solvers.metric import update
from odl_ddirli.solvers.metric.descent import WhiteDescent
from odl_ddirli.solvers.metric.sensitivity import Sensitivity

seeds = st.integers(0, 10**6)


def dense_texture(texture):
    """D K D, from the definition of a circulant matrix."""
    shape, axes = texture.deviation.shape, range(texture.deviation.ndim)
    kernel = np.fft.irfftn(texture.power, shape, axes)
    places = np.indices(shape).reshape(len(shape), -1)
    lags = (places[:, :, None] - places[:, None]) % np.reshape(shape, (-1, 1, 1))
    deviation = texture.deviation.ravel()
    return deviation[:, None] * kernel[tuple(lags)] * deviation


def dense_covariance(covariance, variances, texture_scale):
    directions = np.vstack([covariance.mean, covariance.components])
    textures = scipy.linalg.block_diag(*map(dense_texture, covariance.textures))
    return directions.T * variances @ directions + texture_scale * textures


def real_rows(x):
    values = entries(x)
    return values.view(float) if np.iscomplexobj(values) else values


def dense_matrix(op):
    """The real matrix of a linear operator, on (real, imaginary) pairs."""
    size = real_rows(op.domain.zero()).size
    units = np.eye(size).view(complex if size > count(op.domain) else float)
    return np.array([real_rows(op(element(op.domain, unit))) for unit in units]).T


def converge(patch, *problem, is_fixed=False, **options):
    """Run to the limit, and return the result with the run's last mean and C."""
    runs, build = [], WhiteDescent.__init__

    def spy(descent, term, covariance, damping):
        runs.append((descent, damping))
        build(descent, term, covariance, damping)
        if is_fixed:
            damping.rescale = descent.set_gain = lambda _: None

    patch.setattr(WhiteDescent, "__init__", spy)
    patch.setattr(update, "_SETTLED", 1e-16)
    for measure in "novelty", "excess_smoothness":
        patch.setattr(update, measure, lambda *_: 0)
    patch.setattr(update.NoiseLevel, "variance", lambda own, *_, **__: own.given)
    result = dd.ddirli(*problem, 3000, tau=3, **options)
    ((descent, damping),), covariance = runs, options["learned"].training.covariance
    c = dense_covariance(covariance, damping.memory["variances"], damping.texture_scale)
    gain = descent.gain
    return result, gain * covariance.mean, np.outer(gain, gain) * c


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize(
    "name",
    [
        "array weights",
        "nodes on boundary",
        "product domain",
        "product range",
        "nested power",
        "complex",
        "subsampled Fourier",
        "3-D",
        "deconvolution",
    ],
)
def test_the_limit_is_the_dense_minimizer(name, is_weighted, monkeypatch):
    op, _, data, inputs, _ = problem(name)
    std = 0.03 * np.linspace(1, 1 + 2 * is_weighted, count(op.range))
    given = element(op.range.real_space, std)
    options = {"learned": learn(op, inputs), "noise_std": given}
    result, mean, c = converge(monkeypatch, op, op.domain.zero(), data, **options)

    f, y = dense_matrix(op), real_rows(data)
    reals = len(y) // len(std)
    noise = np.diag(std.repeat(reals) ** 2 / reals)
    expected = mean + c @ f.T @ np.linalg.solve(f @ c @ f.T + noise, y - f @ mean)
    assert result.stop_reason == "discrepancy"
    np.testing.assert_allclose(real_rows(result.x), expected, atol=1e-5)


@pytest.mark.parametrize("factor", [1, 7])
def test_an_adjoint_that_is_off_by_a_factor_leads_to_the_same_limit(
    factor, monkeypatch
):
    """ODL's MatrixOperator ignores weights, and its Fourier transform a factor."""
    rng, space = np.random.default_rng(0), odl.rn(8, weighting=np.linspace(1, 9, 8))
    f = rng.standard_normal((5, 8))
    op = odl.MatrixOperator(f, domain=space, range=odl.rn(5))
    if factor != 1:
        op = Dense(f, space, odl.rn(5))
        op.adjoint = factor * op.adjoint
    y, options = rng.standard_normal(5), {"learned": learn(op, rng.random((4, 8)))}
    result, mean, c = converge(
        monkeypatch, op, space.zero(), y, noise_std=0.2, **options
    )
    gain = c @ f.T @ np.linalg.inv(f @ c @ f.T + 0.04 * np.eye(5))
    np.testing.assert_allclose(
        entries(result.x), mean + gain @ (y - f @ mean), atol=1e-5
    )


def test_the_limit_for_a_nonlinear_operator_is_scipys_minimizer(monkeypatch):
    linear, images = blur(20), blobs((20,), 13)
    op = Pointwise(linear.range, np.exp, np.exp) * linear
    y = entries(op(images[0])) + np.random.default_rng(0).normal(0, 0.05, 20)
    options = {"learned": learn(op, images[1:]), "noise_std": 0.05}
    result, mean, c = converge(monkeypatch, op, op.domain.zero(), y, **options)
    root = np.linalg.cholesky(c)

    def residuals(w):
        return np.r_[(np.exp(linear.matrix @ (mean + root @ w)) - y) / 0.05, w]

    best = scipy.optimize.least_squares(residuals, np.zeros(20), ftol=1e-14).x
    np.testing.assert_allclose(entries(result.x), mean + root @ best, atol=1e-4)


class FixedMetric:
    """A problem with fewer data than unknowns, on which the scales of C stay put."""

    def __init__(self, seed, std):
        rng = np.random.default_rng(seed)
        self.f, self.std = rng.standard_normal((10, 16)), std
        images = blobs((16,), 7, seed) + 0.05 * rng.standard_normal((7, 16))
        self.op, self.truth = odl.MatrixOperator(self.f), images[0]
        self.learned = learn(self.op, images[1:])
        self.y = self.f @ self.truth + std * rng.standard_normal(10)

    def run(self, has_preconditioner=True):
        iterates = []
        with pytest.MonkeyPatch.context() as patch:
            if not has_preconditioner:
                flat = Sensitivity(np.zeros(18), np.zeros(18), np.ones(1), np.ones(1))
                patch.setattr(Sensitivity, "of", lambda *_: flat)
            problem = self.op, self.op.domain.zero(), self.y
            options = {"learned": self.learned, "noise_std": self.std}
            options["callback"] = lambda x: iterates.append(entries(x))
            _, self.mean, self.c = converge(patch, *problem, is_fixed=True, **options)
        normal = self.f @ self.c @ self.f.T + self.std**2 * np.eye(10)
        misfit = self.y - self.f @ self.mean
        self.limit = self.mean + self.c @ self.f.T @ np.linalg.solve(normal, misfit)
        return np.array(iterates)


def assert_falls_to_zero(errors, metric):
    sizes = np.einsum("ij,jk,ik->i", errors, metric, errors)
    assert len(sizes) > 5 and sizes[-1] < 1e-9 * sizes[0]
    assert np.all(np.diff(sizes) < 1e-12 * sizes[0])


@given(seeds, st.sampled_from([0.3, 0.01]))
def test_the_error_falls_at_every_step_in_the_norm_of_the_posterior(seed, std):
    case = FixedMetric(seed, std)
    errors = case.run() - case.limit
    assert_falls_to_zero(errors, np.linalg.inv(case.c) + case.f.T @ case.f / std**2)


@given(seeds)
def test_without_the_filter_it_falls_in_the_norm_of_the_texture_too(seed):
    """That is Hestenes and Stiefel's theorem on conjugate gradients."""
    case = FixedMetric(seed, 0.3)
    errors = case.run(has_preconditioner=False) - case.limit
    (texture,) = case.learned.training.covariance.textures
    assert_falls_to_zero(errors, np.linalg.inv(dense_texture(texture)))


@settings(max_examples=5)
@given(seeds)
def test_as_the_noise_vanishes_the_error_in_the_new_norm_falls_to_the_least(seed):
    """The limit is the solution nearest the mean, in that norm."""
    errors = []
    for std in 1e-1, 1e-2, 1e-3, 1e-4:
        case = FixedMetric(seed, std)
        x, f = case.run()[-1], case.f
        gain = case.c @ f.T @ np.linalg.inv(f @ case.c @ f.T)
        error = x - case.mean - gain @ f @ (case.truth - case.mean)
        errors.append(np.sqrt(error @ np.linalg.solve(case.c, error)))
    assert np.all(np.diff(errors) < 0) and errors[-1] < errors[0] / 100


@given(seeds, st.lists(st.integers(1, 5), min_size=1, max_size=3))
def test_white_coordinates_are_a_square_root_of_the_texture(seed, shape):
    rng, (grid,) = np.random.default_rng(seed), Layout(odl.rn(shape)).grids
    texture = Texture.fit(rng.random((3, *shape)), grid)
    row = rng.standard_normal(np.prod(shape))
    dense, white = dense_texture(texture), texture.whiten(row)
    np.testing.assert_allclose(texture.colour(white), row, atol=1e-10)
    assert white @ white == pytest.approx(row @ np.linalg.solve(dense, row))
    both_ways = texture.colour(texture.colour_transposed(row))
    np.testing.assert_allclose(both_ways, dense @ row, atol=1e-10)


@pytest.mark.parametrize("kind", ["blur", "random matrix", "mask"])
@pytest.mark.parametrize("ratio", [1, 100])
def test_one_probe_gives_about_the_dense_trace_and_determinant(kind, ratio):
    rng, (grid,) = np.random.default_rng(0), Layout(odl.rn(600)).grids
    texture = Texture(np.ones(600), 1 / (0.05 + np.fft.rfftfreq(600)))
    f = {
        "blur": blur(600, 1.0).matrix,
        "random matrix": rng.standard_normal((200, 600)) / 25,
        "mask": np.eye(600)[rng.permutation(600)[:200]],
    }[kind]
    response = rng.choice([-1.0, 1.0], len(f)) @ f
    found = Sensitivity.of(response, [texture], [grid]).freedom(ratio, len(f))
    values = ratio * np.linalg.eigvalsh(f @ dense_texture(texture) @ f.T)
    expected = np.sum(values / (1 + values)), np.log1p(values).sum()
    np.testing.assert_allclose(found, expected, rtol=0.25)


def test_the_prior_inverts_the_same_covariance():
    op = odl.IdentityOperator(odl.rn((6, 5), dtype="float32"))
    covariance = learn(op, blobs((6, 5), 9)).training.covariance
    dense = dense_covariance(covariance, np.r_[0, np.ones(8)], 1)
    product = ImageGaussian.of(covariance).precision(dense)
    np.testing.assert_allclose(product, np.eye(30), atol=1e-3)
