"""Gathers Functions of any element as values at a mesh's nodes or cells, for writing."""

import basix
import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.fem import Function, FunctionSpace
from dolfinx.mesh import Mesh

from rrff_fenicsx.fem.compat import cell_nodes, coordinate_maps
from rrff_fenicsx.fem.meshes.mesh_arrays import cell_positions, node_count
from rrff_fenicsx.fem.transfer.interpolation import Transfer


def natural_degree(space: FunctionSpace) -> int:
    """The Lagrange degree that holds an unmixed space: 0 if it has only values a cell."""
    element = space.ufl_element()
    return 0 if element.is_quadrature else element.embedded_superdegree


class OutputSites:
    """The Lagrange nodes of one degree on a mesh, in an order that ignores the partition.

    Degree 0 means the cells. Collective, and so is each call.

    Args:
        numbering: On rank 0, the numbers from 0 that the nodes of each cell are to have. On other
            ranks any array.

    Attributes:
        points: On rank 0, the coordinates, shape ``(n, gdim)``. Elsewhere empty.
        cells: On rank 0, each cell's nodes in DOLFINx's order. Elsewhere empty.
    """

    def __init__(self, mesh: Mesh, degree: int, numbering: np.ndarray | None = None) -> None:
        self._mesh, self._degree = mesh, degree
        self._transfers: dict[object, tuple[Transfer, Function]] = {}
        geometry = mesh.geometry
        self._count = count = mesh.topology.index_map(mesh.topology.dim).size_local
        positions = cell_positions(mesh)
        own_nodes = degree == 1 or degree == coordinate_maps(mesh)[0].degree == 2
        if own_nodes:
            nodes = cell_nodes(mesh)[:count, : node_count(mesh.topology.cell_type.name, degree)]
            numbers, x = geometry.input_global_indices[nodes], geometry.x[nodes]
        else:
            space = self._space((), discontinuous=degree == 0)
            dofs = space.dofmap.list[:count]
            numbers = space.dofmap.index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)
            x = space.tabulate_dof_coordinates()[dofs]
        if numbering is not None:
            wanted = mesh.comm.gather(positions)
            numbers = mesh.comm.scatter(wanted and [numbering[own] for own in wanted])
        mine, self._first, self._local = np.unique(
            numbers.ravel(), return_index=True, return_inverse=True
        )

        cells = self._join(numbers)[np.argsort(self._join(positions))]
        used, first, cells = np.unique(cells, return_index=True, return_inverse=True)
        # DOF numbers depend on the partition. The order in which cells meet the DOFs does not.
        settled = own_nodes or numbering is not None
        rank = np.arange(len(used)) if settled else np.argsort(np.argsort(first))
        self.cells = rank[cells].reshape(-1, numbers.shape[1])
        self._rows = rank[np.searchsorted(used, self._join(mine))]
        self.points = np.empty((len(used), geometry.dim), dtype=x.dtype)
        self.points[self._rows] = self._join(x.reshape(-1, 3)[self._first, : geometry.dim])

    def __call__(self, u: Function) -> np.ndarray:
        """An unmixed Function's values on rank 0, shape ``(n, components)``.

        At a node where the Function jumps, this is the mean over the cells that meet there.
        """
        element, size = u.function_space.ufl_element(), u.function_space.value_size
        in_cells = self._cell_values(u).reshape(-1, size)
        values = np.zeros((len(self.points), size), dtype=in_cells.dtype)
        if element.sobolev_space == ufl.H1 or self._degree == 0:
            values[self._rows] = self._join(in_cells[self._first])
            return values
        sums = np.zeros((len(self._first), size), dtype=in_cells.dtype)
        np.add.at(sums, self._local, in_cells)
        np.add.at(values, self._rows, self._join(sums))
        values /= np.bincount(self.cells.ravel())[:, None]
        return values

    def _cell_values(self, u: Function) -> np.ndarray:
        space, element = u.function_space, u.function_space.ufl_element()
        if element.is_quadrature:
            weights = element.custom_quadrature()[1]
            block = space.dofmap.bs
            dofs = space.dofmap.list[: self._count, :, None] * block + np.arange(block)
            values = u.x.array[dofs].reshape(-1, len(weights), space.value_size)
            means = np.average(values, axis=1, weights=weights) if len(values) else values[:, 0]
            return means.repeat(self.cells.shape[1], axis=0)
        if self._holds_nodal_values(space):  # Interpolation would change their last digits.
            current = u.copy()
            current.x.scatter_forward()
            return current.x.array.reshape(-1, space.value_size)[space.dofmap.list[: self._count]]
        key = (element, u.dtype, tuple(space.component()))
        if key not in self._transfers:
            transfer = Transfer(space, self._space(space.value_shape, discontinuous=True))
            self._transfers[key] = transfer, transfer(u)
        transfer, broken = self._transfers[key]
        transfer(u, broken)
        dofs = broken.function_space.dofmap.list[: self._count]
        return broken.x.array.reshape(-1, space.value_size)[dofs]

    def _holds_nodal_values(self, space: FunctionSpace) -> bool:
        """Whether its DOFs are the values at these nodes, which up to degree 2 have one spacing."""
        element = space.ufl_element()
        return (
            element.element_family == basix.ElementFamily.P
            and element.degree == self._degree <= 2
            and element.lagrange_variant.name in ("equispaced", "gll_warped", "gll_isaac", "unset")
            and space.dofmap.bs == space.value_size
            and not len(space.component())
        )

    def _space(self, shape: tuple[int, ...], *, discontinuous: bool) -> FunctionSpace:
        return lagrange_space(self._mesh, self._degree, shape, discontinuous=discontinuous)

    def _join(self, part: np.ndarray) -> np.ndarray:
        return np.concatenate(self._mesh.comm.gather(part) or [part[:0]])


def lagrange_space(
    mesh: Mesh, degree: int, shape: tuple[int, ...], *, discontinuous: bool
) -> FunctionSpace:
    """A Lagrange space whose nodes are the same whether or not it is continuous."""
    element = basix.ufl.element(
        basix.ElementFamily.P,
        mesh.basix_cell(),
        degree,
        basix.LagrangeVariant.gll_warped,
        discontinuous=discontinuous,
        shape=tuple(shape) or None,
        dtype=mesh.geometry.x.dtype,
    )
    return dolfinx.fem.functionspace(mesh, element)
