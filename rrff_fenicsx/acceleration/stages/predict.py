"""Starts from RRFF's prediction, or from the solution for the nearest earlier inputs."""

from __future__ import annotations

import numpy as np

from rrff_fenicsx.acceleration.call import Call, Candidate, Outcome
from rrff_fenicsx.acceleration.memory.jacobians import Inverted
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T
from rrff_fenicsx.acceleration.stages.reduced import NOT_LEARNING, ReducedStage

_RECONSIDER = 8  # Every so many calls, the start that loses is tried too.


class Predict(ReducedStage):
    """A prediction that has lately met the tolerance is examined, and may be the answer."""

    name = "prediction"
    _offered: dict[str, np.ndarray]

    def why_not(self, call: Call, best: Candidate | None) -> str | None:
        self._offered = {}
        if not call.learns:
            return NOT_LEARNING
        if call.on_path and not self.host.linear:
            return "the answers may lie on a path"
        if best is not None and best.kind == "sketched":
            return "there is a reduced solution already"
        if self.host.linear and not self.model.spans_solutions:
            return "the basis does not span the solutions yet"
        return None if self.model.predictor.features else "there is no earlier solution"

    def propose(self, call: Call, best: Candidate | None) -> Candidate | None:
        predictor, features = self.model.predictor, self.features()
        if not np.isfinite(features).all():
            return None
        ways = {"nearest": predictor.nearest}
        ways |= {"predicted": predictor.predict} if predictor.is_fitted else {}
        chosen = min(ways, key=predictor.usual_miss)
        for name, way in ways.items():
            untried = not predictor.misses[name]
            close = predictor.usual_miss(name) <= 3 * predictor.usual_miss(chosen)
            if untried or close or not self.policy.calls % _RECONSIDER:
                x = self.model.basis.expand(way(features))
                self._offered[name] = self.host.as_start(x, call.state)
        x, jacobian = self._offered[chosen], None
        good = chosen == "predicted" and predictor.usual_miss(chosen) <= (call.tolerance or 0)
        if good and predictor.is_familiar(features) and self.host.kept is not None:
            jacobian = self._nearest_jacobian(features)
        if jacobian is None:
            return Candidate(x, self.name)
        return self.examined(call, x, "predicted", jacobian)

    def _nearest_jacobian(self, features: np.ndarray) -> Inverted | None:
        """A prediction has no projected Jacobian of its own."""
        if not (recent := self.model.jacobians.recent):
            return None
        known = np.array([features for features, _ in recent])
        return recent[self.model.predictor.nearest_of(known, features)][1]

    def learn(self, outcome: Outcome) -> None:
        offered, self._offered = getattr(self, "_offered", {}), {}
        if not outcome.call.learns or not len(self.model.basis):
            return
        predictor, answer = self.model.predictor, outcome.answer
        for name, start in offered.items():
            miss = self.fields.relative(start - answer.x, outcome.scales)
            predictor.misses[name].append(miss or answer.error)
        teaches = answer.kind not in ("predicted", "sketched") or not predictor.features
        if teaches and np.isfinite(features := self.features()).all():
            predictor.record(features, self.model.basis.project(answer.x))
        hopeless = (
            np.inf
            > predictor.usual_miss("predicted")
            > T.hopeless * predictor.usual_miss("nearest")
        )
        seconds = self.policy.costs.latest("regression", self.policy.first_training_seconds)
        if predictor.is_due and not hopeless and self.policy.spend("regression", seconds):
            self.fit()

    def fit(self) -> None:
        model = self.model
        with self.policy.costs.timing("regression"):
            model.predictor.fit(1 / model.samples[-1].scales[model.basis.field_of])
