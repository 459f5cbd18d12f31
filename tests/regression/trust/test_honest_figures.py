"""Held-out errors and bounds against fresh samples, on maps that used to mislead them."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh
from scipy.optimize import least_squares, minimize

import rrff_fenicsx as rf
from rrff_fenicsx.regression.tuning.folds import apparent_runs, group_numbers

pytestmark = pytest.mark.filterwarnings("ignore::rrff_fenicsx.ExtrapolationWarning")


@pytest.fixture(scope="module")
def V():
    return fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 16, 16), ("P", 1))


def fields(V, formula, rows):
    x, y, _ = V.tabulate_dof_coordinates().T
    blank, functions = fem.Function(V), []
    for row in rows:
        functions.append(blank.copy())
        functions[-1].x.array[:] = formula(x, y, *row)
    return functions


def fit(V, formula, rows, **options):
    model = rf.Surrogate(rows.shape[1], V, local_correction=False)
    return model.fit(rows, fields(V, formula, rows), **options)


@pytest.mark.slow
def test_bounds_cover_a_moving_front(V):
    def front(x, y, start, slope):
        return 1 + np.tanh((y - 0.1 - start / 2 - 0.8 * slope * x) / 0.03)

    rng, covered, true, held_out = np.random.default_rng(0), [], [], []
    test = rng.random((120, 2))
    for _ in range(4):
        model = fit(V, front, rng.random((80, 2)))
        errors = model.errors(test, fields(V, front, test))
        covered.append(np.mean(errors <= [model.uncertainty(p).bound for p in test]))
        true.append(errors.mean())
        held_out.append(model.info["held_out_error"])
    assert 0.85 <= np.mean(covered) <= 0.97
    assert 0.7 < np.mean(true) / np.mean(held_out) < 1.25


@pytest.mark.parametrize("start", [0, 1e-14, 1e-7])
def test_a_series_from_rest_has_sound_figures(V, start):
    def warming(x, y, t, rate):
        return (1 - np.exp(-3 * rate * t)) * np.sin(3 * x) * (1 + t * y) + start * np.cos(
            9 * x * rate
        )

    rng = np.random.default_rng(0)
    train, test = (rng.uniform([0.05, 1], [1, 2], (n, 2)) for n in (60, 40))
    train[::6, 0] = test[::6, 0] = 0
    model = fit(V, warming, train)
    errors = model.errors(test, fields(V, warming, test))
    assert errors.max() < 1e-2
    assert 0.1 < errors.mean() / model.info["held_out_error"] < 5
    assert all(0 < model.uncertainty(p).bound < 1e-2 for p in ([0.5, 1.5], [0, 1.5]))


def test_default_finite_differences_find_the_optimum(V):
    def smooth(x, y, a, b, c):
        return 1 / (3 + a * x + b * y * y + np.sin(c * x * y))

    model = fit(V, smooth, np.random.default_rng(0).uniform(-1, 1, (100, 3)))
    truth = np.array([0.3, -0.5, 0.6])
    seen = model.predict(truth).x.array.real

    def misses(p):
        return model.predict(p).x.array.real - seen

    for step in np.eye(3):
        exact = model.jvp(truth, step).x.array.real
        assert rf.relative_error(misses(truth + 1e-8 * step) / 1e-8, exact) < 1e-3
    np.testing.assert_allclose(least_squares(misses, np.zeros(3)).x, truth, atol=1e-6)
    found = minimize(lambda p: 1e4 * misses(p) @ misses(p), np.zeros(3), method="L-BFGS-B")
    np.testing.assert_allclose(found.x, truth, atol=1e-4)


def test_runs_are_told_from_independent_samples():
    rng = np.random.default_rng(0)
    series = np.array([(t, *p) for p in rng.normal(size=(6, 2)) for t in np.linspace(0, 1, 15)])
    assert apparent_runs(series, True) == apparent_runs(rng.permutation(series), True) == 6
    assert apparent_runs(np.sin(series @ rng.normal(size=(3, 20)) / 2), False) == 6
    line = np.linspace(0, 1, 10)
    grid = np.array([(a, b) for a in line for b in line])
    categories = np.c_[np.tile(line, 4) + np.repeat([0, 0.01], 20), np.tile([0, 5], 20)]
    others = [grid, line[:, None], categories]
    others += [rng.normal(size=(n, d)) ** 3 for n in (10, 30, 100) for d in (1, 2, 9) * 10]
    assert not any(apparent_runs(Z, parameters) for Z in others for parameters in (True, False))


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([0, 1], "2 labels"),
        ("abc", "0 labels"),
        (["a"] * 3, "at least 2"),
        ([0, 1, np.nan], "NaN"),
        (np.eye(3), "one number or name"),
    ],
)
def test_bad_groups_are_refused(labels, message):
    with pytest.raises(rf.InputError, match=message):
        group_numbers(labels, 3)
