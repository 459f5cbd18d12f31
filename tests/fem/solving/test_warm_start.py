"""Warm starts and Galerkin corrections, on problems written as a user would write them."""

import itertools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from petsc4py import PETSc

from rrff_fenicsx.errors import InputError
from rrff_fenicsx.fem.solving.galerkin import ReducedBasis, galerkin_solve
from rrff_fenicsx.fem.solving.warm_start import warm_solve
from rrff_fenicsx.fem.spaces.arguments import owned_size

pytestmark = [pytest.mark.parallel, pytest.mark.complex]

# Options outlive their problem in PETSc's database, so no two problems share a prefix.
PREFIXES = (f"warm{i}_" for i in itertools.count())
COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)
DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
CG = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-9}


@pytest.fixture(scope="module")
def V():
    return fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 14, 14), ("Lagrange", 1))


def function(V, expression):
    u = fem.Function(V)
    u.interpolate(expression if callable(expression) else lambda x: expression + 0 * x[0])
    return u


def condition(V, value=None):
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return fem.dirichletbc(function(V, value or (lambda x: 1 + x[1])), left)


def forms(V, W, k=None, drift=0.0, source=1.0):
    u, v = ufl.TrialFunction(W), ufl.TestFunction(V)
    k = function(V, k or (lambda x: 1 + x[0]))
    drift, f = function(V, drift), function(V, source)
    a = (k * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(drift * u.dx(1), v)) * ufl.dx
    return a, ufl.inner(f, v) * ufl.dx


def linear(V, options=CG, bcs=None, **data):
    bcs = [condition(V)] if bcs is None else bcs
    return LinearProblem(
        *forms(V, V, **data), bcs=bcs, petsc_options_prefix=next(PREFIXES), petsc_options=options
    )


def residual_form(u):
    v = ufl.TestFunction(u.function_space)
    return (ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(ufl.exp(u) - 9, v)) * ufl.dx(degree=2)


def nonlinear(V, **options):
    u = fem.Function(V)
    return NonlinearProblem(
        residual_form(u),
        u,
        bcs=[condition(V)],
        petsc_options_prefix=next(PREFIXES),
        petsc_options={**DIRECT, "snes_rtol": 1e-10, "snes_max_it": 15, **options},
    )


def near(u, size=1e-3):
    """``u`` with an error that also breaks the Dirichlet condition."""
    guess = function(u.function_space, lambda x: size * np.cos(3 * x[0] + x[1]))
    guess.x.array[:] += u.x.array
    return guess


def distance(u, v):
    return MPI.COMM_WORLD.allreduce(np.abs(u.x.array - v.x.array).max(initial=0), op=MPI.MAX)


def settings(solver):
    common = (solver.getTolerances(), solver.getErrorIfNotConverged())
    if isinstance(solver, PETSc.SNES):
        return common, settings(solver.getKSP())
    return common, solver.getInitialGuessNonzero(), solver.getNormType(), solver.getPCSide()


def span(V, functions):
    return ReducedBasis(V, [u.x.array[: owned_size(V)] for u in functions])


@pytest.mark.parametrize("build", [linear, nonlinear])
def test_a_guess_saves_iterations_and_changes_nothing_else(V, build):
    problem = build(V)
    exact, plain = problem.solve().copy(), problem.solver.getIterationNumber()
    guess, before = near(exact, 1e-5), settings(problem.solver)
    untouched = guess.copy()
    problem.u.x.array[:] = 0
    warm = warm_solve(problem, guess)
    assert warm.converged and not warm.fell_back and 0 < warm.iterations < plain
    assert distance(problem.u, exact) < 1e-7
    assert distance(guess, untouched) == 0 and settings(problem.solver) == before
    problem.u.x.array[:] = 0
    assert warm_solve(problem, None).iterations == plain


@pytest.mark.parametrize("build", [linear, nonlinear])
@pytest.mark.parametrize("atol", [None, 1e-7])
def test_an_exact_guess_takes_no_iterations_even_without_its_boundary_values(V, build, atol):
    problem = build(V)
    warm_solve(problem, None, atol=1e-11)
    guess = problem.u.copy()
    condition(V, 99.0).set(guess.x.array)
    problem.u.x.array[:] = 0
    problem.x.zeroEntries()
    report = warm_solve(problem, guess, atol=atol)
    assert report.converged and report.iterations == 0
    assert warm_solve(problem, problem.u, atol=atol).iterations == 0


@pytest.mark.parametrize("method", ["cg", "gmres", "minres", "bcgs"])
def test_atol_bounds_the_true_residual(V, method):
    # Large entries make the preconditioned residual far smaller than the true one.
    problem = linear(V, {**CG, "ksp_type": method, "ksp_rtol": 1e-2}, k=1e4)
    rough, before = problem.solve().copy(), settings(problem.solver)
    for guess in (None, rough):
        report = warm_solve(problem, guess, atol=1e-4)
        true = (problem.b - problem.A @ problem.x).norm()
        assert report.converged and true <= 1e-4
        assert report.residual_norm == pytest.approx(true)
        assert settings(problem.solver) == before


@pytest.mark.parametrize("build", [linear, nonlinear])
@pytest.mark.parametrize("value", [np.nan, 1e12])
def test_a_bad_guess_falls_back(V, comm, build, value):
    problem = build(V)
    problem.solver.setErrorIfNotConverged(True)
    exact = problem.solve().copy()
    guess = exact.copy()
    if comm.rank == comm.size - 1:
        guess.x.array[:] = value
    report = warm_solve(problem, guess)
    assert report.converged and report.fell_back and distance(problem.u, exact) < 1e-9
    assert problem.solver.getErrorIfNotConverged()


def test_failure_is_reported_and_settings_survive_an_error(V):
    problem = linear(V, {**CG, "ksp_max_it": 2})
    report = warm_solve(problem, function(V, 1.0), atol=1e-9)
    assert not report.converged and report.fell_back and report.iterations == 4
    problem.solver.setErrorIfNotConverged(True)
    # After any earlier error in the process, PETSc no longer raises for running out of steps.
    problem.solver.setTolerances(divtol=1.0)
    problem.solver.getPC().setType("none")
    before = settings(problem.solver)
    with pytest.raises(PETSc.Error):
        warm_solve(problem, function(V, 1.0), atol=1e-9)
    assert settings(problem.solver) == before


def test_a_small_step_is_not_taken_for_convergence(V):
    problem = nonlinear(V, snes_stol=0.5)
    problem.solve()
    assert problem.solver.getFunctionNorm() > 1e-6
    assert warm_solve(problem, near(problem.u, 0.3)).residual_norm < 1e-8


def test_cold_start_replaces_the_state(V):
    problem = nonlinear(V)
    start = near(problem.solve())
    given, zero = (
        warm_solve(problem, None, atol=1e-9, cold_start=u) for u in (start, fem.Function(V))
    )
    assert given.converged and given.iterations < zero.iterations
    with pytest.raises(InputError, match="cold_start"):
        warm_solve(problem, start, cold_start=function(V, np.nan))


@pytest.mark.skipif(COMPLEX, reason="PETSc has bounds only for real numbers")
def test_bounds_are_kept(V):
    problem = nonlinear(V, snes_type="vinewtonrsls")
    low, high = function(V, -1.0), function(V, lambda x: 2.5 - x[0])
    problem.solver.setVariableBounds(low.x.petsc_vec, high.x.petsc_vec)
    problem.u.x.array[:] = 1
    exact = problem.solve().copy()
    report = warm_solve(problem, near(exact), cold_start=function(V, 1.0))
    assert report.converged and not report.fell_back and distance(problem.u, exact) < 1e-8


def test_a_bare_snes_with_a_right_hand_side(V):
    problem, load = nonlinear(V), function(V, 0.01)
    condition(V, lambda x: 0 * x[0]).set(load.x.array)
    loaded, unloaded = fem.Function(V), problem.solve().copy()
    for _ in range(2):  # The second solve finds the first one's right-hand side in the SNES.
        report = warm_solve(problem.solver, unloaded, x=loaded, b=load.x.petsc_vec)
        assert report.converged and not report.fell_back and distance(loaded, unloaded) > 0.01
    problem.u.x.array[:] = 0
    assert warm_solve(problem, unloaded).iterations == 0


def test_a_direct_solver_warns(V):
    problem = linear(V, DIRECT)
    with pytest.warns(UserWarning, match="direct solver"):
        report = warm_solve(problem, function(V, 5.0))
    assert report.converged and report.residual_norm < 1e-11 and not report.fell_back


def test_zero_data_gives_zero(V):
    problem = linear(V, bcs=[condition(V, lambda x: 0 * x[0])], source=0.0)
    assert warm_solve(problem, function(V, 1.0)).converged
    assert distance(problem.u, fem.Function(V)) == 0


def test_a_guess_leaves_no_trace_in_the_null_space(V):
    problem = linear(V, bcs=[], source=lambda x: x[0] - 0.5)
    problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=V.mesh.comm))
    exact = problem.solve().copy()
    assert not warm_solve(problem, function(V, 3.0)).fell_back
    assert distance(problem.u, exact) < 1e-7


@pytest.mark.parametrize("kind", ["mpi", "nest"])
@pytest.mark.parametrize("is_linear", [True, False])
def test_blocked_problems(V, kind, is_linear):
    W = V.clone()
    common = {
        "bcs": [condition(V), condition(W, 2.0)],
        "kind": kind,
        "petsc_options_prefix": next(PREFIXES),
    }
    options = {**CG, "pc_type": "none", "ksp_rtol": 1e-10}
    if is_linear:
        (a, f), (b, g) = forms(V, V), forms(W, W, source=-3.0)
        problem = LinearProblem([[a, None], [None, b]], [f, g], petsc_options=options, **common)
    else:
        u = [fem.Function(V), fem.Function(W)]
        J = [[ufl.derivative(residual_form(w), w) if w is z else None for w in u] for z in u]
        F = [residual_form(w) for w in u]
        problem = NonlinearProblem(F, u, J=J, petsc_options=options, **common)
    exact = [u.copy() for u in problem.solve()]
    for u in problem.u:
        u.x.array[:] = 0
    cold = warm_solve(problem, None, atol=1e-9)
    guess = [u.copy() for u in problem.u]
    condition(W, 99.0).set(guess[1].x.array)
    assert warm_solve(problem, guess, atol=1e-8).iterations == 0
    warm = warm_solve(problem, [near(u, 1e-5) for u in exact], atol=1e-9)
    assert warm.converged and warm.iterations < cold.iterations
    assert max(map(distance, problem.u, exact)) < 1e-6
    with pytest.raises(InputError, match="1 Function, "):
        warm_solve(problem, exact[0])


@pytest.mark.parametrize("build", [linear, nonlinear])
def test_bare_solvers(V, build):
    problem = build(V)
    warm_solve(problem, None, atol=1e-11)
    exact, result = problem.u.copy(), fem.Function(V)
    b = problem.b if build is linear else None
    guess = exact.copy()
    condition(V, 99.0).set(guess.x.array)
    assert warm_solve(problem.solver, guess, x=result, b=b, bcs=[condition(V)]).iterations == 0
    assert distance(result, exact) < 1e-10
    guess = near(exact)
    report = warm_solve(problem.solver, guess.x.petsc_vec, x=problem.x, b=b)
    assert report.converged and (problem.x - exact.x.petsc_vec).norm() < 1e-6
    with pytest.raises(InputError, match="x="):
        warm_solve(problem.solver, exact, b=b)


def test_bad_arguments_raise_on_every_rank(V, comm):
    problem = linear(V)
    twin = fem.functionspace(mesh.create_unit_square(comm, 14, 14), ("Lagrange", 1))
    valid = fem.Function(V)
    for guess, message in [
        (fem.Function(twin), "another mesh"),
        (fem.Function(fem.functionspace(V.mesh, ("Lagrange", 2))), "element"),
        (np.zeros(3) if comm.rank == 0 else valid, "ndarray"),
    ]:
        with pytest.raises(InputError, match=message):
            warm_solve(problem, guess)
    with pytest.raises(InputError, match="another mesh"):
        galerkin_solve(problem, None, span(twin, [function(twin, 1.0)]))
    with pytest.raises(InputError, match="linear problem"):
        warm_solve(nonlinear(V), None, basis=span(V, [function(V, 1.0)]))
    with pytest.raises(InputError, match="shape"):
        ReducedBasis(V, np.ones((2, owned_size(V) + (comm.rank == 0))))
    with pytest.raises(InputError, match="atol"):
        warm_solve(problem, None, atol=0)


def waves(V, count):
    phase = 1j if COMPLEX else 0
    return [
        function(
            V,
            lambda x, i=i: (
                np.cos(3 * (i // 9) * x[0]) * np.cos(3 * (i % 9) * x[1]) * (1 + phase * x[0])
            ),
        )
        for i in range(count)
    ]


@pytest.mark.parametrize("drift", [0.0, 5.0 + 2j if COMPLEX else 5.0])
def test_the_galerkin_residual_is_orthogonal_to_a_dependent_basis(V, drift):
    problem, vectors = linear(V, drift=drift), waves(V, 70)
    on_boundary = fem.Function(V)
    condition(V).set(on_boundary.x.array)
    basis = span(V, [*vectors, vectors[2], fem.Function(V), on_boundary])
    result, report = galerkin_solve(problem, function(V, 0.5), basis)
    r = problem.b - problem.A @ result.x.petsc_vec
    assert len(basis) == 71 and not report.converged
    assert report.residual_norm == pytest.approx(r.norm()) and r.norm() > 1e-3
    assert max(abs(r.dot(w.x.petsc_vec)) for w in vectors) < 1e-6
    assert abs(r.dot(on_boundary.x.petsc_vec)) < 1e-14
    assert distance(problem.u, fem.Function(V)) == 0


@pytest.mark.parametrize(
    "k", [1.0, 1e-60, lambda x: np.where(x[0] > 0.5, 1e7, 1.0)], ids=["plain", "tiny", "contrast"]
)
def test_a_basis_that_holds_the_solution_finds_it(V, k):
    data = {
        "k": k,
        "source": 1e-60 if k == 1e-60 else 1.0,
        "bcs": [condition(V, lambda x: 0 * x[0])],
    }
    exact = linear(V, DIRECT, **data).solve().copy()
    basis = span(V, [*waves(V, 5), exact])
    assert distance(galerkin_solve(linear(V, **data), None, basis)[0], exact) < 1e-6


def test_a_basis_saves_more_iterations_than_the_guess_alone(V):
    snapshots = [linear(V, k=lambda x, t=t: 1 + t * x[0]).solve().copy() for t in (0, 0.5, 1.5, 2)]
    problem = linear(V, {**CG, "ksp_rtol": 1e-6})
    exact = problem.solve().copy()
    alone = warm_solve(problem, snapshots[1])
    corrected = warm_solve(problem, snapshots[1], basis=span(V, snapshots))
    assert corrected.converged and corrected.iterations < 0.7 * alone.iterations
    assert distance(problem.u, exact) < 1e-4
    assert warm_solve(problem, snapshots[1], basis=span(V, [fem.Function(V)])).converged
