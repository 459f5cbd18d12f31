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
    UNCLEAR = "they are not monotone, but Newton's method would leave the line"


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
        excused = findings.false_alarms >= T.false_alarms and not findings.several_solutions
        if (excused and not call.continues) or (answer.kind and not self._is_due(host)):
            return False
        with np.errstate(all="ignore"):
            self._way = survey(host, call.state, step)
        if self._way is Way.BLOCKED and not call.continues:  # A state that is reset has no memory.
            self._way = Way.UNCLEAR
        self._was_blocked |= self._way is Way.BLOCKED
        if self._way is Way.UNCLEAR and not findings.several_solutions:
            return not (foretold or excused)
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
    line = _Line(host, state, step)
    reach, nearly_linear = line.reach, line.is_nearly_linear
    beyond = [1 + share * (reach - 1) for share in _BEYOND if T.overshoot < reach < np.inf]
    if host.memory.findings.several_solutions:  # A few points cannot vouch for a long way then.
        if beyond:
            return Way.BLOCKED
        nearly_linear = False
    if nearly_linear and not beyond:
        return Way.CLEAR
    for place in (*(() if nearly_linear else _ON_THE_WAY), *beyond):
        line.visit(place)
    if line.falls_steadily and not line.points_back:
        return Way.CLEAR
    return Way.BLOCKED if line.holds_corrections and not line.squeezes else Way.UNCLEAR


class _Line:
    """Residuals and their weighted corrections at ``state + place * step``. Collective."""

    def __init__(self, host: NonlinearHost, state: np.ndarray, step: np.ndarray) -> None:
        self._host, self._fields, self._state, self._step = host, host.fields, state, step
        self._weights = np.sqrt(host.fields.weights(host.fields.scales(state + step, state)))
        self._weights[host.fields.fixed] = 0
        self._way, first = self._weights * step, host.first_residual(state)
        # The difference comes before the solve, which may be a rough one.
        nudged = host.own_residual(state + _NUDGE * step)
        at_state = self._correct(first)
        self._bend = self._correct(nudged - (1 - _NUDGE) * first) / _NUDGE
        self._places, self._residuals = [0, _NUDGE], [first, nudged]
        self._corrections = [at_state, (1 - _NUDGE) * at_state + _NUDGE * self._bend]

    def visit(self, place: float) -> None:
        self._places.append(place)
        self._residuals.append(self._host.own_residual(self._state + place * self._step))
        self._corrections.append(self._correct(self._residuals[-1]))

    @property
    def is_nearly_linear(self) -> bool:
        limit = T.nearly_linear * self._largest(self._corrections[0])
        return self._largest(self._bend) <= limit < np.inf

    @property
    def reach(self) -> float:
        """Of Newton's first step, in units of the way."""
        ahead, bent = self._along(np.array([self._corrections[0], self._bend]))
        return float(ahead / (ahead - bent))

    @property
    def falls_steadily(self) -> bool:
        places, progress = np.array(self._places), self._along(self._oriented())
        slopes, means = -np.diff(progress) / np.diff(places), progress / (1 - places)
        least = np.where(places[:-1] > 1, T.least_slope * means[1:], 0)
        return bool((slopes > least).all() and (means > 0).all())

    @property
    def points_back(self) -> bool:
        """Entry by entry, since only a small region may have changed its branch."""
        most, way = self._largest(self._way), self._way
        moves = abs(way) >= T.moves_much * most
        shares = (self._before_answer(self._oriented())[:, moves] / way[moves]).real
        back = self._largest(np.minimum(shares, 0))
        return back > T.points_back * self._largest(self._corrections[0]) / most

    @property
    def holds_corrections(self) -> bool:
        rows, norm = self._before_answer(np.array(self._corrections)), self._fields.norm
        return (self._along(rows) ** 2).sum() >= T.on_line * (norm(self._way) * norm(rows)) ** 2

    @property
    def squeezes(self) -> bool:
        """Whether the line adds a large residual of its own, which never changes its sign."""
        rows = self._before_answer(np.array(self._residuals))
        gram = self._fields.sum((rows.conj() @ rows.T).real)
        sizes = np.sqrt(gram.diagonal())
        cosines, peak = gram / sizes / sizes[:, None], sizes.argmax()
        is_new = sizes[peak] > T.squeezed * sizes[0] and abs(cosines[0, peak]) < T.parallel
        return bool(is_new and cosines[1:, 1:].min() > -T.parallel)

    def _correct(self, residual: np.ndarray) -> np.ndarray:
        return -self._weights * self._host.substitute(residual)

    def _oriented(self) -> np.ndarray:
        """Old factors can have the other sign."""
        rows = np.array(self._corrections)
        return np.sign(self._along(rows[:1])[0]) * rows

    def _before_answer(self, rows: np.ndarray) -> np.ndarray:
        return rows[np.array(self._places) < 1]

    def _along(self, rows: np.ndarray) -> np.ndarray:
        return self._fields.sum((rows @ self._way.conj()).real)

    def _largest(self, x: np.ndarray) -> float:
        local = float(np.nan_to_num(abs(x), nan=np.inf, posinf=np.inf).max(initial=0))
        return self._fields.comm.allreduce(local, MPI.MAX)
