"""Costs for an accelerator's policy that come from a list, and not from a clock."""

import logging

from rrff_fenicsx.acceleration.policy import costs

# In plain solves, as for a large problem.
LARGE = {
    "plain": 1.0,
    "rough solve": 0.65,
    "renewal": 0.3,
    "assembly": 0.1,
    "krylov": 0.3,
    "residual": 0.01,
    "substitution": 0.01,
    "sampled cells": 0.02,
    "combined matrices": 0.005,
    "projected matrix": 0.02,
    "training": 0.3,
    "regression": 0.02,
    "learning": 0.002,
}


class PriceList(costs.Clock):
    def __init__(self, prices):
        self.prices, self.seconds = prices, 0.0

    def now(self):
        return self.seconds

    def charge(self, work):
        self.seconds += self.prices.get(work, 0.0)


class RaiseAgain(logging.Handler):
    def emit(self, record):
        if record.exc_info:
            raise record.exc_info[1]


def use_prices(monkeypatch, **changes):
    """Returns the list, whose ``seconds`` are those of all work so far.

    A stage that raises then fails the test, where a user would only lose that stage.
    """
    logger = logging.getLogger("rrff_fenicsx.acceleration")
    monkeypatch.setattr(logger, "handlers", [RaiseAgain()])
    monkeypatch.setattr(costs, "clock", clock := PriceList(LARGE | changes))
    return clock
