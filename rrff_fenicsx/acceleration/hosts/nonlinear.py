"""What all solvers of ``F(x) = 0`` share, and a SNES."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Hashable
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from rrff_fenicsx.acceleration.hosts.host import Host
from rrff_fenicsx.acceleration.policy.costs import Costs
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T
from rrff_fenicsx.acceleration.steering.counts import Steering
from rrff_fenicsx.fem.compat_forms import assembled_from, flat, signature
from rrff_fenicsx.fem.forms.equations import Forms
from rrff_fenicsx.fem.forms.inputs import given_numbers
from rrff_fenicsx.fem.solving.newton import has_bounds, why_snes_ignores_guess
from rrff_fenicsx.fem.solving.report import SolveReport
from rrff_fenicsx.fem.solving.settings import tolerances, tolerating_failure

_Reason = PETSc.SNES.ConvergedReason
_REPEATABLE = 1e-9  # Two residuals at one point differ by no more than this, but for a memory.


class _FirstResidual(NamedTuple):
    """Its norm in some call, with the length of that call's step."""

    norm: float
    step: float
    call: int


class NonlinearHost(Host):
    """The program's own callbacks may change its other data. So they last run at the answer.

    Attributes:
        newton_count: The iterations of the last solve that the solver made itself.
        steering: Whether the program acts on that count.
    """

    def __init__(self, costs: Costs) -> None:
        super().__init__(costs)
        self.newton_count, self.steering = 1, Steering()
        self._is_pure: bool | None = None
        self._first: np.ndarray | None = None
        self._evaluated_at: np.ndarray | None = None
        self._measured = _FirstResidual(0.0, 0.0, -T.stiffness_every)

    def _take(self, owner: Any, *arguments: Any) -> None:
        self._first = self._evaluated_at = None

    @abstractmethod
    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        """The residual, by the solver's own callback."""

    @abstractmethod
    def _stop_early(self, share: float, size: float) -> int | None:
        """As ``solve_roughly``, but it leaves this host as it is."""

    def solve_roughly(self, share: float, size: float) -> int | None:
        """The solver's own steps, until one is below this share of ``size``. None on failure."""
        count, self._evaluated_at = self._stop_early(share, size), None
        self._note_renewal("own" if count else None)
        return count or None

    @property
    @abstractmethod
    def most_iterations(self) -> int: ...

    @property
    @abstractmethod
    def absolute_tolerance(self) -> float:
        """On the residual."""

    def why_plain(self) -> str | None:
        if self._is_pure is False:
            return "its residual depends on where it was evaluated before"
        return super().why_plain()

    def why_it_may_fail(self) -> str | None:
        at_limit = self.newton_count + (self.newton_count > 1) > self.most_iterations
        return "the solver needs all the steps that it is allowed" if at_limit else None

    def look_for_steering(self, *, is_time_step: bool) -> None:
        """A sweep may be geometric for its own reasons, so a mere report counts only in time."""
        if not (self.steering.is_kept or (self.steering.is_reported and is_time_step)):
            return
        if self.equations is not None:
            forms, bcs = self.equations.forms.all, self.equations.forms.bcs
        else:
            found = [*filter(None, map(assembled_from, (self.operator, self.assembled_vector)))]
            forms, bcs = flat([f.forms for f in found]), flat([f.bcs for f in found])
        self.steering.compare_inputs(given_numbers(forms, bcs))

    @property
    def needs_trial(self) -> bool:
        """Whether a plain solve has yet to show that callbacks give one residual at one point."""
        return self.equations is None and self._is_pure is None

    def residual(self, x: np.ndarray) -> np.ndarray:
        with self.costs.timing("residual"):
            self._evaluated_at = x
            return self._evaluate(x) if self.equations is None else self.equations.residual(x)

    def own_residual(self, x: np.ndarray) -> np.ndarray:
        """What the solver would find at ``x``, which need not have the Dirichlet values."""
        with self.costs.timing("residual"):
            self._evaluated_at = x
            return self._evaluate(x)

    def first_residual(self, state: np.ndarray) -> np.ndarray:
        """That at the state. It is computed once a call."""
        if self._first is None:
            self._first = self.own_residual(state)
        return self._first

    def first_norm(self, state: np.ndarray, x: np.ndarray) -> float:
        """Along a smooth path it goes with the step, so a low estimate saves a residual."""
        step, (norm, then, _) = self.fields.norm(x - state), self._measured
        if self._first is None and self.knows_first_norm and then / 2 < step < 2 * then:
            return T.first_residual_margin * norm * step / then
        norm = self.fields.norm(self.first_residual(state))
        self._measured = _FirstResidual(norm, step, self._calls)
        return norm

    @property
    def knows_first_norm(self) -> bool:
        recent = self._calls - self._measured.call < T.stiffness_every
        clear = T.first_residual_margin**2 * self._measured.norm > self.absolute_tolerance
        return recent and clear and self.memory.history.is_smooth

    def starts_solved(self, state: np.ndarray) -> bool:
        """Whether the solver would take no step."""
        if self.knows_first_norm or not self.absolute_tolerance:
            return False
        return self.fields.norm(self.first_residual(state)) <= self.absolute_tolerance

    def _visit(self, x: np.ndarray) -> None:
        if self.equations is None and self._evaluated_at is not x:
            self.residual(x)

    def _count(self, report: SolveReport) -> SolveReport:
        if report.iterations:
            self.is_stale, self.newton_count = False, report.iterations
        self.steering.solver_took(report.iterations, self.most_iterations)
        return report

    def after_solver(self, state: np.ndarray, x: np.ndarray) -> np.ndarray | None:
        if self.is_stale or not self.operator.assembled:  # The solver had nothing to do.
            return None
        super().after_solver(state, x)
        if self.needs_trial and self._first is not None:
            norm, first = self.fields.norm, self._first
            again, last = self._evaluate(state), self._evaluate(x)
            if norm(x - state):
                self._is_pure = norm(again - first) < _REPEATABLE * norm(last - first)
        return None

    def publish(self, x: np.ndarray, residual: np.ndarray | None) -> None:
        self._visit(x)
        self.is_stale = not self.matrix_is_used
        if self.matrix_is_used:
            self.renew(x, privately=False)
        self.steering.solver_took(self.newton_count, self.most_iterations)


class SnesHost(NonlinearHost):
    """A SNES, with DOLFINx's callbacks as in a ``NonlinearProblem``, or with the program's own."""

    title, _attached = "SNES", ("snes", "_b")

    @classmethod
    def identify(cls, owner: Any, *arguments: Any) -> tuple[MPI.Comm, Hashable]:
        forms = Forms.of_snes(owner)
        return owner.comm.tompi4py(), (
            arguments[1].size,
            *map(signature, forms.all if forms else ()),
        )

    def _take(self, owner: Any, *arguments: Any) -> None:
        super()._take(owner)
        self.snes, self.ksp, (self._b, self.x) = owner, owner.getKSP(), arguments

    def _last_arguments(self) -> tuple | None:
        return (None, self.fields.given.duplicate()) if self.owner else None

    def forms(self) -> Forms | None:
        return None if self._b else Forms.of_snes(self.snes)

    @property
    def operator(self) -> PETSc.Mat:
        return self.snes.getJacobian()[0]

    @property
    def assembled_vector(self) -> PETSc.Vec:
        return self.snes.getFunction()[0]

    @property
    def most_iterations(self) -> int:
        return self.snes.max_it

    def why_plain(self) -> str | None:
        snes = self.snes
        if has_bounds(snes):
            return "it has variable bounds"
        if (kind := snes.getType()) not in (None, "newtonls", "newtontr"):
            return f"snes_type {kind} is not Newton's method"
        matrix, _, jacobian = snes.getJacobian()
        if not (self.x and jacobian and snes.getFunction()[1]) or matrix.getType() == "mffd":
            return "it has no Jacobian that the program assembles"
        if snes.getMonitor() or snes.getConvergenceTest() or snes.getUpdate() or snes.hasNPC():
            return "the program watches or changes its iterations"
        return why_snes_ignores_guess(snes) or super().why_plain()

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        # Not through PETSc, which would leave x locked if the callback raised.
        r, (function, arguments, keywords) = self.snes.getFunction()
        self.x.setArray(x)
        function(self.snes, self.x, r, *arguments, **keywords)
        if self._b:
            r.axpy(-1.0, self._b)
        return r.array_r.copy()

    def _assemble(self, x: np.ndarray) -> None:
        self._visit(x)
        matrix, other, (function, arguments, keywords) = self.snes.getJacobian()
        self.x.setArray(x)
        function(self.snes, self.x, matrix, other or matrix, *arguments, **keywords)
        self.ksp.setOperators(matrix, other or matrix)

    @property
    def absolute_tolerance(self) -> float:
        return self.snes.atol

    def passes_test(
        self, x: np.ndarray, residual: np.ndarray, state: np.ndarray, correction: float
    ) -> bool:
        norm, (rtol, atol, stol, _) = self.fields.norm, self.snes.getTolerances()
        size, first = norm(residual), self.first_norm(state, x)
        if size <= max(atol, rtol * first):
            return True
        # Old factors can make a step small while the residual is not.
        fell = size <= T.newton_accuracy * first
        short = correction <= T.beyond_last_step * stol * norm(x)
        return short and (fell or self.is_at_rounding(x, residual))

    def _stop_early(self, share: float, size: float) -> int | None:
        snes = self.snes
        with tolerating_failure(snes), tolerances(snes, stol=max(snes.stol, share)):
            self._plain()
        return int(snes.getIterationNumber()) if snes.getConvergedReason() > 0 else None

    def solve_plainly(self) -> SolveReport:
        self._plain()
        snes = self.snes
        norm = snes.getFunctionNorm()
        converged = snes.getConvergedReason() > 0 and bool(np.isfinite(norm))
        return self._count(SolveReport(int(snes.getIterationNumber()), norm, converged))

    def after_solver(self, state: np.ndarray, x: np.ndarray) -> np.ndarray | None:
        residual = self.snes.getFunction()[0].array_r.copy()
        super().after_solver(state, x)
        return residual if self.fields.norm(residual) <= 2 * self.snes.getFunctionNorm() else None

    def publish(self, x: np.ndarray, residual: np.ndarray | None) -> None:
        super().publish(x, residual)
        snes = self.snes
        self.x.setArray(x)
        if self.equations is not None:
            self.equations.set_state(x)
        norm = np.nan
        if residual is not None:
            snes.getFunction()[0].setArray(residual)
            snes.setFunctionNorm(norm := self.fields.norm(residual))
        snes.setSolution(self.x)
        absolute = norm <= snes.atol
        snes.setConvergedReason(
            _Reason.CONVERGED_FNORM_ABS if absolute else _Reason.CONVERGED_FNORM_RELATIVE
        )
        snes.setIterationNumber(self.newton_count)
        self.ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITS)
