"""A logarithmic scale for inputs that span decades, as permeabilities and viscosities do."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rrff_fenicsx.regression.reduction.pod import Snapshots


@dataclass
class Warp:
    """``u -> gain sign(t) log(1 + |t|)`` with ``t = (u - origin) / width``, on some channels.

    A channel is a parameter, or one component of a field; ``columns`` says where each lies in a
    vector. Unlike a plain logarithm this takes any value, and follows the data's units and origin.

    Attributes:
        channels: The indices of the channels that are changed.
        constants: A row of origin, width and gain for each.
    """

    channels: np.ndarray = field(default_factory=lambda: np.empty(0, int))
    constants: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))

    def __call__(self, U: np.ndarray, columns: list[slice]) -> np.ndarray:
        """Vectors, one a row, on the new scale."""
        if len(self.channels):
            U = np.array(U, dtype=float)
        for channel, (origin, width, gain) in zip(self.channels, self.constants, strict=True):
            U[:, columns[channel]] = gain * signed_log((U[:, columns[channel]] - origin) / width)
        return U

    def slopes(self, u: np.ndarray, columns: list[slice]) -> np.ndarray:
        slopes = np.ones_like(u)
        for channel, (origin, width, gain) in zip(self.channels, self.constants, strict=True):
            slopes[columns[channel]] = gain / (width + abs(u[columns[channel]] - origin))
        return slopes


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
