"""Between solves: settles the accounts, and trains what has earned it."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from rrff_fenicsx.acceleration.ledger import Ledger
from rrff_fenicsx.acceleration.model import Model

# The solves' worth of time that learning may lose once it makes headway, and once it is ripe.
_HEADWAY, _HEADWAY_ALLOWANCE, _RIPE_ALLOWANCE = 0.25, 15, 50
_SMALL_OVERHEAD = 0.35  # Of the solver's time. With more than this, no model could gain much.
_LEARNING_ALLOWANCE = 6
# Overhead counts _DOUBT times after so many solves without headway, or with a large overhead.
_FAIR_TRIAL, _SHORT_TRIAL, _DOUBT = 30, 5, 5
_PATIENCE = 3.0
_LEAST_SECONDS = 0.03  # What a first training is taken to cost, beside the solver's time.


class Upkeep:
    """Training runs once the solves that it might have spared have cost some times as much.

    So it never takes more than a fixed share of the time, however soon the user stops. Collective.
    """

    def __init__(self, model: Model, ledger: Ledger) -> None:
        self._model, self._ledger = model, ledger
        self._missed, self._overhead = 0.0, np.inf
        self._patience, self._gain_before = _PATIENCE, -np.inf
        self._training_seconds, self._regressing_seconds = 0.0, _LEAST_SECONDS
        self._has_warmed_up, self._trained_modes = False, 1

    @property
    def affords_learning(self) -> bool:
        ledger = self._ledger
        earned = ledger.projecting.gain + _LEARNING_ALLOWANCE * ledger.everything.usual
        return ledger.learning.balance + earned >= 0

    @property
    def _has_large_overhead(self) -> bool:
        return _SMALL_OVERHEAD * self._ledger.everything.usual < self._overhead < np.inf

    def close_call(
        self, began: float, solver_alone: float, *, projected: bool, missed: bool
    ) -> None:
        """The arguments after ``began`` are as in ``Call``."""
        ledger = self._ledger
        seconds = ledger.now() - began
        # The first solve pays for orderings and allocations, so its time says nothing.
        timed, self._has_warmed_up = self._has_warmed_up or ledger.everything.usual, True
        if not timed:
            return
        self._settle(seconds, solver_alone, projected=projected)
        if missed:
            self.grant_allowance()
            self._train_if_earned(seconds)
        if self._model.starts.wants_fit and ledger.regressing.balance >= self._regressing_seconds:
            self.regress()

    def _settle(self, seconds: float, solver_alone: float, *, projected: bool) -> None:
        model, ledger = self._model, self._ledger
        if solver_alone:
            ledger.everything.settle(solver_alone, used=False)
            self._overhead = min(self._overhead, seconds - solver_alone)
            stalled = len(model.importance) >= _FAIR_TRIAL and model.novelty > _HEADWAY
            tiny = len(model.importance) >= _SHORT_TRIAL and self._has_large_overhead
            ledger.everything.credit((solver_alone - seconds) * (_DOUBT if stalled or tiny else 1))
        else:
            ledger.everything.settle(seconds, used=bool(ledger.everything.usual))
        ledger.projecting.settle(seconds, used=projected)
        ledger.fund(seconds)

    def _train_if_earned(self, seconds_of_miss: float) -> None:
        model, ledger = self._model, self._ledger
        if not model.can_train:
            return
        self._missed += seconds_of_miss
        cost = _LEAST_SECONDS + ledger.everything.usual / 2
        if self._training_seconds:
            cost = self._training_seconds * max(len(model.basis) / self._trained_modes, 1)
        # Cells that have saved nothing make the wait much longer.
        paid = ledger.projecting.gain > self._gain_before
        if self._missed >= self._patience * (1 if paid else 4) * cost:
            self._patience = _PATIENCE if paid else 2 * self._patience
            self.train()

    def grant_allowance(self) -> None:
        """Let learning lose more time, the nearer it is to paying."""
        model, option = self._model, self._ledger.everything
        if model.novelty <= _HEADWAY and not self._has_large_overhead:
            option.allowance = _RIPE_ALLOWANCE if model.is_ripe else _HEADWAY_ALLOWANCE

    def train(self) -> None:
        ledger = self._ledger
        self._gain_before, began = ledger.projecting.gain, ledger.now()
        with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
            self._model.train()
        self._training_seconds, self._missed = ledger.now() - began, 0.0
        self._trained_modes = len(self._model.basis)
        ledger.learning.balance -= self._training_seconds

    def regress(self) -> None:
        began = self._ledger.now()
        if len(self._model.basis):
            self._model.fit_predictor()
        self._regressing_seconds = self._ledger.now() - began
        self._ledger.regressing.balance -= self._regressing_seconds
