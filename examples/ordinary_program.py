"""An ordinary DOLFINx program, for `rrff run`: a heater is moved across a radiating plate."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

CELLS = 48
plate = mesh.create_unit_square(MPI.COMM_WORLD, CELLS, CELLS)
V = fem.functionspace(plate, ("Lagrange", 2))
T, v, x = fem.Function(V, name="temperature"), ufl.TestFunction(V), ufl.SpatialCoordinate(plate)
power, position = fem.Constant(plate, 0.0), fem.Constant(plate, 0.0)

heater = power * ufl.exp(-10 * ((x[0] - position) ** 2 + (x[1] - 0.5) ** 2))
F = ((0.1 + 0.05 * T) * ufl.dot(ufl.grad(T), ufl.grad(v)) + (T**4 - 1 - heater) * v) * ufl.dx(
    degree=4
)
problem = NonlinearProblem(
    F,
    T,
    petsc_options_prefix="plate_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
)

T.x.array[:] = 1
mean = fem.form(T * ufl.dx)
for step in range(60):
    power.value, position.value = 6 + 3 * np.sin(step / 4), 0.2 + step / 100
    problem.solve()
    total = plate.comm.allreduce(fem.assemble_scalar(mean))
    if step % 20 == 19 and plate.comm.rank == 0:
        print(f"mean temperature in step {step + 1}: {total:.5f}")
