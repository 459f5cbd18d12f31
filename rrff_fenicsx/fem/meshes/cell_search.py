"""Finds, among one rank's cells, the one that holds a point or comes nearest to it.

DOLFINx's collision tests take a curved cell for the hull of its nodes, and return any one of the
cells that meet at a point. Here its trees propose cells, and the geometry map decides.
"""

from typing import NamedTuple

import basix
import numpy as np
from dolfinx import geometry
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from rrff_fenicsx.fem.compat import cell_nodes, coordinate_maps

_BLOCK = 4096
_NEWTON_STEPS = 20
_NEIGHBOURS = 6


class Matches(NamedTuple):
    """For each point: a cell, where in it to evaluate, and a cost that is infinite for no cell."""

    cells: np.ndarray
    points: np.ndarray
    costs: np.ndarray


class CellSearch:
    """Searches the cells that this rank owns. Nothing here communicates.

    Args:
        mesh: The mesh.
        reach: A point this close to a cell counts as inside it.
    """

    def __init__(self, mesh: Mesh, reach: float) -> None:
        self._mesh, self._reach, self._tdim = mesh, reach, mesh.topology.dim
        self._cells = np.arange(mesh.topology.index_map(self._tdim).size_local, dtype=np.int32)
        self._x = mesh.geometry.x.astype(np.float64)
        self._nodes = cell_nodes(mesh)[: len(self._cells)]
        cell, cmap = mesh.basix_cell(), coordinate_maps(mesh)[0]
        variant = basix.LagrangeVariant(cmap.variant)
        self._element = basix.create_element(basix.ElementFamily.P, cell, cmap.degree, variant)
        self._corners, self._topology = basix.geometry(cell), basix.topology(cell)
        self._simplex = len(self._corners) == self._tdim + 1
        self._affine = self._simplex and cmap.degree == 1
        self._tree = geometry.bb_tree(mesh, self._tdim, padding=reach, entities=self._cells)

    def containing(self, points: np.ndarray, leanings: np.ndarray) -> Matches:
        """The cell around each point. On a border, the one that the point leans into."""
        matches = _no_matches(points)
        for start in range(0, len(points) if len(self._cells) else 0, _BLOCK):
            block = points[start : start + _BLOCK].astype(self._mesh.geometry.x.dtype)
            boxes = geometry.compute_collisions_points(self._tree, block)
            if not len(cells := boxes.array):
                continue
            rows = start + np.repeat(np.arange(len(block)), np.diff(boxes.offsets))
            X = self._pull_back(cells, points[rows], self._corners)
            x, jacobians = self._push_forward(cells, self._clamp(X))
            inside = np.linalg.norm(x - points[rows], axis=1) <= self._reach
            rows, cells = rows[inside], cells[inside]
            leaned = X[inside] + _least_squares(jacobians[inside], leanings[rows])
            _keep_cheapest(matches, rows, Matches(cells, x[inside], -self._depth(leaned)))
        return matches

    def nearest(self, points: np.ndarray) -> Matches:
        """The nearest point of these cells to each point, with the distance as its cost."""
        matches = _no_matches(points)
        if not len(self._cells) or not len(points):
            return matches
        mesh = self._mesh
        midpoints = geometry.create_midpoint_tree(mesh, self._tdim, self._cells)
        closest = geometry.compute_closest_entity(
            self._tree, midpoints, mesh, points.astype(mesh.geometry.x.dtype)
        )
        candidates = [closest]
        if not self._affine:
            ranks = np.arange(min(_NEIGHBOURS, len(self._cells))) + 1
            candidates += list(KDTree(self._x[self._nodes].mean(axis=1)).query(points, ranks)[1].T)
        rows = np.arange(len(points))
        # The nearest point is the unconstrained optimum on the cell, a face, an edge or a vertex.
        for cells in candidates:
            for entity in (entity for entities in self._topology for entity in entities):
                X = self._clamp(self._pull_back(cells, points, self._corners[entity]))
                x, _ = self._push_forward(cells, X)
                _keep_cheapest(matches, rows, Matches(cells, x, np.linalg.norm(x - points, axis=1)))
        return matches

    def reference_points(self, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Where points that lie in these cells are in the reference cell."""
        return self._clamp(self._pull_back(cells, points, self._corners)).astype(points.dtype)

    def _pull_back(self, cells: np.ndarray, points: np.ndarray, corners: np.ndarray) -> np.ndarray:
        """Gauss-Newton for the reference point, in the span of ``corners``, nearest each point."""
        X = np.tile(corners.mean(axis=0), (len(cells), 1))
        if len(corners) == 1:
            return X
        _, sizes, directions = np.linalg.svd(corners[1:] - corners[0], full_matrices=False)
        span = directions[sizes > 1e-8].T
        active = np.arange(len(cells))
        for _ in range(1 if self._affine else _NEWTON_STEPS):
            x, jacobians = self._push_forward(cells[active], X[active])
            moved = X[active] + _least_squares(jacobians @ span, points[active] - x) @ span.T
            if not self._affine:
                moved = moved.clip(-0.25, 1.25)  # Far outside, the map may fold over.
            steps = np.abs(moved - X[active]).max(axis=1)
            X[active] = moved
            if not len(active := active[steps > 1e-9]):
                break
        return X

    def _push_forward(self, cells: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = self._element.tabulate(1, np.ascontiguousarray(X))[..., 0].transpose(1, 0, 2)
        mapped = table @ self._x[self._nodes[cells]]
        return mapped[:, 0], mapped[:, 1:].transpose(0, 2, 1)

    def _clamp(self, X: np.ndarray) -> np.ndarray:
        X = np.maximum(X, 0)
        return X / np.maximum(X.sum(axis=1, keepdims=True) if self._simplex else X, 1)

    def _depth(self, X: np.ndarray) -> np.ndarray:
        farthest = X.sum(axis=1) if self._simplex else X.max(axis=1)
        return np.minimum(X.min(axis=1), 1 - farthest)


def _no_matches(points: np.ndarray) -> Matches:
    count = len(points)
    return Matches(np.full(count, -1, dtype=np.int32), points.copy(), np.full(count, np.inf))


def _keep_cheapest(matches: Matches, rows: np.ndarray, offers: Matches) -> None:
    order = np.lexsort((offers.costs, rows))
    best = order[np.unique(rows[order], return_index=True)[1]]
    best = best[offers.costs[best] < matches.costs[rows[best]]]
    for kept, offered in zip(matches, offers, strict=True):
        kept[rows[best]] = offered[best]


def _least_squares(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    transposed = matrices.transpose(0, 2, 1)
    try:
        return np.linalg.solve(transposed @ matrices, transposed @ vectors[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(matrices) @ vectors[..., None])[..., 0]
