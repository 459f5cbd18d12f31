"""Estimates and lowers the error of an approximate solution, with the kept Jacobian."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from rrff_fenicsx.fem.reduced.equations import Equations

_DEPTH = 8


class Refinement:
    """Anderson's acceleration of ``x <- x - kept^-1 F(x)``. All calls are collective.

    Each iterate costs one full residual and one solve with the kept Jacobian.

    Args:
        equations: What to solve.
        x: The first iterate, with the Dirichlet values.
        state: What the unknowns held before the call.
        softening: How much softer the present Jacobian is than the kept one, if that is known.
        update: Maps a residual to what the present Jacobian would add to the kept one's solve.

    Attributes:
        iterates: All so far, each with an uncalibrated estimate of its relative error.
        residual_norm: That of the last iterate.
    """

    def __init__(
        self,
        equations: Equations,
        x: np.ndarray,
        state: np.ndarray,
        softening: float = 1.0,
        update: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> None:
        self._equations, self._unknowns, self._state = equations, equations.unknowns, state
        self._softening, self._update = max(softening, 1.0), update
        self._corrections: list[np.ndarray] = []
        self.iterates: list[tuple[np.ndarray, float]] = []
        self._visit(x)

    @property
    def x(self) -> np.ndarray:
        return self.iterates[-1][0]

    @property
    def estimate(self) -> float:
        return self.iterates[-1][1]

    @property
    def corrected(self) -> np.ndarray:
        """The last iterate with its correction, whose residual has not been seen."""
        return self.x + self._corrections[-1]

    @property
    def best(self) -> np.ndarray:
        return min(self.iterates, key=lambda iterate: iterate[1])[0]

    def steps_to(self, estimate: float) -> float:
        """How many more steps that would take, at the rate of the last few."""
        if len(self._corrections) < 3:
            return 1.0
        recent = self._corrections[-4:]
        first, last = (self._unknowns.relative(recent[i], self._scales) for i in (0, -1))
        if not 0 < last < first:
            return np.inf
        return float(np.log(estimate / self.estimate) / np.log(last / first) * (len(recent) - 1))

    def step(self) -> None:
        """Go to the next iterate."""
        x, correction = self.x, self._corrections[-1]
        if len(self._corrections) > 1:
            earlier = np.array([x for x, _ in self.iterates[-len(self._corrections) : -1]])
            changes = np.array(self._corrections[:-1]) - correction
            weighted = changes.conj() * self._unknowns.by_entry(self._scales**-2)
            system = self._unknowns.sum(
                np.column_stack([weighted @ changes.T, weighted @ correction])
            )
            sizes = np.sqrt(abs(system.diagonal())) + 1e-300
            gram = system[:, :-1] / sizes / sizes[:, None]
            mixing = np.linalg.lstsq(gram, -system[:, -1] / sizes, 1e-12)[0] / sizes
            x, correction = x + mixing @ (earlier - x), correction + mixing @ changes
        self._visit(x + correction)

    def _visit(self, x: np.ndarray) -> None:
        unknowns = self._unknowns
        residual = self._equations.residual(x)
        self.residual_norm = float(np.linalg.norm(unknowns.norms(residual)))
        if not np.isfinite(self.residual_norm):
            self.iterates.append((x, np.inf))
            return
        correction = -self._equations.solve_kept(residual)
        if self._update is not None:
            correction -= self._update(residual)
        self._scales = unknowns.scales(x, self._state)
        if self._corrections:
            # A long step that hardly changes the correction shows a softer Jacobian than was kept.
            moved = unknowns.relative(x - self.x, self._scales)
            felt = unknowns.relative(correction - self._corrections[-1], self._scales)
            self._softening = max(self._softening, moved / felt if felt else 1.0)
        self._corrections = [*self._corrections[-_DEPTH:], correction]
        self.iterates.append((x, self._softening * unknowns.relative(correction, self._scales)))
