"""Spares the assembly of a matrix that is an earlier one, or a proven sum of earlier ones."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from rrff_fenicsx.fem.compat_forms import ufl_source
from rrff_fenicsx.fem.forms.constant_factors import ConstantFactors
from rrff_fenicsx.fem.forms.inputs import Inputs, Values
from rrff_fenicsx.fem.solving.fields import EPS

_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
_MOST_TERMS = 12  # Together they take about as much memory as one factorisation.
_DISTINCT = 1e-3  # Nearer matrices differ by too little for their difference to be accurate.
_STRIDE = 0.05  # So a Constant is moved by this share, times the number of terms, to get another.
_CANCELLATION = 30  # A sum may round this much worse than assembly does.


class _Term(NamedTuple):
    matrix: PETSc.Mat
    values: Values
    factors: np.ndarray


class StoredMatrices:
    """Earlier matrices of forms with one structure and the same Dirichlet DOFs. Collective.

    Attributes:
        spared: Whether the last matrix needed no assembly.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self.spared = comm, False
        self._terms: list[_Term] = []
        self._last: Values | None = None
        self._strides = 0
        self._proof: tuple[Inputs | None, ConstantFactors | None] = None, None

    def fill(
        self,
        matrix: PETSc.Mat,
        forms: Sequence[fem.Form],
        inputs: Inputs,
        values: Values,
        assemble: Callable[[], object],
    ) -> None:
        """Overwrite ``matrix``, which has the forms' sparsity. ``assemble`` would do the same."""
        last, self._last = self._last, values
        self.spared = False
        if not inputs.same(last, values, "matrix", but_for_constants=True):
            self._terms = []  # Nothing is kept while Functions or the mesh change.
            assemble()
            return
        repeats, factors = inputs.same(last, values, "matrix"), np.zeros(0)
        for term in self._terms:
            if inputs.same(term.values, values, "matrix"):
                self._write(matrix, [term], [1.0])
                return
        varies = not repeats or any(len(term.factors) for term in self._terms)
        if varies and (proof := self._prove(forms, inputs)):
            factors = self._comm.bcast(proof.evaluate())
            if self._write_sum(matrix, factors):
                return
            near = self._near(factors)
            if near is not None and self._strides < _MOST_TERMS:
                self._strides += 1
                with inputs.borrowed():
                    inputs.write(beyond := self._beyond(inputs, near.values, values))
                    assemble()
                    self._keep(matrix, beyond, self._comm.bcast(proof.evaluate()))
                matrix.zeroEntries()
                if self._write_sum(matrix, factors):
                    self.spared = False
                    return
        assemble()
        if repeats or (len(factors) and self._near(factors) is None):
            self._keep(matrix, values, factors)

    def _keep(self, matrix: PETSc.Mat, values: Values, factors: np.ndarray) -> None:
        matrix.assemble()
        if np.isfinite(factors).all() and np.isfinite(matrix.norm()):
            others = [term for term in self._terms if len(term.factors)][1 - _MOST_TERMS :]
            self._terms = [*others, _Term(matrix.duplicate(copy=True), values, factors)]

    def _terms_like(self, factors: np.ndarray) -> list[_Term]:
        return [term for term in self._terms if len(term.factors) == len(factors) > 0]

    def _near(self, factors: np.ndarray) -> _Term | None:
        """As after a finite difference, or a time step that differs by its rounding."""
        terms = self._terms_like(factors)
        return next((t for t in terms if np.allclose(factors, t.factors, _DISTINCT, 0)), None)

    def _beyond(self, inputs: Inputs, near: Values, values: Values) -> Values:
        """``values``, with each Constant that differs from ``near`` moved a good way further."""
        stride = _STRIDE * len(self._terms)
        return tuple(
            now * np.where(now == old, 1, 1 + stride) if source.kind == "constant" else now
            for source, old, now in zip(inputs.sources, near, values, strict=True)
        )

    def _write_sum(self, matrix: PETSc.Mat, factors: np.ndarray) -> bool:
        terms = self._terms_like(factors)
        weights = self._comm.bcast(_weights(factors, terms) if terms else None)
        if weights is not None:
            self._write(matrix, terms, weights)
        return weights is not None

    def _prove(self, forms: Sequence[fem.Form], inputs: Inputs) -> ConstantFactors | None:
        if self._proof[0] is not inputs:
            sources = [ufl_source(form) for form in forms if form.ufcx_form is not None]
            known = all(source is not None for source in sources)
            self._proof = inputs, ConstantFactors.of(sources) if known else None
        # The factors of rank 0 stand for all, unless each rank has Constants of its own.
        constants = np.concatenate([[], *inputs.constants(inputs.last, "matrix")]).tobytes()
        return self._proof[1] if len(set(self._comm.allgather(constants))) == 1 else None

    def _write(self, matrix: PETSc.Mat, terms: list[_Term], weights: Sequence[float]) -> None:
        if matrix.assembled:
            terms[0].matrix.copy(matrix, _SAME_PATTERN)
        else:  # A new one has its sparsity only as reserved room.
            matrix.setValuesCSR(*terms[0].matrix.getValuesCSR())
            matrix.assemble()
        if weights[0] != 1:
            matrix.scale(weights[0])
        for term, weight in zip(terms[1:], weights[1:], strict=True):
            matrix.axpy(weight, term.matrix, _SAME_PATTERN)
        self.spared = True


def _weights(factors: np.ndarray, terms: list[_Term]) -> np.ndarray | None:
    """Those that give each factor to its own rounding, if any do."""
    if not np.isfinite(factors).all():
        return None
    known = np.array([term.factors for term in terms]).T
    sizes = abs(known).max(axis=1) + 1e-300
    inverse = np.linalg.pinv(known / sizes[:, None], 1e-7) / sizes
    weights = inverse @ factors
    weights += inverse @ (factors - known @ weights)
    allowed = _CANCELLATION * abs(factors)
    misfit, summed = abs(known @ weights - factors), abs(known) @ abs(weights)
    return weights if ((misfit <= EPS * allowed) & (summed <= allowed)).all() else None
