"""Each way of solving, within ``rf.accelerated``."""

import gc
import json
from collections import Counter
from contextlib import contextmanager

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.nls.petsc import NewtonSolver
from petsc4py import PETSc
from ufl import dx, grad, inner

import live_problems as live
import rrff_fenicsx as rf
from prices import use_prices
from rrff_fenicsx.acceleration import hooks
from rrff_fenicsx.acceleration.memory.copies import NonzeroCopy
from twins.common import FULL_STEPS, MUMPS, NEWTON, dofs_at, linear, medium, nonlinear, plate


@contextmanager
def counting(tolerance=None):
    """Yields the methods that answered, once the block has ended."""
    methods = Counter()
    with rf.accelerated(tolerance):
        session = hooks.current_session()
        yield methods
    for entry in session.entries:
        methods.update(entry.tally.methods)
    methods["spared"] = sum(tally.spared for tally in session.assemblies.values())


def assert_twins(program, accuracy=1e-9):
    plain = program()
    with counting() as methods:
        fast = program()
    assert np.allclose(fast, plain, rtol=0, atol=accuracy * abs(np.array(plain)).max(initial=1e-9))
    return methods


@pytest.fixture(autouse=True)
def prices(monkeypatch):
    use_prices(monkeypatch)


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
@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("new_objects", [False, True])
def test_a_programs_own_assembly_is_spared(new_objects, varies):
    def program():
        p, answers, A = plate(6), [], None
        a, L = fem.form(p.a), fem.form(p.L)
        for step in range(14):
            p.heating.value[1], p.cooling.value = step, 2 + varies * np.sin(step)
            if new_objects or A is None:
                A, ksp = petsc.assemble_matrix(a), PETSc.KSP().create(p.V.mesh.comm)
                ksp.setOperators(A)
                ksp.setType("preonly")
                ksp.getPC().setType("lu")
                ksp.getPC().setFactorSolverType("mumps")
            else:
                A.zeroEntries()
                petsc.assemble_matrix(A, a)
            A.assemble()
            b = petsc.assemble_vector(L)
            b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            ksp.solve(b, p.u.x.petsc_vec)
            p.u.x.scatter_forward()
            answers.append(p.u.x.array.copy())
        return answers

    methods = assert_twins(program)
    assert methods["spared"] >= 9 and methods["solver"] == 2


def test_a_matrix_that_is_added_to_is_assembled():
    def program():
        p = plate(4)
        a = fem.form(p.a)
        A, norms = petsc.assemble_matrix(a), []
        for _ in range(5):
            A.assemble()
            norms.append(A.norm())
            petsc.assemble_matrix(A, a)
        return norms

    assert not assert_twins(program)["spared"]


@pytest.mark.parametrize(
    ("coefficient", "is_sum"),
    [
        (lambda c, d, x: ufl.exp(c) * x[0] + d[0] * d[1] / (1 + c**2), True),
        (lambda c, d, x: ufl.conditional(x[0] < 0.5, c, d[1]) + inner(d, x), True),
        (lambda c, d, x: ufl.exp(c * x[0]), False),
        (lambda c, d, x: ufl.conditional(x[0] < c / 2, 1, 9), False),
        (lambda c, d, x: 1 / (c + x[0]), False),
    ],
)
def test_only_a_sum_that_the_form_proves_replaces_assembly(coefficient, is_sum):
    def program():
        domain = live.square(4, None)
        V, rng = fem.functionspace(domain, ("P", 1)), np.random.default_rng(0)
        c, d = live.constant(domain, 1), live.constant(domain, [1, 1])
        k = coefficient(c, d, ufl.SpatialCoordinate(domain))
        a = fem.form(
            k * inner(grad(ufl.TrialFunction(V)), grad(ufl.TestFunction(V))) * dx(degree=2)
        )
        A, entries = petsc.create_matrix(a), []
        for _ in range(30):
            c.value, d.value = rng.uniform(0.5, 2), rng.uniform(0.5, 2, 2)
            A.zeroEntries()
            petsc.assemble_matrix(A, a)
            A.assemble()
            entries.append(A.getValuesCSR()[2])
        return entries

    spared = assert_twins(program, 1e-13)["spared"]
    assert spared > 10 if is_sum else not spared


def test_a_singular_matrix_keeps_the_solution_of_its_own_krylov_method():
    """It has no declared null space, so a factorisation would add a constant of its own."""

    def program():
        p, answers = plate(8), []
        options = {"ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-11}
        problem = live.linear(p.a, p.L, options)
        for step in range(12):
            p.heating.value = [0, np.cos(step), np.sin(step)]
            answers.append(problem.solve().x.array.copy())
        return answers

    assert assert_twins(program, 1e-7)["warm start"] >= 8


def heating(steps, after_each=lambda problem: None):
    m = medium(6, 6)
    m.rate.value, m.stiffening.value, m.drive.value = 10, 5, 3
    problem = nonlinear(m.F, m.u, options=NEWTON | {"snes_rtol": 1e-12})
    for _ in range(steps):
        m.old.x.array[:] = m.u.x.array
        problem.solve()
        after_each(problem)
    return m, problem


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


def test_steering_in_floats_shows_by_its_effect():
    def program():
        m, steps = medium(6, 6), [0.01]
        m.stiffening.value, m.drive.value = 5, 30
        problem = nonlinear(m.F, m.u)
        for _ in range(25):
            m.old.x.array[:], m.rate.value = m.u.x.array, 1 / steps[-1]
            problem.solve()
            steps.append(steps[-1] * (3.5 / problem.solver.its) ** 0.5)
        return steps

    assert_twins(program, 0.1)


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
def test_an_indefinite_matrix_with_a_positive_diagonal_finds_its_package(caplog):
    def program():
        V, answers = plate(110).V, []  # CHOLMOD takes a small one, by another method.
        w, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
        problem = linear((inner(grad(w), grad(v)) - k**2 * w * v) * dx, v * dx, None, [], MUMPS)
        for k.value in np.repeat([5.5, 8], 4):
            answers.append(problem.solve().x.array.copy())
        return answers

    with caplog.at_level("DEBUG", "rrff_fenicsx.acceleration"):
        assert assert_twins(program)["kept factors"] >= 2
    assert "cholesky of cholmod does not suit this matrix" in caplog.messages


@pytest.mark.parallel
def test_factors_leave_out_stored_zeros_until_they_fill():
    V = fem.functionspace(plate(6).V.mesh, ("Lagrange", 2, (2,)))
    w, v, coupling = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
    a, copier = fem.form((inner(w, v) + coupling * w[0] * v[1]) * dx), NonzeroCopy()
    A, shares, copies = petsc.create_matrix(a), [], []
    for coupling.value in (0, 0, 0.5, 0.2, 0):
        A.zeroEntries()
        petsc.assemble_matrix(A, a)
        A.assemble()
        copies.append(copy := copier.update(A))
        shares.append(copy.getInfo()["nz_used"] / A.getInfo()["nz_used"])
        x, product = A.createVecs()
        x.setRandom()
        copy.mult(x, product)
        assert (product - A @ x).norm() < 1e-15
    assert max(shares[:2]) <= 0.5 < min(shares[2:]) and shares[4] <= 0.75
    assert copies[0] is copies[1] and copies[2] is copies[4]


@pytest.mark.parallel
@pytest.mark.parametrize("older_solver", [False, True])
def test_hard_solves_are_shortened_while_bolder_methods_do_not_pay(monkeypatch, older_solver):
    use_prices(monkeypatch, renewal=3.0)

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
