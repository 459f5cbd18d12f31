"""The part of ``compat`` that takes compiled forms apart, and builds them again on a few cells."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc
from petsc4py import PETSc

from rrff_fenicsx.fem.compat import native

_KINDS = (fem.IntegralType.cell, fem.IntegralType.exterior_facet, fem.IntegralType.interior_facet)


class Integral(NamedTuple):
    """One compiled kernel, and the local cells or facets that it runs over."""

    kind: Any
    number: int
    kernel: int
    coefficients: np.ndarray
    entities: np.ndarray

    @property
    def cells(self) -> np.ndarray:
        """The one or two cells of each entity, shape ``(entities, sides)``."""
        sides = 2 if self.kind == fem.IntegralType.interior_facet else 1
        cells = self.entities if self.kind == fem.IntegralType.cell else self.entities[..., 0]
        return cells.reshape(-1, sides)


def has_only_cells_and_facets(form: fem.Form) -> bool:
    """DOLFINx does not give the domains of vertex and ridge integrals."""
    return set(form.integral_types) <= set(_KINDS)


def integrals(form: fem.Form) -> Iterator[Integral]:
    """The form's cell and facet integrals, the same ones on every rank."""
    if (compiled := form.ufcx_form) is None:
        return
    offsets = compiled.form_integral_offsets
    for kind in _KINDS:
        for number, i in enumerate(range(offsets[kind.value], offsets[kind.value + 1])):
            integral = compiled.form_integrals[i]
            kernel = getattr(integral, f"tabulate_tensor_{form.dtype.name}")
            used = [k for k in range(compiled.num_coefficients) if integral.enabled_coefficients[k]]
            yield Integral(
                kind,
                number,
                int(form.module.ffi.cast("uintptr_t", kernel)),
                np.array(used, np.int8),
                native(form).domains(kind, number),
            )


def signature(form: fem.Form) -> str:
    """Names the form's algebra, whatever its mesh and values."""
    compiled = form.ufcx_form
    return "" if compiled is None else form.module.ffi.string(compiled.signature).decode()


def form_values(form: fem.Form) -> list[Any]:
    """The C++ Functions and Constants that the form reads."""
    return [*native(form).coefficients, *native(form).constants]


def condition_value(bc: fem.DirichletBC) -> Any:
    """The C++ Function or Constant that holds the condition's values."""
    return native(bc).value


def dof_table(space: Any, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
    """For each local cell, the entries of ``x.array`` that it uses."""
    dofmap = native(space).dofmap
    nodes = dofmap.map()[cells]
    entries = nodes[:, :, None] * dofmap.bs + np.arange(dofmap.bs, dtype=nodes.dtype)
    return entries.reshape(len(nodes), nodes.shape[1] * dofmap.bs)


def renumbered_space(space: Any, table: np.ndarray, size: int) -> Any:
    """The space with ``table`` for its DOF map, into a vector of ``size`` on this rank alone."""
    own, cpp = native(space), dolfinx.cpp
    entries = cpp.graph.AdjacencyList_int32(np.ascontiguousarray(table, np.int32))
    index_map = cpp.common.IndexMap(MPI.COMM_SELF, size)
    dofmap = cpp.fem.DofMap(own.dofmap.dof_layout, index_map, 1, entries, 1)
    return type(own)(own.mesh, own.element, dofmap)


def form_on(form: fem.Form, spaces: Sequence[Any], parts: Sequence[Integral]) -> fem.Form:
    """A form with the same live values, and other argument spaces and entities."""
    own = native(form)
    by_kind: dict[Any, list] = {}
    for part in parts:
        entities = np.ascontiguousarray(part.entities, np.int32).ravel()
        by_kind.setdefault(part.kind, []).append(
            (part.number, part.kernel, entities, part.coefficients)
        )
    permutes = own.needs_facet_permutations
    return fem.Form(
        type(own)(spaces, by_kind, own.coefficients, own.constants, permutes, [], own.mesh)
    )


def local_matrix(form: fem.Form) -> la.MatrixCSR:
    """A matrix for a form whose spaces are both ``renumbered_space``."""
    maps = [space.dofmap.index_map for space in native(form).function_spaces]
    pattern = dolfinx.cpp.la.SparsityPattern(MPI.COMM_SELF, maps, [1, 1])
    dolfinx.cpp.fem.build_sparsity_pattern(pattern, native(form))
    pattern.finalize()
    return la.matrix_csr(pattern, dtype=form.dtype)


def has_oriented_dofs(space: Any) -> bool:
    """Whether DOF values depend on how the partition orients edges and faces, as Nedelec's do."""
    return native(space).element.needs_dof_transformations


def reorient(space: Any, values: np.ndarray, *, to_reference: bool) -> None:
    """Turn each cell's row of DOF values to or from the reference cell's orientation."""
    own = native(space)
    topology = own.mesh.topology
    getattr(topology, "create_cell_permutations", topology.create_entity_permutations)()
    apply = own.element.Tt_apply if to_reference else own.element.Tt_inv_apply
    if values.size:
        apply(values.reshape(-1), topology.get_cell_permutation_info(), 1)


def has_own_callbacks(snes: PETSc.SNES) -> bool:
    """Whether the user has replaced DOLFINx's assembly, or changes values between steps."""

    def target(callback: tuple | None) -> Callable | None:
        return callback and getattr(callback[0], "func", callback[0])  # type: ignore[return-value]

    return (
        target(snes.getFunction()[-1]) is not petsc.assemble_residual
        or target(snes.getJacobian()[-1]) is not petsc.assemble_jacobian
        or snes.getUpdate() is not None
    )
