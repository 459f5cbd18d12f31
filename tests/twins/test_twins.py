"""Whole programs, run plainly and accelerated, must give their authors the same plots."""

from functools import cache

import numpy as np
import pytest

from prices import use_prices
from twins import branches, conditions, patterns, promises, solids, steering
from twins.promises import Twin
from twins.ways import Plainly, Unedited, WithAccelerators

TWINS = {
    name: twin
    for module in (branches, conditions, patterns, solids, steering)
    for name, twin in vars(module).items()
    if isinstance(twin, Twin)
}
every_twin = pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.parallel] * TWINS[name].parallel) for name in TWINS],
)


@cache
def plain_plot(name):
    return Plainly().run(TWINS[name].program)


@every_twin
def test_the_plain_program_shows_its_phenomenon(name):
    assert plain_plot(name).keys() == TWINS[name].promises.keys()
    TWINS[name].shows(**plain_plot(name))


# The method that must answer 5% or more of each program's calls, so that a twin cannot pass by
# running plainly. Those that steer by Newton's count or by its failures keep to the solver.
METHODS = {
    "kept factors": [
        "pattern_by_linear_steps",
        "pattern_by_own_assembly",
        "new_conditions_at_each_step",
    ],
    "difference": ["optimiser_with_multigrid"],
    "solver": [name for name in TWINS if name.startswith("adaptive")]
    + ["snap_through", "hysteresis"],
}


@pytest.mark.parametrize(
    ("way", "tolerance"),
    [
        (Unedited, None),
        (WithAccelerators, 1e-3),
        pytest.param(Unedited, 1e-3, marks=pytest.mark.slow),
        pytest.param(WithAccelerators, None, marks=pytest.mark.slow),
    ],
)
@every_twin
def test_the_accelerated_program_gives_the_same_plot(monkeypatch, name, way, tolerance):
    use_prices(monkeypatch)
    plot = (accelerated := way(tolerance)).run(TWINS[name].program)
    broken = TWINS[name].broken_promises(plot, plain_plot(name), tolerance)
    assert not broken, "\n".join(broken)
    methods = accelerated.methods
    expected = [method for method, names in METHODS.items() if name in names]
    answered = methods[expected[0]] if expected else methods.total() - methods["solver"]
    assert answered >= methods.total() / 20, methods


@pytest.mark.parametrize(
    ("promise", "tolerance", "entries", "allowed", "too_much"),
    [
        (promises.each_answer, None, 1, 5e-7, 2e-6),
        (promises.each_answer, 1e-3, 5, 9e-3, 2e-2),
        (promises.each_answer, 1e-3, 6, 9e-4, 2e-3),
        (promises.whole_run, None, 1, 5e-7, 2e-6),
        (promises.whole_run, 1e-3, 100, 9e-3, 2e-2),
        (promises.whole_run, 1e-3, 1, 0, np.nan),
        (promises.same_steps, None, 1, 0.09, 0.11),
        (promises.without_tolerance(promises.same), None, 1, 0, 1e-12),
    ],
)
def test_a_promise_can_be_broken(promise, tolerance, entries, allowed, too_much):
    plain, fast = np.ones((100, 3)), np.ones((100, 3))
    fast[:entries] = 1 + allowed
    promise(fast, plain, tolerance)
    fast[:entries] = 1 + too_much
    with pytest.raises(AssertionError):
        promise(fast, plain, tolerance)
