"""Programs that choose their next solve by the last: adaptive steps, optimisers and adjoints."""

import warnings

import numpy as np
import scipy.optimize
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

from twins.common import (
    LU,
    MULTIGRID,
    MUMPS,
    NEWTON,
    Plot,
    dofs_at,
    linear,
    medium,
    nonlinear,
    plate,
    reader,
)
from twins.promises import (
    each_answer,
    norms,
    require_below,
    same_result,
    same_steps,
    twin,
    within,
    without_tolerance,
)


def flame():
    """A front that crosses a slow material, and then a fast one."""
    m = medium(40, 2)
    m.conductivity.value, m.cubic.value = [0.002, 0.002, 0.008, 0.008], [0, 12, -12]
    m.u.interpolate(lambda x: 1.0 * (x[0] < 0.12))
    return m


def burn(m, solve):
    """``solve`` gives Newton's count, and whether it converged."""
    t, step, end, steps, counts = 0.0, 1e-3, 4.5, [], []
    while t < end:
        assert len(counts) < 1000, "the steps have collapsed"
        step = min(step, end - t)
        m.old.x.array[:], m.rate.value = m.u.x.array, 1 / step
        count, converged = solve()
        counts.append(count)
        if not converged:
            m.u.x.array[:], step = m.old.x.array, step / 2
            continue
        t += step
        steps.append(step)
        step *= 1.25 if count < 3 else 0.7 if count > 3 else 1
    plot = Plot()
    plot.add(steps=len(steps), longest_step=max(steps), burnt=reader(m.V)(m.u).mean())
    return plot.curves()


def is_steered(steps, longest_step, burnt):
    assert 60 < steps[0] < 300, "steps that only grew would be 32, and fixed ones 4500"
    assert longest_step[0] > 0.01 and 0.55 < burnt[0] < 0.95


# The step grows by a quarter at a time, so it may be one such notch off.
STEERED = {"steps": same_steps, "longest_step": within(0.26), "burnt": same_result}


def count_of(snes):
    return snes.getIterationNumber(), snes.getConvergedReason() > 0


@twin(is_steered, **STEERED)
def adaptive_steps_by_problem(solver_for):
    m = flame()
    problem = nonlinear(m.F, m.u, options=LU)
    solve = solver_for(problem)

    def step():
        solve()
        return count_of(problem.solver)

    return burn(m, step)


@twin(is_steered, **STEERED)
def adaptive_steps_by_own_snes(solver_for):
    m = flame()
    F, J = fem.form(m.F), fem.form(ufl.derivative(m.F, m.u))

    def take(x):
        x.copy(m.u.x.petsc_vec)
        m.u.x.scatter_forward()

    def residual(_, x, b):
        take(x)
        with b.localForm() as local:
            local.set(0)
        petsc.assemble_vector(b, F)
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)

    def jacobian(_, x, A, __):
        take(x)
        A.zeroEntries()
        petsc.assemble_matrix(A, J)
        A.assemble()

    snes, x = PETSc.SNES().create(m.V.mesh.comm), m.u.x.petsc_vec.copy()
    snes.setFunction(residual, x.duplicate())
    snes.setJacobian(jacobian, petsc.create_matrix(J))
    snes.getKSP().setType("preonly")
    snes.getKSP().getPC().setType("lu")
    solve = solver_for(snes)

    def step():
        m.u.x.petsc_vec.copy(x)
        solve(None, x)
        take(x)
        return count_of(snes)

    return burn(m, step)


@twin(is_steered, **STEERED)
def adaptive_steps_by_newton_solver(solver_for):
    from dolfinx.nls.petsc import NewtonSolver  # DOLFINx drops it after 0.11.

    m = flame()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        newton = NewtonSolver(m.V.mesh.comm, petsc.NewtonSolverNonlinearProblem(m.F, m.u))
    newton.rtol, newton.error_on_nonconvergence = 1e-8, False
    solve = solver_for(newton)
    return burn(m, lambda: solve(m.u))


TRUE_CONDUCTIVITY = np.array([0.6, 2.5, 1.4, 0.8])


def fit_conductivities(solver_for, n, options):
    """SciPy takes differences over steps of 1e-8, which is the accuracy of one iterative solve."""
    p = plate(n)
    p.cooling.value = 2
    wall = fem.dirichletbc(0.0, dofs_at(p.V, 0, 0), p.V)
    solve, read = solver_for(linear(p.a, p.L, p.u, [wall], options)), reader(p.V)

    def temperature(logarithms):
        p.conductivity.value = np.exp(logarithms)
        solve()
        return read(p.u)[0]

    measured = temperature(np.log(TRUE_CONDUCTIVITY))
    fit = scipy.optimize.minimize(
        lambda logarithms: np.sum((temperature(logarithms) - measured) ** 2),
        np.zeros(4),
        method="L-BFGS-B",
    )
    return {"optimum": np.exp(fit.x)}


def finds_the_truth(optimum):
    assert np.allclose(optimum, TRUE_CONDUCTIVITY, rtol=2e-3)


@twin(finds_the_truth, optimum=within(0.01))
def optimiser_with_direct_solves(solver_for):
    return fit_conductivities(solver_for, 12, MUMPS)


@twin(finds_the_truth, optimum=within(0.01))
def optimiser_with_multigrid(solver_for):
    return fit_conductivities(solver_for, 30, MULTIGRID)


def sensitivities(solver_for, adjoint_solver):
    """The adjoint of the mean temperature, as the materials drift, rest and jump."""
    m = medium(10, 10)
    m.stiffening.value, m.drive.value = 8, 2
    wall = fem.dirichletbc(0.0, dofs_at(m.V, 0, 0), m.V)
    problem = nonlinear(m.F, m.u, [wall], NEWTON | {"snes_rtol": 1e-12})
    solve, read, plot = solver_for(problem), reader(m.V), Plot()
    weights, z = fem.Function(m.V), fem.Function(m.V)
    weights.interpolate(lambda x: x[0])
    for step in range(70):
        drift = min(step, 30) + max(step - 33, 0) + 40 * (step > 55)
        m.conductivity.value = np.exp(0.6 * np.sin(np.arange(2, 6) * drift / 40))
        solve()
        adjoint_solver(problem).solveTranspose(weights.x.petsc_vec, z.x.petsc_vec)
        plot.add(state=read(m.u)[0], adjoint=read(z)[0])
    return plot.curves()


def needs_present_factors(state, adjoint):
    changes = norms(np.diff(adjoint, axis=0)) / norms(adjoint[1:])
    assert np.median(changes) > 50 * LAST_NEWTON_STEP


# A plain solve leaves the Jacobian of its last iterate but one, which is this far from the present.
LAST_NEWTON_STEP = 1e-5


def same_adjoint(fast, plain, _):
    require_below(norms(fast - plain) / norms(plain), LAST_NEWTON_STEP)


ADJOINT = {"state": each_answer, "adjoint": without_tolerance(same_adjoint)}


@twin(needs_present_factors, parallel=True, **ADJOINT)
def adjoint_from_the_factors(solver_for):
    return sensitivities(solver_for, lambda problem: problem.solver.getKSP())


@twin(needs_present_factors, **ADJOINT)
def adjoint_from_the_matrix(solver_for):
    def factorised_copy(problem):
        ksp = PETSc.KSP().create(problem.A.comm)
        ksp.setOperators(problem.A.copy())
        ksp.setType("preonly")
        ksp.getPC().setType("lu")
        return ksp

    return sensitivities(solver_for, factorised_copy)
