"""The form that every fitted model takes, with its derivatives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from rrff_fenicsx.regression.arrays.checks import blocks
from rrff_fenicsx.regression.methods.features import FourierTerms
from rrff_fenicsx.regression.methods.kernels import KernelTerms

# SciPy's finite differences divide it by 1e-8.
_VISIBLE_ROUNDING = 1e-12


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
        lattice: A close fit has huge weights that cancel, so its rounding jitters from one x to
            the next. If this spacing is not 0, f is taken at the nearest point of a lattice and
            continued by the midpoint rule, so that nearby inputs share their rounding.
    """

    centre: np.ndarray
    metric: np.ndarray | float
    terms: FourierTerms | KernelTerms
    weights: np.ndarray
    linear: np.ndarray | None = None
    offset: np.ndarray | None = None
    others: list["Expansion"] = field(default_factory=list)
    lattice: float = 0.0

    def embed(self, X: np.ndarray) -> np.ndarray:
        return np.dot(X[:, : len(self.centre)] - self.centre, self.metric)

    def predict(self, X: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        if not self.lattice:
            return self._values(X, dtype)
        nearest = np.rint(X / self.lattice) * self.lattice
        return self._values(nearest, dtype) + self._changes((X + nearest) / 2, X - nearest)

    def jvp(self, x: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The derivative of f at ``x`` along ``direction``."""
        return self._changes(x[None], direction[None])[0]

    def _values(self, X: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        weights: np.ndarray = self.weights.astype(dtype, copy=False)
        Y = np.empty((len(X), weights.shape[1]))
        for block in blocks(len(X), len(weights), entries=1 << 23):
            T = self.embed(X[block])
            Y[block] = self.terms.values(T.astype(dtype, copy=False)) @ weights
            if self.linear is not None:
                Y[block] += T @ self.linear
        if self.offset is not None:
            Y += self.offset
        return sum((other._values(X) for other in self.others), Y)

    def _changes(self, X: np.ndarray, directions: np.ndarray) -> np.ndarray:
        changes = np.empty((len(X), self.weights.shape[1]))
        for block in blocks(len(X), len(self.weights), entries=1 << 22):
            T, dT = self.embed(X[block]), np.dot(directions[block, : len(self.centre)], self.metric)
            along = dT @ self.terms.anchors.T
            if self.terms.radial:
                along -= np.einsum("ij,ij->i", T, dT)[:, None]
            changes[block] = (self.terms.slopes(T) * along) @ self.weights
            if self.linear is not None:
                changes[block] += dT @ self.linear
        return sum((other._changes(X, directions) for other in self.others), changes)

    def members(self) -> list["Expansion"]:
        """The single expansions whose sum this is."""
        return [replace(self, others=[], lattice=0.0), *self.others]

    def steadied(self, X: np.ndarray, Y: np.ndarray) -> "Expansion":
        """With a lattice, if rounding would show on samples like these centred ones."""
        rounding = 1e-16 * max(np.linalg.norm(member.weights) for member in self.members())
        if rounding <= _VISIBLE_ROUNDING * np.linalg.norm(Y) / np.sqrt(len(Y)):
            return self
        # A power of two, so that the lattice's points are exact.
        return replace(self, lattice=2.0 ** (int(np.log2(np.mean(X**2)) // 2) - 11))

    def placed(self, columns: np.ndarray, width: int, n_inputs: int) -> "Expansion":
        """The same map from ``n_inputs`` inputs into these columns of ``width`` outputs."""
        spread = self._with_outputs(lambda values: values @ np.eye(width)[columns])
        if extra := n_inputs - len(self.centre):
            spread.centre = np.pad(self.centre, (0, extra))
            spread.metric = np.pad(self.metric, [(0, extra), (0, 0)])
        return replace(spread, others=[o.placed(columns, width, n_inputs) for o in self.others])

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
