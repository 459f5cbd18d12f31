"""Programs that act on Newton's count, or on its limit."""

import json

import numpy as np
import pytest
from dolfinx.fem import petsc
from dolfinx.nls.petsc import NewtonSolver

from twins.common import medium, nonlinear
from twins.counting import assert_twins, counting, heating

pytestmark = pytest.mark.usefixtures("prices")


def log_in_an_array(count):
    counts, means = np.zeros(1, np.int32), np.zeros(1)
    counts[0] += count
    means[0] = count


@pytest.mark.parametrize(
    ("use", "steers"),
    [
        (lambda n: (f"{n:3d}", json.dumps([n]), sum([n, n]), n > 0, n < 50), False),
        (log_in_an_array, False),
        (lambda n: n < 4, True),
        (lambda n: 4 / n, True),
        (lambda n: int(n), True),
    ],
)
def test_a_program_that_acts_on_newtons_count_gets_the_true_one(use, steers):
    with counting() as methods:
        heating(10, lambda problem: use(problem.solver.getIterationNumber()))
    assert methods["solver"] == (10 if steers else 2)


def test_the_count_of_linear_iterations_is_watched_too():
    with counting() as methods:
        heating(10, lambda problem: problem.solver.getLinearSolveIterations() > 100)
    assert methods["solver"] == 10


def count_in_floats(count):
    return (3.5 / count) ** 0.5


def count_as_an_index(count):
    return [2, 2, 1.5, 1.3, 1.1, 0.7, 0.5, 0.5, 0.5][count]


@pytest.mark.parallel
@pytest.mark.parametrize("older_solver", [False, True])
@pytest.mark.parametrize("factor", [count_in_floats, count_as_an_index])
@pytest.mark.parametrize("steered", ["time step", "load"])
def test_a_hidden_use_of_the_count_shows_by_its_effect(steered, factor, older_solver):
    def program():
        m, steps = medium(6, 6), [0.002]
        m.rate.value, m.stiffening.value, m.drive.value = 1, 5, 30 * (steered != "load")
        if older_solver:
            solver = NewtonSolver(m.V.mesh.comm, petsc.NewtonSolverNonlinearProblem(m.F, m.u))
        else:
            problem = nonlinear(m.F, m.u)
        for _ in range(25):
            if steered == "load":
                m.drive.value += steps[-1]
            else:
                m.old.x.array[:], m.rate.value = m.u.x.array, 1 / steps[-1]
            if older_solver:
                count, _ = solver.solve(m.u)
            else:
                problem.solve()
                count = problem.solver.its
            steps.append(steps[-1] * factor(count))
        return np.log(steps)

    plain = program()
    with counting() as methods:
        fast = program()
    assert abs(fast - plain).max() < 0.5, "more than one notch apart"
    assert methods["solver"] >= 22


def test_a_count_that_is_only_printed_leaves_geometric_steps_fast():
    def program():
        m = medium(6, 6)
        m.stiffening.value, m.drive.value = 5, 3
        solver = NewtonSolver(m.V.mesh.comm, petsc.NewtonSolverNonlinearProblem(m.F, m.u))
        for m.rate.value in np.geomspace(100, 30, 15):
            m.old.x.array[:] = m.u.x.array
            count, converged = solver.solve(m.u)
            print(f"{count=}, or {count:3d}", converged)
        return m.u.x.array

    assert assert_twins(program, 1e-7)["solver"] == 2


@pytest.mark.parallel
def test_a_solver_that_would_run_out_of_steps_does():
    def program():
        reasons = []

        def note(problem):
            reasons.append(problem.solver.getConvergedReason() > 0)
            problem.solver.setErrorIfNotConverged(False)
            problem.solver.setTolerances(max_it=50 if len(reasons) < 6 else 1)

        m, _ = heating(10, note)
        assert reasons == [True] * 6 + [False] * 4
        return m.u.x.array

    assert assert_twins(program, 1e-7)["solver"] == 6
