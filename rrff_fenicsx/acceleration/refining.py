"""Takes steps with the kept Jacobian, for as long as that looks cheaper than the solver."""

from __future__ import annotations

from collections import deque

import numpy as np

from rrff_fenicsx.acceleration.call import Call
from rrff_fenicsx.acceleration.estimates import Claim
from rrff_fenicsx.acceleration.ledger import Ledger
from rrff_fenicsx.fem.reduced.equations import Equations

SHARPER = 30  # How much more accurate than the tolerance an answer must be, to be learned from.
_MOST_STEPS = 30
_WORTH = 0.7  # The remaining steps may be expected to take this share of the solver's time.
# With a Jacobian from a turned solid, the first steps go wrong before Anderson's mixing repairs
# them. So they may take this share of the solver's time, whatever their rate.
_SETTLING = 0.2
_MOST_UNSEEN = 3  # Calls in a row whose only step is not followed by a residual.
_QUICK = 0.2


class Refiner:
    """Collective.

    Args:
        finest: The error to aim at if there is no tolerance.
    """

    def __init__(self, equations: Equations, ledger: Ledger, finest: float) -> None:
        self._equations, self._ledger, self._finest = equations, ledger, finest
        self._contractions: deque[float] = deque(maxlen=2)
        self._unseen = 0
        self._wasted = self._renewal_seconds = 0.0

    def refine(self, call: Call, began: float, *, sharpen: bool) -> None:
        """Go on to the tolerance, or with ``sharpen`` far enough to learn from the answer."""
        smooth = call.start in ("linear", "quadratic") and call.refinement is None
        if smooth:
            self._renew_if_aged(call)
        ledger, refinement = self._ledger, call.refinement or call.examine(self._equations)
        routine = self._unseen == _MOST_UNSEEN or len(self._contractions) < 2
        if smooth and self._one_step_will_do(call):
            return
        self._unseen = 0
        target = self._finest
        if call.tolerance is not None:
            target = call.tolerance / call.estimates.factor("refined") / (SHARPER if sharpen else 1)
        steps, now = 0, ledger.now()
        while 0 < (before := refinement.estimate) < np.inf and steps < _MOST_STEPS:
            passed, then = call.passes, now
            refinement.step()
            steps, now = steps + 1, ledger.now()
            call.claims.append(Claim("refined", refinement.x, refinement.estimate))
            if steps == 1 and smooth:
                self._contractions.append(refinement.estimate / before)
            if smooth and not passed and (steps > 1 or not routine):
                self._wasted += now - then
            quick = call.reduced is None or refinement.estimate <= _QUICK * before
            if steps == 1 and quick and call.passes:
                # Then the start was good, or the cells were at fault: the basis lacks nothing.
                call.missed = any(claim.kind == "reduced" for claim in call.claims)
                break
            call.missed = True
            if passed:
                call.sharpening += now - then
            if refinement.estimate <= target:
                break
            needed, solver = refinement.steps_to(target) * (now - then), ledger.refining.usual
            hopeful = needed <= _WORTH * solver and now - began + needed <= solver
            if not (hopeful or (call.reduced and now - began <= _SETTLING * solver)):
                break
        call.x = refinement.best

    def _renew_if_aged(self, call: Call) -> None:
        """Take a new Jacobian once extra steps have cost as much as that does."""
        ledger = self._ledger
        if self._wasted >= (self._renewal_seconds or ledger.refining.usual / 2):
            assert call.x is not None
            if self._equations.system.is_finite(call.x):
                began = ledger.now()
                self._equations.keep_jacobian(call.x)
                self._wasted, self._renewal_seconds = 0.0, ledger.now() - began
                self._contractions.clear()

    def _one_step_will_do(self, call: Call) -> bool:
        """Along a smooth run, a step lowers the error about as much as the last few did."""
        refinement, recent = call.refinement, self._contractions
        assert refinement is not None
        if len(recent) == recent.maxlen and refinement.estimate < np.inf:
            contraction = 1.5 * max(*recent, 0.02)
            call.claims.append(
                Claim("refined", refinement.corrected, contraction * refinement.estimate)
            )
            if contraction < 0.5 and self._unseen < _MOST_UNSEEN and call.passes:
                self._unseen += 1
                call.x, call.refinement = refinement.corrected, None
                return True
            call.claims.pop()
        return False
