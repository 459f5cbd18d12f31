"""The conditioning of the random feature matrix, measured beside the paper's Theorem 3.1."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from numpy.typing import ArrayLike
from scipy.spatial.distance import pdist

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.parallel.memory import require_memory
from rrff_fenicsx.regression.arrays.checks import as_real, as_samples, blocks, require_number
from rrff_fenicsx.regression.methods.features import draw_terms
from rrff_fenicsx.regression.methods.kernels import matern
from rrff_fenicsx.regression.methods.ridge import gram_matrix


@dataclass(frozen=True)
class Conditioning:
    """Facts about ``A = exp(i w_k . x_j)`` for M samples and N features.

    Attributes:
        smallest_singular_value: The M-th of ``A / sqrt(N)``.
        largest_singular_value: The first of ``A / sqrt(N)``.
        deviation: The spectral norm of ``A A* / N - I``.
        bound: ``2 eta``. If both conditions hold, the deviation is below it with probability
            ``1 - delta``.
        separation: The least distance ``kappa`` between two samples.
        kernel_at_separation: ``k(kappa)``.
        well_separated: Whether ``k(kappa) <= eta / M``.
        features_required: ``6 M log(2 M / delta) / eta^2``; the constant 6 is for M >= 9.
        enough_features: Whether N is at least that.
    """

    smallest_singular_value: float
    largest_singular_value: float
    deviation: float
    bound: float
    separation: float
    kernel_at_separation: float
    well_separated: bool
    features_required: int
    enough_features: bool


def conditioning(
    X: ArrayLike,
    *,
    n_features: int,
    sigma: float,
    nu: float = math.inf,
    eta: float = 0.25,
    delta: float = 0.05,
    seed: int = 0,
) -> Conditioning:
    """Measure the feature matrix that ``RRFF(form="text")`` builds on the rows of ``X``."""
    X = as_real(as_samples(X, "X"))
    require_number("n_features", n_features, whole=True)
    require_number("sigma", sigma)
    require_number("nu", nu, infinite=True)
    M = len(X)
    if M < 2 or not (0 < eta < 1 and 0 < delta < 1):
        raise InputError("Conditioning needs two or more samples, and eta and delta in (0, 1).")
    require_memory(
        36 * M**2 + 4 * n_features * X.shape[1],
        f"The conditioning of {M} samples",
        "Use fewer samples or lower n_features.",
    )
    terms, centred = draw_terms(n_features, X.shape[1], sigma, nu, seed), X - X.mean(0, float)
    features = (np.exp(1j * terms[part].angles(centred)) for part in blocks(n_features, M))
    spectrum = la.eigvalsh(gram_matrix(features, M, np.complex128)) / n_features
    separation = float(pdist(centred).min())
    overlap = float(matern(np.array([(sigma * separation) ** 2]), nu)[0])
    required = math.ceil(6 * M * math.log(2 * M / delta) / eta**2)
    return Conditioning(
        smallest_singular_value=math.sqrt(max(spectrum[0], 0)),
        largest_singular_value=math.sqrt(spectrum[-1]),
        deviation=float(np.abs(spectrum - 1).max()),
        bound=2 * eta,
        separation=separation,
        kernel_at_separation=overlap,
        well_separated=overlap <= eta / M,
        features_required=required,
        enough_features=n_features >= required,
    )
