"""How a solver's calls were answered."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

from rrff_fenicsx.acceleration.call import StageReport


@dataclass
class Tally:
    """Counts of calls.

    Attributes:
        methods: By the stage that answered, or ``"solver"``.
        stages: By ``report.stage``.
        reasons: Why no stage was tried.
        worst_difference: From the solver's answer, relative to its norm, over the checked calls.
    """

    methods: Counter[str] = field(default_factory=Counter)
    stages: Counter[str] = field(default_factory=Counter)
    reasons: Counter[str] = field(default_factory=Counter)
    worst_difference: float = 0.0

    def count(self, method: str, report: StageReport) -> StageReport:
        self.methods[method] += 1
        self.stages[report.stage] += 1
        return report
