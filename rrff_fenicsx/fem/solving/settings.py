"""Changes a PETSc solver's settings for a block, and puts them back."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI  # noqa: F401  (must load before PETSc)

from petsc4py import PETSc


@contextmanager
def tolerances(solver: PETSc.KSP | PETSc.SNES, **changes: float) -> Iterator[None]:
    """With these arguments of ``setTolerances``."""
    before = solver.getTolerances()
    solver.setTolerances(**changes)
    try:
        yield
    finally:
        solver.setTolerances(*before)


@contextmanager
def tolerating_failure(solver: PETSc.KSP | PETSc.SNES) -> Iterator[None]:
    """Without ``error_if_not_converged``, for an attempt that has another behind it."""
    solvers = [solver]
    if isinstance(solver, PETSc.SNES):
        solvers.append(solver.getKSP())
    strict = [each for each in solvers if each.getErrorIfNotConverged()]
    for each in strict:
        each.setErrorIfNotConverged(False)
    try:
        yield
    finally:
        for each in strict:
            each.setErrorIfNotConverged(True)
