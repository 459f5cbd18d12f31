"""Gives BLAS the cores that each rank really has."""

from __future__ import annotations

import functools
import os
import socket
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

from threadpoolctl import ThreadpoolController

from rrff_fenicsx.parallel import cgroups
from rrff_fenicsx.parallel.launch import ranks_on_this_node

if TYPE_CHECKING:
    from mpi4py import MPI

S = TypeVar("S")
T = TypeVar("T")
_WORKER = "rrff-worker"
THREAD_VARIABLES = (
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "OMP_NUM_THREADS",
)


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
    """Set BLAS to ``cores`` threads for the block, unless the user chose a number."""
    with _at_most(cores or _cores_of_this_process(), [] if _user_setting() else _pools()):
        yield


def map_in_threads(work: Callable[[S], T], items: Sequence[S]) -> list[T]:
    """Spend BLAS's threads on several items at once. Small factorisations scale poorly alone."""
    threads = max((pool.num_threads for pool in _pools()), default=1)
    workers = min(threads, len(items))
    if workers < 2 or threading.current_thread().name.startswith(_WORKER):
        return [work(item) for item in items]
    with _at_most(threads // workers, _pools()), ThreadPoolExecutor(workers, _WORKER) as executor:
        return list(executor.map(work, items))


@contextmanager
def _at_most(cores: int, pools: list) -> Iterator[None]:
    before = [pool.num_threads for pool in pools]
    # Only ever lowered: fewer threads than cores means that the caller set a limit.
    changed = [(pool, count) for pool, count in zip(pools, before, strict=True) if count > cores]
    for pool, _ in changed:
        pool.set_num_threads(cores)
    try:
        yield
    finally:
        for pool, count in changed:
            pool.set_num_threads(count)


@functools.cache
def hint_at_idle_cores(cores: int) -> None:
    """Say, once, that the user's thread setting leaves cores idle."""
    if (setting := _user_setting()) and setting[1] < cores:
        print(
            f"rrff: {setting[0]}={setting[1]} leaves {cores - setting[1]} of this rank's {cores} "
            "cores idle. Unset it, or start more ranks, to fit faster.",
            file=sys.stderr,
        )


def _user_setting() -> tuple[str, int] | None:
    for name in THREAD_VARIABLES:
        if (value := os.environ.get(name, "").split(",")[0]).isdigit():
            return name, int(value)
    return None


@functools.cache
def _pools() -> list:
    import scipy.linalg  # noqa: F401  (SciPy's wheel brings a BLAS of its own)

    return ThreadpoolController().select(user_api="blas").lib_controllers


@functools.cache
def _cores_of_this_process() -> int:
    return cores_per_rank()


def _allowed_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))
