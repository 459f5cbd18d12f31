"""Calibrates error estimates on the solves whose true answer became known."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

Kind: TypeAlias = Literal["predicted", "reduced", "refined", "sketched"]
# The least factor after 0, 1, 2, ... observed ratios. Few ratios say little about the next.
_LEAST = (30, 10, 6, 4, 3, 3, 2.5, 2.5, 2, 2, 1.5, 1.5, 1.2)
_MARGIN = 1.1
_GROSS = 0.3  # Errors above this are not linear in the residual.


class Claim(NamedTuple):
    """An approximate solution, with an uncalibrated estimate of its relative error."""

    kind: Kind
    x: np.ndarray
    estimate: float


class Estimates:
    """The factor by which each kind of estimate has recently fallen short of the true error."""

    def __init__(self) -> None:
        self.ratios: dict[Kind, deque[float]] = {kind: deque(maxlen=40) for kind in get_args(Kind)}
        self._factors = dict.fromkeys(self.ratios, float(_LEAST[0]))

    def is_calibrated(self, kind: Kind) -> bool:
        return bool(self.ratios[kind])

    def factor(self, kind: Kind) -> float:
        return self._factors[kind]

    def error(self, claim: Claim) -> float:
        return self._factors[claim.kind] * claim.estimate

    def observe(self, outcomes: Iterable[tuple[Claim, float]], noise: float) -> None:
        """Take one solve's claims, each with its true error, which is known to within ``noise``."""
        worst: dict[Kind, float] = {}
        for claim, error in outcomes:
            if claim.estimate < np.inf and min(error, claim.estimate) < _GROSS:
                ratio = max(error - noise, 0) / max(claim.estimate, noise / 10)
                worst[claim.kind] = max(worst.get(claim.kind, 0), ratio)
        for kind, ratio in worst.items():
            self.extend(kind, [ratio])

    def extend(self, kind: Kind, ratios: Iterable[float]) -> None:
        seen = self.ratios[kind]
        seen.extend(ratios)
        if seen:
            # The largest of a few ratios, or the 90th percentile of many; and always the latest.
            high = max(sorted(seen)[-1 - len(seen) // 12], seen[-1])
            least = _LEAST[min(len(seen), len(_LEAST) - 1)]
            if kind == "sketched" and len(seen) == seen.maxlen:
                least /= 3  # It already allows for the softest direction, so it tends to be high.
            self._factors[kind] = max(least, _MARGIN * high)
