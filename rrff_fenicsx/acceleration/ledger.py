"""What each stage costs and saves, and so which of them run."""

from __future__ import annotations

import time
from collections import deque

from mpi4py import MPI

clock = time.perf_counter
_RETRY = 0.03  # The share of the time that a stage which does not pay may lose on trying again.
_MOST_CREDIT = 30


class Option:
    """A stage that runs while it pays, and now and then when it does not.

    Args:
        allowance: What it may lose before it is dropped, as a multiple of ``usual``.

    Attributes:
        usual: The mean seconds of the recent work without this stage, or 0 if there was none.
        gain: All that it has saved, less all that it has lost.
    """

    def __init__(self, allowance: float) -> None:
        self.allowance, self.usual, self.gain = allowance, 0.0, 0.0
        self._without: deque[float] = deque(maxlen=16)
        self._balance = 0.0

    @property
    def is_open(self) -> bool:
        return self.usual > 0 and self._balance + self.allowance * self.usual >= 0

    def settle(self, seconds: float, *, used: bool) -> None:
        """Record the seconds of some work, which was done with this stage or without it."""
        if used:
            self.gain += self.usual - seconds
            self.credit(self.usual - seconds)
        else:
            self._without.append(seconds)
            self.usual = sum(self._without) / len(self._without)
        if self._balance < 0:
            self._balance += _RETRY * seconds

    def assume(self, usual: float) -> None:
        """Start from the seconds that a saved accelerator had measured."""
        if usual:
            self.settle(usual, used=False)

    def credit(self, seconds: float) -> None:
        # Capped, so that old gains cannot hide that a stage has stopped paying.
        self._balance = min(self._balance + seconds, _MOST_CREDIT * self.usual)


class Budget:
    """Seconds for work whose gain comes later, or is not time: a share of the time of all calls."""

    def __init__(self, share: float) -> None:
        self._share, self.balance = share, 0.0

    def earn(self, seconds_of_call: float) -> None:
        self.balance += self._share * seconds_of_call


class Ledger:
    """All ranks keep the same accounts, because all read the clock of rank 0.

    Attributes:
        everything: The accelerator, against the user's own call.
        projecting: Reduced solves, against the calls without them.
        predicting: Checking RRFF's prediction as it is, against going on to a reduced solve.
        refining: Steps with the kept Jacobian, against the solver.
        learning: Refining an answer beyond the tolerance, to add it to the basis.
        regressing: Fitting RRFF.
        auditing: Solving exactly although an estimate passed.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm if comm.size > 1 else None
        self.everything, self.projecting = Option(4), Option(25)
        self.predicting, self.refining = Option(12), Option(2)
        self.learning, self.regressing, self.auditing = Budget(0.1), Budget(0.04), Budget(0.04)
        self.counts = dict.fromkeys(("predicted", "reduced", "exact"), 0)
        self.seconds = 0.0

    @property
    def options(self) -> dict[str, Option]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Option)}

    def now(self) -> float:
        """Collective."""
        return clock() if self._comm is None else self._comm.bcast(clock())

    def count(self, stage: str, seconds: float) -> None:
        self.counts[stage] += 1
        self.seconds += seconds

    def fund(self, seconds_of_call: float) -> None:
        for budget in (self.learning, self.regressing, self.auditing):
            budget.earn(seconds_of_call)
