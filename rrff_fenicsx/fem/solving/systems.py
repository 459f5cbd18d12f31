"""One view of DOLFINx problems and bare PETSc solvers, as a solver acting on a vector."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from rrff_fenicsx.errors import InputError, counted
from rrff_fenicsx.fem.compat import constrains, nonlinear_conditions
from rrff_fenicsx.fem.solving.krylov import remember_residual, why_ksp_ignores_guess
from rrff_fenicsx.fem.solving.newton import has_bounds, why_snes_ignores_guess
from rrff_fenicsx.fem.spaces.arguments import owned_size, require_function
from rrff_fenicsx.parallel.collective import shared_errors

Guess: TypeAlias = "fem.Function | Sequence[fem.Function] | PETSc.Vec"


@dataclass(frozen=True)
class System:
    """A solver with its vectors. Arrays hold this rank's owned entries, block after block.

    Attributes:
        solver: A KSP or a SNES.
        x: The vector that the solver solves into.
        b: The right-hand side, which is optional for a SNES.
        functions: The Functions that receive the solution, one a block. Empty for a bare vector.
        bcs: The Dirichlet conditions.
        problem: The DOLFINx problem, unless the solver is bare.
    """

    solver: PETSc.KSP | PETSc.SNES
    x: PETSc.Vec
    b: PETSc.Vec | None
    functions: list[fem.Function]
    bcs: Sequence[fem.DirichletBC]
    problem: petsc.LinearProblem | petsc.NonlinearProblem | None = None

    @classmethod
    def of_problem(cls, problem: petsc.LinearProblem | petsc.NonlinearProblem) -> System:
        """The system of a DOLFINx problem."""
        functions = list(problem.u) if isinstance(problem.u, Sequence) else [problem.u]
        if isinstance(problem, petsc.LinearProblem):
            return cls(problem.solver, problem.x, problem.b, functions, problem.bcs or [], problem)
        bcs = nonlinear_conditions(problem)
        return cls(problem.solver, problem.x, None, functions, bcs, problem)

    @classmethod
    def of_solver(
        cls,
        solver: PETSc.KSP | PETSc.SNES,
        x: fem.Function | PETSc.Vec | None,
        b: PETSc.Vec | None,
        bcs: Sequence[fem.DirichletBC],
    ) -> System:
        """The system of a KSP or SNES that the caller has set up. Collective."""
        vector = x.x.petsc_vec if isinstance(x, fem.Function) else x
        with shared_errors(solver.comm.tompi4py()):
            if not isinstance(vector, PETSc.Vec):
                raise InputError("A bare KSP or SNES needs x=, the Function or Vec to solve into.")
            if isinstance(solver, PETSc.KSP):
                if not isinstance(b, PETSc.Vec):
                    raise InputError("A bare KSP needs b=, the assembled right-hand side Vec.")
                if solver.getOperators()[0].getLocalSize() != (b.local_size, vector.local_size):
                    raise InputError("The sizes of b and x do not match the KSP's matrix.")
        return cls(solver, vector, b, [x] if isinstance(x, fem.Function) else [], bcs)

    @cached_property
    def comm(self) -> MPI.Comm:
        """The solver's communicator."""
        return self.solver.comm.tompi4py()

    @property
    def has_own_solve(self) -> bool:
        """Whether ``solve`` is not DOLFINx's, so that it may do what the forms do not show."""
        if self.problem is None:
            return False
        method = getattr(self.problem.solve, "__func__", None)
        return method not in (petsc.LinearProblem.solve, petsc.NonlinearProblem.solve)

    @property
    def has_bounds(self) -> bool:
        """Whether the solver keeps its unknowns between bounds."""
        return isinstance(self.solver, PETSc.SNES) and has_bounds(self.solver)

    def why_guess_is_ignored(self) -> str | None:
        """A clause that says why the solver cannot start from a guess, or None if it can."""
        if self.has_own_solve:
            return f"{type(self.problem).__name__} has a solve() of its own"
        if isinstance(self.solver, PETSc.KSP):
            return why_ksp_ignores_guess(self.solver)
        return why_snes_ignores_guess(self.solver)

    def state(self) -> np.ndarray:
        """A copy of the owned values that the unknowns hold now."""
        if not self.functions:
            return self.x.array_r.copy()
        return np.concatenate([u.x.array[: owned_size(u.function_space)] for u in self.functions])

    def set_state(self, values: np.ndarray) -> None:
        """Write owned values into the unknowns. Collective."""
        if not self.functions:
            self.x.setArray(values)
            return
        for u, block in zip(self.functions, self._split(values), strict=True):
            u.x.array[: len(block)] = block
            u.x.scatter_forward()

    def is_finite(self, values: np.ndarray) -> bool:
        """Whether no rank has a NaN or an infinity. Collective."""
        return self.comm.allreduce(bool(np.isfinite(values).all()), op=MPI.LAND)

    def values_of(self, guess: Guess, name: str) -> np.ndarray:
        """A copy of the owned entries of ``guess``, once it is known to fit. Collective."""
        with shared_errors(self.comm):
            if isinstance(guess, PETSc.Vec):
                parts = [guess.array_r]
            else:
                blocks = guess if isinstance(guess, Sequence) else [guess]
                if self.functions and len(blocks) != len(self.functions):
                    raise InputError(
                        f"{name} has {counted(len(blocks), 'Function')}, "
                        f"but the problem has {len(self.functions)}."
                    )
                for block, unknown in zip(blocks, self.functions or blocks, strict=True):
                    require_function(block, getattr(unknown, "function_space", None), name)
                parts = [block.x.array[: owned_size(block.function_space)] for block in blocks]
            values = np.concatenate(parts)
            if len(values) != self.x.local_size:
                raise InputError(f"{name} has {len(values)} owned values, not {self.x.local_size}.")
            if not np.can_cast(values.dtype, PETSc.ScalarType, "same_kind"):
                raise InputError(f"{name} is complex, but the problem is real.")
        return values.astype(PETSc.ScalarType, copy=False)

    def impose_conditions(self, values: np.ndarray) -> None:
        """Write the Dirichlet values into ``values``."""
        if len(self.functions) < 2:
            for bc in self.bcs:
                bc.set(values)
            return
        for u, block in zip(self.functions, self._split(values), strict=True):
            for bc in self.bcs:
                if constrains(bc, u.function_space):
                    bc.set(block)

    def assemble(self) -> None:
        """Assemble as ``LinearProblem.solve`` does, without solving. Collective."""
        problem = self.problem
        if not isinstance(problem, petsc.LinearProblem):
            return
        if problem.solver.is_converged and problem.A.assembled:
            remember_residual(problem.solver, problem.b, problem.x)
        for matrix, form in ((problem.A, problem.a), (problem.P_mat, problem.preconditioner)):
            if matrix is not None:
                matrix.zeroEntries()
                petsc.assemble_matrix(matrix, form, bcs=self.bcs)
                matrix.assemble()
        b = problem.b
        parts = b.getNestSubVecs() if b.getType() == PETSc.Vec.Type.NEST else [b]
        for part in parts:
            with part.localForm() as local:
                local.set(0)
        petsc.assemble_vector(b, problem.L)
        if isinstance(problem.u, Sequence):
            columns = fem.bcs_by_block(fem.extract_function_spaces(problem.a, 1), self.bcs)
            rows = fem.bcs_by_block(fem.extract_function_spaces(problem.L), self.bcs)
            petsc.apply_lifting(b, problem.a, bcs=columns)
        else:
            rows = self.bcs
            petsc.apply_lifting(b, [problem.a], bcs=[self.bcs])
        for part in parts:
            part.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        petsc.set_bc(b, rows)

    def publish(self) -> None:
        """Copy the solution vector into the Functions. Collective."""
        if self.functions:
            self.set_state(self.x.array_r)

    def _split(self, values: np.ndarray) -> list[np.ndarray]:
        if len(self.functions) == 1:
            return [values]
        sizes = [owned_size(u.function_space) for u in self.functions]
        return np.split(values, np.cumsum(sizes)[:-1])
