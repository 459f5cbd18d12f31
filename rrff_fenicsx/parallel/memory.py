"""Refuses work that cannot fit in memory, before any of it is allocated."""

import os
from pathlib import Path

import psutil

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> float:
    """What this process may still allocate: free memory, capped by a container's limit.

    ``RRFF_MEMORY_GB`` replaces the estimate.
    """
    if setting := os.environ.get("RRFF_MEMORY_GB"):
        return float(setting) * 1e9
    available = float(psutil.virtual_memory().available)
    for limit_file in _CGROUP_LIMITS:
        try:
            limit = int(Path(limit_file).read_text())
        except (OSError, ValueError):
            continue
        available = min(available, limit - psutil.Process().memory_info().rss)
    return available


def require_memory(n_bytes: float, work: str, remedy: str) -> None:
    """Raise ``MemoryError`` with the estimate and the remedy if ``n_bytes`` are not available."""
    available = available_bytes()
    if n_bytes > available:
        raise MemoryError(
            f"{work} needs about {n_bytes / 1e9:.3g} GB, and {available / 1e9:.3g} GB "
            f"is available. {remedy}"
        )
