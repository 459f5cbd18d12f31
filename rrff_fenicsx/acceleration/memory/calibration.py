"""Calibrates the error estimates of reduced answers, on solves whose true answer became known."""

from __future__ import annotations

from collections import defaultdict, deque
from collections.abc import Iterable

from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T

_RECENT = 40
# The least factor after 0, 1, 2, ... observed ratios. Few ratios say little about the next.
_LEAST = (30, 10, 6, 4, 3, 3, 2.5, 2.5, 2, 2, 1.5, 1.5, 1.2)
_MARGIN = 1.1
_GROSS = 0.3  # Errors above this are not linear in the residual.


class Calibration:
    """The factor by which each kind of estimate has lately fallen short of the true error."""

    def __init__(self) -> None:
        self.ratios: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=_RECENT))
        self.stiffnesses: deque[float] = deque(maxlen=_RECENT)
        self._factors: dict[str, float] = {}

    def knows(self, kind: str) -> bool:
        return kind in self._factors

    def is_usual(self, stiffness: float) -> bool:
        """Whether the kept factors answer a residual as they did for earlier reduced solutions."""
        seen = sorted(self.stiffnesses)
        return not seen or stiffness <= T.stiffer * seen[len(seen) // 4]

    def error(self, kind: str, estimate: float) -> float:
        return self._factors.get(kind, _LEAST[0]) * estimate

    def observe(self, kind: str, estimate: float, error: float, noise: float) -> None:
        """Take an estimate with its true error, which is known to within ``noise``."""
        if min(error, estimate) < _GROSS:
            self.extend(kind, [max(error - noise, 0) / max(estimate, noise / 10)])

    def extend(self, kind: str, ratios: Iterable[float]) -> None:
        seen = self.ratios[kind]
        seen.extend(ratios)
        if seen:
            # The largest of a few ratios, or the 90th percentile of many; and always the latest.
            high = max(sorted(seen)[-1 - len(seen) // 12], seen[-1])
            least = _LEAST[min(len(seen), len(_LEAST) - 1)]
            if kind == "sketched" and len(seen) == seen.maxlen:
                least /= 3  # It already allows for the softest direction, so it tends to be high.
            self._factors[kind] = max(least, _MARGIN * high)
