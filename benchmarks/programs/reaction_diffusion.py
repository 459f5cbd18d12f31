"""Waves in the Brusselator's two species: a smooth time loop around a NonlinearProblem."""

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from support import COMM, MUMPS, SMALL, Stopwatch, integral, options

cells, steps = (8, 8) if SMALL else (68, 90)
domain = mesh.create_unit_square(COMM, cells, cells)
P1 = element("Lagrange", domain.basix_cell(), 1)
W = fem.functionspace(domain, mixed_element([P1, P1]))
feed, conversion, diffusivities, dt = 1.0, 2.4, (2e-3, 1e-3), 0.05

w, w_old = fem.Function(W, name="species"), fem.Function(W, name="species_old")
w.sub(0).interpolate(lambda x: 1 + 0.5 * np.exp(-20 * ((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2)))
w.sub(1).interpolate(lambda x: 2 + 0.6 * x[0])
w.x.scatter_forward()
p, q = ufl.TestFunctions(W)


def rate(state):
    a, b = ufl.split(state)
    reaction = a**2 * b - conversion * a
    diffusion = diffusivities[0] * ufl.inner(ufl.grad(a), ufl.grad(p))
    diffusion += diffusivities[1] * ufl.inner(ufl.grad(b), ufl.grad(q))
    return ((feed - a + reaction) * p - reaction * q - diffusion) * ufl.dx


F = ufl.inner(w - w_old, ufl.as_vector([p, q])) * ufl.dx - dt / 2 * (rate(w) + rate(w_old))
newton = {"snes_rtol": 1e-8, "snes_linesearch_type": "none", "snes_error_if_not_converged": True}
problem = NonlinearProblem(
    F, w, petsc_options_prefix="species_", petsc_options=options("species_", MUMPS | newton)
)
amounts = [fem.form(w[i] * ufl.dx) for i in range(2)]
roughness = fem.form(ufl.inner(ufl.grad(w[0]), ufl.grad(w[0])) * ufl.dx)

history, fronts = [], []
stopwatch = Stopwatch()
for _ in range(steps):
    w_old.x.array[:] = w.x.array
    problem.solve()
    history.append([integral(amount) for amount in amounts])
    fronts.append(integral(roughness))
stopwatch.report(amounts=history, roughness=fronts)
