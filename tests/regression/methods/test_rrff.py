import math

import numpy as np
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.gaussian_process.kernels import RBF, Matern
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import rrff_fenicsx as rf
from rrff_fenicsx.regression.methods import ridge

MODELS = [rf.RRFF(200, sigma=1, alpha=1e-4), rf.KernelRidge(sigma=1, alpha=1e-6), rf.AutoRRFF()]


def data(count, seed=0):
    X = np.random.default_rng(seed).uniform(1, 2, (count, 4))
    return X, np.column_stack([np.sin(X.sum(axis=1)), X[:, 0] * X[:, 1]])


def features(model, X):
    angles = X @ model.frequencies_.T
    if model.form == "text":
        return np.exp(1j * angles)
    return np.sqrt(2 / model.n_features) * np.cos(angles + model.phases_)


@pytest.mark.parametrize("form", ["table", "text"])
@pytest.mark.parametrize("nu", [math.inf, 2.5, 1])
@pytest.mark.parametrize(("M", "N"), [(30, 90), (90, 30)])
@pytest.mark.parametrize("blocked", [False, True])
def test_matches_dense_least_squares(form, nu, M, N, blocked, monkeypatch):
    if blocked:
        monkeypatch.setattr(ridge, "BLOCK_ENTRIES", 500)
        monkeypatch.setattr(ridge, "kept_bytes", lambda rows: 0)
    (X, Y), (X_new, _) = data(M), data(7, 1)
    model = rf.RRFF(N, 0.8, 0.05, nu, p=3, form=form, precision="double").fit(X, Y)
    norms = np.linalg.norm(model.frequencies_, axis=1)
    penalties = 0.05 * norms**3
    if form == "table":
        penalties = np.maximum(penalties / norms.max() ** 3, 1e-10)
    system = np.vstack([features(model, X), np.diag(np.sqrt(penalties))])
    weights = np.linalg.lstsq(system, np.vstack([Y, np.zeros((N, 2))]), rcond=None)[0]
    expected = (features(model, X_new) @ weights).real
    np.testing.assert_allclose(model.predict(X_new), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("form", ["table", "text"])
def test_zero_alpha_is_the_minimum_norm_fit(form):
    (X, Y), (X_new, _) = data(20), data(7, 1)
    model = rf.RRFF(200, sigma=4, alpha=0, form=form).fit(X, Y)
    expected = features(model, X_new) @ np.linalg.pinv(features(model, X)) @ Y
    np.testing.assert_allclose(model.predict(X_new), expected.real, atol=1e-6)


def test_single_precision_is_used_only_where_it_changes_nothing():
    X, Y = data(200)
    X += 1e5
    auto, double = (rf.RRFF(500, 1, precision=p).fit(X, Y) for p in ("auto", "double"))
    assert auto.dtype_ is np.float32
    assert rf.relative_error(auto.predict(X), double.predict(X)) < 1e-4
    assert rf.RRFF(500, 1, alpha=1e-8).fit(X, Y).dtype_ is np.float64
    assert rf.RRFF(500, 1, nu=0.5).fit(X, Y).dtype_ is np.float64


@pytest.mark.parametrize("nu", [0.7, 3])
def test_frequencies_follow_the_multivariate_t_law(nu):
    w = rf.RRFF(5000, sigma=0.3, nu=nu).fit(*data(5)).frequencies_ / 0.3
    assert stats.kstest(np.sum(w**2, axis=1) / 4, stats.f(4, nu).cdf).pvalue > 0.01


@pytest.mark.parametrize("nu", [0.5, 1, 2, 3, 5, 7, 8.4, math.inf])
@pytest.mark.parametrize("columns", [4, 20])
def test_kernel_ridge_matches_scikit_learn_s_kernel(nu, columns):
    (X, Y), (X_new, _) = data(40), data(7, 1)
    X, X_new = np.tile(X, columns // 4), np.tile(X_new, columns // 4)
    kernel = RBF(1 / 0.7) if math.isinf(nu) else Matern(1 / 0.7, nu=nu / 2)
    expected = kernel(X_new, X) @ np.linalg.solve(kernel(X) + 0.01 * np.eye(40), Y)
    predicted = rf.KernelRidge(0.7, 0.01, nu).fit(X, Y).predict(X_new)
    np.testing.assert_allclose(predicted, expected, atol=1e-6)


def test_features_approach_the_kernel():
    X, Y = data(30)
    exact = rf.KernelRidge(1, 0.1, 3).fit(X, Y).predict(X + 0.1)
    random = rf.RRFF(100_000, 1, 0.1, 3, p=0).fit(X, Y).predict(X + 0.1)
    assert rf.relative_error(random, exact) < 0.01


def test_published_error_on_advection(reference_data):
    d = np.load(reference_data / "advection2.npz")
    X, Y, X_test = (
        rf.add_noise(d[k], 0.05, i) for i, k in enumerate(["x_train", "y_train", "x_test"])
    )
    predicted = rf.RRFF(5000, sigma=0.2, alpha=0.01).fit(X, Y).predict(X_test)
    assert rf.relative_error(predicted, d["y_test"]) == pytest.approx(0.0448, abs=0.002)


@pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)
class TestEveryModel:
    def test_works_in_scikit_learn(self, model):
        X, Y = data(40)
        name = f"{type(model).__name__.lower()}__{'seed' if hasattr(model, 'seed') else 'nu'}"
        search = GridSearchCV(make_pipeline(StandardScaler(), clone(model)), {name: [5]}, cv=2)
        assert search.fit(X, Y[:, 1]).score(X, Y[:, 1]) > 0.99
        assert search.predict(X).shape == (40,)

    def test_complex_values(self, model):
        (X, Y), (X_new, Y_new) = data(80), data(9, 1)
        fitted = clone(model).fit(X.view(complex), Y.view(complex))
        assert rf.relative_error(fitted.predict(X_new.view(complex)), Y_new.view(complex)) < 0.02

    def test_bad_input(self, model):
        model, (X, Y) = clone(model), data(10)
        with pytest.raises(rf.NotFittedError):
            model.predict(X)
        with pytest.raises(rf.InputError, match="10 samples, but Y has 9"):
            model.fit(X, Y[:9])
        with pytest.raises(rf.InputError, match="empty"):
            model.fit(X[:0], Y[:0])
        with pytest.raises(rf.InputError, match="3 columns"):
            model.fit(X, Y).predict(X[:, :3])
        X[4, 1] = np.nan
        with pytest.raises(rf.InputError, match="Sample 4 of X"):
            model.fit(X, Y)

    def test_a_fit_beyond_memory_is_refused(self, model, monkeypatch):
        monkeypatch.setenv("RRFF_MEMORY_GB", "0.001")
        with pytest.raises(MemoryError, match=r"needs about .* GB"):
            clone(model).fit(*data(1000))


@pytest.mark.parametrize(
    "bad", [{"nu": 0}, {"sigma": -1}, {"alpha": np.nan}, {"n_features": 2.5}, {"form": "x"}]
)
def test_bad_parameters_are_named(bad):
    with pytest.raises(rf.InputError, match=next(iter(bad))):
        rf.RRFF(**bad).fit(*data(5))


def test_noise_has_exactly_its_level_and_leaves_the_data_alone():
    X, _ = data(6)
    noisy = rf.add_noise(X, 0.05)
    np.testing.assert_allclose(np.linalg.norm(noisy - X, axis=1), 0.05 * np.linalg.norm(X, axis=1))
    np.testing.assert_array_equal(X, data(6)[0])
    assert not np.allclose(noisy, rf.add_noise(X, 0.05, seed=1))


def test_relative_error():
    assert rf.relative_error([[3, 4.5], [0, 1.3]], [[3, 4], [0, 1]]) == pytest.approx(0.2)
    with pytest.raises(rf.InputError, match="sample 1 is zero"):
        rf.relative_error([[1], [1]], [[1], [0]])
    with pytest.raises(rf.InputError, match="shape"):
        rf.relative_error(np.ones((3, 1)), np.ones((3, 3)))
