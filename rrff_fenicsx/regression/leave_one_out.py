"""Leave-one-out residuals for every penalty, from one eigendecomposition."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import convolve1d

# Half decades, for kernels of unit height.
PENALTIES = 10.0 ** np.arange(-12, 4.1, 0.5)
_ROUNDING = 2e-14


@dataclass
class Spectrum:
    """A ridge problem in its eigenbasis, seen from the rows that are scored.

    For a kernel ``K = Q diag(values) Q'``, ``basis`` holds rows of Q and ``moments`` is ``Q' Y``.
    For features ``A' A = Q diag(values) Q'``, ``basis`` holds rows of ``A Q``, ``moments`` is
    ``Q' A' Y``, and ``targets`` holds the same rows of Y.
    """

    values: np.ndarray
    basis: np.ndarray
    moments: np.ndarray
    targets: np.ndarray | None = None

    def coefficients(self, penalties: np.ndarray | float) -> np.ndarray:
        """In the eigenbasis, for one penalty or one per output."""
        return self.moments * self._inverse(penalties)

    def residuals(self, penalties: np.ndarray | float) -> np.ndarray:
        """What each scored row would miss by, had it been left out."""
        inverse = self._inverse(penalties)
        fitted, leverage = self.basis @ (self.moments * inverse), self.basis**2 @ inverse
        if self.targets is None:
            return fitted / leverage
        return (self.targets - fitted) / np.maximum(1 - leverage, 1e-8)

    def losses(self, grid: np.ndarray) -> np.ndarray:
        """Squared errors ``(penalty, output)``, with gross outliers among the rows damped."""
        residuals = [self.residuals(penalty) ** 2 for penalty in grid]
        sizes = min((r.sum(axis=1) for r in residuals), key=lambda s: np.sqrt(s).sum())
        # These weights turn the mean square into the mean norm, which is the error measure.
        weights = 1 / np.sqrt(np.maximum(sizes, max(np.median(sizes), 1e-300)))
        return np.array([weights @ r for r in residuals]) / weights.mean()

    def _inverse(self, penalties: np.ndarray | float) -> np.ndarray:
        floor = _ROUNDING * self.values[-1]
        return 1 / (np.maximum(self.values, 0)[:, None] + np.maximum(penalties, floor))


def kernel_spectrum(
    gram: np.ndarray, Y: np.ndarray, scored: np.ndarray | slice
) -> tuple[Spectrum, np.ndarray]:
    """The spectrum of a lower-triangular ``gram``, and all of its eigenvectors."""
    values, vectors = np.linalg.eigh(gram)
    return Spectrum(values, vectors[scored], vectors.T @ Y), vectors


def best_penalties(losses: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """A penalty for each output mode.

    Neighbouring modes behave alike, so their curves are pooled. That keeps a mode from fitting its
    penalty to the noise of the estimate.
    """
    relative = np.log(np.maximum(losses, 1e-300))
    relative -= relative.min(axis=0)
    neighbours = convolve1d(np.minimum(relative, 0.3), np.ones(9), axis=1, mode="reflect")
    pooled = np.round(relative + 0.5 * neighbours, 7)
    # The largest of equally good penalties is the best conditioned.
    return grid[::-1][np.argmin(pooled[::-1], axis=0)]


def mean_norm(residuals: np.ndarray) -> float:
    return float(np.linalg.norm(residuals, axis=1).mean())
