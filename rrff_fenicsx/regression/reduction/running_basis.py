"""Reduces trajectories in space and time as they arrive, so that only one is ever held."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rrff_fenicsx.parallel.collective import on_root, sum_over_ranks
from rrff_fenicsx.regression.arrays.checks import blocks
from rrff_fenicsx.regression.reduction.pod import InnerProduct, orthonormalise

ROUNDING = 1e-7  # Gram matrices square the singular values.
_STEPS_AT_ONCE = 256
_RUNS_COMPARED = 2048
_SHARE_OF_LEAST_ERROR = 0.05


class Reduction(NamedTuple):
    """Run ``i`` is about ``time_modes.T @ coordinates[i] @ space_modes``.

    Attributes:
        space_modes: This rank's columns, ``(r, n)``, orthonormal in space.
        time_modes: ``(k, steps)``, orthonormal under the steps' weights.
        coordinates: ``(runs, k, r)``.
        losses: The norm of what each run loses.
    """

    space_modes: np.ndarray
    time_modes: np.ndarray
    coordinates: np.ndarray
    losses: np.ndarray


class RunningBasis:
    """Incremental POD of all steps, in which every run counts alike whatever its size. Collective.

    Args:
        inner: The inner product in space.
        weights: Each step's weight in the inner product in time.
        max_rank: The most modes in space.
    """

    def __init__(self, inner: InnerProduct, weights: np.ndarray, max_rank: int) -> None:
        self._inner, self._roots, self._max_rank = inner, np.sqrt(weights)[:, None], max_rank
        self._modes = np.empty((0, 0))
        self._runs: list[np.ndarray] = []  # Weighted coordinates, on the modes of their day.
        self._sizes: list[float] = []
        self._least = ROUNDING

    def add(self, steps: np.ndarray) -> None:
        """Take one run, of shape ``(steps, n)``."""
        if not self._runs:
            self._modes = np.empty((0, steps.shape[1]))
        size = float(np.linalg.norm(self._inner.norms(steps) * self._roots[:, 0]))
        self._sizes.append(size)
        self._runs.append(np.zeros((len(steps), 0)))
        for block in blocks(len(steps), 1, _STEPS_AT_ONCE):
            rows = steps[block] * self._roots[block]
            self._modes, known = extended(self._modes, rows, self._inner, self._least * size)
            self._runs[-1] = _widened(self._runs[-1], known.shape[1])
            self._runs[-1][block] = known
            if len(self._modes) > 1.5 * self._max_rank:
                self._least = max(self._least, 0.3 * self._shrink(0.0))

    def finish(self) -> Reduction:
        """Keep the modes that matter beside the least error that a model of these runs can have."""
        comm = self._inner.comm
        allowed = max(ROUNDING, _SHARE_OF_LEAST_ERROR * on_root(comm, self._least_error))
        self._shrink(allowed)
        axes, _ = on_root(comm, lambda: _axes([run.T for run in self._relative()], allowed, None))
        coordinates = np.array([axes.T @ run for run in self._runs])
        squares = np.square(self._sizes) - np.sum(coordinates**2, axis=(1, 2))
        losses = np.sqrt(np.maximum(squares, 0))
        return Reduction(self._modes, (axes / self._roots).T, coordinates, losses)

    def _shrink(self, allowed: float) -> float:
        """Turn to the leading modes. Returns the size of the first one dropped."""
        if not len(self._modes):  # All runs are zero.
            self._modes = np.zeros((1, self._modes.shape[1]))
        self._runs = [_widened(run, len(self._modes)) for run in self._runs]
        axes, dropped = on_root(
            self._inner.comm, lambda: _axes(self._relative(), allowed, self._max_rank)
        )
        self._modes, self._runs = axes.T @ self._modes, [run @ axes for run in self._runs]
        return dropped

    def _relative(self) -> list[np.ndarray]:
        floor = 1e-6 * np.median(self._sizes)
        pairs = zip(self._runs, self._sizes, strict=True)
        return [_widened(run / (max(size, floor) or 1.0), len(self._modes)) for run, size in pairs]

    def _least_error(self) -> float:
        """The median relative distance of a run from the span of the others."""
        if not 1 < len(self._runs) <= _RUNS_COMPARED:
            return 0.0
        flat = np.array([run.ravel() for run in self._relative()])
        squares, vectors = np.linalg.eigh(flat @ flat.T)
        inverse_diagonal = vectors**2 @ (1 / np.maximum(squares, ROUNDING**2))
        return float(np.median(inverse_diagonal**-0.5))


def extended(
    modes: np.ndarray, rows: np.ndarray, inner: InnerProduct, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """The modes with what they lack of the rows above ``floor``, and the rows' coordinates."""
    duals = inner.weigh(rows)
    known = sum_over_ranks(inner.comm, duals @ modes.T)
    new = orthonormalise(rows - known @ modes, inner, floor)
    if not len(new):
        return modes, known
    overlap = sum_over_ranks(inner.comm, inner.weigh(new) @ modes.T)
    new = orthonormalise(new - overlap @ modes, inner, 0.5)
    return np.vstack([modes, new]), np.hstack([known, sum_over_ranks(inner.comm, duals @ new.T)])


def _widened(run: np.ndarray, width: int) -> np.ndarray:
    return run if run.shape[1] == width else np.pad(run, [(0, 0), (0, width - run.shape[1])])


def _axes(runs: list[np.ndarray], allowed: float, most: int | None) -> tuple[np.ndarray, float]:
    """The fewest axes of the runs' rows that lose at most ``allowed``, and the next one's size."""
    squares, vectors = np.linalg.eigh(sum(run.T @ run for run in runs) / len(runs))
    squares = np.maximum(squares, 0)
    rank = max(1, min(int((np.cumsum(squares) > allowed**2).sum()), most or len(squares)))
    dropped = np.sqrt(squares[:-rank].max(initial=0))
    return np.ascontiguousarray(vectors[:, ::-1][:, :rank]), float(dropped)
