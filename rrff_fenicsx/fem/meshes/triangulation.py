"""Delaunay triangulations that use every point and have no flat cells, also on regular grids."""

import itertools
import math

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from rrff_fenicsx.errors import InputError, counted

# Relative to the extent: what is left of a straight line in float32 or six printed digits.
_FLAT = 2e-6


def triangulate(points: np.ndarray) -> np.ndarray:
    """Simplices on finite ``points`` ``(n, gdim)``, of the dimension that the points span.

    Raises:
        InputError: There are fewer than two points, or some are repeated or nearly so.
    """
    if len(points) < 2:
        raise InputError(f"A mesh needs at least 2 points, not {len(points)}.")
    _, first, labels = np.unique(points, axis=0, return_index=True, return_inverse=True)
    if len(repeats := np.flatnonzero(first[labels.ravel()] != np.arange(len(points)))):
        raise InputError(
            f"The points have {counted(len(repeats), 'duplicate')}: point {repeats[0]} (counting "
            f"from 0) repeats point {first[labels.ravel()[repeats[0]]]}. Keep one value at each "
            "place."
        )
    cells = _grid_cells(points)
    if cells is None:
        x = _own_coordinates(points)
        cells = _grid_cells(x) if x.shape[1] == 1 else _delaunay_cells(x)
    if cells is None or len(np.unique(cells)) < len(points):
        raise InputError(
            "Some points are too close together to triangulate, within about a millionth of the "
            "extent of all. Merge them, or rescale the axes to similar sizes."
        )
    return cells


def _grid_cells(points: np.ndarray) -> np.ndarray | None:
    """Kuhn's split of each box, if the points form a full grid along the axes, in any order."""
    indices = [np.unique(column, return_inverse=True)[1] for column in points.T]
    indices = [index for index in indices if index.max() > 0]
    shape = [int(index.max()) + 1 for index in indices]
    if math.prod(shape) != len(points):
        return None
    grid = np.empty(shape, dtype=np.int64)
    grid[tuple(indices)] = np.arange(len(points))
    simplices = []
    for path in itertools.permutations(range(len(shape))):
        corner = [slice(None, -1)] * len(shape)
        vertices = [grid[tuple(corner)].ravel()]
        for axis in path:
            corner[axis] = slice(1, None)
            vertices.append(grid[tuple(corner)].ravel())
        simplices.append(np.column_stack(vertices))
    return np.stack(simplices, axis=1).reshape(-1, len(shape) + 1)


def _own_coordinates(points: np.ndarray) -> np.ndarray:
    """Coordinates of unit extent in the line, plane or space that the points span."""
    centred = points - points.mean(axis=0)
    x = centred @ np.linalg.svd(centred, full_matrices=False)[2].T
    extents = np.ptp(x, axis=0)
    return x[:, extents > _FLAT * extents.max()] / extents.max()


def _delaunay_cells(x: np.ndarray) -> np.ndarray | None:
    """The lower hull of the points lifted to a paraboloid.

    Points on one sphere tie, and Qhull's own remedies then leave flat cells. Here the heights are
    perturbed and the points are not, by too little to lift any point off the hull.
    """
    spacing = KDTree(x).query(x, 2)[0][:, 1]
    heights = (x**2).sum(axis=1) + 1e-2 * spacing**2 * np.random.default_rng(0).random(len(x))
    apex = np.append(x.mean(axis=0), 2 * heights.max() + 1)
    try:
        hull = ConvexHull(np.vstack([np.column_stack([x, heights]), apex]), qhull_options="Qt Q12")
    except QhullError:
        return None
    lower = (hull.simplices < len(x)).all(axis=1) & (hull.equations[:, -2] < 0)
    flat = np.zeros_like(lower)
    flat[lower] = _is_flat(x[hull.simplices[lower]])
    # Where points are dense along a curve, flat cells are all that some of them have.
    flat &= np.isin(hull.simplices, hull.simplices[lower & ~flat]).all(axis=1)
    # Rounding leaves slivers along straight sides. Peeling them from outside opens no hole.
    while (peel := lower & flat & ~lower[hull.neighbors].all(axis=1)).any():
        lower &= ~peel
    cells = np.sort(hull.simplices[lower], axis=1).astype(np.int64)
    return cells[np.lexsort(cells.T[::-1])]


def _is_flat(corners: np.ndarray) -> np.ndarray:
    def size(simplices: np.ndarray) -> np.ndarray:
        triangle = np.linalg.qr((simplices[:, 1:] - simplices[:, :1]).transpose(0, 2, 1), "r")
        return np.abs(np.diagonal(triangle, axis1=1, axis2=2).prod(axis=1))

    vertices = range(corners.shape[1])
    base = np.max([size(np.delete(corners, i, axis=1)) for i in vertices], axis=0)
    edge = np.min([size(corners[:, pair]) for pair in itertools.combinations(vertices, 2)], axis=0)
    # A thin cell of a graded mesh has an edge as short as its height. A sliver does not.
    return size(corners) <= base * np.minimum(_FLAT, 1e-2 * edge)
