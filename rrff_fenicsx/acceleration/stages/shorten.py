"""Lets the user's solver take the hard first steps, and spares it the last Jacobians."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rrff_fenicsx.acceleration.call import Call, Candidate
from rrff_fenicsx.acceleration.hosts.nonlinear import NonlinearHost
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T
from rrff_fenicsx.acceleration.stages.iterate import Iterate


class ShortenNewton(Iterate):
    """It needs no start, and keeps to the solver's branch however that was reached."""

    name = "shortened Newton"
    follows_solver = True
    host: NonlinearHost

    def why_not(self, call: Call, best: Candidate | None) -> str | None:
        if not self.policy.has_steps_to_spare:
            return "the solver takes few steps"
        return None if self.memory.last and any(self.memory.steps) else "no step has been seen yet"

    def propose(self, call: Call, best: Candidate | None) -> Candidate | None:
        host, policy, last = self.host, self.policy, self.memory.last
        assert last is not None
        size = self.fields.norm(last.x)
        self._short = T.short_step * min(max(self.memory.steps), size)
        host.restore(call.state)
        with policy.costs.timing("rough solve"):
            count = host.solve_roughly(self._short / (size or np.inf), size)
        # The solver might have run out of steps, and the program must then hear of that.
        if count is None or count + T.spared_steps >= host.most_iterations:
            return None
        policy.renewal.restart(policy.renewal_seconds)
        self._handed_over = host.state()
        answer = self._converge(call, Candidate(self._handed_over, self.name), is_old=True)
        return answer and replace(answer, iterations=count + answer.iterations)

    def _has_jumped(self, call: Call, x: np.ndarray) -> bool:
        return self.fields.norm(x - self._handed_over) > T.jump * self._short
