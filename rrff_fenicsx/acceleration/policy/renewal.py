"""When to take a new Jacobian or preconditioner before a call."""

from __future__ import annotations

from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS


class RenewalSchedule:
    """Renews when the last call cost more than the mean since the last renewal, that included.

    If old factors grow steadily worse, that gives the least mean cost.
    """

    def __init__(self) -> None:
        self._total = self._last = 0.0
        self._calls = self._at_once = self._backoff = 0

    def is_due(self, *, on_path: bool) -> bool:
        return self._at_once > 0 or (on_path and self._last * self._calls > self._total)

    def restart(self, seconds: float) -> None:
        """There are new factors, which took so long."""
        self._total, self._calls, self._last = seconds, 0, 0.0

    def renewed(self, seconds: float) -> None:
        """They were made because this schedule, or a failure, asked for them."""
        self.restart(seconds)
        self._at_once = max(self._at_once - 1, 0)

    def served(self, seconds: float) -> None:
        """The steps of a call with the present factors took so long."""
        self._total, self._calls, self._last = self._total + seconds, self._calls + 1, seconds
        if self._calls > 1:
            self._backoff = 0

    def relent(self) -> None:
        """Try old factors again."""
        self._at_once = 0

    def failed(self) -> None:
        """Old factors did not do. If they were only one call old, the next may not either."""
        if self._calls <= 1:
            self._at_once = self._backoff + 1
            self._backoff = min(2 * self._backoff + 1, THRESHOLDS.longest_backoff)
