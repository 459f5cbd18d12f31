"""The order of the stages. A stage that raises costs only itself."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

import numpy as np

from rrff_fenicsx.acceleration.call import Call, Candidate, Outcome
from rrff_fenicsx.acceleration.hosts.host import Host
from rrff_fenicsx.acceleration.policy.policy import Policy
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T
from rrff_fenicsx.acceleration.stages.difference import Difference
from rrff_fenicsx.acceleration.stages.extrapolate import Extrapolate, Recombine
from rrff_fenicsx.acceleration.stages.incomplete import IncompleteFactors
from rrff_fenicsx.acceleration.stages.iterate import Iterate
from rrff_fenicsx.acceleration.stages.predict import Predict
from rrff_fenicsx.acceleration.stages.project import CombineMatrices, ProjectMatrix
from rrff_fenicsx.acceleration.stages.reduced import GrowBasis
from rrff_fenicsx.acceleration.stages.sampled_cells import SampledCells
from rrff_fenicsx.acceleration.stages.shorten import ShortenNewton
from rrff_fenicsx.acceleration.stages.stage import Stage
from rrff_fenicsx.acceleration.stages.substitute import Substitute
from rrff_fenicsx.acceleration.stages.warm_krylov import WarmKrylov

log = logging.getLogger("rrff_fenicsx.acceleration")
S = TypeVar("S", bound=Stage)
LINEAR: tuple[type[Stage], ...] = (
    *(GrowBasis, Difference, CombineMatrices, Substitute, Predict, ProjectMatrix),
    *(Recombine, Extrapolate, IncompleteFactors, Iterate, WarmKrylov),
)
NONLINEAR: tuple[type[Stage], ...] = (
    *(GrowBasis, Difference, Extrapolate, Predict, SampledCells, Iterate, ShortenNewton),
)


class Sequence:
    """Collective."""

    def __init__(self, host: Host, policy: Policy) -> None:
        self.memory, self._policy = host.memory, policy
        self._stages = [kind(host, policy) for kind in (LINEAR if host.linear else NONLINEAR)]
        self._failures: Counter[str] = Counter()

    def __getitem__(self, kind: type[S]) -> S:
        return next(stage for stage in self._stages if isinstance(stage, kind))

    def propose(self, call: Call, tried: list[str], *, cautiously: bool) -> list[Candidate]:
        """Up to the first that meets the tolerance. The names of those that ran go to ``tried``.

        A cautious call asks only the stages that risk little.
        """
        proposals: list[Candidate] = []
        for stage in self._working():
            best = proposals[-1] if proposals else None
            with self._contained(stage):
                risky = cautiously and not stage.risks_little
                reason = "this call is to risk little" if risky else stage.why_not(call, best)
                if reason is None and stage.must_pay and not self._policy.allows(stage.name):
                    reason = "calls were quicker without it"
                if reason is not None:
                    log.debug("%s is passed over: %s", stage.name, reason)
                    continue
                tried.append(stage.name)
                with self._policy.costs.timing(stage.name):
                    proposal = stage.propose(call, best)
                if proposal is None:
                    log.debug("%s found nothing", stage.name)
                    continue
                log.debug("%s proposes, with an error of %.1e", stage.name, proposal.error)
                proposals.append(proposal)
                if proposal.meets(call.tolerance):
                    break
        return proposals

    def learn(self, outcome: Outcome) -> None:
        for stage in self._working() if outcome.call.learns else ():
            with self._contained(stage):
                stage.learn(outcome)

    def _working(self) -> list[Stage]:
        return [stage for stage in self._stages if self._failures[stage.name] < T.most_failures]

    @contextmanager
    def _contained(self, stage: Stage) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except np.linalg.LinAlgError as error:  # A poor start can cause this in a sound stage.
            log.debug("%s met a singular matrix: %s", stage.name, error)
        except Exception:
            log.warning("%s failed, and is passed over", stage.name, exc_info=True)
            self._failures[stage.name] += 1
            self.memory.fields.replace_vectors()
