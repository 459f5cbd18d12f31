"""A nonlinear heat equation under a moving source, stepped with and without an Accelerator."""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import rrff_fenicsx as rf

STEPS = 100
square = mesh.create_unit_square(MPI.COMM_WORLD, 60, 60)
V = fem.functionspace(square, ("Lagrange", 1))
T, before, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
t, x = fem.Constant(square, 0.0), ufl.SpatialCoordinate(square)
source = 1500 * ufl.exp(-40 * ((x[0] - 0.25 - t / 2) ** 2 + (x[1] - 0.5) ** 2))
flux = 0.1 * (1 + ((T - 300) / 100) ** 2) * ufl.grad(T)
problem = NonlinearProblem(
    (((T - before) * STEPS - source) * v + ufl.dot(flux, ufl.grad(v))) * ufl.dx(degree=3),
    T,
    petsc_options_prefix="heat_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
)


def run(solve):
    """The final rise in temperature, and the seconds."""
    T.x.array[:], began = 300, time.perf_counter()
    for t.value in np.arange(1, STEPS + 1) / STEPS:
        before.x.array[:] = T.x.array
        solve()
    return T.x.petsc_vec - 300, time.perf_counter() - began


true, own_seconds = run(problem.solve)
# The tolerance is relative to each step's change, so 300 K in the background does no harm.
rise, seconds = run(rf.Accelerator(problem, tolerance=1e-3).solve)
error = (rise - true).norm() / true.norm()
if square.comm.rank == 0:
    print(f"{own_seconds:.1f} s became {seconds:.1f} s, and the final rise differs by {error:.1e}")
assert error < 2e-3
