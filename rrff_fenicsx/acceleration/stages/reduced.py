"""What the stages of the reduced model share, and the growth of its basis."""

from __future__ import annotations

import numpy as np

from rrff_fenicsx.acceleration.call import Call, Candidate, Guide, Outcome
from rrff_fenicsx.acceleration.memory.jacobians import Inverted
from rrff_fenicsx.acceleration.memory.reduced_model import ReducedModel
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T
from rrff_fenicsx.acceleration.stages.anderson import Anderson
from rrff_fenicsx.acceleration.stages.stage import Stage
from rrff_fenicsx.fem.forms.equations import Equations
from rrff_fenicsx.fem.reduced.cubature import Sample

NOT_LEARNING = "no reduced model is kept for such a call"


class ReducedStage(Stage):
    """It runs only in calls that learn, which have forms and a model."""

    @property
    def model(self) -> ReducedModel:
        assert self.memory.model is not None
        return self.memory.model

    @property
    def equations(self) -> Equations:
        assert self.host.equations is not None
        return self.host.equations

    def features(self) -> np.ndarray:
        return self.equations.inputs.features(self.equations.values)

    def examined(
        self, call: Call, x: np.ndarray, kind: str, jacobian: Inverted | None
    ) -> Candidate:
        """``x``, with the error that one full residual and the kept factors suggest."""
        if call.tolerance is None:
            return Candidate(x, self.name, guide=Guide())
        guide = jacobian and self.model.jacobians.guide(self.host.kept_matrix, jacobian)
        first = Anderson(self.host, Candidate(x, self.name, guide=guide), call.reference)
        if (estimate := first.estimate) == np.inf:
            return Candidate(x, self.name)
        calibration, stiffness = self.model.calibration, first.stiffness
        trusted = guide is not None and calibration.is_usual(stiffness)
        calibration.stiffnesses.append(stiffness)
        error = self.calibrated(call, kind, estimate) if trusted else np.inf
        return Candidate(
            x, self.name, error, estimate, kind, first.residual, first.correction, guide
        )

    def calibrated(self, call: Call, kind: str, estimate: float) -> float:
        """Infinite if the estimate is not to be trusted in this call."""
        trusted = call.familiar and not call.audits and self.model.calibration.knows(kind)
        return max(self.model.calibration.error(kind, estimate), 1e-300) if trusted else np.inf


class GrowBasis(ReducedStage):
    """Proposes nothing. It learns before the others do, from answers that are accurate enough."""

    name = "basis"

    def why_not(self, call: Call, best: Candidate | None) -> str | None:
        return "it only learns"

    def propose(self, call: Call, best: Candidate | None) -> Candidate | None:
        return None

    def learn(self, outcome: Outcome) -> None:
        if not outcome.call.learns:
            return
        model, answer, host = self.model, outcome.answer, self.host
        values = self.equations.values
        sample = Sample(values, answer.x, self.fields.field_scales(outcome.scales))
        accurate = answer.error <= model.goal / T.sharper and answer.kind is None
        for proposal in outcome.proposals:
            if proposal.kind is None or proposal is answer:
                continue
            error = self.fields.relative(proposal.x - answer.x, outcome.scales)
            if accurate:
                noise = max(answer.error / T.safety_factor, T.negligible * model.goal)
                model.calibration.observe(proposal.kind, proposal.estimate, error, noise)
            elif proposal.kind == "predicted":
                noise = T.negligible * model.goal
                model.calibration.observe(
                    "predicted", proposal.estimate, error + answer.error, noise
                )
        if accurate and host.kept is not None:
            model.note_inputs(self.equations.inputs, values)
            model.learn(sample, host.kept_matrix, host.substitute)
        elif not host.linear and answer.kind != "predicted":
            model.samples.append(sample)  # Any state can teach the cubature.
