"""What is drawn of a mesh: its cells, or in 3D its boundary and a cut through it.

A drawn point is a point of a cell's reference element. So any field reaches the screen by one
sparse product, and the same triangles serve every prediction, shape and warp.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import basix
import numpy as np
import scipy.sparse as sp
from dolfinx import fem
from dolfinx.mesh import Mesh
from scipy.spatial import Delaunay
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
from vtkmodules.vtkCommonCore import VTK_ID_TYPE, vtkPoints
from vtkmodules.vtkCommonDataModel import (
    VTK_HEXAHEDRON,
    VTK_PYRAMID,
    VTK_TETRA,
    VTK_WEDGE,
    vtkCellArray,
    vtkNonMergingPointLocator,
    vtkPolyData,
    vtkUnstructuredGrid,
)
from vtkmodules.vtkFiltersCore import vtkClipPolyData, vtkContourGrid, vtkTriangleFilter

from rrff_fenicsx.fem.compat import cell_nodes
from rrff_fenicsx.report.surface import unshared

# By the number of corners: VTK's cell type, and its order of Basix's corners.
_SOLIDS = {
    4: (VTK_TETRA, [0, 1, 2, 3]),
    5: (VTK_PYRAMID, [0, 1, 3, 2, 4]),
    6: (VTK_WEDGE, [0, 1, 2, 3, 4, 5]),
    8: (VTK_HEXAHEDRON, [0, 1, 3, 2, 4, 5, 7, 6]),
}


class Patch(NamedTuple):
    """Triangles, or segments on a curve.

    Attributes:
        cells: The cell of each point.
        reference: Its coordinates in that cell.
        faces: The points of each triangle or segment.
    """

    cells: np.ndarray
    reference: np.ndarray
    faces: np.ndarray

    def of_dofs(self, space: fem.FunctionSpace) -> sp.csr_array:
        """From values at the nodes of a Lagrange or DG space to those at the points."""
        size = space.dofmap.index_map.size_local
        return self._matrix(space.ufl_element(), space.dofmap.list, size)

    def of_nodes(self, mesh: Mesh) -> sp.csr_array:
        """Likewise from the rows of ``mesh.geometry.x``."""
        element = mesh.ufl_domain().ufl_coordinate_element()
        return self._matrix(element, cell_nodes(mesh), len(mesh.geometry.x))

    def merged(self, mesh: Mesh) -> Patch:
        """With one point where cells meet, which is enough for a continuous field."""
        # Random values at the nodes tell points apart, and unlike positions they keep a crack open.
        random = np.random.default_rng(0).random((len(mesh.geometry.x), 2))
        keys = np.round(self.of_nodes(mesh) @ random, 9).view(complex)[:, 0]
        _, kept, numbers = np.unique(keys, return_index=True, return_inverse=True)
        return Patch(self.cells[kept], self.reference[kept], numbers[self.faces])

    def _matrix(self, element: Any, dofs: np.ndarray, size: int) -> sp.csr_array:
        scalar = element.basix_element
        weights = scalar.tabulate(0, self.reference.astype(scalar.dtype))[0, :, :, 0]
        starts = weights.shape[1] * np.arange(len(weights) + 1)
        entries = weights.ravel().astype(float), dofs[self.cells].ravel(), starts
        return sp.csr_array(entries, shape=(len(weights), size))


def outside(mesh: Mesh, divisions: int) -> Patch:
    """What can be seen of a whole mesh, with each edge in this many pieces."""
    cell, nodes, dim = mesh.basix_cell(), cell_nodes(mesh), min(mesh.topology.dim, 2)
    sides = basix.topology(cell)[dim]
    seen = np.ones((len(nodes), len(sides)), bool)
    if mesh.topology.dim == 3:
        faces = nodes[:, [[*side, side[-1]][:4] for side in sides]].reshape(-1, 4)
        seen = np.isin(np.arange(seen.size), unshared(faces)).reshape(seen.shape)
    patches = []
    for side, kind, own in zip(sides, basix.cell.subentity_types(cell)[dim], seen.T, strict=True):
        cells, corners = np.flatnonzero(own), basix.geometry(cell)[side]
        lattice = basix.create_lattice(kind, divisions, basix.LatticeType.equispaced, True)
        pieces = Delaunay(lattice).simplices if dim == 2 else np.c_[0:divisions, 1 : divisions + 1]
        points = corners[0] + lattice @ (corners[1 : dim + 1] - corners[0])
        faces = (len(points) * np.arange(len(cells))[:, None, None] + pieces).reshape(-1, dim + 1)
        patches.append(Patch(cells.repeat(len(points)), np.tile(points, (len(cells), 1)), faces))
    return _joined(patches)


def cut(boundary: Patch, mesh: Mesh, heights: np.ndarray) -> Patch:
    """The outside of that part of a solid where ``heights``, one for each node, are positive."""
    surface, clip = vtkPolyData(), vtkClipPolyData()
    surface.SetPolys(_cell_array(boundary.faces))
    on_boundary = boundary.of_nodes(mesh) @ heights
    kept = _filtered(clip, surface, boundary.reference, boundary.cells, on_boundary)

    cell_type, order = _SOLIDS[len(corners := basix.geometry(mesh.basix_cell()))]
    at_corners = heights[cell_nodes(mesh)[:, order]]
    crossed = np.flatnonzero((at_corners.min(axis=1) < 0) & (at_corners.max(axis=1) >= 0))
    if not len(crossed):
        return kept
    solid, contour = vtkUnstructuredGrid(), vtkContourGrid()
    numbers = np.arange(len(crossed) * len(order)).reshape(len(crossed), -1)
    solid.SetCells(cell_type, _cell_array(numbers))
    contour.SetValue(0, 0)
    points, cells = np.tile(corners[order], (len(crossed), 1)), crossed.repeat(len(order))
    return _joined([kept, _filtered(contour, solid, points, cells, at_corners[crossed].ravel())])


def _joined(patches: list[Patch]) -> Patch:
    cells, reference, faces = zip(*patches, strict=True)
    starts = np.cumsum([0, *map(len, cells[:-1])])
    renumbered = [own + start for own, start in zip(faces, starts, strict=True)]
    return Patch(np.concatenate(cells), np.vstack(reference), np.vstack(renumbered))


def _filtered(
    step: Any, grid: Any, reference: np.ndarray, cells: np.ndarray, heights: np.ndarray
) -> Patch:
    """VTK works in reference coordinates, where cells overlap, so it must merge no points."""
    points, owners = vtkPoints(), numpy_to_vtk(cells.astype(float), deep=True)
    points.SetData(numpy_to_vtk(reference, deep=True))
    owners.SetName("cell")
    grid.SetPoints(points)
    grid.GetPointData().SetScalars(numpy_to_vtk(heights.astype(float), deep=True))
    grid.GetPointData().AddArray(owners)
    step.SetInputData(grid)
    step.SetLocator(vtkNonMergingPointLocator())
    triangles = vtkTriangleFilter()
    triangles.SetInputConnection(step.GetOutputPort())
    triangles.Update()
    result = triangles.GetOutput()
    if not result.GetNumberOfPolys():
        return Patch(cells[:0], reference[:0], np.empty((0, 3), int))
    return Patch(
        np.rint(vtk_to_numpy(result.GetPointData().GetArray("cell"))).astype(int),
        vtk_to_numpy(result.GetPoints().GetData()).copy(),
        vtk_to_numpy(result.GetPolys().GetConnectivityArray()).reshape(-1, 3).copy(),
    )


def _cell_array(cells: np.ndarray) -> vtkCellArray:
    array = vtkCellArray()
    array.SetData(cells.shape[1], numpy_to_vtk(cells.ravel(), deep=True, array_type=VTK_ID_TYPE))
    return array
