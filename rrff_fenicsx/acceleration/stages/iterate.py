"""Iterates on the full equations with factors that are kept across calls."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from rrff_fenicsx.acceleration.call import Call, Candidate
from rrff_fenicsx.acceleration.hosts.linear import KspHost
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T
from rrff_fenicsx.acceleration.stages.anderson import Anderson
from rrff_fenicsx.acceleration.stages.renewing import (
    has_slow_factors,
    needs_new_factors,
    private_factors_pay,
    renew,
)
from rrff_fenicsx.acceleration.stages.stage import Stage
from rrff_fenicsx.acceleration.stages.warm_krylov import WarmKrylov

_LEAST_CONTRACTION = 1e-3  # What one step is credited with at best, until its result is seen.


class Iterate(Stage):
    """Takes new factors when that is quicker than going on, and gives up when the solver is."""

    name = "iteration"
    _contraction = 0.5

    def why_not(self, call: Call, best: Candidate | None) -> str | None:
        host = self.host
        if isinstance(host, KspHost) and host.package is None:
            return None if self._beats_krylov(host) else "the solver's Krylov method is quicker"
        # Where the solver can be shortened, that is a safer gain than an unproven start.
        proven = self.memory.history.miss <= T.foretold or not self.policy.has_steps_to_spare
        if not (host.linear or (call.on_path and proven) or self._is_near(best)):
            risk = T.gamble * self.policy.plain_seconds
            return None if self.policy.affords(risk) else "the start is too poor to risk the time"
        return None

    def _beats_krylov(self, host: KspHost) -> bool:
        policy = self.policy
        if host.has_near_factors:
            return True
        rival = policy.costs.usual(WarmKrylov.name, policy.plain_seconds)
        solves = T.solves_a_krylov_call * self.memory.factors.forecast(host.matrix()).substitution
        return policy.costs.usual(self.name, solves) < rival and private_factors_pay(host, policy)

    def _is_near(self, start: Candidate | None) -> bool:
        if start is None or (model := self.memory.model) is None:
            return False
        miss = min(map(model.predictor.usual_miss, model.predictor.misses))
        return start.guide is not None or miss <= T.foretold

    def propose(self, call: Call, best: Candidate | None) -> Candidate | None:
        host, policy, schedule = self.host, self.policy, self.policy.renewal
        start = best or Candidate(host.as_start(call.state, call.state), self.name)
        # From a reduced solution, one new Jacobian gets to the end sooner than an old one does.
        restarts = call.tolerance is None and start.guide is not None
        due = start.guide is None and (
            needs_new_factors(host, policy, call) or has_slow_factors(host, policy)
        )
        lacks_factors = not (host.has_exact_factors if isinstance(host, KspHost) else host.kept)
        is_old, steps, renewals = not (lacks_factors or due or restarts), 0, 0
        while True:
            if not is_old:
                renewals += 1
                if (start := self._renew(start)).meets(None):
                    return start
            iteration = Anderson(host, start, call.reference)
            answer, newton = self._run(call, start, iteration, fresh=not is_old)
            steps += iteration.steps
            if answer is not None:
                schedule.served((iteration.steps + 1) * policy.step_seconds)
                if steps <= T.easy_steps and not host.linear:
                    schedule.relent()
                return replace(answer, iterations=renewals)
            if is_old:
                schedule.failed()
            elif (
                host.linear and host.kept == "private" and (private := self.memory.factors.present)
            ):
                self.memory.factors.reject(private.package)
                host.kept = None
            elif host.linear or newton is None or policy.gives_up(steps, renewals):
                return None
            if newton is None:
                return None
            if iteration.best is not start.x and min(iteration.sizes) <= T.far * iteration.sizes[0]:
                start = replace(start, x=iteration.best)
            elif not is_old:  # The step did not seem to help, but Newton's method would go on.
                start = replace(start, x=newton)
            start, is_old = replace(start, residual=None, correction=None, guide=None), False

    def _renew(self, start: Candidate) -> Candidate:
        renew(self.host, self.policy, start.x)
        if self.host.linear:
            x, exact = cast(KspHost, self.host).solve_by_factors()
            return Candidate(x, "factorisation", error=0.0 if exact else np.inf)
        return replace(start, correction=None, guide=None)

    def _run(
        self, call: Call, start: Candidate, iteration: Anderson, *, fresh: bool
    ) -> tuple[Candidate | None, np.ndarray | None]:
        """The answer, if these factors get there; and the first step's end, unless all is lost."""
        first = start.x
        while True:
            if (answer := self._finished(call, start, iteration)) is not None:
                return answer, None
            if iteration.estimate == np.inf:
                lost = iteration.steps <= fresh and not self.host.linear
                return None, None if lost else first
            if self._has_jumped(call, iteration.x):
                return None, None if fresh or not iteration.steps else first
            far = iteration.steps == 1 and min(iteration.sizes) > T.far and not self.host.linear
            if far and iteration.rate > T.stagnation and call.on_path:
                return None, first
            needed = iteration.steps_to(self._aim(call, start, iteration))
            guided = self._is_guided(call, start, iteration)
            if self.policy.prefers_renewal(iteration.steps, needed, iteration.rate, guided=guided):
                error = T.safety_factor * iteration.estimate
                if guided and 0 < error <= (call.tolerance or 0):  # A mode is not worth a Jacobian.
                    return Candidate(iteration.x, self.name, error), None
                return None, first
            iteration.step()
            first = iteration.x if iteration.steps == 1 else first

    def _is_guided(self, call: Call, start: Candidate, iteration: Anderson) -> bool:
        """Whether a projected Jacobian makes the estimate good without a fall of the residual."""
        if start.guide is None or not call.familiar or (model := self.memory.model) is None:
            return False
        return model.calibration.is_usual(iteration.stiffness)

    def _has_jumped(self, call: Call, x: np.ndarray) -> bool:
        if self.host.linear or not (call.continues and call.on_path and self.memory.steps):
            return False
        return self.fields.norm(x - call.state) > 2 * T.jump * max(self.memory.steps) > 0

    def _aim(self, call: Call, start: Candidate, iteration: Anderson) -> float:
        """The estimate to reach. Where the reduced model fell short, the answer is to teach it."""
        if call.tolerance is None:
            return self.host.accuracy * T.beyond_last_step ** (1 + 2 * self.host.linear)
        model = self.memory.model if call.learns else None
        lacks_mode = model is not None and model.novelty > model.goal / T.sharper
        teaches = call.audits or (lacks_mode and (start.guide is None or iteration.steps > 1))
        teaches |= bool(model and start.kind and not model.calibration.knows(start.kind))
        teaches |= T.gross_miss * call.tolerance < start.estimate < np.inf
        return call.tolerance / (T.sharper if teaches else 1) / T.safety_factor

    def _finished(self, call: Call, start: Candidate, iteration: Anderson) -> Candidate | None:
        if not np.isfinite(iteration.residual_norm):
            return None
        host, x, residual = self.host, iteration.x, iteration.residual
        is_near = iteration.steps > 0 and isinstance(host, KspHost) and host.has_near_factors
        if is_near and host.passes_test(x, residual, call.state, 0.0):
            return Candidate(x, self.name, 0.0, residual=residual)
        if iteration.steps == 1 and iteration.estimate < np.inf:
            self._contraction = max(iteration.rate, _LEAST_CONTRACTION)
        if call.tolerance is None:
            exact = self._is_damped(start, iteration.steps) and self._is_exact(call, iteration)
            exact = exact and self._hides_less(iteration, host.accuracy)
            return Candidate(x, self.name, 0.0, residual=residual) if exact else None
        estimate, aim = iteration.estimate, self._aim(call, start, iteration)
        if estimate <= aim and self._hides_less(iteration, aim):
            # A callback of the program's own has to see the answer, which costs a residual.
            corrects = host.linear or host.equations is not None
            damped = self._is_damped(start, iteration.steps + corrects)
            guided = self._is_guided(call, start, iteration)
            fall = 0.0 if guided or not damped else self._fall(call, iteration)
            if damped and fall <= T.safety_factor * aim:
                error = max(T.safety_factor * estimate, fall, 1e-300)
                if corrects and not guided:
                    return Candidate(x + iteration.correction, self.name, error)
                return Candidate(x, self.name, error, residual=residual)
        # A component that is only noise meets no tolerance.
        stagnates = iteration.rate > T.stagnation and iteration.steps > 1
        if stagnates and self._is_exact(call, iteration):
            return Candidate(x, self.name, 0.0, residual=residual)
        return None

    def _hides_less(self, iteration: Anderson, error: float) -> bool:
        if iteration.hidden_error <= error:
            return True
        rounding = self.fields.rounding(self.host.kept_matrix, iteration.x)
        return iteration.residual_norm <= T.noisy_correction * np.linalg.norm(rounding)

    def _is_damped(self, start: Candidate, corrections: int) -> bool:
        """Whether a small disturbance, which no norm hears, would grow as in the plain program."""
        shrunk = start.noise_gain * self._contraction**corrections
        return corrections >= T.damping_steps or (corrections > 0 and shrunk <= T.damped)

    def _is_exact(self, call: Call, iteration: Anderson) -> bool:
        host, x, residual = self.host, iteration.x, iteration.residual
        if not iteration.has_correction and iteration.steps > 1:
            # The error that the rate so far foretells, which may save the last substitution.
            foretold = iteration.softening * iteration.sizes[-1] * min(iteration.rate, 1)
            if foretold <= host.accuracy and host.passes_test(x, residual, call.state, np.inf):
                return True
        estimate = iteration.estimate
        if estimate > host.accuracy and (iteration.steps < 2 or iteration.rate < T.stagnation):
            return False
        step = self.fields.norm(iteration.correction)
        if not host.passes_test(x, residual, call.state, iteration.softening * step):
            return False
        return estimate <= host.accuracy or self._is_noise(iteration)

    def _is_noise(self, iteration: Anderson) -> bool:
        """Whether rounding explains the residual, and its correction too.

        The first alone would miss every row beside a penalty of 1e14.
        """
        host, fields = self.host, self.fields
        if not host.is_at_rounding(iteration.x, iteration.residual):
            return False
        noise = host.substitute(fields.rounding_errors(host.kept_matrix, iteration.x))
        allowed = np.maximum(
            T.noisy_correction * fields.norms(noise), host.accuracy * iteration.scales
        )
        return bool((fields.norms(iteration.correction) <= allowed).all())

    def _fall(self, call: Call, iteration: Anderson) -> float:
        """The true residual over the first one. Old factors cannot hide that."""
        host, x, norm = self.host, iteration.x, self.fields.norm
        if host.linear:
            first = host.first_norm(call.reference, x)
        else:  # The state may be reset in each call, and so be farther off than the reference.
            first = host.first_norm(call.state, x)
            first *= min(1.0, norm(x - call.reference) / (norm(x - call.state) or 1))
        return iteration.residual_norm / first if first else np.inf
