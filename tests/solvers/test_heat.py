from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.solvers import Heat

NUMBERS = [0.3, 0.6, 0.45, 2.0]


class Manufactured(Heat):
    """Solved by ``t (2 + cos(pi x) cos(pi y))``, which the time steps integrate exactly."""

    def source(self, x, t):
        shape = 2 + ufl.cos(np.pi * x[0]) * ufl.cos(np.pi * x[1])
        T = t * shape
        return shape + T - ufl.div(0.02 * (1 + NUMBERS[3] * T) * ufl.grad(T))


def last(problem):
    *_, final = problem.solve(NUMBERS)
    return final


def test_second_order_in_space(field, error):
    errors, cells = [], []
    for size in (2, 1):
        problem = Manufactured(size_factor=size, steps=3)
        V = problem.output_space
        exact = field(V, lambda x: 2 + np.cos(np.pi * x[0]) * np.cos(np.pi * x[1]))
        errors.append(error(last(problem), exact))
        cells.append(V.mesh.topology.index_map(2).size_global)
    rate = 2 * np.log(errors[0] / errors[1]) / np.log(cells[1] / cells[0])
    assert rate > 1.8 and errors[1] < 0.005


@pytest.fixture(scope="module")
def coarse():
    return Heat(size_factor=2, steps=40)


def test_second_order_in_time(coarse):
    finer = [Heat(mesh=coarse.output_space.mesh, steps=steps) for steps in (80, 160)]
    a, b, c = (last(problem).x.array for problem in (coarse, *finer))
    assert np.log2(np.linalg.norm(a - b) / np.linalg.norm(b - c)) == pytest.approx(2, abs=0.1)


@pytest.mark.parallel
@pytest.mark.complex
def test_the_plate_holds_the_heat_that_was_supplied_and_not_lost(coarse, comm):
    heat = comm.allreduce(fem.assemble_scalar(fem.form(last(coarse) * ufl.dx)))
    assert heat.real == pytest.approx(NUMBERS[0] * (1 - np.exp(-1)), rel=0.005)
    assert coarse.on(MPI.COMM_SELF).settings == coarse.settings


def test_two_trajectories_can_be_under_way_at_once(coarse):
    *_, (first, _) = zip(coarse.solve(NUMBERS), coarse.solve([0.1, 0.3, 0.5, 0]), strict=True)
    np.testing.assert_array_equal(first.x.array, last(coarse).x.array)


@pytest.mark.parallel
@pytest.mark.parametrize("numbers", [[1, 2, 3], [np.nan, 0, 0, 0], [0.1, 0.5, 0.5, -1]])
def test_bad_inputs_raise_before_the_first_step(coarse, numbers):
    with pytest.raises(InputError):
        coarse.solve(numbers)
