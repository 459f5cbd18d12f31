"""Answers a call by the stages or by the user's solver, and learns from the answer."""

from __future__ import annotations

import logging
from collections import Counter, deque
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

from mpi4py import MPI

import numpy as np

from rrff_fenicsx.acceleration.call import Call, Candidate, Outcome, StageReport
from rrff_fenicsx.acceleration.circumstances import describe
from rrff_fenicsx.acceleration.hosts.host import Host
from rrff_fenicsx.acceleration.hosts.nonlinear import NonlinearHost
from rrff_fenicsx.acceleration.memory.history import DEPTH
from rrff_fenicsx.acceleration.memory.memory import LastAnswer
from rrff_fenicsx.acceleration.memory.reduced_model import SUMMARY_KEYS
from rrff_fenicsx.acceleration.policy.policy import Policy
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T
from rrff_fenicsx.acceleration.search import Found, Search
from rrff_fenicsx.acceleration.stages.incomplete import IncompleteFactors
from rrff_fenicsx.acceleration.stages.iterate import Iterate
from rrff_fenicsx.acceleration.stages.shorten import ShortenNewton
from rrff_fenicsx.acceleration.stages.substitute import Substitute
from rrff_fenicsx.acceleration.tally import Tally
from rrff_fenicsx.fem.solving.report import SolveReport
from rrff_fenicsx.fem.solving.settings import tolerating_failure

log = logging.getLogger("rrff_fenicsx.acceleration")
# Solves in the user's robust way, from the state that it is given.
Rescue: TypeAlias = Callable[[np.ndarray], SolveReport]
SOLVER = "solver"
_FULL_SPACE = ("plain", IncompleteFactors.name, Iterate.name, ShortenNewton.name)
_STEERED = "the program steers by Newton's count"


class _Reply(NamedTuple):
    """How a call was answered. ``spared`` is as for a ``Candidate``."""

    method: str
    report: StageReport
    spared: int = 0


class Driver:
    """Answers the calls of one host. All calls are collective.

    Args:
        checks: Whether the solver also makes each call, and its answer is the one that stands.
    """

    def __init__(
        self, host: Host, policy: Policy, tolerance: float | None, *, checks: bool = False
    ) -> None:
        self.host, self.policy, self.tolerance, self._checks = host, policy, tolerance, checks
        self.tally, self.search = Tally(), Search(host, policy)
        self._is_steered = False
        self._put_aside: deque[np.ndarray] = deque(maxlen=DEPTH - 1)

    def summary(self) -> dict[str, Any]:
        """For people to read. It does not communicate."""
        policy, equations = self.policy, self.host.equations
        facts = {
            "methods": dict(self.tally.methods),
            "seconds": policy.seconds,
            "seconds_saved": policy.saved,
            "solver_seconds": policy.plain_seconds,
            "dropped": policy.dropped,
        }
        if equations is not None:
            model = self.host.memory.model
            facts |= {"varying": dict(Counter(sorted(equations.inputs.varied_kinds)))}
            facts |= model.summary() if model else dict.fromkeys(SUMMARY_KEYS, 0)
        return facts

    def solve(self, rescue: Rescue | None = None) -> StageReport:
        """Make the call to which the host is attached."""
        host, policy = self.host, self.policy
        if policy.is_too_quick and policy.calls % T.retime_every and rescue is None:
            policy.calls += 1
            self._forget_path()
            return self.tally.count(SOLVER, StageReport.of_solver(host.solve_plainly()))
        self.search.tried.clear()
        policy.open_call()
        try:
            with policy.costs.timing("call"):
                method, report, spared = self._answer(rescue)
        except BaseException:
            policy.costs.discard()
            self._forget_path()
            raise
        iterations = report.converged * (1 if host.linear else report.iterations + spared)
        # Without a tolerance, even the best reduced solution leaves one Jacobian to take.
        avoidable = _FULL_SPACE if self.tolerance is not None or iterations > 1 else ()
        spent = policy.close_call(host.comm, self.search.tried, iterations, avoidable)
        return self.tally.count(method, replace(report, seconds=spent["call"]))

    def _answer(self, rescue: Rescue | None) -> _Reply:
        host, policy = self.host, self.policy
        memory = getattr(host, "memory", None)
        pause = policy.why_plain(
            has_good_start=memory is not None and memory.has_good_start,
            has_sketch=memory is not None and memory.has_sketch,
            matrix_repeats=host.matrix_repeats > 0,
            is_behind=bool(self._put_aside),
        )
        has_model = memory is not None and memory.has_promising_model
        if watches := not pause or policy.watches_plain_call(has_model=has_model):
            self._agree_on_uses()
            host.refusal = host.why_plain()
        refusal = host.refusal or (self._is_steered and _STEERED)
        if reason := refusal or pause or host.why_it_may_fail():
            log.debug("All stages are passed over: %s", reason)
            self.tally.reasons[reason] += 1
        if refusal or not watches:
            return self._leave_to_solver(rescue, keeps_answer=not refusal)
        state = host.state()
        self.search.switches.note_state(state)
        if not policy.calls and host.forms() is None:  # Its first assembly tells its spaces.
            report = self._ask_solver(state, rescue)
            host.read_problem()
            self._learn_from_solver(Found(Call(state, state, None), []), report)
            return _Reply(SOLVER, report)
        host.read_problem()
        found = self._search(describe(host, policy, state, self.tolerance), skip=bool(reason))
        if (answer := found.answer) is not None and not self._checks:
            host.publish(answer.x, answer.residual)
            self._learn(found, answer)
            return _Reply(answer.method, self._report(answer), answer.spared)
        if not reason:
            host.restore(state)
        return self._fall_through(found, rescue)

    def _search(self, call: Call, *, skip: bool) -> Found:
        host = self.host
        try:
            if isinstance(host, NonlinearHost) and host.needs_trial:
                host.first_residual(call.state)
            elif not skip:
                return self.search.run(call)
        except BaseException:
            host.set_state(call.state)
            raise
        return Found(call, [])

    def _fall_through(self, found: Found, rescue: Rescue | None) -> _Reply:
        """The solver makes the call. An answer that was found all the same is compared with it."""
        host, call, checked = self.host, found.call, found.answer
        with self.policy.costs.timing("check") if checked else nullcontext():
            report = self._ask_solver(call.state, rescue)
        if report.converged and found.doubted is not None:
            self.search.branches.settle(host, call, found.doubted, host.state())
        if checked is not None:
            scales = host.fields.scales(true := host.state(), np.zeros_like(true))
            difference = host.fields.relative(checked.x - true, host.fields.balanced(scales))
            self.tally.worst_difference = max(self.tally.worst_difference, difference)
        self._learn_from_solver(found, report)
        return _Reply(checked.method if checked else SOLVER, report)

    def _leave_to_solver(self, rescue: Rescue | None, *, keeps_answer: bool) -> _Reply:
        """A copy of the answer costs next to nothing, and gives the next attempt a good start."""
        self._forget_path()
        report = self._ask_solver(self.host.state() if rescue else None, rescue)
        if keeps_answer and report.converged:
            self._put_aside.append(self.host.x.array_r.copy())
        else:
            self._put_aside.clear()
        return _Reply(SOLVER, report)

    def _agree_on_uses(self) -> None:
        """One rank alone may have looked at the count or the matrix."""
        host = self.host
        steers = isinstance(host, NonlinearHost) and host.steering.is_noticed
        uses = np.array([steers or self._is_steered, host.matrix_is_used, host.factors_are_read])
        if host.comm_size > 1:
            host.comm.Allreduce(MPI.IN_PLACE, uses, MPI.LOR)
        self._is_steered, host.matrix_is_used, host.factors_are_read = uses.tolist()

    def _ask_solver(self, state: np.ndarray | None, rescue: Rescue | None) -> StageReport:
        host, policy = self.host, self.policy
        # A shortened solve that failed was the solver's own attempt.
        has_failed = ShortenNewton.name in self.search.tried and host.kept is None
        with policy.costs.timing("plain"):
            if rescue is None or state is None:
                report = host.solve_plainly()
            elif not policy.calls or has_failed:
                policy.costs.count_as("rough solve", "plain")
                report = rescue(state)
            else:
                with tolerating_failure(getattr(host, "snes", host.ksp)):
                    report = failed = host.solve_plainly()
                if not failed.converged:
                    report = rescue(state)
                    iterations = failed.iterations + report.iterations
                    report = replace(report, iterations=iterations, fell_back=True)
        return StageReport.of_solver(report)

    def _report(self, answer: Candidate) -> StageReport:
        norm = np.nan if answer.residual is None else self.host.fields.norm(answer.residual)
        stage: Any = "predicted" if answer.kind == "predicted" else "reduced"
        stage, iterations = stage if answer.error else "exact", answer.iterations
        if self.host.linear and self.host.package is not None:
            iterations = int(stage == "exact")
        return StageReport(iterations, norm, True, stage=stage, error=answer.error)

    def _learn_from_solver(self, found: Found, report: StageReport) -> None:
        host, call, only_checked = self.host, found.call, found.answer is not None
        if not report.converged:
            # A program that goes on after a failure cuts its step, and must fail as often.
            on_known_path = call.continues and call.on_path and host.memory.history.is_known
            self._is_steered |= on_known_path and not host.linear
            self._put_aside.clear()
            host.kept = None if host.kept == "own" else host.kept
            self._forget_path()
            return
        x = host.state()
        with host.keeping_private_factors() if only_checked else nullcontext():
            residual = host.after_solver(call.state, x)
        if not only_checked:
            self.policy.renewal.restart(self.policy.renewal_seconds)
        self._learn(found, Candidate(x, SOLVER, 0.0, residual=residual))

    def _learn(self, found: Found, answer: Candidate) -> None:
        host, memory, call = self.host, self.host.memory, found.call
        values, last = host.equations.values if host.equations else None, memory.last
        memory.last = LastAnswer(answer.x, answer.error, answer.residual, values, call.continues)
        earlier = list(self._put_aside)
        self._put_aside.clear()
        if answer.method == Substitute.name:  # It needs no start, so nothing is worth learning.
            memory.history.restart()
            return
        with self.policy.costs.timing("learning"):
            if not np.isfinite(scales := host.fields.scales(answer.x, call.reference)).all():
                return self._forget_path()
            fits = all(len(x) == len(answer.x) for x in earlier)
            if earlier and host.comm.allreduce(fits, MPI.LAND):
                memory.history.resume(earlier, scales)
                memory.steps.append(host.fields.norm(answer.x - earlier[-1]))
            elif last is not None:
                memory.steps.append(host.fields.norm(answer.x - last.x))
            memory.history.append(answer.x, scales)
            self.search.stages.learn(Outcome(call, answer, found.proposals, scales))

    def _forget_path(self) -> None:
        if (memory := getattr(self.host, "memory", None)) is not None and memory.last is not None:
            memory.last = None
            memory.history.restart()
