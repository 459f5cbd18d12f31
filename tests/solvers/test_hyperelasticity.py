import numpy as np
import pytest
from dolfinx import mesh
from scipy.integrate import solve_bvp

from rrff_fenicsx.errors import ConvergenceError
from rrff_fenicsx.fem.solving.warm_start import warm_solve
from rrff_fenicsx.solvers import Hyperelasticity


def uniform(problem, field, load):
    return field(problem.input_space, lambda x: load + 0 * x[0])


def elastica_tip(weight):
    """The tip displacement of an inextensible unit cantilever under a load of weight * EI."""
    s = np.linspace(0, 1, 50)
    solution = solve_bvp(
        lambda s, y: [y[1], -weight * (1 - s) * np.cos(y[0]), np.cos(y[0]) - 1, np.sin(y[0])],
        lambda root, tip: [root[0], tip[1], root[2], root[3]],
        s,
        np.zeros((4, len(s))),
        tol=1e-6,
    )
    return solution.y[2:, -1]


def test_a_slender_beam_follows_the_elastica(comm, field):
    beam = mesh.create_rectangle(comm, [[0, -0.01], [1, 0.01]], [80, 2])
    problem = Hyperelasticity(mesh=beam)
    w = problem.solve(uniform(problem, field, 0.6)).x.array.reshape(-1, 2)
    tip = np.abs(problem.output_space.tabulate_dof_coordinates() - [1, 0, 0]).sum(axis=1).argmin()
    expected = elastica_tip(0.6 * 12 * (1 - 0.3**2))
    assert expected[1] > 0.5
    np.testing.assert_allclose(w[tip], expected, rtol=0.01)


def test_load_stepping_and_warm_starts_succeed_where_newton_fails(field, error):
    problem = Hyperelasticity(size_factor=5)
    nearby = problem.solve(uniform(problem, field, 2.9))
    force = uniform(problem, field, 3.0)
    assert not warm_solve(problem.variational_problem(force), None).converged
    stepped = problem.solve(force)
    newton = problem.variational_problem(force)
    report = warm_solve(newton, nearby)
    assert report.residual_norm <= problem.atol and 2 * report.iterations < problem.iterations
    assert error(newton.u, stepped) < 1e-7


@pytest.mark.parallel
def test_an_impossible_load_raises_and_does_no_harm(field, error):
    problem = Hyperelasticity(size_factor=5)
    before = problem.solve(uniform(problem, field, 0.1))
    with pytest.raises(ConvergenceError):
        problem.solve(uniform(problem, field, 1e9))
    assert error(problem.solve(uniform(problem, field, 0.1)), before) < 1e-12
