"""Decides what is worth its time, so that a program is never much slower than without us."""

from __future__ import annotations

from collections import deque
from collections.abc import Collection

from mpi4py import MPI

from rrff_fenicsx.acceleration.policy import costs
from rrff_fenicsx.acceleration.policy.baseline import Baseline
from rrff_fenicsx.acceleration.policy.budget import Budget, Reserve
from rrff_fenicsx.acceleration.policy.costs import Costs
from rrff_fenicsx.acceleration.policy.renewal import RenewalSchedule
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS as T

_RECENT = 12
# What is assumed until they have been measured. The share is that of one step of the solver.
_STEPS_A_RENEWAL, _RENEWAL_SHARE = 8, 0.7


class StageAccount:
    """Compares the calls that use a stage with those that do not."""

    def __init__(self) -> None:
        self._without: deque[float] = deque(maxlen=_RECENT)
        self._balance = self._own_seconds = 0.0

    @property
    def is_open(self) -> bool:
        if not self._without:
            return True
        trial = T.trial_calls if self._own_seconds < self._usual else T.hopeless_trial_calls
        return self._balance + trial * self._usual >= 0

    @property
    def _usual(self) -> float:
        return sum(self._without) / len(self._without)

    def settle(self, seconds: float, own_seconds: float, *, used: bool) -> None:
        """A call took ``seconds``. The stage itself usually takes ``own_seconds``."""
        self._own_seconds = own_seconds
        if not used:
            self._without.append(seconds)
        elif self._without:
            self._balance = min(self._balance + self._usual - seconds, T.most_credit * self._usual)
        if self._balance < 0:
            self._balance += T.retry_share * seconds


class Policy:
    """All ranks hold the same numbers, and so decide alike.

    Args:
        reserve: Shared by the solvers of a program, if it is accelerated as a whole.
        insists: Whether to go on trying even if that loses time.

    Attributes:
        seconds: Those of all calls.
        saved: What the plain solver would have taken beyond that, by estimate.
        checking: The seconds of plain solves that only checked an answer.
        is_cautious: Whether it rests, but goes on with the stages that risk little.
        funds: Seconds set aside for work whose gain is not time, or comes later.
    """

    def __init__(self, reserve: Reserve | None = None, *, insists: bool = False) -> None:
        self._reserve, self._baseline = reserve, Baseline()
        self._budget = Budget(self._baseline)
        self.costs, self.renewal, self.insists = Costs(), RenewalSchedule(), insists
        self.accounts: dict[str, StageAccount] = {}
        self.funds = {"audit": 0.0, "regression": 0.0, "training": 0.0}
        self.calls, self.seconds, self.saved, self.checking = 0, 0.0, 0.0, 0.0
        self.is_cautious, self._is_waking, self._watching_seconds = False, False, 0.0

    @property
    def plain_seconds(self) -> float:
        """What the user's own call usually takes."""
        return self._baseline.seconds

    @property
    def has_steps_to_spare(self) -> bool:
        return self._baseline.iterations >= 2 * T.spared_steps

    @property
    def is_too_quick(self) -> bool:
        return self._baseline.is_too_quick and not self.insists

    def watches_plain_call(self, *, has_model: bool) -> bool:
        """Whether to learn from a call that is the user's own."""
        cheap = self._watching_seconds <= T.cheap_learning * self.plain_seconds
        wants = cheap or self._is_waking or not self._budget.rests
        return not self.is_too_quick and (wants or (has_model and self.affords_learning))

    @property
    def affords_learning(self) -> bool:
        """For a reduced model that is promising."""
        return self._budget.learning_balance >= 0

    def affords(self, seconds: float) -> bool:
        return self.insists or self._budget.balance >= seconds

    def invests(self, seconds: float) -> bool:
        """Whether to risk these seconds on factors that would speed up every later call."""
        return self._budget.invests(seconds) or self.insists

    def why_plain(
        self, *, has_good_start: bool, has_sketch: bool, matrix_repeats: bool, is_behind: bool
    ) -> str | None:
        """Why the next call should be the user's own, if it should.

        Args:
            has_good_start: Whether the stages can expect one.
            has_sketch: Whether a reduced model can answer, or fail, with no assembly.
            matrix_repeats: Whether the last two calls had the same matrix.
            is_behind: Whether the last call went unwatched.
        """
        if not self._baseline.is_known:
            return "the first calls measure the solver"
        if self.insists:
            return None
        if self.is_too_quick:
            return f"a solve takes less than {1e3 * T.least_seconds:g} ms"
        budget = self._budget
        if not self._is_waking:
            is_early = self.calls < T.plain_calls + T.safe_attempts
            is_safe = matrix_repeats and (is_early or budget.has_been_winning)
            budget.rests = not is_safe and budget.should_rest(has_good_start=has_good_start)
        shortens = self.has_steps_to_spare and budget.affords_caution
        self.is_cautious = budget.rests and (shortens or (has_sketch and self.affords_learning))
        idle = budget.rests and not self.is_cautious
        self._is_waking = is_behind and not idle
        if idle or self._is_waking:
            return "no method was faster than the solver"
        doubtful = T.doubtful_gain * self.costs.usual("call") > self.plain_seconds
        if doubtful and self._baseline.age >= T.baseline_every:
            return "the solver's time is measured again"
        return None

    @property
    def dropped(self) -> list[str]:
        """The stages that do not pay at present, with ``"everything"`` if none does."""
        closed = [name for name, account in self.accounts.items() if not account.is_open]
        return closed + ["everything"] * (self._budget.rests or self.is_too_quick)

    def allows(self, stage: str) -> bool:
        is_open = self.accounts.setdefault(stage, StageAccount()).is_open
        seconds = self.costs.usual(stage)
        return is_open and (2 * seconds < self.plain_seconds or self.affords(2 * seconds))

    def is_quicker(self, stage: str, rival: str, *, at_first: bool) -> bool:
        """Of two ways to the same answer. ``at_first`` holds until ``stage`` has been timed."""
        seconds = self.costs.mean(stage)
        return seconds < self.costs.usual(rival) if seconds else at_first

    @property
    def renewal_seconds(self) -> float:
        guess = _RENEWAL_SHARE * self.plain_seconds / self._baseline.iterations
        return self.costs.usual("renewal", guess)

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
        allowed = min(max(self._budget.balance, 0) + self._budget.at_risk, 3 * self.plain_seconds)
        too_many = renewals >= min(T.most_renewals, self._baseline.iterations + 3)
        return too_many or (spent > allowed and not self.insists)

    @property
    def krylov_seconds(self) -> float:
        return self.costs.usual("krylov") or self.plain_seconds / self._baseline.iterations

    @property
    def first_training_seconds(self) -> float:
        imports = self._reserve and not (
            self.costs.latest("training") or self.costs.latest("regression")
        )
        return T.first_training_seconds + (T.import_seconds if imports else 0.0)

    def spend(self, fund: str, seconds: float) -> bool:
        """Take these seconds from a fund, if it and the balance have them."""
        affords = self.insists or self._budget.learning_balance >= T.overrun * seconds
        if self.funds[fund] < seconds or not affords:
            return False
        self.funds[fund] = 0.0
        return True

    def resume(self, plain_seconds: float, calls: int, seconds: float) -> None:
        """Go on from a saved accelerator."""
        self.calls, self.seconds = calls, seconds
        if plain_seconds:
            self._baseline.assume(plain_seconds)
            self.saved = calls * plain_seconds - seconds
            self._budget.grant(max(self.saved, 0))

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
        spent, baseline = self.costs.share(comm), self._baseline
        plain = spent.get("plain", baseline.estimate(iterations))
        self.calls, baseline.age = self.calls + 1, baseline.age + 1
        surprise = 0.0
        if self.calls < T.plain_calls:
            baseline.first = plain
        elif "plain" in spent and iterations:
            if baseline.age > 1 and not tried and plain > T.doubtful_gain * baseline.seconds:
                surprise = plain - baseline.seconds  # The call before was as hard as this.
            baseline.observe(plain, iterations, after_attempt=bool(tried))
        seconds = spent["call"] - spent.get("check", 0.0)
        self.checking += spent.get("check", 0.0)
        self.seconds, self.saved = self.seconds + seconds, self.saved + plain - seconds
        self._budget.grant(surprise)
        self._budget.settle(seconds, plain, spent, tried=bool(tried))
        if "learning" in spent and not tried:
            self._watching_seconds = seconds - plain
        if self._reserve is not None:
            self._reserve.saved += plain - seconds
            self._reserve.last_call_ended = costs.clock.now()
        answering = seconds - spent.get("learning", 0.0)
        for name, account in self.accounts.items():
            account.settle(answering, self.costs.usual(name), used=name in tried)
        self.funds["audit"] += T.audit_share * seconds
        self.funds["regression"] += T.regression_share * seconds
        self.funds["training"] += sum(spent.get(work, 0.0) for work in avoidable)
        return spent
