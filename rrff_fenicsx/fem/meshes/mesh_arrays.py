"""A whole mesh as plain arrays, and the way between those and a distributed DOLFINx mesh."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse as sp
import ufl
from dolfinx.io.gmsh import MeshData, PhysicalGroup
from dolfinx.mesh import Mesh, MeshTags

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.compat import cell_nodes, coordinate_maps, create_mesh
from rrff_fenicsx.fem.meshes.file_cells import FileCells, file_cells_of, keep_file_cells
from rrff_fenicsx.parallel.collective import on_root, shared_errors

CELL_TYPES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
# Models and datasets also take the cells with two kinds of facet, but without tags.
STORED_CELL_TYPES = (*CELL_TYPES, "prism", "pyramid")
_TAG_NAMES = ("cell_tags", "facet_tags", "ridge_tags", "peak_tags")
_MAX_DEGREE = 10


class Tags(NamedTuple):
    """Marked entities of one dimension.

    Attributes:
        entities: Each entity's vertices as rows of ``points``, shape ``(n, vertices)``.
        values: Each entity's marker, shape ``(n,)``.
    """

    entities: np.ndarray
    values: np.ndarray


@dataclass(eq=False)
class MeshArrays:
    """A mesh on one process.

    Attributes:
        cell_type: One of ``STORED_CELL_TYPES``.
        degree: Degree of the geometry.
        variant: Name of the geometry's ``basix.LagrangeVariant``.
        points: Nodes, shape ``(n, gdim)``, in float32 or float64.
        cells: Each cell's nodes in DOLFINx's order, which starts with the vertices.
        tags: Marked entities, by their dimension.
        physical_groups: Dimension and marker, by name.
        file_cells: Those of the file, if the mesh has others.
        added: The last points, if the file lacks them, as weights of its own.
    """

    cell_type: str
    degree: int
    variant: str
    points: np.ndarray
    cells: np.ndarray
    tags: dict[int, Tags] = field(default_factory=dict)
    physical_groups: dict[str, tuple[int, int]] = field(default_factory=dict)
    file_cells: FileCells | None = None
    added: sp.csr_array | None = None

    @property
    def n_file_points(self) -> int:
        return len(self.points) if self.added is None else self.added.shape[1]

    def with_added(self, values: np.ndarray) -> np.ndarray:
        """Values or coordinates at the file's points, followed by those at the added ones."""
        if self.added is None:
            return values
        extra = self.added @ values.reshape(len(values), -1)
        return np.concatenate([values, extra.reshape(-1, *values.shape[1:])])

    @property
    def topology(self) -> list[list[list[int]]]:
        """The reference cell's entities, by dimension, as lists of its vertices."""
        return basix.topology(basix.CellType[self.cell_type])

    def entities(self, dim: int) -> np.ndarray:
        """The vertices of every cell's entities of one dimension, with shared ones repeated."""
        width = max(map(len, self.topology[dim]))
        # Triangles beside quadrilaterals get a fourth vertex of -1.
        local = np.array([[*entity, -1][:width] for entity in self.topology[dim]])
        return np.where(local < 0, -1, self.cells[:, local]).reshape(-1, width)

    def has_entities(self, dim: int, entities: np.ndarray) -> np.ndarray:
        """Which rows of vertices are entities of this mesh."""
        own = self.entities(dim)
        own = own[np.isin(own, entities).all(axis=1)]
        labels = label_entities(np.vstack([own, entities]))
        return np.isin(labels[len(own) :], labels[: len(own)])

    def compacted(self) -> MeshArrays:
        """The same mesh without the points that no cell uses."""
        used = np.unique(self.cells)
        tags = {
            dim: Tags(np.searchsorted(used, entities), values)
            for dim, (entities, values) in self.tags.items()
        }
        cells = np.searchsorted(used, self.cells)
        return replace(self, points=self.points[used], cells=cells, tags=tags, added=None)


def node_count(cell_type: str, degree: int) -> int:
    """The number of nodes in a Lagrange cell."""
    return basix.polynomials.dim(basix.PolynomialType.legendre, basix.CellType[cell_type], degree)


def used_points(cells: np.ndarray) -> np.ndarray:
    """The distinct numbers in rising order, without the cost of sorting."""
    return np.flatnonzero(np.bincount(cells.ravel().astype(np.intp, copy=False)))


def label_entities(entities: np.ndarray) -> np.ndarray:
    """Number rows from zero, so that rows with the same vertices in any order are equal."""
    rows = np.sort(entities, axis=1)
    order = np.lexsort(rows.T[::-1])
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (np.diff(rows[order], axis=0) != 0).any(axis=1)
    labels = np.empty(len(rows), dtype=np.int64)
    labels[order] = np.cumsum(is_new) - 1
    return labels


def cell_positions(mesh: Mesh) -> np.ndarray:
    """The row of ``gather_mesh(mesh).cells`` of each cell that this rank owns. Collective."""
    comm, cell_map = mesh.comm, mesh.topology.index_map(mesh.topology.dim)
    if _is_submesh(mesh):
        mine = np.sort(_owned_cells(mesh), axis=1)
    else:
        mine = np.asarray(mesh.topology.original_cell_index)[: cell_map.size_local, None]
    keys = comm.gather(mine)
    if keys is None:
        return comm.scatter(None)
    positions = np.argsort(np.lexsort(np.vstack(keys).T[::-1]))
    return comm.scatter(np.split(positions, np.cumsum([len(part) for part in keys])[:-1]))


def gather_mesh(source: Mesh | MeshData, *, everywhere: bool = False) -> MeshArrays | None:
    """The whole mesh on rank 0, or on every rank. Collective.

    Cells and points keep the order in which they were given to DOLFINx, so the partition does not
    show. The exception is a mesh that DOLFINx refined: it numbers the new cells rank by rank.
    """
    data = source if isinstance(source, MeshData) else MeshData(source, *[None] * 4, {})
    mesh = data.mesh
    geometry, comm = mesh.geometry, mesh.comm
    if len(coordinate_maps(mesh)) > 1:
        raise InputError("Meshes that mix cell types are not supported.")

    def join(part: np.ndarray) -> np.ndarray:
        return np.concatenate(comm.gather(part) or [part])

    positions, cells = join(cell_positions(mesh)), join(_owned_cells(mesh))
    numbers, points = join(geometry.input_global_indices), join(geometry.x[:, : geometry.dim])
    marked = {
        tags.dim: [join(part) for part in _owned_tags(mesh, tags)]
        for tags in (getattr(data, name) for name in _TAG_NAMES)
        if tags is not None
    }
    arrays = None
    if comm.rank == 0:
        used = np.unique(cells)
        numbers, first = np.unique(numbers, return_index=True)
        arrays = MeshArrays(
            mesh.topology.cell_type.name,
            coordinate_maps(mesh)[0].degree,
            basix.LagrangeVariant(coordinate_maps(mesh)[0].variant).name,
            points[first[np.searchsorted(numbers, used)]],
            np.searchsorted(used, cells[np.argsort(positions)]),
            physical_groups={name: (g[0], g[1]) for name, g in data.physical_groups.items()},
            file_cells=file_cells_of(mesh),
        )
        if _is_submesh(mesh) and mesh.topology.dim < geometry.dim:
            arrays.cells = _reoriented(arrays)
        for dim, (entities, values) in marked.items():
            order = np.argsort(label_entities(entities))
            arrays.tags[dim] = Tags(np.searchsorted(used, entities[order]), values[order])
    return comm.bcast(arrays) if everywhere else arrays


def _is_submesh(mesh: Mesh) -> bool:
    """A submesh has no cell numbers, but keeps its parent's node numbers."""
    try:
        return mesh.topology.original_cell_index is None
    except RuntimeError:
        return True


def _reoriented(arrays: MeshArrays) -> np.ndarray:
    """The cells, turned to list their lowest vertices first. Facets come turned by partition."""
    element = _coordinate_element(arrays).basix_element
    corners = basix.geometry(element.cell_type)
    linear = basix.create_element(basix.ElementFamily.P, element.cell_type, 1)
    weights = linear.tabulate(0, element.points.astype(np.float64))[0, :, :, 0]
    edges, cells = set(map(frozenset, arrays.topology[1])), arrays.cells.copy()
    for turn in itertools.permutations(range(len(corners))):
        if {frozenset(turn[vertex] for vertex in edge) for edge in edges} == edges:
            moved = weights @ corners[list(turn)]
            order = np.linalg.norm(moved[:, None] - element.points, axis=2).argmin(axis=1)
            turned = arrays.cells[:, order]
            first_change = (turned != cells).argmax(axis=1, keepdims=True)
            lower = np.take_along_axis(turned < cells, first_change, axis=1)
            cells = np.where(lower, turned, cells)
    return cells


def _owned_cells(mesh: Mesh) -> np.ndarray:
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    return mesh.geometry.input_global_indices[cell_nodes(mesh)[:count]]


def _owned_tags(mesh: Mesh, tags: MeshTags) -> Tags:
    topology = mesh.topology
    topology.create_connectivity(tags.dim, topology.dim)
    topology.create_connectivity(topology.dim, tags.dim)
    owned = tags.indices < topology.index_map(tags.dim).size_local
    nodes = dolfinx.mesh.entities_to_geometry(mesh, tags.dim, tags.indices[owned])
    n_vertices = len(basix.topology(mesh.basix_cell())[tags.dim][0])
    vertices = mesh.geometry.input_global_indices[nodes[:, :n_vertices]]
    return Tags(np.sort(vertices, axis=1), tags.values[owned])


def build_mesh(arrays: MeshArrays | None, comm: MPI.Comm) -> MeshData:
    """Distribute rank 0's arrays as a DOLFINx mesh. Collective.

    Cell ``i`` gets ``original_cell_index`` ``i``. Points keep their order, less any unused ones.

    Raises:
        InputError: The arrays are not a mesh.
    """
    with shared_errors(comm):
        if comm.rank == 0:
            assert arrays is not None
            check_mesh(arrays)
            arrays = arrays.compacted()
    outline, n_cells, links = on_root(comm, lambda: _outline(arrays))
    mine = arrays if comm.rank == 0 and arrays is not None else outline

    domain = ufl.Mesh(_coordinate_element(mine))
    # Graph partitioners fail on very few cells, and ParMETIS on one rank alone if no cells touch.
    spread = n_cells >= 2 * comm.size and links > 1
    mesh = create_mesh(comm, mine.cells, domain, mine.points, max(2, links), spread=spread)
    if mine.file_cells is not None:
        keep_file_cells(mesh, mine.file_cells)
    tags = dict.fromkeys(_TAG_NAMES)
    for dim, marked in mine.tags.items():
        name = _TAG_NAMES[mesh.topology.dim - dim]
        tags[name] = _distribute_tags(mesh, dim, marked, name)
    groups = {name: PhysicalGroup(*group) for name, group in mine.physical_groups.items()}
    return MeshData(mesh, physical_groups=groups, **tags)


def _outline(arrays: MeshArrays | None) -> tuple[MeshArrays, int, int]:
    """The mesh with no rows, its cell count, and the most cells that meet at a facet."""
    assert arrays is not None
    tags = {dim: Tags(marked[0][:0], marked[1][:0]) for dim, marked in arrays.tags.items()}
    empty = replace(arrays, points=arrays.points[:0], cells=arrays.cells[:0], tags=tags)
    empty.file_cells = None
    facets = label_entities(arrays.entities(len(arrays.topology) - 2))
    return empty, len(arrays.cells), int(np.bincount(facets).max())


def _coordinate_element(arrays: MeshArrays) -> basix.ufl._ElementBase:
    return basix.ufl.element(
        "Lagrange",
        arrays.cell_type,
        int(arrays.degree),
        basix.LagrangeVariant[arrays.variant],
        shape=(arrays.points.shape[1],),
        dtype=np.float32 if arrays.points.dtype == np.float32 else np.float64,
    )


def _distribute_tags(mesh: Mesh, dim: int, marked: Tags, name: str) -> MeshTags:
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    entities, values = dolfinx.io.distribute_entity_data(
        mesh, dim, np.ascontiguousarray(marked.entities, np.int64), marked.values.astype(np.int32)
    )
    adjacency = dolfinx.graph.adjacencylist(entities)
    tags = dolfinx.mesh.meshtags_from_entities(mesh, dim, adjacency, values)
    tags.name = name
    return tags


def check_mesh(arrays: MeshArrays) -> None:
    """Raise ``InputError`` for arrays on which DOLFINx would crash, hang or divide by zero."""
    points, cells = arrays.points, arrays.cells
    if arrays.cell_type not in STORED_CELL_TYPES:
        raise InputError(f"The mesh has {arrays.cell_type} cells. Use one of {CELL_TYPES}.")
    tdim, n_vertices = len(arrays.topology) - 1, len(arrays.topology[0])
    if points.ndim != 2 or points.dtype.kind not in "fiu" or not tdim <= points.shape[1] <= 3:
        raise InputError(f"Points of shape {points.shape} cannot carry {arrays.cell_type} cells.")
    unknown = f"No mesh geometry has degree {arrays.degree} and variant {arrays.variant!r}."
    if not 1 <= arrays.degree <= _MAX_DEGREE:
        raise InputError(unknown)
    try:
        n_nodes = _coordinate_element(arrays).basix_element.dim
    except (KeyError, RuntimeError, ValueError) as error:
        raise InputError(unknown) from error
    if cells.size == 0:
        raise InputError("The mesh has no cells.")
    _check_rows(cells, n_nodes, len(points), "cells")
    if not np.isfinite(points).all():
        raise InputError("The mesh has points that are NaN or infinite.")
    if (repeats := (np.diff(np.sort(cells, axis=1), axis=1) == 0).any(axis=1)).any():
        raise InputError(f"Cell {repeats.argmax()} of the mesh uses a point twice.")
    if np.isin(cells[:, n_vertices:], cells[:, :n_vertices]).any():
        raise InputError("The mesh uses a point as a vertex of one cell and inside another.")
    if copies := len(cells) - 1 - label_entities(cells[:, :n_vertices]).max():
        raise InputError(f"The mesh repeats {copies} of its cells.")
    if n_nodes > n_vertices and arrays.cell_type in CELL_TYPES:
        _check_shared_nodes(arrays)
    if (own := arrays.file_cells) is not None:
        own.check(len(cells), node_count(arrays.cell_type, own.degree) * (own.degree in (1, 2)))
    for dim, (entities, values) in arrays.tags.items():
        if not 0 <= dim <= tdim or values.shape != entities.shape[:1]:
            raise InputError(f"The mesh's tags of dimension {dim} do not fit it.")
        _check_rows(entities, len(arrays.topology[dim][0]), len(points), "tags")
        if not arrays.has_entities(dim, entities).all():
            raise InputError(f"The mesh's tags of dimension {dim} mark entities that it lacks.")


def _check_rows(rows: np.ndarray, width: int, n_points: int, what: str) -> None:
    if rows.ndim != 2 or rows.shape[1] != width or rows.dtype.kind not in "iu":
        raise InputError(
            f"The mesh's {what} need {width} integers each, but have shape {rows.shape} and "
            f"type {rows.dtype}."
        )
    if rows.size and (rows.min() < 0 or rows.max() >= n_points):
        raise InputError(
            f"The mesh's {what} refer to points {rows.min()} to {rows.max()}, but it has points 0 "
            f"to {n_points - 1}."
        )


def _check_shared_nodes(arrays: MeshArrays) -> None:
    """Cells that share an edge or a face must share the nodes on it, and no others."""
    entity_nodes = _coordinate_element(arrays).basix_element.entity_dofs
    expected = 0
    for dim, local in enumerate(entity_nodes):
        if local[0]:
            entities = label_entities(arrays.entities(dim))
            nodes = label_entities(arrays.cells[:, local].reshape(len(entities), -1))
            pairs = np.unique(entities * len(nodes) + nodes)
            expected += len(pairs) * len(local[0])
            if len(pairs) != entities.max() + 1:
                raise InputError("Neighbouring cells of the mesh disagree on their shared nodes.")
    if expected != len(np.unique(arrays.cells)):
        raise InputError("The mesh uses a point on two different edges or faces.")
