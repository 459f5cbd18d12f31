"""The factors of one matrix, by one of PETSc's packages."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

_PREFIXES = (f"rrff_private_{i}_" for i in itertools.count())
_SETTINGS = {"mat_cholmod_print": "0"}  # Or an indefinite matrix makes it print.


class Package(NamedTuple):
    kind: str
    name: str
    ordering: str = ""


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """The world, if it has the same ranks. What is dropped there can be freed after its mesh."""
    return MPI.COMM_WORLD if comm.Compare(MPI.COMM_WORLD) in (MPI.IDENT, MPI.CONGRUENT) else comm


def private_prefix() -> str:
    """An options prefix that none of the user's settings has."""
    return next(_PREFIXES)


@contextmanager
def _options(prefix: str) -> Iterator[None]:
    database = PETSc.Options(prefix)
    for name, value in _SETTINGS.items():
        database[name] = value
    try:
        yield
    finally:
        for name in _SETTINGS:
            del database[name]


class Factorisation:
    """All calls are collective.

    It is a bare PC. After an error within any KSP, PETSc no longer raises for a solve that runs out
    of iterations, whatever the user's ``ksp_error_if_not_converged`` says.

    Args:
        matrix: It may get other values later, but no other sparsity.
        package: What factorises it.
        replicated: Whether each rank factorises all of it, as a serial package must.
    """

    def __init__(self, matrix: PETSc.Mat, package: Package, *, replicated: bool) -> None:
        self.matrix, self.package, self._comm = matrix, package, matrix.comm.tompi4py()
        self._whole: PETSc.Mat | None = None
        self._counts = np.diff(matrix.getOwnershipRanges()) if replicated else None
        self._owned = slice(*matrix.getOwnershipRange()) if replicated else slice(None)
        self._pc = PETSc.PC().create(PETSc.COMM_SELF if replicated else lasting(self._comm))
        self._pc.setOptionsPrefix(private_prefix())

    def update(self) -> bool:
        """Factorise the present values, and return whether the package could."""
        pc, matrix = self._pc, self.matrix
        if self._counts is not None:
            ranks = self._comm.size
            matrix = self._whole = matrix.getRedundantMatrix(ranks, PETSc.COMM_SELF, self._whole)
        try:
            if not pc.getType():
                self._b, self._x = matrix.createVecs()
                pc.setOperators(matrix)
                pc.setType(self.package.kind)
                pc.setFactorSolverType(self.package.name)
                if self.package.ordering:
                    pc.setFactorOrdering(self.package.ordering)
            with _options(pc.getOptionsPrefix()):
                pc.setUp()
            failed = bool(pc.getFailedReason())
        except PETSc.Error:  # This PETSc lacks the package, or that refuses the matrix.
            failed = True
        return not self._comm.allreduce(failed, MPI.LOR)

    def solve(self, b: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        if self._counts is None:
            self._b.setArray(b)
        else:
            owned = np.ascontiguousarray(b, PETSc.ScalarType)
            self._comm.Allgatherv(owned, (self._b.array_w, self._counts))
        (self._pc.applyTranspose if transposed else self._pc.apply)(self._b, self._x)
        return self._x.array_r[self._owned].copy()

    def destroy(self) -> None:
        self._pc.destroy()
