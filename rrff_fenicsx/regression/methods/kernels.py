"""The Matern kernel of order ``nu / 2``, which Student's t features approximate."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gammaln, kve

from rrff_fenicsx.regression.arrays.checks import blocks, row_blocks

# For odd nu the kernel is exp(-s) times a polynomial in s = sqrt(nu) r. Highest power first.
_POLYNOMIALS = {1: (1,), 3: (1, 1), 5: (1 / 3, 1, 1), 7: (1 / 15, 2 / 5, 1, 1)}


def matern(squares: np.ndarray, nu: float) -> np.ndarray:
    """The kernel at scaled squared distances ``(sigma r)^2``, which are overwritten."""
    if math.isinf(nu):
        squares *= -0.5
        return np.exp(squares, out=squares)
    squares *= nu
    s = np.sqrt(squares, out=squares)
    if nu not in _POLYNOMIALS:
        return _bessel_form(s, nu / 2)
    first, *rest = _POLYNOMIALS[int(nu)]
    values = np.full_like(s, first)
    for coefficient in rest:
        values *= s
        values += coefficient
    values *= np.exp(np.negative(s, out=s), out=s)
    return values


def matern_slope(squares: np.ndarray, nu: float) -> np.ndarray:
    """``-k'(r) / r`` at ``r^2 = squares``, which are overwritten. Zero at a cusp."""
    if math.isinf(nu):
        return matern(squares, nu)
    if nu > 2:
        squares *= nu / (nu - 2)
        return nu / (nu - 2) * matern(squares, nu - 2)
    s = np.sqrt(nu * squares)
    s[s < 1e-6] = 1e4
    if nu == 1:
        return np.exp(-s) / s
    order = nu / 2
    return nu * (s / 2) ** (order - 1) * kve(order - 1, s) * np.exp(-s - gammaln(order))


def _bessel_form(s: np.ndarray, order: float) -> np.ndarray:
    with np.errstate(all="ignore"):
        logarithm = order * np.log(s / 2) + np.log(2 * kve(order, s)) - s - gammaln(order)
        # The Bessel function overflows where s is far below the order: there the kernel is
        # Gaussian.
        near = np.exp(-(s**2) / (4 * max(order - 1, 1)))
    return np.where(np.isfinite(logarithm), np.exp(logarithm), near)


def squared_distances(X: np.ndarray, Y: np.ndarray, norms: np.ndarray | None = None) -> np.ndarray:
    """Between the rows of centred ``X`` and ``Y``. ``norms`` are the squared norms of Y's rows."""
    if X.shape[1] <= 12:
        return cdist(X, Y, "sqeuclidean")
    own = np.einsum("ij,ij->i", X, X)[:, None]
    squares = (-2 * X) @ Y.T
    squares += np.einsum("ij,ij->i", Y, Y) if norms is None else norms
    squares += own
    # Cancellation leaves rounding where points coincide, which a square root would magnify.
    squares[squares < 1e-14 * own] = 0
    return squares


@dataclass
class KernelTerms:
    """The functions ``k(|x - anchor|)`` at unit scale.

    Term k has gradient ``slopes[k] * (anchors[k] - x)``.
    """

    anchors: np.ndarray
    nu: float
    radial: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._norms = np.einsum("ij,ij->i", self.anchors, self.anchors)

    def __len__(self) -> int:
        return len(self.anchors)

    def values(self, X: np.ndarray) -> np.ndarray:
        values = squared_distances(X, self.anchors, self._norms)
        for block in row_blocks(values, entries=1 << 15):  # Small enough to stay in cache.
            values[block] = matern(values[block], self.nu)
        return values

    def slopes(self, X: np.ndarray) -> np.ndarray:
        return matern_slope(squared_distances(X, self.anchors, self._norms), self.nu)

    def gram(self, *, constant: float = 0, linear: float = 0) -> np.ndarray:
        """The lower triangle of ``k(x, y) + constant + linear * x . y``, in Fortran order."""
        points = self.anchors
        upper = np.zeros((len(points), len(points)))
        for block in blocks(len(points), len(points)):
            later = points[block.start :]
            values = KernelTerms(later, self.nu).values(points[block])
            if linear:
                values += (linear * points[block]) @ later.T
            np.add(values, constant, out=upper[block, block.start :])
        return upper.T
