"""Few samples of a few parameters, as in reduced-order modelling, beside SciPy and scikit-learn."""

import itertools
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.linalg import solve_banded
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

import rrff_fenicsx as rf

x = np.linspace(0, 1, 120)


def diffusion(k: np.ndarray, reaction: float = 0.0) -> np.ndarray:
    """Solves ``-(k u')' + reaction u = 1`` with zero ends."""
    k = (k[1:] + k[:-1]) / 2 / x[1] ** 2
    bands = np.array([np.r_[0, -k[1:-1]], k[1:] + k[:-1] + reaction, np.r_[-k[1:-1], 0]])
    return solve_banded((1, 1), bands, np.ones(len(x) - 2))


def layer(p: np.ndarray) -> np.ndarray:
    return np.expm1(x * 10 ** (2 * p[0])) / np.expm1(10 ** (2 * p[0]))


def front(p: np.ndarray) -> np.ndarray:
    return np.tanh((x - 0.2 - 0.6 * p[0]) / (0.03 + 0.1 * p[1]))


def oscillator(p: np.ndarray) -> np.ndarray:
    return (1 + p[0]) * np.exp(-3 * p[1] * x) * np.cos((6 + 10 * p[2]) * x + p[3] / 4)


def thermal_block(p: np.ndarray) -> np.ndarray:
    return diffusion(np.repeat(10 ** (2 * p - 1), len(x) // len(p)))


def random_medium(p: np.ndarray) -> np.ndarray:
    modes = np.arange(1, len(p) + 1)
    return diffusion(np.exp((4 * p - 2) / modes**1.5 @ np.cos(np.pi * np.outer(modes, x))), 5)


def kink(p: np.ndarray) -> np.ndarray:
    return np.maximum(x - p[0], 0) * (1 + p[1]) + abs(p[2] - 0.5) * np.sin(np.pi * x) + 0.2


PROBLEMS: dict[str, tuple[int, Callable[[np.ndarray], np.ndarray]]] = {
    "boundary layer": (1, layer),
    "moving front": (2, front),
    "kink": (3, kink),
    "oscillator": (4, oscillator),
    "thermal block": (6, thermal_block),
    "random medium": (12, random_medium),
}


def gaussian_process(X: np.ndarray, Y: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A length for each parameter, and the likelier of two kernels, on the POD coordinates."""
    mean, lengths = Y.mean(axis=0), (np.ones(X.shape[1]), (1e-2, 1e3))
    modes = np.linalg.svd(Y - mean, full_matrices=False)[2][:40]
    scale = np.std((Y - mean) @ modes.T)
    kernels = [
        ConstantKernel() * kernel + WhiteKernel(1e-5, (1e-12, 1))
        for kernel in (RBF(*lengths), Matern(*lengths, nu=2.5))
    ]
    with warnings.catch_warnings(action="ignore"):
        fits = [GaussianProcessRegressor(k).fit(X, (Y - mean) @ modes.T / scale) for k in kernels]
    best = max(fits, key=lambda fit: fit.log_marginal_likelihood_value_)
    return lambda new: mean + scale * best.predict(new) @ modes


def run(seed: int = 0, counts: tuple[int, ...] = (50, 150, 500)) -> Iterator[dict]:
    for (name, (size, solve)), count in itertools.product(PROBLEMS.items(), counts):
        X = np.random.default_rng([seed, size, count]).random((count + 300, size))
        Y = np.array([solve(p) for p in X])
        train = X[:count], Y[:count]
        models = {
            "AutoRRFF": rf.AutoRRFF().fit(*train).predict,
            "thin plate": RBFInterpolator(*train),
            "cubic": RBFInterpolator(*train, kernel="cubic"),
            "Gaussian process": gaussian_process(*train),
        }
        errors = {key: rf.relative_error(f(X[count:]), Y[count:]) for key, f in models.items()}
        yield {"problem": name, "parameters": size, "samples": count} | errors
