"""How unsure the model is at an input: the predictive deviation of a Gaussian process."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from rrff_fenicsx.regression.methods.kernels import KernelTerms
from rrff_fenicsx.regression.methods.ridge import cholesky
from rrff_fenicsx.regression.tuning.folds import rows_by_size


@dataclass
class Spread:
    """For the kernel of unit height and the given ``nu`` at ``points = Z @ metric``.

    No input's spread is below ``floor``.
    """

    metric: np.ndarray
    points: np.ndarray
    nu: float
    nugget: float
    floor: float = 0.0

    @cached_property
    def _inverse_factor(self) -> np.ndarray:
        factor = cholesky(KernelTerms(self.points, self.nu).gram, self.nugget)
        return la.lapack.dtrtri(np.tril(factor), lower=1)[0]

    def embed(self, Z: np.ndarray) -> np.ndarray:
        return Z[:, : len(self.metric)] @ self.metric

    def __call__(self, Z: np.ndarray) -> np.ndarray:
        variances = self._variances(self._explained(self.embed(Z))) + self.nugget
        return np.maximum(np.sqrt(variances), self.floor)

    def left_out(self, groups: np.ndarray | None = None) -> np.ndarray:
        """At each of the points, had neither it nor the others of its group been known."""
        variances = np.empty(len(self.points))
        for rows in rows_by_size(np.arange(len(variances)) if groups is None else groups):
            factor = self._inverse_factor.T[rows]
            covariances = np.linalg.inv(factor @ factor.transpose(0, 2, 1))
            variances[rows] = np.diagonal(covariances, axis1=1, axis2=2)
        return np.sqrt(np.maximum(variances, self.nugget))

    def least_known(self, Z: np.ndarray, count: int) -> list[int]:
        """Pick rows greedily, each as if the earlier picks were known, so that they differ."""
        pool = KernelTerms(self.embed(Z), self.nu)
        explained = self._explained(pool.anchors)
        variances, picks = self._variances(explained), []
        for _ in range(count):
            picks.append(pick := int(np.argmax(variances)))
            covariances = pool.values(pool.anchors[[pick]])[0] - explained[:, pick] @ explained
            row = covariances / np.sqrt(variances[pick] + self.nugget)
            explained, variances = np.vstack([explained, row]), np.maximum(variances - row**2, 0)
            variances[picks] = -1
        return picks

    def _explained(self, points: np.ndarray) -> np.ndarray:
        return self._inverse_factor @ KernelTerms(self.points, self.nu).values(points).T

    @staticmethod
    def _variances(explained: np.ndarray) -> np.ndarray:
        return np.maximum(1 - np.sum(explained**2, axis=0), 0)
