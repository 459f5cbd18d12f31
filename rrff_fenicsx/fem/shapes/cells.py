"""The maps of a mesh's cells, for any positions of its nodes. Nothing here communicates."""

from __future__ import annotations

import basix
import numpy as np
import scipy.sparse as sp


class CellMaps:
    """Takes ``points`` of shape ``(n, gdim)`` and ``cells`` as rows of nodes in DOLFINx's order."""

    def __init__(self, cell_type: str, degree: int, variant: str) -> None:
        cell = basix.CellType[cell_type]
        self.element = basix.create_element(
            basix.ElementFamily.P, cell, int(degree), basix.LagrangeVariant[variant]
        )
        tdim = len(basix.topology(cell)) - 1
        affine = self.element.dim == tdim + 1
        points, self._weights = basix.make_quadrature(cell, 1 if affine else 2 * degree)
        if not affine:  # A cell folds first at its nodes.
            points = np.vstack([points, self.element.points])
            self._weights = np.pad(self._weights, (0, self.element.dim))
        self._slopes = self.element.tabulate(1, points)[1:, :, :, 0]

    def determinants(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Each cell's stretch at a few points. It has a sign unless the mesh is a manifold."""
        J = self._jacobians(points, cells)
        if J.shape[-1] == J.shape[-2]:
            return np.linalg.det(J)
        return np.sqrt(abs(np.linalg.det(J @ J.swapaxes(-1, -2))))

    def volume(self, points: np.ndarray, cells: np.ndarray) -> float:
        return float(np.sum(abs(self.determinants(points, cells)) @ self._weights))

    def laplacian(self, points: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> sp.csr_array:
        """The stiffness matrix with one conductivity a cell."""
        J = self._jacobians(points, cells)
        gradients = np.linalg.inv(J) @ self._slopes.swapaxes(0, 1)
        measure = weights[:, None] * abs(np.linalg.det(J)) * self._weights
        blocks = np.einsum("cq,cqdi,cqdj->cij", measure, gradients, gradients)
        rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None, :])
        return sp.csr_array((blocks.ravel(), (rows.ravel(), columns.ravel())), (len(points),) * 2)

    def _jacobians(self, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Transposed, with shape ``(cells, points, tdim, gdim)``."""
        return self._slopes.swapaxes(0, 1) @ points.astype(float)[cells][:, None]
