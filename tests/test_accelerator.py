import warnings
from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import dx, grad, inner

import live_problems as live
import rrff_fenicsx as rf
from live_problems import solve_and_compare, sweep
from prices import use_prices
from rrff_fenicsx.acceleration.memory import reduced_model
from rrff_fenicsx.acceleration.policy.thresholds import THRESHOLDS

parallel = pytest.mark.parallel
everywhere = [parallel, pytest.mark.complex]


def accelerated(monkeypatch, make, tolerance=1e-3, **options):
    case = make()
    use_prices(monkeypatch)
    return rf.Accelerator(case.problem, tolerance, **options), case, make()


def assert_meets(errors, tolerance):
    assert np.mean(errors <= tolerance) >= 0.95
    assert errors.max() < 10 * tolerance


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(live.blocks, marks=everywhere),
        pytest.param(live.diffusion, marks=everywhere),
        live.blocks_by_multigrid,
        pytest.param(live.discontinuous, marks=parallel),
        live.moving,
        live.edges,
        live.cavity,
        live.blocked_cavity,
        pytest.param(live.nested_cavity, marks=parallel),
        live.blocked_stokes,
        live.nested_stokes,
    ],
)
def test_every_kind_of_problem_is_learned_and_meets_the_tolerance(monkeypatch, make):
    fast, case, twin = accelerated(monkeypatch, make)
    stages, errors = sweep(fast, case, twin, 50)
    assert stages[0] == "exact"
    assert stages[-15:].count("exact") <= 4
    assert_meets(errors, 1e-3)
    info = fast.info
    assert (info["solves"], info["exact"]) == (50, stages.count("exact"))
    assert info["seconds_saved"] > 10
    assert info["modes"] > 2
    assert {"sampled cells", "combined matrices", "projected matrix"} & set(info["methods"])


@pytest.mark.parametrize("make", [live.blocks, live.diffusion])
def test_inputs_that_leave_the_learned_range(monkeypatch, make):
    fast, case, twin = accelerated(monkeypatch, make)
    stages, _ = sweep(fast, case, twin, 40, width=0.3)
    assert stages[-10:].count("exact") <= 2
    assert_meets(sweep(fast, case, twin, 40, seed=1, width=3)[1], 1e-3)


def test_rrff_comes_to_answer_by_itself(monkeypatch):
    fast, case, twin = accelerated(monkeypatch, live.diffusion, 2e-2)
    stages, errors = sweep(fast, case, twin, 180)
    assert stages[-40:].count("predicted") > max(10, stages[:40].count("predicted"))
    assert_meets(errors, 2e-2)


@pytest.mark.parametrize("make", [live.blocks, live.blocks_by_multigrid, live.diffusion])
def test_without_a_tolerance_the_solver_answers_with_less_work(monkeypatch, make):
    fast, case, twin = accelerated(monkeypatch, make, None)
    solver, own, aided = case.problem.solver, 0, 0
    settings = solver.getTolerances()
    for i, p in enumerate(np.random.default_rng(0).uniform(-1, 1, (45, 3))):
        case.set(p)
        twin.set(p)
        report, error = solve_and_compare(fast, twin.problem)
        assert (report.stage, report.error) == ("exact", 0)
        assert error < 1e-7
        own, aided = own + (i > 35) * twin.problem.solver.its, aided + (i > 35) * report.iterations
    assert aided == own if make is live.blocks else aided < 0.7 * own
    assert solver.getTolerances() == settings
    assert fast.info["methods"]["solver"] < 15


@pytest.mark.parametrize("is_linear", [False, True])
def test_a_time_loop_at_300_kelvin_does_not_stand_still(monkeypatch, is_linear):
    fast, case, twin = accelerated(monkeypatch, lambda: live.warming(is_linear=is_linear))
    errors, stages, alone = [], [], live.warming(is_linear=is_linear)
    for time in np.linspace(0, 1, 60):
        twin.problem.u.x.array[:] = case.problem.u.x.array
        for each in (case, twin, alone):
            each.set(time)
        alone.problem.solve()
        report, error = solve_and_compare(fast, twin.problem)
        errors.append(error)
        stages.append(report.stage)
    assert_meets(np.array(errors), 1e-3)
    rise = alone.problem.u.x.array - 300
    assert 0.01 < rise.max(initial=0.02) < 0.1
    assert np.allclose(case.problem.u.x.array - 300, rise, rtol=0, atol=1e-4)
    # A linear step's matrix stays the same, so there the solver keeps its factors instead.
    assert fast.info["methods"]["kept factors" if is_linear else "iteration"] > 50
    assert is_linear or stages.count("exact") < 20


def one_constant(coefficient, n=24):
    domain = live.square(n, None)
    V, c = fem.functionspace(domain, ("P", 1)), live.constant(domain, 1)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    a = coefficient(x, c) * inner(grad(u), grad(v)) * dx(degree=2)
    return live.linear(a, 10 * v * dx, bcs=[fem.dirichletbc(0.0, live.edge(V), V)]), c


def spot(x, centre=0.3):
    return ufl.conditional((x[0] - centre) ** 2 + (x[1] - 0.3) ** 2 < 0.002, 1, 0)


@pytest.mark.parametrize(
    "coefficient",
    [
        lambda x, c: 1 + spot(x) * ufl.exp(9 * c),
        lambda x, c: 1 + 99 * spot(x, 0.2 + 0.6 * c),
        lambda x, c: 10 ** (-6 * c) * (1 + c * x[0]),
    ],
    ids=["a spot that the sampled cells miss", "a spot that moves", "ever softer"],
)
def test_matrices_that_only_seem_affine(monkeypatch, coefficient):
    (problem, c), (twin, same_c) = one_constant(coefficient), one_constant(coefficient)
    use_prices(monkeypatch)
    fast, errors = rf.Accelerator(problem, 1e-3), []
    for value in [*np.linspace(0, 0.5, 30), *np.random.default_rng(0).random(30)]:
        c.value = same_c.value = value
        problem.u.x.array[:] = 0
        errors.append(solve_and_compare(fast, twin)[1])
    assert_meets(np.array(errors), 1e-3)
    assert fast.info["methods"]["solver"] < 30


@parallel
@pytest.mark.complex
def test_a_linear_problem_that_is_not_affine(monkeypatch):
    fast, case, twin = accelerated(monkeypatch, live.inclusion)
    stages, errors = sweep(fast, case, twin, 90)
    assert_meets(errors, 1e-3)
    assert stages[-20:].count("exact") <= 4
    assert fast.info["matrix_terms"] == 0


def test_memory_is_bounded_and_the_basis_is_compressed(monkeypatch):
    monkeypatch.setattr(reduced_model, "T", replace(THRESHOLDS, most_modes=16, most_samples=12))
    for make in (live.blocked_stokes, live.cavity):
        fast, case, twin = accelerated(monkeypatch, make, 1e-5)
        assert_meets(sweep(fast, case, twin, 40)[1], 1e-5)
        assert fast.info["modes"] <= 16 + 3


@parallel
def test_the_users_values_and_failures_are_left_alone(monkeypatch):
    fast, case, twin = accelerated(monkeypatch, live.diffusion)
    sweep(fast, case, twin, 25)
    case.set(np.array([np.nan, 0, 0]))
    report = fast.solve()
    assert (report.converged, report.stage, report.error) == (False, "exact", np.inf)
    case.problem.u.x.array[:] = 0
    stages, errors = sweep(fast, case, twin, 15, seed=1)
    assert_meets(errors, 1e-3)
    assert stages.count("exact") < 8
    assert fast.info["varying"] == {"constant": 1, "function": 1}


def test_new_dirichlet_conditions_start_the_learning_again(monkeypatch):
    fast, case, twin = accelerated(monkeypatch, live.blocks)
    sweep(fast, case, twin, 30)
    for problem in (case.problem, twin.problem):
        V = problem.u.function_space
        problem.bcs = [fem.dirichletbc(fem.Function(V), live.edge(V))]
    assert_meets(sweep(fast, case, twin, 20, seed=1)[1], 1e-3)


def test_cold_solve_runs_when_there_is_no_guess(monkeypatch):
    calls, case, twin = [], live.diffusion(), live.diffusion()
    use_prices(monkeypatch)
    fast = rf.Accelerator(case.problem, 1e-3, cold_solve=lambda: calls.append(case.problem.solve()))
    assert_meets(sweep(fast, case, twin, 12)[1], 1e-3)
    assert len(calls) == 1


@parallel
def test_cold_solve_rescues_a_solver_that_fails():
    case, twin = live.diffusion(options=live.NEWTON | {"snes_max_it": 1}), live.diffusion()
    given = []

    def cold_solve(p):
        given.append(p)
        twin.set(p)
        twin.problem.u.x.array[:] = 0
        solution = case.problem.u.copy()
        solution.x.array[:] = twin.problem.solve().x.array
        return solution

    fast = rf.Accelerator(case.problem, cold_solve=cold_solve)
    for p in np.array([[1.0, 1, 1], [-1, -1, -1]]):
        case.set(p)
        report = fast.solve(p)
        assert report.converged
        assert np.allclose(case.problem.u.x.array, twin.problem.u.x.array)
    assert report.fell_back
    assert len(given) == 2


class Doubled(LinearProblem):
    def solve(self):
        super().solve().x.array[:] *= 2
        return self.u


def bounded():
    case = live.diffusion(options=live.NEWTON | {"snes_type": "vinewtonrsls"})
    low, high = case.problem.x.duplicate(), case.problem.x.duplicate()
    low.set(0)
    high.set(0.5)
    case.problem.solver.setVariableBounds(low, high)
    return case


def on_two_meshes():
    domain = live.square(6, None)
    left = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.51)
    part, to_parent, *_ = mesh.create_submesh(domain, 2, left)
    V, f = fem.functionspace(part, ("P", 1)), fem.Function(fem.functionspace(domain, ("P", 1)))
    u, v, measure = ufl.TrialFunction(V), ufl.TestFunction(V), dx(domain=part)
    problem = live.linear(inner(u, v) * measure, inner(f, v) * measure, entity_maps=[to_parent])
    return live.SimpleNamespace(problem=problem, set=lambda p: f.interpolate(lambda x: p @ x + 2))


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: live.blocks(kind_of_problem=Doubled), "Doubled has a solve"),
        (bounded, "variable bounds"),
        (on_two_meshes, "several meshes"),
    ],
)
def test_what_cannot_be_reduced_is_solved_exactly_and_said_once(monkeypatch, make, reason):
    fast, case, twin = accelerated(monkeypatch, make)
    with warnings.catch_warnings(record=True, action="always") as said:
        stages, errors = sweep(fast, case, twin, 12)
    assert [reason in str(warning.message) for warning in said] == [True]
    assert reason in fast.info["not_reduced"]
    assert set(stages) == {"exact"}
    assert errors.max() < 1e-8


@parallel
def test_bad_arguments_are_refused_on_every_rank(comm):
    problem = live.blocks(n=3).problem
    with pytest.raises(rf.InputError, match="LinearProblem or NonlinearProblem, not Mat"):
        rf.Accelerator(problem.A)
    with pytest.raises(rf.InputError, match="cold_solve needs a LinearProblem"):
        rf.Accelerator(problem.solver, cold_solve=print)
    with pytest.raises(rf.InputError, match="accelerator of a KSP has no file"):
        rf.Accelerator(problem.solver).save("unused.h5")
    for tolerance in (0, 1, -1e-3, np.nan, "1e-3", True):
        with pytest.raises(rf.InputError, match="between 0 and 1"):
            rf.Accelerator(problem, tolerance if comm.rank == 0 else 1e-3)
    with pytest.raises(rf.InputError, match="cold_solve must be a function"):
        rf.Accelerator(problem, cold_solve=3)
    with pytest.raises(rf.InputError, match="takes no input"):
        rf.Accelerator(problem).solve([1.0])
