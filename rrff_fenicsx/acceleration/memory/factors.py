"""A factorisation of our own, by the quickest package that suits the matrix."""

from __future__ import annotations

import itertools
import logging
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from rrff_fenicsx.acceleration.memory.copies import MatrixCopy, NonzeroCopy
from rrff_fenicsx.fem.solving.fields import Fields
from rrff_fenicsx.parallel.memory import available_bytes

log = logging.getLogger("rrff_fenicsx.acceleration")
_PREFIXES = (f"rrff_factors_{i}_" for i in itertools.count())
# A known solution of entries 1 and -1 must come back with less error. With a singular matrix about
# 1 is lost, and each package would choose another solution than the user's solver does.
_RECOVERED = 0.01
# PETSc's own LU has the quickest solves, but factorises denser rows, or more entries, slowly.
_SHORT_ROWS, _FEW_ENTRIES = 16, 1.5e5
_REPLICATED = 2e6  # Up to so many entries, a copy on each of a few ranks solves sooner than MUMPS.
_FEW_RANKS = 4
_MANY_ZEROS = 0.4  # A smaller share of stored zeros saves less than it costs to drop them.
# Rough costs of nested dissection, per entry and per cube or square of the widest separator.
_SECONDS_AN_ENTRY, _SECONDS_A_CUBE, _SUBSTITUTION_AN_ENTRY = 2e-7, 6e-10, 5e-9
_BYTES_AN_ENTRY, _BYTES_A_SQUARE = 200, 300


class Package(NamedTuple):
    kind: str
    name: str


class Forecast(NamedTuple):
    """The seconds that a factorisation and one solve with it should take."""

    factorisation: float
    substitution: float


def lasting(comm: MPI.Comm) -> MPI.Comm:
    """The world, if it has the same ranks. What is dropped there can be freed after its mesh."""
    return MPI.COMM_WORLD if comm.Compare(MPI.COMM_WORLD) in (MPI.IDENT, MPI.CONGRUENT) else comm


class Factors:
    """They hold a copy of their matrix, and so outlive the user's. All calls are collective.

    Attributes:
        ksp: Solves with them. None until the first factorisation.
    """

    def __init__(self, fields: Fields) -> None:
        self._fields = fields
        self.ksp: PETSc.KSP | None = None
        self._matrix: PETSc.Mat | None = None
        self._packages: list[Package] | None = None
        self._copier: MatrixCopy = MatrixCopy()
        self._forecast, self._has_short_rows = Forecast(np.inf, np.inf), False

    def forecast(self, matrix: PETSc.Mat) -> Forecast:
        """Infinite if no package takes this matrix, or its factors might not fit in memory."""
        if self._packages is None:
            self._survey(matrix)
        usable = self._packages and not matrix.getNullSpace()
        return self._forecast if usable else Forecast(np.inf, np.inf)

    @property
    def package(self) -> Package | None:
        return self._packages[0] if self._packages else None

    def beat(self, other: Package) -> bool:
        """Whether they should be quicker than that package's, once a matrix has been surveyed."""
        if other == ("lu", "petsc") and self.package == ("lu", "umfpack"):
            return not self._has_short_rows
        return self.package not in (other, ("lu", other.name))

    def renew(self, matrix: PETSc.Mat) -> bool:
        """Factorise, and return whether any package could."""
        if self.forecast(matrix).factorisation == np.inf:
            return False
        if (copy := self._copier.update(matrix)) is not self._matrix:
            self._matrix, self.ksp = copy, None
        while self._packages:
            if self._factorise(self._packages[0]):
                return True
            if self._packages[0] == ("lu", "umfpack") and self.ksp is not None:
                del self._packages[1:]  # It pivots, so the matrix itself is to blame.
            self.reject_package()
        return False

    def reject_package(self) -> None:
        """Go on to the next one at the next renewal."""
        assert self._packages
        log.debug("%s of %s does not suit this matrix", *self._packages.pop(0))
        if self.ksp is not None:
            self.ksp.destroy()
        self.ksp = None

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
        self._forecast = Forecast(seconds, _SUBSTITUTION_AN_ENTRY * (entries + 4 * separator**2))
        # PETSc crashes on a complex matrix that lacks the symmetry which a package expects.
        is_symmetric = self._fields.dtype.kind == "f" and self._fields.is_hermitian(matrix)
        # MUMPS is the quickest where pivots are needed, as for a pressure or an indefinite matrix.
        self._packages = [Package("cholesky", "mumps")] * is_symmetric + [Package("lu", "mumps")]
        positive = comm.allreduce(bool((matrix.getDiagonal().array_r.real > 0).all()), MPI.LAND)
        if not positive or not (comm.size == 1 or self._replicates):
            return
        self._has_short_rows = separator**2 <= entries <= _SHORT_ROWS * self._fields.total
        if is_symmetric:
            self._packages.insert(0, Package("cholesky", "cholmod"))
            return
        self._packages.insert(0, Package("lu", "umfpack"))
        if self._has_short_rows and entries <= _FEW_ENTRIES:
            self._packages.insert(0, Package("lu", "petsc"))

    def _factorise(self, package: Package) -> bool:
        fields, is_new = self._fields, self.ksp is None
        if package.kind == "cholesky" and not fields.is_hermitian(self._matrix):
            return False
        try:
            ksp = self.ksp = self.ksp or self._solver(package)
            ksp.getPC().setUp()
            known = fields.signs.astype(fields.dtype)
            fields.given.setArray(known)
            self._matrix.mult(fields.given, fields.result)  # type: ignore[union-attr]
            if is_new or self._replicates:
                ksp.solve(fields.result, fields.given)
        except PETSc.Error:  # This PETSc lacks the package, or that refuses the matrix.
            fields.replace_vectors()
            return False
        failed = fields.comm.allreduce(bool(ksp.getPC().getFailedReason()), MPI.LOR)
        error = fields.norm(fields.given.array_r - known)
        return not failed and error <= _RECOVERED

    def _solver(self, package: Package) -> PETSc.KSP:
        ksp, prefix = PETSc.KSP().create(lasting(self._fields.comm)), next(_PREFIXES)
        inner = "redundant_" if self._replicates and package.name != "mumps" else ""
        settings = {"ksp_type": "preonly", "pc_type": "redundant"}
        settings |= {f"{inner}pc_type": package.kind}
        settings |= {f"{inner}pc_factor_mat_solver_type": package.name}
        settings |= {f"{inner}mat_cholmod_print": "0"}  # Or an indefinite matrix makes it print.
        options = PETSc.Options(prefix)
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(self._matrix)
        try:
            for name, value in settings.items():
                options[name] = value
            ksp.setFromOptions()
            ksp.setUp()
        finally:
            for name in settings:
                del options[name]
        return ksp
