"""Copies of a user's matrix to factorise. One that keeps its sparsity keeps its ordering too."""

from __future__ import annotations

import zlib

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc


class MatrixCopy:
    """Of one matrix after another. All calls are collective."""

    def __init__(self) -> None:
        self._copy: PETSc.Mat | None = None
        self._source: tuple[int, float] = 0, 0
        self._pattern = 0

    def update(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """The same object as last time, unless the sparsity has changed."""
        if self._has_same_pattern(matrix) and self._copy is not None:
            matrix.copy(self._copy, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        else:
            self._copy = matrix.duplicate(copy=True)
        return self._copy

    def _has_same_pattern(self, matrix: PETSc.Mat) -> bool:
        source, before = (
            (matrix.id, matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]),
            self._pattern,
        )
        if source != self._source:
            pointers, columns, _ = matrix.getValuesCSR()
            self._source, self._pattern = source, zlib.crc32(columns, zlib.crc32(pointers))
        return matrix.comm.tompi4py().allreduce(self._pattern == before, MPI.LAND)


class NonzeroCopy(MatrixCopy):
    """Without the entries that have always been zero.

    DOLFINx stores a coupling of all components, which a vector's mass matrix or Laplacian lacks.
    Factors would fill it in.
    """

    _kept: np.ndarray

    def update(self, matrix: PETSc.Mat) -> PETSc.Mat:
        pointers, columns, values = matrix.getValuesCSR()
        if not self._has_same_pattern(matrix) or self._copy is None:
            rows = np.repeat(np.arange(*matrix.getOwnershipRange()), np.diff(pointers))
            self._kept, self._copy = rows == columns, None
        grows = (values[~self._kept] != 0).any()
        if matrix.comm.tompi4py().allreduce(grows, MPI.LOR) or self._copy is None:
            self._kept |= values != 0
            starts = np.append(0, np.cumsum(self._kept))[pointers].astype(pointers.dtype)
            self._layout = starts, columns[self._kept]
            entries = *self._layout, values[self._kept]
            self._copy = PETSc.Mat().createAIJ(matrix.getSizes(), csr=entries, comm=matrix.comm)
        else:
            self._copy.setValuesCSR(*self._layout, values[self._kept])
        self._copy.assemble()
        return self._copy
