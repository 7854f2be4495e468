import gc
import itertools
import os
import signal

import numpy as np
import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# A shell starts a background job with Ctrl-C ignored.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "quick", derandomize=True, deadline=None, max_examples=25, database=None
)
settings.load_profile("quick")


def pytest_collection_finish():
    # The libraries' objects stay to the end, so no collection need visit them.
    gc.freeze()
    gc.set_threshold(10_000)


@pytest.fixture
def store(tmp_path):
    """Put an array on disk as a memory map, or an HDF5, Zarr or Dask array."""
    numbers, open_files = itertools.count(), []

    def put(kind, values):
        path = tmp_path / f"array{next(numbers)}"
        if kind == "dask":
            return pytest.importorskip("dask.array").from_array(values, chunks=5)
        if kind == "memmap":
            array = np.lib.format.open_memmap(path, "w+", values.dtype, values.shape)
        elif kind == "hdf5":
            open_files.append(pytest.importorskip("h5py").File(path, "w"))
            array = open_files[-1].create_dataset("a", values.shape, values.dtype)
        else:
            array = pytest.importorskip("zarr").open(
                str(path), mode="w", shape=values.shape, dtype=values.dtype
            )
        array[...] = values
        return array

    yield put
    for file in open_files:
        file.close()
