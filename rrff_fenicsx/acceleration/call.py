"""What one call of an accelerator has found so far."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from rrff_fenicsx.acceleration.estimates import Claim, Estimates
from rrff_fenicsx.acceleration.jacobians import Reduced
from rrff_fenicsx.fem.reduced.equations import Equations
from rrff_fenicsx.fem.reduced.refinement import Refinement


@dataclass
class Call:
    """Passed from stage to stage.

    Attributes:
        state: What the unknowns held before the call.
        start: The name of the candidate that it started from.
        x: The best approximation.
        claims: All that were estimated. The last is the answer if the call passes.
        projected: Whether the projected equations were to be solved.
        needs_solver: Whether steps with the kept Jacobian are ruled out.
        missed: Whether a better model would have saved much of its time.
        sharpening: The seconds of steps beyond the tolerance, which only serve learning.
        solver_alone: The solver's seconds if nothing helped it, and else 0.
    """

    tolerance: float | None
    estimates: Estimates
    state: np.ndarray
    start: str = ""
    x: np.ndarray | None = None
    claims: list[Claim] = field(default_factory=list)
    reduced: Reduced | None = None
    refinement: Refinement | None = None
    projected: bool = False
    needs_solver: bool = False
    missed: bool = False
    sharpening: float = 0.0
    solver_alone: float = 0.0

    @property
    def passes(self) -> bool:
        """Whether the last claim's calibrated error meets the tolerance."""
        if self.tolerance is None or not self.claims:
            return False
        return self.estimates.error(self.claims[-1]) <= self.tolerance

    def examine(self, equations: Equations) -> Refinement:
        """Take the full residual at ``x``. Collective."""
        assert self.x is not None
        self.refinement = Refinement(equations, self.x, self.state, *(self.reduced or ()))
        return self.refinement
