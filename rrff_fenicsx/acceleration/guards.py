"""Tests that keep a program's result where a small residual alone would not."""

from __future__ import annotations

from math import comb

import numpy as np

from rrff_fenicsx.acceleration.call import Call, Candidate
from rrff_fenicsx.acceleration.hosts.host import Host
from rrff_fenicsx.acceleration.hosts.nonlinear import NonlinearHost
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T

_ORDER = 8  # Of the difference that looks for a kink. A smooth residual leaves next to nothing.
_OVERSHOOT = 0.1  # The line goes beyond its ends, since a gap can be just closed at one of them.
_LEAST_STEP = 1e-3  # A component that moves by less than this share of the most is not judged.


class BranchGuard:
    """Doubts an answer that Newton's method might not have reached from the state. Collective."""

    def __init__(self) -> None:
        self._checks, self._has_doubted, self._is_excusable = 0, False, False

    def doubts(self, host: Host, call: Call, start: Candidate | None, x: np.ndarray) -> bool:
        fields, memory = host.fields, host.memory
        step = x - call.state
        length, on_path = fields.norm(step), call.continues and call.on_path
        if not isinstance(host, NonlinearHost) or not length:
            return False
        if on_path and start is not None and start.noise_gain:
            sizes = fields.norms(step)
            if fields.relative(x - start.x, np.maximum(sizes, _LEAST_STEP * length)) <= T.foretold:
                return False
        findings, self._is_excusable = memory.findings, not call.continues
        if on_path and memory.steps and length > T.jump * max(memory.steps):
            return True
        excused = findings.false_alarms >= T.false_alarms and not findings.several_solutions
        if excused and not call.continues:
            return False
        self._checks += 1
        routine = call.tolerance is not None and self._checks > T.branch_probation
        if routine and not (on_path or self._has_doubted) and self._checks % T.branch_check_every:
            return False
        if self._progress(host, host.first_residual(call.state), step) < T.least_progress:
            return True
        if start is None or excused or not call.continues:
            return False
        # Between two solutions the residual points back. So it can where a solid turns.
        self._is_excusable, middle = True, host.as_start(call.state + step / 2, call.state)
        residual = host.residual(middle)
        work = fields.sum(np.array([np.vdot(step, residual).real]))[0]
        return bool(work > 0) and self._progress(host, residual, step) < 0

    @staticmethod
    def _progress(host: Host, residual: np.ndarray, step: np.ndarray) -> float:
        """The share of the step that Newton's correction of this residual covers."""
        fields, correction = host.fields, -host.substitute(residual)
        correction[fields.fixed] = step[fields.fixed]
        along = fields.sum(np.array([np.vdot(step, correction).real]))[0]
        return float(np.nan_to_num(along / fields.norm(step) ** 2, nan=-1.0))

    def settle(self, host: Host, call: Call, doubted: np.ndarray, true: np.ndarray) -> None:
        """Compare a doubted answer with the solver's."""
        findings, norm, self._has_doubted = host.memory.findings, host.fields.norm, True
        if norm(doubted - true) > T.foretold * norm(true - call.state):
            findings.several_solutions = True
        else:
            findings.false_alarms += self._is_excusable


class SwitchProbe:
    """Looks for terms that switch on and off, as in contact and plasticity. Collective.

    Factors from one side of such a switch can hide any error on the other, so no estimate is
    trusted there.
    """

    def __init__(self) -> None:
        self._origin: np.ndarray | None = None
        self._probed_at = 0

    def note_state(self, state: np.ndarray) -> None:
        if self._origin is None or self._origin.shape != state.shape:
            self._origin = state

    def is_due(self, host: Host, call: Call) -> bool:
        """An iteration tests its true residual too, so it needs the probe less often."""
        if host.linear or host.renewals == self._probed_at:
            return False
        return call.learns or host.renewals >= 2 * self._probed_at

    def finds_kink(self, host: Host, x: np.ndarray) -> bool:
        """On the line from the first state to ``x``. A residual that is not finite counts."""
        assert self._origin is not None
        self._probed_at, fields, origin = host.renewals, host.fields, self._origin
        for overshoot in (_OVERSHOOT, 0.0):
            points = np.linspace(-overshoot, 1 + overshoot, _ORDER + 1)
            residuals = np.array([host.residual(origin + t * (x - origin)) for t in points])
            signed = [(-1) ** i * comb(_ORDER, i) / 2**_ORDER for i in range(_ORDER + 1)]
            kink, extent = fields.norms(signed @ residuals), fields.norms(np.ptp(residuals.real, 0))
            if np.isfinite(kink).all():
                floor = T.roundings * fields.rounding(host.kept_matrix, x)
                return bool((kink > T.kink * extent + floor).any())
        return True
