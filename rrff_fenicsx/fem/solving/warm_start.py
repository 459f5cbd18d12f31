"""Starts a user's own solver from a prediction."""

from __future__ import annotations

import time
import warnings
from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from petsc4py import PETSc

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.solving.attempts import require_target, solve_from
from rrff_fenicsx.fem.solving.galerkin import ReducedBasis, require_basis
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
    """Solve from ``guess``, to the target that ``problem.solve()`` would have now. Collective.

    The solution is left in ``problem.u``, or in ``x``. The guess and the solver's settings are
    not changed. If the guess fails, the solver starts again cold, as ``problem.solve()`` would.
    So does one that cannot use a guess, such as a subclass's own ``solve``, with a warning.
    As in DOLFINx, a cold solve that fails raises nothing by default: check ``converged``.

    Args:
        problem: A DOLFINx problem, or a KSP or SNES that is ready to solve.
        guess: A Function, a list of them for a blocked or nested problem, or a Vec. It need not
            satisfy the Dirichlet conditions. None solves cold, to the same target.
        basis: For a linear problem, start from the Galerkin solution in ``guess + span(basis)``.
        atol: The target for the norm of the true residual. By default, the target that the
            solver's own tolerances set for a cold start.
        cold_start: The state from which a nonlinear problem starts cold. By default, what
            ``problem.u`` or ``x`` holds.
        x: For a bare KSP or SNES, the Function or Vec to solve into.
        b: For a bare KSP or SNES, the right-hand side, as in its ``solve(b, x)``.
        bcs: For a bare KSP or SNES, the conditions to impose on the guess.

    Raises:
        InputError: If the guess or the basis is not in the problem's space.
    """
    began = time.perf_counter()
    system = _system(problem, x, b, bcs)
    require_target(system, atol)
    if basis is not None:
        require_basis(basis, system)
    state = None
    if cold_start is not None:
        if isinstance(system.solver, PETSc.KSP):
            raise InputError("cold_start is for nonlinear problems. Leave it out.")
        state = system.values_of(cold_start, "cold_start")
        if not system.is_finite(state):
            raise InputError("cold_start has NaN or infinite values.")
    start = None if guess is None else system.values_of(guess, "The guess")
    if start is not None or basis is not None:
        warn_if_guess_is_ignored(system)
    report = solve_from(system, start, state=state, atol=atol, basis=basis)
    return replace(report, seconds=system.comm.allreduce(time.perf_counter() - began, op=MPI.MAX))


def warn_if_guess_is_ignored(system: System) -> None:
    """Warn the caller's caller."""
    if reason := system.why_guess_is_ignored():
        warnings.warn(f"A guess cannot help this solver, and is ignored: {reason}.", stacklevel=3)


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
