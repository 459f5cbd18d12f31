"""Chooses between the user's own factorisation and a private one."""

from __future__ import annotations

import numpy as np

from rrff_fenicsx.acceleration.call import Call
from rrff_fenicsx.acceleration.hosts.host import Host
from rrff_fenicsx.acceleration.hosts.linear import KspHost
from rrff_fenicsx.acceleration.policy.policy import Policy
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T

# A solve with the factors of the former takes two to four times as long as with the latter.
_SLOW, _QUICK = ("mumps", "superlu_dist"), ("cholmod", "petsc")


def renew(host: Host, policy: Policy, x: np.ndarray) -> None:
    """Collective."""
    for_long = _will_serve_long(host, policy)
    host.renew(x, privately=for_long or private_factors_pay(host, policy), for_long=for_long)
    policy.renewal.renewed(policy.renewal_seconds)


def needs_new_factors(host: Host, policy: Policy, call: Call) -> bool:
    """Whether the kept ones have aged, or the matrix has moved too far from theirs. Collective."""
    if isinstance(host, KspHost) and host.has_near_factors:
        return False
    if policy.renewal.is_due(on_path=call.on_path):
        return True
    needs_many_steps = call.tolerance is None and not host.memory.history.is_smooth
    return needs_many_steps and isinstance(host, KspHost) and policy.drift_is_hopeless(host.drift)


def has_slow_factors(host: Host, policy: Policy) -> bool:
    """Whether factors that solve sooner than the kept ones can be paid for. Collective."""
    factors, package = host.memory.factors, host.package
    if _will_serve_long(host, policy):
        return True
    if host.kept != "own" or package is None or package.name not in _SLOW:
        return False
    if not host.operator.assembled or (host.matrix_is_used and not host.linear):
        return False
    seconds = factors.forecast(host.operator).factorisation
    quicker = factors.package is not None and factors.package.name in _QUICK
    return quicker and seconds < np.inf and policy.invests(seconds)


def _will_serve_long(host: Host, policy: Policy) -> bool:
    """Whether the matrix has stood for so long that a slow factorisation with quick solves pays."""
    if host.matrix_repeats < T.solves_to_switch or not host.memory.factors.can_solve_sooner:
        return False
    if host.kept == "own" and (host.package is None or host.package.name == "petsc"):
        return False
    return policy.invests(T.solves_to_switch * policy.costs.usual("substitution") / 2)


def private_factors_pay(host: Host, policy: Policy) -> bool:
    """They outlive a rebuilt solver, and are often quicker than the user's. Collective."""
    factors, package = host.memory.factors, host.package
    if host.matrix_is_used and not host.linear:
        return False
    if factors.present is not None:
        return True
    if not host.operator.assembled:  # Nothing is known yet of a rebuilt problem's matrix.
        return host.ksp.getPC().getType() in ("lu", "cholesky")
    forecast = factors.forecast(host.operator)
    if forecast.factorisation == np.inf:
        return False
    if package is not None:
        extra = min(forecast.factorisation, policy.plain_seconds) / 2  # The ordering.
        return (host.is_rebuilt or factors.beat(package)) and policy.invests(extra)
    quicker = 2 * forecast.substitution < policy.krylov_seconds
    return quicker and policy.invests(forecast.factorisation)
