"""What each kind of work costs."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

_RECENT = 8


class Clock:
    """The source of all costs. Tests replace it by a price list, which advances in ``charge``."""

    def now(self) -> float:
        return time.perf_counter()

    def charge(self, work: str) -> None:
        """Hears of each piece of work, at its end."""


clock = Clock()


class Costs:
    """Each rank times its own work, and all adopt the times of rank 0 at the end of a call.

    So every rank decides alike, and nothing is sent while a call runs.
    """

    def __init__(self) -> None:
        self._timed: list[tuple[str, float]] = []
        self._recent: dict[str, deque[float]] = {}

    @contextmanager
    def timing(self, work: str) -> Iterator[None]:
        began = clock.now()
        try:
            yield
        finally:
            clock.charge(work)
            self.note(work, clock.now() - began)

    def note(self, work: str, seconds: float) -> None:
        self._timed.append((work, seconds))

    def count_as(self, work: str, other: str) -> None:
        """Book this call's ``work`` as the other kind."""
        self._timed = [(other if each == work else each, seconds) for each, seconds in self._timed]

    def share(self, comm: MPI.Comm) -> dict[str, float]:
        """The seconds of each kind of work since the last time. Collective."""
        timed, self._timed = comm.bcast(self._timed) if comm.size > 1 else self._timed, []
        totals: dict[str, float] = {}
        for work, seconds in timed:
            self._recent.setdefault(work, deque(maxlen=_RECENT)).append(seconds)
            totals[work] = totals.get(work, 0.0) + seconds
        return totals

    def discard(self) -> None:
        """Forget the work of a call that raised."""
        self._timed = []

    def usual(self, work: str, otherwise: float = 0.0) -> float:
        """The lower median of its recent seconds."""
        recent = self._recent.get(work)
        return sorted(recent)[(len(recent) - 1) // 2] if recent else otherwise

    def mean(self, work: str, otherwise: float = 0.0) -> float:
        """Of its recent seconds, for work whose rare dear calls belong to its cost."""
        recent = self._recent.get(work)
        return sum(recent) / len(recent) if recent else otherwise

    def latest(self, work: str, otherwise: float = 0.0) -> float:
        return self._recent[work][-1] if work in self._recent else otherwise
