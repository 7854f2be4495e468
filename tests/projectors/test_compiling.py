"""The cache of machine code never changes a result."""

import contextlib
import importlib
import itertools
import sys

import pytest

numba = pytest.importorskip("numba")
compiling = pytest.importorskip("odl_ddirli.projectors.kernels.compiling")

SCALING = """
from odl_ddirli.projectors.kernels.compiling import kernel
from sample import middle

FACTOR = middle.FACTOR

@kernel
def scale(x):
    return FACTOR * x
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Install a release of a package with one kernel, and import it afresh."""
    folder = tmp_path / "sample"
    folder.mkdir()
    (folder / "__init__.py").touch()
    (folder / "scaling.py").write_text(SCALING)
    (folder / "middle.py").write_text("from sample.constants import FACTOR")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def forget():
        compiling._source.cache_clear()
        for name in [name for name in sys.modules if name.split(".")[0] == "sample"]:
            del sys.modules[name]

    def start(factor=2):
        (folder / "constants.py").write_text(f"FACTOR = {factor}")
        forget()
        importlib.invalidate_caches()
        return importlib.import_module("sample.scaling").scale

    yield start
    forget()


def cached(tmp_path):
    return sorted(path for path in tmp_path.glob("cache/**/*") if path.is_file())


def is_loaded(kernel):
    return bool(kernel.stats.cache_hits)


def test_code_is_kept_until_a_module_that_it_draws_on_changes(start, tmp_path):
    assert start()(5) == 10
    again = start()
    assert again(5) == 10 and is_loaded(again)
    assert start(factor=3)(5) == 15
    assert len(cached(tmp_path)) == 1


def test_a_process_that_outlives_an_upgrade_leaves_no_old_code_under_new_names(start):
    old = start()
    start(factor=3)
    assert old(5) == 10
    assert start(factor=3)(5) == 15


@pytest.mark.parametrize("change", ["processor", "numba", "setting"])
def test_other_compilers_get_other_files(change, start, monkeypatch):
    start()(5)
    again = start()
    if change == "processor":
        codegen = again.targetctx.codegen()
        monkeypatch.setattr(codegen, "magic_tuple", lambda: ("x", "y", "+z"))
    elif change == "numba":
        monkeypatch.setattr(numba, "__version__", "99")
    else:
        monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    assert again(5) == 10 and not is_loaded(again)


@pytest.mark.parametrize(
    "damage",
    [
        lambda own, other: b"",
        lambda own, other: own[: len(own) // 2],
        lambda own, other: own[:900] + bytes([own[900] ^ 1]) + own[901:],
        lambda own, other: other,
    ],
    ids=["empty", "truncated", "one bit", "swapped"],
)
def test_damage_costs_only_time_and_is_mended(damage, start, tmp_path):
    first = start()
    first(5), first(0.25)
    contents = {path: path.read_bytes() for path in cached(tmp_path)}
    for own, other in itertools.permutations(contents):
        own.write_bytes(damage(contents[own], contents[other]))
    for is_mended in False, True:
        kernel = start()
        assert (kernel(5), kernel(0.25), is_loaded(kernel)) == (10, 0.5, is_mended)


@contextlib.contextmanager
def full_disk():
    resource = pytest.importorskip("resource")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def test_an_upgrade_on_a_full_disk_brings_no_old_code_back(start, tmp_path):
    start()(5)
    before, upgraded = cached(tmp_path), start(factor=3)
    with full_disk():
        value = upgraded(5)
    assert value == 15 and cached(tmp_path) == before
    assert start(factor=3)(5) == 15


def test_no_writable_folder_costs_only_time(start, tmp_path, monkeypatch):
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    assert start()(5) == 10 and not cached(tmp_path)
