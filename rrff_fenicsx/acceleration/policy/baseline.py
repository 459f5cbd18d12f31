"""What the user's own solver costs."""

from __future__ import annotations

from collections import deque

from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T

_RECENT = 12
_ITERATIONS = 4  # What is assumed until they have been counted.


class Baseline:
    """Its latest calls that converged.

    Attributes:
        first: The seconds of the first call, which stand in until there is a second.
        age: The calls since the last of them.
    """

    def __init__(self) -> None:
        self.first, self.age = 0.0, 0
        self._seconds: deque[float] = deque(maxlen=_RECENT)
        self._iterations: deque[float] = deque(maxlen=_RECENT)

    @property
    def is_known(self) -> bool:
        return bool(self._seconds)

    @property
    def is_too_quick(self) -> bool:
        return self.is_known and max(self._seconds) < T.least_seconds

    @property
    def seconds(self) -> float:
        return sum(self._seconds) / len(self._seconds) if self._seconds else self.first

    @property
    def iterations(self) -> float:
        """The Jacobians that a call takes."""
        return sum(self._iterations) / len(self._iterations) if self._iterations else _ITERATIONS

    def estimate(self, iterations: int) -> float:
        """A call for which we took many Jacobians would have cost Newton's method as many."""
        return self.seconds * max(iterations / self.iterations, 1)

    def assume(self, seconds: float) -> None:
        self._seconds.append(seconds)

    def observe(self, seconds: float, iterations: int, *, after_attempt: bool) -> None:
        # The solver gets the hardest calls, so one that follows a failed attempt counts less.
        share = min(1.0, 2 * self.seconds / (seconds or 1)) if after_attempt else 1.0
        self._seconds.append(share * seconds)
        self._iterations.append(share * iterations)
        self.age = 0
