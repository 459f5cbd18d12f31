import math

import numpy as np
import pytest
from scipy.stats import special_ortho_group

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.meshes.triangulation import triangulate


def lattice(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def volumes(points, cells):
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    gram = np.linalg.det(edges @ edges.transpose(0, 2, 1))
    return np.sqrt(np.abs(gram)) / math.factorial(edges.shape[1])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("change", ["none", "rotated", "thinned"])
@pytest.mark.parametrize("dim", [2, 3])
def test_grids_are_filled_without_flat_cells(dim, change, dtype):
    points = np.random.default_rng(0).permutation(lattice(*[np.linspace(0, 1, 7)] * dim))
    if change == "rotated":
        points = points @ special_ortho_group.rvs(dim, random_state=1)
    if change == "thinned":
        points = points[(np.arange(len(points)) % 3 < 2) | np.isin(points, [0, 1]).all(axis=1)]
    points = points.astype(dtype).astype(float)
    cells = triangulate(points)
    sizes = volumes(points, cells)
    assert len(np.unique(cells)) == len(points)
    assert sizes.sum() == pytest.approx(1, rel=1e-5)
    assert sizes.min() > 0.99 / 6**dim / math.factorial(dim)
    # Conforming: the facets that only one cell has make up the box's surface, and no more.
    facets = np.sort(np.vstack([np.delete(cells, i, axis=1) for i in range(dim + 1)]), axis=1)
    facets, counts = np.unique(facets, axis=0, return_counts=True)
    assert volumes(points, facets[counts == 1]).sum() == pytest.approx(2 * dim, rel=1e-5)


def test_boundary_layer_keeps_its_thin_cells():
    points = lattice(np.linspace(0, 1, 5), np.append(0, np.geomspace(1e-9, 1, 12)))
    assert len(triangulate(points)) == 2 * 4 * 12


def test_dense_points_on_a_circle():
    angles = np.linspace(0, 2 * np.pi, 3000, endpoint=False)
    assert len(triangulate(np.c_[np.cos(angles), np.sin(angles)])) == 2998


def test_far_from_the_origin():
    points = np.random.default_rng(0).random((200, 2))
    np.testing.assert_array_equal(triangulate(points + 5e6), triangulate(points))


def test_slanted_line_is_joined_in_order():
    cells = triangulate(np.outer([0.0, 3, 1, 2], [0.1, 0.2, 0.7]))
    assert sorted(map(sorted, cells.tolist())) == [[0, 2], [1, 3], [2, 3]]


def test_points_that_rounding_cannot_separate():
    points = np.random.default_rng(0).random((20, 2))
    with pytest.raises(InputError, match="too close"):
        triangulate(np.vstack([points, points + 1e-15]))
