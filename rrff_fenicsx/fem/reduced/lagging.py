"""Lets Newton's method keep its Jacobian while that converges quickly."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI  # noqa: F401  (must load before PETSc)

from petsc4py import PETSc

_QUICK = 0.1


@contextmanager
def lagging_jacobian(snes: PETSc.SNES) -> Iterator[None]:
    """For the first solve in the block alone, so that a fallback runs as the user set it up.

    PETSc keeps the factorisation of a matrix that the callback has left alone.
    """
    matrix, preconditioner, (assemble, arguments, keywords) = snes.getJacobian()
    solves, last_norm = 0, 0.0

    def assemble_if_slow(*given: Any, **named: Any) -> None:
        nonlocal solves, last_norm
        first, norm = snes.getIterationNumber() == 0, snes.getFunctionNorm()
        solves += first
        if first or solves > 1 or not snes.is_iterating or norm > _QUICK * last_norm:
            assemble(*given, **named)
        last_norm = norm

    snes.setJacobian(assemble_if_slow, matrix, preconditioner or None, arguments, keywords)
    try:
        yield
    finally:
        snes.setJacobian(assemble, matrix, preconditioner or None, arguments, keywords)
