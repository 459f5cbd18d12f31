"""Seepage through random log-normal ground, with a new LinearProblem for each sample."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from support import COMM, MUMPS, SMALL, Stopwatch, dofs_at, integral, options

cells, samples = (8, 6) if SMALL else (120, 60)
domain = mesh.create_unit_square(COMM, cells, cells)
V = fem.functionspace(domain, ("Lagrange", 1))
x, y, _ = V.tabulate_dof_coordinates().T
waves = [(i, j) for i in range(4) for j in range(4)]
modes = np.array(
    [np.cos(np.pi * i * x) * np.cos(np.pi * j * y) / (1 + i**2 + j**2) for i, j in waves]
)
solver_options = options("ground_", MUMPS)


def seepage(weights):
    permeability = fem.Function(V, name="permeability")
    permeability.x.array[:] = np.exp(weights @ modes)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    head = LinearProblem(
        permeability * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        fem.Constant(domain, 0.5) * v * ufl.dx,
        bcs=[fem.dirichletbc(1.0 - side, dofs_at(V, 0, side), V) for side in (0, 1)],
        petsc_options_prefix="ground_",
        petsc_options=solver_options,
    ).solve()
    discharge = integral(fem.form(-permeability * head.dx(0) * ufl.dx))
    return discharge, integral(fem.form(head * ufl.dx))


random = np.random.default_rng(1)
stopwatch = Stopwatch()
outcomes = np.array([seepage(random.standard_normal(len(waves))) for _ in range(samples)])
stopwatch.report(discharge=outcomes[:, 0], mean_head=outcomes[:, 1])
