"""Functions and parameters as real vectors, and the order of those vectors in files."""

from __future__ import annotations

import numbers
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import scipy.sparse as sp
from dolfinx import fem

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.mesh_arrays import STORED_CELL_TYPES
from rrff_fenicsx.fem.meshes.placement import Placement
from rrff_fenicsx.fem.spaces.blanks import Blanks
from rrff_fenicsx.fem.spaces.elements import require_supported
from rrff_fenicsx.fem.spaces.field import Field, field_paths
from rrff_fenicsx.fem.spaces.parameters import ParameterLayout
from rrff_fenicsx.fem.spaces.part_layout import PartLayout
from rrff_fenicsx.fem.spaces.parts import PartsLayout, Structure, parts_of, side_comm
from rrff_fenicsx.parallel.collective import gather_columns
from rrff_fenicsx.regression.arrays.sparse import DistributedMatrix
from rrff_fenicsx.regression.local.cloud import Cloud
from rrff_fenicsx.regression.reduction.pod import InnerProduct


class SpaceLayout(PartLayout):
    """This rank's values of a Function: field by field, node by node. All calls are collective.

    A complex value is a pair of real ones. The order, the norms and the nodes are those of the mesh
    at ``placement``, by default where it is now, and no later move changes them.

    Attributes:
        size: The length of a vector on all ranks together.
        local_size: Its length on this rank.
    """

    def __init__(
        self, space: fem.FunctionSpace, is_complex: bool, placement: Placement | None = None
    ) -> None:
        self.placement = placement or Placement(space.mesh)
        self.space, self.is_complex, self.comm = space, is_complex, space.mesh.comm
        self.fields = [Field(space, path, self.placement) for path in field_paths(space)]
        self._blanks = Blanks(space)
        self.nodal = all(field.nodal for field in self.fields)
        self._widths = [field.components * (1 + is_complex) for field in self.fields]
        pairs = list(zip(self.fields, self._widths, strict=True))
        self._starts = np.cumsum([0, *(field.nodes.count * width for field, width in pairs)])
        self._parts = [slice(*self._starts[i : i + 2]) for i in range(len(pairs))]
        self._file_starts = np.cumsum([0, *(field.nodes.total * width for field, width in pairs)])
        self.size, self.local_size = int(self._file_starts[-1]), int(self._starts[-1])
        real = space.mesh.geometry.x.dtype
        wants_complex = is_complex or np.issubdtype(dolfinx.default_scalar_type, np.complexfloating)
        self.dtype = np.result_type(real, np.complex64) if wants_complex else real

    def read(self, function: fem.Function, row: np.ndarray) -> None:
        """Fill ``row`` from a Function of this space. A real layout takes the real part."""
        for field, part in zip(self.fields, self._parts, strict=True):
            values = field.read(function)
            if self.is_complex:
                row[part].view(complex)[:] = values
            else:
                row[part] = values.real

    def function(self, row: np.ndarray, out: fem.Function | None = None) -> fem.Function:
        """The Function with these values."""
        out = self._blanks(self.dtype) if out is None else out
        row = np.ascontiguousarray(row, dtype=float)
        for field, part in zip(self.fields, self._parts, strict=True):
            field.write(row[part].view(complex) if self.is_complex else row[part], out)
        if self.comm.size > 1:
            out.x.scatter_forward()
        return out

    @cached_property
    def columns(self) -> np.ndarray:
        """Where this rank's values go in a file."""
        return self.columns_for([field.nodes.ids for field in self.fields])

    def columns_for(self, places: list[np.ndarray]) -> np.ndarray:
        """The columns in a file that has each field's nodes in the given places."""
        return np.concatenate(
            [
                start + (ids[:, None] * width + np.arange(width)).ravel()
                for ids, start, width in zip(places, self._file_starts, self._widths, strict=False)
            ]
        )

    def gather(self, rows: np.ndarray) -> np.ndarray | None:
        """Whole rows in file order, on rank 0."""
        return gather_columns(self.comm, rows, self.columns, self.size)

    @cached_property
    def inner(self) -> InnerProduct:
        """The L2 inner product."""
        return self._product([field.nodes.mass for field in self.fields])

    @cached_property
    def gradient(self) -> InnerProduct:
        """The L2 inner product of gradients, which are taken cell by cell."""
        return self._product([field.nodes.stiffness for field in self.fields])

    @cached_property
    def h1(self) -> InnerProduct:
        """The sum of those two."""
        return self._product([mass + stiffness for mass, stiffness in self.matrices()])

    def matrices(self) -> list[tuple[sp.csr_array, sp.csr_array]]:
        """Each field's mass and stiffness matrix: the owned rows, with global columns."""
        return [(field.nodes.mass, field.nodes.stiffness) for field in self.fields]

    def _product(self, matrices: list[sp.csr_array]) -> InnerProduct:
        masses = [DistributedMatrix(rows, rows.shape[0], self.comm) for rows in matrices]

        def weigh(rows: np.ndarray) -> np.ndarray:
            weighed = np.empty(rows.shape)
            for field, cloud, mass in zip(self.fields, self.clouds, masses, strict=True):
                weights = np.repeat(field.weights, 1 + self.is_complex)
                # A few rows at a time, so that the transposes stay in cache.
                for start in range(0, len(rows), 16):
                    sources, targets = (
                        cloud.channels(x[start : start + 16]) for x in (rows, weighed)
                    )
                    for source, target, weight in zip(sources, targets, weights, strict=True):
                        np.multiply(mass @ source, weight, out=target)
            return weighed

        return InnerProduct(self.size, weigh, self.comm)

    @cached_property
    def clouds(self) -> list[Cloud]:
        clouds = []
        for field, width, start in zip(self.fields, self._widths, self._starts, strict=False):
            nodes, crowded = field.nodes, field.element.discontinuous and field.element.degree > 0
            points = nodes.anchors if crowded else nodes.points
            clouds.append(Cloud(points, nodes.volumes, nodes.ids, width, int(start), crowded))
        return clouds

    @cached_property
    def pointwise(self) -> SpaceLayout:
        """The same vectors in a space that can hold any values at the nodes."""
        if self.nodal:
            return self
        elements = [field.element for field in self.fields]
        element = elements[0] if len(elements) == 1 else basix.ufl.mixed_element(elements)
        return SpaceLayout(
            fem.functionspace(self.space.mesh, element), self.is_complex, self.placement
        )


Layout = SpaceLayout | ParameterLayout | PartsLayout


def check_spaces(input_space: Any, output_space: Any, varying_mesh: bool = False) -> None:
    """Raise unless these can be the two sides of a model or a dataset."""
    for role, side in (("output", output_space), ("input", input_space)):
        structure = Structure.of(side)
        if not structure.names:
            raise InputError(f"The {role} space has no parts.")
        if structure.kind == "dict" and not all(isinstance(n, str) for n in structure.names):
            raise InputError(f"The {role} parts' names must be strings, unlike {list(side)}.")
        for title, part in zip(structure.titles(f"{role} space"), parts_of(side), strict=True):
            if not (varying_mesh and role == "input" and isinstance(part, int) and part == 0):
                _check_part(part, title)
    comm = side_comm(input_space, output_space)
    for part in [*parts_of(input_space), *parts_of(output_space)]:
        if isinstance(part, fem.FunctionSpace) and not same_ranks(part.mesh.comm, comm):
            raise InputError("The input and output meshes must be on the same communicator.")


def _check_part(part: Any, title: str) -> None:
    if isinstance(part, numbers.Integral) and not isinstance(part, bool):
        if part < 1:
            raise InputError(f"The number of parameters must be positive, not {part}.")
        return
    if not isinstance(part, fem.FunctionSpace):
        raise InputError(
            f"The {title} must be a FunctionSpace or a count of numbers, not "
            f"{type(part).__name__}. Several go in one flat dict or list."
        )
    if len(part.component()):
        raise InputError(f"The {title} is a view of another. Use its collapse()[0].")
    if (cell := part.mesh.topology.cell_type.name) not in STORED_CELL_TYPES:
        raise InputError(f"The {title} is on {cell} cells. Use one of {STORED_CELL_TYPES}.")
    require_supported(part.ufl_element(), part.mesh.geometry.dim > part.mesh.topology.dim)


def same_ranks(first: MPI.Comm, second: MPI.Comm) -> bool:
    return first.Compare(second) in (MPI.IDENT, MPI.CONGRUENT)


def make_layout(space: Any, comm: MPI.Comm, is_complex: Any) -> Layout:
    """With the meshes where they are now. ``is_complex`` is as the layout will have it."""
    structure = Structure.of(space)
    if structure.kind != "single":
        pairs = zip(parts_of(space), is_complex, strict=True)
        return PartsLayout(structure, [make_layout(p, comm, kind) for p, kind in pairs], comm)
    if isinstance(space, fem.FunctionSpace):
        return SpaceLayout(space, is_complex)
    return ParameterLayout(space, comm)
