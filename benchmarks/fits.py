"""Fit times beside NumPy and scikit-learn, on all cores."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.linalg
from sklearn.kernel_approximation import RBFSampler
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import rrff_fenicsx as rf
from benchmarks.measuring import paper_data, peak_memory, timed
from rrff_fenicsx.reproduction.data import arrays


def published_algorithm(
    X: np.ndarray, Y: np.ndarray, N: int, sigma: float, alpha: float
) -> Callable:
    rng = np.random.default_rng(0)
    W, b = sigma * rng.standard_normal((X.shape[1], N)), rng.uniform(0, 2 * np.pi, N)
    A, norms = np.sqrt(2 / N) * np.cos(X @ W + b), np.linalg.norm(W, axis=0)
    system = A.T @ A
    system[np.diag_indices(N)] += alpha * (norms / norms.max()) ** 2
    C = scipy.linalg.solve(system, A.T @ Y)
    return lambda new: np.sqrt(2 / N) * np.cos(new @ W + b) @ C


def compare(
    fits: dict[str, Callable[[], Callable]], X: np.ndarray, Y: np.ndarray
) -> Iterator[dict]:
    """Each fit returns its predictor. Ratios are to the first."""
    first = None
    for name, fit in fits.items():
        seconds, predict = timed(fit, repeats=5 if first is None else 3)
        first = first or seconds
        error = 100 * rf.relative_error(predict(X), Y)
        yield {"method": name, "seconds": seconds, "ratio": seconds / first, "error_%": error}


def darcy_rrff() -> Iterator[dict]:
    (X, Y), test = map(arrays, paper_data("darcy"))
    N, sigma, alpha = 10_000, 2e-5**0.5, 0.1
    peer = make_pipeline(
        RBFSampler(gamma=sigma**2 / 2, n_components=N, random_state=0), Ridge(alpha)
    )
    fits = {
        "RRFF": lambda: rf.RRFF(N, sigma, alpha).fit(X, Y).predict,
        "plain NumPy": lambda: published_algorithm(X, Y, N, sigma, alpha),
        "RBFSampler + Ridge": lambda: peer.fit(X, Y).predict,
    }
    yield from compare(fits, *test)


def large_rrff() -> Iterator[dict]:
    (X, Y), (X_test, Y_test) = map(arrays, paper_data("navier-stokes"))
    (M, n), N, m = X.shape, 15_000, Y.shape[1]
    rates = {}
    for dtype in (np.float32, np.float64):
        A = np.random.default_rng(0).random((3000, 3000), dtype)
        rates[dtype] = 2 * 3000**3 / timed(lambda: A @ A)[0]  # noqa: B023
    with peak_memory() as memory:
        seconds, model = timed(lambda: rf.RRFF(N, sigma=0.5, alpha=0.1).fit(X, Y))
    # Features, Gram matrix and weights; then the factorisation and its solves.
    ideal = (2 * M * N * (n + m) + M**2 * N) / rates[model.dtype_]
    ideal += (M**3 / 3 + 2 * M**2 * m) / rates[np.float64]
    yield {
        "seconds": seconds,
        "seconds_at_gemm_rate": ideal,
        "ratio": seconds / ideal,
        "gigabytes_beyond_data": memory["peak"] - memory["before"],
        "features": model.dtype_.__name__,
        "error_%": 100 * rf.relative_error(model.predict(X_test), Y_test),
    }


def grid_search(X: np.ndarray, Y: np.ndarray) -> GridSearchCV:
    gammas = np.logspace(-4, 1, 6) / X.var(axis=0).sum()
    grid = {"alpha": np.logspace(-5, 0, 6), "gamma": gammas}
    return GridSearchCV(KernelRidge(kernel="rbf"), grid, cv=5).fit(X, Y)


def navier_stokes() -> Iterator[dict]:
    (X, Y), test = map(arrays, paper_data("navier-stokes"))
    # The peer is tuned beforehand, on a subsample, and that is not counted.
    peer = grid_search(X[:400], Y[:400, ::8]).best_estimator_
    fits = {
        "AutoRRFF": lambda: rf.AutoRRFF().fit(X, Y).predict,
        "KernelRidge": lambda: peer.fit(X, Y).predict,
    }
    yield from compare(fits, *test)


def darcy_tuning() -> Iterator[dict]:
    train, test = paper_data("darcy")
    (X, Y), (X_test, Y_test) = arrays(train), arrays(test)
    baseline, search = timed(lambda: grid_search(X, Y))
    error = 100 * rf.relative_error(search.predict(X_test), Y_test)
    yield {"method": "grid search", "seconds": baseline, "error_%": error}
    for local in (True, False):
        surrogate = rf.Surrogate(train.input_space, train.output_space, local_correction=local)
        seconds, _ = timed(lambda: surrogate.fit(train))  # noqa: B023
        predicted = [v.x.array for v in surrogate.predict(test.inputs)]
        yield {
            "method": f"Surrogate, local correction {'on' if local else 'off'}",
            "seconds": seconds,
            "ratio": seconds / baseline,
            "error_%": 100 * rf.relative_error(predicted, Y_test),
        }


def update() -> Iterator[dict]:
    train, test = paper_data("darcy", noise=0)
    surrogate = rf.Surrogate(train.input_space, train.output_space)
    steps = {
        "fit 700": lambda: surrogate.fit(train[:700]),
        "add 300": lambda: surrogate.update(train[700:]),
        "fit 1000": lambda: surrogate.fit(train),
    }
    for name, step in steps.items():
        seconds, _ = timed(step, repeats=1)
        yield {"step": name, "seconds": seconds, "error_%": 100 * surrogate.errors(test).mean()}
