"""Gives BLAS and OpenMP the cores that each rank really has."""

from __future__ import annotations

import functools
import os
import socket
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, TypeVar

from threadpoolctl import LibController, ThreadpoolController

from rrff_fenicsx.parallel import cgroups
from rrff_fenicsx.parallel.launch import ranks_on_this_node

if TYPE_CHECKING:
    from mpi4py import MPI

S = TypeVar("S")
T = TypeVar("T")
_WORKER = "rrff-worker"
# A smaller factorisation takes milliseconds, and its threads meet hundreds of times in those.
# They gain little, and lose much where another program wants a core.
_THREADED_ORDER = 512
_held_back = ContextVar("threads held back from BLAS", default=0)
_OPENMP_VARIABLE = "OMP_NUM_THREADS"
_BLAS_VARIABLES = {
    "openblas": "OPENBLAS_NUM_THREADS",
    "mkl": "MKL_NUM_THREADS",
    "blis": "BLIS_NUM_THREADS",
}
THREAD_VARIABLES = (*_BLAS_VARIABLES.values(), _OPENMP_VARIABLE)


def cores_per_rank(comm: MPI.Comm | None = None) -> int:
    """This rank's share of the cores that it may run on. Collective on ``comm``."""
    host, mine = socket.gethostname(), _allowed_cores()
    everyone = [(host, mine)] if comm is None else comm.allgather((host, mine))
    neighbours = [cores for other, cores in everyone if other == host]
    share = sum(1 / sum(core in cores for cores in neighbours) for core in mine)
    # The launcher also knows the ranks outside comm, which take their part of the machine.
    n_ranks = max(len(neighbours), ranks_on_this_node())
    if n_ranks > len(neighbours):
        share = min(share, (os.cpu_count() or 1) / n_ranks)
    return max(1, int(min(share, cgroups.core_quota() / n_ranks) + 1e-9))


@contextmanager
def blas_threads(cores: int | None = None) -> Iterator[None]:
    """Limit BLAS and OpenMP to ``cores`` threads for the block, or to the user's own number."""
    setting = _user_setting()
    limit = setting[1] if setting else cores or _cores_of_this_process()
    # OpenMP threads MUMPS and hypre too. It has read its own variable, if that is set.
    with _at_most(limit, _blas_pools() if _count_in(_OPENMP_VARIABLE) else _pools()):
        yield


@contextmanager
def matrices_of_order(order: int) -> Iterator[None]:
    """For a block that factorises such matrices. If they are small, BLAS gets one thread.

    Its other threads are held back for ``map_in_threads``.
    """
    if order >= _THREADED_ORDER:
        yield
        return
    token = _held_back.set(_held_back.get() or _blas_thread_count())
    try:
        with _at_most(1, _pools()):
            yield
    finally:
        _held_back.reset(token)


def map_in_threads(work: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """Spend BLAS's threads on several items at once. Small factorisations scale poorly alone."""
    threads = _held_back.get() or _blas_thread_count()
    workers = min(threads, len(items))
    if workers < 2 or threading.current_thread().name.startswith(_WORKER):
        return [work(item) for item in items]
    each = threads // workers if all(map(_threads_several_callers, _blas_pools())) else 1
    with _at_most(each, _pools()):
        limits = [(pool, pool.num_threads) for pool in _pools()]
        # With OpenMP and with MKL a limit holds only in the thread that set it.
        with ThreadPoolExecutor(workers, _WORKER, _set_threads, (limits,)) as executor:
            return list(executor.map(work, items))


@functools.cache
def hint_at_idle_cores(cores: int) -> None:
    """Say, once, that the user's thread setting leaves cores idle."""
    if (setting := _user_setting()) and setting[1] < cores:
        print(
            f"rrff: {setting[0]}={setting[1]} leaves {cores - setting[1]} of this rank's {cores} "
            "cores idle. Unset it, or start more ranks, to fit faster.",
            file=sys.stderr,
        )


@contextmanager
def _at_most(threads: int, pools: Sequence[LibController]) -> Iterator[None]:
    # Only ever lowered: fewer threads than cores means that the caller set a limit.
    before = [(pool, count) for pool in pools if (count := pool.num_threads) > threads]
    _set_threads([(pool, threads) for pool, _ in before])
    try:
        yield
    finally:
        _set_threads(before)


def _set_threads(counts: Sequence[tuple[LibController, int]]) -> None:
    for pool, count in counts:
        pool.set_num_threads(count)


def _blas_thread_count() -> int:
    return max((pool.num_threads for pool in _blas_pools()), default=1)


def _threads_several_callers(pool: LibController) -> bool:
    """OpenBLAS on OpenMP has one set of buffers, for which threaded calls spin in a queue."""
    return (pool.internal_api, getattr(pool, "threading_layer", None)) != ("openblas", "openmp")


def _user_setting() -> tuple[str, int] | None:
    """The variable that the user set for the BLAS in use, and its value.

    The library cannot be left to obey it: OpenBLAS on OpenMP ignores ``OPENBLAS_NUM_THREADS``.
    """
    own = [_BLAS_VARIABLES.get(pool.internal_api) for pool in _blas_pools()]
    for name in (*filter(None, own), _OPENMP_VARIABLE):
        if count := _count_in(name):
            return name, count
    return None


def _count_in(variable: str) -> int:
    """The number of threads that it names, or 0. OpenMP takes a list, outermost level first."""
    value = os.environ.get(variable, "").partition(",")[0].strip()
    return int(value) if value.isdecimal() else 0


@functools.cache
def _pools() -> list[LibController]:
    import scipy.linalg  # noqa: F401  (SciPy's wheel brings a BLAS of its own)

    return ThreadpoolController().lib_controllers


@functools.cache
def _blas_pools() -> list[LibController]:
    return [pool for pool in _pools() if pool.user_api == "blas"]


@functools.cache
def _cores_of_this_process() -> int:
    return cores_per_rank()


def _allowed_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))
