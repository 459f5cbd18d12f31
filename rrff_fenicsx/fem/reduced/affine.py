"""Finds out whether a linear problem's matrix is a combination of a few earlier ones.

It is wherever the form is a sum of fixed terms times numbers, however those numbers depend on the
inputs. The matrices of a few cells then tell the combination, and nothing needs assembling.
"""

from __future__ import annotations

from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from rrff_fenicsx.fem.compat_forms import dof_table
from rrff_fenicsx.fem.forms.equations import Equations
from rrff_fenicsx.fem.forms.inputs import Values
from rrff_fenicsx.fem.reduced.cell_sample import CellSample, can_sample, cells_of_integrals
from rrff_fenicsx.fem.solving.fields import Fields

_CELLS_AN_INTEGRAL, _BUCKETS, _MOST_TERMS = 48, 128, 48
# The relative misfits that are put down to rounding: of the fingerprint, and of an assembled row.
_FITS, _AGREES = 1e-10, 1e-6
_LARGEST_FACTOR = 1e3  # Larger ones cancel, and lose digits.
_PROOFS = 2  # Assembled matrices that must have been foretold, in a row.
_MOST_SURPRISES = 3  # Matrices that the fingerprint foretold wrongly, before it is given up.
_MARGIN = 0.25  # How far a Constant may leave its proven range, as a share of that range.


class Term(NamedTuple):
    """An earlier matrix, its inputs, its fingerprint, and its product with a random vector."""

    matrix: PETSc.Mat
    values: Values
    fingerprint: np.ndarray
    image: np.ndarray


class AffineMatrix:
    """``A = sum(factors[q] * terms[q].matrix)``. All calls are collective.

    The factors are fitted to a *fingerprint*: the matrices of some cells, the Constants, and sums
    in which every value of every Function counts. They are trusted only after they have foretold
    assembled matrices, and near the Constants for which they did.

    Attributes:
        abandoned: Whether the matrix has turned out to be no such combination.
        epoch: Counts the times that the terms were dropped.
    """

    def __init__(self, fields: Fields, most_bytes: float) -> None:
        self._fields = fields
        self._rng = np.random.default_rng([2, self._fields.comm.rank])
        self._most_bytes = most_bytes
        self.terms: list[Term] = []
        self.abandoned, self.epoch = False, 0
        self._probe = self._fields.random(self._rng)
        self._mixers: dict[int, np.ndarray] = {}
        self._sums: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._proofs = self._surprises = 0
        self.proven_range: np.ndarray | None = None
        self._cells: np.ndarray | None = None
        self._fitted: tuple[Values | None, np.ndarray, np.ndarray | None] = None, np.zeros(0), None

    @property
    def proven(self) -> bool:
        return self._proofs >= _PROOFS * 4**self._surprises

    def factors(self, equations: Equations) -> np.ndarray | None:
        """For the present inputs, if they can be trusted without assembly."""
        if not self.proven or self.proven_range is None:
            return None
        constants, (low, high) = self._constants(equations), self.proven_range
        margin = _MARGIN * (high - low) + 1e-14 * abs(high)
        if not ((low - margin <= constants) & (constants <= high + margin)).all():
            return None
        return self._fit(equations)[1]

    def observe(self, equations: Equations, matrix: PETSc.Mat) -> np.ndarray | None:
        """Learn from the assembled matrix of the present inputs, and return its factors."""
        if self.abandoned or not can_sample(equations):
            return None
        image = self._fields.times(matrix, self._probe)
        if not np.isfinite(self._fields.field_norms(image)).all():
            return None
        fingerprint, factors = self._fit(equations)
        if factors is not None and (rows := self._disagreement(factors, image)) is not None:
            self._look_closer(equations, rows)
            return self.observe(equations, matrix)
        constants = self._constants(equations)
        known = [constants] if self.proven_range is None else [constants, *self.proven_range]
        self.proven_range = np.array([np.min(known, axis=0), np.max(known, axis=0)])
        if factors is not None:
            self._proofs += 1
            return factors
        nonzeros = self._fields.comm.allreduce(_nonzeros(matrix), MPI.MAX)
        if len(self.terms) >= min(_MOST_TERMS, self._most_bytes / (20 * nonzeros + 1)):
            self._drop_terms()
            self.abandoned = True
            return None
        self._add(Term(matrix.duplicate(copy=True), equations.values, fingerprint, image))
        return np.eye(len(self.terms))[-1]

    def vouch(self, proven_range: np.ndarray) -> None:
        """Take over the proofs of a saved accelerator, once its terms have been observed."""
        self.proven_range, self._proofs = proven_range, _PROOFS * 4**self._surprises

    def _add(self, term: Term) -> None:
        self.terms.append(term)
        self._fitted = None, np.zeros(0), None
        fingerprint = np.array([term.fingerprint for term in self.terms])
        # Each entry on its own scale, so that a small term or a soft region counts as much as any.
        self._sizes = np.maximum(abs(fingerprint).max(axis=0), 1e-150)
        self._fingerprint = fingerprint / self._sizes
        self._inverse = np.linalg.pinv(self._fingerprint, 1e-13)

    def _fit(self, equations: Equations) -> tuple[np.ndarray, np.ndarray | None]:
        """The present fingerprint, and the factors that explain it if any do."""
        if not equations.inputs.same(self._fitted[0], equations.values, "matrix"):
            fingerprint, factors = self._gather_fingerprint(equations), None
            if self.terms:
                scaled = fingerprint / self._sizes
                factors = scaled @ self._inverse
                factors += (scaled - factors @ self._fingerprint) @ self._inverse
                misfit = abs(factors @ self._fingerprint - scaled).max()
                largest = abs(scaled).max()
                if not misfit <= _FITS * largest or abs(factors).sum() > _LARGEST_FACTOR * largest:
                    factors = None
            self._fitted = equations.values, fingerprint, factors
        return self._fitted[1:]

    def _gather_fingerprint(self, equations: Equations) -> np.ndarray:
        comm = self._fields.comm
        if self._cells is None:
            forms = [form for row in equations.matrix_forms for form in row]
            count = -(-_CELLS_AN_INTEGRAL // comm.size)
            draws = [self._rng.permutation(cells)[:count] for cells in cells_of_integrals(forms)]
            self._choose(equations, np.concatenate(draws))
        assert self._cells is not None
        if "affine" not in equations.derived:
            equations.derived["affine"] = CellSample(equations, self._cells)
        parts = np.zeros((len(self._rows), len(self._cells)), self._fields.dtype)
        for i, at, shares in equations.derived["affine"].products(self._columns):
            parts[i, at] += (shares[..., 0] * self._rows[i][at]).sum(axis=1)
        cells = parts.ravel()
        if comm.size > 1:
            cells = np.concatenate(comm.allgather(cells))
        sums = [
            self._sum(i, value)
            for i, (source, value) in enumerate(
                equations.inputs.of_role(equations.values, "matrix")
            )
            if source.kind != "constant"
        ]
        return np.concatenate([cells, self._constants(equations), *sums])

    def _choose(self, equations: Equations, cells: np.ndarray) -> None:
        self._cells = np.unique(cells).astype(np.int32)
        sample = equations.derived["affine"] = CellSample(equations, self._cells)
        self._columns = [self._rng.standard_normal((len(read), 1)) for read in sample.read]
        self._rows = [self._rng.standard_normal(table.shape) for table in sample.tested]

    def _sum(self, i: int, value: np.ndarray) -> np.ndarray:
        """Randomly weighted sums of the values. Any change, however local, alters one."""
        if i not in self._sums or self._sums[i][0] is not value:
            if i not in self._mixers:
                self._mixers[i] = self._rng.uniform(1, 2, len(value))
            weighted, whole = value * self._mixers[i], len(value) // _BUCKETS * _BUCKETS
            sums = weighted[:whole].reshape(-1, _BUCKETS).sum(axis=0)
            sums[: len(value) - whole] += weighted[whole:]
            self._sums[i] = value, self._fields.sum(sums)
        return self._sums[i][1]

    def _constants(self, equations: Equations) -> np.ndarray:
        own = [
            value.view(float) for value in equations.inputs.constants(equations.values, "matrix")
        ]
        # Through a sum, so that all ranks decide alike even if their Constants differ.
        return self._fields.sum(np.concatenate([np.zeros(0), *own])) / self._fields.comm.size

    def _disagreement(self, factors: np.ndarray, image: np.ndarray) -> np.ndarray | None:
        """This rank's rows in which the factors are most wrong, or None if they are in none."""
        images = np.array([term.image for term in self.terms])
        sizes = abs(image) + abs(factors) @ abs(images)
        excess = abs(factors @ images - image) - _AGREES * sizes
        wrong = np.flatnonzero(excess > 1e-14 * sizes.max(initial=0))
        if not self._fields.comm.allreduce(len(wrong)):
            return None
        return self._rng.permutation(wrong)[:8]

    def _look_closer(self, equations: Equations, rows: np.ndarray) -> None:
        """Start again with the cells around these rows, where the others missed something."""
        assert self._cells is not None
        marks = np.zeros(self._fields.size)
        marks[rows] = 1
        cells = [self._cells]
        for u, marked in zip(equations.functions, equations.ghosted(marks), strict=True):
            cells.append(np.flatnonzero(marked[dof_table(u.function_space)].any(axis=1)))
        self._choose(equations, np.concatenate(cells))
        self._drop_terms()
        self._surprises += 1
        self.abandoned = self._surprises >= _MOST_SURPRISES

    def _drop_terms(self) -> None:
        for term in self.terms:
            term.matrix.destroy()
        self.terms, self.proven_range, self._proofs = [], None, 0
        self._fitted = None, np.zeros(0), None
        self.epoch += 1


def _nonzeros(matrix: PETSc.Mat) -> float:
    if matrix.getType() != "nest":
        return matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
    blocks = (matrix.getNestSubMatrix(*place) for place in np.ndindex(matrix.getNestSize()))
    return sum(_nonzeros(block) for block in blocks if block)
