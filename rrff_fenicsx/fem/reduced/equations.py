"""The full equations of a problem: their residual, and solves with the last Jacobian."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, cast

from mpi4py import MPI  # noqa: F401  (must load before PETSc)

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from rrff_fenicsx.fem.compat import native
from rrff_fenicsx.fem.compat_forms import form_values, has_own_callbacks
from rrff_fenicsx.fem.reduced.inputs import Inputs, Values
from rrff_fenicsx.fem.reduced.unknowns import Unknowns
from rrff_fenicsx.fem.solving.settings import tolerances, tolerating_failure
from rrff_fenicsx.fem.solving.systems import System

_ROUGH = 0.02  # The relative tolerance of an iterative solve that only has to estimate an error.


def why_forms_are_hidden(system: System) -> str | None:
    """Why the forms may not show all that the solver does, if so. The user can change this."""
    solver, problem = system.solver, system.problem
    assert problem is not None
    if system.has_own_solve:
        return f"{type(problem).__name__} has a solve() of its own"
    if isinstance(solver, PETSc.KSP):
        return None if solver.getOperators()[0] == problem.A else "its solver has another operator"
    if system.has_bounds:
        return "it has variable bounds"
    if (kind := solver.getType()) not in (None, "newtonls", "newtontr"):
        return f"snes_type {kind} is not Newton's method"
    if has_own_callbacks(solver) or solver.getJacobian()[0] != problem.A:
        return "its solver has callbacks or an operator of its own"
    return system.why_guess_is_ignored()


def why_forms_cannot_be_reduced(system: System) -> str | None:
    """Why this problem's forms are beyond the reduction, if they are."""
    if np.finfo(system.functions[0].x.array.dtype).bits < 64:
        return "it is in single precision"
    forms = all_forms(system.problem)
    meshes = [form.mesh for form in forms] + [u.function_space.mesh for u in system.functions]
    values = [value for form in forms for value in form_values(form)]
    meshes += [value.function_space.mesh for value in values if hasattr(value, "function_space")]
    if any(native(mesh) is not native(meshes[0]) for mesh in meshes):
        return "its forms are on several meshes"
    return None


class Equations:
    """``F(x) = 0``, or ``A x - b = 0``, without the Dirichlet rows. All calls are collective.

    The *kept* Jacobian is the problem's own matrix as its last solve left it, with the solver's
    factorisation or preconditioner. Nothing here overwrites it but ``keep_jacobian``.

    Attributes:
        vector_forms: ``F`` or ``L``, one form or None a block.
        matrix_forms: ``J`` or ``a``, by rows of blocks.
        values: The inputs of the present call.
    """

    def __init__(self, system: System) -> None:
        self.system, self.unknowns = system, Unknowns(system)
        self.problem = cast(Any, system.problem)
        self.linear = isinstance(system.solver, PETSc.KSP)
        self.ksp = system.solver if self.linear else system.solver.getKSP()
        self.mesh = system.functions[0].function_space.mesh
        vector, matrix, preconditioner = _forms(self.problem)
        blocked = isinstance(vector, Sequence)
        self.vector_forms = list(vector) if blocked else [vector]
        self.matrix_forms = [list(row) for row in matrix] if blocked else [[matrix]]
        self.inputs = Inputs(
            self.mesh,
            {"matrix": _flat([matrix, preconditioner]), "load": _flat(vector)},
            system.bcs,
            [] if self.linear else system.functions,
        )
        self.values = self.inputs.read()
        self.kept: PETSc.Mat = self.problem.A
        self._in, self._out = system.x.duplicate(), system.x.duplicate()
        self._kept_for: tuple[Values | None, int] = None, -1
        self._matrix: PETSc.Mat | None = None
        self._matrix_for: Values | None = None
        self._load: tuple[Values | None, bool, np.ndarray] = None, False, np.zeros(0)

    def residual(self, x: np.ndarray) -> np.ndarray:
        """At an ``x`` with the Dirichlet values. A nonlinear problem's unknowns become ``x``."""
        if self.linear:
            return self.times(self.matrix(), x) - self.load()
        self.system.set_state(x)
        self._assemble_vectors()
        return self.unknowns.assembled()

    def load(self) -> np.ndarray:
        """A linear problem's ``b``, less what its Dirichlet values contribute."""
        before, lifted, b = self._load
        same = self.inputs.same
        if same(before, self.values, "load") and (
            not lifted or same(before, self.values, "matrix")
        ):
            return b
        blocks = self._assemble_vectors()
        boundary = self.unknowns.with_conditions(np.zeros(self.unknowns.size, self.unknowns.dtype))
        if lifted := bool(self.unknowns.norms(boundary).any()):
            spaces = [native(u.function_space) for u in self.system.functions]
            columns = fem.bcs_by_block(spaces, self.system.bcs)
            for block, row in zip(blocks, self.matrix_forms, strict=True):
                for form, bcs in zip(row, columns, strict=True):
                    if form is not None and bcs:
                        fem.apply_lifting(block, [form], [bcs])
        self._load = self.values, lifted, self.unknowns.assembled()
        return self._load[2]

    def matrix(self) -> PETSc.Mat:
        """A linear problem's present ``A``. The next call may overwrite it."""
        if self.kept_is_present:
            return self.kept
        if self._matrix is None:
            self._matrix = self.kept.duplicate()
        if not self.inputs.same(self._matrix_for, self.values, "matrix"):
            self._matrix_for = None
            self._matrix.zeroEntries()
            petsc.assemble_matrix(self._matrix, self.problem.a, bcs=self.system.bcs)
            self._matrix.assemble()
            self._matrix_for = self.values
        return self._matrix

    @property
    def kept_is_present(self) -> bool:
        """Whether a linear problem's own matrix is that of the present inputs."""
        values, state = self._kept_for
        return self.inputs.same(values, self.values, "matrix") and state == self.kept.stateGet()

    def assemble_for_solver(self) -> None:
        """Assemble a linear problem. An unchanged matrix keeps its factorisation."""
        if self.kept_is_present:
            self.problem.b.setArray(self.unknowns.with_conditions(self.load().copy()))
        else:
            self.system.assemble()
            self._kept_for = self.values, self.kept.stateGet()

    def keep_jacobian(self, x: np.ndarray) -> None:
        """Assemble the problem's own matrix at ``x``, and set its solver up."""
        if self.linear:
            self.assemble_for_solver()
        else:
            self.system.x.setArray(x)
            self.system.solver.computeJacobian(self.system.x, self.kept, self.problem.P_mat)
            self.ksp.setOperators(self.kept, self.problem.P_mat)
        self.ksp.setUp()
        self.ksp.getPC().setUp()

    def times(self, matrix: PETSc.Mat, x: np.ndarray, *, adjoint: bool = False) -> np.ndarray:
        """The product, without the Dirichlet rows."""
        self._in.setArray(x.conj() if adjoint else x)
        (matrix.multTranspose if adjoint else matrix.mult)(self._in, self._out)
        product = np.conj(self._out.array_r) if adjoint else self._out.array_r.copy()
        product[self.unknowns.fixed] = 0
        return product

    def solve_kept(self, b: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        """Solve roughly with the kept Jacobian. The result is NaN if that fails."""
        ksp, continues = self.ksp, self.ksp.getInitialGuessNonzero()
        self._in.setArray(b)
        self._out.zeroEntries()
        ksp.setInitialGuessNonzero(False)
        try:
            with tolerating_failure(ksp), tolerances(ksp, rtol=_ROUGH, atol=0.0):
                (ksp.solveTranspose if transposed else ksp.solve)(self._in, self._out)
        finally:
            ksp.setInitialGuessNonzero(continues)
        x = self._out.array_r.copy()
        x[self.unknowns.fixed] = 0
        return x if ksp.getConvergedReason() > 0 else x * np.nan

    def as_solver_would_leave(self, x: np.ndarray, state: np.ndarray) -> np.ndarray:
        """``x``, with the part in the matrix's null space that the user's own call would give."""
        if not (null_space := self.kept.getNullSpace()):
            return x
        origin = 0 if self.linear else state
        self._in.setArray(x - origin)
        null_space.remove(self._in)
        return self._in.array_r + origin

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """For work at earlier inputs: puts back the user's inputs and unknowns."""
        state, values = self.system.state(), self.values
        try:
            with self.inputs.borrowed():
                yield
        finally:
            self.values = values
            self.system.set_state(state)

    def recall(self, values: Values) -> None:
        """Make earlier inputs the present ones. Use it only inside ``borrowed``."""
        self.inputs.write(values)
        self.values = values

    def _assemble_vectors(self) -> list[np.ndarray]:
        blocks = self.unknowns.blank_blocks()
        for block, form in zip(blocks, self.vector_forms, strict=True):
            if form is not None:
                fem.assemble_vector(block, form)
        return blocks


def all_forms(problem: Any) -> list[fem.Form]:
    return _flat(_forms(problem))


def _forms(problem: Any) -> tuple[Any, Any, Any]:
    """The vector, the matrix and the preconditioner. A subclass need not have made them."""
    vector, matrix = ("L", "a") if isinstance(problem, petsc.LinearProblem) else ("F", "J")
    forms = [getattr(problem, name, None) for name in (vector, matrix, "preconditioner")]
    return forms[0], forms[1], forms[2]


def _flat(forms: Any) -> list[fem.Form]:
    if isinstance(forms, Sequence):
        return [form for part in forms for form in _flat(part)]
    return [] if forms is None else [forms]
