"""Corrects a prediction by solving the assembled system in a reduced basis."""

from __future__ import annotations

import time
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.fem.petsc import LinearProblem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.solving.basis import Basis
from rrff_fenicsx.fem.solving.fields import EPS, Fields
from rrff_fenicsx.fem.solving.krylov import residual_norm
from rrff_fenicsx.fem.solving.report import SolveReport
from rrff_fenicsx.fem.solving.systems import System
from rrff_fenicsx.fem.spaces.arguments import owned_size, require_space
from rrff_fenicsx.parallel.collective import shared_errors


class ReducedBasis:
    """An orthonormal basis for the span of some vectors of a function space. Collective.

    Args:
        space: The function space.
        vectors: Shape (k, owned DOFs), in the order of ``Function.x.array``. They may be
            dependent, and need not vanish where there are Dirichlet conditions.
    """

    def __init__(self, space: fem.FunctionSpace, vectors: ArrayLike) -> None:
        self.space = space
        comm = space.mesh.comm
        with shared_errors(comm):
            rows = np.asarray(vectors)
            if rows.ndim != 2 or rows.shape[1] != owned_size(space):
                raise InputError(f"A basis has shape (k, {owned_size(space)}), not {rows.shape}.")
            if not np.can_cast(rows.dtype, PETSc.ScalarType, "same_kind"):
                raise InputError(f"A basis of type {rows.dtype} does not suit this PETSc build.")
            if not np.isfinite(rows).all():
                raise InputError("The basis has NaN or infinite values.")
        if len(set(comm.allgather(len(rows)))) > 1:
            raise InputError("Every rank must hold its part of the same number of basis vectors.")
        template = petsc.create_vector(space)
        self._basis = Basis(Fields(template))
        template.destroy()
        for row in rows.astype(PETSc.ScalarType):
            self._basis.extend(row, np.zeros(1))

    def __len__(self) -> int:
        return len(self._basis)

    def correct(
        self, matrix: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec, bcs: Sequence[fem.DirichletBC]
    ) -> None:
        """Add to ``x`` the ``W y`` that makes ``W* (b - A x)`` vanish. Collective.

        ``W`` is the basis with zeros at the Dirichlet DOFs. DOLFINx has cleared those columns of
        ``A``, so it is enough to clear the rows.
        """
        basis, fields = self._basis, self._basis.fields
        owned = [dofs[:count] for dofs, count in (bc.dof_indices() for bc in bcs)]
        fields.fixed = np.concatenate([np.zeros(0, np.intp), *owned])
        residual = b.array_r - fields.times(matrix, x.array_r)
        residual[fields.fixed] = 0
        if 0 < np.linalg.norm(defect := basis.project(residual)) < np.inf:
            # By least squares, since a vector that lies on Dirichlet DOFs makes it singular.
            y = np.linalg.lstsq(basis.project_matrix(matrix, len(basis)), defect, 10 * EPS)[0]
            correction = basis.expand(y)
            correction[fields.fixed] = 0
            x.setArray(x.array_r + correction)


def galerkin_solve(
    problem: LinearProblem, guess: fem.Function | None, basis: ReducedBasis
) -> tuple[fem.Function, SolveReport]:
    """The Galerkin solution of ``problem`` in ``guess + span(basis)``. Collective.

    It satisfies the Dirichlet conditions. For a symmetric positive definite problem it is the
    best approximation from that set in the energy norm. The problem is assembled, but its solver
    does not run and ``problem.u`` is not changed.

    Returns:
        A new Function, and a report with its residual. ``converged`` says whether that residual
        already meets the tolerances of the problem's solver.
    """
    began = time.perf_counter()
    if not isinstance(problem, LinearProblem):
        raise InputError(f"galerkin_solve needs a LinearProblem, not {type(problem).__name__}.")
    system = System.of_problem(problem)
    require_basis(basis, system)
    result = system.functions[0].copy()
    result.x.array[:] = 0
    values = system.values_of(result if guess is None else guess, "The guess")
    system.impose_conditions(values)
    if not system.is_finite(values):
        raise InputError("The guess has NaN or infinite values.")
    system.assemble()
    x = problem.x.duplicate()
    x.setArray(values)
    basis.correct(problem.A, problem.b, x, system.bcs)
    norm = residual_norm(problem.A, problem.b, x)
    result.x.array[: len(values)] = x.array_r
    result.x.scatter_forward()
    x.destroy()
    rtol, atol, *_ = problem.solver.getTolerances()
    converged = norm <= max(atol, rtol * problem.b.norm())
    seconds = system.comm.allreduce(time.perf_counter() - began, op=MPI.MAX)
    return result, SolveReport(0, norm, converged, seconds)


def require_basis(basis: object, system: System) -> None:
    """Raise unless ``basis`` can correct a guess for ``system``. Collective."""
    with shared_errors(system.comm):
        if not isinstance(basis, ReducedBasis):
            raise InputError(
                f"basis must come from Surrogate.basis, not be {type(basis).__name__}."
            )
        if system.has_own_solve:
            raise InputError(
                f"{type(system.problem).__name__} has a solve() of its own, which may impose "
                "what its forms do not show. A basis cannot be used with it."
            )
        if not isinstance(system.solver, PETSc.KSP) or len(system.functions) > 1:
            raise InputError("A basis applies only to a linear problem in one function space.")
        if not system.solver.getOperators()[0].getType().endswith("aij"):
            raise InputError("A basis needs an assembled sparse (AIJ) matrix.")
        if system.functions:
            require_space(basis.space, system.functions[0].function_space, "The basis")
        elif owned_size(basis.space) != system.x.local_size:
            raise InputError("The basis and x differ in size.")
