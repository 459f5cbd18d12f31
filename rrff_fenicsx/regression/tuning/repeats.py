"""Repeated inputs. Leaving one out while its twin stays in would hide all error."""

import numpy as np


def twins(Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row of each group of rows that are equal to rounding, and each row's group."""
    keys = Z @ np.random.default_rng(0).standard_normal(Z.shape[1])
    order, tolerance = np.argsort(keys), 1e-10 * np.linalg.norm(Z) / np.sqrt(len(Z))
    close = np.flatnonzero(np.diff(keys[order]) <= tolerance)
    same = np.linalg.norm(Z[order[close]] - Z[order[close + 1]], axis=1) <= tolerance
    starts = np.ones(len(Z), bool)
    starts[close[same] + 1] = False
    leaders = np.empty(len(Z), int)
    leaders[order] = np.minimum.reduceat(order, np.flatnonzero(starts))[np.cumsum(starts) - 1]
    return np.unique(leaders, return_inverse=True)


def group_means(Y: np.ndarray, groups: np.ndarray) -> np.ndarray:
    counts = np.bincount(groups)
    if len(counts) == len(Y):
        return Y
    sums = np.zeros((len(counts), Y.shape[1]))
    np.add.at(sums, groups, Y)
    return sums / counts[:, None]
