"""A file order for any array that cells index, which neither partition nor geometry changes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from rrff_fenicsx.fem.compat import cell_nodes
from rrff_fenicsx.fem.compat_forms import dof_table, has_oriented_dofs, reorient
from rrff_fenicsx.parallel.collective import gather_columns


class CellOrder:
    """Values in the order in which the mesh's original cells first use them. Collective.

    The anchors of models and datasets will not do here: a live problem's mesh may have moved, and
    its coefficients may be of any element. DOFs that depend on orientation are stored cell by
    cell, as on the reference cell. A complex value is a pair of real ones.

    Args:
        mesh: The mesh.
        spaces: Those that index one array, such as views of its parts. None for the coordinates.
        dtype: The array's.

    Attributes:
        size: The length of a row in the file.
        checksum: Differs between meshes that are connected differently.
        columns: The file's columns that this rank holds.
    """

    def __init__(self, mesh: Mesh, spaces: Sequence[Any] | None, dtype: np.dtype) -> None:
        self.comm, self._dtype = mesh.comm, dtype
        if spaces is None:
            nodes = cell_nodes(mesh)
            self._tables = [(3 * nodes[:, :, None] + np.arange(3)).reshape(-1, 3 * nodes.shape[1])]
            index_map, width = mesh.geometry.index_map(), 3
        else:
            self._tables = [dof_table(space) for space in spaces]
            index_map, width = spaces[0].dofmap.index_map, spaces[0].dofmap.index_map_bs
        self._oriented = spaces if any(map(has_oriented_dofs, spaces or ())) else None
        self._table = table = np.hstack(self._tables)
        cells = mesh.topology.original_cell_index
        places = cells[:, None] * table.shape[1] + np.arange(table.shape[1])
        if self._oriented:
            names = places.ravel()
        else:
            local = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
            names = (
                index_map.local_to_global(local)[table // width] * width + table % width
            ).ravel()
        order = np.argsort(places.ravel())
        names, first, inverse = np.unique(names[order], return_index=True, return_inverse=True)
        self._first = order[first]
        self._spread = np.empty(len(order), int)
        self._spread[order] = inverse
        numbers, count = self._numbers(names, places.ravel()[self._first])
        self._owned = mesh.topology.index_map(mesh.topology.dim).size_local * table.shape[1]
        self._weights = places.ravel() % 1009 + 1
        self.checksum = self._weighted_sum(numbers[self._spread] % 1013)
        pair = 1 + (dtype.kind == "c")
        self.size, self.columns = pair * count, (pair * numbers[:, None] + np.arange(pair)).ravel()

    def places_of(self, marked: np.ndarray) -> int:
        """A checksum of where in the cells the marked entries of a local array lie."""
        return self._weighted_sum(marked[self._table.ravel()])

    def pack(self, array: np.ndarray) -> np.ndarray:
        """This rank's ``columns`` of a row, from a local array with its ghost values."""
        if not self._oriented:
            return array[self._table.ravel()[self._first]].view(float)
        parts = [array[table] for table in self._tables]
        for space, part in zip(self._oriented, parts, strict=True):
            reorient(space, part, to_reference=True)
        return np.hstack(parts).ravel()[self._first].view(float)

    def unpack(self, row: np.ndarray, array: np.ndarray) -> np.ndarray:
        """Write this rank's ``columns`` of a row into a local array, and return that."""
        values = np.ascontiguousarray(row).view(self._dtype)[self._spread]
        ends = np.cumsum([table.shape[1] for table in self._tables])[:-1]
        parts = [part.copy() for part in np.hsplit(values.reshape(self._table.shape), ends)]
        for space, part in zip(self._oriented or (), parts, strict=False):
            reorient(space, part, to_reference=False)
        for table, part in zip(self._tables, parts, strict=True):
            array[table] = part
        return array

    def gather(self, rows: np.ndarray) -> np.ndarray | None:
        """Whole rows in file order, on rank 0."""
        return gather_columns(self.comm, rows, self.columns, self.size)

    def _weighted_sum(self, by_place: np.ndarray) -> int:
        return self.comm.allreduce(int((self._weights * by_place)[: self._owned].sum()))

    def _numbers(self, names: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, int]:
        """The rank of each name by its first place on any rank, and the number of names."""
        parts, replies = self.comm.gather((names, places)), None
        if parts is not None:
            every, first = (np.concatenate(side) for side in zip(*parts, strict=True))
            unique, inverse = np.unique(every, return_inverse=True)
            earliest = np.full(len(unique), np.iinfo(np.int64).max)
            np.minimum.at(earliest, inverse, first)
            numbers = np.argsort(np.argsort(earliest))[inverse]
            ends = np.cumsum([len(own) for own, _ in parts])[:-1]
            replies = [(own, len(unique)) for own in np.split(numbers, ends)]
        return self.comm.scatter(replies)
