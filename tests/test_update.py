"""After ``update`` a model is as honest as after ``fit``, or it has refused."""

import copy

import numpy as np
import pytest
from dolfinx import fem

import rrff_fenicsx as rf
from maps import distance, square, wave
from rrff_fenicsx.fem.transfer.interpolation import interpolate_callable

pytestmark = pytest.mark.filterwarnings("ignore::rrff_fenicsx.ExtrapolationWarning")
P = np.random.default_rng(0).random((160, 3))
QUICK = {"regressor": rf.AutoRRFF(metric_rounds=0, log_inputs=False), "local_correction": False}


@pytest.fixture(scope="module")
def V():
    return fem.functionspace(square(n=6), ("P", 1))


def front(V, p):
    def values(x):
        return (1 + p[2]) * np.tanh(12 * (x[0] + 0.3 * p[1] * x[1] - 0.2 - 0.6 * p[0]))

    return interpolate_callable(values, V)


def figures(model, inputs, outputs):
    """The mean error, and the share of errors within the 90% bound."""
    errors = model.errors(inputs, outputs)
    return errors.mean(), np.mean(errors <= [model.uncertainty(u).bound for u in inputs])


@pytest.fixture(scope="module")
def fronts(V):
    outputs = [front(V, p) for p in P]
    return rf.Surrogate(3, V, **QUICK).fit(P[:40], outputs[:40]), outputs


def test_a_blend_can_be_turned_off(V, fronts):
    blended, outputs = fronts
    regressor = copy.copy(blended.regressor).set_params(blend_kernels=False)
    model = rf.Surrogate(3, V, regressor, local_correction=False).fit(P[:40], outputs[:40])
    assert model.info.get("kernels", 1) == 1 < blended.info["kernels"]
    assert model.errors(P[100:], outputs[100:]).mean() < 0.1


@pytest.mark.parallel
def test_a_blend_is_kept_through_a_file(V, fronts, shared_tmp):
    model, outputs = fronts
    model.save(shared_tmp / "model.h5")
    loaded = rf.Surrogate.load(shared_tmp / "model.h5", 3, V)
    assert model.info["kernels"] > 1
    # A sample that it already has changes nothing, unless a part of the blend is lost.
    assert distance(loaded.update(P[:1], outputs[:1]).predict(P[99]), model.predict(P[99])) < 2e-3
    before = figures(model, P[100:], outputs[100:])
    after = figures(loaded.update(P[40:50], outputs[40:50]), P[100:], outputs[100:])
    assert after[0] < before[0]
    assert after[1] > before[1] - 0.1


@pytest.mark.slow
def test_error_figures_follow_samples_that_come_one_by_one(fronts):
    model, outputs = copy.deepcopy(fronts[0]), fronts[1]
    before = figures(model, P[100:], outputs[100:])
    for i in range(40, 75):
        model.update(P[i : i + 1], outputs[i : i + 1])
    error, covered = figures(model, P[100:], outputs[100:])
    assert error < 0.7 * before[0]
    assert covered > before[1] - 0.1
    assert 0.67 < error / model.info["held_out_error"] < 1.5


@pytest.mark.parallel
def test_a_number_that_starts_to_vary_is_learned(V):
    rows = P[:50].copy()
    rows[:20, 2] = 0.5
    outputs = [wave(V, 1 + a, b, 1 + c) for a, b, c in rows]
    model = rf.Surrogate(3, V, **QUICK).fit(rows[:20], outputs[:20])
    assert model.errors(rows[35:], outputs[35:]).mean() > 0.1
    error, covered = figures(model.update(rows[20:35], outputs[20:35]), rows[35:], outputs[35:])
    assert error < 0.01
    assert covered > 0.7


@pytest.mark.parallel
def test_samples_far_beyond_the_range_are_tuned_on(V):
    rows = np.vstack([0.2 * P[:20], P[20:30]])
    outputs = [front(V, p) for p in rows]
    updated = rf.Surrogate(3, V, **QUICK).fit(rows[:20], outputs[:20])
    whole = rf.Surrogate(3, V, **QUICK).fit(rows, outputs)
    updated.update(rows[20:], outputs[20:])
    assert distance(updated.predict(P[99]), whole.predict(P[99])) < 1e-4


def test_tuning_again_gives_the_model_of_all_samples(V):
    rows = [[10 ** (2 * a), "xy"[i % 2]] for i, a in enumerate(P[:24, 0])]
    outputs = [wave(V, np.log10(k), name == "x", 1 / k) for k, name in rows]
    updated = rf.Surrogate(2, V, local_correction=False).fit(rows[:12], outputs[:12])
    whole = rf.Surrogate(2, V, local_correction=False).fit(rows, outputs)
    assert updated.info["log_inputs"] == 1
    updated.update(rows[12:], outputs[12:])
    assert distance(updated.predict([7, "y"]), whole.predict([7, "y"])) < 1e-4


def load(V, weights):
    def values(x):
        return 3 + sum(w * np.cos((k + 1) * np.pi * x[0]) for k, w in enumerate(weights))

    return interpolate_callable(values, V)


def squared(u):
    result = u.copy()
    result.x.array[:] **= 2
    return result


@pytest.mark.parallel
@pytest.mark.parametrize("count", [1, 10])
def test_fields_that_vary_in_a_new_way_are_refused(V, count):
    old, new = [load(V, p[:2]) for p in P[:45]], [load(V, p) for p in P[50 : 50 + count]]
    model = rf.Surrogate(V, V, **QUICK).fit(old[:30], map(squared, old[:30]))
    with pytest.raises(rf.InputError, match="cannot hold these samples"):
        model.update(new, map(squared, new))
    assert model.update(old[30:], map(squared, old[30:])).info["samples"] == 45


def test_a_tiny_number_beside_a_field_that_starts_to_vary_is_refused(V):
    inputs = [[load(V, p[:2]), 1e-9] for p in P[:20]]
    model = rf.Surrogate([V, 1], V, **QUICK).fit(inputs, [squared(u) for u, _ in inputs])
    with pytest.warns(rf.ExtrapolationWarning), pytest.raises(rf.InputError, match="cannot hold"):
        model.predict([inputs[0][0], 2e-9])
        model.update([[inputs[0][0], 2e-9]], [inputs[0][0]])
