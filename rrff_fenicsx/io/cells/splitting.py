"""Splits cells of any shape into simplices that meet face to face, and adds the missing nodes.

A quadrilateral face is cut from its lowest vertex, so both of its cells cut it alike. A solid is
the cone from its lowest vertex over its faces (Dompierre, Labbe, Vallet and Camarero, 1999).
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from rrff_fenicsx.fem.meshes.mesh_arrays import label_entities
from rrff_fenicsx.io.cells.blocks import CellBlock
from rrff_fenicsx.io.cells.shapes import SHAPES, completion


class AddedNodes:
    """Nodes that a file lacks, as weights of its own, after which they are numbered."""

    def __init__(self, n_points: int) -> None:
        self.n_points = self.end = n_points
        self._weights = [sp.csr_array((0, n_points))]

    def add(self, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """One node for each row of ``nodes``, and its number."""
        count, width = nodes.shape
        entries = np.broadcast_to(weights, nodes.shape).ravel(), nodes.ravel()
        starts = width * np.arange(count + 1)
        self._weights.append(sp.csr_array((*entries, starts), shape=(count, self.n_points)))
        self.end += count
        return np.arange(self.end - count, self.end)

    def add_centres(self, nodes: np.ndarray) -> np.ndarray:
        return self.add(nodes, np.array(1 / nodes.shape[1]))

    def weights(self) -> sp.csr_array:
        return sp.csr_array(sp.vstack(self._weights, format="csr"))


class Pieces(NamedTuple):
    """Simplices, each with the row of the cell that it is part of."""

    vertices: np.ndarray
    parents: np.ndarray


def simplices(block: CellBlock) -> Pieces:
    """The pieces of cells of a fixed shape. They need no new vertex."""
    if block.vertices.shape[1] == block.dim + 1:
        return _without_flat(block.vertices[:, None])
    triangles = np.hstack([_halves(face) for face in block.faces()])
    if block.dim == 2:
        return _without_flat(triangles)
    return _without_flat(_cone(block.vertices.min(axis=1), triangles))


def split(blocks: list[CellBlock], added: AddedNodes) -> list[Pieces]:
    """The pieces of each block.

    Polygons and polyhedra often have vertices in line, so they are split from their centres.
    """
    centres = _face_centres(blocks, added)
    pieces = []
    for i, block in enumerate(blocks):
        if SHAPES[block.name].n_vertices:
            pieces.append(simplices(block))
            continue
        fans = [
            _cone(centres[i, j], np.stack([face, np.roll(face, -1, axis=1)], axis=2))
            if (i, j) in centres
            else _halves(face)
            for j, face in enumerate(block.faces())
        ]
        own = np.hstack(fans)
        own = own if block.dim == 2 else _cone(added.add_centres(block.nodes), own)
        pieces.append(_without_flat(own))
    return pieces


def _face_centres(blocks: list[CellBlock], added: AddedNodes) -> dict[tuple[int, int], np.ndarray]:
    """By block and face, the centres of faces of five vertices or more. Neighbours share one."""
    by_size: dict[int, dict[tuple[int, int], np.ndarray]] = {}
    for i, block in enumerate(blocks):
        for j, face in enumerate([] if SHAPES[block.name].n_vertices else block.faces()):
            if face.shape[1] > 4:
                by_size.setdefault(face.shape[1], {})[i, j] = face
    centres: dict[tuple[int, int], np.ndarray] = {}
    for faces in by_size.values():
        rows = np.vstack(list(faces.values()))
        _, first, labels = np.unique(label_entities(rows), return_index=True, return_inverse=True)
        ends = np.cumsum([len(face) for face in faces.values()])[:-1]
        centres |= zip(faces, np.split(added.add_centres(rows[first])[labels], ends), strict=True)
    return centres


def _halves(face: np.ndarray) -> np.ndarray:
    """The one or two triangles of each face, turning as it does: shape ``(n, count, 3)``."""
    if face.shape[1] == 3:
        return face[:, None]
    turned = np.take_along_axis(face, (face.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    return turned[:, [[0, 1, 2], [0, 2, 3]]]


def _cone(apexes: np.ndarray, bases: np.ndarray) -> np.ndarray:
    return np.concatenate([np.repeat(apexes[:, None, None], bases.shape[1], axis=1), bases], axis=2)


def _without_flat(pieces: np.ndarray) -> Pieces:
    """Drop those that repeat a vertex: over a face at the apex, or of a collapsed cell."""
    solid = np.ones(pieces.shape[:2], dtype=bool)
    for a, b in itertools.combinations(range(pieces.shape[2]), 2):
        solid &= pieces[..., a] != pieces[..., b]
    return Pieces(pieces[solid], np.nonzero(solid)[0])


def second_order(
    name: str, vertices: np.ndarray, blocks: list[CellBlock], added: AddedNodes
) -> np.ndarray:
    """All nodes of complete second-order cells, which are the cells of ``blocks`` or their pieces.

    Each node lies halfway between two vertices, and is known by those. It is the file's own if
    any cell has one there.
    """
    entities = SHAPES[name].nodes[vertices.shape[1] :]
    keys = np.stack([_keys(vertices, entity, added.n_points).min(axis=0) for entity in entities], 1)
    wanted, inverse = np.unique(keys.ravel(), return_inverse=True)
    found = np.full(len(wanted), -1)
    offers = [
        (np.count_nonzero(weights), i, entity, weights)
        for i, block in enumerate(blocks)
        for entity, weights in zip(
            SHAPES[block.name].nodes, completion(block.name, block.nodes.shape[1]), strict=True
        )
        if len(entity) > 1
    ]
    for count, i, entity, weights in sorted(offers, key=lambda offer: offer[0]):
        nodes, used = blocks[i].nodes, np.flatnonzero(weights)
        for own in _keys(nodes, entity, added.n_points):
            places = np.minimum(np.searchsorted(wanted, own), len(wanted) - 1)
            cells = np.flatnonzero((wanted[places] == own) & (found[places] < 0))
            places, first = np.unique(places[cells], return_index=True)
            sources = nodes[cells[first, None], used]
            found[places] = sources[:, 0] if count == 1 else added.add(sources, weights[used])
    return np.hstack([vertices, found[inverse].reshape(keys.shape)])


def _keys(nodes: np.ndarray, entity: tuple[int, ...], n_points: int) -> np.ndarray:
    """One number for each diagonal of an edge, a quadrilateral or a hexahedron, in each cell."""
    half = len(entity) // 2
    opposite = (6, 7, 4, 5) if half == 4 else entity[half:]
    one, other = nodes[:, entity[:half]].T, nodes[:, opposite].T
    return np.minimum(one, other) * n_points + np.maximum(one, other)
