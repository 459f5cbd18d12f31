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
from rrff_fenicsx.fem.reduced.cell_sample import CellSample, can_sample, cells_of_integrals
from rrff_fenicsx.fem.reduced.equations import Equations
from rrff_fenicsx.fem.reduced.inputs import Values

_CELLS_AN_INTEGRAL, _BUCKETS, _MOST_TERMS = 48, 128, 48
_FITS, _AGREES, _LARGEST_FACTOR = 1e-10, 1e-6, 1e3
_PROOFS = 2  # Assembled matrices that must have been foretold, in a row.
_MOST_SURPRISES = 3
_MARGIN = 0.25  # How far a Constant may leave its proven range, as a share of that range.


class Term(NamedTuple):
    """An earlier matrix, its inputs, their clues, and its product with a fixed random vector."""

    matrix: PETSc.Mat
    values: Values
    clues: np.ndarray
    image: np.ndarray


class AffineMatrix:
    """``A = sum(factors[q] * terms[q].matrix)``. All calls are collective.

    The factors are fitted to *clues*: the matrices of some cells, the Constants, and sums in which
    every value of every Function counts. They are trusted only after they have foretold assembled
    matrices, and near the Constants for which they did.

    Attributes:
        abandoned: Whether the matrix has turned out to be no such combination.
        epoch: Counts the times that the terms were dropped.
    """

    def __init__(self, equations: Equations, most_bytes: float) -> None:
        self._equations, self._unknowns = equations, equations.unknowns
        self._rng = np.random.default_rng([2, self._unknowns.comm.rank])
        self._most_bytes = most_bytes
        self.terms: list[Term] = []
        self.abandoned, self.epoch = not can_sample(equations), 0
        self._probe = self._unknowns.random(self._rng)
        self._mixers: dict[int, np.ndarray] = {}
        self._sums: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._proofs = self._surprises = 0
        self.proven_range: np.ndarray | None = None
        self._sample: CellSample | None = None
        self._fitted: tuple[Values | None, np.ndarray, np.ndarray | None] = None, np.zeros(0), None

    @property
    def proven(self) -> bool:
        return self._proofs >= _PROOFS * 4**self._surprises

    def factors(self) -> np.ndarray | None:
        """For the present inputs, if they can be trusted without assembly."""
        if not self.proven or self.proven_range is None:
            return None
        constants, (low, high) = self._constants(), self.proven_range
        margin = _MARGIN * (high - low) + 1e-14 * abs(high)
        if not ((low - margin <= constants) & (constants <= high + margin)).all():
            return None
        return self._fit()[1]

    def observe(self, matrix: PETSc.Mat) -> np.ndarray | None:
        """Learn from the assembled matrix of the present inputs, and return its factors."""
        if self.abandoned:
            return None
        image = self._equations.times(matrix, self._probe)
        if not np.isfinite(self._unknowns.norms(image)).all():
            return None
        clues, factors = self._fit()
        if factors is not None and (rows := self._disagreement(factors, image)) is not None:
            self._look_closer(rows)
            return self.observe(matrix)
        constants = self._constants()
        known = [constants] if self.proven_range is None else [constants, *self.proven_range]
        self.proven_range = np.array([np.min(known, axis=0), np.max(known, axis=0)])
        if factors is not None:
            self._proofs += 1
            return factors
        nonzeros = self._unknowns.comm.allreduce(_nonzeros(matrix), MPI.MAX)
        if len(self.terms) >= min(_MOST_TERMS, self._most_bytes / (20 * nonzeros + 1)):
            self._drop_terms()
            self.abandoned = True
            return None
        self._add(Term(matrix.duplicate(copy=True), self._equations.values, clues, image))
        return np.eye(len(self.terms))[-1]

    def vouch(self, proven_range: np.ndarray) -> None:
        """Take over the proofs of a saved accelerator, once its terms have been observed."""
        self.proven_range, self._proofs = proven_range, _PROOFS * 4**self._surprises

    def _add(self, term: Term) -> None:
        self.terms.append(term)
        self._fitted = None, np.zeros(0), None
        clues = np.array([term.clues for term in self.terms])
        # Each clue on its own scale, so that a small term or a soft region counts as much as any.
        self._sizes = np.maximum(abs(clues).max(axis=0), 1e-150)
        self._clues = clues / self._sizes
        self._inverse = np.linalg.pinv(self._clues, 1e-13)

    def _fit(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The present clues, and the factors that explain them if any do."""
        equations = self._equations
        if not equations.inputs.same(self._fitted[0], equations.values, "matrix"):
            clues, factors = self._gather_clues(), None
            if self.terms:
                scaled = clues / self._sizes
                factors = scaled @ self._inverse
                factors += (scaled - factors @ self._clues) @ self._inverse
                misfit = abs(factors @ self._clues - scaled).max()
                largest = abs(scaled).max()
                if not misfit <= _FITS * largest or abs(factors).sum() > _LARGEST_FACTOR * largest:
                    factors = None
            self._fitted = equations.values, clues, factors
        return self._fitted[1:]

    def _gather_clues(self) -> np.ndarray:
        equations, comm = self._equations, self._unknowns.comm
        if self._sample is None:
            forms = [form for row in equations.matrix_forms for form in row]
            count = -(-_CELLS_AN_INTEGRAL // comm.size)
            draws = [self._rng.permutation(cells)[:count] for cells in cells_of_integrals(forms)]
            self._choose(np.concatenate(draws))
        assert self._sample is not None
        parts = np.zeros((len(self._rows), len(self._sample.cells)), self._unknowns.dtype)
        for i, at, shares in self._sample.products(self._columns):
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
        return np.concatenate([cells, self._constants(), *sums])

    def _choose(self, cells: np.ndarray) -> None:
        sample = self._sample = CellSample(self._equations, np.unique(cells).astype(np.int32))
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
            self._sums[i] = value, self._unknowns.sum(sums)
        return self._sums[i][1]

    def _constants(self) -> np.ndarray:
        equations = self._equations
        pairs = equations.inputs.of_role(equations.values, "matrix")
        own = [value.view(float) for source, value in pairs if source.kind == "constant"]
        # Through a sum, so that all ranks decide alike even if their Constants differ.
        return self._unknowns.sum(np.concatenate([np.zeros(0), *own])) / self._unknowns.comm.size

    def _disagreement(self, factors: np.ndarray, image: np.ndarray) -> np.ndarray | None:
        """This rank's rows in which the factors are most wrong, or None if they are in none."""
        images = np.array([term.image for term in self.terms])
        sizes = abs(image) + abs(factors) @ abs(images)
        excess = abs(factors @ images - image) - _AGREES * sizes
        wrong = np.flatnonzero(excess > 1e-14 * sizes.max(initial=0))
        if not self._unknowns.comm.allreduce(len(wrong)):
            return None
        return self._rng.permutation(wrong)[:8]

    def _look_closer(self, rows: np.ndarray) -> None:
        """Start again with the cells around these rows, where the others missed something."""
        assert self._sample is not None
        marks = np.zeros(self._unknowns.size)
        marks[rows] = 1
        cells = [self._sample.cells]
        for u, marked in zip(self._unknowns.functions, self._unknowns.ghosted(marks), strict=True):
            cells.append(np.flatnonzero(marked[dof_table(u.function_space)].any(axis=1)))
        self._choose(np.concatenate(cells))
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
