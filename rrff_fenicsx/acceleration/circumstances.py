"""Tells what kind of call this is: a step along a path, or one of many separate problems."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rrff_fenicsx.acceleration.call import Call
from rrff_fenicsx.acceleration.hosts.host import Host
from rrff_fenicsx.acceleration.hosts.nonlinear import NonlinearHost
from rrff_fenicsx.acceleration.memory.reduced_model import ReducedModel
from rrff_fenicsx.acceleration.policy.policy import Policy
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T


def describe(host: Host, policy: Policy, state: np.ndarray, tolerance: float | None) -> Call:
    """It also ends a path that the call leaves, and begins a reduced model. Collective."""
    memory, equations = host.memory, host.equations
    last, history = memory.last, memory.history
    continues = last is not None and not host.fields.norm(state - last.x)
    if last is not None and last.continued and not continues and not host.linear:
        history.restart()  # Another run, or a step that is taken again.
    feeds_back = _feeds_back(host)
    if isinstance(host, NonlinearHost):
        host.look_for_steering(is_time_step=feeds_back)
    follows = (continues or host.linear) and (history.is_path or not history.is_known)
    on_path = last is not None and (feeds_back or follows or history.is_smooth)
    tolerance = None if memory.findings.need_exact_answers else tolerance
    reference = last.x if last is not None and on_path and history.is_smooth else state
    call = Call(state, reference, tolerance, continues, on_path)
    memory.is_learning = equations is not None and not feeds_back and _suits_model(host, call)
    if equations is None or not (memory.is_learning and _affords_model(host, policy)):
        return call
    if memory.model is None:
        memory.model = ReducedModel(equations, reduced_goal(host, tolerance))
    familiar = memory.model.is_familiar(equations.inputs, equations.values, host.kept_values)
    audits = tolerance is not None and policy.spend("audit", policy.plain_seconds)
    return replace(call, learns=True, familiar=familiar, audits=audits)


def reduced_goal(host: Host, tolerance: float | None) -> float:
    """The error that reduced solutions should reach."""
    return tolerance or (T.krylov_start_goal if host.linear else T.start_goal)


def _affords_model(host: Host, policy: Policy) -> bool:
    """Otherwise what is left is kept for a linear problem's exact methods, which risk less."""
    if not host.linear or policy.affords(T.least_attempt * policy.plain_seconds):
        return True
    memory = host.memory
    return memory.has_sketch or (memory.has_promising_model and policy.affords_learning)


def _suits_model(host: Host, call: Call) -> bool:
    """Reduced answers could leave a path's branch, or lose what grows along it."""
    assert host.equations is not None
    on_known_path = call.on_path and host.memory.history.is_known
    if not host.linear:
        return not (on_known_path or host.memory.findings.several_solutions)
    if call.tolerance is None and host.package is not None:
        return False  # No start spares a direct solver its factorisation.
    return not (on_known_path and set(host.equations.inputs.varied_kinds) - {"constant"})


def _feeds_back(host: Host) -> bool:
    """Whether a Function that the forms read has become the last answer."""
    equations, last = host.equations, host.memory.last
    if equations is None or last is None or last.values is None:
        return False
    first = last.x[host.fields.blocks[0]]
    pairs = zip(equations.values, last.values, strict=True)
    equal = [np.array_equal(now[: len(first)], first) for now, old in pairs if now is not old]
    return bool(equal) and bool((host.fields.sum(1 - np.array(equal, int)) == 0).any())
