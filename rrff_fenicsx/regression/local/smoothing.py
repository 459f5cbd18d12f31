"""Gaussian smoothing through coarse background lattices: linear cost, and no solve."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from rrff_fenicsx.parallel.collective import sum_over_ranks
from rrff_fenicsx.regression.local.cloud import Cloud

if TYPE_CHECKING:
    from mpi4py import MPI


class Smoother:
    """Averages fields on ``source`` around the nodes of ``target``. All calls are collective.

    Args:
        source: Where the fields are given.
        target: Where the averages are wanted.
        box: The lower and upper corner of the lattices. Sources beyond it count as on its edge.
        lengths: Each lattice's spacing, which is about the width of its average.
        comm: The ranks that share the nodes.
    """

    def __init__(
        self,
        source: Cloud,
        target: Cloud,
        box: np.ndarray,
        lengths: list[float],
        comm: MPI.Comm | None,
    ) -> None:
        self._comm, self._lattices = comm, [_Lattice(box, length) for length in lengths]
        hats = sp.hstack([lattice.hats(source.points) for lattice in self._lattices])
        self._scatter = sp.csr_array(hats.T.multiply(source.volumes))
        self._ends = np.cumsum([math.prod(lattice.shape) for lattice in self._lattices])
        self._gathers = [lattice.hats(target.points) for lattice in self._lattices]
        volumes = self(np.ones((len(source.points), 1, 1)), 0)
        total = sum_over_ranks(comm, np.array([source.volumes.sum()]))[0]
        self._gathers = [
            sp.csr_array(gather.multiply(1 / (volume[0] + 1e-9 * total)))
            for gather, volume in zip(self._gathers, volumes, strict=True)
        ]

    def __call__(self, values: np.ndarray, n_gradients: int) -> list[np.ndarray]:
        """For each length, from ``(n_source, C, B)`` to ``(C + d * n_gradients, n_target, B)``.

        The averages come first, and then, axis by axis, the gradients of the leading channels.
        All go through the sparse products together, since those cost little more for several.
        """
        _, C, B = values.shape
        sums = sum_over_ranks(self._comm, self._scatter @ values.reshape(len(values), C * B))
        results = []
        for lattice, gather, end in zip(self._lattices, self._gathers, self._ends, strict=True):
            own = sums[end - gather.shape[1] : end]
            columns = [lattice.filtered(own, lattice.filters[0])]
            if n_gradients:
                leading = np.ascontiguousarray(own[:, : n_gradients * B])
                columns += [lattice.filtered(leading, axes) for axes in lattice.filters[1:]]
            nodal = gather @ np.concatenate(columns, axis=1)
            results.append(nodal.reshape(len(nodal), nodal.shape[1] // B, B).transpose(1, 0, 2))
        return results

    def adjoint(self, covectors: Sequence[np.ndarray]) -> np.ndarray:
        """Of one channel: from ``(1 or 1 + d, n_target, B)`` a length to ``(n_source, B)``."""
        sums = [
            sum(
                lattice.filtered(gather.T @ covector, [matrix.T for matrix in axes])
                for covector, axes in zip(own, lattice.filters, strict=False)
            )
            for lattice, gather, own in zip(self._lattices, self._gathers, covectors, strict=True)
        ]
        return self._scatter.T @ sum_over_ranks(self._comm, np.vstack(sums))


class _Lattice:
    """``filters`` holds a matrix an axis for the average, and then for each derivative."""

    def __init__(self, box: np.ndarray, length: float) -> None:
        self._corner, self._length = box[0], length
        self.shape = tuple(int(extent / length + 1e-6) + 2 for extent in box[1] - box[0])
        steps = [np.subtract.outer(np.arange(size), np.arange(size)) for size in self.shape]
        blurs = [np.where(abs(step) < 6, np.exp(-(step**2) / 1.4), 0) for step in steps]
        self.filters = [blurs] + [
            [*blurs[:axis], -step * blurs[axis], *blurs[axis + 1 :]]
            for axis, step in enumerate(steps)
        ]

    def filtered(self, values: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
        shape, before = values.shape, 1
        for matrix in matrices:
            values = matrix @ values.reshape(before, len(matrix), -1)
            before *= len(matrix)
        return values.reshape(shape)

    def hats(self, points: np.ndarray) -> sp.csr_array:
        last = np.array(self.shape) - 1
        positions = np.clip((points - self._corner) / self._length, 0, last)
        cells = np.minimum(positions.astype(int), last - 1)
        corners = np.array(list(itertools.product((0, 1), repeat=len(last))))
        weights = (1 - abs((positions - cells)[:, None] - corners)).prod(axis=2)
        columns = np.ravel_multi_index(tuple((cells[:, None] + corners).T), self.shape).T
        return sp.csr_array(
            (weights.ravel(), columns.ravel(), len(corners) * np.arange(len(positions) + 1)),
            shape=(len(positions), math.prod(self.shape)),
        )
