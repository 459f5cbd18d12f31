"""The stiffest cantilever of a given weight, by SIMP: a LinearProblem each for load and filter."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from support import COMM, MUMPS, SMALL, Stopwatch, dofs_at, integral, options

rows, iterations = (10, 5) if SMALL else (74, 50)
domain = mesh.create_rectangle(
    COMM, [[0, 0], [2, 1]], [2 * rows, rows], mesh.CellType.quadrilateral
)
V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
S, D = fem.functionspace(domain, ("Lagrange", 1)), fem.functionspace(domain, ("DG", 0))
volume_fraction, move, radius = 0.4, 0.2, fem.Constant(domain, 0.7 / rows)

displacement, density = fem.Function(V, name="displacement"), fem.Function(D, name="density")
raw, smooth, sensitivity = fem.Function(D), fem.Function(S, name="filtered"), fem.Function(D)
density.x.array[:] = volume_fraction
stiffness = 1e-6 + density**3


def work(u, v):
    return 0.33 * ufl.div(u) * ufl.div(v) + 0.77 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v))


u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x = ufl.SpatialCoordinate(domain)
traction = ufl.conditional(ufl.And(x[0] > 1.999, abs(x[1] - 0.5) < 0.1), -1.0, 0.0)
elasticity = LinearProblem(
    stiffness * work(u, v) * ufl.dx,
    traction * v[1] * ufl.ds,
    u=displacement,
    bcs=[fem.dirichletbc(np.zeros(2), dofs_at(V, 0, 0), V)],
    petsc_options_prefix="elasticity_",
    petsc_options=options("elasticity_", MUMPS),
)
r, s = ufl.TrialFunction(S), ufl.TestFunction(S)
helmholtz_filter = LinearProblem(
    (radius**2 * ufl.inner(ufl.grad(r), ufl.grad(s)) + r * s) * ufl.dx,
    raw * s * ufl.dx,
    u=smooth,
    petsc_options_prefix="filter_",
    petsc_options=options("filter_", MUMPS),
)
centres = D.element.interpolation_points
weighted_gain = fem.Expression(3 * density**3 * work(displacement, displacement), centres)
filtered_gain = fem.Expression(smooth / density, centres)
compliance = fem.form(traction * displacement[1] * ufl.ds)
greyness = fem.form(2 * density * (1 - density) * ufl.dx)


def optimality_update(old, gain):
    """Bisect for the multiplier that keeps the volume."""
    cells, low, high = D.dofmap.index_map, 1e-9, 1e9
    while high > low * (1 + 1e-10):
        multiplier = np.sqrt(low * high)
        new = np.clip(old * np.sqrt(gain / multiplier), old - move, old + move).clip(1e-3, 1)
        if COMM.allreduce(new[: cells.size_local].sum()) > volume_fraction * cells.size_global:
            low = multiplier
        else:
            high = multiplier
    return new


compliances, grey = [], []
stopwatch = Stopwatch()
for _ in range(iterations):
    elasticity.solve()
    compliances.append(integral(compliance))
    raw.interpolate(weighted_gain)
    helmholtz_filter.solve()
    sensitivity.interpolate(filtered_gain)
    density.x.array[:] = optimality_update(density.x.array, sensitivity.x.array.clip(0))
    grey.append(integral(greyness))
stopwatch.report(compliance=compliances, greyness=grey)
