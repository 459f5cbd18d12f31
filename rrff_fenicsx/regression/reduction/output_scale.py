"""The scales on which outputs are learned: as they are, as norm times shape, or through a link."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import expit

from rrff_fenicsx.errors import InputError

PLAIN, NORM, LOG, LOGIT = "plain", "norm times shape", "logarithm", "logit"
_LARGEST_EXPONENT = 250.0


@dataclass
class Link:
    """The scale t of some outputs v.

    Attributes:
        kind: ``PLAIN``; ``NORM``, ``v = span exp(y) t`` with a coordinate y; ``LOG``,
            ``v = origin + span exp(t)``; or ``LOGIT``, ``v = origin + span / (1 + exp(-t))``.
        coordinate: The index of y.
    """

    kind: str = PLAIN
    origin: float = 0.0
    span: float = 1.0
    coordinate: int = 0

    @property
    def pointwise(self) -> bool:
        return self.kind in (LOG, LOGIT)

    def admits(self, values: np.ndarray) -> bool:
        fractions = (values - self.origin) / self.span
        limit = 1 if self.kind == LOGIT else math.inf
        return not self.pointwise or bool(np.all((fractions > 0) & (fractions < limit)))

    def forward(self, values: np.ndarray, norms: np.ndarray | None = None) -> np.ndarray:
        """Rows of values on this scale. ``NORM`` needs their norms."""
        if self.kind == NORM:
            assert norms is not None
            return values / norms[:, None]
        if not self.pointwise:
            return values
        fractions = (values - self.origin) / self.span
        return np.log(fractions if self.kind == LOG else fractions / (1 - fractions))

    def values(self, T: np.ndarray, Y: np.ndarray) -> np.ndarray:
        if self.kind == PLAIN:
            return T
        if self.kind == LOGIT:
            return self.origin + self.span * expit(T)
        slopes = self.slopes(T, Y)
        return slopes * T if self.kind == NORM else slopes + self.origin

    def slopes(self, T: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """``dv / dt``, which broadcasts against T."""
        if self.kind == PLAIN:
            return np.ones((len(T), 1))
        if self.kind == LOGIT:
            return self.span * expit(T) * expit(-T)
        exponents = T if self.kind == LOG else Y[:, self.coordinate, None]
        return self.span * np.exp(np.minimum(exponents, _LARGEST_EXPONENT))


@dataclass
class OutputScale:
    """A link for each block of the outputs, and the range to which predictions are clipped."""

    links: list[Link] = field(default_factory=lambda: [Link()])
    low: float = -math.inf
    high: float = math.inf

    @property
    def bounded(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    @property
    def linked(self) -> bool:
        return any(link.kind != PLAIN for link in self.links)

    @property
    def linear(self) -> bool:
        return not (self.bounded or self.linked)

    @property
    def pointwise(self) -> bool:
        """Whether values change by more than one factor a block."""
        return self.bounded or any(link.pointwise for link in self.links)


class Restorer:
    """Takes rows T from the learned scale to the user's. Y holds their coordinates.

    Args:
        scale: The links and the range.
        labels: The index of each column's link, or -1 for one that is on the user's scale.
    """

    def __init__(self, scale: OutputScale, labels: np.ndarray) -> None:
        self._scale = scale
        self._links: list[tuple[Link, np.ndarray | slice]] = [
            (link, slice(None) if (labels == i).all() else np.flatnonzero(labels == i))
            for i, link in enumerate(scale.links)
            if link.kind != PLAIN
        ]

    def __call__(self, T: np.ndarray, Y: np.ndarray) -> np.ndarray:
        P = self._unclipped(T, Y)
        return np.clip(P, self._scale.low, self._scale.high) if self._scale.bounded else P

    def jvp(self, T: np.ndarray, Y: np.ndarray, dT: np.ndarray, dY: np.ndarray) -> np.ndarray:
        dP = dT.copy()
        for link, columns in self._links:
            if link.kind == NORM:
                dP[:, columns] += T[:, columns] * dY[:, link.coordinate, None]
            dP[:, columns] *= link.slopes(T[:, columns], Y)
        return dP * self._inside(T, Y)

    def vjp(self, T: np.ndarray, Y: np.ndarray, gP: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The covectors of T, and these columns' share of those of Y."""
        gT, gY = gP * self._inside(T, Y), np.zeros_like(Y)
        for link, columns in self._links:
            gT[:, columns] *= link.slopes(T[:, columns], Y)
            if link.kind == NORM:
                gY[:, link.coordinate] = np.einsum("ij,ij->i", gT[:, columns], T[:, columns])
        return gT, gY

    def _unclipped(self, T: np.ndarray, Y: np.ndarray) -> np.ndarray:
        P = T.copy() if self._links else T
        for link, columns in self._links:
            P[:, columns] = link.values(T[:, columns], Y)
        return P

    def _inside(self, T: np.ndarray, Y: np.ndarray) -> np.ndarray:
        P = self._unclipped(T, Y)
        return (self._scale.low <= P) & (self._scale.high >= P)


def has_near_zeros(norms: np.ndarray) -> bool:
    """Whether some outputs are zero or far below all others, as at the start of a transient."""
    lowest = np.sort(norms)[: len(norms) // 3 + 1]
    return bool(lowest[0] <= 1e-14 * norms.max() or (lowest[:-1] < 1e-3 * lowest[1:]).any())


def checked_bounds(bounds: Any) -> tuple[float, float]:
    """A user's pair, in which ``None`` is no limit."""
    try:
        low, high = (None, None) if bounds is None else bounds
        low, high = (
            -math.inf if low is None else float(low),
            math.inf if high is None else float(high),
        )
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise InputError(f"bounds must be a pair (low, high) with low < high, not {bounds!r}.")
    return low, high
