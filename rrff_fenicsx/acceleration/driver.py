"""Tries the stages in order, and accepts an answer or falls through to the user's solver."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, TypeAlias

from mpi4py import MPI

import numpy as np

from rrff_fenicsx.acceleration.branches import BranchGuard
from rrff_fenicsx.acceleration.call import Call, Candidate, Outcome, StageReport
from rrff_fenicsx.acceleration.hosts.host import Host
from rrff_fenicsx.acceleration.hosts.nonlinear import NonlinearHost
from rrff_fenicsx.acceleration.memory.history import DEPTH
from rrff_fenicsx.acceleration.memory.memory import LastAnswer
from rrff_fenicsx.acceleration.memory.reduced_model import SUMMARY_KEYS, ReducedModel
from rrff_fenicsx.acceleration.policy.policy import Policy
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T
from rrff_fenicsx.acceleration.stages.iterate import Iterate
from rrff_fenicsx.acceleration.stages.sequence import Sequence
from rrff_fenicsx.acceleration.stages.shorten import ShortenNewton
from rrff_fenicsx.acceleration.switches import SwitchProbe
from rrff_fenicsx.acceleration.tally import Tally
from rrff_fenicsx.fem.solving.report import SolveReport
from rrff_fenicsx.fem.solving.settings import tolerating_failure

log = logging.getLogger("rrff_fenicsx.acceleration")
# Solves in the user's robust way, from the state that it is given.
Rescue: TypeAlias = Callable[[np.ndarray], SolveReport]
SOLVER = "solver"
_FULL_SPACE = ("plain", Iterate.name, ShortenNewton.name)
_ON_THE_BRANCH = ("difference", ShortenNewton.name)


class Driver:
    """Answers the calls of one host. All calls are collective.

    Args:
        checks: Whether the solver also makes each call, and its answer is the one that stands.
    """

    def __init__(
        self, host: Host, policy: Policy, tolerance: float | None, *, checks: bool = False
    ) -> None:
        self.host, self.policy, self.tolerance, self._checks = host, policy, tolerance, checks
        self.tally = Tally()
        self._stages: Sequence | None = None
        self._branches, self._switches = BranchGuard(), SwitchProbe()
        self._is_steered = False
        self._put_aside: deque[np.ndarray] = deque(maxlen=DEPTH - 1)

    @property
    def stages(self) -> Sequence:
        if self._stages is None or self._stages.memory is not self.host.memory:
            self._stages = Sequence(self.host, self.policy)
        return self._stages

    def goal(self, tolerance: float | None) -> float:
        """The error that reduced solutions should reach."""
        return tolerance or (T.krylov_start_goal if self.host.linear else T.start_goal)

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
            inputs, model = equations.inputs, self.host.memory.model
            varied = [
                s.kind for s, varies in zip(inputs.sources, inputs.varied, strict=True) if varies
            ]
            facts |= {"varying": {kind: varied.count(kind) for kind in sorted(set(varied))}}
            facts |= model.summary() if model else dict.fromkeys(SUMMARY_KEYS, 0)
        return facts

    def solve(self, rescue: Rescue | None = None) -> StageReport:
        """Make the call to which the host is attached."""
        host, policy = self.host, self.policy
        if policy.is_too_quick and policy.calls % T.retime_every and rescue is None:
            policy.calls += 1
            self._forget_path()
            return self.tally.count(SOLVER, StageReport.of_solver(host.solve_plainly()))
        self._tried: list[str] = []
        policy.open_call()
        try:
            with policy.costs.timing("call"):
                method, report = self._answer(rescue)
        except BaseException:
            policy.costs.discard()
            self._forget_path()
            raise
        iterations = report.converged * (1 if host.linear else report.iterations)
        # Without a tolerance, even the best reduced solution leaves one Jacobian to take.
        avoidable = _FULL_SPACE if self.tolerance is not None or iterations > 1 else ()
        spent = policy.close_call(host.comm, self._tried, iterations, avoidable)
        return self.tally.count(method, replace(report, seconds=spent["call"]))

    def _answer(self, rescue: Rescue | None) -> tuple[str, StageReport]:
        host, memory = self.host, getattr(self.host, "memory", None)
        reason = self.policy.why_plain(
            has_good_start=bool(memory and memory.has_good_start),
            matrix_repeats=host.matrix_repeats,
            is_behind=bool(self._put_aside),
        )
        if watches := not reason or self.policy.watches_plain_calls:
            self._agree_on_uses()
            host.refusal = host.why_plain()
        refusal = host.refusal or (self._is_steered and "the program steers by Newton's count")
        reason = refusal or reason
        if reason:
            log.debug("All stages are passed over: %s", reason)
            self.tally.reasons[reason] += 1
        if refusal or not watches:
            return SOLVER, self._leave_to_solver(rescue, keeps_answer=not refusal)
        state = host.state()
        self._switches.note_state(state)
        if not self.policy.calls and host.forms() is None:  # Its first assembly tells its spaces.
            report = self._ask_solver(state, rescue)
            host.read_problem()
            self._learn_from_solver(Call(state, state, None), [], report)
            return SOLVER, report
        host.read_problem()
        proposals: list[Candidate] = []
        call, doubted = self._describe(state), None
        try:
            if isinstance(host, NonlinearHost) and host.needs_trial:
                host.first_residual(state)
            elif not reason:
                call, proposals, doubted = self._search(call)
        except BaseException:
            host.set_state(state)
            raise
        answer = proposals[-1] if proposals and proposals[-1].meets(call.tolerance) else None
        if answer is not None and doubted is None and not self._checks:
            host.publish(answer.x, answer.residual)
            self._learn(call, answer, proposals)
            return answer.method, self._report(answer)
        if self._tried or not reason:
            host.restore(state)
        checked = answer if doubted is None else None
        with self.policy.costs.timing("check") if checked else nullcontext():
            report = self._ask_solver(state, rescue)
        if report.converged and doubted is not None:
            self._branches.settle(host, call, doubted, host.state())
        if checked is not None:
            scales = host.fields.scales(true := host.state(), np.zeros_like(true))
            difference = host.fields.relative(checked.x - true, host.fields.balanced(scales))
            self.tally.worst_difference = max(self.tally.worst_difference, difference)
        self._learn_from_solver(call, proposals, report, keeps_factors=checked is not None)
        return checked.method if checked else SOLVER, report

    def _leave_to_solver(self, rescue: Rescue | None, *, keeps_answer: bool) -> StageReport:
        """A copy of the answer costs next to nothing, and gives the next attempt a good start."""
        self._forget_path()
        report = self._ask_solver(self.host.state() if rescue else None, rescue)
        if keeps_answer and report.converged:
            self._put_aside.append(self.host.x.array_r.copy())
        else:
            self._put_aside.clear()
        return report

    def _agree_on_uses(self) -> None:
        """One rank alone may have looked at the count or the matrix."""
        host = self.host
        steers = isinstance(host, NonlinearHost) and host.steering.is_noticed
        uses = np.array([steers or self._is_steered, host.matrix_is_used, host.factors_are_read])
        if host.comm_size > 1:
            host.comm.Allreduce(MPI.IN_PLACE, uses, MPI.LOR)
        self._is_steered, host.matrix_is_used, host.factors_are_read = uses.tolist()

    def _describe(self, state: np.ndarray) -> Call:
        host, memory, equations = self.host, self.host.memory, self.host.equations
        last, findings, history = memory.last, memory.findings, memory.history
        continues = last is not None and not host.fields.norm(state - last.x)
        if last is not None and last.continued and not continues and not host.linear:
            memory.history.restart()  # Another run, or a step that is taken again.
        feeds_back = self._feeds_back()
        follows = (continues or host.linear) and (history.is_path or not history.is_known)
        on_path = last is not None and (feeds_back or follows or history.is_smooth)
        if feeds_back and isinstance(host, NonlinearHost) and equations is not None:
            constants = equations.inputs.constants(equations.values, "matrix")
            host.steering.compare_constants(np.concatenate([[], *constants]))
        exact = findings.has_switches or findings.takes_differences or findings.several_solutions
        tolerance = None if exact else self.tolerance
        reference = last.x if last is not None and on_path and memory.history.is_smooth else state
        call = Call(state, reference, tolerance, continues, on_path)
        if equations is None or feeds_back or not self._can_learn(call):
            return call
        if memory.model is None:
            memory.model = ReducedModel(equations, self.goal(tolerance))
        familiar = memory.model.is_familiar(equations.inputs, equations.values)
        audits = tolerance is not None and self.policy.spend("audit", self.policy.plain_seconds)
        return replace(call, learns=True, familiar=familiar, audits=audits)

    def _can_learn(self, call: Call) -> bool:
        """Reduced answers could leave a path's branch, or lose what grows along it."""
        host, memory = self.host, self.host.memory
        assert host.equations is not None
        if not host.linear:
            return not (
                memory.findings.several_solutions or (call.on_path and memory.history.is_known)
            )
        if call.tolerance is None and host.package is not None:
            return False  # No start spares a direct solver its factorisation.
        if not self.policy.affords(T.least_attempt * self.policy.plain_seconds):
            return False  # What is left is kept for the exact methods, which risk less.
        inputs = host.equations.inputs
        varied = {s.kind for s, varies in zip(inputs.sources, inputs.varied, strict=True) if varies}
        return not (call.on_path and memory.history.is_known and varied - {"constant"})

    def _feeds_back(self) -> bool:
        """Whether a Function that the forms read has become the last answer."""
        equations, last = self.host.equations, self.host.memory.last
        if equations is None or last is None or last.values is None:
            return False
        first = last.x[self.host.fields.blocks[0]]
        pairs = zip(equations.values, last.values, strict=True)
        equal = [np.array_equal(now[: len(first)], first) for now, old in pairs if now is not old]
        return bool(equal) and bool((self.host.fields.sum(1 - np.array(equal, int)) == 0).any())

    def _search(self, call: Call) -> tuple[Call, list[Candidate], np.ndarray | None]:
        """The proposals, of which the last may be an answer; and that again if it is doubted."""
        host = self.host
        if isinstance(host, NonlinearHost):
            stands_still = call.tolerance is None or not (
                call.learns or host.memory.history.is_smooth
            )
            if stands_still and host.starts_solved(call.state):
                return call, [], None
        proposals = self.stages.propose(call, self._tried, cautiously=self.policy.is_cautious)
        if not proposals or not (answer := proposals[-1]).meets(call.tolerance):
            return call, proposals, None
        probes = answer.error and self._switches.is_due(host, call)
        if probes and self._switches.finds_kink(host, answer.x):
            log.debug("A term switches on and off, so all answers are exact from now on")
            host.memory.findings.has_switches = True
            return self._search(replace(call, tolerance=None))
        start = proposals[-2] if len(proposals) > 1 else None
        if not isinstance(host, NonlinearHost) or answer.method in _ON_THE_BRANCH:
            return call, proposals, None
        if not self._branches.doubts(host, call, start, answer):
            return call, proposals, None
        log.debug("The answer of %s may lie on another branch", answer.method)
        own = self.stages.propose(call, self._tried, cautiously=True)
        if not own:
            return call, proposals, answer.x
        self._branches.settle(host, call, answer.x, own[-1].x)
        return call, proposals + own, None

    def _ask_solver(self, state: np.ndarray | None, rescue: Rescue | None) -> StageReport:
        host, policy = self.host, self.policy
        with policy.costs.timing("plain"):
            if rescue is None or state is None:
                report = host.solve_plainly()
            elif not policy.calls or (ShortenNewton.name in self._tried and host.kept is None):
                # A shortened solve that failed was the solver's own attempt.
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

    def _learn_from_solver(
        self,
        call: Call,
        proposals: list[Candidate],
        report: StageReport,
        keeps_factors: bool = False,
    ) -> None:
        host = self.host
        if not report.converged:
            # A program that goes on after a failure cuts its step, and must fail as often.
            history = host.memory.history
            self._is_steered |= (
                call.continues and call.on_path and history.is_known and not host.linear
            )
            self._put_aside.clear()
            host.kept = None if host.kept == "own" else host.kept
            self._forget_path()
            return
        x = host.state()
        with host.keeping_private_factors() if keeps_factors else nullcontext():
            residual = host.after_solver(call.state, x)
        if not keeps_factors:
            self.policy.renewal.restart(self.policy.renewal_seconds)
        self._learn(call, Candidate(x, SOLVER, 0.0, residual=residual), proposals)

    def _learn(self, call: Call, answer: Candidate, proposals: list[Candidate]) -> None:
        host, memory = self.host, self.host.memory
        values, last = host.equations.values if host.equations else None, memory.last
        memory.last = LastAnswer(answer.x, answer.error, answer.residual, values, call.continues)
        earlier = list(self._put_aside)
        self._put_aside.clear()
        if answer.method == "kept factors":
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
            self.stages.learn(Outcome(call, answer, proposals, scales))

    def _forget_path(self) -> None:
        if (memory := getattr(self.host, "memory", None)) is not None and memory.last is not None:
            memory.last = None
            memory.history.restart()
