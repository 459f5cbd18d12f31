"""Programs with several solutions for one load, so that the path decides."""

import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

from twins.common import FULL_STEPS, Plot, dofs_at, medium, nonlinear, reader, rectangle
from twins.promises import twin, whole_run

FEW_STEPS = FULL_STEPS | {"snes_max_it": 7}


def ramps(corners, steps):
    """Straight from corner to corner, which are entries ``steps - 1``, ``2 steps - 1``, ..."""
    return np.linspace(corners[:-1], corners[1:], steps + 1)[1:].T.ravel()


def equilibrium(solve, snes, u, old, viscosity, damped):
    """Past a fold Newton's method fails. The state then creeps to the other branch."""
    old.x.array[:], viscosity.value = u.x.array, 0
    solve()
    for _ in range(40):
        if snes.getConvergedReason() > 0:
            return
        u.x.array[:], viscosity.value = old.x.array, damped
        for _ in range(6):
            solve()
            old.x.array[:] = u.x.array
        viscosity.value = 0
        solve()
    raise AssertionError("No equilibrium was found.")


def snaps_both_ways(crown, along, across):
    corners = crown[11::12]
    assert corners[0] > -0.5 and abs(corners[1]) < 1e-6, "the first load must stay below the fold"
    assert corners[3] < -1.5, "it must stay snapped without a load"
    assert abs(corners[5]) < 1e-6, "it must snap back"
    assert np.diff(crown).min() < -1 and np.diff(crown).max() > 1


@twin(snaps_both_ways, crown=whole_run, along=whole_run, across=whole_run)
def snap_through(solver_for):
    """Half of a clamped shallow arch is loaded nearly to its limit, then through it and back."""
    rise, domain = 0.08, rectangle(10, 1, height=0.025)
    V = fem.functionspace(domain, ("Lagrange", 2, (2,)))
    bcs = [
        fem.dirichletbc(np.zeros(2), dofs_at(V, 0, 0), V),
        fem.dirichletbc(0.0, dofs_at(V.sub(0), 0, 1), V.sub(0)),
    ]
    points = domain.geometry.x
    points[:, 1] += rise * np.sin(np.pi / 2 * points[:, 0]) ** 2
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    load, viscosity = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)
    stretch = ufl.Identity(2) + grad(u)
    stress = 1e3 * stretch * (stretch.T * stretch - ufl.Identity(2)) / 2
    F = (inner(stress, grad(v)) + viscosity * inner(u - old, v) + load * v[1]) * dx
    problem = nonlinear(F, u, bcs, FEW_STEPS)
    solve, read, plot = solver_for(problem), reader(V), Plot()
    for load.value in ramps([0, 0.17, 0, 0.3, 0, -0.2, 0, 0.26, 0], 12):
        equilibrium(solve, problem.solver, u, old, viscosity, damped=3)
        along, across = read(u)
        plot.add(crown=across[-1] / rise, along=along, across=across)
    return plot.curves()


def remembers(state):
    at_zero_field = state[19::20].mean(axis=1)
    assert np.allclose(at_zero_field, [1, 1, -1, -1, 1, -1, -1, 1])


@twin(remembers, parallel=True, state=whole_run)
def hysteresis(solver_for):
    """A bistable medium goes round major loops, and minor ones that turn just before a fold."""
    m = medium(8, 8)
    m.cubic.value, m.u.x.array[:] = [1, 0, -1], -1
    problem = nonlinear(m.F, m.u, options=FEW_STEPS)
    solve, read, plot = solver_for(problem), reader(m.V), Plot()
    peaks = [0.55, -0.29, -0.55, 0.29, 0.47, -0.47, 0.3, 0.55]  # The folds are near ±0.308.
    for m.drive.value in ramps(np.append(np.column_stack([np.zeros(8), peaks]), 0), 10):
        equilibrium(solve, problem.solver, m.u, m.old, m.rate, damped=1.5)
        plot.add(state=read(m.u)[0])
    return plot.curves()


def keeps_its_sign(mean):
    assert mean.max() > 0.9 and mean.min() < -0.9


def driven_switch(solver_for, drives):
    """The drive leaps over each fold, near which Newton's method would wander chaotically."""
    m = medium(8, 8)
    m.cubic.value, m.u.x.array[:] = [1, 0, -1], -1
    problem = nonlinear(m.F, m.u, options=FULL_STEPS | {"snes_max_it": 200})
    solve, read, plot = solver_for(problem), reader(m.V), Plot()
    for m.drive.value in drives:
        solve()
        assert problem.solver.getConvergedReason() > 0
        plot.add(mean=read(m.u).mean())
    return plot.curves()


@twin(keeps_its_sign, parallel=True, mean=whole_run)
def hysteresis_without_failures(solver_for):
    half = np.concatenate([np.linspace(0, 0.25, 10), np.linspace(3, 0, 20)])
    return driven_switch(solver_for, np.concatenate([half, -half, half, -half]))


def visits_several_wells(mean):
    assert np.ptp(mean) > 2 * np.pi


@twin(visits_several_wells, mean=whole_run)
def pendulums_under_random_torques(solver_for):
    """Newton's first step often overshoots into another well, where the program goes on."""
    m = medium(4, 4)
    v = ufl.TestFunction(m.V)
    F = (inner(grad(m.u), grad(v)) + (ufl.sin(m.u) - m.drive) * v) * dx(degree=2)
    solve = solver_for(nonlinear(F, m.u, options=FULL_STEPS | {"snes_max_it": 200}))
    read, plot = reader(m.V), Plot()
    for m.drive.value in np.random.default_rng(4).uniform(-0.97, 0.97, 60):
        solve()
        plot.add(mean=read(m.u).mean())
    return plot.curves()


@twin(keeps_its_sign, mean=whole_run)
def hysteresis_under_random_drives(solver_for):
    """Mostly within the loop, where the answer depends on the last large drive."""
    rng = np.random.default_rng(0)
    large = np.arange(120) % 6 == 0
    return driven_switch(
        solver_for, np.where(large, rng.choice([-3, 3], 120), rng.uniform(-0.2, 0.2, 120))
    )
