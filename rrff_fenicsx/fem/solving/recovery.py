"""Clears what a failed run leaves in a SNES, so that the next behaves as if it had not happened."""

from __future__ import annotations

from mpi4py import MPI  # noqa: F401  (must load before PETSc)

from petsc4py import PETSc

from rrff_fenicsx.fem.solving.krylov import preconditioned

# A zero pivot stays flagged in incomplete factors, and GAMG keeps its first hierarchy.
_REMEMBERING = ("ilu", "icc", "gamg")


def forget_failed_run(snes: PETSc.SNES, x: PETSc.Vec) -> None:
    """Make the Jacobian and the preconditioner those of ``x``. Collective.

    A solver that lags them would otherwise go on with those of the failed run.
    """
    if snes.hasNPC():
        forget_failed_run(snes.getNPC(), x)
    if snes.getType() == "composite":
        for i in range(snes.getCompositeNumber()):
            forget_failed_run(snes.getCompositeSNES(i), x)
    matrix, preconditioner, callback = snes.getJacobian()
    if "newton" not in (snes.getType() or "") and snes.getType() != "qn":
        return
    pc = snes.getKSP().getPC()
    if not snes.getKSP().getSolution():  # It has solved nothing yet.
        return
    _reset(pc)
    if callback is not None and matrix.getType() != "mffd":
        assemble, arguments, keywords = callback
        assemble(snes, x, matrix, preconditioner, *arguments, **keywords)
        if not snes.getType().startswith("vi"):  # That has matrices of its own, for each step.
            pc.setReusePreconditioner(False)  # The SNES sets this again for each Jacobian.
            preconditioned(pc, x).destroy()  # That sets it up.


def _reset(pc: PETSc.PC) -> None:
    """Resetting all types would lose what users attach to them, such as the fields of a split."""
    kind = pc.getType()
    pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
    if kind in _REMEMBERING:
        operators = pc.getOperators()
        pc.reset()
        pc.setOperators(*operators)
    parts = {
        "asm": pc.getASMSubKSP,
        "bjacobi": pc.getBJacobiSubKSP,
        "fieldsplit": pc.getFieldSplitSubKSP,
    }
    for ksp in parts[kind]() if kind in parts else ():
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.ITERATING)
        _reset(ksp.getPC())
