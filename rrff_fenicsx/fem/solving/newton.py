"""Runs a SNES from a guess, to the target that it has from the state that the user left."""

from __future__ import annotations

from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from rrff_fenicsx.fem.solving.recovery import forget_failed_run
from rrff_fenicsx.fem.solving.report import SolveReport
from rrff_fenicsx.fem.solving.rows import LOUDER, Rows
from rrff_fenicsx.fem.solving.settings import tolerances, tolerating_failure

_REASON = PETSc.SNES.ConvergedReason
_TESTED = (
    _REASON.CONVERGED_FNORM_ABS,
    _REASON.CONVERGED_FNORM_RELATIVE,
    _REASON.CONVERGED_SNORM_RELATIVE,
)
_EPS = float(np.finfo(PETSc.RealType).eps)
_NO_TARGET = 1e-50  # PETSc's default snes_atol.
_FIELD_SHARE = 1e-6
_STALL = 1e-4  # A run whose steps vanish above this share of the cold residual has only stalled.


def has_bounds(snes: PETSc.SNES) -> bool:
    """Whether the solver keeps its unknowns between bounds."""
    return (snes.getType() or "").startswith("vi")


def why_snes_ignores_guess(snes: PETSc.SNES) -> str | None:
    """Why this solver's answer is defined by its start, and not by a residual, if it is."""
    if (kind := snes.getType()) in ("ksponly", "ksptransposeonly", "newtonal"):
        return f"the answer of snes_type {kind} depends on its start"
    if snes.getInitialGuess() is not None:
        return "it computes its own initial guess"
    if snes.hasNPC() and snes.getNPCSide() == PETSc.PC.Side.LEFT:
        return "it tests the steps of a nonlinear preconditioner, not the residual"
    if snes.getConvergenceTest() is not None:
        return None
    tests = snes.getNormSchedule() in (snes.NormSchedule.ALWAYS, snes.NormSchedule.DEFAULT)
    # PETSc does not say which test is set, but any real one passes a residual of zero.
    if not tests or snes.callConvergenceTest(1, 1.0, 1.0, 0.0) not in _TESTED:
        return "it takes a fixed number of iterations"
    return None


class NewtonRun:
    """One solve of ``F(x) = b``, which may take a warm attempt and then a cold one. Collective.

    Args:
        snes: The solver, whose settings are put back after each attempt.
        b: The right-hand side, if there is one.
        x: The vector to solve into.
        rows: The groups of equations.
        state: The owned values from which the user's own call would start.
        atol: The target for the residual. By default the SNES's own tests apply.
    """

    def __init__(
        self,
        snes: PETSc.SNES,
        b: PETSc.Vec | None,
        x: PETSc.Vec,
        rows: Rows,
        state: np.ndarray,
        atol: float | None,
    ) -> None:
        self._snes, self._b, self._x, self._atol = snes, b, x, atol
        self._rows, self.cold_start = rows, state
        self._cold_residual = np.zeros_like(state)
        self._last_norm = snes.getFunctionNorm() if snes.is_converged else None
        self._jacobian_moved = False
        self._floor = 0.0

    @cached_property
    def cold_norm(self) -> float:
        """The first residual norm of a cold run. It overwrites ``x``."""
        self._x.setArray(self.cold_start)
        norm = self._true_norm()
        self._cold_residual = self._rows.free(self._snes.getFunction()[0].array_r)
        if has_bounds(self._snes):
            norm = self._watched_norm()
        if norm == self._last_norm:  # Nothing has changed, so the last Jacobian still holds.
            self._floor = self._rounding()
        return min(norm, LOUDER * self._rows.norm(self._cold_residual))

    def wants(self, start: np.ndarray) -> bool:
        """Whether to try ``start``: not if the cold run is the same, or ends at once."""
        if self._atol is None and not np.isfinite(self.cold_norm):
            self.cold_start = start  # The state sets no target, so the guess replaces it.
        same = np.array_equal(start, self.cold_start)
        if self._snes.comm.tompi4py().allreduce(same, op=MPI.LAND):
            return False
        return self._atol is not None or self.cold_norm >= self._snes.getTolerances()[1]

    def cold(self) -> SolveReport:
        """Solve as the user's own call would, or to ``atol``."""
        self._x.setArray(self.cold_start)
        if self._jacobian_moved:
            forget_failed_run(self._snes, self._x)
        if self._atol is not None:
            return self._reach(self._atol)
        with tolerances(self._snes, atol=max(self._snes.getTolerances()[1], self._floor)):
            return self._solve()

    def warm(self) -> SolveReport:
        """Solve from ``x``. It never raises for want of convergence."""
        jacobian = self._snes.getJacobian()[0]
        before = jacobian.stateGet() if jacobian else None
        try:
            with tolerating_failure(self._snes):
                if self._atol is not None:
                    report = self._reach(self._atol)
                elif self._snes.getConvergenceTest() is not None:
                    report = self._meet_custom_test()
                else:
                    report = self._meet_tolerances()
        except PETSc.Error:  # GAMG raises for the singular Jacobian of a poor guess.
            report = SolveReport(self._snes.getIterationNumber(), np.inf, converged=False)
        self._jacobian_moved = bool(jacobian) and jacobian.stateGet() != before
        if report.converged or self._atol is not None or not self._jacobian_moved:
            return report
        # No start gets below the rounding of the residual, which a diverged run can make huge.
        if converged := report.residual_norm <= min(self._rounding(), 10 * self.cold_norm):
            self._snes.setConvergedReason(_REASON.CONVERGED_FNORM_ABS)
        return SolveReport(report.iterations, report.residual_norm, converged)

    def _meet_tolerances(self) -> SolveReport:
        rtol, atol, stol, _ = self._snes.getTolerances()
        target = max(atol, rtol * self.cold_norm, self._floor)
        if target > _NO_TARGET:
            # Steps from a guess are small, and could stop it where a cold run would go on.
            stol = min(stol, np.sqrt(_EPS))
        with tolerances(self._snes, rtol=0.0, atol=target, stol=stol):
            report = self._solve()
            if report.converged and report.iterations == 0 and self._a_field_lags(rtol):
                self._snes.setTolerances(atol=0.99 * self._snes.getFunctionNorm())
                report = self._solve()
        reason = self._snes.getConvergedReason()
        norm = self._snes.getFunctionNorm()
        met = norm <= target or (
            reason == _REASON.CONVERGED_SNORM_RELATIVE
            and self._steps_measure_errors()
            and norm <= _STALL * self.cold_norm
        )
        return SolveReport(report.iterations, report.residual_norm, report.converged and met)

    def _a_field_lags(self, rtol: float) -> bool:
        """Whether the residual just tested is small only beside that of another field."""
        if not self._rows.has_several_fields or self._snes.getFunctionNorm() <= self._floor:
            return False
        now = self._rows.field_norms(self._snes.getFunction()[0].array_r)
        cold = self._rows.field_norms(self._cold_residual)
        # A field that the state already satisfies gives no scale.
        return bool(np.any((now > max(LOUDER * rtol, _FIELD_SHARE) * cold) & (cold > 0)))

    def _steps_measure_errors(self) -> bool:
        """Steps of other methods scale with the units, and can be small far from the solution."""
        return "newton" in self._snes.getType() or self._snes.getLinearSolveIterations() > 0

    def _meet_custom_test(self) -> SolveReport:
        # The test may be relative to the first residual, so that must not be larger.
        if not (norm := self._watched_norm()) <= self.cold_norm:
            return SolveReport(0, norm, converged=False)
        report = self._solve()
        counted = self._snes.getConvergedReason() == _REASON.CONVERGED_ITS
        return SolveReport(
            report.iterations, report.residual_norm, report.converged and not counted
        )

    def _reach(self, atol: float) -> SolveReport:
        with tolerances(self._snes, rtol=0.0, atol=atol, stol=0.0):
            report = self._solve()
        met = report.converged and report.residual_norm <= atol
        return SolveReport(report.iterations, report.residual_norm, met)

    def _solve(self) -> SolveReport:
        snes = self._snes
        snes.solve(self._b, self._x)
        converged = snes.is_converged
        plain = snes.getType() == "newtonls" and not snes.hasNPC()
        known = has_bounds(snes) or (plain and snes.getConvergedReason() in _TESTED)
        norm = snes.getFunctionNorm() if known else self._true_norm()
        return SolveReport(snes.getIterationNumber(), norm, bool(converged and np.isfinite(norm)))

    def _watched_norm(self) -> float:
        """The norm that the solver tests at ``x``."""
        snes = self._snes
        if not has_bounds(self._snes):
            return self._true_norm()
        start = self._x.array_r.copy()
        with tolerating_failure(snes), tolerances(snes, max_it=0):
            snes.solve(self._b, self._x)
        self._x.setArray(start)
        finite = snes.is_converged or snes.getConvergedReason() == _REASON.DIVERGED_MAX_IT
        return snes.getFunctionNorm() if finite else np.nan

    def _true_norm(self) -> float:
        r = self._snes.getFunction()[0]
        self._snes.computeFunction(self._x, r)
        # PETSc subtracts the right-hand side of the SNES's last solve, whatever that was.
        if last := self._snes.getRhs():
            r.axpy(1.0, last)
        if self._b is not None:
            r.axpy(-1.0, self._b)
        return r.norm()

    def _rounding(self) -> float:
        """The residual that rounding ``x`` causes, by the last Jacobian."""
        jacobian = self._snes.getJacobian()[0]
        if not (jacobian and jacobian.assembled) or jacobian.getType() == "mffd":
            return 0.0
        noise, image = self._x.duplicate(), self._x.duplicate()
        signs = np.sign(np.sin(np.arange(1.0, noise.local_size + 1) ** 2))
        noise.setArray(signs * self._x.array_r)
        jacobian.mult(noise, image)
        size = image.norm()
        noise.destroy()
        image.destroy()
        return 4 * _EPS * size if np.isfinite(size) else 0.0
