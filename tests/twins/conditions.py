"""Programs whose conditions and terms are unusual, or change on the way."""

from functools import partial

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from twins.common import MULTIGRID, Plot, dofs_at, linear, medium, nonlinear, plate, reader
from twins.promises import each_answer, norms, same, twin, whole_run

# A direct solve of a well-conditioned problem is right to rounding.
each_direct_answer = partial(each_answer, accuracy=1e-10)


def floats(temperature, converged):
    assert converged.all() and norms(temperature).min() > 1e-3
    assert abs(temperature.mean(axis=1)).max() < 1e-10, "the constant must be projected out"


@twin(floats, parallel=True, temperature=each_answer, converged=same)
def null_space(solver_for):
    """An insulated plate. Some inputs come twice, so that a guess leaves nothing to iterate on."""
    p, rng = plate(14), np.random.default_rng(3)
    problem = linear(p.a, p.L, p.u, options=MULTIGRID | {"ksp_rtol": 1e-9})
    problem.A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=p.V.mesh.comm))
    solve, read, plot = solver_for(problem), reader(p.V), Plot()
    for call in range(80):
        if call % 7 != 6:
            p.conductivity.value, p.heating.value = rng.uniform(1, 4, 4), [0, 1, rng.normal()]
        solve()
        plot.add(temperature=read(p.u)[0], converged=problem.solver.getConvergedReason() > 0)
    return plot.curves()


def warms_without_cooling(temperature):
    sizes = norms(temperature)
    assert sizes[60:80].min() > 2 * max(sizes[:60].max(), sizes[80:100].max())


@twin(warms_without_cooling, temperature=each_answer)
def term_that_switches_off(solver_for):
    """Cooling so strong that it pins one side stops, comes back, and then comes and goes."""
    p, rng = plate(14), np.random.default_rng(4)
    wall = fem.dirichletbc(0.0, dofs_at(p.V, 0, 0), p.V)
    solve, read, plot = solver_for(linear(p.a, p.L, p.u, [wall])), reader(p.V), Plot()
    for is_on in [True] * 60 + [False] * 20 + [True] * 20 + list(rng.random(40) < 0.5):
        p.conductivity.value, p.cooling.value = rng.uniform(1, 1.5, 4), 1e7 * is_on
        solve()
        plot.add(temperature=read(p.u)[0])
    return plot.curves()


def ignores_the_cooling(temperature):
    assert np.array_equal(temperature[-1], temperature[0])
    assert not np.allclose(temperature[1], temperature[0], rtol=0.01)


@twin(ignores_the_cooling, temperature=each_direct_answer)
def term_on_a_missing_tag(solver_for):
    """DOLFINx leaves the term out, so its Constant varies to no effect."""
    p, rng = plate(14, cooled_side=False), np.random.default_rng(5)
    wall = fem.dirichletbc(0.0, dofs_at(p.V, 0, 0), p.V)
    solve, read, plot = solver_for(linear(p.a, p.L, p.u, [wall])), reader(p.V), Plot()
    materials = rng.uniform(1, 3, (80, 4))
    for p.conductivity.value in [*materials, materials[0]]:
        p.cooling.value = rng.uniform(1, 100)
        solve()
        plot.add(temperature=read(p.u)[0])
    return plot.curves()


def is_held_for_a_while(temperature, held):
    assert np.array_equal(np.flatnonzero(held), np.arange(45, 80))
    assert temperature[44].min() > 0.3


@twin(is_held_for_a_while, temperature=whole_run, held=same)
def condition_appended_halfway(solver_for):
    """The problem keeps the program's own list, which is empty at first and at last."""
    m, bcs = medium(10, 10), []
    m.rate.value, m.stiffening.value, m.drive.value = 80, 2, 1
    solve, read, plot = solver_for(nonlinear(m.F, m.u, bcs)), reader(m.V), Plot()
    for step in range(100):
        if step == 45:
            bcs.append(fem.dirichletbc(0.1, dofs_at(m.V, 1, 0), m.V))
        if step == 80:
            bcs.clear()
        m.old.x.array[:] = m.u.x.array
        solve()
        temperature = read(m.u)[0]
        plot.add(temperature=temperature, held=abs(temperature[:11] - 0.1).max() < 1e-9)
    return plot.curves()


def wall_temperature(call):
    return 1 + np.sin(call / 9) + 2 * (call >= 70)


def follows_the_wall(temperature):
    assert np.allclose(temperature[:, 0], wall_temperature(np.arange(len(temperature))))


@twin(follows_the_wall, temperature=each_direct_answer)
def new_conditions_at_each_step(solver_for):
    """Their DOFs stay. Their values are by turns a number, a Constant and a Function."""
    p = plate(14)
    p.cooling.value, dofs = 3, dofs_at(p.V, 0, 0)
    problem = linear(p.a, p.L, p.u)
    solve, read, plot = solver_for(problem), reader(p.V), Plot()
    for call in range(120):
        value, profile = wall_temperature(call), fem.Function(p.V)
        profile.interpolate(lambda x, value=value: value + x[1] ** 2)
        given = [(value, dofs, p.V), (fem.Constant(p.V.mesh, value), dofs, p.V), (profile, dofs)]
        problem.bcs = [fem.dirichletbc(*given[call // 25 % 3])]
        solve()
        plot.add(temperature=read(p.u)[0])
    return plot.curves()
