"""A laser crosses a radiating plate: a NonlinearProblem with GMRES and algebraic multigrid."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem
from support import COMM, SMALL, Stopwatch, facets_at, integral, options

cells, steps = ([8, 4, 2], 6) if SMALL else ([36, 18, 6], 50)
domain = mesh.create_box(COMM, [[0, 0, 0], [0.04, 0.02, 0.005]], cells)
V = fem.functionspace(domain, ("Lagrange", 1))
T, T_old, v = fem.Function(V, name="temperature"), fem.Function(V, name="old"), ufl.TestFunction(V)
top = mesh.meshtags(domain, 2, facets_at(domain, 2, 0.005), 1)
ds = ufl.Measure("ds", domain, subdomain_data=top, metadata={"quadrature_degree": 4})
ambient, power, radius, speed, dt = 300.0, 150.0, 3e-3, 3e-3, 0.2
T.x.array[:] = ambient

x, spot = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)
distance_squared = (x[0] - spot) ** 2 + (x[1] - 0.01) ** 2
laser = power / (ufl.pi * radius**2) * ufl.exp(-distance_squared / radius**2)
loss = 20 * (T - ambient) + 0.6 * 5.67e-8 * (T**4 - ambient**4)
conductivity, capacity = 10 + 0.015 * T, 7900 * (450 + 0.15 * T)
F = (capacity * (T - T_old) / dt * v + conductivity * ufl.inner(ufl.grad(T), ufl.grad(v))) * ufl.dx
F += (loss - laser) * v * ds(1)
solver = {"snes_rtol": 1e-8, "snes_error_if_not_converged": True}
solver |= {"ksp_type": "gmres", "ksp_rtol": 1e-8, "pc_type": "hypre"}
problem = NonlinearProblem(
    F, T, petsc_options_prefix="plate_", petsc_options=options("plate_", solver)
)
lost_power = fem.form(loss * ds(1))

peaks, losses = [], []
stopwatch = Stopwatch()
for step in range(1, steps + 1):
    spot.value = 0.005 + speed * step * dt
    T_old.x.array[:] = T.x.array
    problem.solve()
    peaks.append(COMM.allreduce(T.x.array.max(), MPI.MAX))
    losses.append(integral(lost_power))
stopwatch.report(peak_temperature=peaks, lost_power=losses)
