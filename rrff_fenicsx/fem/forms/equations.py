"""The equations that a problem's compiled forms state."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI  # noqa: F401  (must load before PETSc)

import numpy as np
from dolfinx import fem, la
from dolfinx.fem import petsc

from rrff_fenicsx.fem.compat import constrains, native, nonlinear_conditions
from rrff_fenicsx.fem.compat_forms import callback_forms, flat, form_values, structure
from rrff_fenicsx.fem.forms.inputs import Inputs, Values
from rrff_fenicsx.fem.solving.fields import Fields


@dataclass(frozen=True)
class Forms:
    """``F`` and ``J``, or ``L`` and ``a``, as DOLFINx's assemblers take them."""

    functions: list[fem.Function]
    vector: Any
    matrix: Any
    preconditioner: Any
    bcs: list[fem.DirichletBC]
    linear: bool

    @classmethod
    def of_snes(cls, snes: Any) -> Forms | None:
        """None unless its callbacks are DOLFINx's own."""
        if (found := callback_forms(snes)) is None:
            return None
        u, residual, jacobian, preconditioner, bcs = found
        return cls(flat(u), residual, jacobian, preconditioner, list(bcs), linear=False)

    @classmethod
    def of_problem(cls, problem: petsc.LinearProblem | petsc.NonlinearProblem) -> Forms:
        """A subclass need not have made every form."""
        linear = isinstance(problem, petsc.LinearProblem)
        names = ("L", "a", "preconditioner") if linear else ("F", "J", "preconditioner")
        vector, matrix, preconditioner = (getattr(problem, name, None) for name in names)
        bcs = getattr(problem, "bcs", None) if linear else nonlinear_conditions(problem)
        return cls(flat(problem.u), vector, matrix, preconditioner, list(bcs or ()), linear)

    @cached_property
    def all(self) -> list[fem.Form]:
        return flat([self.vector, self.matrix, self.preconditioner])

    @property
    def spaces(self) -> list[fem.FunctionSpace]:
        return [u.function_space for u in self.functions]

    def is_same(self, other: Forms) -> bool:
        """Whether both are made of the very same objects."""
        own, others = ([*f.functions, *f.all, *f.bcs] for f in (self, other))
        return list(map(id, own)) == list(map(id, others))

    @cached_property
    def structure(self) -> tuple:
        """Equal, on this rank, for a problem that is built again with other values."""
        return tuple(map(structure, self.all)), self.fixed.tobytes()

    @cached_property
    def fixed(self) -> np.ndarray:
        """The owned entries that have Dirichlet values."""
        entries, start = [np.zeros(0, np.intp)], 0
        for space in self.spaces:
            for bc in self.conditions_on(space):
                dofs, owned = bc.dof_indices()
                entries.append(start + dofs[:owned])
            start += space.dofmap.index_map.size_local * space.dofmap.index_map_bs
        return np.unique(np.concatenate(entries))

    def conditions_on(self, space: fem.FunctionSpace) -> list[fem.DirichletBC]:
        return [bc for bc in self.bcs if len(self.functions) == 1 or constrains(bc, space)]

    @cached_property
    def is_on_one_mesh(self) -> bool:
        values = [value for form in self.all for value in form_values(form)]
        spaces = self.spaces + [v.function_space for v in values if hasattr(v, "function_space")]
        meshes = [native(each.mesh) for each in (*self.all, *spaces)]
        return all(mesh is meshes[0] for mesh in meshes)


class Equations:
    """``F(x) = 0``, or ``A x = b``, without the Dirichlet rows. All calls are collective.

    Args:
        forms: They must be on one mesh.
        fields: The layout of the unknowns.
        earlier: The inputs of forms with the same structure, which these go on from.

    Attributes:
        vector_forms: ``F`` or ``L``, one form or None a block.
        matrix_forms: ``J`` or ``a``, by rows of blocks.
        values: The inputs of the present call.
        derived: For others to keep what they build from these forms, and only as long.
    """

    def __init__(self, forms: Forms, fields: Fields, earlier: Inputs | None = None) -> None:
        self.forms, self.fields, self.functions = forms, fields, forms.functions
        self.mesh = self.functions[0].function_space.mesh
        blocked = isinstance(forms.vector, Sequence)
        self.vector_forms = list(forms.vector) if blocked else [forms.vector]
        self.matrix_forms = [list(row) for row in forms.matrix] if blocked else [[forms.matrix]]
        self.inputs = Inputs(
            self.mesh,
            {"matrix": flat([forms.matrix, forms.preconditioner]), "load": flat(forms.vector)},
            forms.bcs,
            [] if forms.linear else self.functions,
            earlier,
        )
        self.values = self.inputs.read()
        self.derived: dict[Any, Any] = {}
        self._conditions = [forms.conditions_on(space) for space in forms.spaces]
        self._scratch = [u.copy().x for u in self.functions]
        self._load: tuple[Values | None, bool, np.ndarray] = None, False, np.zeros(0)

    def state(self) -> np.ndarray:
        """A copy of what the unknowns hold."""
        pairs = zip(self.functions, self.fields.blocks, strict=True)
        return np.concatenate([u.x.array[: block.stop - block.start] for u, block in pairs])

    def set_state(self, x: np.ndarray, *, ghosts: bool = True) -> None:
        for u, block in zip(self.functions, self.fields.blocks, strict=True):
            u.x.array[: block.stop - block.start] = x[block]
            if ghosts:
                u.x.scatter_forward()

    def with_conditions(self, x: np.ndarray) -> np.ndarray:
        """``x``, with the present Dirichlet values written into it."""
        for bcs, block in zip(self._conditions, self.fields.blocks, strict=True):
            for bc in bcs:
                bc.set(x[block])
        return x

    def residual(self, x: np.ndarray) -> np.ndarray:
        """A nonlinear problem's ``F``. Its unknowns become ``x``."""
        self.set_state(x)
        self._assemble_vectors()
        return self.assembled()

    def load(self) -> np.ndarray:
        """A linear problem's ``b``, less what its Dirichlet values contribute."""
        before, lifted, b = self._load
        same = self.inputs.same
        if same(before, self.values, "load") and (
            not lifted or same(before, self.values, "matrix")
        ):
            return b
        blocks = self._assemble_vectors()
        if lifted := self.fields.norm(self.with_conditions(self.fields.zeros())) != 0:
            for block, row in zip(blocks, self.matrix_forms, strict=True):
                for form, bcs in zip(row, self._conditions, strict=True):
                    if form is not None and bcs:
                        fem.apply_lifting(block, [form], [bcs])
        self._load = self.values, lifted, self.assembled()
        return self._load[2]

    def ghosted(self, x: np.ndarray) -> list[np.ndarray]:
        """Each block with its ghost values. The arrays are reused by the next call."""
        for vector, block in zip(self._scratch, self.fields.blocks, strict=True):
            vector.array[: block.stop - block.start] = x[block]
            vector.scatter_forward()
        return [vector.array for vector in self._scratch]

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """For work at earlier inputs: puts back the user's inputs and unknowns."""
        state, values = self.state(), self.values
        try:
            with self.inputs.borrowed():
                yield
        finally:
            self.values = values
            self.set_state(state)

    def recall(self, values: Values) -> None:
        """Make earlier inputs the present ones. Use it only inside ``borrowed``."""
        self.inputs.write(values)
        self.values = values

    def _assemble_vectors(self) -> list[np.ndarray]:
        blocks = [vector.array for vector in self._scratch]
        for block, form in zip(blocks, self.vector_forms, strict=True):
            block[:] = 0
            if form is not None:
                fem.assemble_vector(block, form)
        return blocks

    def assembled(self) -> np.ndarray:
        """The sum over the ranks of the arrays of ``ghosted``, without the Dirichlet rows."""
        x = np.empty(self.fields.size, self.fields.dtype)
        for vector, block in zip(self._scratch, self.fields.blocks, strict=True):
            vector.scatter_reverse(la.InsertMode.add)
            x[block] = vector.array[: block.stop - block.start]
        x[self.fields.fixed] = 0
        return x
