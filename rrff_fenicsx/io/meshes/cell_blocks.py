"""Makes a mesh of blocks of cells in VTK's node order, which most formats share."""

from pathlib import Path
from typing import NamedTuple

import basix
import dolfinx
import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays, Tags, label_entities, node_count

# By the start of meshio's names: the cell type, its dimension, and its number of vertices.
_SHAPES = {
    "vertex": ("point", 0, 1),
    "line": ("interval", 1, 2),
    "curve": ("interval", 1, 2),
    "triangle": ("triangle", 2, 3),
    "quad": ("quadrilateral", 2, 4),
    "polygon": ("polygon", 2, 0),
    "tetra": ("tetrahedron", 3, 4),
    "hexahedron": ("hexahedron", 3, 8),
}
_MAX_DEGREE = 10
_VARIANTS = ("equispaced", "gll_warped")


class CellBlock(NamedTuple):
    """Cells of one kind, named as meshio does, with a marker for each if they have any."""

    kind: str
    nodes: np.ndarray
    markers: np.ndarray | None = None

    @property
    def shape(self) -> tuple[str, int, int]:
        """The cell type, its dimension, and its number of vertices (0 if it is not read)."""
        name = self.kind.lower().removeprefix("vtk_lagrange_")
        if name == "polygon" and self.nodes.shape[1] in (3, 4):
            name = "triangle" if self.nodes.shape[1] == 3 else "quad"
        return next((s for start, s in _SHAPES.items() if name.startswith(start)), (name, 3, 0))

    @property
    def dim(self) -> int:
        return self.shape[1]


def mesh_of_blocks(points: np.ndarray, blocks: list[CellBlock], path: Path) -> MeshArrays:
    """The blocks of the highest dimension as cells, and the markers of all as tags.

    A negative marker stands for none.
    """
    blocks = [block for block in blocks if len(block.nodes)]
    tdim = max((block.dim for block in blocks), default=0)
    if tdim == 0:
        raise InputError(f"{path} has no cells. Save its points and values as a table.")
    top = [block for block in blocks if block.dim == tdim]
    cell_type, degree = _single_type(top, path)
    nodes = np.vstack([block.nodes for block in top]).astype(np.int64)
    require_known_points(nodes, points, path)
    order = dolfinx.io.utils.cell_perm_vtk(dolfinx.mesh.CellType[cell_type], nodes.shape[1])
    arrays = MeshArrays(cell_type, degree, "unset", points.astype(np.float64), nodes[:, order])
    if degree > 2:  # Files do not say how their nodes are spaced. DOLFINx's own are uneven.
        arrays.variant = min(_VARIANTS, key=lambda variant: bending(arrays, variant))
    for dim in range(tdim + 1):
        _add_tags(arrays, dim, blocks)
    return arrays


def require_known_points(cells: np.ndarray, points: np.ndarray, path: Path) -> None:
    """Raise unless there are cells, and they refer to points that exist."""
    if not cells.size:
        raise InputError(f"{path} has no cells.")
    if cells.min() < 0 or cells.max() >= len(points):
        raise InputError(
            f"{path} is damaged: its cells refer to points {cells.min()} to {cells.max()}, but it "
            f"has points 0 to {len(points) - 1}."
        )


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


def _single_type(blocks: list[CellBlock], path: Path) -> tuple[str, int]:
    kinds = sorted({(block.shape[0], block.nodes.shape[1], block.shape[2]) for block in blocks})
    names = " and ".join(f"{width}-node {cell_type}" for cell_type, width, _ in kinds)
    remedy = (
        "Mesh it with one type of triangle, quadrilateral, tetrahedron or hexahedron, or apply "
        "ParaView's Tetrahedralize filter and save it as .vtu."
    )
    if len(kinds) > 1:
        raise InputError(f"{path} is a mixed mesh, of {names} cells. {remedy}")
    ((cell_type, width, n_vertices),) = kinds
    for degree in range(1, _MAX_DEGREE + 1):
        if n_vertices and node_count(cell_type, degree) == width:
            return cell_type, degree
    raise InputError(f"{path} has {names} cells, which are not read. {remedy}")


def _add_tags(arrays: MeshArrays, dim: int, blocks: list[CellBlock]) -> None:
    n_vertices = len(arrays.topology[dim][0])
    marked = [
        Tags(block.nodes[:, :n_vertices].astype(np.int64), block.markers)
        for block in blocks
        if block.markers is not None and block.shape[1:] == (dim, n_vertices)
    ]
    if marked:
        entities = np.vstack([tags.entities for tags in marked])
        values = np.concatenate([tags.values for tags in marked])
        kept = np.flatnonzero((values >= 0) & arrays.has_entities(dim, entities))
        kept = kept[np.unique(label_entities(entities[kept]), return_index=True)[1]]
        if len(kept):
            arrays.tags[dim] = Tags(entities[kept], values[kept].astype(np.int32))
