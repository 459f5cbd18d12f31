"""Conformal calibration of error bounds on held-out residuals."""

import math
from dataclasses import dataclass

import numpy as np

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.regression.trust.spread import Spread


@dataclass
class Calibration:
    """An input's difficulty is ``spread(z) ** exponent``.

    Attributes:
        scores: Of the held-out samples, sorted: the relative L2 error, times the prediction's
            norm, over the difficulty.
        held_out_error: Their mean relative L2 error.
    """

    spread: Spread
    exponent: float
    scores: np.ndarray
    held_out_error: float

    def difficulty(self, Z: np.ndarray) -> np.ndarray:
        return self.spread(Z) ** self.exponent

    def bounds(self, difficulty: np.ndarray, norms: np.ndarray, confidence: float) -> np.ndarray:
        """Bounds on the relative error of predictions with these norms.

        They are infinite where there are too few scores to support the confidence.
        """
        if not 0 < confidence < 1:
            raise InputError(f"confidence must lie between 0 and 1, such as 0.9, not {confidence}.")
        rank = math.ceil(confidence * (len(self.scores) + 1) - 1e-9)
        if rank > len(self.scores):
            return np.full(len(norms), np.inf)
        return safe_ratio(self.scores[rank - 1] * difficulty, norms)


def best_exponent(errors: np.ndarray, spreads: np.ndarray, exponents: tuple[float, ...]) -> float:
    """The power of the spread that the errors' sizes follow most closely."""
    logarithms = np.log(np.maximum(errors, max(1e-6 * errors.max(initial=0), 1e-300)))
    return min(exponents, key=lambda power: np.var(logarithms - power * np.log(spreads)))


def safe_ratio(errors: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """``errors / sizes``, where 0 / 0 is 0."""
    return np.divide(errors, sizes, out=np.where(errors > 0, np.inf, 0.0), where=sizes > 0)
