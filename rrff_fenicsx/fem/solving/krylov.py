"""Runs a KSP from a given start to a given target, and puts its settings back."""

from __future__ import annotations

from contextlib import ExitStack

from mpi4py import MPI  # noqa: F401  (must load before PETSc)

import numpy as np
from petsc4py import PETSc

from rrff_fenicsx.fem.solving.report import SolveReport

# The side on which each method must precondition in order to watch the true residual.
_TRUE_NORM_SIDE = {"cg": PETSc.PC.Side.LEFT, "gmres": PETSc.PC.Side.RIGHT}
_UNSET = -1  # PETSc's KSP_NORM_DEFAULT and PC_SIDE_DEFAULT.
_MOST_RESTARTS = 5


def accepts_guess(ksp: PETSc.KSP) -> bool:
    """False for a direct solver."""
    direct = ksp.getPC().getType() in ("lu", "cholesky", "qr", "svd")
    return not direct and ksp.getType() not in ("preonly", "none")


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


def run_ksp(
    ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, *, warm: bool, atol: float | None
) -> SolveReport:
    """Solve from ``x`` if ``warm``, else from zero. Collective.

    Without ``atol`` the KSP's own test applies. It is relative to ``b``, so a guess does not
    move the target. With ``atol`` the true residual must fall to that.
    """
    matrix = ksp.getOperators()[0]
    with ExitStack() as restore:
        restore.callback(ksp.setInitialGuessNonzero, ksp.getInitialGuessNonzero())
        restore.callback(ksp.setTolerances, *ksp.getTolerances())
        ksp.setInitialGuessNonzero(warm)
        if warm:
            restore.callback(ksp.setErrorIfNotConverged, ksp.getErrorIfNotConverged())
            ksp.setErrorIfNotConverged(False)
        else:
            x.zeroEntries()
        if atol is None or not accepts_guess(ksp):
            ksp.solve(b, x)
            norm = residual_norm(matrix, b, x)
            met = np.isfinite(norm) if atol is None else norm <= atol
            return SolveReport(ksp.getIterationNumber(), norm, bool(met and ksp.is_converged))

        if ksp.getType() in _TRUE_NORM_SIDE:
            restore.callback(_restore_norm, ksp, ksp.getNormType(), ksp.getPCSide())
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            ksp.setPCSide(_TRUE_NORM_SIDE[ksp.getType()])
        iterations, watched_target, norm = 0, atol, residual_norm(matrix, b, x)
        for _ in range(_MOST_RESTARTS):
            if norm <= atol:  # Tested first, since it saves setting up the preconditioner.
                break
            ksp.setTolerances(rtol=0.0, atol=watched_target)
            ksp.solve(b, x)
            iterations += ksp.getIterationNumber()
            norm = residual_norm(matrix, b, x)
            if not (ksp.is_converged and norm > atol):
                break
            # The norm that the method watches is not the true one: go on, to a lower target.
            watched_target = 0.5 * ksp.getResidualNorm() * atol / norm
            ksp.setInitialGuessNonzero(True)
        return SolveReport(iterations, norm, norm <= atol)


def _restore_norm(ksp: PETSc.KSP, norm_type: int, side: int) -> None:
    # Leave defaults unset, so that they still follow a later change of method.
    ksp.setNormType(_UNSET)
    ksp.setPCSide(_UNSET)
    if (ksp.getNormType(), ksp.getPCSide()) != (norm_type, side):
        ksp.setNormType(norm_type)
        ksp.setPCSide(side)
