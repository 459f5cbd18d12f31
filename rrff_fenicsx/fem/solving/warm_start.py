"""Starts a user's own solver from a prediction."""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from petsc4py import PETSc

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.solving.galerkin import ReducedBasis, require_basis
from rrff_fenicsx.fem.solving.krylov import accepts_guess, run_ksp
from rrff_fenicsx.fem.solving.newton import cold_target, run_snes
from rrff_fenicsx.fem.solving.report import SolveReport
from rrff_fenicsx.fem.solving.systems import Guess, System


def warm_solve(
    problem: LinearProblem | NonlinearProblem | PETSc.KSP | PETSc.SNES,
    guess: Guess | None,
    *,
    basis: ReducedBasis | None = None,
    atol: float | None = None,
    cold_start: Guess | None = None,
    x: fem.Function | PETSc.Vec | None = None,
    b: PETSc.Vec | None = None,
    bcs: Sequence[fem.DirichletBC] = (),
) -> SolveReport:
    """Solve from ``guess``, as accurately as from a cold start. Collective.

    The solution is left in ``problem.u``, or in ``x``. The guess and the solver's settings are
    not changed. If the guess is not finite or its solve diverges, the solver starts again cold.
    As in DOLFINx, a cold solve that fails raises nothing by default: check ``converged``.

    Args:
        problem: A DOLFINx problem, or a KSP or SNES that is ready to solve.
        guess: A Function, a list of them for a blocked or nested problem, or a Vec. It need not
            satisfy the Dirichlet conditions. None solves cold, to the same target.
        basis: For a linear problem, start from the Galerkin solution in ``guess + span(basis)``.
        atol: The target for the norm of the true residual. By default, the target that the
            solver's own tolerances set for a cold start.
        cold_start: The state from which a nonlinear problem starts cold: by default zero.
        x: For a bare KSP or SNES, the Function or Vec to solve into.
        b: For a bare KSP or SNES, the right-hand side, as in its ``solve(b, x)``.
        bcs: For a bare KSP or SNES, the conditions to impose on the guess.

    Raises:
        InputError: If the guess or the basis is not in the problem's space.
    """
    began = time.perf_counter()
    system = _system(problem, x, b, bcs)
    if atol is not None and not 0 < atol < np.inf:
        raise InputError(f"atol must be a positive number, not {atol!r}.")
    if basis is not None:
        require_basis(basis, system)
    if cold_start is not None and isinstance(system.solver, PETSc.KSP):
        raise InputError("cold_start is for nonlinear problems. Linear ones start cold from zero.")
    cold = np.zeros(system.x.local_size, PETSc.ScalarType)
    if cold_start is not None:
        cold = system.values_of(cold_start, "cold_start")
    start = None if guess is None else system.values_of(guess, "The guess")
    if start is None and basis is not None:
        start = cold.copy()

    system.assemble()
    if isinstance(system.solver, PETSc.KSP):
        run = partial(run_ksp, system.solver, system.b, system.x, atol=atol)
        if start is not None and not _guess_can_help(system.solver, system.b):
            start = None
    else:
        system.x.setArray(cold)
        target = cold_target(system.solver, system.b, system.x) if atol is None else atol
        run = partial(run_snes, system.solver, system.b, system.x, atol=target)

    report = SolveReport(0, np.nan, converged=False)
    if start is not None and _load_start(system, start, cold, basis):
        report = run(warm=True)
    if not report.converged:
        system.x.setArray(cold)
        again = run(warm=False)
        iterations = report.iterations + again.iterations
        report = replace(again, iterations=iterations, fell_back=start is not None)
    system.publish()
    return replace(report, seconds=system.comm.allreduce(time.perf_counter() - began, op=MPI.MAX))


def _system(
    problem: object,
    x: fem.Function | PETSc.Vec | None,
    b: PETSc.Vec | None,
    bcs: Sequence[fem.DirichletBC],
) -> System:
    if isinstance(problem, PETSc.KSP | PETSc.SNES):
        return System.of_solver(problem, x, b, bcs)
    if not isinstance(problem, LinearProblem | NonlinearProblem):
        raise InputError(
            "warm_solve needs a LinearProblem, a NonlinearProblem, a KSP or a SNES, "
            f"not {type(problem).__name__}."
        )
    if x is not None or b is not None or bcs:
        raise InputError("x, b and bcs are for a bare KSP or SNES. A DOLFINx problem has its own.")
    return System.of_problem(problem)


def _guess_can_help(ksp: PETSc.KSP, b: PETSc.Vec) -> bool:
    if not accepts_guess(ksp):
        warnings.warn(
            "A guess cannot help a direct solver, so it is ignored. Choose an iterative one, "
            "such as petsc_options={'ksp_type': 'cg', 'pc_type': 'gamg'}.",
            stacklevel=3,
        )
        return False
    return b.norm() != 0  # Otherwise the cold start is the exact solution.


def _load_start(
    system: System, start: np.ndarray, cold: np.ndarray, basis: ReducedBasis | None
) -> bool:
    """Put the corrected guess into the solution vector, unless it is not finite."""
    system.impose_conditions(start)
    if not system.comm.allreduce(bool(np.isfinite(start).all()), op=MPI.LAND):
        return False
    linear = isinstance(system.solver, PETSc.KSP)
    matrix = system.solver.getOperators()[0] if linear else system.solver.getJacobian()[0]
    system.x.setArray(start)
    if basis is not None:
        basis.correct(matrix, system.b, system.x, system.bcs)
    if matrix and (null_space := matrix.getNullSpace()):
        # No iteration changes this part of the guess, so it must be that of the cold start.
        system.x.setArray(system.x.array_r - cold)
        null_space.remove(system.x)
        system.x.setArray(system.x.array_r + cold)
    return True
