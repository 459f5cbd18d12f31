"""A neo-Hookean bar is twisted and stretched: load steps around a NonlinearProblem."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from support import COMM, MUMPS, SMALL, Stopwatch, dofs_at, integral, options

cells, steps = ([4, 2, 2], 6) if SMALL else ([18, 6, 6], 50)
length = 3.0
corners = [[0, -0.5, -0.5], [length, 0.5, 0.5]]
domain = mesh.create_box(COMM, corners, cells, mesh.CellType.hexahedron)
V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
u, grip = fem.Function(V, name="displacement"), fem.Function(V, name="grip")
dx = ufl.Measure("dx", metadata={"quadrature_degree": 2})

mu, lam = 1.0, 4.0
F = ufl.variable(ufl.Identity(3) + ufl.grad(u))
J = ufl.det(F)
energy_density = mu / 2 * (ufl.tr(F.T * F) - 3) - mu * ufl.ln(J) + lam / 2 * ufl.ln(J) ** 2
piola = ufl.diff(energy_density, F)
newton = {"snes_rtol": 1e-8, "snes_atol": 1e-10, "snes_error_if_not_converged": True}
problem = NonlinearProblem(
    ufl.inner(piola, ufl.grad(ufl.TestFunction(V))) * dx,
    u,
    bcs=[
        fem.dirichletbc(np.zeros(3), dofs_at(V, 0, 0), V),
        fem.dirichletbc(grip, dofs_at(V, 0, length)),
    ],
    petsc_options_prefix="bar_",
    petsc_options=options("bar_", MUMPS | newton),
)
energy, axial_force = fem.form(energy_density * dx), fem.form(piola[0, 0] / length * dx)


def turned(x, angle):
    c, s = np.cos(angle) - 1, np.sin(angle)
    return np.array([np.full_like(x[0], 0.2 * angle), c * x[1] - s * x[2], s * x[1] + c * x[2]])


energies, forces = [], []
stopwatch = Stopwatch()
for step in range(1, steps + 1):
    grip.interpolate(lambda x, angle=0.05 * step: turned(x, angle))
    problem.solve()
    energies.append(integral(energy))
    forces.append(integral(axial_force))
stopwatch.report(energy=energies, axial_force=forces)
