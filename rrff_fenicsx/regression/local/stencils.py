"""Values, curvatures and gradients at a mesh's own resolution, by moving least squares."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from rrff_fenicsx.regression.arrays.sparse import DistributedMatrix
from rrff_fenicsx.regression.local.cloud import Cloud

if TYPE_CHECKING:
    from mpi4py import MPI

# On a regular grid these reach the first ring of neighbours.
_NEIGHBOURS = {1: 4, 2: 10, 3: 20}


class Stencil:
    """Reads a field on ``source`` at the nodes of ``target``. All calls are collective.

    Weights fall to zero at the farthest neighbour, so ties in distance, which partitions break
    differently, do not matter.

    Attributes:
        radii: The reach at each target node. Derivatives are in units of it.
        average: If the source is the target: the value of the plane that fits the neighbours.
    """

    def __init__(self, source: Cloud, target: Cloud, comm: MPI.Comm | None) -> None:
        points = source.points if comm is None else np.vstack(comm.allgather(source.points))
        n, d = target.points.shape
        wanted = _NEIGHBOURS[d] * (3 if source.crowded else 1)
        k = min(wanted, len(points))
        distances, columns = KDTree(points).query(target.points, list(range(1, k + 1)))
        self.radii = np.maximum(distances[:, -1] * (1 if k == wanted else 2), 1e-100)
        offsets = (points[columns] - target.points[:, None]) / self.radii[:, None, None]
        average = (1 - (distances / self.radii[:, None]) ** 2) ** 2
        average /= np.maximum(average.sum(axis=1, keepdims=True), 1e-6)

        centre = np.einsum("nk,nkd->nd", average, offsets)
        offsets -= centre[:, None]
        weighted = (average[..., None] * offsets).transpose(0, 2, 1)
        gradient = np.linalg.solve(weighted @ offsets + 1e-4 * np.eye(d), weighted)
        smooth = average - np.einsum("nd,ndk->nk", centre, gradient)
        value = np.where(distances[:, :1] < 1e-4 * self.radii[:, None], np.arange(k) == 0, smooth)

        entries = np.concatenate([[value, smooth - value], gradient.transpose(1, 0, 2)])
        rows = sp.csr_array(
            (entries.ravel(), np.tile(columns.ravel(), d + 2), k * np.arange((d + 2) * n + 1)),
            shape=((d + 2) * n, len(points)),
        )
        rows.eliminate_zeros()
        own = sp.csr_array(
            (smooth.ravel(), columns.ravel(), k * np.arange(n + 1)), (n, len(points))
        )
        self.average = DistributedMatrix(own, n, comm) if source is target else None
        self._shape = (d + 2, n)
        self._matrix = DistributedMatrix(rows, len(source.points), comm)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """From ``(n_source, B)`` to value, curvature and gradient, ``(2 + d, n_target, B)``."""
        return (self._matrix @ values).reshape(*self._shape, values.shape[1])

    def adjoint(self, covectors: np.ndarray) -> np.ndarray:
        return self._matrix.adjoint(covectors.reshape(-1, covectors.shape[2]))
