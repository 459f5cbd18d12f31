"""Keeps finite differences smooth.

An answer has an error of its own. After a tiny change of the inputs, this stage solves
``F(x) = r``, where ``r`` is the residual that the last answer had. So the two errors cancel.
"""

from __future__ import annotations

import numpy as np

from rrff_fenicsx.acceleration.call import Call, Candidate
from rrff_fenicsx.acceleration.hosts.nonlinear import NonlinearHost
from rrff_fenicsx.acceleration.memory.memory import LastAnswer
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T
from rrff_fenicsx.acceleration.stages.anderson import Anderson
from rrff_fenicsx.acceleration.stages.renewing import renew
from rrff_fenicsx.acceleration.stages.stage import Stage

# An input that moves by more than this share of itself, and by more than this much, is no
# difference. That spares other calls a residual.
_RELATIVE_STEP, _ABSOLUTE_STEP = 1e-3, 1e-5


class Difference(Stage):
    name = "difference"

    def why_not(self, call: Call, best: Candidate | None) -> str | None:
        last, host = self.memory.last, self.host
        if last is None or host.kept is None:
            return "there is no earlier answer"
        if self.memory.history.is_smooth:
            return "the answers lie on a smooth path"
        if call.tolerance is None and host.linear and host.package and not last.error:
            return "the answers are as accurate as rounding allows"
        if host.equations is None:
            return "the last residual is not known" if last.residual is None else None
        return None if self._inputs_are_near(last) else "the inputs have moved far"

    def _inputs_are_near(self, last: LastAnswer) -> bool:
        assert self.host.equations is not None and last.values is not None
        pairs = zip(self.host.equations.values, last.values, strict=True)
        moved = [(now, before) for now, before in pairs if now is not before]
        far = any(
            (
                abs(now - before) > max(_RELATIVE_STEP * abs(now).max(initial=0), _ABSOLUTE_STEP)
            ).any()
            for now, before in moved
        )
        return bool(moved) and not self.fields.sum(np.array([far], int))[0]

    def propose(self, call: Call, best: Candidate | None) -> Candidate | None:
        host, fields, last = self.host, self.fields, self.memory.last
        assert last is not None
        start = host.as_start(last.x, last.x)
        held = self._residual_of(last)
        if isinstance(host, NonlinearHost) and host.equations is None and call.continues:
            residual = host.first_residual(call.state)
        else:
            residual = host.residual(start)
        load = fields.norm(fields.times(host.kept_matrix, last.x))
        change = fields.norm(residual - held)
        if not 0 < change <= T.tiny_change * load:
            return None
        iteration = Anderson(host, Candidate(start, self.name, residual=residual), last.x, held)
        findings, step = self.memory.findings, fields.norm(iteration.correction)
        if not findings.takes_differences:
            before = self.memory.steps[-1] if self.memory.steps else fields.norm(last.x)
            findings.takes_differences = T.abrupt * step < before
        if not findings.takes_differences or host.is_at_rounding(last.x, held):
            return None
        if fields.norm(held) <= T.difference_accuracy * change:
            return None
        for renews in (False, True):
            if renews:
                renew(host, self.policy, start)
                iteration = Anderson(host, Candidate(start, self.name), last.x, held)
            if self._converges(iteration, held, change):
                error = min(last.error, call.tolerance or 0.0)
                return Candidate(iteration.x, self.name, error, residual=iteration.residual)
        return None

    def _converges(self, iteration: Anderson, held: np.ndarray, change: float) -> bool:
        while iteration.estimate < np.inf:
            aim = T.difference_accuracy * iteration.sizes[0]
            small = iteration.residual_norm <= T.difference_accuracy * change
            if small or self.host.is_at_rounding(iteration.x, iteration.residual - held):
                return iteration.steps > 0
            if self.policy.prefers_renewal(
                iteration.steps, iteration.steps_to(aim), iteration.rate
            ):
                break
            iteration.step()
        return False

    def _residual_of(self, last: LastAnswer) -> np.ndarray:
        """Under its own inputs."""
        if last.residual is not None:
            return last.residual
        equations = self.host.equations
        assert equations is not None and last.values is not None
        try:
            with equations.borrowed():
                self.host.recall(last.values)
                return self.host.residual(last.x)
        finally:
            self.host.forget_assembly()
