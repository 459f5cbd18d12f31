import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

import rrff_fenicsx as rf
from rrff_fenicsx.regression.reduction.pod import InnerProduct, decompose
from rrff_fenicsx.regression.tuning import tuned_model
from rrff_fenicsx.regression.tuning.kernel_fits import (
    solve_cholesky,
    solve_features,
    solve_spectral,
)
from rrff_fenicsx.regression.tuning.kernel_search import Settings


def ridge_map(count, seed):
    """20 inputs, of which two directions matter."""
    X = np.random.default_rng(seed).standard_normal((count, 20))
    a, b = X[:, :10].sum(axis=1) / 3, X[:, 10:].sum(axis=1) / 3
    return X, np.column_stack([3 + np.sin(a), np.tanh(a + b), a * b / 3])


def parametric(count, seed):
    X = np.random.default_rng(seed).random((count, 4))
    x = np.linspace(0, 1, 30)
    Y = np.exp(-X[:, :1] * x) * np.cos((2 + 3 * X[:, 1:2]) * x) + 0.05 * X[:, 2:3]
    return X * [1e-3, 1, 1e5, 7], Y


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("solver", ["spectral", "cholesky", "features"])
def test_closed_form_leave_one_out_equals_leaving_out(solver, size):
    (Z, Y), metric, settings = ridge_map(25, 0), np.eye(20) / 5, Settings(20, linear=1)
    groups = None if size == 1 else np.arange(25)[::-1] // size
    if solver == "features":
        options = {"n_features": 12, "n_held": 4, "seed": 0, "comm": None, "groups": groups}
        solution = solve_features(Z, Y, metric, settings, **options)[0]
        A = np.hstack([np.ones((25, 1)), Z / 5, solution.model.terms.values(Z / 5) / np.sqrt(6)])
        K = A @ A.T
    else:
        K = settings.gram(Z / 5)
        K = np.tril(K) + np.tril(K, -1).T
        solution = solve_cholesky(Z, Y, metric, settings, 0.1, 4, groups)
        if solver == "spectral":
            solution = solve_spectral(Z, Y, metric, settings, groups=groups)
    rest = slice(25 - size)
    for column, penalty in enumerate(solution.penalties):
        dual = np.linalg.solve(K[rest, rest] + penalty * np.eye(25 - size), Y[rest, column])
        missed = Y[-1, column] - K[-1, rest] @ dual
        assert solution.residuals[-1, column] == pytest.approx(missed, rel=1e-3)


@pytest.mark.parametrize(("M", "n"), [(40, 300), (300, 40), (2100, 1100)])
def test_decomposition_matches_the_weighted_svd(M, n):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((M, 40)) * 0.7 ** np.arange(40) @ rng.standard_normal((40, n))
    weights = rng.uniform(0.1, 1, n)
    modes, Z = decompose(X, X.mean(axis=0), InnerProduct(n, lambda rows: rows * weights), 12)
    values = np.linalg.svd((X - X.mean(axis=0)) * np.sqrt(weights), compute_uv=False)
    np.testing.assert_allclose(np.linalg.norm(Z, axis=0), values[:12], rtol=1e-6)
    np.testing.assert_allclose(modes * weights @ modes.T, np.eye(12), atol=1e-9)
    np.testing.assert_allclose(Z, (X - X.mean(axis=0)) * weights @ modes.T, atol=1e-8)


def test_a_linear_map_is_exact():
    X, A = ridge_map(90, 0)[0], np.random.default_rng(1).standard_normal((20, 30))
    assert (
        rf.relative_error(rf.AutoRRFF().fit(X[:80], X[:80] @ A + 2).predict(X[80:]), X[80:] @ A + 2)
        < 1e-5
    )


@pytest.mark.slow
def test_learning_the_frequency_law_finds_the_directions_that_matter():
    train, (X, Y) = ridge_map(300, 0), ridge_map(200, 1)
    plain, learned = (rf.AutoRRFF(metric_rounds=n).fit(*train) for n in (0, 4))
    assert rf.relative_error(learned.predict(X), Y) < 0.25 * rf.relative_error(plain.predict(X), Y)
    assert learned.choices_["metric_rounds"] > 0


def test_parameters_of_any_units_beat_radial_basis_functions():
    (X, Y), (X_new, Y_new) = parametric(60, 0), parametric(200, 1)
    scale = X.std(axis=0)
    peer = rf.relative_error(RBFInterpolator(X / scale, Y, kernel="quintic")(X_new / scale), Y_new)
    assert rf.relative_error(rf.AutoRRFF().fit(X, Y).predict(X_new), Y_new) < peer / 2


@pytest.mark.parametrize("make", [ridge_map, parametric])
def test_units_and_origin_do_not_matter(make):
    (X, Y), (X_new, _) = make(70, 0), make(20, 1)
    expected = rf.AutoRRFF().fit(X, Y).predict(X_new)
    for a, b in [(1e-6, 1e6), (1e6, 1e-6)]:
        model = rf.AutoRRFF().fit(a * (X + 5), b * (Y - 30))
        assert rf.relative_error(model.predict(a * (X_new + 5)) / b + 30, expected) < 1e-5


@pytest.mark.parametrize(("noise", "method"), [(0.3, "random features"), (0, "exact kernel")])
def test_many_samples_use_features_unless_the_kernel_is_better(noise, method, monkeypatch):
    monkeypatch.setattr(tuned_model, "SPECTRAL_LIMIT", 100)
    (X, Y), (X_new, Y_new) = parametric(300, 0), parametric(100, 1)
    model = rf.AutoRRFF(n_features=100 if noise else 16).fit(X, rf.add_noise(Y, noise))
    assert model.choices_["method"] == method
    assert rf.relative_error(model.predict(X_new), Y_new) < noise / 4 + 1e-3


@pytest.mark.parametrize("limit", [100, 2500])
def test_groups_tune_for_new_runs(limit, monkeypatch):
    monkeypatch.setattr(tuned_model, "SPECTRAL_LIMIT", limit)
    rng = np.random.default_rng(0)
    X = np.array([(t, a) for a in rng.random(14) for t in np.linspace(0, 1, 12)])
    Y = np.sin(np.outer(X[:, 0] + X[:, 1], np.linspace(1, 2, 20)))
    # An error that is common to a run looks like signal to its other steps.
    noisy = Y + 0.05 * rng.standard_normal((14, 20)).repeat(12, axis=0)
    grouped, plain = (
        rf.AutoRRFF(n_features=100, metric_rounds=0).fit(X[:144], noisy[:144], groups=groups)
        for groups in (np.arange(144) // 12, None)
    )
    errors = [rf.relative_error(model.predict(X[144:]), Y[144:]) for model in (grouped, plain)]
    assert errors[0] < 0.7 * errors[1]


def test_degenerate_data():
    X, Y = parametric(20, 0)
    np.testing.assert_array_equal(rf.AutoRRFF().fit(X, 0 * Y + 0.1).predict(X[:2]), 0.1)
    np.testing.assert_allclose(rf.AutoRRFF().fit(0 * X, Y).predict(X[:1])[0], Y.mean(axis=0))
    assert np.isfinite(rf.AutoRRFF().fit(X[:2], Y[:2]).predict(X)).all()
    unrelated = np.exp(np.outer(9 * X[:, 0] / X[:, 0].max(), np.linspace(1, 2, 16)))
    for seed in range(3):  # A scale may win its trial, though nothing can be learned on it.
        bits = np.random.default_rng(seed).integers(0, 2, (20, 3))
        assert np.isfinite(rf.AutoRRFF().fit(bits, unrelated).predict(bits)).all()
    with pytest.raises(rf.InputError, match="at least 2 samples"):
        rf.AutoRRFF().fit(X[:1], Y[:1])


def test_repeated_samples_do_not_mislead_the_tuning():
    (X, Y), (X_new, Y_new) = parametric(60, 0), parametric(100, 1)
    Y = rf.add_noise(Y, 0.1)
    once, twice = (rf.AutoRRFF().fit(np.tile(X, (n, 1)), np.tile(Y, (n, 1))) for n in (1, 2))
    errors = [rf.relative_error(model.predict(X_new), Y_new) for model in (once, twice)]
    assert errors[1] == pytest.approx(errors[0], rel=0.05)
