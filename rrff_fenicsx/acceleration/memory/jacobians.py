"""Projected Jacobians, which adapt steps with the kept Jacobian to the present inputs."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from rrff_fenicsx.acceleration.call import Guide
from rrff_fenicsx.fem.solving.basis import Basis

_MOST_REMEMBERED = 64


class Inverted(NamedTuple):
    inverse: np.ndarray
    log_determinant: float

    @classmethod
    def of(cls, matrix: np.ndarray) -> Inverted:
        return cls(np.linalg.inv(matrix), np.linalg.slogdet(matrix)[1])


class ProjectedJacobians:
    """That of the kept Jacobian, and those of the latest reduced solves. Collective.

    Attributes:
        recent: The features of those solves' inputs, each with its Jacobian.
    """

    def __init__(self, basis: Basis) -> None:
        self._basis = basis
        self.forget_modes()

    def forget_modes(self) -> None:
        """Call this when the basis has changed other than by growing."""
        self._of: tuple[int, int] | None = None
        self._kept = np.zeros((0, 0))
        self._inverted: Inverted | None = None
        self.recent: deque[tuple[np.ndarray, Inverted]] = deque(maxlen=_MOST_REMEMBERED)

    def kept(self, matrix: PETSc.Mat, count: int) -> np.ndarray:
        """The kept Jacobian on the first ``count`` modes."""
        version = matrix.id, matrix.stateGet()
        if self._basis.fields.sum(np.array([self._of != version], int))[0]:
            self._of, self._kept, self._inverted = version, np.zeros((0, 0)), None
        if len(self._kept) < count:
            self._kept = self._basis.project_matrix(matrix, count, self._kept)
        return self._kept[:count, :count]

    def guide(self, matrix: PETSc.Mat, present: Inverted) -> Guide:
        """Set a projected Jacobian of the present inputs beside the kept ``matrix``."""
        basis, count = self._basis, len(present.inverse)
        projected = self.kept(matrix, count)
        if self._inverted is None or len(self._inverted.inverse) != count:
            self._inverted = Inverted.of(projected)
        kept = self._inverted

        def update(residual: np.ndarray) -> np.ndarray:
            r = basis.project(residual, count)
            return basis.expand(present.inverse @ r - kept.inverse @ r)

        # The geometric mean of the eigenvalues: the update takes care of those that stand out.
        return Guide(
            float(np.exp((kept.log_determinant - present.log_determinant) / count)), update
        )
