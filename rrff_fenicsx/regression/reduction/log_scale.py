"""A logarithmic scale for inputs that span decades, as permeabilities and viscosities do."""

from __future__ import annotations

import bisect
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rrff_fenicsx.regression.reduction.pod import Snapshots

# Clean values start at their least. Noise scatters some far below the rest.
_ORIGIN_QUANTILES = (0, 0.1)
# In standard deviations. A ladder hides rounding, so that rescaled data gives the same model.
_WIDTHS = 2.0 ** (np.arange(-36 * 8, 4 * 8) / 8)
# A logarithm follows values down to this share of the least in training. A zero or a negative
# value would otherwise lie dozens of units from all data, and its prediction anywhere.
_FLOOR = 0.02


@dataclass
class Warp:
    """``u -> gain sign(t) log(1 + |t|)`` with ``t = (u - origin) / width``, on some channels.

    A channel is a parameter, or one component of a field; ``columns`` says where each lies in a
    vector. Unlike a plain logarithm this takes any value, and follows the data's units and origin.

    Attributes:
        channels: The indices of the channels that are changed.
        constants: A row of origin, width and gain for each.
        floors: For each, the value that stands for all lower ones.
    """

    channels: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    constants: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))
    floors: np.ndarray = field(default_factory=lambda: np.empty(0))

    def __call__(self, U: np.ndarray, columns: list[slice]) -> np.ndarray:
        """Vectors, one a row, on the new scale."""
        if len(self.channels):
            U = np.array(U, dtype=float)
        for own, origin, width, gain, floor in self._each(columns):
            U[:, own] = gain * signed_log((np.maximum(U[:, own], floor) - origin) / width)
        return U

    def inverse(self, W: np.ndarray, columns: list[slice]) -> np.ndarray:
        """Vectors, one a row, back on the user's scale."""
        U = np.array(W, dtype=float)
        for own, origin, width, gain, _ in self._each(columns):
            t = U[:, own] / gain
            U[:, own] = origin + width * np.copysign(np.expm1(np.abs(t)), t)
        return U

    def of(self, channels: Collection[int]) -> Warp:
        """The same change, of these channels alone."""
        kept = np.isin(self.channels, list(channels))
        return Warp(self.channels[kept], self.constants[kept], self.floors[kept])

    def floored(self, minima: np.ndarray) -> Warp:
        """With floors below the training data, given the least value of every channel."""
        least = minima[self.channels]
        return replace(self, floors=np.where(least > 0, _FLOOR * least, -np.inf))

    def slopes(self, u: np.ndarray, columns: list[slice]) -> np.ndarray:
        slopes = np.ones_like(u)
        for own, origin, width, gain, floor in self._each(columns):
            slopes[own] = (u[own] >= floor) * gain / (width + abs(u[own] - origin))
        return slopes

    def _each(self, columns: list[slice]) -> Iterator[tuple[slice, float, float, float, float]]:
        for i, (origin, width, gain) in enumerate(self.constants):
            yield columns[self.channels[i]], origin, width, gain, self.floors[i]


@dataclass
class WarpedSnapshots:
    """Some rows of snapshots, warped as they are read."""

    snapshots: Snapshots
    warp: Warp
    columns: list[slice]
    rows: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.snapshots if self.rows is None else self.rows)

    def __getitem__(self, rows: Any, /) -> np.ndarray:
        chosen = rows if self.rows is None else self.rows[rows]
        return self.warp(self.snapshots[chosen], self.columns)


def signed_log(t: np.ndarray) -> np.ndarray:
    return np.copysign(np.log1p(np.abs(t)), t)


def logarithms(values: list[np.ndarray], least_ratios: list[float]) -> Warp:
    """The logarithm of each channel whose values are positive, and span at least its ratio."""
    found = {
        i: (0.0, width, v.std() / signed_log(v / width).std())
        for i, v in enumerate(values)
        if v.size and 0 < least_ratios[i] * v.min() < v.max() and (width := 1e-8 * v.min())
    }
    return _warp(found)


def symmetrising_warps(values: list[np.ndarray]) -> list[Warp]:
    """Scales that remove the skew of the channels that have one. Each has a row a sample."""
    # The second term is twice the skewness that so few normal samples show by chance.
    skewed = {
        i: np.sort(v, axis=None)
        for i, v in enumerate(values)
        if _skewness(v) > max(0.7, 2 * math.sqrt(6 / len(v)))
    }
    found = [
        {i: constants for i, v in skewed.items() if (constants := _symmetrising(v, quantile))}
        for quantile in _ORIGIN_QUANTILES
    ]
    return [_warp(constants) for constants in found if constants]


def _warp(constants: dict[int, tuple[float, float, float]]) -> Warp:
    table = np.reshape(list(constants.values()), (-1, 3))
    return Warp(np.array(list(constants), int), table, np.full(len(table), -np.inf))


def _symmetrising(values: np.ndarray, quantile: float) -> tuple[float, float, float] | None:
    """The origin, width and gain that leave sorted values unskewed, and as widely spread."""
    origin, spread = values[int(quantile * len(values))], values.std()
    standard = (values - origin) / spread
    at = bisect.bisect(_WIDTHS, 0.0, key=lambda width: _skewness(signed_log(standard / width)))
    if not 0 < at < len(_WIDTHS):
        return None
    return origin, _WIDTHS[at] * spread, spread / signed_log(standard / _WIDTHS[at]).std()


def _skewness(values: np.ndarray) -> float:
    values = np.asarray(values, dtype=float)
    if not values.size or (spread := values.std()) <= 1e-12 * abs(values.mean()):
        return 0.0
    standard = (values - values.mean()) / spread
    return float(np.mean(standard * standard * standard))
