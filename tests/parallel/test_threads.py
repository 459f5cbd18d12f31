"""Counts of threads, on the BLAS that is installed. `make test-threads` brings the other kinds."""

import json
import os

import numpy as np
import pytest
import scipy.linalg  # noqa: F401  (its BLAS has to be loaded to be limited)
from threadpoolctl import ThreadpoolController, threadpool_limits

import rrff_fenicsx as rf
from rrff_fenicsx.parallel.threads import (
    THREAD_VARIABLES,
    blas_threads,
    cores_per_rank,
    hint_at_idle_cores,
    map_in_threads,
    matrices_of_order,
)
from rrff_fenicsx.regression.tuning import kernel_search

POOLS = ThreadpoolController()
BLAS = POOLS.select(user_api="blas").lib_controllers
OWN_VARIABLE = f"{BLAS[0].internal_api.upper()}_NUM_THREADS"
OTHER_VARIABLE = "BLIS_NUM_THREADS" if OWN_VARIABLE != "BLIS_NUM_THREADS" else "MKL_NUM_THREADS"


def most_threads():
    """As the calling thread sees them."""
    return max(pool.num_threads for pool in BLAS)


@pytest.fixture
def two_threads(monkeypatch):
    for name in THREAD_VARIABLES:
        monkeypatch.delenv(name, raising=False)
    with threadpool_limits(2):
        yield


def test_threads_are_limited_and_restored_even_after_an_error(two_threads):
    with pytest.raises(KeyError), blas_threads(1):
        assert {pool.num_threads for pool in POOLS.lib_controllers} == {1}
        raise KeyError
    assert most_threads() == 2


@pytest.mark.parametrize("variable", [OWN_VARIABLE, "OMP_NUM_THREADS"])
@pytest.mark.parametrize(("asked", "cores"), [(2, 1), (1, 2)])
def test_the_user_s_number_holds(two_threads, monkeypatch, variable, asked, cores):
    monkeypatch.setenv(variable, str(asked))
    with blas_threads(cores):
        assert most_threads() == asked


@pytest.mark.parametrize(
    ("variable", "value"), [(OTHER_VARIABLE, "2"), (OWN_VARIABLE, ""), (OWN_VARIABLE, "0")]
)
def test_a_variable_that_sets_nothing_lifts_no_limit(two_threads, monkeypatch, variable, value):
    monkeypatch.setenv(variable, value)
    with blas_threads(1):
        assert most_threads() == 1


def test_idle_cores_get_one_hint(two_threads, monkeypatch, capsys):
    monkeypatch.setenv(OWN_VARIABLE, "1")
    hint_at_idle_cores.cache_clear()
    for cores in (1, 8, 8):
        hint_at_idle_cores(cores)
    assert capsys.readouterr().err.count("leaves 7 of") == 1


def test_small_matrices_get_one_thread_and_large_ones_all(two_threads):
    for order, expected in ((200, 1), (2000, 2)):
        with matrices_of_order(order):
            assert most_threads() == expected
        assert most_threads() == 2


def test_a_small_fit_tunes_on_one_thread_of_blas(two_threads, monkeypatch):
    seen, embed = set(), kernel_search.embed
    monkeypatch.setattr(kernel_search, "embed", lambda *a: seen.add(most_threads()) or embed(*a))
    X = np.random.default_rng(0).random((12, 1))
    rf.AutoRRFF().fit(X, np.sin(X))
    assert seen == {1}


# A new thread takes its limit from the start of the process, so these need a process of their own.
COUNTING = """
import json, threading, time
from mpi4py import MPI
import scipy.linalg
from threadpoolctl import threadpool_info, threadpool_limits
from rrff_fenicsx.parallel import threads

def count():
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")

def count_at_once():
    def work(_):
        time.sleep(0.05)  # So that the first worker does not take every item.
        return threading.get_ident(), count()
    return sum(dict(threads.map_in_threads(work, range(4))).values())

threadpool_limits(2)  # BLIS starts with one.
with threads.blas_threads():
    counts = [count(), count_at_once()]
    with threads.matrices_of_order(100):
        counts.append(count_at_once())
everyone = MPI.COMM_WORLD.gather([threads.cores_per_rank(), counts])
if everyone:
    print(json.dumps(everyone))
"""


@pytest.mark.parametrize(("ranks", "asked"), [(1, None), (1, 1), (2, None), (2, 1)])
def test_a_job_runs_no_more_threads_than_it_has_cores(two_threads, launch, ranks, asked):
    printed = launch(ranks, "-c", COUNTING, env={OWN_VARIABLE: str(asked)} if asked else {}).stdout
    everyone = json.loads(printed)
    assert len(everyone) == ranks
    for cores, counts in everyone:
        assert counts == [min(asked or cores, 2)] * 3


def test_workers_keep_the_order_and_raise_their_errors(two_threads):
    nested = map_in_threads(lambda i: map_in_threads(abs, [i, -i]), range(3))
    assert nested == [[0, 0], [1, 1], [2, 2]]
    with pytest.raises(ZeroDivisionError):
        map_in_threads(lambda i: 1 / i, [1, 0])
    assert most_threads() == 2


@pytest.mark.parallel
def test_ranks_do_not_claim_more_cores_than_exist(comm):
    assert comm.size <= comm.allreduce(cores_per_rank(comm)) <= max(os.cpu_count(), comm.size)
