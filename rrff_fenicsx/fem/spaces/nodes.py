"""The nodes of a Lagrange or DG space: their order, their volumes and their mass matrix."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx import fem, la
from scipy.spatial import KDTree

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.compat import cell_nodes
from rrff_fenicsx.fem.meshes.placement import Placement
from rrff_fenicsx.fem.spaces.elements import Element
from rrff_fenicsx.parallel.collective import shared_errors, sum_over_ranks

# No round number, so that no two anchors meet by symmetry.
_PULL = 0.2371


class Nodes:
    """The owned nodes of a scalar element on a mesh. All calls are collective.

    A node's anchor is its position, pulled part of the way to the mean centre of its cells. Anchors
    are distinct even where nodes coincide, and no partition or renumbering moves them. They define
    the order in files, and they identify a space. All this holds for the mesh at ``placement``.
    """

    def __init__(self, placement: Placement, element: Element) -> None:
        self._placement, mesh = placement, placement.mesh
        self.space, self.comm = fem.functionspace(mesh, element), mesh.comm
        index_map, gdim = self.space.dofmap.index_map, mesh.geometry.dim
        self.count, self.total = index_map.size_local, index_map.size_global
        with placement.restored():
            self.points = self.space.tabulate_dof_coordinates()[: self.count, :gdim].astype(float)

        n_cells = mesh.topology.index_map(mesh.topology.dim).size_local
        cells = cell_nodes(mesh)[:n_cells]
        centres = np.ones((n_cells, gdim + 1))
        for axis in range(gdim):
            centres[:, axis] = placement.x[cells, axis].mean(axis=1, dtype=float)
        sums = la.vector(index_map, gdim + 1, dtype=np.float64)
        table = sums.array.reshape(-1, gdim + 1)
        for nodes in self.space.dofmap.list[:n_cells].T:
            for axis in range(gdim + 1):
                table[:, axis] += np.bincount(nodes, centres[:, axis], len(table))
        sums.scatter_reverse(la.InsertMode.add)
        means = table[: self.count, :gdim] / table[: self.count, gdim:]
        self.anchors = self.points + _PULL * (means - self.points)

    @cached_property
    def ids(self) -> np.ndarray:
        """Each node's place when all anchors are sorted by x, then y, then z."""
        return self._number(_sorted_places)

    def sorted_anchors(self) -> np.ndarray | None:
        """All anchors in the order of ``ids``, on rank 0."""
        parts = self.comm.gather((self.ids, self.anchors))
        if parts is None:
            return None
        anchors = np.empty((self.total, self.anchors.shape[1]))
        for ids, part in parts:
            anchors[ids] = part
        return anchors

    def places_in(self, anchors: np.ndarray | None) -> np.ndarray:
        """Each node's row in rank 0's ``anchors``, which must be those of the same mesh."""
        return self._number(lambda own: _matched_places(own, anchors))

    @cached_property
    def mass(self) -> sp.csr_array:
        """The owned rows of the mass matrix, with global column indices."""
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        return owned_rows(ufl.inner(u, v) * ufl.dx, self._placement)

    @cached_property
    def stiffness(self) -> sp.csr_array:
        """Likewise for the gradient, which is taken cell by cell."""
        if self.space.ufl_element().embedded_superdegree == 0:
            return sp.csr_array((self.count, self.total))
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        return owned_rows(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, self._placement)

    @cached_property
    def volumes(self) -> np.ndarray:
        """The mass matrix's diagonal, scaled to the domain's volume. Row sums can be negative."""
        diagonal = self.mass.diagonal(self.space.dofmap.index_map.local_range[0])[: self.count]
        volume, trace = sum_over_ranks(self.comm, np.array([self.mass.sum(), diagonal.sum()]))
        return diagonal * (volume / trace)

    def _number(self, places_of: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        parts = self.comm.gather(self.anchors)
        with shared_errors(self.comm):
            if parts is not None:
                ends = np.cumsum([len(part) for part in parts])
                parts = np.split(places_of(np.vstack(parts)), ends[:-1])
        return self.comm.scatter(parts)


def owned_rows(form: ufl.Form, placement: Placement) -> sp.csr_array:
    """This rank's rows of a real matrix, with global columns, in double precision. Collective."""
    compiled = fem.form(form, dtype=placement.x.dtype)
    with placement.restored():
        matrix = fem.assemble_matrix(compiled)
    matrix.scatter_reverse()
    rows, columns, block = matrix.index_map(0), matrix.index_map(1), matrix.block_size[0]
    starts = matrix.indptr[: rows.size_local + 1].copy()
    indices = columns.local_to_global(matrix.indices[: starts[-1]].astype(np.int32))
    values = matrix.data.reshape(-1, block, block)[: starts[-1]].astype(float)
    shape = rows.size_local * block, columns.size_global * block
    result = sp.bsr_array((values, indices, starts), shape=shape, blocksize=(block, block)).tocsr()
    # SciPy would otherwise sort them later, in place, under the matrices that share these values.
    result.sum_duplicates()
    return result


def _sorted_places(anchors: np.ndarray) -> np.ndarray:
    # Rounded, so that anchors on one grid line tie however their last digits fell.
    size = np.ptp(anchors, axis=0).max() or 1.0
    keys = np.floor((anchors - anchors.min(axis=0)) / size * 2**24 + _PULL)
    return np.argsort(np.lexsort([*anchors.T[::-1], *keys.T[::-1]]))


def _matched_places(own: np.ndarray, stored: np.ndarray | None) -> np.ndarray:
    assert stored is not None
    if len(own) != len(stored):
        raise InputError(f"it has {len(own)} nodes, where the file has {len(stored)}")
    gdim = max(own.shape[1], stored.shape[1])
    own, stored = (np.pad(x, [(0, 0), (0, gdim - x.shape[1])]) for x in (own, stored))
    distances, places = KDTree(stored).query(own, 2)
    # Coordinates that were stored as short text or in single precision still match.
    moved = distances[:, 0] > 1e-3 * np.minimum(distances[:, 1], np.ptp(stored) or 1.0)
    if moved.any() or len(np.unique(places[:, 0])) < len(own):
        raise InputError(
            f"its geometry differs from the file's at {max(moved.sum(), 1)} of {len(own)} nodes"
        )
    return places[:, 0]
