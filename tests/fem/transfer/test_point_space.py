import math

import numpy as np
import pytest
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from scipy.interpolate import LinearNDInterpolator

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.transfer.interpolation import interpolate_callable
from rrff_fenicsx.fem.transfer.point_space import evaluate_at, space_from_points

pytestmark = pytest.mark.complex


@pytest.mark.parametrize(
    ("dim", "shape"), [(1, ()), pytest.param(2, (2,), marks=pytest.mark.parallel), (3, (2, 2))]
)
def test_values_sit_at_their_points(comm, dim, shape):
    rng = np.random.default_rng(dim)
    points = rng.random((20, dim))
    sensors = space_from_points(points, shape=shape, comm=comm)
    evaluate = evaluate_at(sensors.space, points)
    real = rng.normal(size=(20, *shape))
    for values in (real, real * (1 - 2j)):
        u = sensors.function(values)
        np.testing.assert_array_equal(sensors.values(u), values)
        np.testing.assert_allclose(evaluate(u), values.reshape(20, math.prod(shape)), atol=1e-10)


def test_matches_scipy_between_the_points(comm):
    rng = np.random.default_rng(1)
    points, values, between = rng.random((30, 2)), rng.random(30), 0.3 + 0.4 * rng.random((50, 2))
    sensors = space_from_points(points, comm=comm)
    np.testing.assert_allclose(
        evaluate_at(sensors.space, between)(sensors.function(values))[:, 0],
        LinearNDInterpolator(points, values)(between),
    )


@pytest.mark.parametrize(
    ("points", "dims"),
    [
        ([[0, 1], [2, 1]], (1, 2)),
        ([[0, 0, 0], [1, 0, 0], [0, 1, 0]], (2, 2)),
        ([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0.25, 0.25, 0.5]], (2, 3)),
    ],
)
def test_lines_and_planes(comm, points, dims):
    sensors = space_from_points(points, comm=comm)
    assert (sensors.space.mesh.topology.dim, sensors.space.mesh.geometry.dim) == dims
    values = np.arange(len(points))
    found = evaluate_at(sensors.space, points)(sensors.function(values))
    np.testing.assert_allclose(found[:, 0], values, atol=1e-12)


@pytest.mark.parallel
def test_evaluates_mixed_functions_and_counts_outside_points(comm):
    parts = [element("N1curl", "triangle", 2), element("P", "triangle", 2)]
    W = fem.functionspace(mesh.create_unit_square(comm, 3, 3), mixed_element(parts))
    w = interpolate_callable(lambda x: np.array([x[1], 2 * x[0], x[0] ** 2]), W)
    np.testing.assert_allclose(evaluate_at(W, [[0.3, 1.0]])(w), [[1, 0.6, 0.09]])
    with pytest.raises(InputError, match=r"2 of the 3 points.*point 1 "):
        evaluate_at(W, [[0.5, 0.5], [1.01, 0.5], [0.5, -4]])


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[0, 0], [1, 0], [0, 1], [1, 0]], "point 3 .* repeats point 1"),
        ([0, np.nan, 1], "Point 1 .* NaN"),
        pytest.param([[0, 0]], "at least 2", marks=pytest.mark.parallel),
        (np.ones((2, 9)), "one point a row"),
        ([[0, 0], [1]], "not an array"),
    ],
)
def test_bad_points(comm, points, message):
    with pytest.raises(InputError, match=message):
        space_from_points(points, comm=comm)


@pytest.mark.parallel
def test_wrong_number_of_values_on_one_rank(comm):
    sensors = space_from_points([0, 1, 3], comm=comm)
    with pytest.raises(InputError, match=r"shape \(3,\), not \(4,\)"):
        sensors.function(np.ones(4 if comm.rank == comm.size - 1 else 3))
