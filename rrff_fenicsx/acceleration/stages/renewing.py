"""Chooses between the user's own factorisation and a private one."""

from __future__ import annotations

import numpy as np

from rrff_fenicsx.acceleration.hosts.host import Host
from rrff_fenicsx.acceleration.policy.policy import Policy

# A solve with the factors of the former takes two to four times as long as with the latter.
_SLOW, _QUICK = ("mumps", "superlu_dist"), ("cholmod", "petsc")


def renew(host: Host, policy: Policy, x: np.ndarray) -> None:
    """Collective."""
    host.renew(x, privately=private_factors_pay(host, policy))
    policy.renewal.renewed(policy.renewal_seconds)


def has_slow_factors(host: Host, policy: Policy) -> bool:
    """Whether the user's own factors are kept, and quicker ones can be paid for. Collective."""
    factors, package = host.memory.factors, host.package
    if host.kept != "own" or package is None or package.name not in _SLOW:
        return False
    if not host.operator.assembled or (host.matrix_is_used and not host.linear):
        return False
    seconds = factors.forecast(host.operator).factorisation
    quicker = factors.package is not None and factors.package.name in _QUICK
    return quicker and seconds < np.inf and policy.invests(seconds)


def private_factors_pay(host: Host, policy: Policy) -> bool:
    """They outlive a rebuilt solver, and are often quicker than the user's. Collective."""
    factors, package = host.memory.factors, host.package
    if host.matrix_is_used and not host.linear:
        return False
    if factors.ksp is not None:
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
