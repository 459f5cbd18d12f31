"""The limits that a container or a batch system puts on this process, in cgroups 1 or 2."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path

# For each version: the limit, the use, and the part of the use that is cache and can be freed.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ("inactive_file", "active_file")),
    (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_inactive_file", "total_active_file"),
    ),
)


def free_memory(root: Path = Path("/")) -> float:
    """The bytes left under the tightest limit, for all processes that share it."""
    free = math.inf
    for folder in _folders(root, "memory"):
        for limit_file, use_file, cache_names in _MEMORY_FILES:
            if (limit := _number(_words(folder / limit_file))) is not None:
                words = _words(folder / "memory.stat")
                counts = dict(zip(words[::2], words[1::2], strict=False))
                cache = sum(int(counts.get(name, 0)) for name in cache_names)
                used = max((_number(_words(folder / use_file)) or 0) - cache, 0)
                free = min(free, max(limit - used, 0))
    return free


def core_quota(root: Path = Path("/")) -> float:
    """The cores' worth of time under the tightest limit, for all processes that share it."""
    quota = math.inf
    for folder in _folders(root, "cpu"):
        words = _words(folder / "cpu.max") or (
            _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        )
        if (time := _number(words)) and (period := _number(words[1:])):
            quota = min(quota, time / period)
    return quota


def _folders(root: Path, controller: str) -> Iterator[Path]:
    """This process's groups and all above them. Slurm sets its limits on the job's, midway."""
    for line in _words(root / "proc/self/cgroup") or ["0::/"]:
        _, controllers, group = (*line.split(":", 2), "", "")[:3]
        if not controllers or controller in controllers.split(","):
            mount = root / "sys/fs/cgroup" / (controller if controllers else "")
            own = Path(group.lstrip("/"))
            yield from (mount / folder for folder in (own, *own.parents))


def _words(file: Path) -> list[str]:
    try:
        return file.read_text().split()
    except OSError:
        return []


def _number(words: list[str]) -> int | None:
    """The first word, unless it stands for no limit, as ``max`` and ``-1`` do."""
    return int(words[0]) if words and words[0].isdigit() else None
