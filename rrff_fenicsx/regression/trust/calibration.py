"""Conformal calibration of error bounds on held-out residuals."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.regression.reduction.output_scale import has_near_zeros
from rrff_fenicsx.regression.reduction.pod import InnerProduct
from rrff_fenicsx.regression.trust.spread import Spread

_NEGLIGIBLE = 1e-3


class Tally(NamedTuple):
    """For each of some samples, in one norm: the error, the true output and the prediction."""

    errors: np.ndarray
    true_sizes: np.ndarray
    sizes: np.ndarray

    def enter(self, rows: slice, P: np.ndarray, V: np.ndarray, inner: InnerProduct) -> None:
        """Predictions P of outputs V. Collective."""
        self.errors[rows] = inner.norms(P - V)
        self.true_sizes[rows], self.sizes[rows] = inner.norms(V), inner.norms(P)


@dataclass
class ReferenceNorm:
    """What errors are relative to: an output's own norm, or ``typical`` if that is negligible."""

    typical: float = 0.0
    negligible: float = 0.0

    @classmethod
    def of(cls, sizes: np.ndarray, scale_free: bool) -> ReferenceNorm:
        """From the training outputs. A scale-free model is meant to resolve the least of them."""
        present = sizes[sizes > 1e-12 * sizes.max()]
        typical = float(np.median(present)) if len(present) else 0.0
        least = sizes.min() if scale_free and not has_near_zeros(sizes) else typical
        return cls(typical, _NEGLIGIBLE * float(least))

    def __call__(self, sizes: np.ndarray) -> np.ndarray:
        return np.where(sizes < self.negligible, self.typical, sizes)


@dataclass
class Scores:
    """What held-out samples say of the relative error in one norm.

    Attributes:
        values: Sorted: the relative error, times the prediction's norm, over the difficulty.
        mean_error: The mean relative error.
        errors: The relative errors, sorted. Files of format 1 have none.
    """

    reference: ReferenceNorm
    values: np.ndarray
    mean_error: float
    errors: np.ndarray

    @classmethod
    def of(cls, tally: Tally, difficulty: np.ndarray, reference: ReferenceNorm) -> Scores:
        relative = safe_ratio(tally.errors, reference(tally.true_sizes))
        defined = np.isfinite(relative)
        values = np.full(len(relative), np.inf)
        values[defined] = relative[defined] * (reference(tally.sizes) / difficulty)[defined]
        mean = float(relative[defined].mean()) if defined.any() else math.inf
        return cls(reference, np.sort(values), mean, np.sort(relative[defined]))

    def scaled(self, errors: float, values: float) -> Scores:
        """With the errors and the values so many times as large."""
        mean = errors * self.mean_error
        return Scores(self.reference, values * self.values, mean, errors * self.errors)

    def joined(self, other: Scores) -> Scores:
        """Of the samples of both."""
        pair = self, other
        values = np.sort(np.concatenate([own.values for own in pair]))
        mean = sum(len(own.values) * own.mean_error for own in pair) / len(values)
        errors = np.sort(np.append(self.errors, other.errors)) if len(self.errors) else self.errors
        return Scores(self.reference, values, mean, errors)

    def bounds(self, difficulty: np.ndarray, sizes: np.ndarray, confidence: float) -> np.ndarray:
        """Bounds on the relative error of predictions with these norms.

        They are infinite where there are too few scores to support the confidence.
        """
        if not 0 < confidence < 1:
            raise InputError(f"confidence must lie between 0 and 1, such as 0.9, not {confidence}.")
        rank = math.ceil(confidence * (len(self.values) + 1) - 1e-9)
        if rank > len(self.values):
            return np.full(len(sizes), np.inf)
        return safe_ratio(self.values[rank - 1] * difficulty, self.reference(sizes))


@dataclass
class Calibration:
    """A prediction's difficulty is ``spread(z) ** exponent * (its L2 norm) ** size_power``.

    Attributes:
        l2: The scores in the L2 norm.
        h1: Those in the H1 norm, if there are any.
    """

    spread: Spread
    exponent: float
    size_power: float
    l2: Scores
    h1: Scores | None = None

    def scores(self, norm: str) -> Scores:
        scores = self.l2 if norm == "L2" else self.h1
        if scores is None:
            raise InputError(
                "This model has no bounds in the H1 norm. Fit it again, or calibrate it on fresh "
                "samples."
            )
        return scores

    def difficulty(self, Z: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return self.difficulty_at(self.spread(Z), sizes)

    def difficulty_at(self, spreads: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        return spreads**self.exponent * self.l2.reference(sizes) ** self.size_power


def best_powers(
    errors: np.ndarray, spreads: np.ndarray, sizes: np.ndarray, exponents: tuple[float, ...]
) -> tuple[float, float]:
    """The powers of the spread and of the size that the errors follow most closely."""
    of_errors, of_spreads, of_sizes = (
        np.log(np.maximum(x, max(1e-12 * x.max(initial=0), 1e-300)))
        for x in (errors, spreads, sizes)
    )
    size_powers = (0.0, 0.5, 1.0) if sizes.all() and of_sizes.std() > 0.3 else (0.0,)

    def scatter(powers: tuple[float, float]) -> float:
        scores = of_errors - powers[0] * of_spreads - powers[1] * of_sizes
        # Errors far below the rest, as at the start of a transient, have no bearing on a bound.
        return float(np.var(np.maximum(scores, np.median(scores) - 4)))

    return min(itertools.product(exponents, size_powers), key=scatter)


def safe_ratio(errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """``errors / sizes``, where 0 / 0 is 0."""
    return np.divide(errors, sizes, out=np.where(errors > 0, np.inf, 0.0), where=sizes > 0)
