"""Few samples of a few parameters, as in reduced-order modelling, beside SciPy and scikit-learn."""

import itertools
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.linalg import solve_banded
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

import rrff_fenicsx as rf

x = np.linspace(0, 1, 120)


def diffusion(k: np.ndarray, reaction: float = 0.0, load: np.ndarray | float = 1.0) -> np.ndarray:
    """Solves ``-(k u')' + reaction u = load`` with zero ends."""
    k = (k[1:] + k[:-1]) / 2 / x[1] ** 2
    bands = np.array([np.r_[0, -k[1:-1]], k[1:] + k[:-1] + reaction, np.r_[-k[1:-1], 0]])
    return solve_banded((1, 1), bands, load * np.ones(len(x) - 2))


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


def moduli(p: np.ndarray) -> np.ndarray:
    """A bar of four materials, whose moduli are uniform over two decades."""
    return diffusion(np.repeat(p, len(x) // len(p)))


def loads(p: np.ndarray) -> np.ndarray:
    """Three such materials, and two loads of either sign."""
    return diffusion(np.repeat(p[:3], len(x) // 3), load=p[3] + p[4] * np.cos(np.pi * x[1:-1]))


def decades(p: np.ndarray) -> np.ndarray:
    return 10 ** (-4 * p[0]) * np.sin((2 + 4 * p[1]) * x + p[2]) * np.exp(-p[0] * x)


def heated_wall(p: np.ndarray) -> np.ndarray:
    """A flux ``p[1]`` enters a cooled wall, whose middle layer has the conductivity ``p[0]``."""
    k = np.where(abs(x - 0.45) < 0.2, p[0], 1.0)
    return diffusion(k, 4.0, p[1] * np.exp(-20 * x[1:-1]))


def fin(p: np.ndarray) -> np.ndarray:
    """The temperature along a fin, from its conductivity, heat transfer coefficient and flux."""
    m = np.sqrt(p[1] / p[0])
    return p[2] / (p[0] * m) * np.cosh(m * (1 - x)) / np.sinh(m)


def convection(p: np.ndarray) -> np.ndarray:
    """A boundary layer, from a diffusivity and a velocity."""
    return np.exp(p[1] / p[0] * (x - 1)) * np.expm1(-p[1] / p[0] * x) / np.expm1(-p[1] / p[0])


PROBLEMS: dict[str, tuple[int, Callable[[np.ndarray], np.ndarray]]] = {
    "boundary layer": (1, layer),
    "moving front": (2, front),
    "kink": (3, kink),
    "oscillator": (4, oscillator),
    "thermal block": (6, thermal_block),
    "random medium": (12, random_medium),
    "moduli": (4, moduli),
    "moduli and loads": (5, loads),
    "norms over decades": (3, decades),
}
# Other parameters lie between 0 and 1. The peers get all on that interval.
PUBLIC = {"holed_poisson": (30, 90), "beam_shapes": (50, 200), "airfoil_transonic": (20, 60)}
RANGES = {"moduli": (0.1, 10), "moduli and loads": ([0.1] * 3 + [-1] * 2, [10] * 3 + [1] * 2)}
# Quantities over decades: how they are drawn, their lowest and highest values, and the solver.
DECADES = {
    "wall, flux of either sign": ("uniform", [0.1, -1], [10, 1], heated_wall),
    "wall": ("uniform", [0.1, 0.1], [10, 10], heated_wall),
    "wall, log-uniform": ("log-uniform", [0.1, 0.1], [10, 10], heated_wall),
    "fin": ("uniform", [0.1] * 3, [10] * 3, fin),
    "convection": ("log-uniform", [0.01, 0.3], [1, 3], convection),
    "moduli": ("uniform", [0.1] * 4, [10] * 4, moduli),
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


def compare(X: np.ndarray, Y: np.ndarray, count: int) -> dict:
    """Train on the first ``count`` samples, and test on the rest."""
    unit = (X - X.min(axis=0)) / np.ptp(X, axis=0)
    train = unit[:count], Y[:count]
    peers = {
        "thin plate": RBFInterpolator(*train),
        "cubic": RBFInterpolator(*train, kernel="cubic"),
        "Gaussian process": gaussian_process(*train),
    }
    errors = {key: rf.relative_error(f(unit[count:]), Y[count:]) for key, f in peers.items()}
    own = rf.relative_error(rf.AutoRRFF().fit(X[:count], Y[:count]).predict(X[count:]), Y[count:])
    sizes = {"parameters": X.shape[1], "samples": count}
    return sizes | {"AutoRRFF": own} | errors | {"over the best": own / min(errors.values())}


def run(seed: int = 1, counts: tuple[int, ...] = (50, 150, 500)) -> Iterator[dict]:
    for (name, (size, solve)), count in itertools.product(PROBLEMS.items(), counts):
        rng = np.random.default_rng([seed, size, count])
        X = rng.uniform(*RANGES.get(name, (0, 1)), (count + 300, size))
        yield {"problem": name} | compare(X, np.array([solve(p) for p in X]), count)


def beside_logarithms(X: np.ndarray, Y: np.ndarray, count: int) -> dict:
    """``AutoRRFF`` on the data as it is, and with logarithms that the user has taken."""
    Y = Y[:, Y.any(axis=0)]
    logs = np.where((X > 0).all(axis=0), np.log(abs(X)), X)

    def predicted(inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return rf.AutoRRFF().fit(inputs[:count], outputs[:count]).predict(inputs[count:])

    found = {"AutoRRFF": predicted(X, Y), "inputs by hand": predicted(logs, Y)}
    if (Y > 0).all():
        found["both by hand"] = np.exp(predicted(logs, np.log(Y)))
    errors = {key: rf.relative_error(own, Y[count:]) for key, own in found.items()}
    own, *by_hand = errors.values()
    return {"samples": count, "both by hand": None} | errors | {"over by hand": own / min(by_hand)}


def few(seed: int = 3, counts: tuple[int, ...] = (7, 20)) -> Iterator[dict]:
    """Whether the choice of scales is as good as the user's own, where samples are few."""
    for (name, (law, low, high, solve)), count in itertools.product(DECADES.items(), counts):
        unit = np.random.default_rng([seed, len(low), count]).random((count + 300, len(low)))
        low, high = np.array(low), np.array(high)
        X = low + unit * (high - low) if law == "uniform" else low * (high / low) ** unit
        yield {"problem": name} | beside_logarithms(X, np.array([solve(p) for p in X]), count)


def public(seed: int = 7) -> Iterator[dict]:
    """On the sets in the folder ``RRFF_REFERENCE_DATA``; see docs/method.md."""
    folder = Path(os.environ["RRFF_REFERENCE_DATA"])
    for name, counts in PUBLIC.items():
        data = np.load(folder / f"{name}.npz")
        X, fields = data["parameters"], data["fields"]
        order = np.random.default_rng(seed).permutation(len(X))
        for count in counts:
            yield {"problem": name} | compare(X[order], fields.reshape(len(X), -1)[order], count)
