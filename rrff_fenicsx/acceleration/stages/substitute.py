"""A linear problem whose matrix has not changed needs no new factorisation."""

from __future__ import annotations

from rrff_fenicsx.acceleration.call import Call, Candidate
from rrff_fenicsx.acceleration.hosts.linear import KspHost
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T
from rrff_fenicsx.acceleration.stages.renewing import has_slow_factors, private_factors_pay, renew
from rrff_fenicsx.acceleration.stages.stage import Stage


class Substitute(Stage):
    """If a Krylov method or a slow package meets one matrix often, it is factorised anew."""

    name = "kept factors"
    host: KspHost

    def why_not(self, call: Call, best: Candidate | None) -> str | None:
        host = self.host
        if host.has_present_factors and host.has_exact_factors:
            return None
        if not host.matrix_repeats:
            return "the matrix has changed"
        if host.matrix_repeats < min(self.memory.krylov_answers / 2, 1 / T.incomplete_share):
            return "incomplete factors have not yet cost as much as complete ones"
        direct = host.package is not None
        return None if direct or private_factors_pay(host, self.policy) else "factors would not pay"

    def propose(self, call: Call, best: Candidate | None) -> Candidate | None:
        host = self.host
        usable = host.has_present_factors and host.has_exact_factors
        if not usable or has_slow_factors(host, self.policy):
            renew(host, self.policy, call.state)
        if not host.has_exact_factors:
            return None
        x, exact = host.solve_by_factors()
        return Candidate(x, self.name, error=0.0) if exact else Candidate(x, self.name)
