"""A roller is pressed into rubber and lifted off: penalty contact by the older NewtonSolver."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NewtonSolverNonlinearProblem
from dolfinx.nls.petsc import NewtonSolver
from support import COMM, MUMPS, SMALL, Stopwatch, configure, dofs_at, facets_at, integral

cells, steps = ([12, 6], 8) if SMALL else ([80, 40], 50)
domain = mesh.create_rectangle(COMM, [[-1, 0], [1, 1]], cells, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
u, v = fem.Function(V, name="displacement"), ufl.TestFunction(V)
top = mesh.meshtags(domain, 1, facets_at(domain, 1, 1), 1)
dx = ufl.Measure("dx", metadata={"quadrature_degree": 2})
ds = ufl.Measure("ds", domain, subdomain_data=top, metadata={"quadrature_degree": 4})

mu, lam, penalty, radius = 1.0, 5.0, 1e3, 0.6
depth = fem.Constant(domain, 0.0)
F = ufl.Identity(2) + ufl.grad(u)
piola = mu * F + (lam * ufl.ln(ufl.det(F)) - mu) * ufl.inv(F).T
x = ufl.SpatialCoordinate(domain)
gap = x[0] ** 2 / (2 * radius) - depth - u[1]
pressure = penalty * ufl.max_value(-gap, 0)
residual = ufl.inner(piola, ufl.grad(v)) * dx + pressure * v[1] * ds(1)

base = fem.dirichletbc(np.zeros(2), dofs_at(V, 1, 0), V)
solver = NewtonSolver(COMM, NewtonSolverNonlinearProblem(residual, u, bcs=[base]))
solver.rtol, solver.atol = 1e-8, 1e-9
configure(solver.krylov_solver, "rubber_", MUMPS)
force, bulge = fem.form(pressure * ds(1)), fem.form(u[0] ** 2 * dx)

forces, bulges = [], []
stopwatch = Stopwatch()
for step in range(1, steps + 1):
    depth.value = 0.15 * np.sin(1.05 * np.pi * step / steps)
    iterations, converged = solver.solve(u)
    assert converged, f"No convergence in {iterations} iterations"
    forces.append(integral(force))
    bulges.append(integral(bulge))
stopwatch.report(force=forces, bulge=bulges)
