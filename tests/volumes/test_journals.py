"""Stacks on disk: nothing stale comes back, and nothing finished is lost."""

import concurrent.futures as futures
import dataclasses
import multiprocessing
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import odl
import pytest
import released_journals
from problems import Dense, Pointwise
from released_journals import OP, SPACE, STACK, STEPS

import odl_ddirli as dd
from odl_ddirli.core.compat import IS_ODL_1
from odl_ddirli.priors.regularizer import Setting
from odl_ddirli.reconstruction.fitting import run
from odl_ddirli.volumes import tasks

FUNCTIONALS = odl.functionals if IS_ODL_1 else odl.solvers
SAVED = Path(__file__).parents[1] / "saved"

pytestmark = pytest.mark.filterwarnings("ignore::odl_ddirli.SolverWarning")


def many(stack=STACK[:2], op=OP, **options):
    return dd.reconstruct_many(op, stack, **{"noise_std": 0.05} | options)


def expected(stack):
    return np.array([result.x.asarray() for result in many(stack)])


@pytest.fixture
def short_runs(monkeypatch):
    """A journal does not care how good the images are."""
    monkeypatch.setattr(Setting, "rounds", 3)
    monkeypatch.setattr(run, "_PATIENCE", 1)


@pytest.fixture
def solved(monkeypatch):
    """A 1 for each slice that was solved in this process."""
    slices, solve = [], tasks.solve
    monkeypatch.setattr(
        tasks, "solve", lambda p, d, u: slices.extend([1] * len(d)) or solve(p, d, u)
    )
    return slices


@pytest.mark.parametrize(
    ("source", "target"),
    [("memmap", "hdf5"), ("hdf5", "zarr"), ("zarr", "memmap"), ("dask", "memmap")],
)
@pytest.mark.usefixtures("short_runs")
def test_arrays_on_disk_and_their_journal(source, target, store, solved):
    values = np.concatenate([STACK, STACK[:7]])
    stack, out = store(source, values), store(target, np.zeros_like(values))
    first = many(stack, out=out)
    np.testing.assert_array_equal(out[...], expected(values))

    images, out[9] = np.array(out[...]), 0
    solved.clear()
    second = many(stack, out=out)
    assert sum(solved) == 4
    np.testing.assert_array_equal(out[...], images)
    np.testing.assert_equal([vars(r) for r in second], [vars(r) for r in first])


class Skewed(Dense):
    """The identity, with an adjoint of its own."""

    def __init__(self, factors):
        super().__init__(np.eye(12), SPACE, SPACE)
        self.adjoint = Dense(np.diag(factors), SPACE, SPACE)


def weighted(domain, range):
    return Dense(np.eye(12), *(odl.rn(12, weighting=w) for w in (domain, range)))


def bent(amount):
    """Return an operator that is the identity below 100."""
    return Pointwise(
        SPACE,
        lambda v: v + amount * np.maximum(v - 100, 0),
        lambda v: 1 + amount * (v > 100),
    )


def kernel(factor):
    """Return an operator that vanishes at white noise, and at zero."""
    inputs = 200 + STEPS
    return dd.learn_kernel_operator(inputs, factor * inputs, domain=SPACE, range=SPACE)


def low_rank(rank):
    return dd.learn_operator(STEPS, STACK, domain=SPACE, range=SPACE, rank=rank)


def prior(shift):
    saved = dd.load(SAVED / "version_1/prior.npz")
    *others, last = saved.mixtures
    last = dataclasses.replace(last, means=last.means + shift)
    return dataclasses.replace(saved, mixtures=(*others, last))


def shrink(share):
    return lambda image, level: image - share * (image - image.mean())


RAMP = np.linspace(1, 2, 12)
# For 0 and for 1, these give the arguments of two different runs.
DIFFERENCES = {
    "data": lambda i: {"stack": STACK[2 * i : 2 * i + 2]},
    "mask": lambda i: {"stack": np.ma.masked_equal(STACK[:2] * (RAMP > 1), i - 1)},
    "noise": lambda i: {"noise_std": [0.05, None][i]},
    "noise of samples": lambda i: {"noise_std": 0.05 * RAMP**i},
    "noise of slices": lambda i: {"noise_std": np.full((2, 1), 0.05 + i)},
    "bounds": lambda i: {"bounds": (0, 2 + i)},
    "x0": lambda i: {"x0": RAMP + i},
    "weights": lambda i: {"weights": {"tv": 0.2 + i}},
    "screen": lambda i: {"screen": bool(i)},
    "operator": lambda i: {"op": (1 + i / 100) * OP},
    "adjoint": lambda i: {"op": Skewed(RAMP**i)},
    "domain's weights": lambda i: {"op": weighted(RAMP**i, 1.0)},
    "range's weights": lambda i: {"op": weighted(1.0, RAMP**i)},
    "far nonlinearity": lambda i: {"op": bent(i / 2), "stack": 200 + STACK[:2]},
    "learned": lambda i: {"learned": low_rank(2 + i)},
    "kernel": lambda i: {"learned": kernel(1 + i), "stack": (200 + STEPS[:2]) * 1.0},
    "patches": lambda i: {"prior": prior(i / 100)},
    "denoiser": lambda i: {"prior": shrink(0.01 + i / 1000)},
    "functional": lambda i: {"prior": FUNCTIONALS.IndicatorBox(SPACE, 0, 1 + i / 10)},
}


@pytest.mark.parametrize("name", DIFFERENCES)
@pytest.mark.usefixtures("short_runs")
def test_only_the_same_run_is_taken_from_the_journal(name, store, solved):
    out, counts = store("memmap", np.zeros((2, 12))), []
    for index in 0, 0, 1:
        options = {"op": odl.IdentityOperator(SPACE)} | DIFFERENCES[name](index)
        many(out=out, **options)
        counts.append(sum(solved))
    assert counts == [2, 2, 4]


def test_rounding_in_the_operator_is_no_difference(store, solved):
    out = store("memmap", np.zeros((2, 12)))
    many(out=out)
    many(out=out, op=(1 + 1e-6) * OP)
    assert sum(solved) == 2


def test_a_damaged_entry_costs_only_its_batch(store, solved):
    out = store("memmap", np.zeros((2, 12)))
    many(out=out)
    next(Path(f"{out.filename}.journal").iterdir()).write_bytes(b"PK")
    many(out=out)
    assert sum(solved) == 3


@pytest.mark.parametrize(
    "parts", [(np.s_[:2, 0], np.s_[2:, 0]), (np.s_[::2, 0], np.s_[::-2, 1])]
)
def test_views_of_one_memory_map_keep_their_own_entries(parts, store, solved):
    volume = store("memmap", np.zeros((4, 2, 12)))
    for opened in volume, np.asarray(np.load(volume.filename, mmap_mode="r+")):
        for index, part in enumerate(parts):
            many(STACK[2 * index : 2 * index + 2], out=opened[part])
    assert sum(solved) == 4


KILLED_RUN = """
import os, sys, released_journals
from odl_ddirli.volumes.journals.journal import Journal
record = Journal.record
Journal.record = lambda *arguments: (record(*arguments), os._exit(9))
released_journals.run("prior", sys.argv[1])
"""


def test_a_killed_run_goes_on(solved, tmp_path):
    command = [sys.executable, "-c", KILLED_RUN, tmp_path]
    assert subprocess.run(command, cwd=Path(__file__).parents[1]).returncode == 9
    released_journals.run("prior", tmp_path)
    assert sum(solved) == 1
    whole = dd.reconstruct_many(**released_journals.arguments("prior"))
    np.testing.assert_array_equal(
        np.load(tmp_path / "prior.npy"), [result.x.asarray() for result in whole]
    )


@pytest.mark.parametrize("name", released_journals.NAMES)
def test_journals_of_version_1_resume(name, solved, tmp_path):
    saved = SAVED / "version_1_runs/journals"
    shutil.copytree(saved, tmp_path, dirs_exist_ok=True)
    results = released_journals.run(name, tmp_path)
    assert not solved
    failed = [i for i, result in enumerate(results) if result.stop_reason == "failed"]
    assert failed == ([3] if name == "plain" else [])
    images = [np.load(folder / f"{name}.npy") for folder in (saved, tmp_path)]
    np.testing.assert_array_equal(*images)

    released_journals.run(name, tmp_path, noise_std=0.06)
    assert sum(solved) == len(results) - len(failed)


def test_only_the_missing_entry_of_version_1_is_solved(solved, tmp_path):
    shutil.copytree(SAVED / "version_1_runs/journals", tmp_path, dirs_exist_ok=True)
    (tmp_path / "plain.npy.journal/8.npz").unlink()
    for _ in range(2):
        released_journals.run("plain", tmp_path)
    assert sum(solved) == 2


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_forked_workers_keep_no_hdf5_file_locked(tmp_path):
    h5py = pytest.importorskip("h5py")
    paths = tmp_path / "stack.h5", tmp_path / "out.h5"
    with futures.ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        with h5py.File(paths[0], "w") as source, h5py.File(paths[1], "w") as target:
            out = target.create_dataset("x", (2, 12), float)
            many(source.create_dataset("y", data=STACK[:2]), out=out, executor=pool)
        with h5py.File(paths[0], "r+"), h5py.File(paths[1], "r+") as target:
            np.testing.assert_array_equal(target["x"], expected(STACK[:2]))


PAGE_FAULTS = """
import resource, runpy, sys
reusing_memory = runpy.run_path(sys.argv[1])["reusing_memory"]

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(100):
        bytearray(2**20)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

with reusing_memory():
    inside = faults()
assert 20 * inside < faults()
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="concerns glibc")
def test_a_dask_workers_allocator_reuses_memory_only_during_a_batch():
    module = Path(tasks.__file__).with_name("allocator.py")
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    command = [sys.executable, "-c", PAGE_FAULTS, module]
    assert subprocess.run(command, env=environment).returncode == 0


def test_a_new_hdf5_file_is_whole_before_any_slow_work(tmp_path):
    h5py, copies = pytest.importorskip("h5py"), []

    class Copying(Pointwise):
        """Takes from the disk what a kill at its first call would leave."""

        def _call(self, x):
            copies.append(shutil.copy(tmp_path / "out", tmp_path / "left"))
            raise KeyboardInterrupt

    with h5py.File(tmp_path / "out", "w") as file, pytest.raises(KeyboardInterrupt):
        out = file.create_dataset("x", (2, *SPACE.shape), float)
        many(np.ones(out.shape), Copying(SPACE, abs, abs), out=out)
    with h5py.File(copies[0], "a") as left:
        assert left["x"].shape == (2, *SPACE.shape)
