"""What can be seen of a mesh: its cells in 1D and 2D, and its boundary in 3D."""

from __future__ import annotations

import functools

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from rrff_fenicsx.fem.compat import cell_nodes, evaluate

_PULL_BACK_TOLERANCE = 1e-5


class Surface:
    """Faces of four corners, in Basix's order. Triangles and lines repeat their last corner.

    Arrays have shape ``(faces, 4, components)``. They are whole on rank 0, and empty on the
    others. All calls are collective, and take any mesh that shares this one's cells.
    """

    def __init__(self, mesh: Mesh) -> None:
        self._comm, dim = mesh.comm, mesh.topology.dim
        self.dim = min(dim, 2)
        faces = np.array(
            [[*f, f[-1], f[-1]][:4] for f in basix.topology(mesh.basix_cell())[self.dim]]
        )
        count = mesh.topology.index_map(dim).size_local
        self._cells = np.repeat(np.arange(count, dtype=np.int32), len(faces))
        self._nodes = cell_nodes(mesh)[:count, faces].reshape(-1, 4)
        self._seen: np.ndarray | slice = slice(None)
        if dim == 3:
            outer = unshared(self._nodes)
            self._cells, self._nodes = self._cells[outer], self._nodes[outer]
            names = np.asarray(mesh.geometry.input_global_indices)[self._nodes]
            self._seen = unshared(self._gather(names))  # Drops the faces between ranks.
        self.size = self._comm.allreduce(self._nodes.size)

    def points(self, mesh: Mesh) -> np.ndarray:
        return self._gather(mesh.geometry.x[self._nodes, : mesh.geometry.dim])

    def values(self, u: fem.Function, path: tuple[int, ...]) -> np.ndarray:
        """The sub-function that ``path`` leads to, at the corners as each face's cell has them."""
        part = functools.reduce(lambda parent, i: parent.sub(i), path, u)
        points = u.function_space.mesh.geometry.x[self._nodes.ravel()]
        values = np.zeros((0, 4, 1))
        if len(points):
            values = evaluate(part, points, self._cells.repeat(4), _PULL_BACK_TOLERANCE)
            values = values.reshape(len(self._cells), 4, -1)
        return self._gather(values)

    def _gather(self, local: np.ndarray) -> np.ndarray:
        parts = self._comm.gather(local)
        return (
            local[:0] if parts is None else np.concatenate([p for p in parts if len(p)])[self._seen]
        )


def unshared(faces: np.ndarray) -> np.ndarray:
    """The rows whose set of corners no other row has."""
    keys = np.sort(faces, axis=1)
    keys[:, 1:][keys[:, 1:] == keys[:, :-1]] = -1
    _, first, counts = np.unique(
        np.sort(keys, axis=1), axis=0, return_index=True, return_counts=True
    )
    return first[counts == 1]
