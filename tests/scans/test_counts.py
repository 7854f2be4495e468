"""`sinogram_from_counts`, against simulated detectors."""

import numpy as np
import odl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odl_ddirli as dd
from odl_ddirli.scans import counts as module


def read(rng, photons, gain=1.0, dark=0.0, read_noise=0.0):
    return gain * rng.poisson(photons) + rng.normal(dark, read_noise, np.shape(photons))


@given(st.floats(0.2, 20), st.floats(0, 5), st.floats(0, 0.05), st.integers(0, 99))
def test_deviations_match_the_scatter_for_any_gain(gain, read_noise, flicker, seed):
    rng = np.random.default_rng(seed)
    beam, lines = rng.uniform(4000, 6000, 400), np.linspace(0, 4, 400)
    detector = gain, 100, read_noise * gain
    counts = read(rng, np.tile(beam * np.exp(-lines), (60, 1)), *detector)
    flat = read(rng, beam * rng.normal(1, flicker, (20, 1)), *detector)
    dark = read(rng, np.zeros((20, 400)), *detector)
    rhs, noise_std = dd.sinogram_from_counts(counts, flat, dark)
    whitened = (rhs - rhs.mean(axis=0)) / noise_std
    assert whitened[:, :100].std() == pytest.approx(1, abs=0.07)
    assert whitened[:, -100:].std() == pytest.approx(1, abs=0.07)
    assert np.median(rhs - lines) == pytest.approx(0, abs=0.01 + flicker)


@pytest.mark.parametrize("photons", [5, 20])
def test_few_photons_give_no_bias_even_when_weighted(photons):
    counts = np.random.default_rng(0).poisson(photons, (400, 400))
    rhs, noise_std = dd.sinogram_from_counts(counts, 1000)
    error = rhs - np.log(1000 / photons)
    plain_bias = 1 / (2 * photons)
    assert abs(error.mean()) < 0.1 * plain_bias
    assert abs(np.average(error, weights=noise_std**-2)) < 0.1 * plain_bias


def test_the_dark_side_of_an_edge_keeps_its_own_deviation():
    photons = np.tile(np.repeat([10_000, 100], 10), (200, 1))
    counts = np.random.default_rng(0).poisson(photons)
    noise_std = dd.sinogram_from_counts(counts, 10_000)[1]
    np.testing.assert_allclose(noise_std.mean(axis=0), photons[0] ** -0.5, rtol=0.15)


def test_void_readings_are_left_out_and_starved_ones_kept():
    counts = np.ma.masked_array(np.full((30, 40), 900, np.uint16))
    flat = np.full(40, 1010, np.uint16)
    counts[:, 25:] = 4  # Below the dark level, behind metal.
    counts[3, 5], counts[9, 8], counts[20, 2], flat[15] = 0, 65535, np.ma.masked, 9
    before = counts.copy()
    rhs, noise_std = dd.sinogram_from_counts(counts, flat, np.uint16(10))
    void = np.zeros(counts.shape, bool)
    void[3, 5] = void[9, 8] = void[20, 2] = void[:, 15] = True
    assert np.isfinite(rhs).all()
    np.testing.assert_array_equal(np.isinf(noise_std[:, :25]), void[:, :25])
    np.testing.assert_allclose(rhs[:, :25][~void[:, :25]], -np.log(0.89), atol=1e-3)
    assert (rhs[:, 28:] > np.log(1000)).all()
    assert ((noise_std[:, 28:] > 1) & (noise_std[:, 28:] < 2)).all()
    np.testing.assert_array_equal(counts.data, before.data)


@pytest.mark.parametrize("kind", ["memmap", "hdf5", "zarr", "dask"])
def test_a_stack_in_pieces_equals_its_sinograms(kind, store, monkeypatch):
    rng = np.random.default_rng(0)
    counts, flat = rng.poisson(50, (21, 3, 12)), rng.uniform(90, 110, (3, 12))
    singles = [dd.sinogram_from_counts(counts[:, i], flat[i]) for i in range(3)]
    monkeypatch.setattr(module, "_CHUNK", 1)
    whole = dd.sinogram_from_counts(store(kind, counts), flat)
    np.testing.assert_allclose(whole, np.stack(singles, axis=2), rtol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((np.ones(5), 100), ValueError, "`counts` must have the shape"),
        ((None, 100), ValueError, "`counts` must have the shape"),
        ((np.ones((4, 5), complex), 100), TypeError, "`counts` must hold real"),
        ((np.ones((4, 5)), np.ones(4)), ValueError, "`flat` has the shape"),
        ((np.ones((4, 5)), 100, np.ones((2, 4))), ValueError, "`dark` has the shape"),
        ((np.ones((4, 5)), 10, 100), ValueError, "nowhere brighter"),
        ((np.full((4, 5), 0.5), 1.0), ValueError, "before any normalization"),
    ],
)
def test_bad_input_is_named(arguments, error, words):
    with pytest.raises(error, match=words):
        dd.sinogram_from_counts(*arguments)


@pytest.mark.parametrize("kind", ["frames", "nested lists", "dask", "list of dask"])
@pytest.mark.parametrize("name", ["counts", "flat", "dark"])
def test_masks_hold_in_any_container(name, kind):
    rng, levels = np.random.default_rng(0), {"counts": 500, "flat": 1000, "dark": 20}
    given = {key: rng.poisson(level, (6, 2, 9)) for key, level in levels.items()}
    masked = np.ma.array(given[name], copy=True)
    masked[3, 1, 4] = 30_000
    masked[3, 1, 4] = masked[:, 0, 2] = np.ma.masked
    expected = dd.sinogram_from_counts(**given | {name: masked})
    if "dask" in kind:
        masked = pytest.importorskip("dask.array").from_array(masked, chunks=2)
    if kind != "dask":
        masked = [list(frame) if kind == "nested lists" else frame for frame in masked]
    found = dd.sinogram_from_counts(**given | {name: masked})
    np.testing.assert_array_equal(found, expected)
    assert np.isinf(found[1][:, 0, 2]).all()


def test_nested_lists_keep_their_type_and_elements_are_taken():
    counts = np.ma.array(np.full((4, 6), 500, "u2"))
    counts[1, 2], counts[2, 3] = 65535, np.ma.masked
    noise_std = dd.sinogram_from_counts([list(row) for row in counts], 1000)[1]
    assert np.argwhere(np.isinf(noise_std)).tolist() == [[1, 2], [2, 3]]
    element = 500 * odl.rn((4, 6)).one()
    rhs = dd.sinogram_from_counts(element, [1000 * odl.rn(6).one()])[0]
    np.testing.assert_allclose(rhs, np.log(2), atol=0.01)
