"""Starts from the latest answers."""

from __future__ import annotations

import numpy as np

from rrff_fenicsx.acceleration.call import Call, Candidate
from rrff_fenicsx.acceleration.hosts.linear import KspHost
from rrff_fenicsx.acceleration.memory.history import solve_normal
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T
from rrff_fenicsx.acceleration.stages.renewing import needs_new_factors
from rrff_fenicsx.acceleration.stages.stage import Stage

_RIDGE = 1e-13


class Extrapolate(Stage):
    """By the polynomial or the autoregression that came nearest last time."""

    name = "extrapolation"

    def why_not(self, call: Call, best: Candidate | None) -> str | None:
        if best is not None:
            return "there is a start already"
        if len(self.memory.history) < 2:
            return "it needs two answers on one path"
        if np.inf > self.memory.history.miss > T.hopeless_miss:
            return "it came no nearer than the state last time"
        return None if call.on_path else "the answers do not lie on a path"

    def propose(self, call: Call, best: Candidate | None) -> Candidate | None:
        most_gain = T.exact_noise_gain if call.tolerance is None else T.tolerant_noise_gain
        if (forecast := self.memory.history.forecast(most_gain)) is None:
            return None
        x, gain = forecast
        return Candidate(self.host.as_start(x, call.state), self.name, noise_gain=gain)


class Recombine(Stage):
    """The combination of the latest answers that has the least residual in a linear problem.

    See Fischer, Projection techniques for iterative solution of Ax = b with successive right-hand
    sides, Comput. Methods Appl. Mech. Engrg. 163 (1998).
    """

    name = "recombination"
    host: KspHost

    def why_not(self, call: Call, best: Candidate | None) -> str | None:
        if best is not None:
            return "there is a start already"
        if self.host.has_near_factors:
            return "factors so near need no start"
        if self.host.package is not None and needs_new_factors(self.host, self.policy, call):
            return "new factors need no start"
        dear = self.policy.costs.usual(self.name) > T.dear_start * self.policy.costs.usual("call")
        if dear and call.on_path and self.memory.history.is_smooth:
            return "extrapolation gives a start sooner"
        return None if len(self.memory.history) else "there is no earlier answer"

    def propose(self, call: Call, best: Candidate | None) -> Candidate | None:
        host, fields, rows = self.host, self.fields, self.memory.history.differences
        matrix = host.matrix()
        images = np.array([fields.times(matrix, row) for row in rows])
        adjoint = images.conj()
        gram, weights, rest = fields.sum(adjoint @ images.T), 0.0, host.load()
        for _ in range(2):  # The second pass recovers the digits that normal equations lose.
            weights = weights + solve_normal(gram, fields.sum(adjoint @ rest), _RIDGE)
            rest = host.load() - weights @ images
        return Candidate(host.as_start(weights @ rows, call.state), self.name)
