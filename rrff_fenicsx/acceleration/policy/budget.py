"""The time that may still be lost, and when to rest until there is more."""

from __future__ import annotations

import math
from collections import deque

from rrff_fenicsx.acceleration.policy import costs
from rrff_fenicsx.acceleration.policy.baseline import Baseline
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T


class Reserve:
    """What a whole program may still lose, on this rank's clock. ``age`` is its time so far."""

    def __init__(self, age: float = 0.0) -> None:
        self.last_call_ended, self.saved = costs.clock.now(), 0.0
        self.began = self.last_call_ended - age

    @property
    def seconds(self) -> float:
        return T.program_share * (costs.clock.now() - self.began + self.saved) + self.saved


class Budget:
    """Of one solver. It earns a share of the plain program's time, and all that is saved.

    Attributes:
        rests: Whether attempts have to wait.
        reserve: The seconds of the program's ``Reserve``, as all ranks last agreed on them.
    """

    def __init__(self, baseline: Baseline) -> None:
        self._baseline, self.rests, self.reserve = baseline, False, 0.0
        self._credit = self._plain_total = 0.0
        self._last_loss = 0.0  # Of the last attempt, without what is paid once. A gain is negative.
        self._wins: deque[bool] = deque(maxlen=T.safe_attempts)  # Of the latest attempts.
        self._cautious_gain = 0.0  # Of the attempts that were made while it rested.
        self._wish = math.inf  # The cost of factors that had to wait.
        self._invests = self._has_invested = False  # In this call, and in the one before.
        self._reserve_pays = self._had_chance = False

    @property
    def balance(self) -> float:
        ahead = max(T.promised_from * self._baseline.seconds - self._plain_total, 0)
        return self._credit + T.loss_share * ahead

    @property
    def learning_balance(self) -> float:
        """A reduced model can repay so much that it may take more of what the promise allows."""
        beyond = max(self._plain_total - T.promised_from * self._baseline.seconds, 0)
        return self.balance + T.learning_share * beyond

    @property
    def at_risk(self) -> float:
        """What any attempt may lose."""
        return T.least_attempt * self._baseline.seconds

    @property
    def affords_caution(self) -> bool:
        return self._cautious_gain + max(self.balance, 0) >= 0

    @property
    def has_been_winning(self) -> bool:
        """Whether all of the latest attempts but one gained time. The machine may have paused."""
        return sum(self._wins) >= T.safe_attempts - 1

    def grant(self, seconds: float) -> None:
        self._credit = min(self._credit + seconds, T.most_credit * self._baseline.seconds)

    def invests(self, seconds: float) -> bool:
        self._reserve_pays = self.reserve >= seconds
        self._invests = self._reserve_pays or self.balance >= seconds
        self._wish = math.inf if self._invests else seconds
        return self._invests

    def should_rest(self, *, has_good_start: bool) -> bool:
        if self.reserve >= self._wish:
            self._wish = math.inf
            return False
        unusual_loss = max(self._last_loss - self.at_risk, 0)
        if self.rests:  # It waits until another attempt like the last can be paid for.
            needed = self.at_risk + unusual_loss
        elif self._last_loss < 0:  # Whatever is owed, a method that wins pays it back soonest.
            return False
        else:
            needed = unusual_loss
        if self.balance >= needed:
            return False
        promising = (has_good_start or self._has_invested) and not self._had_chance
        overdraft = T.overdraft * self._baseline.seconds
        if promising and self.learning_balance + overdraft > unusual_loss:
            self._had_chance = True
            return False
        return True

    def settle(self, seconds: float, plain: float, spent: dict[str, float], *, tried: bool) -> None:
        """A call took ``seconds``, for which the solver would have needed ``plain``."""
        self._plain_total += plain
        self.reserve = spent.get("reserve", 0.0)
        if tried:
            self._wins.append(seconds < plain)
        if self.rests:
            gain = plain - seconds if tried else T.retry_share * plain / 2
            self._cautious_gain = min(self._cautious_gain + gain, self.at_risk)
        elif tried:
            once = ["training", "regression"] + ["renewal"] * self._invests
            self._last_loss = seconds - plain - sum(spent.get(work, 0.0) for work in once)
        else:
            self._last_loss = max(self._last_loss, 0.0)
        self._invests, self._has_invested = False, self._invests and "renewal" in spent
        self._had_chance &= 2 * seconds > plain and self.balance < self.at_risk
        earned = min(T.loss_share * spent.get("own work", 0.0), T.most_from_own_work * plain)
        earned += max(T.loss_share * plain - T.untimed_seconds, T.loss_share * plain / 4)
        self.grant(earned + plain - seconds)
        if self._reserve_pays:  # Then the cost of the factors must not stop their use.
            self._credit += max(self.at_risk - self.balance, 0)
            self._reserve_pays = False
