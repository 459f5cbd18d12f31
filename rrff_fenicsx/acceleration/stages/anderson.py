"""Anderson's acceleration of ``x <- x - kept^-1 F(x)``.

See Walker and Ni, Anderson acceleration for fixed-point iterations, SIAM J. Numer. Anal. 49 (2011).
For a linear problem it is GMRES with the kept factors as the preconditioner.
"""

from __future__ import annotations

import numpy as np

from rrff_fenicsx.acceleration.call import Candidate, Guide
from rrff_fenicsx.acceleration.hosts.host import Host
from rrff_fenicsx.acceleration.memory.history import solve_normal
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T

_RIDGE = 1e-12
_RATE_OVER = 3  # Steps. One alone is erratic.


class Anderson:
    """An iterate costs one residual, and one substitution if its correction is asked for.

    Args:
        host: What to solve.
        start: The first iterate.
        reference: Errors are relative to the change from this.
        shift: The residual to aim at, in place of zero.

    Attributes:
        sizes: The relative size of each correction so far.
        softening: How much softer the equations have proved than the kept factors are.
        best: The iterate with the least correction.
    """

    def __init__(
        self, host: Host, start: Candidate, reference: np.ndarray, shift: np.ndarray | float = 0.0
    ) -> None:
        self._host, self._fields, self._reference, self._shift = host, host.fields, reference, shift
        self._guide = start.guide or Guide()
        self.softening = max(self._guide.softening, 1.0)
        self.steps, self._compliance = 0, 0.0
        self.sizes: list[float] = []
        self._earlier: tuple[np.ndarray, np.ndarray] | None = None
        self._given = start.correction
        self.best = start.x
        self._visit(start.x, start.residual)

    def _visit(self, x: np.ndarray, residual: np.ndarray | None = None) -> None:
        self.x, self.residual = x, self._host.residual(x) if residual is None else residual
        self.residual_norm = self._fields.norm(self.residual - self._shift)
        self._correction: np.ndarray | None = None

    @property
    def has_correction(self) -> bool:
        return self._correction is not None

    @property
    def correction(self) -> np.ndarray:
        if self._correction is None:
            correction, self._given = self._given, None
            if correction is None:
                residual = self.residual - self._shift
                correction = -self._host.substitute(residual)
                if self._guide.update is not None:
                    correction -= self._guide.update(residual)
            self._correction = correction
            with self._host.costs.timing("mixing"):
                self._measure(correction)
        return self._correction

    @property
    def estimate(self) -> float:
        """The uncalibrated relative error of ``x``."""
        if not np.isfinite(self.residual_norm):
            return np.inf
        self.correction  # noqa: B018
        return self.softening * self.sizes[-1]

    @property
    def stiffness(self) -> float:
        """The residual of ``x`` over its correction."""
        return self.residual_norm / (self._fields.norm(self.correction) or np.inf)

    @property
    def hidden_error(self) -> float:
        """What the residual suggests, if it has fallen much less than the corrections have.

        Factors that hold a stiff term which is gone answer its rows with next to no correction.
        """
        return self.residual_norm * self._compliance / T.residual_lag

    @property
    def rate(self) -> float:
        """The factor by which the latest steps shrank the correction."""
        recent = self.sizes[-1 - _RATE_OVER :]
        if len(recent) < 2 or not 0 < recent[0] < np.inf:
            return 1.0
        return (recent[-1] / recent[0]) ** (1 / (len(recent) - 1))

    def steps_to(self, estimate: float) -> float:
        if not 0 < self.rate < 1:
            return np.inf
        return float(np.log(estimate / self.estimate) / np.log(self.rate))

    def step(self) -> None:
        correction = self.correction
        x = self.x + correction
        if count := min(self.steps, T.anderson_depth):
            right = self._fields.sum(self._changes[:count].conj() @ (self._weights * correction))
            x -= solve_normal(self._gram[:count, :count], right, _RIDGE) @ self._moves[:count]
        self._earlier, self.steps = (self.x, correction), self.steps + 1
        self._visit(x)

    def _measure(self, correction: np.ndarray) -> None:
        fields = self._fields
        self.scales = fields.scales(self.x + correction, self._reference)
        self.sizes.append(fields.relative(correction, self.scales))
        self._compliance = max(self._compliance, self.sizes[-1] / (self.residual_norm or np.inf))
        if self.sizes[-1] <= min(self.sizes):
            self.best = self.x
        if self._earlier is None or self.sizes[-1] == np.inf:
            return
        if self.steps == 1:
            self._weights = fields.weights(self.scales)
            self._moves, self._changes = np.empty((2, T.anderson_depth, fields.size), fields.dtype)
            self._gram = np.zeros((T.anderson_depth,) * 2, fields.dtype)
        moved, change = self.x - self._earlier[0], correction - self._earlier[1]
        row, count = (self.steps - 1) % T.anderson_depth, min(self.steps, T.anderson_depth)
        self._moves[row], self._changes[row] = moved + change, change
        products = self._changes[:count].conj() @ (self._weights * change)
        products = fields.sum(np.append(products, np.vdot(moved, self._weights * moved)))
        self._gram[:count, row], self._gram[row, :count] = products[:-1], products[:-1].conj()
        # A long step that hardly changes the correction shows a softer Jacobian than was kept.
        if felt := abs(products[row]):
            self.softening = max(self.softening, float(np.sqrt(abs(products[-1]) / felt)))
