"""The order of attempts: from a guess, as the user's own call would, and by the user's fallback.

The rule: wherever ``problem.solve()`` converges, so do these, to the same target.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI  # noqa: F401  (must load before PETSc)

import numpy as np
from petsc4py import PETSc

from rrff_fenicsx.errors import ConvergenceError, InputError
from rrff_fenicsx.fem.solving.galerkin import ReducedBasis
from rrff_fenicsx.fem.solving.krylov import KrylovRun, residual_norm
from rrff_fenicsx.fem.solving.newton import NewtonRun
from rrff_fenicsx.fem.solving.report import SolveReport
from rrff_fenicsx.fem.solving.rows import Rows
from rrff_fenicsx.fem.solving.settings import tolerating_failure
from rrff_fenicsx.fem.solving.systems import Guess, System


def require_target(system: System, atol: float | None) -> None:
    """Raise unless the system's solver can be held to ``atol``."""
    if atol is not None and not 0 < atol < np.inf:
        raise InputError(f"atol must be a positive number, not {atol!r}.")
    if atol is not None and system.has_own_solve:
        raise InputError(
            f"{type(system.problem).__name__} has a solve() of its own, which cannot be held to "
            "atol. Leave atol out, and set the tolerances of the problem's solver."
        )


def solve_from(
    system: System,
    start: np.ndarray | None,
    *,
    state: np.ndarray | None = None,
    atol: float | None = None,
    basis: ReducedBasis | None = None,
    assembled: bool = False,
) -> SolveReport:
    """Solve from ``start``, or else cold, and leave the solution in the unknowns. Collective.

    It neither warns nor measures time.

    Args:
        system: What to solve.
        start: Owned values, which are not changed, or None to solve cold.
        state: The owned values that the user left in the unknowns, if those have changed since.
        atol: A target for the true residual, in place of the solver's own tests.
        basis: Corrects the start of a linear problem.
        assembled: Whether ``system.assemble()`` has run since the coefficients last changed.
    """
    if system.has_own_solve:
        return _call_own_solve(system, state)
    state = system.state() if state is None else state
    if not assembled:
        system.assemble()
    if start is None and basis is not None:
        start = np.zeros_like(state)
    if start is not None and system.why_guess_is_ignored():
        start = None
    failed = None
    if start is not None:
        start = start.copy()
        system.impose_conditions(start)
        if not system.is_finite(start):
            start, failed = None, SolveReport(0, np.nan, converged=False)

    run: KrylovRun | NewtonRun
    rows = Rows(system.comm, system.functions, system.bcs)
    if isinstance(system.solver, PETSc.KSP):
        run = KrylovRun(system.solver, system.b, system.x, rows, state, atol)
    else:
        if not system.is_finite(state):  # What a diverged solve leaves behind.
            state = np.zeros_like(state) if start is None else start
        run = NewtonRun(system.solver, system.b, system.x, rows, state, atol)
    report = None
    if start is not None and run.wants(start):
        _load_start(system, start, run.cold_start, basis)
        report = failed = run.warm()
    if report is None or not report.converged:
        report = _after(failed, run.cold())
    system.publish()
    return report


def solve_with_fallback(
    system: System,
    start: np.ndarray | None,
    cold_solve: Callable[[], Guess | None] | None,
    *,
    state: np.ndarray | None = None,
    atol: float | None = None,
    assembled: bool = False,
) -> SolveReport:
    """As ``solve_from``, with ``cold_solve`` if there is no start or the solver fails. Collective.

    ``cold_solve`` finds the state that the user left. It returns the solution, or leaves that in
    the unknowns and returns None. The solver then checks it, and finishes it if need be.
    """
    if cold_solve is None:
        return solve_from(system, start, state=state, atol=atol, assembled=assembled)
    state = system.state() if state is None else state
    takes_guess = system.why_guess_is_ignored() is None
    failed = None
    if start is not None or not takes_guess:
        with tolerating_failure(system.solver):
            failed = solve_from(system, start, state=state, atol=atol, assembled=assembled)
        if failed.converged:
            return failed
    system.set_state(state)
    try:
        solution = cold_solve()
    except ConvergenceError:
        if (
            failed is None
            and (report := solve_from(system, None, state=state, atol=atol)).converged
        ):
            return replace(report, fell_back=True)
        system.set_state(state)
        raise
    values = (
        system.state() if solution is None else system.values_of(solution, "cold_solve's result")
    )
    return _after(
        failed, solve_from(system, values, state=state if takes_guess else values, atol=atol)
    )


def _after(failed: SolveReport | None, report: SolveReport) -> SolveReport:
    if failed is None:
        return report
    return replace(report, iterations=failed.iterations + report.iterations, fell_back=True)


def _load_start(
    system: System, start: np.ndarray, cold: np.ndarray, basis: ReducedBasis | None
) -> None:
    """Put the corrected guess into the solution vector."""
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


def _call_own_solve(system: System, state: np.ndarray | None) -> SolveReport:
    """Run a subclass's ``solve``. It need not use the PETSc solver, and then has no residual."""
    assert system.problem is not None
    solver = system.solver
    if state is not None:
        system.set_state(state)
    solver.setConvergedReason(0)
    solver.setIterationNumber(0)
    system.problem.solve()
    reason, norm = solver.getConvergedReason(), np.nan
    if reason and isinstance(solver, PETSc.KSP):
        norm = residual_norm(solver.getOperators()[0], solver.getRhs(), solver.getSolution())
    elif reason:
        norm = solver.getFunctionNorm()
    converged = system.is_finite(system.state()) and reason >= 0
    return SolveReport(solver.getIterationNumber(), norm, converged)
