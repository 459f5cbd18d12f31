"""DOLFINx's older ``NewtonSolver``.

It gives no access to its callbacks. They run by solves that take no step, or one of length zero.
"""

from __future__ import annotations

import sys
import weakref
from collections.abc import Hashable
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import cpp, log
from petsc4py import PETSc

from rrff_fenicsx.acceleration.hosts.nonlinear import NonlinearHost
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T
from rrff_fenicsx.fem.solving.report import SolveReport
from rrff_fenicsx.fem.solving.settings import tolerances

CUSTOMISED = "_rrff_customised"  # Marks a solver that was given its own update or test.


def is_newton_solver(thing: Any) -> bool:
    """DOLFINx's development branch has no such class."""
    module = sys.modules.get("dolfinx.nls.petsc")
    return module is not None and isinstance(thing, module.NewtonSolver)


class NewtonSolverHost(NonlinearHost):
    title, _attached = "NewtonSolver", ("_solver", "u")

    @classmethod
    def identify(cls, owner: Any, *arguments: Any) -> tuple[MPI.Comm, Hashable]:
        return arguments[0].function_space.mesh.comm, arguments[0].x.petsc_vec.size

    def _take(self, owner: Any, *arguments: Any) -> None:
        super()._take(owner)
        self._solver, (self.u,) = owner, arguments
        self.ksp, self.x, self._last_u = (
            owner.krylov_solver,
            self.u.x.petsc_vec,
            weakref.ref(self.u),
        )

    def _last_arguments(self) -> tuple | None:
        return None if (u := self._last_u()) is None else (u,)

    def _spaces(self) -> list[Any]:
        return [self.u.function_space]

    @property
    def most_iterations(self) -> int:
        return self._solver.max_it

    @property
    def assembled_vector(self) -> Any:
        return self._solver.b

    def why_plain(self) -> str | None:
        if self._solver.relaxation_parameter != 1 or getattr(self._solver, CUSTOMISED, False):
            return "the program changes its steps or its test"
        return super().why_plain()

    def _run(self, x: np.ndarray, **changes: Any) -> tuple[int, bool]:
        solver, level = self._solver, log.get_log_level()
        changes = {"convergence_criterion": "residual", "report": False, "rtol": 0.0} | changes
        changes |= {"error_on_nonconvergence": False}
        before = {name: getattr(solver, name) for name in changes}
        self.x.setArray(x)
        self.u.x.scatter_forward()
        log.set_log_level(log.LogLevel.ERROR)
        try:
            for name, value in changes.items():
                setattr(solver, name, value)
            return cpp.nls.petsc.NewtonSolver.solve(solver, self.x)
        finally:
            log.set_log_level(level)
            for name, value in before.items():
                setattr(solver, name, value)

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        self._run(x, max_it=0, atol=np.inf)
        return self._solver.b.array_r.copy()

    def _assemble(self, x: np.ndarray) -> None:
        """The step's linear solve is thrown away, so it is made to stop at once."""
        own, identity = self.ksp.getPC(), PETSc.PC().create(self.ksp.comm)
        identity.setType("none")
        self.ksp.setPC(identity)
        try:
            with tolerances(self.ksp, atol=np.inf):
                self._run(x, max_it=1, atol=0.0, relaxation_parameter=0.0)
            own.setOperators(*identity.getOperators())
        finally:
            self.ksp.setPC(own)
            identity.destroy()
        self.x.setArray(x)
        self._evaluated_at = x

    def _stop_early(self, share: float, size: float) -> int | None:
        by_steps = {"convergence_criterion": "incremental", "atol": share * size}
        count, converged = self._run(self.state(), **by_steps)
        return count if converged else None

    def _restore_matrix(self, x: np.ndarray) -> None:
        state = self.state()
        self._assemble(x)
        self.x.setArray(state)
        self.u.x.scatter_forward()

    def set_state(self, x: np.ndarray) -> None:
        self.x.setArray(x)

    @property
    def absolute_tolerance(self) -> float:
        return self._solver.atol if self._solver.convergence_criterion == "residual" else 0.0

    def passes_test(
        self, x: np.ndarray, residual: np.ndarray, state: np.ndarray, correction: float
    ) -> bool:
        """Its ``rtol`` is relative to the first step, for a residual too."""
        solver, norm = self._solver, self.fields.norm
        size, target = norm(residual), max(solver.atol, solver.rtol * norm(x - state))
        if solver.convergence_criterion == "residual":
            if self._first is not None:
                self.first_norm(state, x)  # Later calls may then do without it.
            return size < target
        fell = size <= T.newton_accuracy * self.first_norm(state, x)
        short = correction < T.beyond_last_step * target
        return (short and fell) or (correction < target and self.is_at_rounding(x, residual))

    def solve_plainly(self) -> SolveReport:
        self.u.x.scatter_forward()
        count, converged = self._plain()
        return self._count(SolveReport(count, self._solver.b.norm(), converged))

    def after_solver(self, state: np.ndarray, x: np.ndarray) -> np.ndarray | None:
        super().after_solver(state, x)
        return self._solver.b.array_r.copy()

    def publish(self, x: np.ndarray, residual: np.ndarray | None) -> None:
        super().publish(x, residual)
        self.x.setArray(x)
        self.u.x.scatter_forward()
