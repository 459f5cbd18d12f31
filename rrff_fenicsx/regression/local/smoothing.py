"""Gaussian smoothing through a coarse background lattice: linear cost, and no solve."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from rrff_fenicsx.parallel.collective import sum_over_ranks
from rrff_fenicsx.regression.local.cloud import Cloud

if TYPE_CHECKING:
    from mpi4py import MPI


class Smoother:
    """Averages a field on ``source`` around the nodes of ``target``. All calls are collective.

    Args:
        source: Where the field is given.
        target: Where the averages are wanted.
        box: The lower and upper corner of the lattice. Sources beyond it count as on its edge.
        length: The lattice's spacing, and about the width of the average.
        comm: The ranks that share the nodes.
    """

    def __init__(
        self, source: Cloud, target: Cloud, box: np.ndarray, length: float, comm: MPI.Comm | None
    ) -> None:
        self._comm = comm
        self._shape = tuple(int(extent / length + 1e-6) + 2 for extent in box[1] - box[0])
        self._scatter = sp.csr_array(
            self._hat_weights((source.points - box[0]) / length).T.multiply(source.volumes)
        )
        self._gather = self._hat_weights((target.points - box[0]) / length)
        steps = [np.subtract.outer(np.arange(size), np.arange(size)) for size in self._shape]
        blurs = [np.where(abs(step) < 6, np.exp(-(step**2) / 1.4), 0) for step in steps]
        self._filters = [blurs] + [
            [*blurs[:axis], -step * blurs[axis], *blurs[axis + 1 :]]
            for axis, step in enumerate(steps)
        ]
        volume = self(np.ones((len(source.points), 1)))[0]
        total = sum_over_ranks(comm, np.array([source.volumes.sum()]))[0]
        self._gather = sp.csr_array(self._gather.multiply(1 / (volume + 1e-9 * total)))

    def __call__(self, values: np.ndarray, *, gradient: bool = False) -> np.ndarray:
        """From ``(n_source, B)`` to ``(1, n_target, B)``, or ``(1 + d, ...)`` with the gradient."""
        lattice = sum_over_ranks(self._comm, self._scatter @ values)
        filters = self._filters if gradient else self._filters[:1]
        return np.array([self._gather @ self._filtered(lattice, axes) for axes in filters])

    def adjoint(self, covectors: np.ndarray) -> np.ndarray:
        lattice = sum(
            self._filtered(self._gather.T @ covector, [matrix.T for matrix in axes])
            for covector, axes in zip(covectors, self._filters, strict=False)
        )
        return self._scatter.T @ sum_over_ranks(self._comm, np.ascontiguousarray(lattice))

    def _filtered(self, lattice: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
        shape = lattice.shape
        for axis, matrix in enumerate(matrices):
            lattice = matrix @ lattice.reshape(math.prod(self._shape[:axis]), len(matrix), -1)
        return lattice.reshape(shape)

    def _hat_weights(self, positions: np.ndarray) -> sp.csr_array:
        last = np.array(self._shape) - 1
        positions = np.clip(positions, 0, last)
        cells = np.minimum(positions.astype(int), last - 1)
        corners = np.array(list(itertools.product((0, 1), repeat=len(last))))
        weights = (1 - abs((positions - cells)[:, None] - corners)).prod(axis=2)
        columns = np.ravel_multi_index(tuple((cells[:, None] + corners).T), self._shape).T
        return sp.csr_array(
            (weights.ravel(), columns.ravel(), len(corners) * np.arange(len(positions) + 1)),
            shape=(len(positions), math.prod(self._shape)),
        )
