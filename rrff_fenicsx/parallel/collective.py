"""Collective steps that give all ranks the same result or the same error, so nothing hangs.

A communicator of ``None`` means one process without MPI.
"""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.parallel.memory import working_alone
from rrff_fenicsx.parallel.threads import map_in_threads

if TYPE_CHECKING:
    from mpi4py import MPI

S = TypeVar("S")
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
    with shared_errors(comm), working_alone():
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


def _sendable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


def share_out(
    comm: MPI.Comm | None, work: Callable[[S], T], items: Sequence[S], *, threads: bool = True
) -> list[T]:
    """``[work(item) for item in items]`` on every rank, each item computed once. Collective.

    With ``threads``, a rank that has several cores works on several items at once.
    """
    with shared_errors(comm):
        share = my_share(comm, items)
        mine = map_in_threads(work, share) if threads else [work(item) for item in share]
    if comm is None or comm.size == 1:
        return mine
    parts = comm.allgather(mine)
    return [parts[i % comm.size][i // comm.size] for i in range(len(items))]


def my_share(comm: MPI.Comm | None, items: Sequence[S]) -> Sequence[S]:
    """This rank's part of ``items``."""
    return items if comm is None else items[comm.rank :: comm.size]


def sum_over_ranks(comm: MPI.Comm | None, array: np.ndarray) -> np.ndarray:
    """Sum a contiguous array over the ranks, in place. Collective."""
    if comm is not None and comm.size > 1:
        from mpi4py import MPI

        flat = array.ravel(order="K")
        assert flat.size == 0 or np.shares_memory(flat, array)
        # In pieces, because MPI allocates a second buffer of the message's size.
        for start in range(0, flat.size, 1 << 22):
            comm.Allreduce(MPI.IN_PLACE, flat[start : start + (1 << 22)])
    return array


def gather_columns(
    comm: MPI.Comm, rows: np.ndarray, columns: np.ndarray, width: int
) -> np.ndarray | None:
    """Whole rows on rank 0, from each rank's ``columns`` of them. Collective."""
    parts = comm.gather((columns, rows)) if comm.size > 1 else [(columns, rows)]
    if parts is None:
        return None
    whole = np.empty((len(rows), width))
    for places, part in parts:
        whole[:, places] = part
    return whole


def require_same(comm: MPI.Comm | None, value: object, what: str) -> None:
    """Raise on every rank unless all ranks hold the same ``value``. Collective."""
    if comm is not None and comm.size > 1:
        values = comm.allgather(value)
        if any(other != values[0] for other in values):
            raise InputError(f"The ranks disagree on {what}. Pass the same on every rank.")
