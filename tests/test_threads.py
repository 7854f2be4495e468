"""BLAS is limited from any thread, and given back as it was."""

import concurrent.futures as futures

import threadpoolctl

from odl_ddirli.core.threads import limit_threads, serial_blas, thread_count


def limits():
    return {
        i["num_threads"]
        for i in threadpoolctl.threadpool_info()
        if i["user_api"] == "blas"
    }


def limits_inside():
    with serial_blas():
        return limits()


def test_one_thread_after_another_and_overlapping():
    before = limits()
    with futures.ThreadPoolExecutor(1) as other:
        assert limits_inside() == other.submit(limits_inside).result() == {1}
        with serial_blas():
            other.submit(limits_inside).result()
            assert limits() == {1}
    assert limits() == before


def test_thread_count_follows_the_environment_and_the_limit(monkeypatch):
    monkeypatch.setenv("ODL_DDIRLI_NUM_THREADS", "5")
    with limit_threads(3):
        assert thread_count() == 3
    assert thread_count() == 5
