import logging

import numpy as np
import pytest

import live_problems as live
import rrff_fenicsx as rf
from prices import use_prices
from rrff_fenicsx.acceleration.policy.baseline import Baseline
from rrff_fenicsx.acceleration.policy.budget import Budget
from rrff_fenicsx.acceleration.policy.renewal import RenewalSchedule
from rrff_fenicsx.acceleration.stages.sampled_cells import SampledCells

DEAR = {"renewal": 0.6, "residual": 0.05, "substitution": 0.05, "assembly": 0.5, "krylov": 1.0}
DEAR |= {
    "rough solve": 1.0,
    "sampled cells": 0.9,
    "combined matrices": 0.9,
    "projected matrix": 0.9,
}


@pytest.mark.parametrize("tolerance", [None, 1e-3])
@pytest.mark.parametrize(
    "make",
    [
        pytest.param(live.blocks, marks=pytest.mark.parallel),
        live.blocks_by_multigrid,
        live.diffusion,
    ],
)
def test_where_nothing_pays_a_tenth_is_lost_at_most(monkeypatch, make, tolerance):
    clock, case = use_prices(monkeypatch, **DEAR), make()
    fast = rf.Accelerator(case.problem, tolerance)
    for calls, p in enumerate(np.random.default_rng(0).uniform(-1, 1, (60, 3)), 1):
        case.set(p)
        fast.solve()
        assert calls < 20 or clock.seconds <= 1.1 * calls
    assert fast.info["methods"]["solver"] > 20
    assert fast.info["methods"]["solver"] < 58 or clock.seconds > 60.5, "it must have tried"


def test_solves_that_are_too_quick_are_left_alone(monkeypatch):
    use_prices(monkeypatch, plain=1e-4, learning=0)
    case = live.blocks(n=3)
    case.set(np.zeros(3))
    fast = rf.Accelerator(case.problem)
    for _ in range(10):
        assert fast.solve().converged
    assert fast.info["methods"] == {"solver": 10}
    assert "everything" in fast.info["dropped"]


def test_a_stage_that_does_not_pay_is_dropped_and_the_log_says_so(monkeypatch, caplog):
    use_prices(monkeypatch, **{"sampled cells": 3.0})
    case, twin = live.diffusion(), live.diffusion()
    fast = rf.Accelerator(case.problem, 1e-3)
    with caplog.at_level(logging.DEBUG, "rrff_fenicsx.acceleration"):
        live.sweep(fast, case, twin, 40)
    assert "sampled cells" in fast.info["dropped"]
    assert "sampled cells is passed over: calls were quicker without it" in caplog.messages


@pytest.mark.parallel
def test_a_failure_while_learning_costs_only_that_stage(monkeypatch, caplog):
    use_prices(monkeypatch)
    monkeypatch.setattr(logging.getLogger("rrff_fenicsx.acceleration"), "handlers", [])
    monkeypatch.setattr(SampledCells, "train", lambda _: 1 / 0)
    case, twin = live.diffusion(), live.diffusion()
    fast = rf.Accelerator(case.problem, 1e-3)
    assert live.sweep(fast, case, twin, 30)[1].max() < 1e-3
    assert "sampled cells failed, and is passed over" in caplog.messages
    assert fast.info["methods"]["iteration"] > 20


def test_factors_are_renewed_when_a_call_costs_more_than_the_mean():
    schedule, due = RenewalSchedule(), []
    schedule.renewed(10)
    for seconds in (1, 2, 3, 4, 5, 6):
        schedule.served(seconds)
        due.append(schedule.is_due(on_path=True))
    assert due == [False] * 5 + [True]
    assert not schedule.is_due(on_path=False)


def test_factors_count_as_an_investment_only_in_the_call_that_asked_for_them():
    baseline = Baseline()
    baseline.assume(1.0)
    budget, rests = Budget(baseline), []
    assert budget.invests(0.5)
    for _ in range(3):
        budget.settle(3.2, 1.0, {"renewal": 3.0}, tried=True)
        rests.append(budget.should_rest(has_good_start=False))
    assert rests == [False, True, True]


def test_one_slow_call_does_not_end_the_gain_from_an_unchanged_matrix(monkeypatch):
    clock, case = use_prices(monkeypatch), live.blocks()
    case.set(np.zeros(3))
    fast = rf.Accelerator(case.problem)
    for call in range(20):
        clock.prices["substitution"] = 50 if call == 7 else 0.01
        fast.solve()
    assert fast.info["methods"] == {"solver": 2, "kept factors": 18}


@pytest.mark.parallel
def test_a_sweep_whose_exact_methods_lose_still_learns_its_reduced_model(monkeypatch):
    clock, case = use_prices(monkeypatch, iteration=1.5, learning=0.06), live.blocks()
    fast = rf.Accelerator(case.problem, 1e-3)
    for calls, p in enumerate(np.random.default_rng(0).uniform(-1, 1, (160, 3)), 1):
        case.set(p)
        fast.solve()
        assert calls < 20 or clock.seconds <= 1.1 * calls
    assert fast.info["methods"]["combined matrices"] > 40


def test_answers_given_while_resting_make_the_next_start(monkeypatch):
    clock, case = (
        use_prices(monkeypatch, renewal=1.2, substitution=0.3, learning=0.1),
        live.blocks(),
    )
    fast, first_attempts = rf.Accelerator(case.problem), []
    for step in range(120):
        case.set(np.array([1, -1, 0.5]) * step / 100)
        rested, before = "everything" in fast.info["dropped"], clock.seconds
        fast.solve()
        if rested and "everything" not in fast.info["dropped"]:
            first_attempts.append(
                (clock.seconds - before, len(fast._drivers[0].host.memory.history))
            )
    assert first_attempts[0] == (pytest.approx(1.1), 12)
