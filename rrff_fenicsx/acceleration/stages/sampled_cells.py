"""Newton's method in the span of the earlier solutions, on a few weighted cells.

The cells come from empirical cubature: Hernandez, Caicedo and Ferrer, Comput. Methods Appl. Mech.
Engrg. 313 (2017).
"""

from __future__ import annotations

import numpy as np

from rrff_fenicsx.acceleration.call import Call, Candidate, Outcome
from rrff_fenicsx.acceleration.memory.jacobians import Inverted
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T
from rrff_fenicsx.acceleration.stages.reduced import NOT_LEARNING, ReducedStage
from rrff_fenicsx.fem.reduced.cell_sample import can_sample
from rrff_fenicsx.fem.reduced.cubature import fit_rule
from rrff_fenicsx.fem.reduced.sampled_newton import SampledNewton

_FINEST, _SHARE_OF_GOAL = 1e-5, 6  # A finer rule than the basis would only take more cells.


class SampledCells(ReducedStage):
    name = "sampled cells"
    must_pay = True
    _trained_modes = 0

    def why_not(self, call: Call, best: Candidate | None) -> str | None:
        if not call.learns:
            return NOT_LEARNING
        if call.on_path:
            return "the answers may lie on a path"
        if self.model.rule is None or best is None or self.host.kept is None:
            return "no cells have been chosen yet"
        # One step from the residual at hand then costs less than a reduced solve.
        near = best.estimate <= T.near_miss * self.model.goal
        return "the prediction nearly passed" if near else None

    def _newton(self) -> SampledNewton:
        rule, derived = self.model.rule, self.equations.derived
        assert rule is not None
        if "newton" not in derived or derived["newton"].rule is not rule:
            derived["newton"] = SampledNewton(self.equations, self.model.basis, rule)
        return derived["newton"]

    def propose(self, call: Call, best: Candidate | None) -> Candidate | None:
        assert best is not None
        scales = self.fields.field_scales(self.fields.scales(best.x, call.reference))
        solution = self._newton().solve(
            best.x, np.maximum(scales, self.model.samples[-1].scales / 10)
        )
        if solution is None or not np.isfinite(self.fields.norm(solution[0])):
            return None
        inverted = Inverted.of(solution[1])
        self.model.jacobians.recent.append((self.features(), inverted))
        return self.examined(call, self.host.as_start(solution[0], call.state), "reduced", inverted)

    def learn(self, outcome: Outcome) -> None:
        """Trains once the calls that better cells might have spared have cost more than that."""
        if outcome.call.on_path or outcome.answer.kind is not None or not self.can_train:
            return
        policy = self.policy
        seconds = policy.costs.latest(
            "training", policy.first_training_seconds + policy.plain_seconds / 2
        )
        seconds *= max(len(self.model.basis) / (self._trained_modes or np.inf), 1)
        if policy.allows(self.name) and policy.spend("training", seconds):
            self.train()

    @property
    def can_train(self) -> bool:
        model = self.model
        ready = model.spans_solutions and len(model.basis) > 0 and self.host.kept is not None
        return ready and can_sample(self.equations)

    def train(self) -> None:
        """Choose the cells for the present basis. The old ones give the Jacobians for that."""
        model, equations, basis = self.model, self.equations, self.model.basis
        accuracy = max(model.goal, min(model.novelty, T.near_basis), _FINEST) / _SHARE_OF_GOAL
        with self.policy.costs.timing("training"):
            if model.rule is None:
                kept = model.jacobians.kept(self.host.kept_matrix, len(basis))
            else:
                pilot = SampledNewton(equations, basis, model.rule._replace(modes=len(basis)))
            jacobian_at = pilot.jacobian_at if model.rule else lambda _: kept
            model.rule = fit_rule(equations, basis, model.samples, jacobian_at, accuracy)
            self._newton()
        self._trained_modes = len(basis)
