import numpy as np
import pytest

import live_problems as live
from rrff_fenicsx.fem.solving.basis import Basis

pytestmark = pytest.mark.parallel


def linear_equations(make):
    case = make()
    case.set(np.array([0.3, -0.2, 0.5]))
    case.problem.solve()
    return case.problem, live.equations_of(case.problem)


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(live.blocks, marks=pytest.mark.complex),
        live.discontinuous_edges,
        live.blocked_stokes,
        live.nested_stokes,
    ],
)
def test_the_load_is_dolfinxs_right_hand_side(make):
    problem, equations = linear_equations(make)
    load = equations.with_conditions(equations.load().copy())
    assert np.allclose(load, problem.b.array_r, rtol=1e-10, atol=1e-11)


@pytest.mark.complex
def test_a_projected_matrix_grows_with_the_basis(comm):
    (problem, equations) = linear_equations(live.discontinuous_edges)
    rng = np.random.default_rng(comm.rank)
    basis, matrix = Basis(equations.fields), problem.A
    for _ in range(5):
        basis.extend(equations.fields.random(rng), np.zeros(1))
    whole = basis.project_matrix(matrix, 5)
    assert not np.allclose(whole, whole.T)
    assert np.allclose(basis.project_matrix(matrix, 5, basis.project_matrix(matrix, 3)), whole)
