"""The accelerator: a user's own solve, sooner."""

from __future__ import annotations

import importlib
import inspect
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from petsc4py import PETSc

from rrff_fenicsx.acceleration import hooks
from rrff_fenicsx.acceleration.call import StageReport
from rrff_fenicsx.acceleration.driver import Driver
from rrff_fenicsx.acceleration.files import read_accelerator, read_tolerance, write_accelerator
from rrff_fenicsx.acceleration.hosts.host import Host
from rrff_fenicsx.acceleration.hosts.linear import KspHost, LinearProblemHost
from rrff_fenicsx.acceleration.hosts.newton_solver import is_newton_solver
from rrff_fenicsx.acceleration.hosts.nonlinear import NonlinearHost, SnesHost
from rrff_fenicsx.acceleration.session import Session, require_tolerance
from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.forms.equations import Forms
from rrff_fenicsx.fem.solving.attempts import solve_with_fallback
from rrff_fenicsx.fem.solving.krylov import residual_norm
from rrff_fenicsx.fem.solving.report import SolveReport
from rrff_fenicsx.fem.solving.systems import System
from rrff_fenicsx.io.files.atomic import PathLike
from rrff_fenicsx.parallel.collective import shared_errors
from rrff_fenicsx.parallel.threads import blas_threads, cores_per_rank

_SAVED: Any = object()
_TRAINING = ("tuning.kernel_fits", "tuning.metric_choice", "reduction.sparse_weights")


class Accelerator:
    """Call its ``solve`` in place of your solver's, and it learns to answer sooner. Collective.

    It finds what varies by itself: Constants, coefficient Functions, Dirichlet values and the
    mesh's coordinates. Each call takes the cheapest answer that meets the tolerance.

    Args:
        problem: A ``LinearProblem``, ``NonlinearProblem``, ``NewtonSolver``, KSP or SNES. Its
            forms, conditions and solver settings stay as they are.
        tolerance: On the Euclidean norm of the error in each component of each field, relative to
            the smaller of its norm and its change in this call. With None, every answer has the
            solver's own accuracy.
        cold_solve: For a DOLFINx problem. It makes the first solve, and those in which the solver
            fails: by load stepping, say. It returns the solution, or leaves that in ``problem.u``
            and returns None. It is given the arguments of ``solve``.
    """

    _insists = False

    def __init__(
        self, problem: Any, tolerance: float | None = None, *, cold_solve: Callable | None = None
    ) -> None:
        self._comm = comm = _ranks_of(problem)
        self._problem, self._cold_solve = problem, cold_solve
        self._tolerance = require_tolerance(comm, tolerance)
        self._is_problem = isinstance(problem, LinearProblem | NonlinearProblem)
        with shared_errors(comm):
            if cold_solve is not None and not callable(cold_solve):
                raise InputError(f"cold_solve must be a function, not {cold_solve!r}.")
            if cold_solve is not None and not self._is_problem:
                raise InputError("cold_solve needs a LinearProblem or a NonlinearProblem.")
        self._session, self._cores = (
            Session(self._tolerance, insists=self._insists),
            cores_per_rank(comm),
        )
        self._said: str | None = None
        self._own_calls = 0
        with blas_threads(
            self._cores
        ):  # Neither this first use nor an import may count as a solve.
            for module in _TRAINING:
                importlib.import_module(f"rrff_fenicsx.regression.{module}")
        hooks.hold()
        weakref.finalize(self, hooks.release).atexit = False

    @property
    def problem(self) -> Any:
        """The problem or solver that it was given."""
        return self._problem

    @property
    def tolerance(self) -> float | None:
        """As it was given."""
        return self._tolerance

    def solve(self, *arguments: Any, **keywords: Any) -> StageReport:
        """Solve for the present values, and leave the solution where the solver would.

        A solve that fails raises only if the solver's own would: check ``converged``.

        Args:
            arguments, keywords: Those of a KSP's, SNES's or ``NewtonSolver``'s own ``solve``. For
                a DOLFINx problem, the arguments are only passed on to ``cold_solve``.

        Returns:
            A report with ``stage``, ``error``, ``converged``, ``iterations`` and ``seconds``.
        """
        session, problem, cold_solve = self._session, self._problem, None
        if self._is_problem:
            cold_solve, arguments = self._bound_cold_solve(arguments), ()
        hidden = self._choose_target()
        if cold_solve is not None and self._has_own_solve:
            return self._solve_with_own_rescue(cold_solve)
        session.report, session.rescue = None, cold_solve and partial(self._rescue, cold_solve)
        try:
            with blas_threads(self._cores), hooks.running(session):
                problem.solve(*arguments, **keywords)
        finally:
            session.rescue = None
        if session.report is None:
            return self._report_without_solver()
        self._warn_once(hidden or (self._is_problem and session.host.refusal))
        return self._completed(session.report, session.host)

    def refresh(self) -> None:
        """Make the solver's matrix and factors those of the last answer, and keep them so.

        Call it before you hand a matrix to another library, such as SLEPc.
        """
        for driver in self._drivers:
            driver.host.matrix_is_used = True
            hooks.refresh(driver.host)

    @property
    def info(self) -> dict[str, Any]:
        """The answers by stage and by method, the time saved, and the model. Keys may change.

        ``seconds_saved`` takes every call to have cost what the solver did in those that it made
        unaided.
        """
        counts = dict.fromkeys(("predicted", "reduced", "exact"), 0) | {"exact": self._own_calls}
        facts: dict[str, Any] = {"methods": {}, "seconds": 0.0, "seconds_saved": 0.0}
        facts |= {"solver_seconds": 0.0, "dropped": []}
        for driver in self._drivers:
            counts = {stage: count + driver.tally.stages[stage] for stage, count in counts.items()}
            facts |= driver.summary()
        said = {} if self._said is None else {"not_reduced": self._said}
        return {"solves": sum(counts.values())} | counts | facts | said

    def save(self, path: PathLike) -> None:
        """Write what has been learned of a DOLFINx problem to one HDF5 file, atomically."""
        with self._outside_a_call() as (forms, driver, learns):
            write_accelerator(path, forms, driver, learns=learns)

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
            path: The file. It may come from another version of DOLFINx.
            problem: It must have the same forms, mesh cells and Dirichlet DOFs, with any values.
            tolerance: By default the one that was saved.
            cold_solve: It is not saved.
        """
        if tolerance is _SAVED:
            tolerance = read_tolerance(path, _ranks_of(problem))
        fast = cls(problem, tolerance, cold_solve=cold_solve)
        with fast._outside_a_call() as (forms, driver, learns):
            read_accelerator(path, forms, driver, learns=learns)
        return fast

    @property
    def _drivers(self) -> list[Driver]:
        return [entry.driver for entry in self._session.entries if entry.driver is not None]

    @property
    def _has_own_solve(self) -> bool:
        own = getattr(self._problem.solve, "__func__", None)
        return self._is_problem and own not in (LinearProblem.solve, NonlinearProblem.solve)

    def _choose_target(self) -> str | None:
        """Say why a problem's forms may not show all that it solves, if so.

        The solver beneath it is then taken alone, and its answers are exact.
        """
        problem, session, reason = self._problem, self._session, None
        session.target = problem.solver if self._is_problem else problem
        if self._has_own_solve:
            reason = f"{type(problem).__name__} has a solve() of its own"
        elif isinstance(problem, LinearProblem):
            reason = None if LinearProblemHost.suits(problem) else "its forms are on several meshes"
            session.target = session.target if reason else problem
        elif isinstance(problem, NonlinearProblem):
            if (forms := Forms.of_snes(problem.solver)) is None:
                reason = "its solver has callbacks of its own"
            elif not self._session.entries and not forms.is_on_one_mesh:
                reason = "its forms are on several meshes"
        if reason is not None:
            session.tolerance = None
            for driver in self._drivers:
                driver.tolerance = None
        return reason

    def _warn_once(self, reason: Any) -> None:
        if reason and reason != self._said:
            self._said = reason
            warnings.warn(f"Every solve of this problem is exact, because {reason}.", stacklevel=3)

    def _completed(self, report: StageReport, host: Host) -> StageReport:
        if isinstance(host, NonlinearHost):
            host.steering.is_reported = True
            return replace(report, iterations=host.steering.watch(report.iterations, is_kept=False))
        if not np.isnan(report.residual_norm) or host.is_stale:
            return report
        ksp = self._problem.solver if self._is_problem else self._problem
        with hooks.running(None):
            norm = residual_norm(ksp.getOperators()[0], *self._session.vectors)
        converged = report.converged and norm < np.inf
        error = report.error if converged else np.inf
        return replace(report, residual_norm=norm, converged=converged, error=error)

    def _report_without_solver(self) -> StageReport:
        """For a subclass that solves in another way than by its PETSc solver."""
        self._own_calls += 1
        self._warn_once(self._choose_target())
        system = System.of_problem(self._problem) if self._is_problem else None
        converged = system.is_finite(system.state()) if system else self._problem.is_converged
        return StageReport.of_solver(SolveReport(0, np.nan, converged))

    def _rescue(self, cold_solve: Callable[[], Any], state: np.ndarray) -> SolveReport:
        return solve_with_fallback(System.of_problem(self._problem), None, cold_solve, state=state)

    def _solve_with_own_rescue(self, cold_solve: Callable[[], Any]) -> StageReport:
        self._own_calls += 1
        self._warn_once(self._choose_target())
        system = System.of_problem(self._problem)
        return StageReport.of_solver(self._rescue(cold_solve, system.state()))

    def _bound_cold_solve(self, arguments: tuple) -> Callable[[], Any] | None:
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

    @contextmanager
    def _outside_a_call(self) -> Iterator[tuple[Forms, Driver, bool]]:
        """The problem's forms and driver, and whether that learns from the forms."""
        problem, session = self._problem, self._session
        if not self._is_problem:
            raise InputError(
                f"The accelerator of a {type(problem).__name__} has no file: without the forms, "
                "nothing that it learns outlasts the program. Use a LinearProblem or a "
                "NonlinearProblem."
            )
        hidden, kind = (
            self._choose_target(),
            KspHost if isinstance(problem, LinearProblem) else SnesHost,
        )
        arguments: tuple = (problem.b if kind is KspHost else None, problem.x)
        if session.target is problem:
            kind, arguments = LinearProblemHost, ()
        with blas_threads(self._cores), hooks.running(None):
            driver = session.entry_of(kind, session.target, arguments).driver
            assert driver is not None
            with driver.host.attached(session.target, problem.solve, *arguments):
                if learns := not (hidden or driver.host.why_plain()):
                    driver.host.read_problem()
                yield Forms.of_problem(problem), driver, learns and bool(driver.host.equations)


def _ranks_of(problem: Any) -> MPI.Comm:
    if isinstance(problem, LinearProblem | NonlinearProblem):
        problem = problem.solver
    elif is_newton_solver(problem):
        problem = problem.krylov_solver
    if not isinstance(problem, PETSc.KSP | PETSc.SNES):
        raise InputError(
            "An Accelerator needs a dolfinx.fem.petsc.LinearProblem or NonlinearProblem, "
            f"not {type(problem).__name__}. It also takes a NewtonSolver, a KSP or a SNES."
        )
    return problem.comm.tompi4py()
