"""Makes a mesh of one type of Lagrange cell from the blocks of a file.

Serendipity cells are completed, and cells of several shapes are split into simplices. All of the
file's nodes stay nodes of the mesh.
"""

from pathlib import Path

import basix
import dolfinx
import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.file_cells import FileCells
from rrff_fenicsx.fem.meshes.mesh_arrays import (
    CELL_TYPES,
    MeshArrays,
    Tags,
    label_entities,
    node_count,
)
from rrff_fenicsx.io.cells.blocks import (
    TETRAHEDRALIZE,
    UNMARKED,
    CellBlock,
    cell_numbers,
    list_of_blocks,
    stacked,
)
from rrff_fenicsx.io.cells.shapes import SHAPES, low_order
from rrff_fenicsx.io.cells.splitting import AddedNodes, Pieces, second_order, simplices, split

_MAX_DEGREE = 10
_VARIANTS = ("equispaced", "gll_warped")
_SIMPLICES = {1: "interval", 2: "triangle", 3: "tetrahedron"}
# A piece this much smaller than its cell's largest is flat to rounding, and has no gradient.
_FLAT = 1e-13


def mesh_of_blocks(points: np.ndarray, blocks: list[CellBlock], path: Path) -> MeshArrays:
    """The blocks of the highest dimension as cells, and the markers of all as tags."""
    blocks, points = stacked(blocks), points.astype(np.float64)
    top = highest(blocks, path)
    for block in top:
        require_known_points(block.nodes, points, path)
    if (degree := _lagrange_degree(top)) is None:
        arrays = _converted(points, top, path)
    else:
        name = top[0].name
        arrays = MeshArrays(name, degree, "unset", points, _in_dolfinx_order(name, top[0].nodes))
        if degree > 2:  # Files do not say how their nodes are spaced. DOLFINx's own are uneven.
            arrays.variant = min(_VARIANTS, key=lambda variant: bending(arrays, variant))
    _tag_cells(arrays, top)
    for dim in range(top[0].dim):
        _tag_entities(arrays, [block for block in blocks if block.dim == dim])
    return arrays


def highest(blocks: list[CellBlock], path: Path) -> list[CellBlock]:
    """The blocks of the highest dimension."""
    if (tdim := max((block.dim for block in blocks), default=0)) == 0:
        raise InputError(f"{path} has no cells. Save its points and values as a table.")
    return [block for block in blocks if block.dim == tdim]


def require_known_points(cells: np.ndarray, points: np.ndarray, path: Path) -> None:
    """Raise unless there are cells, and they refer to points that exist."""
    if not cells.size:
        raise InputError(f"{path} has no cells.")
    if cells.min() < 0 or cells.max() >= len(points):
        raise InputError(
            f"{path} is damaged: its cells refer to points {cells.min()} to {cells.max()}, but it "
            f"has points 0 to {len(points) - 1}."
        )


def vtk_order(name: str, width: int) -> np.ndarray:
    """The columns that put a Lagrange cell's nodes, given in DOLFINx's order, in VTK's."""
    return np.argsort(dolfinx.io.utils.cell_perm_vtk(dolfinx.mesh.CellType[name], width))


def _in_dolfinx_order(name: str, nodes: np.ndarray) -> np.ndarray:
    return nodes[:, np.argsort(vtk_order(name, nodes.shape[1]))]


def _lagrange_degree(top: list[CellBlock]) -> int | None:
    """The degree, if DOLFINx takes the cells as they are."""
    name, width, _ = top[0].kind
    if len(top) > 1 or name not in CELL_TYPES or _is_collapsed(top[0]):
        return None
    return next((d for d in range(1, _MAX_DEGREE + 1) if node_count(name, d) == width), None)


def _is_collapsed(block: CellBlock) -> bool:
    """Ansys writes a wedge, a pyramid or a tetrahedron as a hexahedron that repeats vertices."""
    return not np.diff(np.sort(block.vertices, axis=1), axis=1).all()


def _converted(points: np.ndarray, top: list[CellBlock], path: Path) -> MeshArrays:
    degree, added, name = _common_degree(top, path), AddedNodes(len(points)), top[0].name
    if name in CELL_TYPES and all(b.name == name and not _is_collapsed(b) for b in top):
        pieces = [Pieces(block.vertices, np.arange(len(block.nodes))) for block in top]
    else:
        name, pieces = _SIMPLICES[top[0].dim], split(top, added)
    places = np.argsort(np.argsort(cell_numbers(top), kind="stable"))
    starts = np.cumsum([0] + [len(block.nodes) for block in top])
    parents = places[np.concatenate([p.parents + i for p, i in zip(pieces, starts, strict=False)])]
    order = np.argsort(parents, kind="stable")
    cells, parents = np.vstack([own.vertices for own in pieces])[order], parents[order]
    if len(lost := np.flatnonzero(np.bincount(parents, minlength=len(places)) == 0)):
        raise InputError(f"Cell {lost[0]} of {path} uses a point twice, and has no volume.")
    if degree == 2:
        cells = second_order(name, cells, top, added)
    arrays = MeshArrays(name, degree, "unset", points, _in_dolfinx_order(name, cells))
    arrays.added = added.weights()
    arrays.points = arrays.with_added(points)
    uses = np.bincount(cells.ravel(), minlength=len(points))
    if not all(uses[block.nodes].all() for block in top):
        raise InputError(f"Neighbouring cells of {path} disagree on their shared nodes.")
    if name in _SIMPLICES.values():
        _require_sound_pieces(arrays, parents, path)
    arrays.file_cells = _file_cells(arrays, top, parents)
    return arrays


def _common_degree(top: list[CellBlock], path: Path) -> int:
    orders = {low_order(block.name, block.nodes.shape[1]) for block in top}
    any_sided = any(not SHAPES[block.name].n_vertices for block in top)
    if None in orders or (any_sided and 2 in orders):
        kinds = {
            f"{block.nodes.shape[1]}-node " * bool(SHAPES[block.name].n_vertices) + block.name
            for block in top
        }
        raise InputError(
            f"{path} has {' and '.join(sorted(kinds))} cells, which are not read"
            f"{' together' * (len(kinds) > 1)}. Mesh it at first or second order. Or: "
            f"{TETRAHEDRALIZE}"
        )
    return 2 if 2 in orders else 1


def _require_sound_pieces(arrays: MeshArrays, parents: np.ndarray, path: Path) -> None:
    """Pieces must have volume, and those of a plane cell must not fold over each other."""
    tdim, x = len(arrays.topology) - 1, np.pad(arrays.points, [(0, 0), (0, 3)])[:, :3]
    if tdim == 1 or not np.isfinite(x).all():
        return
    sides = [x[arrays.cells[:, i + 1]] - x[arrays.cells[:, 0]] for i in range(tdim)]
    normals, firsts = np.cross(*sides[:2]), np.flatnonzero(np.diff(parents, prepend=-1))
    if tdim == 3:
        sizes = np.abs(np.einsum("ij,ij->i", normals, sides[2]))
    else:
        sizes = np.einsum("ij,ij->i", normals, np.add.reduceat(normals, firsts)[parents])
    if (bad := sizes <= _FLAT * np.maximum.reduceat(sizes, firsts)[parents]).any():
        raise InputError(
            f"Cell {parents[bad.argmax()]} of {path} (counting from 0) is flat, or too concave to "
            f"split. {TETRAHEDRALIZE}"
        )


def _file_cells(arrays: MeshArrays, top: list[CellBlock], parents: np.ndarray) -> FileCells:
    used = np.zeros(len(arrays.points), dtype=bool)
    used[arrays.cells] = True
    number = np.cumsum(used) - 1
    listed = list_of_blocks([block._replace(nodes=number[block.nodes]) for block in top])
    n_nodes = int(used[: arrays.n_file_points].sum())
    return FileCells(n_nodes, number[arrays.cells], arrays.degree, parents, *listed)


def as_file_cells(arrays: MeshArrays) -> FileCells | None:
    """The mesh's present cells, to be remembered through a change. None above second order."""
    if arrays.file_cells is not None or arrays.degree > 2:
        return arrays.file_cells
    name, numbers = arrays.cell_type, np.arange(len(arrays.cells))
    nodes = arrays.cells[:, vtk_order(name, arrays.cells.shape[1])]
    return _file_cells(arrays, [CellBlock(name, nodes, None, numbers)], numbers)


def reference_nodes(cell_type: str, degree: int, variant: str) -> np.ndarray:
    """The nodes of a Lagrange cell as weights of its vertices, shape ``(nodes, vertices)``."""
    cell, family = basix.CellType[cell_type], basix.ElementFamily.P
    nodes = basix.create_element(family, cell, degree, basix.LagrangeVariant[variant]).points
    return basix.create_element(family, cell, 1).tabulate(0, nodes)[0, :, :, 0]


def bending(arrays: MeshArrays, variant: str) -> float:
    """How far the nodes are from those of straight cells, as a share of the cell's size."""
    weights = reference_nodes(arrays.cell_type, arrays.degree, variant)
    nodes = arrays.points[arrays.cells]
    gaps = np.abs(weights @ nodes[:, : weights.shape[1]] - nodes).max(axis=(1, 2))
    return float(np.sum(gaps / np.maximum(np.ptp(nodes, axis=1).max(axis=1), 1e-300)))


def entities_of(block: CellBlock, arrays: MeshArrays) -> Pieces:
    """The mesh's entities that the block's cells would be, if they lie in it."""
    width = len(arrays.topology[block.dim][0])
    if block.vertices.shape[1] == width and block.name in ("point", *CELL_TYPES):
        return Pieces(block.vertices, np.arange(len(block.nodes)))
    if width == block.dim + 1 and SHAPES[block.name].n_vertices:
        return simplices(block)
    return Pieces(np.empty((0, width), dtype=np.int64), np.arange(0))


def _tag_cells(arrays: MeshArrays, top: list[CellBlock]) -> None:
    markers = np.concatenate([block.markers for block in top if block.markers is not None])
    markers = markers[np.argsort(cell_numbers(top), kind="stable")]
    markers = markers if arrays.file_cells is None else markers[arrays.file_cells.parents]
    if (kept := markers != UNMARKED).any():
        vertices = arrays.cells[kept, : len(arrays.topology[0])]
        arrays.tags[top[0].dim] = Tags(vertices, markers[kept].astype(np.int32))


def _tag_entities(arrays: MeshArrays, blocks: list[CellBlock]) -> None:
    marked = []
    for block in blocks:
        assert block.markers is not None
        kept = block.markers != UNMARKED
        entities, parents = entities_of(block.only(kept), arrays)
        marked.append(Tags(entities, block.markers[kept][parents]))
    if any(len(tags.values) for tags in marked):
        entities, values = (np.concatenate(part) for part in zip(*marked, strict=True))
        kept = np.flatnonzero(arrays.has_entities(blocks[0].dim, entities))
        kept = kept[np.unique(label_entities(entities[kept]), return_index=True)[1]]
        if len(kept):
            arrays.tags[blocks[0].dim] = Tags(entities[kept], values[kept].astype(np.int32))
