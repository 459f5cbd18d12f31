"""Where a list of values lies, on a mesh or at points, and the function space that holds it."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays, used_points
from rrff_fenicsx.fem.transfer.point_space import PointSpace
from rrff_fenicsx.io.cells.meshing import as_file_cells, bending

_MAX_DEGREE = 4
# How far a given point may be from its place, as a share of the way to the next. A node is off by
# rounding. Programs differ in what they call the centre of a cell.
_NEAR_NODE, _NEAR_CENTRE = 0.1, 0.5


class Element(NamedTuple):
    """A Lagrange element, less its cell and its shape."""

    degree: int
    variant: str = "gll_warped"
    discontinuous: bool = False


@dataclass(eq=False)
class Sites:
    """Where values lie, on one process: at ``points``, or at the DOFs of ``element``.

    Attributes:
        mesh: None if it is to be made from the points.
        points: Shape ``(n, dim)``, in the order of the values.
        element: The element, if there are no points.
        rows: With an element, the row among the values of each DOF of each cell.
        spread: Makes those values of a file's, if that has fewer nodes or cells than the mesh.
        maker: What is to be kept for as long as they are.
    """

    mesh: MeshArrays | None = None
    points: np.ndarray | None = None
    element: Element | None = None
    rows: np.ndarray | None = None
    spread: Callable[[np.ndarray], np.ndarray] | None = None
    maker: object = None

    @cached_property
    def mesh_digest(self) -> str:
        """Equal for sites on equal meshes."""
        if self.mesh is None:
            return digest_of("points", self.points)
        return digest_of(self.mesh.cell_type, self.mesh.points, self.mesh.cells)

    @cached_property
    def digest(self) -> str:
        """Equal for equal sites."""
        return digest_of(f"{self.mesh_digest} {self.element}", self.points, self.rows)

    def at_dofs(self, values: np.ndarray) -> np.ndarray:
        """A file's values, with those of added nodes and without those of unused ones."""
        return (values if self.spread is None else self.spread(values))[self._used]

    @cached_property
    def _used(self) -> np.ndarray | slice:
        return slice(None) if self.rows is None else used_points(self.rows)

    @property
    def dim(self) -> int:
        """The geometric dimension."""
        if self.mesh is not None:
            return self.mesh.points.shape[1]
        assert self.points is not None
        return int(np.flatnonzero(self.points.any(axis=0)).max(initial=0)) + 1


def on_cells(mesh: MeshArrays) -> Sites:
    """One value for each cell of the file."""
    rows, own = np.arange(len(mesh.cells))[:, None], mesh.file_cells
    spread = None if own is None else partial(np.take, indices=own.parents, axis=0)
    return Sites(straightened(mesh), None, Element(0, discontinuous=True), rows, spread)


def on_nodes(mesh: MeshArrays, rows: np.ndarray | None = None, *, broken: bool = False) -> Sites:
    """One value a node of the file, or with ``broken``, one for each cell that meets there."""
    element = Element(mesh.degree, mesh.variant if mesh.degree > 2 else "gll_warped", broken)
    rows = mesh.cells if rows is None else rows
    return Sites(straightened(mesh), None, element, rows, mesh.with_added)


def site_choices(mesh: MeshArrays) -> dict[str, tuple[int, Sites]]:
    """How many values a mesh file's nodes, used nodes, vertices and cells take, and their sites."""
    choices = {"nodes": (mesh.n_file_points, on_nodes(mesh))}
    vertices = mesh.cells[:, : len(mesh.topology[0])]
    for name, nodes in (("used nodes", mesh.cells), ("vertices", vertices)):
        given = np.unique(nodes[nodes < mesh.n_file_points])
        if all(len(given) != count for count, _ in choices.values()):
            sites = _given_at(on_nodes(mesh, nodes), given, mesh.n_file_points)
            if name == "vertices":
                sites.element = Element(1)
            choices[name] = len(given), sites
    n_cells = len(mesh.cells if mesh.file_cells is None else mesh.file_cells.types)
    return choices | {"cells": (n_cells, on_cells(mesh))}


def at_points(mesh: MeshArrays | None, points: np.ndarray) -> Sites:
    """Values at points in any order: of a mesh's DOFs, or of its file's nodes or cell centres."""
    if mesh is None or mesh.added is None or mesh.file_cells is None:
        return Sites(mesh, points)
    for name, (count, sites) in site_choices(mesh).items():
        if count == len(points):
            assert sites.rows is not None
            places = np.unique(sites.rows)[:count] if name != "nodes" else np.arange(count)
            if name == "cells":
                own = mesh.file_cells.centres(mesh.points[np.unique(mesh.cells)])
            else:
                own = mesh.points[places]
            order = _matched(own, points, _NEAR_CENTRE if name == "cells" else _NEAR_NODE)
            if order is not None:
                return _given_at(sites, order, count)
    return Sites(mesh, points)


def _given_at(sites: Sites, places: np.ndarray, count: int) -> Sites:
    """The sites for values that are given at these of their ``count`` places."""

    def spread(values: np.ndarray) -> np.ndarray:
        everywhere = np.zeros((count, *values.shape[1:]), dtype=values.dtype)
        everywhere[places] = values
        return everywhere if sites.spread is None else sites.spread(everywhere)

    return replace(sites, spread=spread)


def _matched(own: np.ndarray, points: np.ndarray, share: float) -> np.ndarray | None:
    """For each point its row in ``own``, if each is within a share of the spacing from another."""
    own, points = (np.pad(x, [(0, 0), (0, 3 - x.shape[1])]) for x in (own, points))
    distances, rows = KDTree(own).query(points, 2)
    near = (distances[:, 0] <= share * distances[:, 1]).all()
    return rows[:, 0] if near and len(np.unique(rows[:, 0])) == len(own) else None


def numbered_space(
    mesh: Mesh, element: Element, rows: np.ndarray, shape: tuple[int, ...]
) -> PointSpace:
    """The space whose DOFs in cell ``i`` of the file take the values ``rows[i]``. Collective.

    The values of rows that no cell uses are left out.
    """
    space = _space(mesh, element, shape)
    numbers = np.zeros(space.dofmap.list.max(initial=-1) + 1, dtype=np.int64)
    numbers[space.dofmap.list] = rows[mesh.topology.original_cell_index]
    used, first = np.unique(np.concatenate(mesh.comm.allgather(numbers)), return_index=True)
    if not len(used) == len(np.unique(rows)) == space.dofmap.index_map.size_global:
        raise InputError(
            "Neighbouring cells do not share the nodes between their vertices. Apply ParaView's "
            "Clean to Grid filter, and save it again."
        )
    points = np.vstack(mesh.comm.allgather(space.tabulate_dof_coordinates()))
    return PointSpace(space, points[first, : mesh.geometry.dim], np.searchsorted(used, numbers))


def located_space(mesh: Mesh, points: np.ndarray, shape: tuple[int, ...]) -> PointSpace:
    """The Lagrange space whose DOFs are at ``points``, in any order. Collective."""
    comm, tree = mesh.comm, KDTree(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]))
    # A point may be off by rounding, but never by enough to be mistaken for its neighbour.
    tolerances = np.minimum(
        _NEAR_NODE * tree.query(tree.data, 2)[0][:, 1], 1e-3 * np.ptp(points, 0).max()
    )
    for degree in range(_MAX_DEGREE + 1):
        space = _space(mesh, Element(degree, discontinuous=degree == 0), shape)
        count = space.dofmap.index_map.size_global
        if count == len(points):
            distances, rows = tree.query(space.tabulate_dof_coordinates())
            if comm.allreduce((distances <= tolerances[rows]).all(), MPI.LAND):
                return PointSpace(space, points, rows)
        if degree > 0 and count >= len(points):
            break
    raise InputError(
        f"The {len(points)} points are not the vertices, cell midpoints or Lagrange nodes of the "
        "mesh. Check --mesh and --points, or leave out --mesh to triangulate the points."
    )


def _space(mesh: Mesh, element: Element, shape: tuple[int, ...]) -> FunctionSpace:
    made = basix.ufl.element(
        basix.ElementFamily.P,
        mesh.basix_cell(),
        element.degree,
        basix.LagrangeVariant[element.variant],
        discontinuous=element.discontinuous,
        shape=shape or None,
    )
    return dolfinx.fem.functionspace(mesh, made)


def straightened(mesh: MeshArrays) -> MeshArrays:
    """The mesh of first order, if the nodes beyond its vertices only carry a field's values."""
    variant = mesh.variant if mesh.degree > 2 else "equispaced"
    if mesh.degree == 1 or bending(mesh, variant) > 1e-9:
        return mesh
    vertices = mesh.cells[:, : len(mesh.topology[0])]
    return replace(mesh, degree=1, variant="unset", cells=vertices, file_cells=as_file_cells(mesh))


def digest_of(label: str, *arrays: np.ndarray | None) -> str:
    digest = hashlib.sha256(label.encode())
    for array in arrays:
        digest.update(b"-" if array is None else f"{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()
