"""Matches a list of values to the nodes, vertices, cells or DOFs of a mesh."""

from mpi4py import MPI

import numpy as np
from dolfinx.fem import FunctionSpace
from dolfinx.mesh import Mesh
from scipy.spatial import KDTree

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.compat import cell_nodes
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays
from rrff_fenicsx.fem.transfer.nodal_values import lagrange_space
from rrff_fenicsx.fem.transfer.point_space import PointSpace, node_numbers

_MAX_DEGREE = 4


def site_counts(arrays: MeshArrays) -> dict[str, int]:
    """How many values a mesh file's nodes, used nodes, vertices and cells would each take."""
    counts = {"nodes": len(arrays.points)}
    for name, nodes in (("used nodes", arrays.cells), ("vertices", arrays.entities(0))):
        if (count := len(np.unique(nodes))) not in counts.values():
            counts[name] = count
    return counts | {"cells": len(arrays.cells)}


def by_number(arrays: MeshArrays, values: np.ndarray, sites: str) -> tuple[int, np.ndarray]:
    """The degree that holds values on ``sites``, and the values without those of unused nodes."""
    if sites == "nodes" and len(used := np.unique(arrays.cells)) < len(arrays.points):
        values = values[:, used]
    return {"cells": 0, "vertices": 1}.get(sites, arrays.degree), values


def numbered_space(mesh: Mesh, degree: int, shape: tuple[int, ...]) -> PointSpace:
    """Values in the order of the cells (degree 0), vertices or nodes given to ``build_mesh``."""
    if degree > 2:
        raise InputError("Values on the nodes of a third-order mesh need their --points.")
    space = _space(mesh, degree, shape)
    if degree == 0:
        numbers = np.empty(len(space.dofmap.list), dtype=np.int64)
        numbers[space.dofmap.list[:, 0]] = mesh.topology.original_cell_index
        x = space.tabulate_dof_coordinates()
    else:
        numbers = node_numbers(space)
        x = np.zeros((len(numbers), 3))
        nodes = cell_nodes(mesh)[:, : space.dofmap.list.shape[1]]
        x[space.dofmap.list] = mesh.geometry.x[nodes]
    used, first = np.unique(np.concatenate(mesh.comm.allgather(numbers)), return_index=True)
    points = np.vstack(mesh.comm.allgather(x))[first, : mesh.geometry.dim]
    return PointSpace(space, points, np.searchsorted(used, numbers))


def located_space(mesh: Mesh, points: np.ndarray, shape: tuple[int, ...]) -> PointSpace:
    """The Lagrange space whose DOFs are at ``points``, in any order. Collective."""
    comm, tree = mesh.comm, KDTree(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]))
    # A point may be off by rounding, but never by enough to be mistaken for its neighbour.
    tolerances = np.minimum(0.1 * tree.query(tree.data, 2)[0][:, 1], 1e-3 * np.ptp(points, 0).max())
    for degree in range(_MAX_DEGREE + 1):
        space = _space(mesh, degree, shape)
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


def _space(mesh: Mesh, degree: int, shape: tuple[int, ...]) -> FunctionSpace:
    return lagrange_space(mesh, degree, shape, discontinuous=degree == 0)
