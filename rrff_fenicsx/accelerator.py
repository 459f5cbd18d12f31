"""The accelerator: a user's own solve, sooner."""

from __future__ import annotations

import inspect
import numbers
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

from mpi4py import MPI  # noqa: F401  (must load before PETSc)

import numpy as np
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem

from rrff_fenicsx.acceleration.ledger import Ledger
from rrff_fenicsx.acceleration.saving import read_accelerator, read_tolerance, write_accelerator
from rrff_fenicsx.acceleration.stages import ColdSolve, StageReport, Stages
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.reduced.equations import (
    Equations,
    why_forms_are_hidden,
    why_forms_cannot_be_reduced,
)
from rrff_fenicsx.fem.solving.attempts import solve_with_fallback
from rrff_fenicsx.fem.solving.systems import System
from rrff_fenicsx.io.files.atomic import PathLike
from rrff_fenicsx.parallel.collective import require_same, shared_errors
from rrff_fenicsx.parallel.threads import blas_threads, cores_per_rank

_SAVED: Any = object()


class Accelerator:
    """Call ``solve`` in place of ``problem.solve()``, and it learns to answer sooner. Collective.

    It finds what varies by itself: Constants, coefficient Functions, Dirichlet values and the
    mesh's coordinates. Each call takes the cheapest answer whose estimated error meets the
    tolerance: RRFF's prediction, the equations projected on earlier solutions, or the solver's.

    Args:
        problem: Its forms, conditions and solver settings stay as they are.
        tolerance: On the Euclidean norm of each field's error, relative to the smaller of the
            field's norm and its change in this call. With None, every answer is the solver's own.
        cold_solve: Solves when there is no guess yet, or when the solver fails: by load stepping,
            say. It returns the solution, or leaves that in ``problem.u`` and returns None. It is
            given the arguments of ``solve``.
    """

    def __init__(
        self,
        problem: LinearProblem | NonlinearProblem,
        tolerance: float | None = None,
        *,
        cold_solve: Callable[..., Any] | None = None,
    ) -> None:
        self._system = _system_of(problem)
        comm = self._system.comm
        with shared_errors(comm):
            number = isinstance(tolerance, numbers.Real) and not isinstance(tolerance, bool)
            if tolerance is not None and not (number and 0 < tolerance < 1):
                raise InputError(
                    f"tolerance must lie between 0 and 1, or be None, not {tolerance!r}."
                )
            if cold_solve is not None and not callable(cold_solve):
                raise InputError(f"cold_solve must be a function, not {cold_solve!r}.")
        require_same(comm, tolerance, "the tolerance")
        self._problem, self._cold_solve = problem, cold_solve
        self._tolerance = None if tolerance is None else float(tolerance)
        self._ledger, self._cores = Ledger(comm), cores_per_rank(comm)
        self._conditions = list(self._system.bcs)
        self._beyond = why_forms_cannot_be_reduced(self._system)
        self._stages: Stages | None = None
        self._said: str | None = None
        self._scratch = problem.b.duplicate()

    @property
    def problem(self) -> LinearProblem | NonlinearProblem:
        """The problem that is solved."""
        return self._problem

    @property
    def tolerance(self) -> float | None:
        """As it was given."""
        return self._tolerance

    @property
    def stages(self) -> Stages | None:
        """Internal: for the demo, which times each stage alone."""
        return self._stages

    def solve(self, *arguments: Any) -> StageReport:
        """Solve for the present values, and leave the solution in ``problem.u``.

        As in DOLFINx, a solve that fails raises nothing by default: check ``converged``.

        Args:
            arguments: Only passed on to ``cold_solve``.

        Returns:
            A report with ``stage``, ``error``, ``converged``, ``iterations`` and ``seconds``.
        """
        ledger = self._ledger
        began, cold_solve = ledger.now(), self._bound_cold_solve(arguments)
        pays = ledger.everything.is_open or not ledger.everything.usual
        if pays and (stages := self._current_stages()) is not None:
            with blas_threads(self._cores):
                report = stages.answer(began, cold_solve)
            report = replace(report, seconds=ledger.now() - began)
        else:
            report = self._solve_plainly(began, cold_solve)
            ledger.everything.settle(report.seconds, used=False)
        ledger.count(report.stage, report.seconds)
        return report

    @property
    def info(self) -> dict[str, Any]:
        """The answers by stage, the time saved, and the model. For reading: keys may change.

        ``seconds_saved`` takes every call to have cost what the solver did in those that it made
        unaided.
        """
        ledger, solves = self._ledger, sum(self._ledger.counts.values())
        alone = ledger.everything.usual
        facts: dict[str, Any] = {
            "solves": solves,
            **ledger.counts,
            "seconds": ledger.seconds,
            "seconds_saved": solves * alone - ledger.seconds if alone else 0.0,
            "solver_seconds": alone,
            "dropped": [n for n, one in ledger.options.items() if one.usual and not one.is_open],
        }
        if self._said is not None:
            facts["not_reduced"] = self._said
        return facts if self._stages is None else facts | self._stages.model.summary()

    def save(self, path: PathLike) -> None:
        """Write what has been learned to one HDF5 file, atomically."""
        write_accelerator(path, self._system, self._current_stages(), self._ledger, self._tolerance)

    @classmethod
    def load(
        cls,
        path: PathLike,
        problem: LinearProblem | NonlinearProblem,
        tolerance: float | None = _SAVED,
        *,
        cold_solve: Callable[..., Any] | None = None,
    ) -> Self:
        """Go on from a saved accelerator, on any number of ranks. It takes a few solves' time.

        Args:
            path: The file.
            problem: It must have the same forms, mesh cells and Dirichlet DOFs, with any values.
            tolerance: By default the one that was saved.
            cold_solve: It is not saved.
        """
        if tolerance is _SAVED:
            tolerance = read_tolerance(path, _system_of(problem).comm)
        fast = cls(problem, tolerance, cold_solve=cold_solve)
        with blas_threads(fast._cores):
            read_accelerator(path, fast._system, fast._current_stages(), fast._ledger)
        return fast

    def _current_stages(self) -> Stages | None:
        """None, with a warning, if the problem can only be solved exactly as it now stands."""
        bcs = getattr(self._problem, "bcs", None) if self._is_linear else self._system.bcs
        if list(bcs or ()) != self._conditions:  # Other Dirichlet DOFs need another basis.
            self._system, self._stages = System.of_problem(self._problem), None
            self._conditions = list(self._system.bcs)
        reason = why_forms_are_hidden(self._system) or self._beyond
        if reason not in (None, self._said):
            self._said = reason
            warnings.warn(f"Every solve of this problem is exact, because {reason}.", stacklevel=3)
        if reason is not None:
            return None
        if self._stages is None:
            self._stages = Stages(Equations(self._system), self._tolerance, self._ledger)
        return self._stages

    @property
    def _is_linear(self) -> bool:
        return isinstance(self._problem, LinearProblem)

    def _bound_cold_solve(self, arguments: tuple) -> ColdSolve:
        if self._cold_solve is None:
            if arguments:
                raise InputError("solve() takes no input: set the problem's own values instead.")
            return None
        if not arguments:
            try:
                inspect.signature(self._cold_solve).bind()
            except TypeError:  # One that was written for Sweep, which passes the input.
                arguments = (None,)
            except ValueError:
                pass
        return partial(self._cold_solve, *arguments)

    def _solve_plainly(self, began: float, cold_solve: ColdSolve) -> StageReport:
        """The user's own call, with as little around it as can be."""
        system, problem = self._system, self._problem
        if cold_solve is not None or self._said is not None:
            start = system.state() if cold_solve and self._ledger.counts["exact"] else None
            system = System.of_problem(problem)
            report = StageReport.of_solver(solve_with_fallback(system, start, cold_solve))
            report = replace(report, seconds=self._ledger.now() - began)
        else:
            problem.solve()
            solver = system.solver
            norm = self._residual_norm() if self._is_linear else solver.getFunctionNorm()
            converged = solver.is_converged and norm < np.inf
            seconds, error = self._ledger.now() - began, 0.0 if converged else np.inf
            report = StageReport(solver.its, norm, converged, seconds, error=error)
        if self._stages is not None and not report.converged:
            self._stages.model.has_jacobian = False
        return report

    def _residual_norm(self) -> float:
        """In a vector that is kept: for a small problem, making one costs more than the product."""
        problem, r = self._problem, self._scratch
        problem.A.mult(problem.x, r)
        r.axpy(-1.0, problem.b)
        return r.norm()


def _system_of(problem: object) -> System:
    if not isinstance(problem, LinearProblem | NonlinearProblem):
        raise InputError(
            "An Accelerator needs a dolfinx.fem.petsc.LinearProblem or NonlinearProblem, "
            f"not {type(problem).__name__}."
        )
    return System.of_problem(problem)
