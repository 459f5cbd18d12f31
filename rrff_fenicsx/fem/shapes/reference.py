"""Carries Functions between their own domains and one reference mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from rrff_fenicsx.errors import InputError, counted
from rrff_fenicsx.fem.compat import cell_nodes, coordinate_maps, moved_copy, native, space_on
from rrff_fenicsx.fem.meshes.mesh_arrays import MeshArrays, gather_mesh, label_entities
from rrff_fenicsx.fem.meshes.placement import Placement
from rrff_fenicsx.fem.shapes.cells import CellMaps
from rrff_fenicsx.fem.shapes.copies import function_on
from rrff_fenicsx.fem.shapes.morph import Morph
from rrff_fenicsx.fem.spaces.blanks import Blanks
from rrff_fenicsx.fem.spaces.layout import same_ranks
from rrff_fenicsx.fem.transfer.interpolation import Transfer, interpolate_callable
from rrff_fenicsx.parallel.collective import on_root, shared_errors

Map = Callable[[np.ndarray], np.ndarray]

_PASS_A_MAP = "Pass the map from the reference mesh with rrff_fenicsx.Mapped."
_VOLUME_MISMATCH = 0.05


@dataclass(frozen=True)
class Mapped:
    """A sample, or a space to predict in, with the map that takes the reference mesh to its shape.

    Attributes:
        value: An output sample, or what ``predict`` takes as ``space`` or ``out``.
        map: Takes points of the output space's mesh, shape ``(3, n)``, to where they lie in this
            shape, ``(gdim, n)``.
    """

    value: Any
    map: Map


@dataclass(frozen=True)
class Shape:
    """One sample's domain.

    Attributes:
        mesh: The sample's own mesh.
        x: Where this rank's nodes of the reference mesh lie in it, ``(n, 3)``.
        morphed: Whether those positions were found from the two outlines.
    """

    mesh: Mesh
    x: np.ndarray
    morphed: bool = False


class Reference:
    """A mesh at one placement, whose nodes can be moved onto any sample's domain. Collective.

    The user's meshes are never moved: a private copy is.

    Attributes:
        space: Holds displacements of the nodes.
    """

    def __init__(self, placement: Placement, space: fem.FunctionSpace) -> None:
        self.placement, mesh = placement, placement.mesh
        self.space = space
        self._family: np.ndarray | None = None
        self._mesh, self._comm, self._gdim = mesh, mesh.comm, mesh.geometry.dim
        self._dofs = np.zeros(len(placement.x), np.int32)
        self._dofs[cell_nodes(mesh)] = self.space.dofmap.list
        self._maps = _cell_maps(mesh)
        self._sizes = self._maps.determinants(placement.x[:, : self._gdim], _owned_cells(mesh))
        self._blanks: dict[int, tuple[Blanks, fem.FunctionSpace]] = {}

    def locate(self, mesh: Mesh, given: Map | None, name: str) -> Shape:
        """The shape of a mesh. ``name`` says whose it is, for messages."""
        try:
            shape = self._located(mesh, given)
            sizes = self._maps.determinants(shape.x[:, : self._gdim], _owned_cells(self._mesh))
            if count := self._comm.allreduce(int((~(sizes / self._sizes > 0)).any(axis=1).sum())):
                remedy = f"Use a more typical shape as the reference. {_PASS_A_MAP}"
                raise InputError(
                    f"that inverts {counted(count, 'cell')}."
                    + (f" {remedy}" if shape.morphed else "")
                )
        except InputError as error:
            raise InputError(f"Cannot map the reference mesh onto {name}: {error}") from None
        return shape

    def displacement(self, x: np.ndarray) -> fem.Function:
        """From the reference to these positions."""
        result = self._blank(self.space, self.placement.x.dtype)
        result.x.array.reshape(-1, self._gdim)[self._dofs] = (x - self.placement.x)[:, : self._gdim]
        return result

    def positions(self, displacement: fem.Function) -> np.ndarray:
        """The inverse of ``displacement``."""
        x = self.placement.x.copy()
        x[:, : self._gdim] += displacement.x.array.real.reshape(-1, self._gdim)[self._dofs]
        return x

    def pull(self, value: Any, space: fem.FunctionSpace, shape: Shape) -> Any:
        """A Function or a callable on the shape, as DOF values in a space of the reference mesh."""
        if not isinstance(value, fem.Function):
            if not callable(value):
                return value  # Whoever reads it says what is wrong.
            moved = interpolate_callable(value, space_on(space, self._moved_to(shape)))
            return self._copied(moved, space)
        if len(value.function_space.component()):
            value = value.collapse()
        if self._same_dofs(value.function_space, space):
            return self._copied(value, space)
        result = self._blank(space, _dtype(value, space))
        moved = function_on(result, self._moved_to(shape))
        self._transfer(value, moved, shape)
        return result

    def push(
        self, value: fem.Function, shape: Shape, space: fem.FunctionSpace, out: fem.Function | None
    ) -> fem.Function:
        """The reverse: a Function of the reference mesh, in a space on the shape."""
        if out is None:
            if native(space) is native(value.function_space):
                return value
            out = fem.Function(space, name=value.name, dtype=_dtype(value, space))
        if self._same_dofs(space, value.function_space):
            out.x.array[:] = value.x.array
        else:
            self._transfer(function_on(value, self._moved_to(shape)), out, shape)
        return out

    def has_own_rule(self, displacements: list[fem.Function]) -> bool:
        """Whether these shapes could be morphed, and their nodes would then be elsewhere."""
        if (self._mesh.topology.dim, self._gdim) != (2, 2):
            return False
        shapes, arrays = [self._whole(self.positions(d)) for d in displacements], self._arrays

        def compare() -> bool:
            assert arrays is not None
            try:
                return not all(self._morph.reproduces(replace(arrays, points=x)) for x in shapes)
            except InputError:
                return False

        return on_root(self._comm, compare)

    def follow(self, moves: list[fem.Function]) -> None:
        """Morph by this mean displacement and these modes, as far as they go."""
        self._family = np.array([self._whole(self.positions(d)) for d in moves])
        self._family[1:] -= self._whole(self.placement.x)

    def _located(self, mesh: Mesh, given: Map | None) -> Shape:
        with shared_errors(self._comm):
            if not same_ranks(mesh.comm, self._comm):
                raise InputError("its mesh is on another communicator.")
        own, theirs = ((m.topology.dim, m.geometry.dim) for m in (self._mesh, mesh))
        if own != theirs:
            raise InputError(
                f"it has {theirs[0]}D cells with {theirs[1]} coordinates, not {own[0]}D cells "
                f"with {own[1]}."
            )
        if given is not None:
            return Shape(mesh, self._mapped(given, mesh))
        if self._same_nodes(mesh):
            return Shape(mesh, mesh.geometry.x.copy())
        reference, sample = self._arrays, gather_mesh(mesh)
        points, morphed = on_root(self._comm, lambda: self._placed(reference, sample))
        x = np.zeros_like(self.placement.x)
        x[:, : self._gdim] = points[self._rows]
        return Shape(mesh, x, morphed)

    def _placed(self, own: MeshArrays | None, sample: MeshArrays | None) -> tuple[np.ndarray, bool]:
        assert own is not None and sample is not None
        if (own.cell_type, own.cells.shape) == (sample.cell_type, sample.cells.shape):
            labels = label_entities(np.vstack([own.cells, sample.cells]))
            if labels.max() < len(own.cells):
                return sample.points, False
        if (len(own.topology) - 1, self._gdim) != (2, 2):
            raise InputError(
                f"its cells differ, and only plane meshes are morphed without help. {_PASS_A_MAP}"
            )
        try:
            return self._morph(sample, self._family), True
        except InputError as error:
            remedy = "" if "topology" in str(error) else f" {_PASS_A_MAP}"
            raise InputError(f"{error}.{remedy}") from None

    def _mapped(self, given: Map, mesh: Mesh) -> np.ndarray:
        x, gdim = np.zeros_like(self.placement.x), self._gdim
        with shared_errors(self._comm):
            points = np.asarray(given(self.placement.x.T.copy())) if len(x) else x.T
            if points.shape not in ((gdim, len(x)), (3, len(x))) or points.dtype.kind not in "fiu":
                raise InputError(
                    f"for points of shape (3, n) its map must return real numbers of shape "
                    f"({gdim}, n), but for n = {len(x)} it returned {points.shape}."
                )
            x[:, :gdim] = points[:gdim].T
        covered = self._comm.allreduce(self._maps.volume(x[:, :gdim], _owned_cells(self._mesh)))
        whole = _cell_maps(mesh).volume(mesh.geometry.x[:, :gdim], _owned_cells(mesh))
        if not abs((ratio := covered / self._comm.allreduce(whole)) - 1) < _VOLUME_MISMATCH:
            raise InputError(f"its map gives a domain of {ratio:.3g} times the size of its mesh.")
        return x

    def _transfer(self, source: fem.Function, target: fem.Function, shape: Shape) -> None:
        meshes = [native(f.function_space.mesh) for f in (source, target)]
        fitted = shape.morphed and any(mesh is native(shape.mesh) for mesh in meshes)
        spaces = source.function_space, target.function_space
        Transfer(*spaces, outside="nearest" if fitted else "raise")(source, target)

    def _same_nodes(self, mesh: Mesh) -> bool:
        own, theirs = (m.geometry.input_global_indices for m in (self._mesh, mesh))
        same = np.array_equal(own, theirs) and np.array_equal(
            cell_nodes(self._mesh), cell_nodes(mesh)
        )
        return self._comm.allreduce(same and mesh.basix_cell() == self._mesh.basix_cell(), MPI.LAND)

    def _same_dofs(self, theirs: fem.FunctionSpace, own: fem.FunctionSpace) -> bool:
        if theirs.ufl_element() != own.ufl_element() or not self._same_nodes(theirs.mesh):
            return False
        return self._comm.allreduce(np.array_equal(theirs.dofmap.list, own.dofmap.list), MPI.LAND)

    def _copied(self, value: fem.Function, space: fem.FunctionSpace) -> fem.Function:
        result = self._blank(space, _dtype(value, space))
        result.x.array[:] = value.x.array
        return result

    def _blank(self, space: fem.FunctionSpace, dtype: np.dtype) -> fem.Function:
        return self._blanks.setdefault(id(native(space)), (Blanks(space), space))[0](dtype)

    def _moved_to(self, shape: Shape) -> Mesh:
        self._copy.geometry.x[:] = shape.x
        return self._copy

    def _whole(self, x: np.ndarray) -> np.ndarray:
        """All nodes in the order of ``gather_mesh``, on every rank."""
        parts = self._comm.allgather((self._rows, x[:, : self._gdim]))
        points = np.empty((1 + max(rows.max(initial=0) for rows, _ in parts), self._gdim))
        for rows, part in parts:
            points[rows] = part
        return points

    @cached_property
    def _copy(self) -> Mesh:
        return moved_copy(self._mesh, self.placement.x)

    @cached_property
    def _arrays(self) -> MeshArrays | None:
        return gather_mesh(moved_copy(self._mesh, self.placement.x))

    @cached_property
    def _rows(self) -> np.ndarray:
        return node_rows(self._mesh)

    @cached_property
    def _morph(self) -> Morph:
        assert self._arrays is not None
        return Morph(self._arrays)


def displacement_space(mesh: Mesh) -> fem.FunctionSpace:
    """It has one vector at each node of the mesh."""
    return fem.functionspace(mesh, mesh.ufl_domain().ufl_coordinate_element())


def node_rows(mesh: Mesh) -> np.ndarray:
    """The row of each of this rank's nodes in the points of ``gather_mesh``. Collective."""
    numbers = mesh.geometry.input_global_indices
    return np.searchsorted(np.unique(np.concatenate(mesh.comm.allgather(numbers))), numbers)


def _cell_maps(mesh: Mesh) -> CellMaps:
    cmap = coordinate_maps(mesh)[0]
    variant = basix.LagrangeVariant(cmap.variant).name
    return CellMaps(mesh.topology.cell_type.name, cmap.degree, variant)


def _owned_cells(mesh: Mesh) -> np.ndarray:
    return cell_nodes(mesh)[: mesh.topology.index_map(mesh.topology.dim).size_local]


def _dtype(value: fem.Function, space: fem.FunctionSpace) -> np.dtype:
    real = space.mesh.geometry.x.dtype
    return np.result_type(real, np.complex64) if value.x.array.dtype.kind == "c" else real
