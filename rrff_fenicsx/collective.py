"""Turns an error on one rank into the same error on all ranks, so that nothing hangs."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")


@contextmanager
def shared_errors(comm: MPI.Comm | None) -> Iterator[None]:
    """Raise on every rank if the block raises on any. Collective.

    The block itself must not communicate: a rank that fails would skip the call.
    """
    if comm is None or comm.size == 1:
        yield
        return
    failure: Exception | None = None
    try:
        yield
    except Exception as error:
        failure = error
    first = min(comm.allgather(comm.size if failure is None else comm.rank))
    if first == comm.size:
        return
    shared = comm.bcast(_sendable(failure), root=first)
    raise failure if failure is not None and comm.rank == first else shared


def on_root(comm: MPI.Comm | None, work: Callable[[], T]) -> T:
    """Run ``work`` on rank 0 alone, and give every rank its result or its error. Collective."""
    if comm is None or comm.size == 1:
        return work()
    with shared_errors(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


def _sendable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
