"""Tells from the numbers alone that the rows of a table may be points, or lists of quantities.

Where a row is one sample of a field, neighbouring columns are neighbouring points, and so alike.
"""

import numpy as np
from scipy.spatial import KDTree

_MIN_ROWS = 8
_MAX_ROWS = 4000


def coordinate_like(values: np.ndarray, *, lines: bool = True) -> list[int]:
    """The columns at either end that look like coordinates. With ``lines``, one alone may."""
    if len(values) < _MIN_ROWS or values.shape[1] < 2 or not np.isfinite(values).all():
        return []
    columns = np.arange(values.shape[1])
    columns = np.concatenate([columns[:50], columns[50:][-50:]])
    for order in (columns, columns[::-1]):
        table = values[:, order].real.astype(np.float64)
        if _bending(table[:, :5]) < 0.8:
            continue
        for dim in (2, 3):
            if dim < len(order) and _are_points(table[:, :dim], table[:, dim : dim + 8]):
                flat = dim == 2 and len(order) > 3 and np.ptp(table[:, 2]) == 0
                return sorted(order[: dim + flat].tolist())
        if lines and _is_line(table):
            return [int(order[0])]
    return []


def of_unlike_sizes(values: np.ndarray) -> bool:
    """Whether a few columns differ from their neighbours as a modulus does from a ratio."""
    if not (len(values) > 1 and 1 < values.shape[1] <= 12 and np.isfinite(values).all()):
        return False
    sizes = np.abs(values).mean(axis=0)
    # A boundary's zeros, and rounding errors in place of them, say nothing.
    sizes = sizes[(sizes > 1e-14 * sizes.max()) & values.real.std(axis=0).astype(bool)]
    return bool((np.abs(np.diff(np.log10(sizes))) > 3).any())


def _are_points(axes: np.ndarray, rest: np.ndarray) -> bool:
    """Whether the axes vary apart from each other, and fill a grid or determine the rest."""
    axes, rest = _standard(axes), _standard(rest)
    if axes.shape[1] < 2 or np.abs(np.triu(axes.T @ axes / len(axes), 1)).max() > 0.7:
        return False
    if len(np.unique(axes, axis=0)) < 0.9 * len(axes):
        return False
    if np.prod([float(len(np.unique(axis.round(6)))) for axis in axes.T]) <= 2 * len(axes):
        return True
    first, second = axes[:, :1], axes[:, 1:2]
    on_a_curve = _determine(first, second) or _determine(second, first)  # As in a sweep.
    return rest.size > 0 and not on_a_curve and _determine(axes, rest)


def _determine(axes: np.ndarray, rest: np.ndarray) -> bool:
    """Whether rows that are near in the axes are alike in the rest."""
    some = slice(None, None, len(axes) // _MAX_ROWS + 1)
    nearest = KDTree(axes).query(axes[some], 2)[1][:, 1]
    # Between unrelated rows, this mean square is 2.
    return bool(np.mean((rest[some] - rest[nearest]) ** 2) < 0.7)


def _bending(table: np.ndarray) -> float:
    """Second differences along the rows, over the first: small for a field, 1.7 for noise."""
    if table.shape[1] < 3:
        return np.inf
    first, second = (np.linalg.norm(np.diff(table, n, axis=1), axis=0) for n in (1, 2))
    return float(second.max() / max(first.max(), 1e-300))


def _is_line(table: np.ndarray) -> bool:
    """Whether the first column is sorted, and the next does not follow from it as a field's do."""
    steps = np.diff(table[:, :2], axis=0).T
    ordered = [(own > 0).all() or (own < 0).all() for own in steps]
    if not ordered[0]:
        return False
    gaps = np.linalg.norm(np.diff(table[:, :6], axis=1), axis=0)
    even = np.ptp(steps, axis=1) < 1e-3 * np.abs(steps).max(axis=1)
    apart = len(gaps) > 1 and gaps[0] > 4 * gaps[1:].max()
    rough = len(gaps) > 3 and _bending(table[:, 1:9]) > 1.2
    return bool(apart or rough or not ordered[1] or (even[0] and not even[1]))


def _standard(columns: np.ndarray) -> np.ndarray:
    columns = columns[:, np.ptp(columns, axis=0) > 1e-12 * np.abs(columns).max()]
    return (columns - columns.mean(axis=0)) / columns.std(axis=0)
