"""Finds the driver of each solver that a program calls, and hands it on to a rebuilt one."""

from __future__ import annotations

import numbers
import sys
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from types import FrameType
from typing import Any

from mpi4py import MPI

from rrff_fenicsx.acceleration.assembly import AssemblyTally
from rrff_fenicsx.acceleration.call import StageReport
from rrff_fenicsx.acceleration.driver import Driver, Rescue
from rrff_fenicsx.acceleration.hosts.host import Host
from rrff_fenicsx.acceleration.hosts.linear import KspHost
from rrff_fenicsx.acceleration.policy.budget import Reserve
from rrff_fenicsx.acceleration.policy.policy import Policy
from rrff_fenicsx.acceleration.tally import Tally
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.parallel.collective import require_same, shared_errors

_NOT_THE_PROGRAM = ("rrff_fenicsx.", "dolfinx.", "dolfinx_mpc.", "functools", "contextlib")
_MOST_DROPPED = 4  # Drivers that are kept although their solver is gone, in case it is rebuilt.


@dataclass
class Entry:
    """One solver, with those that were rebuilt from it. Its accounts outlive its driver."""

    place: str
    kind: str
    policy: Policy
    tally: Tally
    driver: Driver | None


class Session:
    """The solvers of one ``Accelerator``, or of a program.

    Args:
        tolerance: As for ``Accelerator``.
        checks: As for ``Driver``.
        insists: As for ``Policy``.
        age: The seconds that the program has run already.
        observer: Is told of each converged call, with the host and the state before it.

    Attributes:
        target: The only problem or solver to take, or None for all, with the program's assembly.
        rescue: For the next call.
        report, host: Those of the last call.
        vectors: The right-hand side and the solution of the target's last linear solve.
    """

    def __init__(
        self,
        tolerance: float | None,
        *,
        checks: bool = False,
        insists: bool = False,
        age: float = 0.0,
        observer: Callable[[Entry, Host, Any], None] | None = None,
    ) -> None:
        self.tolerance, self.checks, self._insists = tolerance, checks, insists
        self.observer = observer
        self.target: Any = None
        self.rescue: Rescue | None = None
        self.report: StageReport | None = None
        self.host: Host
        self.vectors: tuple[Any, Any]
        self.entries: list[Entry] = []
        self.assemblies: dict[str, AssemblyTally] = {}
        self._reserve = Reserve(age)
        self._by_owner: dict[int, Entry] = {}
        self._latest: dict[tuple, Entry] = {}

    def takes(self, owner: Any) -> bool:
        return self.target is None or owner is self.target

    def solve(
        self, kind: type[Host], owner: Any, plain: Callable[[], Any], *arguments: Any
    ) -> StageReport:
        """Make a call that ``plain`` would make. Collective."""
        entry = self.entry_of(kind, owner, arguments)
        assert entry.driver is not None
        host = self.host = entry.driver.host
        with host.attached(owner, plain, *arguments):
            before = host.state() if self.observer else None
            self.report = entry.driver.solve(self.rescue)
            if self.target is not None and isinstance(host, KspHost):
                self.vectors = host.b, host.x
            if self.observer is not None and self.report.converged:
                self.observer(entry, host, before)
        return self.report

    def entry_of(self, kind: type[Host], owner: Any, arguments: tuple) -> Entry:
        """Collective."""
        entry = self._by_owner.get(id(owner))
        if entry is not None and entry.driver is not None and entry.driver.host.owner is owner:
            return entry
        place, (comm, likeness) = place_in_program(), kind.identify(owner, *arguments)
        key = place if self.target is None else None, kind, comm.size, likeness
        entry = self._latest.get(key)
        is_free = entry is not None and entry.driver is not None and entry.driver.host.is_free
        if not comm.allreduce(is_free, MPI.LAND) or entry is None:
            self._release_dropped()
            policy = Policy(self._reserve if self.target is None else None, insists=self._insists)
            driver = Driver(kind(policy.costs), policy, self.tolerance, checks=self.checks)
            entry = self._latest[key] = Entry(place, kind.title, policy, driver.tally, driver)
            self.entries.append(entry)
        if self._by_owner.get(id(owner)) is None:
            weakref.finalize(owner, self._by_owner.pop, id(owner), None).atexit = False
        self._by_owner[id(owner)] = entry
        return entry

    def close(self) -> None:
        """Free what was learned. The accounts stay."""
        for entry in self.entries:
            entry.driver = None
        self._by_owner.clear()
        vars(self).pop("host", None)

    def _release_dropped(self) -> None:
        dropped = [e for e in self.entries if e.driver is not None and e.driver.host.is_free]
        for entry in dropped[:-_MOST_DROPPED]:
            entry.driver = None


def require_tolerance(comm: MPI.Comm | None, tolerance: Any) -> float | None:
    """Collective."""
    with shared_errors(comm):
        number = isinstance(tolerance, numbers.Real) and not isinstance(tolerance, bool)
        if tolerance is not None and not (number and 0 < tolerance < 1):
            raise InputError(f"tolerance must lie between 0 and 1, or be None, not {tolerance!r}.")
    require_same(comm, tolerance, "the tolerance")
    return None if tolerance is None else float(tolerance)


def place_in_program() -> str:
    """The file and line of the innermost caller that is neither DOLFINx nor this package."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_NOT_THE_PROGRAM):
        frame = frame.f_back
    if frame is None:
        return "unknown"
    return f"{frame.f_code.co_filename.replace(chr(92), '/').rpartition('/')[2]}:{frame.f_lineno}"
