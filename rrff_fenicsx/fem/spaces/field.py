"""One field of a function space, as values at nodes."""

from __future__ import annotations

import functools

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.compat import stored_components
from rrff_fenicsx.fem.meshes.placement import Placement
from rrff_fenicsx.fem.spaces.elements import carrier, is_nodal, scalar_part
from rrff_fenicsx.fem.spaces.nodes import Nodes


class Field:
    """The sub-space of ``space`` that ``path`` leads to; all of it, if it is not mixed.

    The DOFs of Raviart-Thomas, Nedelec and other such elements depend on how edges are oriented,
    which changes with the partition. Their values are taken in a DG space that contains them,
    with the mesh at ``placement``, so that the same DOFs give the same values wherever it moves.

    Attributes:
        element: The nodal element.
        nodal: Whether that is the field's own.
        nodes: Where the values are.
        components: Values a node.
        weights: Each component's weight in a norm: 2 for the mirrored ones of a symmetric tensor.
    """

    def __init__(
        self, space: fem.FunctionSpace, path: tuple[int, ...], placement: Placement
    ) -> None:
        self._path, self._placement = path, placement
        holder = functools.reduce(lambda parent, i: parent.sub(i), path, space)
        self.element = holder.ufl_element()
        self.nodal = is_nodal(self.element)
        if not self.nodal:
            self.element = carrier(self.element, tuple(holder.value_shape))
            holder = self._carrier_space = fem.functionspace(space.mesh, self.element)
        self.nodes = Nodes(placement, scalar_part(self.element))
        self.components = self.element.block_size
        self.weights = np.ones(self.components)
        if self.element.is_symmetric:
            self.weights = np.bincount(stored_components(self.element)).astype(float)

        cells, size = self.nodes.space.dofmap.list, holder.dofmap.bs
        dofs = holder.dofmap.list[..., None] * size + np.arange(size, dtype=np.int32)
        table = np.empty((cells.max(initial=-1) + 1, self.components), dtype=np.intp)
        table[cells] = dofs.reshape(*cells.shape, self.components)
        self._dofs: np.ndarray | slice = table[: self.nodes.count].ravel()
        if np.array_equal(self._dofs, np.arange(self.nodes.count * self.components)):
            self._dofs = slice(self.nodes.count * self.components)

    @property
    def dofs(self) -> np.ndarray:
        """Where a nodal field's owned values lie in ``Function.x.array``."""
        return np.arange(self._dofs.stop) if isinstance(self._dofs, slice) else self._dofs

    def read(self, function: fem.Function) -> np.ndarray:
        """The owned values, node by node. Collective unless the field is nodal."""
        if not self.nodal:
            function.x.scatter_forward()
            with self._placement.restored():
                function = self._carried(function)
        return function.x.array[self._dofs]

    def write(self, values: np.ndarray, function: fem.Function) -> None:
        """Set the owned values. Collective unless the field is nodal."""
        if self.nodal:
            function.x.array[self._dofs] = values
            return
        wanted = fem.Function(self._carrier_space, dtype=function.dtype)
        wanted.x.array[self._dofs] = values
        wanted.x.scatter_forward()
        with self._placement.restored():
            self._part(function).interpolate(wanted)
            if not _is_affine(function.function_space):
                self._refine(function, wanted)

    def _refine(self, function: fem.Function, wanted: fem.Function) -> None:
        """On bent cells the DG space only nearly contains the field. Iterating closes the gap."""
        step = fem.Function(function.function_space, dtype=function.dtype)
        tolerance = 100 * np.finfo(function.dtype).eps
        for _ in range(200):
            gap = self._carried(function)
            gap.x.array[:] = wanted.x.array - gap.x.array
            self._part(step).interpolate(gap)
            function.x.array[:] += step.x.array
            sizes = np.array([abs(f.x.array).max(initial=0) for f in (step, function)], float)
            self.nodes.comm.Allreduce(MPI.IN_PLACE, sizes, MPI.MAX)
            if sizes[0] <= tolerance * sizes[1]:
                return
        raise InputError("The cells are too distorted for this element. Use a DG space instead.")

    def _carried(self, function: fem.Function) -> fem.Function:
        carried = fem.Function(self._carrier_space, dtype=function.dtype)
        carried.interpolate(self._part(function))
        return carried

    def _part(self, function: fem.Function) -> fem.Function:
        return functools.reduce(lambda parent, i: parent.sub(i), self._path, function)


def _is_affine(space: fem.FunctionSpace) -> bool:
    return space.mesh.ufl_domain().is_piecewise_linear_simplex_domain()


def field_paths(space: fem.FunctionSpace) -> list[tuple[int, ...]]:
    if not space.ufl_element().is_mixed:
        return [()]
    return [(i, *path) for i in range(space.num_sub_spaces) for path in field_paths(space.sub(i))]
