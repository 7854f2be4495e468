"""A Dask client that is not the default, whose worker has several threads."""

import time

import numpy as np
import odl
import pytest

import odl_ddirli as dd

distributed = pytest.importorskip("distributed")

OP = odl.IdentityOperator(odl.rn(12))
STACK = np.random.default_rng(0).random((3, 12))
IN_THIS_PROCESS = {
    "processes": False,
    "protocol": "tcp",
    "host": "127.0.0.1",
    "dashboard_address": None,
}
BUFFER = np.zeros(12)

pytestmark = pytest.mark.filterwarnings("ignore::odl_ddirli.SolverWarning")


@pytest.fixture(scope="module")
def client():
    with distributed.Client(
        n_workers=1, threads_per_worker=3, set_as_default=False, **IN_THIS_PROCESS
    ) as client:
        yield client


def buffered(image, level):
    """A denoiser whose work array belongs to its module, so no copy has its own."""
    BUFFER[:] = image
    time.sleep(0.001)
    return BUFFER - level * (BUFFER - BUFFER.mean())


def test_threads_take_turns_on_a_users_code(client, tmp_path):
    options = {"noise_std": 0.1, "weights": {"trust": 1}, "screen": False}
    alone, shared = np.zeros((2, *STACK.shape))
    dd.reconstruct_many(OP, STACK, buffered, out=alone, **options)
    options |= {"executor": client, "journal": tmp_path}
    dd.reconstruct_many(OP, STACK, buffered, out=shared, **options)
    np.testing.assert_array_equal(shared, alone)


def test_counts_come_from_an_open_file_or_from_the_cluster(client, store):
    lazy = pytest.importorskip("dask.array")
    counts = np.random.default_rng(0).poisson(500, (8, 12))
    expected = dd.sinogram_from_counts(counts, 1000)
    remote = client.persist(lazy.from_array(counts, chunks=3))
    np.testing.assert_array_equal(dd.sinogram_from_counts(remote, 1000), expected)
    in_file = lazy.from_array(store("hdf5", counts))
    with pytest.importorskip("dask").config.set(scheduler=client):
        np.testing.assert_array_equal(dd.sinogram_from_counts(in_file, 1000), expected)
