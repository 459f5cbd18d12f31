"""Groups, calibration, failed solves, the H1 norm and ranges, as a ``Surrogate`` takes them."""

import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem

import rrff_fenicsx as rf
from maps import distance, fitted, norm, pairs, square, wave
from rrff_fenicsx.fem.transfer.interpolation import interpolate_callable

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def V():
    return fem.functionspace(square(), ("P", 1))


def test_steps_of_a_run_are_held_out_together(V):
    def steps(runs):
        rows = [[a, b, t] for a, b in runs for t in np.linspace(0, 1, 12)]
        return rows, [wave(V, a * (1 + t), b) for a, b, t in rows]

    runs = np.random.default_rng(0).uniform(0.5, 1.5, (18, 2))
    surrogate = rf.Surrogate(3, V, local_correction=False)
    with pytest.warns(UserWarning, match="steps of 8 runs"):
        surrogate.fit(*steps(runs[:8]))
    with warnings.catch_warnings(action="error"):
        surrogate.fit(*steps(runs[:8]), groups=(f"run {i // 12}" for i in range(96)))
    with warnings.catch_warnings(action="ignore"):
        true = surrogate.errors(*steps(runs[8:])).mean()
    assert true / 2 < surrogate.info["held_out_error"] < 2 * true


@pytest.mark.filterwarnings("ignore::rrff_fenicsx.ExtrapolationWarning")
def test_calibration_takes_the_figures_from_fresh_samples(V):
    def samples(count, seed):
        inputs, outputs = pairs(2, V, count, seed)
        return inputs, [{"u": v, "sum": u.sum()} for u, v in zip(inputs, outputs, strict=True)]

    surrogate = rf.Surrogate(2, {"u": V, "sum": 1}, rf.KernelRidge(0.3, 1e-5, 7))
    before = surrogate.fit(*samples(12, 0)).uncertainty([1, 1])
    after = surrogate.calibrate(*samples(19, 1)).uncertainty([1, 1])
    assert distance(after.prediction["u"], before.prediction["u"]) == 0
    for name, errors in surrogate.errors(*samples(19, 1)).items():
        assert surrogate.info["held_out_error"][name] == pytest.approx(errors.mean())
        assert before.bound[name] == np.inf > after.bound[name]


def test_inputs_near_failed_solves_warn(V, shared_tmp):
    rows = np.random.default_rng(0).uniform(0.5, 1.5, (40, 2))
    fails = np.linalg.norm(rows - 1, axis=1) < 0.25
    good, bad = (
        rf.Dataset(2, V, rows[which], [wave(V, *row) for row in rows[which]])
        for which in (~fails, fails)
    )
    rf.Dataset.from_sides(good.inputs, good.outputs, {}, bad.inputs).save(shared_tmp / "data.h5")
    data = rf.Dataset.load(shared_tmp / "data.h5")[1:]
    rf.Surrogate(2, V, rf.KernelRidge()).fit(data).save(shared_tmp / "model.h5")
    with pytest.warns(rf.ExtrapolationWarning, match="1 of 2 inputs, first sample 1, .* failed"):
        rf.Surrogate.load(shared_tmp / "model.h5").predict([rows[~fails][1], [1, 1]])


@pytest.mark.complex
def test_errors_and_bounds_in_h1(V):
    def size(u):
        return np.hypot(norm(u, V.mesh), norm(ufl.grad(u), V.mesh))

    surrogate, (inputs, outputs) = fitted(2, V, 60), pairs(2, V, 20, seed=1)
    errors = surrogate.errors(inputs, outputs, norm="H1")
    expected = size(surrogate.predict(inputs[0]) - outputs[0]) / size(outputs[0])
    assert errors[0] == pytest.approx(expected, rel=1e-4)
    bounds = [surrogate.uncertainty(u, norm="H1").bound for u in inputs]
    assert np.mean(errors <= bounds) >= 0.7
    assert surrogate.uncertainty(inputs[0]).bound < bounds[0] < 0.01
    with pytest.raises(rf.InputError, match="'L2' or 'H1'"):
        surrogate.errors(inputs, outputs, norm="H2")


def test_predictions_stay_in_their_range(V, shared_tmp, comm):
    def front(a, b):
        return interpolate_callable(
            lambda x: 0.5 + 0.5 * np.tanh(4 - 20 * np.hypot(x[0] - a, x[1] - b)), V
        )

    rows, sides = np.random.default_rng(0).uniform(0.2, 0.8, (50, 2)), (2, {"c": V, "free": V})
    surrogate = rf.Surrogate(*sides, rf.KernelRidge(1, 1e-6), bounds={"c": (0, 1)})
    surrogate.fit(rows[:15], [{"c": front(*row), "free": front(*row)} for row in rows[:15]])
    surrogate.save(shared_tmp / "model.h5")
    loaded = rf.Surrogate.load(shared_tmp / "model.h5")
    with warnings.catch_warnings(action="ignore"):
        predicted = loaded.predict(rows[15:])
    held, free = (
        np.hstack(comm.allgather([v[name].x.array for v in predicted])) for name in ("c", "free")
    )
    assert free.min() < 0 <= held.min() < held.max() <= 1
    assert loaded.bounds == {"c": [0, 1]}
    RT = fem.functionspace(V.mesh, ("RT", 1))
    for side, bounds, message in [
        (sides[1], (0, 1), "one pair for each output"),
        (V, (1, 0), "low < high"),
        (RT, (0, None), "Lagrange or DG"),
    ]:
        with pytest.raises(rf.InputError, match=message):
            rf.Surrogate(2, side, bounds=bounds)
