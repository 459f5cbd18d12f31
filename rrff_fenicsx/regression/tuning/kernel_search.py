"""The search for kernel settings by leave-one-out error."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rrff_fenicsx.parallel.collective import share_out
from rrff_fenicsx.regression.methods.kernels import KernelTerms
from rrff_fenicsx.regression.tuning.leave_one_out import (
    ROUNDING,
    choose_penalties,
    kernel_spectrum,
    mean_norm,
)
from rrff_fenicsx.regression.tuning.metric import Frame

if TYPE_CHECKING:
    from mpi4py import MPI

# The kernel's constant term, which lets leave-one-out errors account for the fitted mean.
CONSTANT = 1.0
Ladders = dict[str, Sequence[float]]
LADDERS: Ladders = {
    "sigma": [2 ** (k / 2) for k in range(-16, 13)],
    "linear": [0, 1, 30, 1e3, 1e5, 1e8],
    "nu": [1, 3, 5, 7, math.inf],
}


@dataclass(frozen=True)
class Settings:
    """The kernel ``matern(|t - t'|) + CONSTANT + linear * t . t'``, with ``t = z @ metric``."""

    rank: int
    power: float = 0
    sigma: float = 0.5
    nu: float = 5
    linear: float = 0

    def metric(self, frame: Frame) -> np.ndarray:
        return self.sigma * frame.metric(self.rank, self.power)

    def gram(self, points: np.ndarray) -> np.ndarray:
        return KernelTerms(points, self.nu).gram(constant=CONSTANT, linear=self.linear)


class Score(NamedTuple):
    error: float
    penalty: float


def embed(Z: np.ndarray, metric: np.ndarray) -> np.ndarray:
    return Z[:, : len(metric)] @ metric


def rank_ladder(largest: int) -> list[int]:
    return sorted({max(1, round(largest / 1.5**k)) for k in range(16)})


def score(
    settings: Settings,
    Z: np.ndarray,
    Y: np.ndarray,
    views: list[tuple[Frame, np.ndarray]],
    n_total: int = 0,
    groups: np.ndarray | None = None,
) -> Score:
    """The leave-one-out error, and the best single penalty.

    Each view is a frame and the rows that it did not learn from, which alone are scored. Z may be
    a subsample of ``n_total`` rows, whose larger matrix has more rounding to stay above.
    """
    spectra = [
        kernel_spectrum(settings.gram(embed(Z, settings.metric(frame))), Y, rows, groups)[0]
        for frame, rows in views
    ]
    for spectrum in spectra:
        spectrum.least_penalty = ROUNDING * spectrum.values[-1] * n_total / len(Z)
    penalties, single = choose_penalties(spectra)
    return Score(
        mean_norm(np.vstack([spectrum.residuals(penalties) for spectrum in spectra])), single
    )


def descend(
    start: Settings,
    ladders: Ladders,
    evaluate: Callable[[Settings], Score],
    comm: MPI.Comm | None,
    sweeps: int = 3,
) -> tuple[Settings, Score]:
    """Move one setting at a time along its ladder while the error falls. Collective."""
    scores: dict[Settings, Score] = {}

    def cost(settings: Settings) -> float:
        # A small charge for rank: of equally accurate models, the smallest predicts fastest.
        return max(scores[settings].error, 1e-9) * (1 + 0.002 * math.log2(settings.rank))

    def best_of(candidates: list[Settings]) -> Settings:
        new = [settings for settings in dict.fromkeys(candidates) if settings not in scores]
        scores.update(zip(new, share_out(comm, evaluate, new), strict=True))
        best = min(candidates, key=cost)
        return best if cost(best) < (1 - 5e-4) * cost(candidates[0]) else candidates[0]

    def walk(current: Settings, name: str, stride: int) -> Settings:
        ladder = ladders[name]
        while True:
            at = min(int(np.searchsorted(ladder, getattr(current, name))), len(ladder) - 1)
            steps = [ladder[i] for i in (at - stride, at + stride) if 0 <= i < len(ladder)]
            best = best_of([current, *(replace(current, **{name: step}) for step in steps)])  # type: ignore[arg-type]
            if best == current:
                return current
            current = best

    current = start
    for sweep in range(sweeps):
        before = current
        for name in ladders:
            current = walk(current, name, 2 if name == "sigma" and sweep == 0 else 1)
        if sweep and current == before:
            break
    return current, scores[current]
