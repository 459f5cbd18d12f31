"""How a map stretches the cells of a plane mesh.

Pulled back to the reference mesh, an equation has these quantities as its coefficients. So they
tell a model more of the solution nearby than the displacement does.
"""

from __future__ import annotations

import numpy as np
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from rrff_fenicsx.fem.compat import cell_nodes
from rrff_fenicsx.fem.meshes.placement import Placement
from rrff_fenicsx.fem.spaces.blanks import Blanks


def distortion_space(mesh: Mesh) -> fem.FunctionSpace | None:
    is_plane = mesh.topology.dim == mesh.geometry.dim == 2
    return fem.functionspace(mesh, ("Lagrange", 1, (3,))) if is_plane else None


class Distortion:
    """The logarithm of the change in area, and two shears, averaged at vertices. Collective."""

    def __init__(self, reference: Placement, space: fem.FunctionSpace) -> None:
        count = space.mesh.topology.index_map(2).size_local
        self._dofs = space.dofmap.list[:count]
        self._vertices = cell_nodes(space.mesh)[:count, : self._dofs.shape[1]]
        self._inverses = np.linalg.pinv(self._spokes(reference.x))
        self._sums = la.vector(space.dofmap.index_map, 4, np.float64)
        self._blanks = Blanks(space)

    def __call__(self, x: np.ndarray) -> fem.Function:
        transposed = self._inverses @ self._spokes(x)
        area, metric = abs(np.linalg.det(transposed)), transposed @ transposed.swapaxes(1, 2)
        shears = (metric[:, 0, 0] - metric[:, 1, 1]) / (2 * area), metric[:, 0, 1] / area
        sums = self._sums.array.reshape(-1, 4)
        for column, values in enumerate([np.log(area), *shears, np.ones(len(area))]):
            weights = values.repeat(self._dofs.shape[1])
            sums[:, column] = np.bincount(self._dofs.ravel(), weights, len(sums))
        self._sums.scatter_reverse(la.InsertMode.add)
        self._sums.scatter_forward()
        result = self._blanks(x.dtype)
        # Rounded, so that a component that is zero does not become noise to be learned.
        result.x.array[:] = (sums[:, :3] / sums[:, 3:]).round(10).ravel()
        return result

    def _spokes(self, x: np.ndarray) -> np.ndarray:
        corners = x[self._vertices, :2].astype(float)
        return corners - corners.mean(axis=1, keepdims=True)
