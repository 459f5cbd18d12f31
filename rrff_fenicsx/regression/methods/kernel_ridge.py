"""Ridge regression with the exact kernel that random features approximate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from rrff_fenicsx.parallel.collective import on_root
from rrff_fenicsx.parallel.memory import require_memory
from rrff_fenicsx.regression.arrays.checks import require_number
from rrff_fenicsx.regression.methods.estimator import Estimator
from rrff_fenicsx.regression.methods.expansion import Expansion
from rrff_fenicsx.regression.methods.kernels import KernelTerms
from rrff_fenicsx.regression.methods.ridge import factorise

if TYPE_CHECKING:
    from mpi4py import MPI


class KernelRidge(Estimator):
    """Solve ``(K + alpha I) C = Y`` with the Matern kernel of order ``nu / 2``.

    Args:
        sigma: An inverse length in input space, as in ``RRFF``.
        alpha: The penalty, or nugget.
        nu: Any positive number. ``inf`` gives the Gaussian ``exp(-(sigma r)^2 / 2)``. It and 1,
            3, 5 and 7 have closed forms, which are much faster than the rest.
    """

    def __init__(self, sigma: float = 0.2, alpha: float = 0.1, nu: float = 3) -> None:
        self.sigma = sigma
        self.alpha = alpha
        self.nu = nu

    def expansion(self, X: np.ndarray, Y: np.ndarray, comm: MPI.Comm | None = None) -> Expansion:
        """Fit real, checked arrays that all ranks hold, and give the fitted map. Collective."""
        self._expansion = on_root(comm, lambda: self._solve(X, Y))
        return self._expansion

    def _fit(self, X: np.ndarray, Y: np.ndarray) -> None:
        self.expansion(X, Y)

    def _solve(self, X: np.ndarray, Y: np.ndarray) -> Expansion:
        require_number("sigma", self.sigma)
        require_number("alpha", self.alpha, zero=True)
        require_number("nu", self.nu, infinite=True)
        require_memory(
            8 * (len(X) ** 2 + X.size + Y.size),
            f"KernelRidge on {len(X)} samples",
            "Use RRFF or AutoRRFF, or fewer samples.",
        )
        centre = X.mean(axis=0, dtype=float)
        terms = KernelTerms((X - centre) * self.sigma, float(self.nu))
        return Expansion(centre, float(self.sigma), terms, factorise(terms.gram, self.alpha)(Y))

    def _predict(self, X: np.ndarray) -> np.ndarray:
        return self._expansion.predict(X)
