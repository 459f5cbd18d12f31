"""Runs a KSP from a guess, to the target that it has from a cold start.

From a nonzero start, some methods test against ``b`` and others against their first residual.
So the KSP solves for the correction, from zero, where the two are the same.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

from mpi4py import MPI  # noqa: F401  (must load before PETSc)

import numpy as np
from petsc4py import PETSc

from rrff_fenicsx.fem.solving.report import SolveReport
from rrff_fenicsx.fem.solving.rows import LOUDER, Rows
from rrff_fenicsx.fem.solving.settings import tolerances, tolerating_failure

_NORM, _REASON = PETSc.KSP.NormType, PETSc.KSP.ConvergedReason
# The side on which each method must precondition in order to watch the true residual.
_TRUE_NORM_SIDE = {"cg": PETSc.PC.Side.LEFT, "gmres": PETSc.PC.Side.RIGHT}
_UNSET = -1  # PETSc's KSP_NORM_DEFAULT and PC_SIDE_DEFAULT.
_MOST_ROUNDS = 5
_WORST_GUESS = 1e4  # Times the residual of zero. Beyond it, the correction cancels too many digits.
_DRIFT = 30
_SHARE_OF_CHANGE = 1e-3
_ROUNDING = 1e4 * float(np.finfo(PETSc.RealType).eps)
_LAST_RESIDUAL = "rrff_last_residual"


def residual(matrix: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> PETSc.Vec:
    """A new vector ``b - A x``, for the caller to destroy. Collective."""
    r = b.duplicate()
    matrix.mult(x, r)
    r.aypx(-1.0, b)
    return r


def residual_norm(matrix: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec) -> float:
    """The Euclidean norm of ``b - A x``. Collective."""
    r = residual(matrix, b, x)
    norm = r.norm()
    r.destroy()
    return norm


def preconditioned(pc: PETSc.PC, r: PETSc.Vec) -> PETSc.Vec:
    """A new vector, for the caller to destroy, without a part in the null space. Collective.

    Outside a KSP, an inner solver that takes its fixed few iterations would count as failed.
    """
    outer, z = PETSc.KSP().create(pc.comm), r.duplicate()
    outer.setType("preonly")
    outer.setPC(pc)
    outer.solve(r, z)
    outer.destroy()
    return z


def remember_residual(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> float:
    """The residual norm, kept so that the next solve can tell whether the system has changed."""
    norm = residual_norm(ksp.getOperators()[0], b, x)
    ksp.setAttr(_LAST_RESIDUAL, norm)
    return norm


def why_ksp_ignores_guess(ksp: PETSc.KSP) -> str | None:
    """Why a guess cannot help this solver, if it cannot."""
    matrix, preconditioner = ksp.getOperators()
    factorises = ksp.getPC().getType() in ("lu", "cholesky", "qr", "svd")
    if ksp.getType() in ("preonly", "none") or (factorises and matrix == preconditioner):
        return "it is a direct solver. An iterative one, such as CG with GAMG, can use a guess"
    return "it takes a fixed number of iterations" if _only_counts(ksp) else None


def _only_counts(ksp: PETSc.KSP) -> bool:
    if not ksp.getType() or ksp.getConvergenceTest() is not None:
        return False
    if ksp.getNormType() == _NORM.NONE:
        return True
    if (ksp.getType(), ksp.getPC().getType()) == ("richardson", "sor"):
        return True  # SOR takes over, and tests nothing.
    # PETSc does not say which test is set, but any real one passes a residual of zero.
    verdict = ksp.callConvergenceTest(max(ksp.max_it - 1, 1), 0.0)
    return verdict not in (_REASON.CONVERGED_ATOL, _REASON.CONVERGED_RTOL)


class KrylovRun:
    """One solve of ``A x = b``, which may take a warm attempt and then a cold one. Collective.

    Args:
        ksp: The solver, whose settings are put back after each attempt.
        b: The assembled right-hand side.
        x: The vector to solve into. It holds the start of a KSP that has a nonzero initial guess.
        rows: The groups of equations.
        state: The owned values of the unknown, as the user left them.
        atol: The target for the true residual. By default the KSP's own test applies.
    """

    def __init__(
        self,
        ksp: PETSc.KSP,
        b: PETSc.Vec,
        x: PETSc.Vec,
        rows: Rows,
        state: np.ndarray,
        atol: float | None,
    ) -> None:
        self._ksp, self._b, self._x, self._state, self._atol = ksp, b, x, state, atol
        self._matrix, self._rows = ksp.getOperators()[0], rows
        self._continues = ksp.getInitialGuessNonzero()
        self.cold_start = x.array_r.copy() if self._continues else np.zeros_like(state)

    def wants(self, start: np.ndarray) -> bool:
        """Whether to try ``start``. Without a load, zero is the exact solution."""
        return self._free_load != 0

    @cached_property
    def _free_load(self) -> float:
        return self._rows.norm(self._rows.free(self._b.array_r))

    def cold(self) -> SolveReport:
        """Solve as the user's own call would, or to ``atol``."""
        self._x.setArray(self.cold_start)
        if self._atol is not None:
            return self._reach(self._atol)
        self._ksp.solve(self._b, self._x)
        return self._report(self._ksp.getIterationNumber(), self._ksp.is_converged)

    def warm(self) -> SolveReport:
        """Solve from ``x``. It never raises for want of convergence."""
        ksp = self._ksp
        if not ksp.getType():
            ksp.setType("gmres")  # PETSc's default, without which the norm is not known.
        with tolerating_failure(ksp):
            if self._atol is not None:
                if residual_norm(self._matrix, self._b, self._x) > _WORST_GUESS * self._b.norm():
                    return self._report(0, converged=False)
                return self._reach(self._atol)
            r = residual(self._matrix, self._b, self._x)
            try:
                return self._meet_own_test(r)
            finally:
                r.destroy()

    def _meet_own_test(self, r: PETSc.Vec) -> SolveReport:
        ksp = self._ksp
        rtol, atol, *_ = ksp.getTolerances()
        first, load, before = self._watched(r), self._watched_load(), r.norm()
        # A user's own test may be relative to the first residual, so that must not be larger.
        custom = ksp.getConvergenceTest() is not None
        if not np.all(first <= (1 if custom else _WORST_GUESS) * load) or np.isinf(load).any():
            return self._report(0, converged=False)
        if custom:
            self._correct(r)
            return self._report(ksp.getIterationNumber(), _passed_a_test(ksp))
        if np.all(load <= atol):  # Any small guess would pass, where a cold solve stays at zero.
            return self._report(0, converged=False)
        target = np.maximum(atol, rtol * load)
        if (change := self._change(rtol)) is not None:
            target = np.minimum(target, np.maximum(change, _ROUNDING * load))
        if np.all(first <= target):
            return self._accept()
        reduction = np.min(target / first)
        if reduction < min(rtol or 1.0, 100 * _ROUNDING) and np.any(first > load):
            return self._report(0, converged=False)  # Rounding may stop it, and zero is nearer.
        with tolerances(ksp, rtol=reduction, atol=0.0):
            self._correct(r)
        report = self._report(ksp.getIterationNumber(), _passed_a_test(ksp))
        if report.converged and report.residual_norm > _DRIFT * reduction * before:
            # Methods test an estimate of their residual, which can part from the real one.
            last = residual(self._matrix, self._b, self._x)
            met = np.all(self._watched(last) <= _DRIFT * np.maximum(target, _ROUNDING * load))
            last.destroy()
            return replace(report, converged=bool(met))
        return report

    def _watched_load(self) -> np.ndarray:
        load = self._watched(self._b)
        if LOUDER * self._free_load < self._b.norm():
            free = self._b.duplicate()
            free.setArray(self._rows.free(self._b.array_r))
            load = np.minimum(load, LOUDER * self._watched(free))
            free.destroy()
        return load

    def _change(self, rtol: float) -> np.ndarray | None:
        """The residual that resolves the change since the last solve, if ``rtol`` might not.

        A time step at 300 K can change less than ``rtol`` of the solution. The last step then
        passes the solver's test, and a loop that started from it would stand still.
        """
        state = self._x.duplicate()
        state.setArray(self._state)
        r = residual(self._matrix, self._b, state)
        norm, last = r.norm(), self._ksp.getAttr(_LAST_RESIDUAL)
        share = max(rtol, _SHARE_OF_CHANGE)
        if self._continues and self._ksp.getType() == "richardson":
            share = rtol  # Its own target is relative to this residual.
        unchanged = last is not None and abs(norm - last) <= 1e-6 * last
        matters = share * norm < max(rtol * self._b.norm(), self._ksp.getTolerances()[1])
        change = share * self._watched(r) if matters and not unchanged else None
        state.destroy()
        r.destroy()
        return change

    def _watched(self, r: PETSc.Vec) -> np.ndarray:
        """The norms of ``r`` that the solver may test."""
        kind = self._ksp.getNormType()
        if kind == _NORM.UNPRECONDITIONED:
            return np.array([r.norm()])
        z = preconditioned(self._ksp.getPC(), r)
        norms = [np.sqrt(abs(z.dot(r))) if kind == _NORM.NATURAL else z.norm()]
        z.destroy()
        if self._ksp.getType() == "richardson":  # Multigrid takes over, with a test of its own.
            norms.append(r.norm())
        return np.array(norms)

    def _reach(self, atol: float) -> SolveReport:
        """Correct ``x`` until the true residual is below ``atol``."""
        ksp, iterations = self._ksp, 0
        with _watching_true_norm(ksp) as margin:
            for attempt in range(_MOST_ROUNDS):
                r = residual(self._matrix, self._b, self._x)
                if going := atol < (norm := r.norm()) < np.inf:
                    with tolerances(ksp, rtol=margin * 0.2**attempt * atol / norm, atol=0.0):
                        self._correct(r)
                    iterations += ksp.getIterationNumber()
                r.destroy()
                if attempt == 0 and norm <= atol:  # That saves setting up the preconditioner.
                    return self._accept()
                if not (going and ksp.is_converged):
                    break
        norm = remember_residual(ksp, self._b, self._x)
        return SolveReport(iterations, norm, norm <= atol)

    def _correct(self, r: PETSc.Vec) -> None:
        """Add to ``x`` the solution for the right-hand side ``r``."""
        start = self._x.copy()
        self._ksp.setInitialGuessNonzero(False)
        try:
            self._ksp.solve(r, self._x)
            self._x.axpy(1.0, start)
        finally:
            self._ksp.setInitialGuessNonzero(self._continues)
            start.destroy()

    def _accept(self) -> SolveReport:
        # Users ask the solver itself how its last solve ended.
        self._ksp.setConvergedReason(_REASON.CONVERGED_ATOL)
        self._ksp.setIterationNumber(0)
        return self._report(0, converged=True)

    def _report(self, iterations: int, converged: bool) -> SolveReport:
        norm = remember_residual(self._ksp, self._b, self._x)
        return SolveReport(iterations, norm, bool(converged and np.isfinite(norm)))


def _passed_a_test(ksp: PETSc.KSP) -> bool:
    return ksp.is_converged and ksp.getConvergedReason() != _REASON.CONVERGED_ITS


@contextmanager
def _watching_true_norm(ksp: PETSc.KSP) -> Iterator[float]:
    """Yields the share of the target to aim at, which is less if the KSP watches another norm."""
    if ksp.getType() not in _TRUE_NORM_SIDE:
        yield 0.5
        return
    before = ksp.getNormType(), ksp.getPCSide()
    ksp.setNormType(_NORM.UNPRECONDITIONED)
    ksp.setPCSide(_TRUE_NORM_SIDE[ksp.getType()])
    try:
        yield 1.0
    finally:
        # Leave defaults unset, so that they still follow a later change of method.
        ksp.setNormType(_UNSET)
        ksp.setPCSide(_UNSET)
        if (ksp.getNormType(), ksp.getPCSide()) != before:
            ksp.setNormType(before[0])
            ksp.setPCSide(before[1])
