"""Decides from the training data which inputs go on a logarithmic scale."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from rrff_fenicsx.parallel.collective import on_root
from rrff_fenicsx.regression.reduction.log_scale import Warp, WarpedSnapshots, signed_log
from rrff_fenicsx.regression.reduction.pod import Snapshots
from rrff_fenicsx.regression.tuning.tuned_model import tune

if TYPE_CHECKING:
    from mpi4py import MPI

VALUES_A_CHANNEL = 100_000
_TRIAL_SAMPLES = 300
_WORTH_KEEPING = 0.1
# Clean values start at their least. Noise scatters some far below the rest.
_ORIGIN_QUANTILES = (0, 0.1)
# In standard deviations. A ladder hides rounding, so that rescaled data gives the same model.
_WIDTHS = 2.0 ** (np.arange(-36 * 8, 4 * 8) / 8)


def trial_rows(n_samples: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).permutation(n_samples)[:_TRIAL_SAMPLES]


def choose_warp(
    U: Snapshots,
    Y: np.ndarray,
    columns: list[slice],
    values: list[np.ndarray],
    reduce: Callable[[Snapshots], np.ndarray],
    *,
    parameters: bool,
    seed: int,
    comm: MPI.Comm | None = None,
) -> Warp:
    """The warp that clearly lowers the error of a short tuning, or one that does nothing.

    Collective.

    Args:
        U: The inputs.
        Y: The output coordinates.
        columns: Where each channel lies in an input.
        values: A sample of each channel's values. Only rank 0's is used.
        reduce: Gives the coordinates of inputs.
        parameters: Whether the inputs are parameters.
        seed: Seeds the trial.
        comm: Its ranks share the work out.
    """
    rows = trial_rows(len(U), seed)
    candidates = on_root(comm, lambda: _candidates(values, len(rows)))
    if not candidates:
        return Warp()
    targets = Y[rows] - Y[rows].mean(axis=0)

    def error(warp: Warp) -> float:
        Z = reduce(WarpedSnapshots(U, warp, columns, rows))
        trial = tune(
            Z, targets, parameters=parameters, rounds=0, n_features=0, seed=seed, comm=comm
        )
        return math.inf if trial.stage_errors is None else max(trial.stage_errors[-1], 1e-7)

    errors = [(1 - _WORTH_KEEPING) * error(Warp()), *map(error, candidates)]
    return [Warp(), *candidates][on_root(comm, lambda: int(np.argmin(errors)))]


def _candidates(values: list[np.ndarray], n_samples: int) -> list[Warp]:
    # The second term is twice the skewness that so few normal samples show by chance.
    least = max(0.7, 2 * math.sqrt(6 / n_samples))
    skewed = {i: np.sort(v, axis=None) for i, v in enumerate(values) if _skewness(v) > least}
    warps = []
    for quantile in _ORIGIN_QUANTILES:
        found = {i: c for i, v in skewed.items() if (c := _symmetrising(v, quantile))}
        if found:
            warps.append(Warp(np.array(list(found)), np.array(list(found.values()))))
    return warps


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
