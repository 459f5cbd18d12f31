"""Each way of solving, within ``rf.accelerated``."""

import gc

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.nls.petsc import NewtonSolver
from petsc4py import PETSc

import live_problems as live
import rrff_fenicsx as rf
from prices import use_prices
from twins.common import FULL_STEPS, dofs_at, medium, nonlinear, plate
from twins.counting import assert_twins, counting, heating

pytestmark = pytest.mark.usefixtures("prices")


@pytest.mark.parallel
@pytest.mark.parametrize("new_mesh", [False, True])
def test_a_rebuilt_linear_problem_takes_over_the_factors(new_mesh):
    def program():
        p, answers = plate(6), []
        for step in range(8):
            p = plate(6) if new_mesh else p
            p.heating.value[1] = step
            wall = fem.dirichletbc(0.1 * step, dofs_at(p.V, 0, 0), p.V)
            answers.append(live.linear(p.a, p.L, bcs=[wall]).solve().x.array.copy())
        return answers

    assert assert_twins(program)["kept factors"] == 6


@pytest.mark.parallel
def test_a_rebuilt_problem_with_other_dirichlet_dofs_starts_afresh():
    def program():
        p, answers = plate(6), []
        for step in range(12):
            wall = fem.dirichletbc(1.0, dofs_at(p.V, step // 6, 0), p.V)
            answers.append(live.linear(p.a, p.L, bcs=[wall]).solve().x.array.copy())
        return answers

    assert assert_twins(program)["kept factors"] >= 8


@pytest.mark.parallel
def test_a_rebuilt_nonlinear_problem_takes_over_the_history():
    def program():
        m, answers = medium(6, 6), []
        m.rate.value, m.stiffening.value, m.drive.value = 10, 5, 3
        for _ in range(12):
            m.old.x.array[:] = m.u.x.array
            answers.append(nonlinear(m.F, m.u).solve().x.array.copy())
        return answers

    assert assert_twins(program)["iteration"] >= 9


@pytest.mark.parallel
@pytest.mark.parametrize("use", ["inside", "after"])
def test_a_late_use_of_the_matrix_finds_that_of_the_last_answer(use):
    def diagonal(m, matrix):
        m.stiffening.value = 0  # The program has moved on.
        return matrix.getDiagonal().array.copy()

    m, problem = heating(10)
    plain = diagonal(m, problem.A)
    with counting() as methods:
        m, problem = heating(10)
        fast = diagonal(m, problem.A) if use == "inside" else None
    assert np.allclose(diagonal(m, problem.A) if fast is None else fast, plain, rtol=1e-5)
    assert methods["solver"] == 2


def test_leaving_the_block_undoes_every_wrapper():
    def state():
        kinds = (PETSc.KSP, PETSc.SNES, PETSc.Mat, PETSc.PC, petsc.LinearProblem, fem.Form)
        functions = (petsc.assemble_matrix, petsc.assemble_vector)
        return [dict(vars(kind)) for kind in kinds], [dict(f.registry) for f in functions]

    gc.collect()
    before = state()
    with pytest.raises(KeyError), rf.accelerated():
        assert state() != before and isinstance(PETSc.KSP(), PETSc.KSP)
        raise KeyError
    assert state() == before


MANY_ACCELERATORS = """
import gc, psutil, numpy as np
from mpi4py import MPI
import live_problems as live, rrff_fenicsx as rf
from dolfinx import fem
from twins.common import plate
from prices import LARGE, PriceList, costs

costs.clock, p, sizes = PriceList(LARGE), plate(50), []
for _ in range(9):
    fast = rf.Accelerator(live.linear(p.a, p.L), 1e-3)
    for p.cooling.value in np.random.default_rng(0).uniform(1, 9, 12):
        fast.solve()
    assert fast.info["modes"]
    del fast
    gc.collect()
    sizes.append(psutil.Process().memory_info().rss / 1e6)
assert sizes[-1] - sizes[3] < 3, sizes
"""


@pytest.mark.slow
def test_memory_stays_level_as_accelerators_come_and_go(launch, request):
    launch(
        2,
        "-c",
        MANY_ACCELERATORS,
        cwd=request.config.rootpath / "tests",
        env={"PYTHONPATH": str(request.config.rootpath)},
    )


@pytest.mark.parallel
def test_a_shortened_solve_that_meets_a_loose_target_is_the_solvers_own(monkeypatch):
    use_prices(monkeypatch, **{"rough solve": 1.0})

    def program():
        m, answers = medium(6, 6), []
        m.cubic.value = [0, 0, -1]  # Newton's steps towards a triple root shrink only slowly.
        problem = nonlinear(m.F, m.u, options=FULL_STEPS | {"snes_rtol": 0.01})
        for m.u.x.array[:] in (1.0, -1.2, 1.1, -0.9):
            answers.append(problem.solve().x.array.copy())
        return answers

    assert assert_twins(program, 1e-12)["shortened Newton"] == 2


@pytest.mark.parallel
@pytest.mark.parametrize("older_solver", [False, True])
def test_hard_solves_are_shortened_while_bolder_methods_do_not_pay(monkeypatch, older_solver):
    use_prices(monkeypatch, iteration=2.0)

    def program():
        m, answers = medium(6, 6), []
        m.rate.value, m.stiffening.value = 1, 30
        bcs = [fem.dirichletbc(0.0, dofs_at(m.V, 0, 0), m.V)]
        if older_solver:
            solver = NewtonSolver(m.V.mesh.comm, petsc.NewtonSolverNonlinearProblem(m.F, m.u, bcs))
        else:
            solver = nonlinear(m.F, m.u, bcs)
        for m.drive.value in np.random.default_rng(0).uniform(2, 6, 12):
            m.u.x.array[:] = 0
            solver.solve(*[m.u] * older_solver)
            answers.append(m.u.x.array.copy())
        return answers

    assert assert_twins(program, 1e-7)["shortened Newton"] >= 6
