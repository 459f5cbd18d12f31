"""hypre's BoomerAMG and dolfinx_mpc, which conda-forge's DOLFINx brings and the wheel does not."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from petsc4py import PETSc

import rrff_fenicsx as rf

needs_hypre = pytest.mark.skipif(
    not PETSc.Sys.hasExternalPackage("hypre"), reason="This PETSc was built without hypre"
)
BOOMERAMG = {"pc_type": "hypre", "pc_hypre_type": "boomeramg", "ksp_rtol": 1e-10}
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
NEWTON = {"snes_rtol": 1e-10, "snes_atol": 1e-11, "snes_stol": 0}


def distance(u, v):
    """Relative, over the owned DOFs. The two may be in spaces with different ghosts."""
    space = u.function_space
    owned = slice(space.dofmap.index_map.size_local)
    difference, size = u.x.array[owned] - v.x.array[owned], v.x.array[owned]
    comm = space.mesh.comm
    return np.sqrt(comm.allreduce(difference @ difference) / comm.allreduce(size @ size))


def space_with_walls(comm):
    V = fem.functionspace(mesh.create_unit_square(comm, 24, 24), ("Lagrange", 1))
    walls = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1))
    return V, [fem.dirichletbc(0.0, walls, V)]


def diffusion(comm, nonlinear, options):
    """A problem for the solver under test, and a twin with LU that shares its Constant."""
    V, bcs = space_with_walls(comm)
    k, x, v = fem.Constant(V.mesh, 1.0), ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)

    def build(options, prefix):
        u = fem.Function(V)
        w = u if nonlinear else ufl.TrialFunction(V)
        conductivity = 1 + k * x[0] + (u**2 if nonlinear else 0)
        a, L = conductivity * ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx, 10 * v * ufl.dx
        common = {"bcs": bcs, "petsc_options_prefix": prefix}
        if nonlinear:
            return NonlinearProblem(a - L, u, petsc_options=NEWTON | options, **common)
        return LinearProblem(a, L, u=u, petsc_options=options, **common)

    return SimpleNamespace(k=k, problem=build(options, "amg_"), twin=build(DIRECT, "lu_"))


SOLVERS = pytest.mark.parametrize(
    ("nonlinear", "krylov"), [(False, "cg"), (False, "richardson"), (True, "gmres")]
)


@needs_hypre
@pytest.mark.parallel
@SOLVERS
def test_a_guess_saves_boomeramg_iterations(comm, nonlinear, krylov):
    case = diffusion(comm, nonlinear, BOOMERAMG | {"ksp_type": krylov})
    case.twin.solve()
    guess = case.twin.u.copy()
    case.k.value = 1.001
    case.twin.solve()
    reports = []
    for start in (None, guess):
        case.problem.u.x.array[:] = 0
        reports.append(rf.warm_solve(case.problem, start))
        assert distance(case.problem.u, case.twin.u) < 1e-8
    cold, warm = reports
    assert cold.converged and warm.converged and not warm.fell_back
    assert warm.iterations < cold.iterations


@needs_hypre
@pytest.mark.parallel
@SOLVERS
@pytest.mark.parametrize("tolerance", [None, 1e-4])
def test_the_accelerator_keeps_its_tolerance_on_boomeramg(comm, nonlinear, krylov, tolerance):
    case = diffusion(comm, nonlinear, BOOMERAMG | {"ksp_type": krylov})
    with warnings.catch_warnings(action="error"):  # It warns of a solver that it has to leave.
        fast = rf.Accelerator(case.problem, tolerance)
        for case.k.value in np.random.default_rng(0).uniform(1, 3, 20):
            assert fast.solve().converged
            case.twin.solve()
            assert distance(case.problem.u, case.twin.u) < (tolerance or 1e-8)


def periodic(comm, nonlinear):
    """-div((1 + c u^2) grad u) = f, periodic in x, where u = sin(2 pi x + phase) sin(pi y)."""
    dolfinx_mpc = pytest.importorskip("dolfinx_mpc", exc_type=ModuleNotFoundError)
    V, bcs = space_with_walls(comm)
    mpc = dolfinx_mpc.MultiPointConstraint(V)
    mpc.create_periodic_constraint_geometrical(
        V, lambda x: np.isclose(x[0], 1), lambda x: np.array([x[0] - 1, x[1], x[2]]), bcs
    )
    mpc.finalize()
    phase, x, v = fem.Constant(V.mesh, 0.0), ufl.SpatialCoordinate(V.mesh), ufl.TestFunction(V)
    exact = ufl.sin(2 * ufl.pi * x[0] + phase) * ufl.sin(ufl.pi * x[1])
    dx = ufl.dx(degree=4)

    def flux(u):
        return (1 + u**2) * ufl.grad(u) if nonlinear else ufl.grad(u)

    def build(prefix):
        u, L = fem.Function(mpc.function_space), -ufl.div(flux(exact)) * v * dx
        common = {"bcs": bcs, "petsc_options_prefix": prefix}
        if nonlinear:
            F = ufl.inner(flux(u), ufl.grad(v)) * dx - L
            J = ufl.derivative(F, u, ufl.TrialFunction(V))
            options = NEWTON | DIRECT
            return dolfinx_mpc.NonlinearProblem(F, u, mpc, J=J, petsc_options=options, **common)
        a = ufl.inner(flux(ufl.TrialFunction(V)), ufl.grad(v)) * dx
        options = BOOMERAMG | {"ksp_type": "cg"}
        return dolfinx_mpc.LinearProblem(a, L, mpc, u=u, petsc_options=options, **common)

    def solution():
        u = fem.Function(V)
        u.interpolate(lambda x: np.sin(2 * np.pi * x[0] + phase.value) * np.sin(np.pi * x[1]))
        return u

    return SimpleNamespace(phase=phase, solution=solution, problem=build("mpc_"), twin=build("lu_"))


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::UserWarning")  # Such a problem is left to its own solve().
@pytest.mark.parametrize("nonlinear", [False, True])
@pytest.mark.parametrize("way", ["warm_solve", "Accelerator"])
def test_a_periodic_problem_stays_periodic(comm, nonlinear, way):
    case = periodic(comm, nonlinear)
    fast = rf.Accelerator(case.problem, 1e-4) if way == "Accelerator" else None
    for case.phase.value in np.linspace(0, 1, 12):
        report = fast.solve() if fast else rf.warm_solve(case.problem, case.problem.u.copy())
        case.twin.solve()
        assert report.converged
        assert distance(case.problem.u, case.twin.u) < 1e-4
        # This also fails if both lose the constraint, which would leave the sides insulated.
        assert distance(case.problem.u, case.solution()) < 0.02
