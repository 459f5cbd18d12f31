"""Galerkin's method for a linear problem, without assembly where its matrix is affine."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.fem.forms.equations import Equations
from rrff_fenicsx.fem.forms.inputs import Values
from rrff_fenicsx.fem.reduced.affine import AffineMatrix
from rrff_fenicsx.fem.solving.basis import Basis

_PROBES_A_COMPONENT, _BLOCK = 8, 32


class Sketch(NamedTuple):
    """Random combinations of the rows of one matrix's inverse.

    Their products with a residual have the norm of the correction that this matrix would make.
    """

    rows: np.ndarray
    factors: np.ndarray
    values: Values


class LinearProjection:
    """Follows the basis as it grows. All calls are collective.

    Attributes:
        affine: The matrix as a combination of earlier ones.
        sketch: Estimates errors without assembly, once there is one.
    """

    def __init__(self, basis: Basis, most_bytes: float) -> None:
        self._fields, self._basis = basis.fields, basis
        self.affine = AffineMatrix(basis.fields, most_bytes)
        self.sketch: Sketch | None = None
        self._epoch, self._can_sketch = 0, True
        self.forget_modes()

    @property
    def awaits_sketch(self) -> bool:
        """Whether the next exact solve would end the need for assembly."""
        return self.affine.proven and self.sketch is None and self._can_sketch

    def forget_modes(self) -> None:
        """Call this when the basis has changed other than by growing."""
        fields = self._fields
        self._terms = np.zeros((0, 0, 0), fields.dtype)
        self._sketched = np.zeros(
            (0, _PROBES_A_COMPONENT * len(fields.components), 0), fields.dtype
        )
        self._load: tuple[np.ndarray | None, np.ndarray, np.ndarray] = (
            None,
            np.zeros(0),
            np.zeros(0),
        )

    def combined(self, factors: np.ndarray) -> np.ndarray:
        """The projection of the matrix that has these factors."""
        self.catch_up()
        return _combine(factors, self._terms)

    def solve(self, equations: Equations, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solution with this projected matrix, and its coordinates."""
        basis, b = self._basis, equations.load()
        if self._load[0] is not b or len(self._load[1]) != len(basis):
            sketched = np.zeros(0) if self.sketch is None else self.sketch.rows @ b
            self._load = b, basis.project(b), equations.fields.sum(sketched)
        y = np.linalg.solve(matrix, self._load[1])
        return equations.with_conditions(basis.expand(y)), y

    def corrections(self, factors: np.ndarray, y: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """For the results of ``solve``, an uncalibrated estimate of each component's error."""
        assert self.sketch is not None
        probes = _combine(factors, self._sketched) @ y - self._load[2]
        norms = np.sqrt((abs(probes.reshape(-1, _PROBES_A_COMPONENT)) ** 2).mean(axis=1))
        return norms * _softening(matrix, _combine(self.sketch.factors, self._terms))

    def take_sketch(
        self, factors: np.ndarray, values: Values, solve_transposed: Callable | None
    ) -> None:
        """Of the matrix with these factors. Without a way to solve with it, there will be none."""
        fields, self._can_sketch = self._fields, False
        if solve_transposed is None:
            return
        rng, rows = np.random.default_rng([3, fields.comm.rank]), []
        for entries in fields.components:
            for _ in range(_PROBES_A_COMPONENT):
                probe = fields.zeros()
                probe[entries] = fields.random(rng)[entries]
                rows.append(solve_transposed(probe))
        if np.isfinite(fields.norm(np.sum(rows, axis=0))):
            self.sketch, self._can_sketch = Sketch(np.array(rows), factors, values), True
            self.forget_modes()

    def observe(self, equations: Equations, matrix: object) -> np.ndarray | None:
        """As ``AffineMatrix.observe``."""
        factors = self.affine.observe(equations, matrix)
        if self._epoch != self.affine.epoch:
            self._epoch, self.sketch = self.affine.epoch, None
            self.forget_modes()
        return factors

    def catch_up(self) -> None:
        """Project what is new: terms on all modes, and the old terms on new modes."""
        basis, terms, count = self._basis, self.affine.terms, len(self._basis)
        known, size, _ = self._terms.shape
        if (known, size) == (len(terms), count):
            return
        more_terms, more_modes = (0, len(terms) - known), (0, count - size)
        self._terms = np.pad(self._terms, (more_terms, more_modes, more_modes))
        self._sketched = np.pad(self._sketched, (more_terms, (0, 0), more_modes))
        pairs = [(q, j) for j in range(count) for q in range(len(terms)) if q >= known or j >= size]
        for q, j, images in self._images(pairs, adjoint=False):
            self._terms[q, :, j] = basis.project(images)
            if self.sketch is not None:
                self._sketched[q, :, j] = self._fields.sum(images @ self.sketch.rows.T)
        for q, j, images in self._images([pair for pair in pairs if pair[0] < known], adjoint=True):
            self._terms[q, j, :size] = basis.project(images, size).conj()

    def _images(self, pairs: list[tuple[int, int]], *, adjoint: bool) -> Iterator[tuple]:
        """Terms times modes, in blocks, since each projection reads the whole basis."""
        terms, times = self.affine.terms, self._fields.times
        for start in range(0, len(pairs), _BLOCK):
            block = pairs[start : start + _BLOCK]
            images = [
                times(terms[q].matrix, self._basis.mode(j), adjoint=adjoint) for q, j in block
            ]
            yield *np.transpose(block), np.array(images)


def _softening(present: np.ndarray, reference: np.ndarray) -> float:
    """How much more a residual moves the solution under ``present`` than under ``reference``.

    It is the root mean square of the eigenvalues of ``present^-1 reference``, which no change of
    units alters.
    """
    ratio = np.linalg.solve(present, reference)
    squares, plain = abs(np.sum(ratio * ratio.T)), abs(np.trace(ratio))
    return float(max(np.sqrt(squares / len(ratio)), plain / len(ratio)))


def _combine(factors: np.ndarray, terms: np.ndarray) -> np.ndarray:
    return (factors @ terms[: len(factors)].reshape(len(factors), -1)).reshape(terms.shape[1:])
