"""A sweep over a nonlinear problem, with one line changed: ``fast.solve()``."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import NonlinearProblem

import rrff_fenicsx as rf

square = mesh.create_unit_square(MPI.COMM_WORLD, 40, 40)
V = fem.functionspace(square, ("Lagrange", 2))
u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(square)
growth, source = fem.Constant(square, 1.0), fem.Constant(square, (1.0, 1.0))
walls = mesh.locate_entities_boundary(square, 1, lambda x: np.full(x.shape[1], True))
problem = NonlinearProblem(
    ((1 + growth * u**2) * ufl.dot(ufl.grad(u), ufl.grad(v)) - ufl.dot(source, x) * v) * ufl.dx,
    u,
    bcs=[fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, walls), V)],
    petsc_options_prefix="sweep_",
    petsc_options={"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
)

fast = rf.Accelerator(problem, tolerance=1e-3)
for values in np.random.default_rng(0).uniform(5, 25, (80, 3)):
    growth.value, source.value = values[0], values[1:]
    report = fast.solve()  # in place of problem.solve()

answer = u.copy()
u.x.array[:] = 0
problem.solve()
error = (answer.x.petsc_vec - u.x.petsc_vec).norm() / u.x.petsc_vec.norm()
if square.comm.rank == 0:
    print(fast.info)
    print(f"The last answer was {report.stage}: error {error:.1e}, estimated {report.error:.1e}")
assert error < 2e-3
