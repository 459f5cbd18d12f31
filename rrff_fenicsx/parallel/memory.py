"""Refuses work that cannot fit in memory, before any of it is allocated."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from rrff_fenicsx.parallel import cgroups
from rrff_fenicsx.parallel.launch import ranks_on_this_node

# Bytes. Asking the system for its free memory takes longer than reading this much.
_TRIFLE = 1 << 20
_alone = ContextVar("alone", default=False)


@contextmanager
def working_alone() -> Iterator[None]:
    """For a block during which the other ranks wait, so that it may use their share too."""
    token = _alone.set(True)
    try:
        yield
    finally:
        _alone.reset(token)


def available_bytes() -> float:
    """What this rank may still allocate: its share of the node's or the job's free memory.

    ``RRFF_MEMORY_GB`` replaces the estimate.
    """
    if setting := os.environ.get("RRFF_MEMORY_GB"):
        return float(setting) * 1e9
    import psutil  # It takes a twentieth of a second, which `rrff run` need not always spend.

    return min(psutil.virtual_memory().available, cgroups.free_memory()) / _sharers()


def require_memory(n_bytes: float, work: str, remedy: str) -> None:
    """Raise ``MemoryError`` with the estimate and the remedy if ``n_bytes`` are not available."""
    if n_bytes < _TRIFLE and not os.environ.get("RRFF_MEMORY_GB"):
        return
    available = available_bytes()
    if n_bytes > available:
        each = f" to each of this node's {_sharers()} ranks" if _sharers() > 1 else ""
        raise MemoryError(
            f"{work} needs about {n_bytes / 1e9:.3g} GB, and {available / 1e9:.3g} GB "
            f"is available{each}. {remedy}"
        )


def _sharers() -> int:
    return 1 if _alone.get() else ranks_on_this_node()
