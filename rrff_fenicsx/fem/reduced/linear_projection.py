"""Galerkin's method for a linear problem, without assembly where its matrix is affine."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.fem.reduced.affine import AffineMatrix
from rrff_fenicsx.fem.reduced.basis import Basis
from rrff_fenicsx.fem.reduced.equations import Equations
from rrff_fenicsx.fem.reduced.inputs import Values

_PROBES_A_FIELD, _BLOCK = 8, 32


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

    def __init__(self, equations: Equations, basis: Basis, most_bytes: float) -> None:
        self._equations, self._basis = equations, basis
        self.affine = AffineMatrix(equations, most_bytes)
        self.sketch: Sketch | None = None
        self._epoch, self._can_sketch = 0, True
        self.forget_modes()

    @property
    def awaits_sketch(self) -> bool:
        """Whether the next exact solve would end the need for assembly."""
        return self.affine.proven and self.sketch is None and self._can_sketch

    def forget_modes(self) -> None:
        """Call this when the basis has changed other than by growing."""
        unknowns = self._equations.unknowns
        self._terms = np.zeros((0, 0, 0), unknowns.dtype)
        self._sketched = np.zeros((0, _PROBES_A_FIELD * len(unknowns.fields), 0), unknowns.dtype)
        self._load: tuple[np.ndarray | None, np.ndarray, np.ndarray] = (
            None,
            np.zeros(0),
            np.zeros(0),
        )

    def solve(self, factors: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The solution, its coordinates, and the projected matrix.

        Args:
            factors: Those of the present matrix. Without them it is assembled and projected.
        """
        equations, basis = self._equations, self._basis
        if factors is None:
            matrix = basis.project_matrix(equations.matrix(), len(basis))
        else:
            self.catch_up()
            matrix = _combine(factors, self._terms)
        b = equations.load()
        if self._load[0] is not b or len(self._load[1]) != len(basis):
            sketched = np.zeros(0) if self.sketch is None else self.sketch.rows @ b
            self._load = b, basis.project(b), equations.unknowns.sum(sketched)
        y = np.linalg.solve(matrix, self._load[1])
        return equations.unknowns.with_conditions(basis.expand(y)), y, matrix

    def corrections(self, factors: np.ndarray, y: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """For the results of ``solve``, an uncalibrated estimate of each field's error."""
        assert self.sketch is not None
        probes = _combine(factors, self._sketched) @ y - self._load[2]
        norms = np.sqrt((abs(probes.reshape(-1, _PROBES_A_FIELD)) ** 2).mean(axis=1))
        return norms * _softening(matrix, _combine(self.sketch.factors, self._terms))

    def learn_kept_matrix(self, *, sketched: bool) -> None:
        """Observe the problem's own matrix, which must be the present one."""
        equations, unknowns = self._equations, self._equations.unknowns
        factors = self.observe(equations.kept)
        if factors is None or not (sketched and self.awaits_sketch):
            return
        self._can_sketch = False
        rng = np.random.default_rng([3, unknowns.comm.rank])
        transposed = not self._is_symmetric(rng)
        if transposed and equations.ksp.getPC().getType() not in ("lu", "ilu", "bjacobi", "jacobi"):
            return  # PETSc may not be able to apply the transpose.
        rows = np.array(
            [
                equations.solve_kept(
                    unknowns.by_entry(inside) * unknowns.random(rng), transposed=transposed
                )
                for inside in np.eye(len(unknowns.fields))
                for _ in range(_PROBES_A_FIELD)
            ]
        )
        if np.isfinite(unknowns.norms(rows.sum(axis=0))).all():
            self.sketch, self._can_sketch = Sketch(rows, factors, equations.values), True
            self.forget_modes()

    def observe(self, matrix: object) -> np.ndarray | None:
        """As ``AffineMatrix.observe``."""
        factors = self.affine.observe(matrix)
        if self._epoch != self.affine.epoch:
            self._epoch, self.sketch = self.affine.epoch, None
            self.forget_modes()
        return factors

    def _is_symmetric(self, rng: np.random.Generator) -> bool:
        equations, unknowns = self._equations, self._equations.unknowns
        x = unknowns.random(rng)
        plain, turned = (equations.times(equations.kept, x, adjoint=a) for a in (False, True))
        return bool((unknowns.norms(plain - turned.conj()) <= 1e-10 * unknowns.norms(plain)).all())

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
                self._sketched[q, :, j] = self._equations.unknowns.sum(images @ self.sketch.rows.T)
        for q, j, images in self._images([pair for pair in pairs if pair[0] < known], adjoint=True):
            self._terms[q, j, :size] = basis.project(images, size).conj()

    def _images(self, pairs: list[tuple[int, int]], *, adjoint: bool) -> Iterator[tuple]:
        """Terms times modes, in blocks, since each projection reads the whole basis."""
        terms, times = self.affine.terms, self._equations.times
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
