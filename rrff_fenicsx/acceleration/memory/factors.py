"""A factorisation of our own, by the quickest package that suits the matrix."""

from __future__ import annotations

import logging
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from rrff_fenicsx.acceleration.memory.copies import MatrixCopy, NonzeroCopy
from rrff_fenicsx.acceleration.memory.factorisation import Factorisation, Package
from rrff_fenicsx.acceleration.memory.history import History
from rrff_fenicsx.fem.solving.fields import Fields
from rrff_fenicsx.parallel.memory import available_bytes

log = logging.getLogger("rrff_fenicsx.acceleration")
# A known solution of entries 1 and -1 must come back with less error. With a singular matrix about
# 1 is lost, and each package would choose another solution than the user's solver does.
_RECOVERED = 0.01
# PETSc's own LU has the quickest solves, but factorises denser rows, or more entries, slowly.
_SHORT_ROWS, _FEW_ENTRIES = 16, 2.4e5
_REPLICATED = 2e6  # Up to so many entries, a copy on each of a few ranks solves sooner than MUMPS.
_FEW_RANKS = 4
_PIVOTING = ("umfpack", "mumps")  # If these fail, the matrix is to blame.
_MANY_ZEROS = 0.4  # A smaller share of stored zeros saves less than it costs to drop them.
# Rough costs of nested dissection, per entry and per cube or square of the widest separator.
_SECONDS_AN_ENTRY, _SECONDS_A_CUBE, _SUBSTITUTION_AN_ENTRY = 2e-7, 6e-10, 5e-9
_KRYLOV_STEP_AN_ENTRY = 2.2e-9
_BYTES_AN_ENTRY, _BYTES_A_SQUARE = 200, 300


class Forecast(NamedTuple):
    """The seconds of a factorisation, of one solve with it, and of one step of GMRES with ILU."""

    factorisation: float = np.inf
    substitution: float = np.inf
    krylov_step: float = np.inf


def is_regular(
    fields: Fields, matrix: PETSc.Mat, solve: Callable[[np.ndarray], np.ndarray]
) -> bool:
    """Whether ``solve`` finds a known solution. Collective."""
    known = fields.signs.astype(fields.dtype)
    known[fields.fixed] = 0
    return fields.norm(solve(fields.times(matrix, known)) - known) <= _RECOVERED


class Factors:
    """They hold a copy of their matrix, and so outlive the user's. All calls are collective.

    Attributes:
        present: None until the first factorisation.
    """

    def __init__(self, fields: Fields, history: History) -> None:
        self._fields, self._history = fields, history
        self.present: Factorisation | None = None
        self._packages: list[Package] | None = None
        self._for_long: list[Package] = []
        self._is_singular = False
        self._copier: MatrixCopy = MatrixCopy()
        self._forecast, self._has_short_rows = Forecast(), False

    def forecast(self, matrix: PETSc.Mat) -> Forecast:
        """Infinite if no package takes this matrix, or its factors might not fit in memory."""
        if self._packages is None:
            self._survey(matrix)
        usable = self._packages and not self._is_singular and not matrix.getNullSpace()
        return self._forecast if usable else Forecast()

    @property
    def package(self) -> Package | None:
        return self._packages[0] if self._packages else None

    def beat(self, other: Package) -> bool:
        """Whether they should be quicker than that package's, once a matrix has been surveyed."""
        if other == Package("lu", "petsc") and self.package == Package("lu", "umfpack"):
            return not self._has_short_rows
        return self.package not in (other, Package("lu", other.name))

    @property
    def can_solve_sooner(self) -> bool:
        """Whether there is a package that takes longer to factorise, and less time to solve."""
        package = self.present.package if self.present else self.package
        return bool(self._for_long) and package is not None and package.name != "petsc"

    def renew(self, matrix: PETSc.Mat, *, for_long: bool = False) -> bool:
        """Factorise, and return whether that worked. ``for_long`` prefers quick solves.

        The next package waits for the next renewal, since it may be no better than the user's.
        """
        if self.forecast(matrix).factorisation == np.inf:
            return False
        package = ((self._for_long if for_long else []) + (self._packages or []))[0]
        if not (worked := self._factorise(self._copier.update(matrix), package)):
            self.reject(package)
        return worked

    def reject(self, package: Package) -> None:
        """Go on to the next one at the next renewal."""
        log.debug("%s of %s does not suit this matrix", package.kind, package.name)
        self._for_long = [other for other in self._for_long if other != package]
        self._packages = [other for other in self._packages or () if other != package]
        if self.present is not None:
            self.present.destroy()
        self.present = None

    def _survey(self, matrix: PETSc.Mat) -> None:
        comm, self._packages = self._fields.comm, []
        if matrix.getType() not in ("seqaij", "mpiaij"):
            return
        pointers, columns, values = matrix.getValuesCSR()
        zeros = comm.allreduce(int((values == 0).sum()))
        if zeros >= _MANY_ZEROS * comm.allreduce(len(values)):
            self._copier = NonzeroCopy()
        filled = np.flatnonzero(np.diff(pointers))
        # DOLFINx numbers DOFs front by front, so the band is about as wide as a separator.
        bands = columns[pointers[filled + 1] - 1] - columns[pointers[filled]]
        width = comm.allreduce(float(np.median(bands)) if len(bands) else 0.0, MPI.MAX) / 2
        entries = comm.allreduce(len(columns))
        if isinstance(self._copier, NonzeroCopy):
            width, entries = width * (1 - zeros / entries) ** 0.5, entries - zeros
        separator = min(width * comm.size**0.5, 2 * self._fields.total ** (2 / 3))
        self._replicates = 1 < comm.size <= _FEW_RANKS and entries <= _REPLICATED
        needed = _BYTES_AN_ENTRY * entries + _BYTES_A_SQUARE * separator**2
        if 4 * needed > comm.allreduce(available_bytes()):
            return
        seconds = _SECONDS_AN_ENTRY * entries + _SECONDS_A_CUBE * separator**3
        substitution = _SUBSTITUTION_AN_ENTRY * (entries + 4 * separator**2)
        krylov_step = _KRYLOV_STEP_AN_ENTRY * entries / comm.size
        self._forecast = Forecast(seconds, substitution, krylov_step)
        # PETSc crashes on a complex matrix that lacks the symmetry which a package expects.
        is_symmetric = self._fields.dtype.kind == "f" and self._fields.is_hermitian(matrix)
        # MUMPS is the quickest where pivots are needed, as for a pressure or an indefinite matrix.
        self._packages = [Package("cholesky", "mumps")] * is_symmetric + [Package("lu", "mumps")]
        if comm.size > 1 and not self._replicates:
            return
        if separator**2 <= entries:  # As in 2D. Larger dense blocks solve sooner through BLAS.
            self._for_long = [Package("cholesky" if is_symmetric else "lu", "petsc", "amd")]
        if not comm.allreduce(bool((matrix.getDiagonal().array_r.real > 0).all()), MPI.LAND):
            return
        self._has_short_rows = separator**2 <= entries <= _SHORT_ROWS * self._fields.total
        if is_symmetric:
            if self._may_be_definite(matrix):
                self._packages.insert(0, Package("cholesky", "cholmod"))
            return
        self._packages.insert(0, Package("lu", "umfpack"))
        if self._has_short_rows and entries <= _FEW_ENTRIES:
            self._packages.insert(0, Package("lu", "petsc"))

    def _may_be_definite(self, matrix: PETSc.Mat) -> bool:
        """On the latest answers. A refusal by CHOLMOD costs as much as its factors."""
        fields, rows = self._fields, self._history.differences[:3].copy()
        rows[:, fields.fixed] = 0
        energies = fields.sum(np.array([row @ fields.times(matrix, row) for row in rows]))
        return bool((energies >= 0).all())

    def _factorise(self, matrix: PETSc.Mat, package: Package) -> bool:
        if package.kind == "cholesky" and not self._fields.is_hermitian(matrix):
            return False
        if self.present and self.present.matrix is matrix and self.present.package == package:
            return self.present.update()
        replicated = self._replicates and package.name != "mumps"
        self.present = Factorisation(matrix, package, replicated=replicated)
        if not self.present.update():
            return False
        regular = is_regular(self._fields, matrix, self.present.solve)
        self._is_singular = not regular and package.name in _PIVOTING
        return regular
