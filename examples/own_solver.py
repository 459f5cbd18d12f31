"""A surrogate for your own DOLFINx solver: the temperature that a heat source gives."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.fem.petsc import LinearProblem

import rrff_fenicsx as rf
from rrff_fenicsx.meshes import mesh_path


class HotSpot:
    """Anything with these two spaces and two methods is a problem."""

    def __init__(self) -> None:
        data = rf.read_mesh(mesh_path("l_shape"), size_factor=2)
        self.input_space = self.output_space = V = fem.functionspace(data.mesh, ("Lagrange", 1))
        cooled = data.facet_tags.find(data.physical_groups["notch"].tag)
        bc = fem.dirichletbc(default_scalar_type(0), fem.locate_dofs_topological(V, 1, cooled), V)
        self.source, T, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
        self.problem = LinearProblem(
            ufl.inner(ufl.grad(T), ufl.grad(v)) * ufl.dx,
            ufl.inner(self.source, v) * ufl.dx,
            bcs=[bc],
            petsc_options_prefix="hot_spot_",
            petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-10},
        )

    def sample(self, rng: np.random.Generator) -> fem.Function:
        a, b = rng.uniform(0.1, 0.5, 2)
        source = self.source.copy()
        source.interpolate(lambda x: np.exp(-20 * ((x[0] - a) ** 2 + (x[1] - b) ** 2)))
        return source

    def solve(self, source: fem.Function) -> fem.Function:
        self.source.x.array[:] = source.x.array
        temperature = self.problem.solve().copy()
        if self.problem.solver.getConvergedReason() < 0:
            raise rf.ConvergenceError("CG diverged")
        return temperature


problem = HotSpot()
data = rf.generate(problem, 70)
surrogate = rf.Surrogate(problem.input_space, problem.output_space).fit(data[:60])
error = surrogate.errors(data[60:]).mean()
if MPI.COMM_WORLD.rank == 0:
    print(f"relative L2 error: {error:.2e}")
