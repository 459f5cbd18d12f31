"""A cantilever rings after a pulse: Newmark's method in a LinearProblem with a constant matrix."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from support import COMM, MUMPS, SMALL, Stopwatch, dofs_at, integral, options

cells, steps = ([6, 1, 1], 8) if SMALL else ([24, 3, 2], 100)
domain = mesh.create_box(COMM, [[0, 0, 0], [8, 0.6, 0.4]], cells)
V = fem.functionspace(domain, ("Lagrange", 2, (3,)))
lam, mu, density, damping, dt = 2900.0, 1900.0, 1.0, 0.05, 0.2

u, u_old, velocity, acceleration = (fem.Function(V, name=n) for n in ("u", "u_old", "v", "a"))
load = fem.Constant(domain, np.zeros(3))


def stress(w):
    strain = ufl.sym(ufl.grad(w))
    return lam * ufl.tr(strain) * ufl.Identity(3) + 2 * mu * strain


trial, test = ufl.TrialFunction(V), ufl.TestFunction(V)
new_acceleration = 4 / dt**2 * (trial - u_old - dt * velocity) - acceleration
new_velocity = velocity + dt / 2 * (acceleration + new_acceleration)
F = ufl.inner(density * (new_acceleration + damping * new_velocity) - load, test) * ufl.dx
F += ufl.inner(stress(trial), ufl.grad(test)) * ufl.dx
problem = LinearProblem(
    *ufl.system(F),
    u=u,
    bcs=[fem.dirichletbc(np.zeros(3), dofs_at(V, 0, 0), V)],
    petsc_options_prefix="beam_",
    petsc_options=options("beam_", MUMPS),
)
mean_deflection = fem.form(u[2] / (8 * 0.6 * 0.4) * ufl.dx)
kinetic_energy = fem.form(density / 2 * ufl.inner(velocity, velocity) * ufl.dx)

deflections, energies = [], []
stopwatch = Stopwatch()
for step in range(1, steps + 1):
    pulse = np.sin(np.pi * min(step * dt / 2, 1))
    load.value[1:] = 0.05 * pulse, 0.1 * pulse
    problem.solve()
    a = 4 / dt**2 * (u.x.array - u_old.x.array - dt * velocity.x.array) - acceleration.x.array
    velocity.x.array[:] += dt / 2 * (acceleration.x.array + a)
    acceleration.x.array[:] = a
    u_old.x.array[:] = u.x.array
    deflections.append(integral(mean_deflection))
    energies.append(integral(kinetic_energy))
stopwatch.report(deflection=deflections, kinetic_energy=energies)
