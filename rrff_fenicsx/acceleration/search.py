"""Asks the stages for an answer, and tests it for a switch and for another branch."""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.acceleration.call import Call, Candidate
from rrff_fenicsx.acceleration.guards.branches import BranchGuard
from rrff_fenicsx.acceleration.guards.switches import SwitchProbe
from rrff_fenicsx.acceleration.hosts.host import Host
from rrff_fenicsx.acceleration.hosts.nonlinear import NonlinearHost
from rrff_fenicsx.acceleration.policy.policy import Policy
from rrff_fenicsx.acceleration.stages.difference import Difference
from rrff_fenicsx.acceleration.stages.sequence import Sequence
from rrff_fenicsx.acceleration.stages.shorten import ShortenNewton

log = logging.getLogger("rrff_fenicsx.acceleration")
_KEEP_THE_BRANCH = (Difference.name, ShortenNewton.name)


class Found(NamedTuple):
    """The end of a search.

    Attributes:
        call: As the stages last saw it. The search may have dropped its tolerance.
        proposals: All that the stages proposed, in order.
        answer: The last of them, if the program may have it.
        doubted: One that met the tolerance, but may lie on another branch than the solver's.
    """

    call: Call
    proposals: list[Candidate]
    answer: Candidate | None = None
    doubted: np.ndarray | None = None


class Search:
    """All calls are collective.

    Attributes:
        tried: The names of the stages that have run in this call.
    """

    def __init__(self, host: Host, policy: Policy) -> None:
        self._host, self._policy = host, policy
        self._stages: Sequence | None = None
        self.branches, self.switches = BranchGuard(), SwitchProbe()
        self.tried: list[str] = []

    @property
    def stages(self) -> Sequence:
        if self._stages is None or self._stages.memory is not self._host.memory:
            self._stages = Sequence(self._host, self._policy)
        return self._stages

    def run(self, call: Call) -> Found:
        host = self._host
        if self._solver_would_stand_still(call):
            return Found(call, [])
        proposals = self.stages.propose(call, self.tried, cautiously=self._policy.is_cautious)
        if not proposals or not (answer := proposals[-1]).meets(call.tolerance):
            return Found(call, proposals)
        probes = answer.error and self.switches.is_due(host, call)
        if probes and self.switches.finds_kink(host, answer.x):
            log.debug("A term switches on and off, so all answers are exact from now on")
            host.memory.findings.has_switches = True
            return self.run(replace(call, tolerance=None))
        if not isinstance(host, NonlinearHost) or answer.method in _KEEP_THE_BRANCH:
            return Found(call, proposals, answer)
        start = proposals[-2] if len(proposals) > 1 else None
        if not self.branches.doubts(host, call, start, answer):
            return Found(call, proposals, answer)
        log.debug("The answer of %s may lie on another branch", answer.method)
        if not (own := self.stages.propose(call, self.tried, cautiously=True)):
            return Found(call, proposals, doubted=answer.x)
        self.branches.settle(host, call, answer.x, own[-1].x)
        return Found(call, proposals + own, own[-1])

    def _solver_would_stand_still(self, call: Call) -> bool:
        """It costs a residual, which is spared where a quick answer within the tolerance is due."""
        host = self._host
        if not isinstance(host, NonlinearHost):
            return False
        quick = call.tolerance is not None and (call.learns or host.memory.history.is_smooth)
        return not quick and host.starts_solved(call.state)
