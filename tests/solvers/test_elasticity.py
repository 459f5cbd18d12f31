import numpy as np
import pytest
from dolfinx import mesh
from scipy.interpolate import CubicSpline, Rbf

from rrff_fenicsx.solvers import Elasticity


def bending(dim):
    """The displacement under the traction x, for E = 1 and no lateral contraction."""
    return lambda x: np.array([-(x[dim - 1] ** 2) / 2, *[0 * x[0]] * (dim - 2), x[0] * x[dim - 1]])


def test_convergence_in_pure_bending(comm, field, error):
    errors = []
    for n in (16, 32):
        square = mesh.create_unit_square(comm, n, n)
        problem = Elasticity(mesh=square, degree=1, material=(1, 0), output="displacement")
        w = problem.solve(field(problem.input_space, lambda x: x[0]))
        errors.append(error(w, field(problem.output_space, bending(2))))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, 3])
def test_degree_two_gives_the_bending_stress_exactly(comm, field, error, dim):
    block = (
        mesh.create_unit_square(comm, 3, 3) if dim == 2 else mesh.create_unit_cube(comm, 2, 2, 2)
    )
    problem = Elasticity(mesh=block, material=(1, 0))
    stress = problem.solve(field(problem.input_space, lambda x: x[0]))
    assert error(stress, field(problem.output_space, lambda x: x[0])) < 1e-10


@pytest.mark.parametrize("dim", [2, 3])
def test_a_long_bar_stretches_and_narrows(comm, field, dim):
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    bar = create(comm, [[0] * dim, [1] * (dim - 1) + [8]], [2] * (dim - 1) + [16])
    problem = Elasticity(mesh=bar, material=(5, 0.3), output="displacement")
    w = problem.solve(field(problem.input_space, lambda x: 1 + 0 * x[0])).x.array.reshape(-1, dim)
    x = problem.output_space.tabulate_dof_coordinates()[:, :dim]
    far = x[:, -1] > 5
    gradient = np.linalg.lstsq(np.c_[x[far], np.ones(far.sum())], w[far])[0]
    np.testing.assert_allclose(np.diag(gradient), [-0.06] * (dim - 1) + [0.2], rtol=1e-4)


def test_the_inclusion_stiffens_the_plate(field):
    stretch = []
    for inclusion in [(1.4115e6, 0.5), (4e6, 0.35)]:
        problem = Elasticity(size_factor=2, inclusion=inclusion, output="displacement")
        stretch.append(problem.solve(field(problem.input_space, np.ones(41))).x.array[1::2].mean())
    assert 0.6 < stretch[1] / stretch[0] < 0.9


def test_the_bracket_bends_the_way_it_is_pulled(field):
    problem = Elasticity(mesh="bracket", size_factor=2, output="displacement")
    lift = problem.solve(field(problem.input_space, np.ones(41))).x.array[2::3]
    x = problem.output_space.tabulate_dof_coordinates()[:, 0]
    assert not lift[x < 1e-9].any() and lift[x > 0.99].min() > 0.9 * lift.max() > 0


def test_the_published_pairs(reference_data, field):
    data, problem = np.load(reference_data / "structural_pairs.npz"), Elasticity.paper()
    nodes = problem.output_space.tabulate_dof_coordinates()[:, :2]
    stresses = Rbf(*data["y_points"].T, data["y"].T, mode="N-D")(*nodes.T).T
    errors = []
    for load, stress in zip(data["x"], stresses, strict=True):
        spline = CubicSpline(data["x_points"][:, 0], load)
        ours = problem.solve(field(problem.input_space, spline(np.linspace(0, 1, 41))))
        errors.append(np.linalg.norm(ours.x.array - stress) / np.linalg.norm(stress))
    assert np.median(errors) < 0.06
