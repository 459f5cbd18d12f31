"""What a stage is."""

from __future__ import annotations

from abc import ABC, abstractmethod

from rrff_fenicsx.acceleration.call import Call, Candidate, Outcome
from rrff_fenicsx.acceleration.hosts.host import Host
from rrff_fenicsx.acceleration.policy.policy import Policy


class Stage(ABC):
    """One method. What it learns goes into the host's memory. All calls are collective.

    Attributes:
        name: In the log, and in the counts of answers.
        must_pay: Whether the policy drops it while calls are quicker without it.
        risks_little: Whether it can lose little time, and reach no other branch than the solver.
    """

    name: str
    must_pay = risks_little = False

    def __init__(self, host: Host, policy: Policy) -> None:
        self.host, self.policy = host, policy
        self.memory, self.fields = host.memory, host.fields

    @abstractmethod
    def why_not(self, call: Call, best: Candidate | None) -> str | None:
        """Why it has nothing to offer for this call, if so."""

    @abstractmethod
    def propose(self, call: Call, best: Candidate | None) -> Candidate | None:
        """Go on from the best candidate of the earlier stages. It may overwrite the unknowns."""

    def learn(self, outcome: Outcome) -> None:  # noqa: B027
        """After each converged call, whoever answered it."""
