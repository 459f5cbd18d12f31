"""Programs whose stiffness jumps: contact, plasticity and fracture."""

from functools import partial

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

from twins.common import (
    FULL_STEPS,
    NEWTON,
    Plot,
    dofs_at,
    linear,
    nonlinear,
    reader,
    rectangle,
)
from twins.promises import each_answer, same, same_steps, twin, whole_run, without_tolerance

GAP_BELOW, GAP_ABOVE = 0.02, 0.05


def beam_between_stops(solver_for, loads):
    """A slender cantilever, whose end has some play between two stiff stops."""
    domain = rectangle(24, 2, width=12.0)
    V, x = fem.functionspace(domain, ("Lagrange", 1, (2,))), ufl.SpatialCoordinate(domain)
    u, v, load = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, np.zeros(3))
    end = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 0) & (x[0] > 10.4))
    tags = mesh.meshtags(domain, 1, end, 1)
    ds = ufl.Measure("ds", domain, subdomain_data=tags, metadata={"quadrature_degree": 2})
    stress = 2 * ufl.sym(grad(u)) + ufl.div(u) * ufl.Identity(2)
    force = 1e-5 * ufl.as_vector([load[0], load[1] + load[2] * (x[0] / 6 - 1)])
    overlap = ufl.max_value(u[1] - GAP_ABOVE, 0) + ufl.min_value(u[1] + GAP_BELOW, 0)
    F = (inner(stress, grad(v)) - inner(force, v)) * dx + 3e4 * overlap * v[1] * ds(1)
    clamp = fem.dirichletbc(np.zeros(2), dofs_at(V, 0, 0), V)
    problem = nonlinear(F, u, [clamp], FULL_STEPS | {"snes_atol": 1e-11})
    solve, read, plot = solver_for(problem), reader(V), Plot()
    for load.value in loads:
        solve()
        along, across = read(u)
        plot.add(along=along, across=across, converged=problem.solver.getConvergedReason() > 0)
    return plot.curves()


def opens_and_closes(along, across, converged):
    end = across[:, 24]
    contact = (end > 0.999 * GAP_ABOVE).astype(int) - (end < -0.999 * GAP_BELOW)
    assert converged.all() and end.max() < 1.05 * GAP_ABOVE and end.min() > -1.05 * GAP_BELOW
    assert np.bincount(contact + 1, minlength=3).min() >= 10
    assert np.count_nonzero(np.diff(contact)) >= 8


# The loads are so small that a residual of snes_atol leaves an error of up to 1e-5.
each_shape = partial(each_answer, accuracy=1e-4)
CONTACT = {"along": each_shape, "across": each_shape, "converged": same}


@twin(opens_and_closes, **CONTACT)
def contact_under_random_loads(solver_for):
    loads = np.random.default_rng(1).uniform([-5, -2, -1], [5, 2.5, 1], (120, 3))
    return beam_between_stops(solver_for, loads)


@twin(opens_and_closes, parallel=True, **CONTACT)
def contact_in_load_steps(solver_for):
    t = np.linspace(0.1, 19, 130)
    loads = np.column_stack([3 * np.cos(0.7 * t), (1.5 + t / 10) * np.sin(t), np.sin(0.4 * t)])
    return beam_between_stops(solver_for, loads)


def yields_both_ways(displacement, force, plastic_strain, converged):
    assert converged.all() and not plastic_strain[0].any()
    undeformed = force[15::16]
    assert (undeformed[::2] < -0.3).all() and (undeformed[1::2] > 0.3).all(), "residual stress"
    assert (plastic_strain[8] == plastic_strain[7]).mean() > 0.9, "it must unload elastically"


@twin(
    yields_both_ways,
    displacement=whole_run,
    force=whole_run,
    plastic_strain=whole_run,
    converged=same,
)
def cyclic_plasticity(solver_for):
    """A block with a soft spot is sheared out of its plane, to and fro and ever further."""
    domain, hardening = rectangle(10, 10), 0.1
    V, W = fem.functionspace(domain, ("Lagrange", 1)), fem.functionspace(domain, ("DG", 0, (2,)))
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    plastic, updated, shear = fem.Function(W), fem.Function(W), fem.Constant(domain, 0.0)
    strength = 1 - 0.6 * ufl.exp(-20 * ((x[0] - 0.4) ** 2 + (x[1] - 0.3) ** 2))
    trial = grad(u) - (1 + hardening) * plastic
    size = ufl.sqrt(inner(trial, trial) + 1e-30)
    returned = plastic + ufl.max_value(size - strength, 0) / (1 + hardening) * trial / size
    F = inner(grad(u) - returned, grad(v)) * dx(metadata={"quadrature_degree": 1})
    bcs = [fem.dirichletbc(0.0, dofs_at(V, 0, 0), V), fem.dirichletbc(shear, dofs_at(V, 0, 1), V)]
    update = fem.Expression(returned, W.element.interpolation_points)
    problem = nonlinear(F, u, bcs, NEWTON)
    solve, read, read_cells, plot = solver_for(problem), reader(V), reader(W), Plot()
    for step in range(1, 65):
        shear.value = (1.5 + step / 100) * np.sin(np.pi * step / 16)
        solve()
        updated.interpolate(update)
        plastic.x.array[:] = updated.x.array
        strain = read_cells(plastic)
        plot.add(displacement=read(u)[0], force=shear.value - strain[0].mean())
        plot.add(plastic_strain=strain, converged=problem.solver.getConvergedReason() > 0)
    return plot.curves()


def cracks(damage, displacement, sweeps):
    broken = (damage > 0.9).sum(axis=1)
    assert broken[-1] >= 2 * broken[0] > 0 and len(set(broken)) >= 4, "it must grow in stages"
    assert sweeps[0] > 5 * len(damage), "the sweeps must converge slowly"


@twin(cracks, damage=whole_run, displacement=whole_run, sweeps=without_tolerance(same_steps))
def staggered_fracture(solver_for):
    """A notched strip is torn. Each load takes sweeps until the damage no longer changes."""
    domain, length = rectangle(18, 8, width=2.0), 0.12
    V, W = fem.functionspace(domain, ("Lagrange", 1)), fem.functionspace(domain, ("DG", 0))
    u, d, history, present = (fem.Function(space) for space in (V, V, W, W))
    w, v, tear = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    history.interpolate(lambda x: 1e3 * ((x[0] < 0.3) & (abs(x[1] - 0.45) < 0.06)))
    energy = ufl.max_value(history, inner(grad(u), grad(u)))
    update = fem.Expression(energy, W.element.interpolation_points)
    grips = fem.dirichletbc(tear, np.union1d(dofs_at(V, 1, 0), dofs_at(V, 1, 1)))
    stiffness = ((1 - d) ** 2 + 1e-4) * inner(grad(w), grad(v)) * dx
    elastic = linear(stiffness, fem.Constant(domain, 0.0) * v * dx, u, [grips])
    resistance = (length * inner(grad(w), grad(v)) + (1 / length + energy) * w * v) * dx
    solve_u, solve_d = solver_for(elastic), solver_for(linear(resistance, energy * v * dx, d))
    read, plot, sweeps = reader(V), Plot(), 0
    for load in np.linspace(2.5, 6, 10):
        tear.interpolate(lambda x, load=load: load * (x[1] - 0.5) * (1 - x[0] / 2))
        for _ in range(200):
            before, sweeps = read(d), sweeps + 1
            solve_u()
            solve_d()
            if abs(read(d) - before).max() < 1e-4:
                break
        present.interpolate(update)
        history.x.array[:] = present.x.array
        plot.add(damage=read(d)[0], displacement=read(u)[0])
    plot.add(sweeps=sweeps)
    return plot.curves()
