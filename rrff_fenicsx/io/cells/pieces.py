"""Joins the pieces of one dataset: the partitions of a parallel run, or bodies that touch."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays, check_mesh, label_entities
from rrff_fenicsx.io.cells.blocks import CellBlock, cell_numbers, stacked
from rrff_fenicsx.io.cells.meshing import (
    as_file_cells,
    highest,
    mesh_of_blocks,
    require_known_points,
)
from rrff_fenicsx.io.cells.shapes import SHAPES

_COINCIDENT = 1e-4  # Of the shortest edge: well above rounding, and far below any other node.
_JUMP = 1e-12  # Of the largest value. Leaving pieces apart loses nothing, so any doubt is a jump.


@dataclass(eq=False)
class Piece:
    """Points and cells that are numbered on their own.

    Attributes:
        n_cells: The rows that its cell data has.
        ghost_points: Which points are copies of another piece's, if the file says so.
        ghost_cells: Likewise.
        point_ids: Numbers that a point has in all pieces, if the file has any.
    """

    points: np.ndarray
    blocks: list[CellBlock]
    n_cells: int
    ghost_points: np.ndarray | None = None
    ghost_cells: np.ndarray | None = None
    point_ids: np.ndarray | None = None


class Joined(NamedTuple):
    """A mesh, and where its values are in the data of all pieces, put one after another.

    Attributes:
        point_rows: If each cell has values of its own at shared nodes, their rows. Otherwise a
            node's row is its number.
        cell_rows: For each of the file's cells that the mesh holds.
    """

    mesh: MeshArrays
    point_rows: np.ndarray | None
    cell_rows: np.ndarray


class Grid:
    """The pieces of one dataset. A seam is where two of them have a node of their own in one place.

    Args:
        cellwise: Cells that share no node at all stand for a discontinuous field on one mesh.
    """

    def __init__(self, pieces: list[Piece], path: Path, *, cellwise: bool = False) -> None:
        self._path, self._joined = path, dict[bool, Joined]()
        self._points, self._blocks = _side_by_side(pieces, path)
        top = highest(self._blocks, path)
        self._broken = cellwise and sum(len(b.nodes) for b in top) > len(pieces) and _unshared(top)
        self._twins = self._seams = self._overlaps = np.empty((2, 0), dtype=np.int64)
        self._cracked = False
        if self._broken or len(pieces) > 1:
            self._find_twins(pieces, _COINCIDENT * _shortest_edge(self._points, top))
            ghosts = np.concatenate([_flags(p.ghost_cells, p.n_cells) for p in pieces])
            self._drop_copies(ghosts)

    @property
    def has_seams(self) -> bool:
        return bool(self._seams.size) and not self._cracked

    def jumps(self, point_values: np.ndarray) -> bool:
        """Whether the values differ across a seam."""
        return self.has_seams and _differ(point_values, self._seams)

    def require_one_value_a_cell(self, cell_values: np.ndarray) -> None:
        if _differ(cell_values, self._overlaps):
            raise self._overlap()

    def joined(self, *, apart: bool = False) -> Joined:
        """The mesh, with the nodes on its seams joined or left apart."""
        if apart and self._overlaps.size:
            raise self._overlap()
        if apart not in self._joined:
            self._joined[apart] = self._apart() if apart or self._cracked else self._welded()
        return self._joined[apart]

    def _overlap(self) -> InputError:
        return InputError(
            f"The parts or blocks of {self._path} overlap, and have different values on the same "
            "cells. Save them apart, or give each its own time."
        )

    def _apart(self) -> Joined:
        return self._of_blocks(self._blocks)

    def _of_blocks(self, blocks: list[CellBlock]) -> Joined:
        rows = np.sort(cell_numbers(highest(blocks, self._path)))
        return Joined(mesh_of_blocks(self._points, blocks, self._path), None, rows)

    def _welded(self) -> Joined:
        if self._broken:
            own = self._apart()
            if own.mesh.file_cells is not None:  # Cells that were split or completed stay apart.
                return own
            mesh = self._of_blocks(self._renumbered()).mesh
            mesh = replace(mesh, file_cells=as_file_cells(own.mesh))
            return Joined(mesh, own.mesh.cells, own.cell_rows)
        try:
            joined = self._of_blocks(self._renumbered())
            if self.has_seams and joined.mesh.degree > 1:
                check_mesh(joined.mesh)
        except InputError:
            if not self.has_seams:
                raise
            return self._apart()  # Bodies whose meshes do not match where they touch.
        return joined

    def _renumbered(self) -> list[CellBlock]:
        """The blocks, with one node of each set of twins."""
        kept = np.arange(len(self._points))
        kept[self._twins[0]] = self._twins[1]
        return [block._replace(nodes=kept[block.nodes]) for block in self._blocks]

    def _find_twins(self, pieces: list[Piece], tolerance: float) -> None:
        """Pair each node with the first that coincides with it. Ghosts come last."""
        ghosts = np.concatenate([_flags(piece.ghost_points, len(piece.points)) for piece in pieces])
        dims = np.full(len(ghosts), -1)
        for block in sorted(self._blocks, key=lambda block: block.dim):
            dims[block.nodes] = block.dim
        # A patch of the boundary that is a piece of its own takes the nodes of the cells.
        in_cells = dims == dims.max()
        ghosts |= ~in_cells
        nodes = np.lexsort([ghosts, ~in_cells])
        nodes = nodes[dims[nodes] >= 0]
        pairs = KDTree(self._points[nodes]).query_pairs(tolerance, output_type="ndarray")
        if not self._broken:
            ids = [piece.point_ids for piece in pieces if piece.point_ids is not None]
            if len(ids) == len(pieces):
                pairs = pairs[np.equal(*np.concatenate(ids)[nodes[pairs.T]])]
            owners = np.repeat(np.arange(len(pieces)), [len(piece.points) for piece in pieces])
            within = np.equal(*owners[nodes[pairs.T]])
            # A piece's own double nodes are a crack. Nothing says which face another piece meets.
            own = in_cells[nodes[pairs[:, 1]]]
            self._cracked = bool(np.isin(pairs[within & own], pairs[~within & own]).any())
            pairs = pairs[~within]
        first = np.arange(len(nodes))
        np.minimum.at(first, pairs[:, 1], pairs[:, 0])
        self._twins = np.array([nodes, nodes[first]])[:, first != np.arange(len(nodes))]
        if not self._broken:
            self._seams = self._twins[:, ~ghosts[self._twins[0]]]

    def _drop_copies(self, ghosts: np.ndarray) -> None:
        """Keep one of the cells that lie in one place. Ghosts give way."""
        tdim = max(block.dim for block in self._blocks)
        for i, block in enumerate(self._renumbered()):
            if block.dim == tdim:
                numbers = cell_numbers([block])
                order = np.argsort(ghosts[numbers], kind="stable")
                labels = label_entities(block.nodes[order])
                first = order[np.unique(labels, return_index=True)[1]]
                copies = (first[labels] != order) & ~ghosts[numbers[order]]
                pairs = numbers[np.array([order, first[labels]])[:, copies]]
                self._overlaps = np.hstack([self._overlaps, pairs])
                self._blocks[i] = self._blocks[i].only(np.sort(first))


def _side_by_side(pieces: list[Piece], path: Path) -> tuple[np.ndarray, list[CellBlock]]:
    blocks, n_points, n_cells = [], 0, 0
    for piece in pieces:
        for block in stacked(piece.blocks):
            require_known_points(block.nodes, piece.points, path)
            numbers = cell_numbers([block]) + n_cells
            blocks.append(block._replace(nodes=block.nodes + n_points, numbers=numbers))
        n_points, n_cells = n_points + len(piece.points), n_cells + piece.n_cells
    gdim = max((piece.points.shape[1] for piece in pieces), default=1)
    padded = [np.pad(piece.points, [(0, 0), (0, gdim - piece.points.shape[1])]) for piece in pieces]
    points = np.vstack([np.empty((0, gdim)), *padded])
    if not np.isfinite(points).all():
        raise InputError(f"{path} has points that are NaN or infinite.")
    return points, stacked(blocks)


def _flags(given: np.ndarray | None, count: int) -> np.ndarray:
    return np.zeros(count, dtype=bool) if given is None else given


def _unshared(blocks: list[CellBlock]) -> bool:
    return np.bincount(np.concatenate([block.nodes.ravel() for block in blocks])).max() == 1


def _shortest_edge(points: np.ndarray, blocks: list[CellBlock]) -> float:
    shortest = np.ptp(points, axis=0).max()
    for block in blocks:
        for a, b in SHAPES[block.name].edges or [(i, i + 1) for i in range(block.kind[1] - 1)]:
            lengths = np.linalg.norm(points[block.nodes[:, a]] - points[block.nodes[:, b]], axis=1)
            shortest = lengths.min(where=lengths > 0, initial=shortest)
    return float(shortest)


def _differ(values: np.ndarray, pairs: np.ndarray) -> bool:
    if not pairs.size:
        return False
    sizes = np.abs(values.astype(np.result_type(values, float)))
    tolerance = _JUMP * sizes.max(axis=0, where=np.isfinite(sizes), initial=0)
    return not np.isclose(values[pairs[0]], values[pairs[1]], 0, tolerance, equal_nan=True).all()
