"""Lets the user's solver take the hard first steps, and spares it the last Jacobians."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rrff_fenicsx.acceleration.call import Call, Candidate
from rrff_fenicsx.acceleration.hosts.nonlinear import NonlinearHost
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T
from rrff_fenicsx.acceleration.stages.anderson import Anderson
from rrff_fenicsx.acceleration.stages.iterate import Iterate

# If its factors do not finish, the solver goes on to a shorter step, and then to its end.
_STEPS = T.short_step, T.short_step**2, T.newton_accuracy * T.beyond_last_step


class ShortenNewton(Iterate):
    """It needs no start, and keeps to the solver's branch however that was reached."""

    name = "shortened Newton"
    risks_little = True
    host: NonlinearHost

    def why_not(self, call: Call, best: Candidate | None) -> str | None:
        if not self.policy.has_steps_to_spare:
            return "the solver takes few steps"
        return None if self.memory.last and any(self.memory.steps) else "no step has been seen yet"

    def propose(self, call: Call, best: Candidate | None) -> Candidate | None:
        host, policy, last = self.host, self.policy, self.memory.last
        assert last is not None
        size = self.fields.norm(last.x)
        self._handed_over, count = call.state, 0
        for share in _STEPS:
            self._short = share * min(max(self.memory.steps), size)
            host.restore(self._handed_over)
            with policy.costs.timing("rough solve"):
                steps = host.solve_roughly(self._short / (size or np.inf), size)
            # The solver might have run out of steps, and the program must then hear of that.
            if steps is None or (count := count + steps) + T.spared_steps >= host.most_iterations:
                return None
            policy.renewal.restart(policy.renewal_seconds)
            self._handed_over = host.state()
            start = Candidate(self._handed_over, self.name)
            iteration = Anderson(host, start, call.reference)
            if host.passes_test(start.x, iteration.residual, call.state, np.inf):
                return replace(start, error=0.0, residual=iteration.residual, iterations=count)
            answer, _ = self._run(call, start, iteration, fresh=False)
            if answer is not None:
                return replace(answer, iterations=count, spared=1)
        return None

    def _has_jumped(self, call: Call, x: np.ndarray) -> bool:
        return self.fields.norm(x - self._handed_over) > T.jump * self._short
