"""The form that every fitted model takes, with its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from rrff_fenicsx.regression.arrays.checks import blocks
from rrff_fenicsx.regression.methods.features import FourierTerms
from rrff_fenicsx.regression.methods.kernels import KernelTerms


@dataclass
class Expansion:
    """``f(x) = terms(t) @ weights + t @ linear + offset`` with ``t = (x - centre) @ metric``.

    Attributes:
        centre: ``(n,)``. Inputs may have more columns, which are ignored.
        metric: ``(n, k)``, or one number for a plain scaling.
        terms: N Fourier features or kernel sections on R^k.
        weights: ``(N, m)``.
        linear: ``(k, m)``, or ``None``.
        offset: ``(m,)``, or ``None``.
        others: Further expansions of the same inputs and outputs, which are added to f.
    """

    centre: np.ndarray
    metric: np.ndarray | float
    terms: FourierTerms | KernelTerms
    weights: np.ndarray
    linear: np.ndarray | None = None
    offset: np.ndarray | None = None
    others: list["Expansion"] = field(default_factory=list)

    def embed(self, X: np.ndarray) -> np.ndarray:
        return np.dot(X[:, : len(self.centre)] - self.centre, self.metric)

    def predict(self, X: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        weights: np.ndarray = self.weights.astype(dtype, copy=False)
        Y = np.empty((len(X), weights.shape[1]))
        for block in blocks(len(X), len(weights), entries=1 << 23):
            T = self.embed(X[block])
            Y[block] = self.terms.values(T.astype(dtype, copy=False)) @ weights
            if self.linear is not None:
                Y[block] += T @ self.linear
        if self.offset is not None:
            Y += self.offset
        return sum((other.predict(X) for other in self.others), Y)

    def jvp(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The derivative of f at ``x`` along ``direction``."""
        t, dt = self.embed(x[None]), np.dot(direction[: len(self.centre)], self.metric)
        along = self.terms.anchors @ dt - (t[0] @ dt if self.terms.radial else 0)
        change = (self.terms.slopes(t)[0] * along) @ self.weights
        if self.linear is not None:
            change += dt @ self.linear
        return sum((other.jvp(x, direction) for other in self.others), change)

    def gradients(self, X: np.ndarray, covectors: np.ndarray) -> np.ndarray:
        """Gradients ``(c, M, n)`` of ``f . covector`` at M points, for covectors ``(c, m)``."""
        T, anchors = self.embed(X), self.terms.anchors
        slopes = self.terms.slopes(T)
        result = np.empty((len(covectors), len(X), len(self.centre)))
        for i, covector in enumerate(covectors):
            weighted = slopes * (self.weights @ covector)
            gradient = weighted @ anchors
            if self.terms.radial:
                gradient -= weighted.sum(axis=1, keepdims=True) * T
            if self.linear is not None:
                gradient += self.linear @ covector
            result[i] = np.dot(gradient, np.transpose(self.metric))
        return sum((other.gradients(X, covectors) for other in self.others), result)

    def scaled(self, inputs: float, outputs: np.ndarray | float) -> "Expansion":
        """The model for inputs and outputs that are so many times as large."""
        return replace(
            self._with_outputs(lambda values: values * outputs),
            centre=self.centre * inputs,
            metric=self.metric / inputs,
            others=[other.scaled(inputs, outputs) for other in self.others],
        )

    def leading_outputs(self, count: int) -> "Expansion":
        return replace(
            self._with_outputs(lambda values: values[..., :count].copy()),
            others=[other.leading_outputs(count) for other in self.others],
        )

    def _with_outputs(self, change: Callable[[np.ndarray], np.ndarray]) -> "Expansion":
        return replace(
            self,
            weights=change(self.weights),
            linear=None if self.linear is None else change(self.linear),
            offset=None if self.offset is None else change(self.offset),
        )
