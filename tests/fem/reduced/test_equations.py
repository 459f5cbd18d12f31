import numpy as np
import pytest

import live_problems as live
from rrff_fenicsx.fem.reduced.basis import Basis
from rrff_fenicsx.fem.reduced.equations import Equations
from rrff_fenicsx.fem.solving.systems import System

pytestmark = pytest.mark.parallel


def linear_equations(make):
    case = make()
    case.set(np.full(3, 0.1))
    case.problem.solve()
    case.set(np.array([0.3, -0.2, 0.5]))
    return Equations(System.of_problem(case.problem))


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(live.blocks, marks=pytest.mark.complex),
        live.discontinuous_edges,
        live.blocked_stokes,
        live.nested_stokes,
    ],
)
def test_a_linear_residual_is_that_of_the_present_inputs(comm, make):
    equations = linear_equations(make)
    unknowns, problem = equations.unknowns, equations.problem
    x = unknowns.with_conditions(unknowns.random(np.random.default_rng(comm.rank)))
    residual = equations.residual(x)
    equations.system.assemble()
    expected = equations.times(problem.A, x) - problem.b.array_r
    expected[unknowns.fixed] = 0
    assert np.allclose(residual, expected, rtol=1e-10, atol=1e-11)


@pytest.mark.complex
def test_a_projected_matrix_grows_with_the_basis(comm):
    equations, rng = linear_equations(live.discontinuous_edges), np.random.default_rng(comm.rank)
    basis, matrix = Basis(equations), equations.matrix()
    for _ in range(5):
        basis.extend(equations.unknowns.random(rng), np.zeros(1))
    whole = basis.project_matrix(matrix, 5)
    assert not np.allclose(whole, whole.T)
    assert np.allclose(basis.project_matrix(matrix, 5, basis.project_matrix(matrix, 3)), whole)
