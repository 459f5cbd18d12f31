"""SciPy fits four conductivities and a film coefficient to thermometers, by finite differences.

The matrix of its LinearProblem depends on Constants alone.
"""

import numpy as np
import ufl
from dolfinx import fem, geometry, mesh
from dolfinx.fem.petsc import LinearProblem
from scipy.optimize import least_squares
from support import COMM, MUMPS, SMALL, Stopwatch, dofs_at, options

cells, evaluations = (4, 3) if SMALL else (96, 30)
domain = mesh.create_unit_square(COMM, cells, cells)
V = fem.functionspace(domain, ("Lagrange", 2))
all_cells = np.arange(len(V.dofmap.list), dtype=np.int32)
centres = mesh.compute_midpoints(domain, 2, all_cells)
quadrant = ((centres[:, 0] > 0.5) + 2 * (centres[:, 1] > 0.5)).astype(np.int32)
dx = ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, 2, all_cells, quadrant))

*conductivities, film = parameters = [fem.Constant(domain, 1.0) for _ in range(5)]
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = film * u * v * ufl.ds
for tag, k in enumerate(conductivities):
    a += k * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx(tag)
problem = LinearProblem(
    a,
    100 * v * dx,
    bcs=[fem.dirichletbc(0.0, dofs_at(V, 0, 0), V)],
    petsc_options_prefix="plate_",
    petsc_options=options("plate_", MUMPS),
)

positions = np.linspace(0.11, 0.91, 4)
points = np.array([[x, y, 0] for x in positions for y in positions])
candidates = geometry.compute_collisions_points(geometry.bb_tree(domain, 2), points)
found = geometry.compute_colliding_cells(domain, candidates, points)
here = [i for i in range(len(points)) if len(found.links(i))]
host_cells = [found.links(i)[0] for i in here]


def thermometers(logarithms):
    for constant, value in zip(parameters, np.exp(logarithms), strict=True):
        constant.value = value
    readings = np.full(len(points), -np.inf)
    readings[here] = problem.solve().eval(points[here], host_cells).ravel()
    return np.max(COMM.allgather(readings), axis=0)


stopwatch = Stopwatch()
noise = 0.01 * np.random.default_rng(0).standard_normal(len(points))
measured = thermometers(np.log([0.4, 6.0, 2.5, 0.15, 3.0])) * (1 + noise)
fit = least_squares(lambda p: thermometers(p) - measured, np.zeros(5), max_nfev=evaluations)
stopwatch.report(parameters=np.exp(fit.x), readings=measured + fit.fun)
