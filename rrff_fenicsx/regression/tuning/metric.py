"""The metric in which inputs are compared. Learning it is learning the frequency law."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from scipy.optimize import minimize

from rrff_fenicsx.regression.arrays.checks import blocks
from rrff_fenicsx.regression.methods.expansion import Expansion
from rrff_fenicsx.regression.methods.kernels import KernelTerms

_GRADIENT_POINTS = 1500
_GRADIENT_OUTPUTS = 16


@dataclass
class Frame:
    """Input directions ``axes`` ``(d, k)``, most important first.

    Along each, the data has the given variance, and the map the given strength.
    """

    axes: np.ndarray
    strengths: np.ndarray
    variances: np.ndarray

    def metric(self, rank: int, power: float) -> np.ndarray:
        """The leading axes, stretched by a power of their strength, giving unit total variance."""
        stretch = (self.strengths[:rank] / self.strengths.max()) ** power
        return self.axes[:, :rank] * (stretch / np.sqrt(stretch**2 @ self.variances[:rank]))


def plain_frame(Z: np.ndarray, stretch: np.ndarray | float = 1.0) -> Frame:
    variances = np.maximum(np.mean(Z**2, axis=0) * stretch**2, 1e-300)
    return Frame(np.eye(Z.shape[1]) * stretch, variances, variances)


def gradient_frame(model: Expansion, Z: np.ndarray, base: np.ndarray) -> Frame:
    """The principal axes of the model's mean ``J' J``, in the coordinates ``Z @ base``."""
    points = Z[:_GRADIENT_POINTS]
    n_outputs, rng = model.weights.shape[1], np.random.default_rng(0)
    outputs = np.arange(n_outputs)
    product = np.zeros((len(model.centre),) * 2)
    for block in blocks(len(points), 1, entries=128):
        # Random signs fold many outputs into few, and leave the mean of J' J unchanged.
        covectors = np.zeros((min(n_outputs, _GRADIENT_OUTPUTS), n_outputs))
        covectors[outputs % len(covectors), outputs] = rng.choice([-1, 1], n_outputs)
        gradients = model.gradients(points[block], covectors).reshape(-1, len(product))
        product += gradients.T @ gradients
    inverse = np.linalg.pinv(base)
    strengths, vectors = np.linalg.eigh(inverse @ product @ inverse.T)
    strengths = np.maximum(strengths, max(1e-10 * strengths[-1], 1e-300))
    vectors *= np.where(rng.standard_normal(len(vectors)) @ vectors < 0, -1, 1)
    axes = base @ vectors
    variances = np.maximum(np.mean((points[:, : len(base)] @ axes) ** 2, axis=0), 1e-300)
    order = np.argsort(-strengths * variances)
    return Frame(axes[:, order], strengths[order], variances[order])


def likeliest_scales(
    Z: np.ndarray, Y: np.ndarray, nu: float, ties: np.ndarray | None = None, budget: int = 60
) -> np.ndarray:
    """One inverse length a column of Z, by the marginal likelihood of a Gaussian process.

    Columns with the same number in ``ties`` share theirs. ``budget`` limits the evaluations.
    """
    ties = np.arange(Z.shape[1]) if ties is None else ties
    M, d = len(Z), int(ties.max()) + 1
    if not Y.any():
        return np.ones(len(ties))

    def objective(logs: np.ndarray) -> tuple[float, np.ndarray]:
        points, nugget = Z * np.exp(logs[ties]), np.exp(logs[d])
        terms = KernelTerms(points, nu)
        factor = np.linalg.cholesky(terms.values(points) + 1 + nugget * np.eye(M))
        inverse = la.lapack.dpotri(factor, lower=1)[0]
        inverse += np.tril(inverse, -1).T
        dual = inverse @ Y
        misfit = np.sum(la.solve_triangular(factor, Y, lower=True) ** 2)
        sensitivity = inverse - (M / misfit) * (dual @ dual.T)
        weighted = sensitivity * terms.slopes(points)
        by_scale = np.sum(points * (weighted @ points - weighted.sum(axis=1)[:, None] * points), 0)
        by_scale = np.bincount(ties, by_scale, d)
        value = M / 2 * np.log(misfit) + np.log(np.diag(factor)).sum()
        return value / M, np.append(by_scale, nugget * np.trace(sensitivity) / 2) / M

    start = np.append(np.full(d, np.log(0.5 / np.sqrt(d))), np.log(1e-4))
    bounds = [(-9, 4)] * d + [(np.log(1e-10), 2)]
    options = {"maxfun": budget, "ftol": 1e-5}
    logs = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    # A coarse lattice hides the optimiser's rounding, so that rescaled data gives the same model.
    return np.exp(np.round(logs[ties] * 8) / 8)
