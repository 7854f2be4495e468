"""BLAS is limited from any thread, and given back as it was."""

import concurrent.futures as futures
import sys
import types

import pytest
import threadpoolctl

from odl_ddirli.core.running import threads
from odl_ddirli.core.running.threads import limit_threads, serial_blas, thread_count


def limits():
    return {
        i["num_threads"]
        for i in threadpoolctl.threadpool_info()
        if i["user_api"] == "blas"
    }


def limits_inside():
    with serial_blas():
        return limits()


def in_passing(function, *args):
    """Call on a thread that ends: threadpoolctl obeys only one living thread."""
    with futures.ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *args).result()


@pytest.fixture
def three_blas_threads():
    """Start from a limit other than 1, whatever the environment says."""
    limiter = in_passing(threadpoolctl.threadpool_limits, 3, "blas")
    try:
        if limits() != {3}:
            pytest.skip("this BLAS has no process-wide limit")
        yield
    finally:
        in_passing(limiter.restore_original_limits)


def test_one_thread_after_another_and_overlapping(three_blas_threads):
    with futures.ThreadPoolExecutor(1) as other:
        assert limits_inside() == other.submit(limits_inside).result() == {1}
        assert limits() == {3}
        with serial_blas():
            other.submit(limits_inside).result()
            assert limits() == {1}
    assert limits() == {3}


@pytest.mark.parametrize(("own_setting", "expected"), [("", 6), ("1", 1)])
def test_only_the_users_own_openmp_limit_counts(monkeypatch, own_setting, expected):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(6), raising=False)
    monkeypatch.setattr("os.cpu_count", lambda: 6)
    monkeypatch.setattr(threads, "_OMP_BEFORE_DASK", own_setting)
    monkeypatch.delenv("ODL_DDIRLI_NUM_THREADS", raising=False)
    monkeypatch.delenv("MALLOC_TRIM_THRESHOLD_", raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert thread_count() == 1
    # What a local Dask cluster leaves behind.
    monkeypatch.setitem(sys.modules, "distributed.nanny", types.ModuleType("nanny"))
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    assert thread_count() == expected
    monkeypatch.setattr("multiprocessing.parent_process", object)
    assert thread_count() == 1, "a worker keeps the limit"


def test_thread_count_follows_the_environment_and_the_limit(monkeypatch):
    monkeypatch.setenv("ODL_DDIRLI_NUM_THREADS", "5")
    with limit_threads(3):
        assert thread_count() == 3
    assert thread_count() == 5
