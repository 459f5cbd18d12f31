"""Decides what is worth its time, so that a program is never much slower than without us."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Collection

from mpi4py import MPI

from rrff_fenicsx.acceleration.policy import costs
from rrff_fenicsx.acceleration.policy.costs import Costs
from rrff_fenicsx.acceleration.policy.renewal import RenewalSchedule
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T

_RECENT = 12
# What is assumed until they have been measured. The share is that of one step of the solver.
_STEPS_A_RENEWAL, _ITERATIONS, _RENEWAL_SHARE = 8, 4, 0.7


class StageAccount:
    """Compares the calls that use a stage with those that do not."""

    def __init__(self) -> None:
        self._without: deque[float] = deque(maxlen=_RECENT)
        self._balance = 0.0

    @property
    def is_open(self) -> bool:
        return not self._without or self._balance + T.trial_calls * self._usual >= 0

    @property
    def _usual(self) -> float:
        return sum(self._without) / len(self._without)

    def settle(self, seconds: float, *, used: bool) -> None:
        if not used:
            self._without.append(seconds)
        elif self._without:
            self._balance = min(self._balance + self._usual - seconds, T.most_credit * self._usual)
        if self._balance < 0:
            self._balance += T.retry_share * seconds


class Reserve:
    """What a whole program may still lose, on this rank's clock. ``age`` is its time so far."""

    def __init__(self, age: float = 0.0) -> None:
        self.last_call_ended, self.saved = costs.clock.now(), 0.0
        self.began = self.last_call_ended - age

    @property
    def seconds(self) -> float:
        return T.program_share * (costs.clock.now() - self.began + self.saved) + self.saved


class Policy:
    """All ranks hold the same numbers, and so decide alike.

    Args:
        reserve: Shared by the solvers of a program, if it is accelerated as a whole.
        insists: Whether to go on trying even if that loses time.

    Attributes:
        seconds: Those of all calls.
        saved: What the plain solver would have taken beyond that, by estimate.
        checking: The seconds of plain solves that only checked an answer.
        funds: Seconds set aside for work whose gain is not time, or comes later.
    """

    def __init__(self, reserve: Reserve | None = None, *, insists: bool = False) -> None:
        self._reserve, self._wish = reserve, math.inf  # The cost of factors that had to wait.
        self._investing = self._has_invested = self._had_chance = self._is_waking = False
        self.costs, self.renewal, self.insists = Costs(), RenewalSchedule(), insists
        self.accounts: dict[str, StageAccount] = {}
        self.funds = {"audit": 0.0, "regression": 0.0, "training": 0.0}
        self.calls, self.seconds, self.saved = 0, 0.0, 0.0
        self.checking = 0.0
        self._iterations: deque[float] = deque(maxlen=_RECENT)
        self._plain: deque[float] = deque(maxlen=_RECENT)
        self._first = self._credit = self._last_loss = self._cautious_gain = self._plain_total = 0.0
        self._since_plain, self._rests, self._overhead = 0, False, 0.0

    @property
    def plain_seconds(self) -> float:
        """What the user's own call usually takes."""
        return sum(self._plain) / len(self._plain) if self._plain else self._first

    @property
    def iterations(self) -> float:
        """The Jacobians that it usually takes."""
        return sum(self._iterations) / len(self._iterations) if self._iterations else _ITERATIONS

    @property
    def has_steps_to_spare(self) -> bool:
        return self.iterations >= 2 * T.spared_steps

    @property
    def is_cautious(self) -> bool:
        """Whether it rests, but goes on with the stages that follow the solver."""
        solvent = self._cautious_gain + max(self.balance, 0) >= 0
        return self._rests and self.has_steps_to_spare and solvent

    @property
    def balance(self) -> float:
        """The seconds that may still be lost."""
        ahead = max(T.promised_from * self.plain_seconds - self._plain_total, 0)
        return self._credit + T.loss_share * ahead

    @property
    def _at_risk(self) -> float:
        return T.least_attempt * self.plain_seconds

    @property
    def is_too_quick(self) -> bool:
        return bool(self._plain) and max(self._plain) < T.least_seconds and not self.insists

    @property
    def watches_plain_calls(self) -> bool:
        """Whether to learn from a call that is the user's own."""
        cheap = self._overhead <= T.cheap_learning * self.plain_seconds
        return not self.is_too_quick and (cheap or self._is_waking or not self._rests)

    def affords(self, seconds: float) -> bool:
        return self.insists or self.balance >= seconds

    def invests(self, seconds: float) -> bool:
        """Whether to risk these seconds on factors that would speed up every later call."""
        self._investing = self.costs.latest("reserve") >= seconds
        self._has_invested = self._investing or self.affords(seconds)
        self._wish = math.inf if self._has_invested else seconds
        return self._has_invested

    def why_plain(
        self, *, has_good_start: bool, matrix_repeats: bool, is_behind: bool
    ) -> str | None:
        """Why the next call should be the user's own, if it should.

        Args:
            has_good_start: Whether the stages can expect one.
            matrix_repeats: Whether the last two calls had the same matrix.
            is_behind: Whether the last call went unwatched.
        """
        if not self._plain:
            return "the first calls measure the solver"
        if self.insists:
            return None
        if self.is_too_quick:
            return f"a solve takes less than {1e3 * T.least_seconds:g} ms"
        if not self._is_waking:
            self._rests = self._should_rest(has_good_start, matrix_repeats)
        idle = self._rests and not self.is_cautious
        self._is_waking = is_behind and not idle
        if idle or self._is_waking:
            return "no method was faster than the solver"
        doubtful = T.doubtful_gain * self.costs.usual("call") > self.plain_seconds
        if doubtful and self._since_plain >= T.baseline_every:
            return "the solver's time is measured again"
        return None

    def _should_rest(self, has_good_start: bool, matrix_repeats: bool) -> bool:
        if self.costs.latest("reserve") >= self._wish:
            self._wish = math.inf
            return False
        if matrix_repeats and self.calls < T.plain_calls + T.safe_attempts:
            return False
        if self._rests:  # It waits until another attempt like the last can be paid for.
            needed = max(self._at_risk, self._last_loss)
        elif self._last_loss < 0:  # Whatever is owed, a method that wins pays it back soonest.
            return False
        else:
            needed = max(self._last_loss - self._at_risk, 0)
        if self.balance >= needed:
            return False
        promising = has_good_start or self._has_invested
        limit = max(self._last_loss - self._at_risk, 0) - T.overdraft * self.plain_seconds
        if promising and not self._had_chance and self.balance > limit:
            self._had_chance = True
            return False
        return True

    @property
    def dropped(self) -> list[str]:
        """The stages that do not pay at present, with ``"everything"`` if none does."""
        closed = [name for name, account in self.accounts.items() if not account.is_open]
        return closed + ["everything"] * (self._rests or self.is_too_quick)

    def allows(self, stage: str) -> bool:
        is_open, seconds = (
            self.accounts.setdefault(stage, StageAccount()).is_open,
            self.costs.usual(stage),
        )
        return is_open and (2 * seconds < self.plain_seconds or self.affords(2 * seconds))

    @property
    def renewal_seconds(self) -> float:
        return self.costs.usual("renewal", _RENEWAL_SHARE * self.plain_seconds / self.iterations)

    @property
    def step_seconds(self) -> float:
        """Of one residual and one solve with the kept factors."""
        guess = self.renewal_seconds / _STEPS_A_RENEWAL
        parts = self.costs.usual("residual") + self.costs.usual("substitution", guess)
        return parts + self.costs.usual("mixing")

    def prefers_renewal(
        self, steps_done: int, steps_needed: float, rate: float, *, guided: bool = False
    ) -> bool:
        """Whether new factors would finish a call sooner than those that took these steps."""
        if steps_done < T.settling_steps:
            return rate > T.divergence
        if steps_done >= T.most_steps:
            return True
        worth = self.renewal_seconds / self.step_seconds
        if guided and 2 * steps_done < worth:  # New factors would have to be projected too.
            return False
        return steps_needed > worth + T.settling_steps or (steps_done > worth and steps_needed > 2)

    def drift_is_hopeless(self, drift: float) -> bool:
        """Whether old factors would take longer than new ones, after such a change of matrix."""
        return drift ** (self.renewal_seconds / self.step_seconds) > T.hoped_for_gain

    def gives_up(self, steps: int, renewals: int) -> bool:
        """Whether one more Jacobian would put more time at risk than may be lost."""
        spent = steps * self.step_seconds + (renewals + 0.5) * self.renewal_seconds
        allowed = min(max(self.balance, 0) + self._at_risk, 3 * self.plain_seconds)
        return renewals >= min(T.most_renewals, self.iterations + 3) or (
            spent > allowed and not self.insists
        )

    @property
    def first_training_seconds(self) -> float:
        imports = self._reserve and not (
            self.costs.latest("training") or self.costs.latest("regression")
        )
        return T.first_training_seconds + (T.import_seconds if imports else 0.0)

    def spend(self, fund: str, seconds: float) -> bool:
        """Take these seconds from a fund, if it and the balance have them."""
        if self.funds[fund] < seconds or not self.affords(seconds):
            return False
        self.funds[fund] = 0.0
        return True

    def resume(self, plain_seconds: float, calls: int, seconds: float) -> None:
        """Go on from a saved accelerator."""
        self.calls, self.seconds = calls, seconds
        if plain_seconds:
            self._plain.append(plain_seconds)
            self.saved = calls * plain_seconds - seconds
            self._credit = min(max(self.saved, 0), T.most_credit * plain_seconds)

    def open_call(self) -> None:
        """A whole program's own work since its last solve adds to what may be lost."""
        if (reserve := self._reserve) is not None:
            since = reserve.last_call_ended if self.calls else reserve.began
            self.costs.note("own work", costs.clock.now() - since)
            self.costs.note("reserve", reserve.seconds)

    def close_call(
        self, comm: MPI.Comm, tried: Collection[str], iterations: int, avoidable: Collection[str]
    ) -> dict[str, float]:
        """Settle the accounts, and return the call's seconds by kind of work. Collective.

        Args:
            comm: The solver's.
            tried: The stages that ran.
            iterations: The Jacobians that the answer took: 1 for a linear problem, and 0 if the
                solver failed or had nothing to do, which says nothing of its usual cost.
            avoidable: The kinds of work that a better reduced model would have spared.
        """
        spent = self.costs.share(comm)
        # A call for which we took many Jacobians would have cost Newton's method as many.
        plain = spent.get("plain", self.plain_seconds * max(iterations / self.iterations, 1))
        self.calls, self._since_plain = self.calls + 1, self._since_plain + 1
        if self.calls < T.plain_calls:
            self._first = plain
        elif "plain" in spent and iterations:
            if self._since_plain > 1 and not tried and plain > T.doubtful_gain * self.plain_seconds:
                self._credit += plain - self.plain_seconds  # The call before was as hard as this.
            # The solver gets the hardest calls, so one that follows a failed attempt counts less.
            share = min(1.0, 2 * self.plain_seconds / (plain or 1)) if tried else 1.0
            self._plain.append(share * plain)
            self._iterations.append(share * iterations)
            self._since_plain = 0
        seconds = spent["call"] - spent.get("check", 0.0)
        self.checking += spent.get("check", 0.0)
        self.seconds, self.saved = self.seconds + seconds, self.saved + plain - seconds
        self._plain_total += plain
        if tried and not self._rests:
            self._last_loss = seconds - plain - self._has_invested * spent.get("renewal", 0.0)
        elif self._rests:
            gain = plain - seconds if tried else T.retry_share * plain / 2
            self._cautious_gain = min(self._cautious_gain + gain, self._at_risk)
        self._has_invested &= "renewal" in spent
        self._had_chance &= 2 * seconds > plain and self.balance < self._at_risk
        if "learning" in spent and not tried:
            self._overhead = seconds - plain
        earned = min(T.loss_share * spent.get("own work", 0.0), T.most_from_own_work * plain)
        earned += max(T.loss_share * plain - T.untimed_seconds, T.loss_share * plain / 4)
        self._credit += earned + plain - seconds
        self._credit = min(self._credit, T.most_credit * self.plain_seconds)
        if self._reserve is not None:
            self._reserve.saved += plain - seconds
            self._reserve.last_call_ended = costs.clock.now()
        if self._investing:  # It is paid from the reserve, and must not stop its own use.
            self._credit += max(self._at_risk - self.balance, 0)
            self._investing = False
        answering = seconds - spent.get("learning", 0.0)
        for name, account in self.accounts.items():
            account.settle(answering, used=name in tried)
        self.funds["audit"] += T.audit_share * seconds
        self.funds["regression"] += T.regression_share * seconds
        self.funds["training"] += sum(spent.get(work, 0.0) for work in avoidable)
        return spent
