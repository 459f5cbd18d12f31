"""Newton's method in the span of the earlier solutions, on a few sampled cells."""

from __future__ import annotations

import numpy as np

from rrff_fenicsx.fem.forms.equations import Equations
from rrff_fenicsx.fem.reduced.cell_sample import CellSample
from rrff_fenicsx.fem.reduced.cubature import Rule, Sample, modes_at
from rrff_fenicsx.fem.solving.basis import Basis

_MOST_STEPS, _MOST_JACOBIANS = 30, 12
_LONGEST = 1.0  # A step, relative to the solution.
# A Jacobian costs tens of residuals, so it is renewed only if a step grows this much, or if the
# steps shrink more slowly than this on average.
_WILD, _SLOW = 30, 0.95


class SampledNewton:
    """The projected nonlinear equations, for the modes that its rule was fitted to.

    Collective. Each rank assembles its own cells, and one sum joins them.

    Attributes:
        count: The number of modes.
    """

    def __init__(self, equations: Equations, basis: Basis, rule: Rule) -> None:
        self._equations, self._basis, self._accuracy, self.rule = (
            equations,
            basis,
            rule.accuracy,
            rule,
        )
        self.count = rule.modes
        self._sample = sample = CellSample(equations, rule.cells)
        self._trials = modes_at(equations, basis, self.count, sample.read)
        self._tested = [*map(np.searchsorted, sample.read, sample.tested)]

    def solve(self, start: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The solution in ``start + span`` and its projected Jacobian, or None if none is found.

        The problem's unknowns are overwritten.
        """
        origin = self._at_cells(start)
        weights = 1 / scales[self._basis.field_of[: self.count]]
        y = np.zeros(self.count, start.dtype)
        r = self._residual(origin, y)
        for _ in range(_MOST_JACOBIANS):
            if not np.isfinite(r).all():
                return None
            jacobian = self._jacobian(origin, y)
            if not np.isfinite(jacobian).all():
                return None
            y, r, converged = self._iterate(origin, y, r, np.linalg.inv(jacobian), weights)
            if converged:
                return start + self._basis.expand(y), jacobian
        return None

    def jacobian_at(self, sample: Sample) -> np.ndarray:
        """The projected Jacobian of an earlier solve. Use it only inside ``borrowed``."""
        self._equations.recall(sample.values)
        return self._jacobian(self._at_cells(sample.x), np.zeros(self.count, sample.x.dtype))

    def _at_cells(self, x: np.ndarray) -> list[np.ndarray]:
        blocks = self._equations.ghosted(x)
        return [block[read] for block, read in zip(blocks, self._sample.read, strict=True)]

    def _iterate(
        self,
        origin: list[np.ndarray],
        y: np.ndarray,
        r: np.ndarray,
        inverse: np.ndarray,
        weights: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """One Newton step, and then Broyden's for as long as they get somewhere.

        The Newton step need not lower the residual: in a slender solid a good one raises it.
        """
        first = np.linalg.norm(weights * (inverse @ r))
        for count in range(_MOST_STEPS):
            step = -inverse @ r
            if (length := np.linalg.norm(weights * step)) <= self._accuracy / 2:
                return y + step, r, True
            size = max(1.0, float(np.linalg.norm(weights * y)))
            step *= min(1.0, _LONGEST * size / length)
            for _ in range(1 if count else 5):
                if np.isfinite(trial := self._residual(origin, y + step)).all():
                    break
                step /= 3  # It may have inverted cells.
            shrinking = np.linalg.norm(weights * (inverse @ trial)) / length
            moved = inverse @ (trial - r)
            if count == 0 or shrinking < _WILD:
                y, r = y + step, trial
            if not shrinking < _WILD or (count > 1 and length > first * _SLOW**count):
                break
            dual = (weights**2 * step).conj()
            inverse = inverse + np.outer(step - moved, dual @ inverse) / (dual @ moved)
        return y, r, False

    def _move(self, origin: list[np.ndarray], y: np.ndarray) -> None:
        functions = self._equations.functions
        for u, read, values, modes in zip(
            functions, self._sample.read, origin, self._trials, strict=True
        ):
            u.x.array[read] = values + modes @ y

    def _residual(self, origin: list[np.ndarray], y: np.ndarray) -> np.ndarray:
        self._move(origin, y)
        total = np.zeros(self.count, y.dtype)
        for shares, tested, modes in zip(
            self._sample.vectors(), self._tested, self._trials, strict=True
        ):
            summed = np.zeros(len(modes), y.dtype)
            np.add.at(summed, tested.ravel(), (shares * self.rule.weights[:, None]).ravel())
            total += (summed.conj() @ modes).conj()
        return self._equations.fields.sum(total)

    def _jacobian(self, origin: list[np.ndarray], y: np.ndarray) -> np.ndarray:
        self._move(origin, y)
        total = np.zeros((self.count, self.count), y.dtype)
        for i, at, shares in self._sample.products(self._trials):
            shares *= self.rule.weights[at, None, None]
            tests = self._trials[i][self._tested[i][at].ravel()]
            total += tests.conj().T @ shares.reshape(tests.shape)
        return self._equations.fields.sum(total)
