import os

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from rrff_fenicsx.parallel.threads import (
    THREAD_VARIABLES,
    blas_threads,
    cores_per_rank,
    hint_at_idle_cores,
)


def most_threads():
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


@pytest.fixture
def two_threads(monkeypatch):
    import scipy.linalg  # noqa: F401

    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    with threadpool_limits(2, user_api="blas"):
        yield


def test_threads_are_limited_and_restored_even_after_an_error(two_threads):
    with pytest.raises(KeyError), blas_threads(1):
        assert most_threads() == 1
        raise KeyError
    assert most_threads() == 2


def test_an_explicit_setting_is_respected(two_threads, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    with blas_threads(1):
        assert most_threads() == 2


def test_idle_cores_get_one_hint(two_threads, monkeypatch, capsys):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    hint_at_idle_cores.cache_clear()
    for cores in (1, 8, 8):
        hint_at_idle_cores(cores)
    assert capsys.readouterr().err.count("leaves 7 of") == 1


@pytest.mark.parallel
def test_ranks_do_not_claim_more_cores_than_exist(comm):
    assert comm.size <= comm.allreduce(cores_per_rank(comm)) <= max(os.cpu_count(), comm.size)
