"""Random Fourier features with Student's t frequencies."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np


@dataclass
class FourierTerms:
    """The functions ``cos(frequency . x + phase)``.

    Attributes:
        directions: Standard normal vectors ``(N, n)``. Single precision halves their memory.
        scales: ``(N,)``; frequency k is ``scales[k] * directions[k]``.
        phases: ``(N,)``.
    """

    directions: np.ndarray
    scales: np.ndarray
    phases: np.ndarray
    radial: ClassVar[bool] = False

    def __len__(self) -> int:
        return len(self.phases)

    def __getitem__(self, part: slice) -> "FourierTerms":
        return FourierTerms(self.directions[part], self.scales[part], self.phases[part])

    @property
    def anchors(self) -> np.ndarray:
        """The frequencies. Term k has gradient ``slopes[k] * anchors[k]``."""
        return self.scales[:, None] * self.directions

    def norms(self) -> np.ndarray:
        squares = np.einsum("ij,ij->i", self.directions, self.directions, dtype=float)
        return self.scales * np.sqrt(squares)

    def angles(
        self, X: np.ndarray, dtype: type | None = None, multiply: Callable = np.matmul
    ) -> np.ndarray:
        """``(M, N)``. Products are in the precision of ``X``, and the rest in ``dtype``."""
        products = multiply(X, self.directions.astype(X.dtype, copy=False).T)
        angles = products.astype(dtype or X.dtype, copy=False)
        angles *= self.scales.astype(angles.dtype)
        angles += self.phases.astype(angles.dtype)
        return angles

    def values(self, X: np.ndarray) -> np.ndarray:
        angles = self.angles(X)
        return np.cos(angles, out=angles)

    def slopes(self, X: np.ndarray) -> np.ndarray:
        return -np.sin(self.angles(X))


def draw_terms(
    n_features: int, n_inputs: int, sigma: float, nu: float, seed: int | None
) -> FourierTerms:
    """Draw multivariate Student's t frequencies of scale ``sigma``, and uniform phases."""
    rng = np.random.default_rng(seed)
    directions = rng.standard_normal((n_features, n_inputs), dtype=np.float32)
    phases = rng.uniform(0, 2 * np.pi, n_features)
    scales = np.full(n_features, float(sigma))
    if math.isfinite(nu):
        # For nu near 0 a chi-square draw can underflow to zero.
        scales *= np.sqrt(nu / np.maximum(rng.chisquare(nu, n_features), 1e-200))
    return FourierTerms(directions, scales, phases)
