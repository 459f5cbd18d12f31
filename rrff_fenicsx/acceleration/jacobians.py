"""Projected Jacobians, which adapt steps with the kept Jacobian to the present inputs."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.acceleration.starts import Starts
from rrff_fenicsx.fem.reduced.basis import Basis
from rrff_fenicsx.fem.reduced.equations import Equations

_MOST_REMEMBERED = 64


class Reduced(NamedTuple):
    """How the projected equations differ from the kept Jacobian's, as ``Refinement`` takes it."""

    softening: float
    update: Callable[[np.ndarray], np.ndarray] | None


class _Inverted(NamedTuple):
    inverse: np.ndarray
    log_determinant: float

    @classmethod
    def of(cls, matrix: np.ndarray) -> _Inverted:
        return cls(np.linalg.inv(matrix), np.linalg.slogdet(matrix)[1])


class ProjectedJacobians:
    """That of the kept Jacobian, and those of the latest reduced solves. Collective."""

    def __init__(self, equations: Equations, basis: Basis, starts: Starts) -> None:
        self._equations, self._basis, self._starts = equations, basis, starts
        self.forget_modes()

    def forget_modes(self) -> None:
        """Call this when the basis has changed other than by growing."""
        self._state, self._kept = -1, np.zeros((0, 0))
        self._inverted: _Inverted | None = None
        self._recent: deque[tuple[np.ndarray, _Inverted]] = deque(maxlen=_MOST_REMEMBERED)

    def kept(self, count: int) -> np.ndarray:
        """The kept Jacobian on the first ``count`` modes."""
        matrix = self._equations.kept
        if self._state != matrix.stateGet():
            self._state, self._kept, self._inverted = matrix.stateGet(), np.zeros((0, 0)), None
        if len(self._kept) < count:
            self._kept = self._basis.project_matrix(matrix, count, self._kept)
        return self._kept[:count, :count]

    def compare(self, present: np.ndarray) -> Reduced:
        """Set the Jacobian of this call's reduced solve beside the kept one, and remember it."""
        inverted = _Inverted.of(present)
        if self._starts.features is not None:
            self._recent.append((self._starts.features, inverted))
        return self._beside_kept(inverted)

    def compare_nearest(self) -> Reduced | None:
        """For a prediction, which has no Jacobian of its own."""
        if not self._recent or (features := self._starts.features) is None:
            return None
        known = np.array([features for features, _ in self._recent])
        return self._beside_kept(
            self._recent[self._starts.predictor.nearest_of(known, features)][1]
        )

    def _beside_kept(self, present: _Inverted) -> Reduced:
        if self._equations.linear and self._equations.kept_is_present:
            return Reduced(1.0, None)
        basis, count = self._basis, len(present.inverse)
        projected = self.kept(count)
        if self._inverted is None or len(self._inverted.inverse) != count:
            self._inverted = _Inverted.of(projected)
        kept = self._inverted

        def update(residual: np.ndarray) -> np.ndarray:
            r = basis.project(residual, count)
            return basis.expand(present.inverse @ r - kept.inverse @ r)

        # The geometric mean of the eigenvalues: the update takes care of those that stand out.
        return Reduced(
            float(np.exp((kept.log_determinant - present.log_determinant) / count)), update
        )
