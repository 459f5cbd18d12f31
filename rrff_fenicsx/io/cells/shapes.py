"""The shapes of cells, with their nodes in VTK's order, which most formats share."""

from functools import cache
from typing import NamedTuple

import numpy as np

Entities = tuple[tuple[int, ...], ...]


class Shape(NamedTuple):
    """A cell's dimension, its number of vertices, and its edges and faces as tuples of those.

    A second-order cell has a node on each edge. A complete one also has a node in each
    quadrilateral face, and a hexahedron one in its middle. Each follow in the order given here.
    """

    dim: int
    n_vertices: int
    edges: Entities = ()
    faces: Entities = ()

    @property
    def nodes(self) -> Entities:
        """For each node of the complete second-order cell, the vertices that it lies between."""
        vertices = tuple(range(self.n_vertices))
        quadrilaterals = (face for face in self.faces if len(face) == 4)
        middle = (vertices,) if self.n_vertices == 8 else ()
        return (*((vertex,) for vertex in vertices), *self.edges, *quadrilaterals, *middle)


def _shape(dim: int, n_vertices: int, edges: str = "", faces: str = "") -> Shape:
    spelled = (tuple(tuple(map(int, word)) for word in text.split()) for text in (edges, faces))
    return Shape(dim, n_vertices, *spelled)


SHAPES = {
    "point": _shape(0, 1),
    "interval": _shape(1, 2, "01"),
    "triangle": _shape(2, 3, "01 12 20", "012"),
    "quadrilateral": _shape(2, 4, "01 12 23 30", "0123"),
    "tetrahedron": _shape(3, 4, "01 12 20 03 13 23", "013 123 203 021"),
    "pyramid": _shape(3, 5, "01 12 23 30 04 14 24 34", "0321 014 124 234 304"),
    "prism": _shape(3, 6, "01 12 20 34 45 53 03 14 25", "021 345 0143 1254 2035"),
    "hexahedron": _shape(
        3, 8, "01 12 23 30 45 56 67 74 04 15 26 37", "0473 1265 0154 3762 0321 4567"
    ),
    "polygon": _shape(2, 0),
    "polyhedron": _shape(3, 0),
}

# VTK's numbers for the cells of first and second order, by shape and number of nodes.
VTK_TYPES = {
    "point": {1: 1},
    "interval": {2: 3, 3: 21},
    "triangle": {3: 5, 6: 22},
    "quadrilateral": {4: 9, 8: 23, 9: 28},
    "tetrahedron": {4: 10, 10: 24},
    "pyramid": {5: 14, 13: 27},
    "prism": {6: 13, 15: 26, 18: 32},
    "hexahedron": {8: 12, 20: 25, 27: 29},
}
VTK_CELLS = {code: (name, n) for name, codes in VTK_TYPES.items() for n, code in codes.items()}
POLYGON = 7


def low_order(name: str, width: int) -> int | None:
    """1 or 2 for a cell of that order, whether complete or serendipity. Otherwise None."""
    shape = SHAPES[name]
    if shape.n_vertices in (0, width):
        return 1
    return 2 if width in (shape.n_vertices + len(shape.edges), len(shape.nodes)) else None


@cache
def completion(name: str, width: int) -> np.ndarray:
    """The nodes of the complete second-order cell, as weights of a cell's own ``width`` nodes.

    A missing node blends those around it (Gordon and Hall, 1973). That gives the value which a
    linear or serendipity cell's own shape functions have there.
    """
    nodes = SHAPES[name].nodes
    weights = np.eye(len(nodes), width)
    for i in range(width, len(nodes)):
        for j, inner in enumerate(nodes[:i]):
            if set(inner) < set(nodes[i]):
                share = len(inner) / len(nodes[i])  # 1/2, 1/4 and 1/8, with alternating signs.
                weights[i] += (-share if share == 1 / 4 else share) * weights[j]
    return weights
