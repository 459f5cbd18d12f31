"""Doubts an answer that Newton's method might not have reached from the state.

It looks at Newton's corrections along the line from the state to the answer. If the equations are
nearly linear there, or the corrections shrink steadily, no other solution lies on the way.
"""

from __future__ import annotations

from enum import Enum

from mpi4py import MPI

import numpy as np

from rrff_fenicsx.acceleration.call import Call, Candidate
from rrff_fenicsx.acceleration.hosts.host import Host
from rrff_fenicsx.acceleration.hosts.nonlinear import NonlinearHost
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T

_NUDGE = 0.05  # The share of the way over which the slope at the state is taken.
_ON_THE_WAY = (0.25, 0.5, 0.75, 0.9)
_BEYOND = (0.5, 1.0, 1.4)  # Shares of the way on to the end of a first step that overshoots.
_LEAST_STEP = 1e-3  # A component that moves by less than this share of the most is not judged.


class Way(Enum):
    CLEAR = "the equations are monotone along it"
    BLOCKED = "they turn back along it"
    # As for a solid that turns: the straight line squeezes it, and Newton's method goes round.
    UNCLEAR = "they are not monotone, but the corrections leave the line"


class BranchGuard:
    """Collective."""

    def __init__(self) -> None:
        self._way, self._was_blocked = Way.CLEAR, False
        self._checks = self._renewals = 0

    def doubts(
        self, host: NonlinearHost, call: Call, start: Candidate | None, answer: Candidate
    ) -> bool:
        fields, memory = host.fields, host.memory
        step, findings = answer.x - call.state, memory.findings
        length, on_path = fields.norm(step), call.continues and call.on_path
        if length <= T.no_move * fields.norm(answer.x):
            return False
        foretold = on_path and start is not None and bool(start.noise_gain)
        if foretold and start is not None:
            sizes = np.maximum(fields.norms(step), _LEAST_STEP * length)
            foretold = fields.relative(answer.x - start.x, sizes) <= T.foretold
        smooth = memory.history.is_smooth and memory.history.miss <= T.foretold
        if foretold and smooth and self._way is not Way.BLOCKED:
            return False
        if on_path and not foretold and memory.steps and length > T.jump * max(memory.steps):
            self._way = Way.BLOCKED
            return True
        if answer.kind is not None and not self._is_due(host):
            return False
        with np.errstate(all="ignore"):
            self._way = survey(host, call.state, step)
        self._was_blocked |= self._way is Way.BLOCKED
        if self._way is Way.UNCLEAR and not findings.several_solutions:
            return not foretold and findings.false_alarms < T.false_alarms
        return self._way is not Way.CLEAR

    def _is_due(self, host: NonlinearHost) -> bool:
        """A reduced answer knows only the learned branches. A new Jacobian may add one."""
        self._checks = self._checks + 1 if self._renewals == host.renewals else 0
        self._renewals = host.renewals
        suspect = self._was_blocked or self._checks < T.branch_probation
        return suspect or not self._checks % T.branch_check_every

    def settle(self, host: Host, call: Call, doubted: np.ndarray, true: np.ndarray) -> None:
        """Compare a doubted answer with the solver's."""
        findings, norm = host.memory.findings, host.fields.norm
        if norm(doubted - true) > T.other_branch * norm(doubted - call.state):
            findings.several_solutions = True
        else:
            findings.false_alarms += self._way is Way.UNCLEAR


def survey(host: NonlinearHost, state: np.ndarray, step: np.ndarray) -> Way:
    """Entries are compared one by one, since only a small region may have changed its branch."""
    fields = host.fields
    weights = np.sqrt(fields.weights(fields.scales(state + step, state)))
    weights[fields.fixed] = 0
    way, first = weights * step, host.first_residual(state)

    def correction(residual: np.ndarray) -> np.ndarray:
        return -weights * host.substitute(residual)

    def largest(x: np.ndarray) -> float:
        return fields.comm.allreduce(np.nan_to_num(abs(x), nan=np.inf).max(initial=0), MPI.MAX)

    def along(rows: np.ndarray) -> np.ndarray:
        return fields.sum((rows @ way.conj()).real)

    at_state = correction(first)
    bend = correction(host.own_residual(state + _NUDGE * step) - (1 - _NUDGE) * first) / _NUDGE
    nearly_linear = largest(bend) <= T.nearly_linear * largest(at_state) < np.inf
    ahead, bent = along(np.array([at_state, bend]))
    reach = ahead / (ahead - bent)  # Of Newton's first step, in units of the way.
    beyond = [1 + share * (reach - 1) for share in _BEYOND if T.overshoot < reach < np.inf]
    if host.memory.findings.several_solutions:  # A few points cannot vouch for a long way then.
        if beyond:
            return Way.BLOCKED
        nearly_linear = False
    if nearly_linear and not beyond:
        return Way.CLEAR
    places = np.array([0, _NUDGE, *(() if nearly_linear else _ON_THE_WAY), *beyond])
    rows = [at_state, (1 - _NUDGE) * at_state + _NUDGE * bend]
    rows += [correction(host.own_residual(state + t * step)) for t in places[2:]]
    corrections = np.sign(ahead) * np.array(rows)
    progress = along(corrections)
    slopes, means = -np.diff(progress) / np.diff(places), progress / (1 - places)
    least = np.where(places[:-1] > 1, T.least_slope * means[1:], 0)
    steady = (slopes > least).all() and (means > 0).all()
    moves = abs(way) >= T.moves_much * largest(way)
    shares = (corrections[places < 1][:, moves] / way[moves]).real
    points_back = largest(np.minimum(shares, 0)) > T.points_back * largest(at_state) / largest(way)
    if steady and not points_back:
        return Way.CLEAR
    inside = corrections[places < 1]
    on_line = (along(inside) ** 2).sum() / fields.norm(way) ** 2 / fields.norm(inside.ravel()) ** 2
    return Way.BLOCKED if on_line >= T.on_line else Way.UNCLEAR
