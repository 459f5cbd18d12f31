"""Runs a SNES from a given start to an absolute target, and puts its settings back."""

from __future__ import annotations

from contextlib import ExitStack

from mpi4py import MPI  # noqa: F401  (must load before PETSc)

import numpy as np
from petsc4py import PETSc

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.solving.report import SolveReport


def cold_target(snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> float:
    """The residual norm at which the SNES would stop if it started from ``x``. Collective."""
    rtol, atol, *_ = snes.getTolerances()
    if rtol == 0:
        return atol
    if _has_bounds(snes):  # Only the solver knows which entries of the residual count.
        first = run_snes(snes, b, x, warm=True, atol=np.finfo(float).max).residual_norm
    else:
        first = _residual_norm(snes, b, x)
    if not np.isfinite(first):
        raise InputError(
            "The residual of the cold start is not finite, so snes_rtol sets no target. "
            "Pass a valid state as cold_start=, or a target as atol=."
        )
    return max(atol, rtol * first)


def run_snes(
    snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec, *, warm: bool, atol: float
) -> SolveReport:
    """Solve from ``x`` until the residual norm is below ``atol``. Collective.

    A ``warm`` run is only an attempt, so it never raises for want of convergence.
    """
    with ExitStack() as restore:
        restore.callback(snes.setTolerances, *snes.getTolerances())
        # rtol would tighten the target for a good guess, and stol can stop far short of it.
        snes.setTolerances(rtol=0.0, atol=atol, stol=0.0)
        for solver in (snes, snes.getKSP()) if warm else ():
            restore.callback(solver.setErrorIfNotConverged, solver.getErrorIfNotConverged())
            solver.setErrorIfNotConverged(False)
        snes.solve(b, x)
    converged = snes.getConvergedReason() > 0
    known = _has_bounds(snes) or (converged and snes.getType() == "newtonls" and not snes.hasNPC())
    norm = snes.getFunctionNorm() if known else _residual_norm(snes, b, x)
    return SolveReport(snes.getIterationNumber(), norm, bool(converged and norm <= atol))


def _has_bounds(snes: PETSc.SNES) -> bool:
    return (snes.getType() or "").startswith("vi")


def _residual_norm(snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> float:
    r = snes.getFunction()[0]
    snes.computeFunction(x, r)
    # PETSc subtracts the right-hand side of the SNES's last solve, whatever that was.
    if last := snes.getRhs():
        r.axpy(1.0, last)
    if b is not None:
        r.axpy(-1.0, b)
    return r.norm()
