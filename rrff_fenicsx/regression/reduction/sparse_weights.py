"""Sparse non-negative least squares, stopped early."""

import numpy as np
from scipy import linalg

_GROWTH = 0.25
_MOST_ROUNDS = 100


def sparse_weights(shares: np.ndarray, target: np.ndarray, misfit: float) -> np.ndarray:
    """Few weights ``w >= 0`` with ``|w @ shares - target| <= misfit``, or as near as it gets.

    This is Lawson and Hanson's active set method with many additions a round. SciPy's ``nnls``
    cannot stop at a misfit, so it would return as many weights as there are equations.

    Args:
        shares: ``(candidates, equations)``.
        target: ``(equations,)``.
        misfit: The Euclidean norm at which to stop.
    """
    lengths = np.linalg.norm(shares, axis=1)
    usable = np.flatnonzero(lengths > 1e-14 * lengths.max(initial=0))
    units = shares[usable] / lengths[usable, None]
    single = units.astype(np.float32)
    active, gram, weights = np.zeros(0, int), np.zeros((0, 0)), np.zeros(0)
    rest, aims = target, units @ target
    for _ in range(_MOST_ROUNDS):
        size = np.linalg.norm(rest)
        # With few equations a weight, a fit says little about samples that it has not seen.
        if size <= misfit or len(active) >= max(0.6 * len(target), 16):
            break
        gains = single @ (rest / size).astype(np.float32)
        gains[active] = 0
        new = _unlike(single, gains, max(16, int(_GROWTH * len(active))))
        if not len(new):
            break
        active = np.concatenate([active, new])
        chosen = units[active]
        border = chosen[-len(new) :] @ chosen.T
        gram = np.block([[gram, border[:, : len(gram)].T], [border]])
        kept, weights = _positive_solution(gram, aims[active], np.pad(weights, (0, len(new))))
        active, gram = active[kept], gram[np.ix_(kept, kept)]
        rest = target - weights @ chosen[kept]
    result = np.zeros(len(shares))
    result[usable[active]] = weights / lengths[usable[active]]
    return result


def _unlike(units: np.ndarray, gains: np.ndarray, count: int) -> np.ndarray:
    """Up to ``count`` of the rows with the largest positive gains, none nearly equal to another."""
    best = np.argsort(-gains)[: 2 * count]
    best = best[gains[best] > 0]
    repeated = np.tril(units[best] @ units[best].T > 0.9, -1).any(axis=1)
    return best[~repeated][:count]


def _positive_solution(
    gram: np.ndarray, aims: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Walks from ``start`` towards the free optimum, dropping each weight that reaches zero.

    So the misfit never grows. Returns which weights are left, and their values.
    """
    factor = linalg.cho_factor(gram + 1e-12 * np.eye(len(gram)), check_finite=False)
    optimum, weights = linalg.cho_solve(factor, aims), start
    inverse, _ = linalg.lapack.dpotri(factor[0])
    inverse = np.triu(inverse) + np.triu(inverse, 1).T
    # The inverse without the dropped weights is inverse - updates.T @ updates.
    updates, alive = np.empty_like(gram), np.ones(len(gram), bool)
    for dropped in range(len(gram)):
        if not len(falling := np.flatnonzero(alive & (optimum <= 0))):
            break
        reach = (weights[falling] + 1e-200) / (weights - optimum + 1e-200)[falling]
        j = falling[reach.argmin()]
        weights = np.maximum(weights + reach.min() * (optimum - weights), 0)
        column = inverse[j] - updates[:dropped, j] @ updates[:dropped]
        pivot = max(column[j], 1.0)  # Its exact value is at least 1, for columns of unit length.
        optimum = optimum - column * (optimum[j] / pivot)
        updates[dropped], alive[j] = column / np.sqrt(pivot), False
    return np.flatnonzero(alive), optimum[alive]
