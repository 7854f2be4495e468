"""Counts, smooth and sparse objects, parts, borders and phases, under any operator."""

import warnings

import numpy as np
import odl
import pytest
import scipy.interpolate
import scipy.ndimage
import scipy.sparse.linalg
from problems import FLAT, Dense, Pointwise, blobs, blur, entries, scan

import odl_ddirli as dd
from odl_ddirli.reconstruction.fitting import run

pytestmark = pytest.mark.filterwarnings("error::odl_ddirli.SolverWarning")
POSITIVE = 0, None


class Mapped(odl.Operator):
    def __init__(self, space, forward, backward=None):
        super().__init__(space, space, linear=True)
        self.forward, self.backward = forward, backward or forward

    def _call(self, x):
        return self.forward(x.asarray())

    @property
    def adjoint(self):
        return Mapped(self.domain, self.backward, self.forward)


def camera(width, side=32, mode="constant"):
    return Mapped(
        odl.rn((side, side)),
        lambda u: scipy.ndimage.gaussian_filter(u, width, mode=mode),
    )


def gap(found, truth):
    found = found.x.asarray() if isinstance(found, dd.Result) else found
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def noisy(exact, std, seed=0):
    return np.random.default_rng(seed).normal(exact, std)


RAYS = dd.precompute(scan(24, 36, "float64"))
ACTIVITY = blobs((24, 24), 1, seed=5)[0]


def emission(total, background=0.0):
    op = float(total / RAYS(ACTIVITY).asarray().sum()) * RAYS
    op = op + background * op.range.one() if background else op
    means = op(ACTIVITY).asarray()
    return op, means, 1.0 * np.random.default_rng(1).poisson(means)


def test_counts_keep_their_total_beat_mlem_and_gain_from_more():
    errors = []
    for total in 2e3, 5e4, 2e6:
        op, _, counts = emission(total)
        result = dd.reconstruct(op, counts, bounds=POSITIVE)
        assert result.parameters["counts"] and not result.parameters["set_aside"]
        assert result.x.asarray().sum() == pytest.approx(ACTIVITY.sum(), rel=0.06)
        usual, path = op.domain.one(), []
        for _ in range(60):
            odl.solvers.mlem(op, usual, op.range.element(counts), 1)
            path.append(gap(usual.asarray(), ACTIVITY))
        errors.append(gap(result, ACTIVITY))
        assert errors[-1] < min(path)
    assert errors[0] > 1.5 * errors[1] > 1.5**2 * errors[2]


@pytest.mark.parametrize("background, read_out", [(0, 0), (20, 0), (0, 2)])
def test_a_gain_a_background_and_read_out_noise_give_poissons_weights(
    background, read_out
):
    op, means, counts = emission(1e5, background)
    result = dd.reconstruct(3.7 * op, 3.7 * noisy(counts, read_out), bounds=POSITIVE)
    lit = means > 30
    ratios = result.maps["noise_std"][lit] / (3.7 * np.sqrt(means + read_out**2)[lit])
    assert 0.75 < np.quantile(ratios, 0.05) < np.quantile(ratios, 0.95) < 1.3


def test_white_noise_in_whole_numbers_is_not_taken_for_counts():
    op, means, _ = emission(2e5, 100)
    result = dd.reconstruct(op, noisy(means, 15).round())
    assert not result.parameters["counts"]
    assert result.parameters["noise_std"] == pytest.approx(15, rel=0.15)


def test_counts_under_beer_and_lambert_do_as_well_as_their_logarithm():
    rays = float(7 / RAYS(ACTIVITY).asarray().max()) * RAYS
    law = Pointwise(rays.range, lambda d: 2e4 * np.exp(-d), lambda d: -2e4 * np.exp(-d))
    counts = 1.0 * np.random.default_rng(0).poisson(law(rays(ACTIVITY)).asarray())
    direct = dd.reconstruct(law * rays, counts, bounds=POSITIVE)
    usual = dd.reconstruct(rays, np.log(2e4 / counts), bounds=POSITIVE)
    assert gap(direct, ACTIVITY) < 1.3 * gap(usual, ACTIVITY)


PLACES = np.arange(160)
SIGNALS = {
    "flat": np.repeat([0.0, 1, 0.3, 0.8], 40),
    "smooth": np.cos(PLACES / 11) + 0.5 * np.cos(PLACES / 27),
    "sparse": np.isin(PLACES, [20, 51, 90, 131]) * np.cos(PLACES),
}


@pytest.mark.parametrize("index, kind", list(enumerate(SIGNALS)))
def test_the_default_suits_the_object_and_can_be_given_back(index, kind):
    op, truth = blur(160, 2.0), SIGNALS[kind]
    data = noisy(entries(op(truth)), 0.004)
    result = dd.reconstruct(op, data)
    weights = result.parameters["weights"]
    assert weights["default"][index] == 1 and result.parameters["settled"]
    matrix, slope = op.matrix, np.diff(np.eye(160), axis=0)
    tikhonov = (
        np.linalg.solve(matrix.T @ matrix + w * slope.T @ slope, matrix.T @ data)
        for w in np.geomspace(1e-5, 10, 20)
    )
    assert gap(result, truth) < min(gap(image, truth) for image in tikhonov)
    assert gap(dd.reconstruct(op, data, weights=weights), result.x.asarray()) == 0


@pytest.mark.parametrize("seed", range(4))
def test_short_signals_of_steps_are_not_left_to_a_field_that_rings(seed):
    rng, op = np.random.default_rng(seed), blur(64, 1.5)
    truth = rng.normal(size=8).repeat(8)
    data = rng.normal(entries(op(truth)), 0.02)
    chosen, flat = (dd.reconstruct(op, data, weights=own) for own in (None, FLAT))
    assert gap(chosen, truth) < 1.1 * gap(flat, truth)


@pytest.mark.parametrize("width, count", [(1.0, 1), (1.0, 6), (1.6, 1), (1.6, 6)])
def test_spikes_come_back_nearly_as_if_their_places_were_known(width, count):
    rng, op = np.random.default_rng(count), camera(width)
    places = rng.choice(np.arange(32**2).reshape(32, 32)[4::6, 4::6].ravel(), count)
    truth = np.zeros((32, 32))
    truth.flat[places] = rng.choice([-1, 1], count) * rng.uniform(0.5, 1, count)
    data = rng.normal(entries(op(truth)), 5e-4).reshape(32, 32)
    result = dd.reconstruct(op, data)
    assert result.parameters["weights"]["spot_width"] == 0
    # Least squares at the true places err by this much in each height.
    least = 5e-4 * 2 * np.sqrt(np.pi) * width
    assert abs(result.x.asarray() - truth).max() < 10 * least


def test_the_width_of_spots_is_found():
    truth = np.zeros((32, 32))
    truth[[6, 12, 20, 25], [22, 8, 17, 6]] = 1
    truth, op = scipy.ndimage.gaussian_filter(truth, 0.8), camera(1.5)
    data = noisy(op(truth).asarray(), 5e-4)
    result = dd.reconstruct(op, data, bounds=POSITIVE)
    assert result.parameters["weights"]["spot_width"] == pytest.approx(0.8, abs=0.1)
    assert gap(result, truth) < 0.15


def test_a_weight_for_total_variation_asks_for_total_variation():
    op = blur(160, 2.0)
    result = dd.reconstruct(op, op(SIGNALS["smooth"]), weights={"tv": 0.2})
    assert result.parameters["weights"]["default"] == [1, 0, 0]


@pytest.mark.parametrize("default", [(1, 0, 0), (0, 1, 0)])
def test_long_cells_are_coupled_less(default):
    def denoised(extent):
        space = odl.uniform_discr([0, 0], extent, (24, 24))
        op, options = odl.IdentityOperator(space), {"weights": {"default": default}}
        return dd.reconstruct(op, data, noise_std=0.1, **options).x.asarray()

    data = noisy(ACTIVITY, 0.1)
    square, long = denoised([1, 1]), denoised([1, 8])
    np.testing.assert_allclose(denoised([5e-9, 5e-9]), square, atol=1e-6)
    steps = [[abs(np.diff(u, axis=a)).mean() for a in (0, 1)] for u in (square, long)]
    assert steps[1][1] / steps[1][0] > 1.3 * steps[0][1] / steps[0][0]


def test_gaps_are_filled_as_well_as_by_cubic_interpolation():
    truth = scipy.ndimage.gaussian_filter(noisy(np.zeros((32, 32)), 1), 3)
    known = np.random.default_rng(1).random((32, 32)) < 0.2
    known[[0, 0, -1, -1], [0, -1, 0, -1]], known[10:18, 10:18] = True, False
    places = tuple(np.indices(known.shape))
    usual = scipy.interpolate.griddata(
        np.argwhere(known), truth[known], places, "cubic"
    )
    op = odl.MultiplyOperator(odl.rn((32, 32)).element(1.0 * known))
    assert gap(dd.reconstruct(op, known * truth), truth) < gap(usual, truth)


def test_an_easy_run_ends_early_and_one_that_is_cut_short_says_so(monkeypatch):
    op, data = odl.IdentityOperator(odl.rn((24, 24))), noisy(ACTIVITY, 0.002)
    result = dd.reconstruct(op, data, noise_std=0.002)
    assert result.stop_reason == "stagnation" and result.iterations < 18
    monkeypatch.setattr(run, "_PATIENCE", 1 / 9)
    with pytest.warns(dd.SolverWarning, match="not settled"):
        result = dd.reconstruct(op, data, noise_std=0.1)
    assert not result.parameters["settled"]


def fourier(mask):
    return Mapped(
        odl.cn(mask.shape),
        lambda u: mask * np.fft.fft2(u, norm="ortho"),
        lambda y: np.fft.ifft2(mask * y, norm="ortho"),
    )


def k_space(op, image, std):
    exact = op(image).asarray()
    real, imaginary = noisy(np.zeros((2, *exact.shape)), std / np.sqrt(2))
    return exact + (real + 1j * imaginary) * (exact != 0)


def test_detail_in_k_space_is_not_taken_for_noise():
    op = fourier(np.ones((32, 32)))
    truth = odl.phantom.shepp_logan(odl.uniform_discr([0, 0], [1, 1], (32, 32)), True)
    result = dd.reconstruct(op, k_space(op, truth.asarray() + 0j, 0.002))
    assert result.parameters["noise_std"] == pytest.approx(0.002, rel=0.4)


@pytest.mark.parametrize("space", [odl.rn((24, 24)), odl.cn((24, 24))])
def test_a_prior_of_real_images_serves_one_with_a_smooth_phase(space):
    images, (x, y) = blobs((24, 24), 41), np.mgrid[-1:1:24j, -1:1:24j]
    radii = np.hypot(*np.meshgrid(*[np.fft.fftfreq(24)] * 2))
    op = fourier(np.random.default_rng(0).random((24, 24)) < 1.1 - 2.2 * radii)
    truth = images[0] * np.exp(1j * (2 + x - y**2))
    data, prior = k_space(op, truth, 0.03), dd.learn_prior(images[1:], space=space)
    result = dd.reconstruct(op, data, prior, noise_std=0.03)
    assert result.parameters["prior_trust"] > 0.5 and "phase" in result.message
    plain = dd.reconstruct(op, data, weights={"default": (1, 0, 0)})
    assert gap(result, truth) < 0.85 * gap(plain, truth)


@pytest.mark.parametrize("gains, given", [((1, 1), False), ((1, 1e3), True)])
def test_each_part_does_as_well_as_alone(gains, given):
    single, stds = camera(1.0, 24), np.multiply(gains, [3, 0.003])
    truths = 300 * ACTIVITY, 0.3 * ACTIVITY.T
    parts = [float(gain) * single for gain in gains]
    data = [
        noisy(f(u).asarray(), s) for f, u, s in zip(parts, truths, stds, strict=True)
    ]
    both = dd.reconstruct(
        odl.DiagonalOperator(*parts), data, noise_std=list(stds) if given else None
    )
    np.testing.assert_allclose(both.maps["noise_std"][:, 0, 0], stds, rtol=0.25)
    for index, truth in enumerate(truths):
        alone = gap(dd.reconstruct(parts[index], data[index]), truth)
        assert gap(both.x[index].asarray(), truth) < 1.3 * alone


@pytest.mark.parametrize("mode", ["constant", "wrap"])
def test_a_scene_beyond_the_frame_is_fitted_and_one_within_is_left(mode):
    scene = 0.3 + blobs((48, 48), 1, seed=2)[0] + np.linspace(0, 1, 48)
    op, truth = camera(1.5, mode=mode), scene[8:40, 8:40]
    data = noisy(scipy.ndimage.gaussian_filter(scene, 1.5)[8:40, 8:40], 0.003)
    result = dd.reconstruct(op, data)
    assert "beyond the frame" in result.message
    assert gap(result, truth) < 0.7 * gap(data, truth)
    assert "frame" not in dd.reconstruct(op, noisy(op(truth).asarray(), 0.003)).message


def picky(low):
    """A logarithm behind a blur, which refuses any point below ``low``."""

    def checked(function):
        def call(values):
            assert values.min() >= low
            return function(values)

        return call

    smooth = Dense(blur(40, 1.0).matrix, odl.rn(40), odl.rn(40))
    return smooth * Pointwise(odl.rn(40), checked(np.log), checked(np.reciprocal))


@pytest.mark.parametrize(
    "solver",
    ["reconstruct", "prior", "momentum", "steepest", "irli", "ddirli", "paper"],
)
def test_no_solver_calls_a_nonlinear_operator_outside_its_bounds(solver, tmp_path):
    op, bounds, x = picky(0.2), (0.2, None), odl.rn(40).zero()
    images = 0.2 + 3 * blobs((40,), 21)
    truth, options = images[0], {"bounds": bounds, "noise_std": 0.005}
    data = noisy(entries(op(truth)), 0.005)
    pairs = images[1:], [op(u) for u in images[1:]]
    learned = dd.learn_operator(*pairs, domain=op.domain, range=op.range)
    if solver in ("reconstruct", "prior"):
        prior = dd.learn_prior(pairs[0], space=op.domain) if solver == "prior" else None
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*unlike the prior")
            result = dd.reconstruct(op, data, prior, x0=x, learned=learned, **options)
    else:
        call, own = {
            "momentum": (dd.landweber, {"momentum": True}),
            "steepest": (dd.landweber, {"omega": "steepest"}),
            "irli": (dd.irli, {"momentum": True, "reference": x.copy()}),
            "ddirli": (dd.ddirli, {"learned": learned}),
            "paper": (dd.ddirli, {"learned": learned, "lam": 0.0, "momentum": True}),
        }[solver]
        result = call(
            op, x, data, 2000, checkpoint=tmp_path / "a.npz", **options, **own
        )
    assert gap(result, truth) < 0.1


class Reaction(odl.Operator):
    """Maps c to the v with −Δv + c v = 10 in the unit square, and v = 0 around it."""

    def __init__(self, side):
        super().__init__(odl.rn((side, side)), odl.rn((side, side)))
        second = scipy.sparse.diags([2.0, -1.0, -1.0], [0, 1, -1], (side, side))
        self.stiffness = scipy.sparse.kronsum(second, second) * (side + 1) ** 2

    def green(self, c):
        system = self.stiffness + scipy.sparse.diags(entries(c))
        solve = scipy.sparse.linalg.factorized(system.tocsc())
        return lambda source: solve(source.ravel()).reshape(source.shape)

    def _call(self, x):
        return self.green(x)(np.full(x.shape, 10.0))

    def derivative(self, x):
        green = self.green(x)
        v = green(np.full(x.shape, 10.0))
        return Mapped(self.domain, lambda c: green(-v * c), lambda r: -v * green(r))


def test_a_coefficient_is_found_from_scattered_samples_under_either_kind_of_mask():
    op, truth = Reaction(16), 2 + 25 * blobs((16, 16), 1, seed=3)[0]
    known = np.random.default_rng(0).random(truth.shape) < 0.25
    data = noisy(op(truth).asarray(), 0.001)
    masking = odl.MultiplyOperator(op.range.element(1.0 * known))
    for own, rhs in (op, np.ma.array(data, mask=~known)), (masking * op, known * data):
        result = dd.reconstruct(own, rhs, bounds=POSITIVE)
        assert gap(result, truth) < 0.6 * gap(truth.mean(), truth)
        assert 0.0005 < result.parameters["noise_std"] < 0.003


@pytest.mark.parametrize(
    "weights", [{"default": np.eye(3)}, {"default": "abc"}, {"spot_width": 1e9}]
)
def test_bad_weights_of_the_default_are_named(weights):
    with pytest.raises(ValueError, match=next(iter(weights))):
        dd.reconstruct(camera(1.0), np.ones((32, 32)), weights=weights)
