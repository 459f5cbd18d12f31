"""The part of ``compat`` that takes forms and solvers apart, and builds forms on a few cells."""

from __future__ import annotations

import ctypes
import zlib
from collections.abc import Iterator, Sequence
from functools import cache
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
                _domain(form, kind, number),
            )


def _domain(form: fem.Form, kind: Any, number: int) -> np.ndarray:
    try:
        return native(form).domains(kind, number)
    except RuntimeError:  # An integral over a tag that the mesh lacks is compiled all the same.
        return np.zeros((0, *((), (2,), (2, 2))[_KINDS.index(kind)]), np.int32)


def flat(nested: Any) -> list[Any]:
    """The forms or Functions of a problem that may be in blocks."""
    if isinstance(nested, Sequence):
        return [item for part in nested for item in flat(part)]
    return [] if nested is None else [nested]


def structure(form: fem.Form) -> tuple:
    """Equal, on this rank, for forms that differ only in their values."""
    own = native(form)
    if (known := vars(form).get("_rrff_structure")) is None:
        spaces = [*own.function_spaces, *(u.function_space for u in own.coefficients)]
        maps = {id(space): space.dofmap for space in spaces}.values()
        arrays = [a for dofmap in maps for a in (dofmap.map(), dofmap.index_map.ghosts)]
        arrays += [part.entities for part in integrals(form)]
        checksums = [zlib.crc32(np.ascontiguousarray(array).data) for array in arrays]
        # Domains that cannot be read may differ, so such a form equals only itself.
        alone = None if has_only_cells_and_facets(form) else object()
        known = vars(form)["_rrff_structure"] = (signature(form), alone, *checksums)
    return known


def ufl_source(form: fem.Form) -> Any:
    """The UFL form, if it was compiled while solvers were being intercepted, and else None."""
    return vars(form).get("_rrff_source")


class Assembled(NamedTuple):
    """What a PETSc matrix or vector was assembled from."""

    forms: Any
    bcs: Sequence[fem.DirichletBC]

    @property
    def spaces(self) -> list[Any]:
        rows = self.forms if isinstance(self.forms, Sequence) else [self.forms]
        return [flat(row)[0].function_spaces[0] for row in rows]

    @property
    def local_size(self) -> int:
        return sum(V.dofmap.index_map.size_local * V.dofmap.index_map_bs for V in self.spaces)


def assembled_from(tensor: PETSc.Mat | PETSc.Vec) -> Assembled | None:
    """None unless it was assembled while solvers were being intercepted."""
    return tensor.getAttr("rrff_assembled") if tensor else None


def remember_assembly(tensor: PETSc.Mat | PETSc.Vec, source: Assembled) -> None:
    tensor.setAttr("rrff_assembled", source)


def remember_source(form: fem.Form, source: Any) -> None:
    vars(form)["_rrff_source"] = source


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


def is_mixed(space: Any) -> bool:
    """Only the signature of a C++ element tells a mixed one from one with several components."""
    return native(space).element.signature.startswith("Mixed")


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


def callback_forms(snes: PETSc.SNES) -> tuple | None:
    """``u``, ``F``, ``J``, ``P`` and the conditions, unless the user assembles in their own way.

    They are keywords since 0.11, and bound by ``partial`` in 0.10.
    """
    found: dict[str, Any] = {}
    for callback, own, names in (
        (snes.getFunction()[-1], petsc.assemble_residual, "u residual jacobian bcs"),
        (snes.getJacobian()[-1], petsc.assemble_jacobian, "u jacobian preconditioner bcs"),
    ):
        function, _, keywords = callback or (None, (), {})
        if getattr(function, "func", function) is not own:
            return None
        bound = dict(zip(names.split(), getattr(function, "args", ()), strict=False))
        found = bound | getattr(function, "keywords", {}) | keywords | found
    wanted = ("u", "residual", "jacobian", "preconditioner", "bcs")
    return tuple(found[name] for name in wanted) if set(wanted) <= set(found) else None


def reuses_preconditioner(ksp: PETSc.KSP) -> bool:
    """petsc4py can set this flag, but not read it."""
    flag = ctypes.c_int(0)
    _libpetsc().KSPGetReusePreconditioner(ctypes.c_void_p(ksp.handle), ctypes.byref(flag))
    return bool(flag.value)


@cache
def _libpetsc() -> ctypes.CDLL:
    return ctypes.CDLL(PETSc.__file__)
