"""A tide carries a discharge: a time loop whose LinearProblem's matrix depends on Constants."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from support import COMM, SMALL, Stopwatch, dofs_at, integral, options

cells, steps = ([12, 6], 8) if SMALL else ([104, 52], 100)
domain = mesh.create_rectangle(COMM, [[0, 0], [2, 1]], cells)
V = fem.functionspace(domain, ("Lagrange", 2))
concentration, previous = fem.Function(V, name="concentration"), fem.Function(V, name="previous")
tide, mixing, release = (fem.Constant(domain, 0.0) for _ in range(3))
dt, decay = 0.02, 0.1

x = ufl.SpatialCoordinate(domain)
current = ufl.as_vector([(0.2 + tide) * 4 * x[1] * (1 - x[1]), 0])
outfall = fem.Function(V, name="outfall")
outfall.interpolate(lambda x: np.exp(-100 * ((x[0] - 0.7) ** 2 + (x[1] - 0.3) ** 2)))
c, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = (c / dt + ufl.dot(current, ufl.grad(c)) + decay * c) * v * ufl.dx
a += mixing * ufl.inner(ufl.grad(c), ufl.grad(v)) * ufl.dx
problem = LinearProblem(
    a,
    (previous / dt + release * outfall) * v * ufl.dx,
    u=concentration,
    bcs=[fem.dirichletbc(0.0, dofs_at(V, 0, 0), V)],
    petsc_options_prefix="plume_",
    petsc_options=options("plume_", {"ksp_type": "preonly", "pc_type": "lu"}),
)
mass, moment = fem.form(concentration * ufl.dx), fem.form(x[0] * concentration * ufl.dx)

masses, centres = [], []
stopwatch = Stopwatch()
for step in range(1, steps + 1):
    t = step * dt
    tide.value = 0.8 * np.sin(2 * np.pi * t)
    mixing.value = 4e-3 + 6e-3 * tide.value**2
    release.value = 50.0 if t < 1.2 else 0.0
    problem.solve()
    previous.x.array[:] = concentration.x.array
    masses.append(integral(mass))
    centres.append(integral(moment) / masses[-1])
stopwatch.report(mass=masses, centre=centres)
