import numpy as np
import pytest

import rrff_fenicsx as rf
from maps import distance
from rrff_fenicsx.solvers import Hyperelasticity


@pytest.mark.parallel
@pytest.mark.parametrize("robust", [False, True])
def test_a_sweep_learns_to_start_warm(robust):
    problem = Hyperelasticity(size_factor=3, degree=1)
    shape = problem.sample(np.random.default_rng(0))
    shape.x.array[:] = 1

    def load(size):
        u = shape.copy()
        u.x.array[:] *= size[0]
        return u

    cold_solve = (lambda size: problem.solve(load(size))) if robust else None
    system = problem.variational_problem(shape)
    sweep, counts = rf.Sweep(system, 1, cold_solve=cold_solve, atol=problem.atol), []
    for size in np.random.default_rng(0).uniform(0.1, 0.3, (16, 1)):
        problem.variational_problem(load(size))
        report = sweep.solve(size)
        assert report.converged
        counts.append(report.iterations)
    assert len(sweep.dataset) == 16
    assert distance(system.u.copy(), problem.solve(load(size))) < 1e-6
    assert np.mean(counts[-6:]) <= problem.iterations / 2
