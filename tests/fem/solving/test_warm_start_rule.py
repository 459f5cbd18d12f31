"""Wherever ``problem.solve()`` converges, a warm start converges to the same answer."""

import itertools
import os
import warnings

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import LinearProblem, NonlinearProblem
from petsc4py import PETSc

import rrff_fenicsx as rf
from rrff_fenicsx.fem.spaces.arguments import owned_size

pytestmark = [pytest.mark.parallel, pytest.mark.complex]

PREFIXES = (f"rule{i}_" for i in itertools.count())
REAL = not np.issubdtype(default_scalar_type, np.complexfloating)
TRIALS = int(os.environ.get("RRFF_TRIALS", 200 if MPI.COMM_WORLD.size == 1 else 24))
STRICT = ("snes_error_if_not_converged", "ksp_error_if_not_converged")
LU = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
DIRECT = {"ksp_type": "preonly", **LU}
NEWTON_METHODS = [
    DIRECT,
    {**DIRECT, "snes_linesearch_type": "basic"},
    {**DIRECT, "snes_type": "newtontr"},
    {**DIRECT, "snes_type": "ksponly"},
    {**DIRECT, "snes_type": "qn", "snes_qn_scale_type": "jacobian", "snes_max_it": 60},
    {**DIRECT, "snes_lag_jacobian": -2, "snes_linesearch_type": "basic"},
    {"ksp_type": "gmres", **LU, "snes_lag_preconditioner": -2},
    {"ksp_type": "gmres", "pc_type": "jacobi", "snes_ksp_ew": None},
    {},
    {"snes_type": "anderson", "snes_max_it": 60},
    {**DIRECT, "snes_type": "vinewtonrsls" if REAL else "newtonls"},
]
NEWTON_TESTS = [
    {},
    {"snes_rtol": 1e-4},
    {"snes_rtol": 1e-9, "snes_stol": 0},
    {"snes_rtol": 0, "snes_atol": 0, "snes_stol": 1e-10},
    {"snes_rtol": 0, "snes_atol": 1e-8},
    {"snes_rtol": 1e-10, "snes_stol": 1e-3},
    {"snes_atol": 1e-6, "snes_force_iteration": True},
    {"snes_convergence_test": "skip", "snes_max_it": 2},
    {"snes_error_if_not_converged": True},
]
KRYLOV_METHODS = [
    DIRECT,
    {"ksp_type": "preonly", "pc_type": "jacobi"},
    {"ksp_type": "gmres", **LU},
    {},
    {"ksp_type": "richardson", "pc_type": "gamg"},
    {"ksp_type": "richardson", "pc_type": "sor", "ksp_max_it": 30},
    {"ksp_type": "chebyshev", "pc_type": "jacobi", "ksp_chebyshev_eigenvalues": "0.005,2.1"},
    {"ksp_type": "cg", "pc_type": "gamg"},
    {"ksp_type": "cg", "pc_type": "jacobi", "ksp_norm_type": "natural"},
    {"ksp_type": "cg", "pc_type": "bjacobi", "ksp_norm_type": "unpreconditioned"},
    *({"ksp_type": name, "pc_type": "jacobi"} for name in ("fgmres", "bcgs", "minres", "tfqmr")),
]
KRYLOV_TESTS = [
    {},
    {"ksp_rtol": 1e-10},
    {"ksp_rtol": 1e-7, "ksp_error_if_not_converged": True},
    {"ksp_rtol": 0, "ksp_atol": 1e-9, "ksp_max_it": 300},
    {"ksp_rtol": 1e-8, "ksp_converged_use_initial_residual_norm": True},
    {"ksp_rtol": 1e-8, "ksp_initial_guess_nonzero": True},
    {"ksp_convergence_test": "skip", "ksp_max_it": 3},
]


class Heat:
    """A step of heat conduction above an ambient temperature, in any unit of energy."""

    def __init__(self):
        square = mesh.create_unit_square(MPI.COMM_WORLD, 10, 10)
        self.V = V = fem.functionspace(square, ("Lagrange", 1))
        self.u, self.old = u, old = fem.Function(V), fem.Function(V)
        numbers = [fem.Constant(square, default_scalar_type(1)) for _ in range(4)]
        self.unit, self.ambient, self.rate, self.power = unit, ambient, rate, power = numbers
        left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        self.bcs = [fem.dirichletbc(ambient, left, V)]
        v, w = ufl.TestFunction(V), ufl.TrialFunction(V)
        source = power * (1 + ufl.SpatialCoordinate(square)[1])

        def step(T, k):
            flux = k * ufl.inner(ufl.grad(T), ufl.grad(v))
            return unit * (ufl.inner(rate * (T - old) - source, v) + flux) * ufl.dx

        F = step(u, 1 + (u - ambient) ** 2)
        self.F, self.J = fem.form([F, ufl.derivative(F, u, w)])
        self.a, self.L = fem.form(list(ufl.system(step(w, 1))))
        self.x = V.tabulate_dof_coordinates()

    def set(self, unit=1.0, ambient=0.0, rate=0.0, power=1.0):
        self.unit.value, self.ambient.value = unit, ambient
        self.rate.value, self.power.value = rate, power
        self.u.x.array[:] = self.old.x.array[:] = ambient

    def problem(self, linear, options, kinds=(NonlinearProblem, LinearProblem)):
        prefix = next(PREFIXES)
        common = {"bcs": self.bcs, "petsc_options_prefix": prefix, "petsc_options": options}
        if linear:
            problem = kinds[1](self.a, self.L, u=self.u, **common)
        else:
            problem = kinds[0](self.F, self.u, J=self.J, **common)
        for name in options:  # PETSc would list the unused ones at exit.
            PETSc.Options(prefix).delValue(name)
        if options.get("snes_type", "").startswith("vi"):
            self.bounds = [self.function(self.ambient.value + gap) for gap in (-1e3, 0.2)]
            problem.solver.setVariableBounds(*(f.x.petsc_vec for f in self.bounds))
        return problem

    def function(self, values):
        f = fem.Function(self.V)
        f.x.array[:] = values
        return f

    def norm(self, values):
        return np.sqrt(MPI.COMM_WORLD.allreduce(np.sum(abs(values[: owned_size(self.V)]) ** 2)))

    def residual_norm(self, problem):
        problem.x.setArray(self.u.x.array[: owned_size(self.V)])
        problem.solver.computeFunction(problem.x, problem.b)
        return problem.b.norm()


@pytest.fixture(scope="module")
def heat():
    return Heat()


@pytest.mark.parametrize("linear", [False, True])
def test_the_rule(heat, linear):
    choices = (KRYLOV_METHODS, KRYLOV_TESTS) if linear else (NEWTON_METHODS, NEWTON_TESTS)
    outcomes = [follows_rule(heat, linear, choices, seed) for seed in range(TRIALS)]
    compared = [saved for saved in outcomes if saved is not None]
    assert len(compared) > TRIALS / 2 and sum(compared) > TRIALS / 12


def follows_rule(heat, linear, choices, seed):
    """Whether the guess saved iterations, or None if the problem's own solve fails."""
    rng = np.random.default_rng(seed)
    method, test = (options[rng.integers(len(options))] for options in choices)
    options = method | test
    if options.get("ksp_type") == "preonly":
        options.pop("ksp_initial_guess_nonzero", None)
    unit, ambient = rng.choice([1e-9, 1, 1, 2e11]), rng.choice([0, 300])
    heat.set(unit, ambient, rate=rng.choice([0, 1e3]))
    bounded = options.get("snes_type", "").startswith("vi")
    tight = {"snes_rtol": 1e-14, "snes_type": options["snes_type"] if bounded else "newtonls"}
    reference = heat.problem(linear, DIRECT | ({} if linear else tight))
    exact = reference.solve().x.array.copy()
    size = abs(heat.norm(exact - ambient))
    smooth, rough = np.sin(2 * heat.x[:, 0]), np.sin(1e3 * (heat.x[:, 0] + heat.x[:, 1] ** 2))
    states = [ambient, ambient, ambient + 0.1 * smooth, exact + 1e-4 * size * rough, exact]
    state = states[rng.integers(len(states))]
    error = rng.choice([0, 1e-7, 1e-4, 1e-2, 1, 1e4, np.nan]) * size / 10
    guess = heat.function(exact + error * (smooth if rng.random() < 0.5 else rough))
    case = f"{seed=} {options} {unit=} {ambient=} rate={heat.rate.value} {error=}"

    own = heat.problem(linear, options | dict.fromkeys(STRICT, False))
    heat.u.x.array[:] = state
    first = None if linear else heat.residual_norm(reference)
    answer = own.solve().x.array.copy()
    if not own.solver.is_converged or not np.isfinite(heat.norm(answer)):
        return None
    problem = heat.problem(linear, options)
    heat.u.x.array[:] = state
    with warnings.catch_warnings(action="ignore"):
        report = rf.warm_solve(problem, guess)
    assert report.converged and problem.solver.is_converged, case

    missed, own_missed = heat.norm(heat.u.x.array - exact), heat.norm(answer - exact)
    rtol, atol, stol, _ = own.solver.getTolerances()
    if own.solver.getConvergedReason() == own.solver.ConvergedReason.CONVERGED_ITS:
        assert heat.norm(heat.u.x.array - answer) <= 1e-12 * heat.norm(answer), case
    elif linear:  # No norm of the residual hides more than this matrix's condition.
        allowed = 300 * max(rtol * heat.norm(exact), atol * max(1, 1 / unit))
        if own.solver.getNormType() == own.solver.NormType.UNPRECONDITIONED:
            allowed = 300 * max(rtol * own.b.norm(), atol) / unit
        assert missed <= max(own_missed, allowed, 1e-13 * heat.norm(exact)), case
    elif missed > max(2 * own_missed, min(stol, 1e-8) * heat.norm(exact), 1e-13 * heat.norm(exact)):
        norm = report.residual_norm if bounded else heat.residual_norm(reference)
        assert norm <= 1.001 * max(atol, rtol * first), case
    return report.iterations < own.solver.getIterationNumber()


@pytest.mark.parametrize(
    ("linear", "options"),
    [
        (False, {**DIRECT, "snes_rtol": 1e-4}),
        (True, {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-5}),
    ],
)
def test_a_time_loop_at_300_kelvin_moves(heat, linear, options):
    def rise(step):
        heat.set(ambient=300, rate=1e4)
        for n in range(9):
            heat.old.x.array[:] = heat.u.x.array
            step(n)
        return heat.u.x.array - 300

    direct, problem = heat.problem(linear, DIRECT), heat.problem(linear, options)
    sweep, right = rf.Sweep(heat.problem(linear, options), 1), rise(lambda _: direct.solve())
    assert heat.norm(right) > 0.01
    found = rise(lambda _: rf.warm_solve(problem, heat.old))
    assert heat.norm(found - right) < 2e-3 * heat.norm(right)
    if not linear:  # Linear solves from zero, as a Sweep's first are, lose the rise in their noise.
        assert heat.norm(rise(lambda n: sweep.solve([n])) - right) < 2e-3 * heat.norm(right)


@pytest.mark.parametrize(
    ("linear", "unit", "options"),
    [
        (False, 1, {**DIRECT, "snes_rtol": 0, "snes_atol": 0, "snes_stol": 1e-10}),
        (False, 2e11, {**DIRECT, "snes_rtol": 0, "snes_atol": 1e-8}),
        (True, 1, {"ksp_type": "richardson", "pc_type": "gamg", "ksp_rtol": 1e-8}),
    ],
    ids=["step size", "pascals", "multigrid"],
)
def test_a_good_guess_saves_iterations_under_any_test(heat, linear, unit, options):
    heat.set(unit, power=3)
    problem = heat.problem(linear, options)
    answer, own = problem.solve().x.array.copy(), problem.solver.getIterationNumber()
    heat.u.x.array[:] = 0
    report = rf.warm_solve(problem, heat.function(1.0001 * answer))
    assert report.converged and not report.fell_back and report.iterations < own
    assert heat.norm(heat.u.x.array - answer) < 1e-7 * heat.norm(answer)


@pytest.mark.parametrize(
    ("linear", "options"),
    [
        (False, DIRECT),
        (True, {"ksp_type": "cg", "pc_type": "gamg", "ksp_norm_type": "unpreconditioned"}),
    ],
)
def test_dirichlet_values_do_not_drown_equations_in_small_units(heat, linear, options):
    heat.set(unit=1e-12, ambient=0.1, power=0.1)
    exact = heat.problem(linear, DIRECT).solve().x.array.copy()
    heat.u.x.array[:] = 0
    assert rf.warm_solve(heat.problem(linear, options), heat.function(1.5 * exact)).converged
    assert heat.norm(heat.u.x.array - exact) < 1e-3 * heat.norm(exact)


@pytest.mark.parametrize("mixed", [False, True])
def test_a_field_in_large_units_does_not_drown_another(heat, mixed):
    V = heat.V
    if mixed:
        W = fem.functionspace(V.mesh, basix.ufl.mixed_element([V.ufl_element()] * 2))
        unknown, guess = fem.Function(W), fem.Function(W)
        (p, q), (v, w), parts = ufl.split(unknown), ufl.TestFunctions(W), guess.split()
    else:
        unknown = p, q = [fem.Function(V), fem.Function(V.clone())]
        v, w = (ufl.TestFunction(f.function_space) for f in unknown)
        guess = parts = [f.copy() for f in unknown]
    F = [1e11 * ufl.inner(p - 1, v) * ufl.dx, ufl.inner(q - p - 1, w) * ufl.dx]
    problem = NonlinearProblem(
        F[0] + F[1] if mixed else F,
        unknown,
        petsc_options_prefix=next(PREFIXES),
        petsc_options=DIRECT,
    )
    for part, value in zip(parts, (1, 2.5), strict=True):
        part.interpolate(lambda x, value=value: value + 0 * x[0])
    assert rf.warm_solve(problem, guess).converged
    second = unknown.sub(1).collapse() if mixed else q
    assert heat.norm(second.x.array - 2) < 1e-8


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("pc", ["bjacobi", "gamg"])
def test_a_singular_jacobian_at_the_guess_does_not_spoil_the_cold_start(heat, pc, strict):
    heat.set()
    u, v = heat.u, ufl.TestFunction(heat.V)
    F = (ufl.exp(u) * ufl.inner(ufl.grad(u), ufl.grad(v)) - ufl.inner(3, v)) * ufl.dx(degree=2)
    options = {"pc_type": pc, "ksp_error_if_not_converged": strict, "ksp_max_it": 50}
    problem = NonlinearProblem(
        F, u, bcs=heat.bcs, petsc_options_prefix=next(PREFIXES), petsc_options=options
    )
    for slope in (-800, 30, -300):
        heat.set()
        report = rf.warm_solve(problem, heat.function(slope * heat.x[:, 0]))
        assert report.converged
        exact = np.log(1 + 3 * heat.x[:, 0] * (1 - heat.x[:, 0] / 2))
        assert heat.norm(u.x.array - exact) < 0.01 * heat.norm(exact)


def test_inner_solvers_with_few_iterations_raise_no_error(heat):
    heat.set()
    options = {"ksp_type": "gmres", "pc_type": "gamg", "ksp_error_if_not_converged": True}
    problem = heat.problem(True, options | {"pc_gamg_reuse_interpolation": False})
    guess = heat.function(1.01 * problem.solve().x.array)
    assert not rf.warm_solve(problem, guess).fell_back


def test_a_guess_that_meets_the_target_needs_no_jacobian(heat):
    heat.set()
    answer = heat.problem(False, {**DIRECT, "snes_rtol": 1e-12}).solve().copy()
    problem = heat.problem(False, DIRECT)
    heat.set()
    assert rf.warm_solve(problem, answer).converged and not problem.A.assembled


def test_the_factors_of_another_matrix_are_no_direct_solver(heat):
    heat.set(rate=30)
    w, v = ufl.TrialFunction(heat.V), ufl.TestFunction(heat.V)
    problem = LinearProblem(
        heat.a,
        heat.L,
        u=heat.u,
        P=ufl.inner(ufl.grad(w), ufl.grad(v)) * ufl.dx,
        bcs=heat.bcs,
        petsc_options_prefix=next(PREFIXES),
        petsc_options={"ksp_type": "cg", **LU, "ksp_rtol": 1e-4},
    )
    cold = rf.warm_solve(problem, None, atol=1e-11)
    with warnings.catch_warnings(action="error"):
        warm = rf.warm_solve(problem, heat.function(1.000001 * problem.u.x.array), atol=1e-11)
    assert warm.converged and warm.residual_norm <= 1e-11 and warm.iterations < cold.iterations


@pytest.mark.parametrize("guess", [1.01, np.nan, None])
def test_the_trivial_solution_does_not_replace_the_user_s(heat, guess):
    heat.set()
    u, v = heat.u, ufl.TestFunction(heat.V)
    F = (ufl.inner(ufl.grad(u), ufl.grad(v)) - 10 * ufl.inner(u - u**3, v)) * ufl.dx
    problem = NonlinearProblem(
        F, u, bcs=heat.bcs, petsc_options_prefix=next(PREFIXES), petsc_options=DIRECT
    )
    u.x.array[:] = state = np.sin(np.pi / 2 * heat.x[:, 0])
    answer = problem.solve().x.array.copy()
    u.x.array[:] = state
    assert rf.warm_solve(problem, guess and heat.function(guess * answer)).converged
    assert heat.norm(answer) > 1 and heat.norm(u.x.array - answer) < 1e-7


@pytest.mark.parametrize("linear", [False, True])
@pytest.mark.parametrize("factor", [1.001, 30])
def test_a_user_s_test_against_the_first_residual_is_not_loosened(heat, linear, factor):
    heat.set()
    exact = heat.problem(linear, DIRECT).solve().x.array.copy()
    problem = heat.problem(linear, {"ksp_type": "cg", "pc_type": "jacobi"} if linear else DIRECT)
    seen = []

    def test(solver, iteration, norms):
        norm = norms if linear else norms[2]
        seen[:] = [seen[0] if iteration else norm, norm]
        return 2 if norm < 1e-3 * seen[0] else 0

    problem.solver.setConvergenceTest(test)
    heat.set()
    problem.solve()
    target = 1e-3 * seen[0]
    heat.set()
    report = rf.warm_solve(problem, heat.function(factor * exact))
    assert report.converged and seen[1] < target and report.fell_back == (factor == 30)


@pytest.mark.parametrize("linear", [False, True])
def test_a_subclass_s_own_solve_is_called(heat, linear):
    def capped(base):
        class Capped(base):
            def solve(self):
                super().solve()
                self.u.x.array[:] = np.minimum(self.u.x.array.real, 0.3)
                return self.u

        return Capped

    heat.set()
    options = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-12, "snes_rtol": 1e-12}
    problem = heat.problem(linear, options, (capped(NonlinearProblem), capped(LinearProblem)))
    answer, sweep = problem.solve().copy(), rf.Sweep(problem, 1)
    assert heat.u.function_space.mesh.comm.allreduce((answer.x.array == 0.3).sum()) > 1
    for solve in (lambda _: rf.warm_solve(problem, answer), lambda n: sweep.solve([n])):
        with pytest.warns(UserWarning, match=r"Capped has a solve\(\) of its own"):
            for n in range(7):
                heat.set()
                assert solve(n).converged and heat.norm(heat.u.x.array - answer.x.array) < 1e-9
    with pytest.raises(rf.InputError, match="of its own"):
        rf.warm_solve(problem, answer, atol=1e-9)


def test_a_sweep_survives_failures_of_its_solver_and_of_its_fallback(heat):
    heat.set()
    problem = heat.problem(False, {**DIRECT, "snes_max_it": 6})

    def give_up(_):
        heat.u.x.array[:] = 1e9
        raise rf.ConvergenceError("no load step is small enough")

    for sweep in (rf.Sweep(problem, 1), rf.Sweep(problem, 1, cold_solve=give_up)):
        heat.set(power=1e6)
        try:
            assert not sweep.solve([1e6]).converged
        except rf.ConvergenceError as error:
            assert "load step" in str(error)
        assert heat.norm(heat.u.x.array) == 0
        heat.power.value = 1
        assert sweep.solve([1]).converged and len(sweep.dataset) == 1
