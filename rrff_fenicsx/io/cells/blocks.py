"""Blocks of cells of one kind, and the way between those and VTK's flat lists of cells."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.file_cells import POLYHEDRON
from rrff_fenicsx.io.cells.shapes import POLYGON, SHAPES, VTK_CELLS, VTK_TYPES

_ANY_ORDER = {35: "interval", 68: "interval", 69: "triangle", 70: "quadrilateral"}
_ANY_ORDER |= {71: "tetrahedron", 72: "hexahedron", 73: "prism", 74: "pyramid"}
_AXIS_ALIGNED = {8: ("quadrilateral", [0, 1, 3, 2]), 11: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6])}
_CHAINS = {2: "point", 4: "interval", 6: "triangle"}
_UNREAD = {
    15: "pentagonal prisms",
    16: "hexagonal prisms",
    30: "6-node quadrilaterals",
    31: "12-node wedges",
    33: "24-node hexahedra",
    34: "7-node triangles",
    36: "quadratic polygons",
    37: "19-node pyramids",
    **dict.fromkeys(range(75, 82), "Bezier cells"),
}
UNMARKED = -(2**31)
TETRAHEDRALIZE = "Apply ParaView's Tetrahedralize filter, and save it as .vtu."


class CellBlock(NamedTuple):
    """Cells of one shape and size.

    Attributes:
        name: A key of ``SHAPES``.
        nodes: A row a cell, in VTK's order. A polyhedron lists the nodes of one face after another.
        markers: For each cell, if they have any. Some may be ``UNMARKED``.
        numbers: Each cell's place in the file. By default the blocks follow each other.
        face_sizes: Of polyhedra.
    """

    name: str
    nodes: np.ndarray
    markers: np.ndarray | None = None
    numbers: np.ndarray | None = None
    face_sizes: tuple[int, ...] = ()

    @property
    def dim(self) -> int:
        return SHAPES[self.name].dim

    @property
    def vertices(self) -> np.ndarray:
        return self.nodes[:, : SHAPES[self.name].n_vertices or None]

    @property
    def kind(self) -> tuple[str, int, tuple[int, ...]]:
        """Equal for blocks that can be stacked."""
        return self.name, self.nodes.shape[1], self.face_sizes

    def faces(self) -> list[np.ndarray]:
        """The vertices around each face. A plane cell is its own face."""
        if self.name in ("polygon", "polyhedron"):
            return np.hsplit(self.nodes, np.cumsum(self.face_sizes[:-1], dtype=int))
        return [self.nodes[:, face] for face in SHAPES[self.name].faces]

    def only(self, rows: np.ndarray) -> CellBlock:
        markers, numbers = (a if a is None else a[rows] for a in (self.markers, self.numbers))
        return self._replace(nodes=self.nodes[rows], markers=markers, numbers=numbers)


def stacked(blocks: list[CellBlock]) -> list[CellBlock]:
    """One block of each kind that has cells, with markers and numbers, in the order of those."""
    kinds: dict[tuple[str, int, tuple[int, ...]], list[tuple[np.ndarray, ...]]] = {}
    start = 0
    for block in blocks:
        if count := len(block.nodes):
            markers = np.full(count, UNMARKED) if block.markers is None else block.markers
            numbers = start + np.arange(count) if block.numbers is None else block.numbers
            kinds.setdefault(block.kind, []).append((block.nodes, markers, numbers))
            start += count
    result = []
    for (name, _, face_sizes), parts in kinds.items():
        nodes, markers, numbers = (
            np.concatenate([array.astype(np.int64, copy=False) for array in arrays])
            for arrays in zip(*parts, strict=True)
        )
        block = CellBlock(name, nodes, markers, numbers, face_sizes)
        result.append(block.only(np.argsort(numbers, kind="stable")))
    return result


def cell_numbers(blocks: list[CellBlock]) -> np.ndarray:
    """Those of stacked blocks, one after another."""
    return np.concatenate([block.numbers for block in blocks if block.numbers is not None])


def blocks_of_list(
    types: np.ndarray, connectivity: np.ndarray, ends: np.ndarray, path: Path
) -> list[CellBlock]:
    """The blocks of a list of cells as ``FileCells`` describes it, numbered by their places."""
    types, connectivity, ends = (a.astype(np.int64).ravel() for a in (types, connectivity, ends))
    sizes = np.diff(ends, prepend=0)
    if len(types) != len(ends) or sizes.min(initial=0) < 0 or sizes.sum() != len(connectivity):
        raise InputError(f"{path} is damaged: the sizes of its cells do not fit their nodes.")
    starts, blocks = ends - sizes, []
    for code in np.unique(types[types != 0]).tolist():  # Type 0 is an empty cell.
        of_type = np.flatnonzero(types == code)
        if code == POLYHEDRON:
            streams = (connectivity[starts[i] : ends[i]].tolist() for i in of_type)
            blocks += _polyhedra(of_type, streams, path)
            continue
        for size in np.unique(sizes[of_type]).tolist():
            numbers = of_type[sizes[of_type] == size]
            nodes = connectivity[starts[numbers, None] + np.arange(size)]
            blocks.append(_block(code, nodes, numbers, path))
    return blocks


def _block(code: int, nodes: np.ndarray, numbers: np.ndarray, path: Path) -> CellBlock:
    width = nodes.shape[1]
    if code in _CHAINS and width >= (size := SHAPES[_CHAINS[code]].n_vertices):
        links = np.lib.stride_tricks.sliding_window_view(nodes, size, axis=1)
        return CellBlock(
            _CHAINS[code], links.reshape(-1, size), None, numbers.repeat(width - size + 1)
        )
    if code in _AXIS_ALIGNED and width == len(order := _AXIS_ALIGNED[code][1]):
        return CellBlock(_AXIS_ALIGNED[code][0], nodes[:, order], None, numbers)
    if code == POLYGON and width >= 3:
        name = {3: "triangle", 4: "quadrilateral"}.get(width, "polygon")
        return CellBlock(name, nodes, None, numbers)
    if code in _ANY_ORDER:
        return CellBlock(_ANY_ORDER[code], nodes, None, numbers)
    if code in VTK_CELLS and width == VTK_CELLS[code][1]:
        return CellBlock(VTK_CELLS[code][0], nodes, None, numbers)
    if code in (*VTK_CELLS, *_CHAINS, *_AXIS_ALIGNED, POLYGON):
        raise InputError(f"{path} is damaged: a cell of VTK type {code} has {width} nodes.")
    what = _UNREAD.get(code, f"cells of VTK type {code}")
    raise InputError(f"{path} has {what}, which are not read. {TETRAHEDRALIZE}")


def _polyhedra(numbers: np.ndarray, streams: Iterator[list[int]], path: Path) -> list[CellBlock]:
    kinds: dict[tuple[int, ...], list[list[int]]] = {}
    for number, stream in zip(numbers.tolist(), streams, strict=True):
        faces, end = [], 1
        while end < len(stream) and stream[end] >= 3:
            faces.append(stream[end + 1 : (end := end + 1 + stream[end])])
        if end != len(stream) or not 4 <= len(faces) == stream[0]:
            raise InputError(f"{path} is damaged: cell {number} is no list of faces.")
        faces.sort(key=len)
        row = [number, *(node for face in faces for node in face)]
        kinds.setdefault(tuple(map(len, faces)), []).append(row)
    tables = {sizes: np.array(rows) for sizes, rows in kinds.items()}
    return [CellBlock("polyhedron", t[:, 1:], None, t[:, 0], sizes) for sizes, t in tables.items()]


def list_of_blocks(blocks: list[CellBlock]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The types, connectivity and ends of stacked blocks of first or second order."""
    places = np.argsort(np.argsort(cell_numbers(blocks), kind="stable"))
    own_places = np.split(places, np.cumsum([len(block.nodes) for block in blocks[:-1]], dtype=int))
    types, sizes = np.empty(len(places), np.uint8), np.empty(len(places), np.int64)
    listed = [_as_listed(block) for block in blocks]
    for own, (code, rows) in zip(own_places, listed, strict=True):
        types[own], sizes[own] = code, rows.shape[1]
    ends = np.cumsum(sizes)
    connectivity = np.empty(ends[-1], np.int64)
    for own, (_, rows) in zip(own_places, listed, strict=True):
        connectivity[ends[own, None] + np.arange(-rows.shape[1], 0)] = rows
    return types, connectivity, ends


def _as_listed(block: CellBlock) -> tuple[int, np.ndarray]:
    if block.name == "polygon":
        return POLYGON, block.nodes
    if block.name == "polyhedron":
        sizes = block.face_sizes
        starts = [0, 0, *np.cumsum(sizes[:-1])]
        return POLYHEDRON, np.insert(block.nodes, starts, [len(sizes), *sizes], axis=1)
    # VTK has no pyramid of 14 nodes. The last stays among the points.
    width = max(n for n in VTK_TYPES[block.name] if n <= block.nodes.shape[1])
    return VTK_TYPES[block.name][width], block.nodes[:, :width]
