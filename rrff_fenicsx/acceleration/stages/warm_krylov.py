"""The user's own Krylov method, from the best start and with an old preconditioner."""

from __future__ import annotations

from rrff_fenicsx.acceleration.call import Call, Candidate
from rrff_fenicsx.acceleration.hosts.linear import KspHost
from rrff_fenicsx.acceleration.stages.stage import Stage


class WarmKrylov(Stage):
    name = "warm start"
    host: KspHost

    def why_not(self, call: Call, best: Candidate | None) -> str | None:
        if self.host.package is not None:
            return "the solver is direct"
        return "there is no start" if best is None else None

    def propose(self, call: Call, best: Candidate | None) -> Candidate | None:
        assert best is not None
        host, policy, schedule = self.host, self.policy, self.policy.renewal
        schedule.served(policy.costs.latest("krylov"))
        aged = not host.has_present_factors and (not call.on_path or schedule.is_due(on_path=True))
        if aged or host.kept != "own":
            host.renew(best.x, privately=False)
            schedule.renewed(policy.costs.usual("renewal"))
        report = host.solve_from(best.x, call.state)
        if not report.converged:
            return None
        x = host.x.array_r.copy()
        return Candidate(x, self.name, 0.0, residual=host.residual(x), iterations=report.iterations)
