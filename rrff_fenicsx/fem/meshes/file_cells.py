"""A file's own nodes and cells, kept beside the mesh that was made of them.

A mesh has one type of Lagrange cell. Where the file has others, results go back on the file's.
"""

from __future__ import annotations

import weakref
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from dolfinx.mesh import Mesh

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.compat import native

POLYHEDRON = 42  # VTK's number for it.


@dataclass(frozen=True, eq=False)
class FileCells:
    """The file's cells of the highest dimension, on one process.

    Attributes:
        n_nodes: Of the file, less those that no such cell uses. The others keep their order.
        nodes: For each cell of the mesh, its Lagrange nodes of ``degree`` in DOLFINx's order. The
            file's come first, and those that were added are numbered from ``n_nodes``.
        degree: 1 or 2.
        parents: For each cell of the mesh, the file's cell that it lies in.
        types: VTK's number for each of the file's cells.
        connectivity: Their nodes in VTK's order, one cell after another. A polyhedron has its
            number of faces, and then for each face its number of nodes and those nodes.
        ends: Where each cell ends in ``connectivity``.
    """

    n_nodes: int
    nodes: np.ndarray
    degree: int
    parents: np.ndarray
    types: np.ndarray
    connectivity: np.ndarray
    ends: np.ndarray

    def cell_means(self, values: np.ndarray) -> np.ndarray:
        """For each of the file's cells, the mean of the values on its pieces."""
        return _means(self.parents, np.arange(len(self.parents)), values)

    def centres(self, points: np.ndarray) -> np.ndarray:
        """For each of the file's cells, the mean of its own nodes among ``points``."""
        cells, places = np.nonzero(self.nodes < self.n_nodes)
        return _means(self.parents[cells], self.nodes[cells, places], points)

    def check(self, n_cells: int, width: int) -> None:
        """Raise unless this can describe a mesh of so many cells, with ``width`` nodes each."""
        sizes = np.diff(self.ends, prepend=0)
        if not (
            (self.nodes.shape, self.parents.shape) == ((n_cells, width), (n_cells,))
            and self.nodes.min() == 0 < self.n_nodes <= len(np.unique(self.nodes))
            and np.array_equal(np.unique(self.parents), np.arange(len(self.types)))
            and sizes.shape == self.types.shape
            and sizes.min() > 0
            and self.ends[-1] == len(self.connectivity)
        ):
            raise InputError("The record of the file's own cells does not fit the mesh.")


def _means(groups: np.ndarray, members: np.ndarray, values: np.ndarray) -> np.ndarray:
    shape = groups.max() + 1, len(values)
    within = sp.csr_array((np.ones(len(groups), dtype=bool), (groups, members)), shape=shape)
    # Taken about one member, so that equal values give that value to the last digit.
    one, counts = values[within.indices[within.indptr[:-1]]], np.diff(within.indptr)
    gaps = values[within.indices] - one.repeat(counts, axis=0)
    return one + np.add.reduceat(gaps, within.indptr[:-1]) / counts[:, None].astype(gaps.dtype)


# By topology, which a mesh shares with its moved copies.
_KEPT: dict[int, FileCells] = {}


def keep_file_cells(mesh: Mesh, cells: FileCells) -> None:
    """On rank 0, remember ``cells`` for as long as the mesh lives."""
    key = id(native(mesh.topology))
    _KEPT[key] = cells
    weakref.finalize(mesh.topology, _KEPT.pop, key, None)


def file_cells_of(mesh: Mesh) -> FileCells | None:
    """On rank 0, the cells of the file that the mesh was made of, if they are not the mesh's."""
    return _KEPT.get(id(native(mesh.topology)))
