import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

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


@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["mpi", "nest"])
def test_a_blocked_problem_with_inputs_in_parts(comm, kind):
    square = mesh.create_unit_square(comm, 6, 6)
    unknowns = p, q = [fem.Function(fem.functionspace(square, ("Lagrange", k))) for k in (1, 2)]
    v, w = (ufl.TestFunction(u.function_space) for u in unknowns)
    load, unit = fem.Constant(square, 1.0), fem.Constant(square, 1.0)
    source = load * unit * (1 + ufl.SpatialCoordinate(square)[0])
    problem = NonlinearProblem(
        [(p + p**3 - source) * v * ufl.dx, (q - p**2) * w * ufl.dx],
        unknowns,
        kind=kind,
        petsc_options_prefix=f"sweep_{kind}_",
        petsc_options={
            "pc_type": "lu",
            "pc_factor_mat_solver_type": "mumps",
            "snes_linesearch_type": "basic",
        },
    )
    sweep, saved = rf.Sweep(problem, {"load": 1, "unit": 1}), []
    for i, size in enumerate(np.random.default_rng(0).uniform(1, 3, 16)):
        name = "double" if i == 8 else "plain"
        load.value, unit.value = size, {"plain": 1, "double": 2}[name]
        p.x.array[:] = q.x.array[:] = 0
        own = [u.copy() for u in problem.solve()]
        cold = problem.solver.getIterationNumber()
        p.x.array[:] = q.x.array[:] = 0
        report = sweep.solve({"load": [size], "unit": [name]})
        assert report.converged and max(map(distance, unknowns, own)) < 1e-6
        saved.append(cold - report.iterations)
    assert len(sweep.dataset) == 16 and len(sweep.dataset[0][1]) == 2
    assert min(saved) >= 0 and np.mean(saved[-4:]) >= 3
