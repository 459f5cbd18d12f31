"""Private factors, complete and incomplete."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from ufl import dx, grad, inner

import live_problems as live
import rrff_fenicsx as rf
from rrff_fenicsx.acceleration.memory.copies import NonzeroCopy
from twins.common import MUMPS, dofs_at, linear, plate
from twins.counting import assert_twins

pytestmark = pytest.mark.usefixtures("prices")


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


@pytest.mark.parallel
def test_an_indefinite_matrix_with_a_positive_diagonal_finds_its_package(caplog):
    """It is definite at first, so CHOLMOD is chosen."""

    def program():
        V, answers = plate(110).V, []  # CHOLMOD takes a small one, by another method.
        w, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
        a = (inner(grad(w), grad(v)) + (1 - k**2) * w * v) * dx
        problem = linear(a, v * dx, None, [], MUMPS)
        for k.value in np.repeat([0, 8], 4):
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


REFUSED_FACTORS = """
import numpy as np, pytest, ufl
from mpi4py import MPI
import rrff_fenicsx as rf
from dolfinx import fem
from petsc4py import PETSc
from ufl import dx, grad, inner
from prices import LARGE, PriceList, costs
from twins.common import MUMPS, linear, plate

costs.clock, V = PriceList(LARGE), plate(110).V
w, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 0.0)
a = (inner(grad(w), grad(v)) + (1 - k**2) * w * v) * dx
L = ufl.SpatialCoordinate(V.mesh)[0] * v * dx
with rf.accelerated():
    indefinite = linear(a, L, None, [], MUMPS)
    for k.value in np.repeat([0, 8], 4):
        indefinite.solve()
    strict = {"ksp_max_it": 2, "ksp_error_if_not_converged": True}
    with pytest.raises(PETSc.Error):
        linear(a, L, None, [], strict).solve()
"""


@pytest.mark.parametrize("ranks", [1, 2])
def test_refused_factors_leave_petsc_raising_for_the_users_solves(launch, request, ranks):
    root = request.config.rootpath
    done = launch(ranks, "-c", REFUSED_FACTORS, cwd=root / "tests", env={"PYTHONPATH": str(root)})
    assert "CHOLMOD" not in done.stdout + done.stderr


def drifting(options, step=1e-4, shape=None, steps=14):
    """A wind that turns. The second component, if any, is a billionth of the first."""
    V = fem.functionspace(plate(24).V.mesh, ("Lagrange", 1, shape))
    w, v, u = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    old, wind, x = fem.Function(V), fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh)
    sizes = np.array([1, 1e-9]) if shape else np.ones(1)
    source = ufl.as_vector([x[0] ** 2, 1e-9 * x[1]]) if shape else x[0] ** 2
    a = inner(w, v) + step * (inner(grad(w), grad(v)) + wind * inner(w.dx(0), v))
    problem, answers = linear(a * dx, inner(old + source, v) * dx, u, [], options), []
    for wind.value in 50 * np.sin(np.arange(steps)):
        old.x.array[:] = problem.solve().x.array
        answers.append(u.x.array.reshape(-1, len(sizes)) / sizes)
    return answers


GMRES = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-12}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "shape", "accuracy"),
    [(MUMPS, None, 1e-14), (MUMPS, (2,), 1e-14), (GMRES, None, 1e-9)],
)
def test_short_time_steps_need_only_incomplete_factors(options, shape, accuracy):
    methods = assert_twins(lambda: drifting(options, shape=shape), accuracy)
    assert methods["incomplete factors"] >= 10


@pytest.mark.parallel
def test_incomplete_factors_give_up_on_long_time_steps(caplog):
    with caplog.at_level("DEBUG", "rrff_fenicsx.acceleration"):
        methods = assert_twins(lambda: drifting(MUMPS, step=10.0), 1e-11)
    assert not methods["incomplete factors"] and methods["solver"] == 2
    assert caplog.messages.count("incomplete factors found nothing") == 2


@pytest.mark.parallel
def test_complete_factors_replace_a_krylov_method_whose_matrix_changes():
    methods = assert_twins(lambda: drifting(GMRES | {"pc_type": "asm"}, step=0.1), 1e-8)
    assert methods["iteration"] + methods["factorisation"] >= 10


@pytest.mark.parallel
def test_a_matrix_that_stands_for_long_gets_the_factors_with_the_quickest_solves():
    p, packages = plate(30), []
    problem = linear(p.a, p.L, None, [fem.dirichletbc(0.0, dofs_at(p.V, 0, 0), p.V)], MUMPS)
    fast = rf.Accelerator(problem)
    for step in range(124):
        p.heating.value[1], p.cooling.value = step, 1 + (step >= 120)
        fast.solve()
        factors = fast._drivers[0].host.memory.factors.present
        packages.append(factors and factors.package.name)
        answer = problem.u.x.array.copy()
        if step % 23 == 0 or step > 110:
            twin = linear(p.a, p.L, None, problem.bcs, MUMPS).solve().x.array
            assert np.allclose(answer, twin, rtol=0, atol=1e-12 * (1 + step))
    assert packages[115] == "petsc" and packages[100] == packages[-1] == "cholmod"
