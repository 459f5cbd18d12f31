"""Which samples are held out together: repeats of one input, and the steps of one run.

Leaving a sample out while a repeat or a neighbour in time stays in would hide most of the error.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from rrff_fenicsx.errors import InputError, counted
from rrff_fenicsx.regression.methods.kernels import squared_distances

_FEWEST_STEPS = 4
_INSPECTED_ROWS = 2000


def group_numbers(labels: Any, n_samples: int) -> np.ndarray | None:
    """A user's labels as 0, 1, ..., in the order in which they first appear."""
    if labels is None:
        return None
    numbers: dict[Any, int] = {}
    try:
        labels = [] if isinstance(labels, str) else list(labels)
        groups = np.array([numbers.setdefault(label, len(numbers)) for label in labels], int)
    except TypeError:
        raise InputError("groups must be a list with one number or name a sample.") from None
    if len(groups) != n_samples:
        raise InputError(
            f"groups has {counted(len(groups), 'label')}, but there are {n_samples} samples."
        )
    if any(label != label for label in numbers):
        raise InputError("groups has NaN among its labels.")
    if len(numbers) < 2:
        raise InputError("groups must name at least 2 groups, so that one can be held out.")
    return groups


def rows_by_size(groups: np.ndarray) -> list[np.ndarray]:
    """The rows of each group, as one table ``(groups, size)`` for each size."""
    order = np.argsort(groups, kind="stable")
    _, starts, sizes = np.unique(groups[order], return_index=True, return_counts=True)
    return [order[starts[sizes == size, None] + np.arange(size)] for size in np.unique(sizes)]


def split(rows: np.ndarray, groups: np.ndarray | None, count: int) -> list[np.ndarray]:
    """Up to ``count`` folds of the rows, which divide no group."""
    own = rows if groups is None else groups[rows]
    names = np.unique(own)
    return [rows[np.isin(own, part)] for part in np.array_split(names, min(count, len(names)))]


def apparent_runs(Z: np.ndarray, parameters: bool) -> int:
    """How many runs the samples seem to be the steps of, or 0."""
    Z = Z[:_INSPECTED_ROWS]
    if parameters:  # A new input falls in a known category, whose columns have two values each.
        Z = Z[:, [len(np.unique(column.round(9))) > 2 for column in Z.T]]
    if len(Z) < 2 * _FEWEST_STEPS or not Z.any():
        return 0
    for runs in _possible_runs(Z, parameters):
        sizes = np.bincount(runs)
        count = int(np.count_nonzero(sizes >= _FEWEST_STEPS))
        if count >= 2 and sizes.max() <= 0.7 * len(Z) <= sizes[sizes >= _FEWEST_STEPS].sum():
            squares = squared_distances(Z, Z)
            squares[squares <= 1e-20 * squares.max()] = np.inf
            same = runs[:, None] == runs
            within, across = (np.where(m, squares, np.inf).min(axis=1) for m in (same, ~same))
            if np.mean(across > 1.5**2 * within) > 0.5:
                return count
    return 0


def _possible_runs(Z: np.ndarray, parameters: bool) -> Iterator[np.ndarray]:
    """Stretches between jumps, and rows that agree in all parameters but one, such as a time."""
    steps = np.linalg.norm(np.diff(Z, axis=0), axis=1)
    jumps = steps > 2.5 * np.maximum(np.r_[np.inf, steps[:-1]], np.median(steps))
    yield np.r_[0, np.cumsum(jumps)]
    if parameters and 1 < Z.shape[1] <= 32:
        for column in range(Z.shape[1]):
            yield distinct_rows(np.delete(Z, column, axis=1))[1]


def distinct_rows(Z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
